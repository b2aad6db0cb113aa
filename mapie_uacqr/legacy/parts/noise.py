"""The law of the errors in formats 2 to 4. It only predicts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.ensembles.error_model.model import Predictions, derive_features
from mapie_uacqr.ensembles.error_model.target_forest import TargetForest
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.placement import Placement, SecondForest
from mapie_uacqr.estimates.tails import OwnTails, look_up_quantile
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints


@dataclass(frozen=True)
class SizeCurve(Stored, stored_as="Scale"):
    """The errors' size along the prediction, or along the models' spread."""

    column: int
    centres: Floats
    factors: Floats

    def at(self, summaries: Floats) -> Floats:
        """Return each row's factor."""
        return np.interp(summaries[:, self.column], self.centres, self.factors)


@dataclass(frozen=True)
class Magnitudes(Stored, stored_as="Magnitudes"):
    """A further factor, by the prediction and the labels."""

    points: Floats
    logs: Floats
    effects: list[Floats]
    held_out: Floats

    def at(self, predictions: Predictions) -> Floats:
        """Return each row's factor."""
        pairs = zip(self.effects, predictions.category_codes, strict=True)
        along = np.interp(predictions.by_fold.mean(axis=1), self.points, self.logs)
        return np.exp(along + sum(each[codes] for each, codes in pairs))


@dataclass(frozen=True)
class LegacyNoise(Stored, stored_as="Noise"):
    """A forest on the residuals, one on y that moves along past its predictions, and the doubt."""

    forest: Any
    table: LeafTable
    scaling: Scaling
    scale: SizeCurve
    doubt: Any
    mean_shape: float
    trust: float
    overall: Floats
    point_range: tuple[float, float]
    point_masses: PointMasses
    direct: TargetForest | None
    direct_weight: float
    tail_weight: float
    magnitudes: Magnitudes | None

    def _common(self, quantile: float) -> float:
        return (1 / self.trust - 1) * look_up_quantile(self.overall, quantile)

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Walk rows through the forests, and widen by the doubt about them."""
        summaries, weight = derive_features(predictions, self.scaling), self.direct_weight
        inputs, curve = np.hstack([features, summaries]), self.scale.at(summaries)
        factors = 1.0 if self.magnitudes is None else self.magnitudes.at(predictions)
        scale = (curve * factors)[:, None]
        leaves, mixed, own = self.table.leaves(trees.apply(self.forest, inputs)), None, None
        if self.direct is not None:
            of_y = self.direct.leaves(inputs, training_rows)
            mixed = SecondForest(self.direct.table, of_y, np.full_like(scale, weight))
        if self.tail_weight and predictions.tail_levels is not None:
            distances = predictions.auxiliary[:, :2] - predictions.by_fold
            own = OwnTails.from_distances(
                predictions.tail_levels, distances, scale, self.overall, self.tail_weight
            ).weighted_offset
        points = predictions.by_fold.mean(axis=1, keepdims=True)
        beyond = points - np.clip(points, *self.point_range)
        shapes = self.table.means(leaves, self.forest).mean(axis=1) / 2
        sizes = shapes * self.mean_shape * curve * factors
        widening = self.doubt.widening(features, summaries[:, 0], sizes, training_rows)
        return Placement(
            self.table,
            leaves,
            point=predictions.point,
            offsets=(1 - weight) * predictions.by_fold + weight * beyond,
            scale=(1 - weight - self.tail_weight) * self.trust * scale,
            widening=widening.rescale(self.scaling.spread),
            link=predictions.link,
            marginal_term=self._common,
            second_forest=mixed,
            own_term=own,
            point_masses=self.point_masses,
            fold_predictions=predictions.by_fold,
        )
