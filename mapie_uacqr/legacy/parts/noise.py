"""The error model of formats 2 to 4, which can predict but can no longer be fitted.

It mixes the same components as the current `ErrorModel`, but with weights that are the same for
every row. The field names are those in the pickles.
"""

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
class ScaleCurve(Stored, stored_as="Scale"):
    """The error scale as a piecewise linear function of one covariate."""

    #: The covariate: 0 for the point prediction, 1 for the models' disagreement.
    column: int
    #: The covariate's values at the knots, ascending.
    centres: Floats
    #: The error scale at each knot.
    factors: Floats

    def predict(self, derived: Floats) -> Floats:
        """Return each row's error scale, given the output of `derive_features`: shape (n_rows,)."""
        return np.interp(derived[:, self.column], self.centres, self.factors)


@dataclass(frozen=True)
class CategoryScale(Stored, stored_as="Magnitudes"):
    """Format 4's further factor on the error scale, from the point prediction and categories."""

    #: The point predictions at the knots of a piecewise linear log factor, ascending.
    points: Floats
    #: The logarithm of the factor at each knot.
    logs: Floats
    #: For each categorical feature, each category's effect on the log factor.
    effects: list[Floats]
    #: The training rows' held-out category effects, which predictions for new rows do not use.
    held_out: Floats

    def predict(self, predictions: Predictions) -> Floats:
        """Return each row's factor on the error scale: shape (n_rows,)."""
        pairs = zip(self.effects, predictions.category_codes, strict=True)
        log_factors = np.interp(predictions.by_fold.mean(axis=1), self.points, self.logs)
        return np.exp(log_factors + sum(each[codes] for each, codes in pairs))


@dataclass(frozen=True)
class LegacyErrorModel(Stored, stored_as="Noise"):
    """A mixture of the residual forest and the target forest, widened for epistemic uncertainty."""

    #: The residual forest, whose trees group rows with similar scaled residuals.
    forest: Any
    #: The scaled residuals in each leaf of the residual forest.
    table: LeafTable
    #: The centre and spread by which y and its predictions are standardized.
    scaling: Scaling
    #: The error scale, by which residuals were divided.
    scale: ScaleCurve
    #: The model of epistemic uncertainty: a `DistanceUncertainty` in formats 2 and 3, and an
    #: `EpistemicUncertainty` in format 4.
    doubt: Any
    #: The mean absolute scaled residual of the training rows.
    mean_shape: float
    #: The weight of the leaves' quantile. The marginal residual distribution gets the remainder.
    trust: float
    #: The quantiles of all scaled residuals, at evenly spaced levels from 0 to 1.
    overall: Floats
    #: The range of the training rows' point predictions. For a row predicted outside this range,
    #: the target forest's quantiles are shifted by the excess.
    point_range: tuple[float, float]
    #: The values that many training targets equal exactly, such as zero.
    point_masses: PointMasses
    #: The target forest, a quantile forest on y, or None if the model has none.
    direct: TargetForest | None
    #: The mixture weight of the target forest.
    direct_weight: float
    #: The mixture weight of the prediction model's own quantiles.
    tail_weight: float
    #: A further factor on the error scale, for categories whose errors differ by orders of
    #: magnitude. None if the model has none.
    magnitudes: CategoryScale | None

    def _marginal_term(self, quantile: float) -> float:
        """Return the marginal residual quantile, times its weight relative to the leaves'."""
        return (1 / self.trust - 1) * look_up_quantile(self.overall, quantile)

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Find each row's leaves, scale and widening, from which any quantile follows."""
        derived, weight = derive_features(predictions, self.scaling), self.direct_weight
        inputs, curve = np.hstack([features, derived]), self.scale.predict(derived)
        factors = 1.0 if self.magnitudes is None else self.magnitudes.predict(predictions)
        scale = (curve * factors)[:, None]
        leaves, second_forest, own = self.table.leaves(trees.apply(self.forest, inputs)), None, None
        if self.direct is not None:
            target_leaves = self.direct.leaves(inputs, training_rows)
            second_forest = SecondForest(
                self.direct.table, target_leaves, np.full_like(scale, weight)
            )
        if self.tail_weight and predictions.tail_levels is not None:
            distances = predictions.auxiliary[:, :2] - predictions.by_fold
            own = OwnTails.from_distances(
                predictions.tail_levels, distances, scale, self.overall, self.tail_weight
            ).weighted_offset
        points = predictions.by_fold.mean(axis=1, keepdims=True)
        beyond = points - np.clip(points, *self.point_range)
        relative_errors = self.table.means(leaves, self.forest).mean(axis=1) / 2
        mean_abs_errors = relative_errors * self.mean_shape * curve * factors
        widening = self.doubt.widening(features, derived[:, 0], mean_abs_errors, training_rows)
        return Placement(
            self.table,
            leaves,
            point=predictions.point,
            offsets=(1 - weight) * predictions.by_fold + weight * beyond,
            scale=(1 - weight - self.tail_weight) * self.trust * scale,
            widening=widening.rescale(self.scaling.spread),
            link=predictions.link,
            marginal_term=self._marginal_term,
            second_forest=second_forest,
            own_term=own,
            point_masses=self.point_masses,
            fold_predictions=predictions.by_fold,
        )
