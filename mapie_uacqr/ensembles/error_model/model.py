"""The law of a point model's errors: their scale, their shape, and their growth off the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.error_model.adjacent import Adjacent
from mapie_uacqr.ensembles.error_model.epistemic import Doubt, HeldOutErrors
from mapie_uacqr.ensembles.error_model.forest_settings import (
    ForestSettings,
    design_effect,
    on_y,
    unexplained_share,
)
from mapie_uacqr.ensembles.error_model.mixture import Candidates, Judged, best_mix
from mapie_uacqr.ensembles.error_model.scale import Labelled, Scale
from mapie_uacqr.ensembles.error_model.target_forest import DirectForest
from mapie_uacqr.ensembles.features.outliers import without_unexplained
from mapie_uacqr.ensembles.features.targets import Scaling, rounded, scaling_of
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.placement import Mixed, Placement
from mapie_uacqr.estimates.curve import Curve, z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.tails import OwnTails, factor_for, quantile_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

_MOST_ROWS_FOR_DOUBT = 20_000
#: The forest splits on an error's size, which counts this many times, and on the error itself.
_SIZE_WEIGHT = 2
#: The mix has the least loss on up to this many out-of-bag rows: at these quantiles, and at the
#: model's own tails.
_JUDGED_QUANTILES = (0.05, 0.95)
_MOST_JUDGED_ROWS = 4000


class Predictions(NamedTuple):
    """What point models say of some rows."""

    #: The point predictions, in the units of y.
    point: Floats
    #: Shape (n_rows, n_folds): each fold's prediction, on the scale that the models work on.
    folds: Floats
    #: Shape (n_rows, n_others): further predictions on that scale, such as a blend's parts.
    others: Floats
    #: The map to that scale, unless it is that of y.
    link: Link | None = None
    #: The quantiles that the first two of `others` estimate, if they are a model's own tails.
    tails: Ends[float] | None = None
    #: The codes of each column of labels, for new rows whose scale reads them.
    labels: Sequence[Ints] = ()
    #: The distribution that `tails` are of, if the model has one.
    curve: Curve | None = None

    def take(self, rows: Ints) -> "Predictions":
        """Select training rows."""
        return self._replace(
            point=self.point[rows], folds=self.folds[rows], others=self.others[rows]
        )


def summaries_of(predictions: Predictions, scaling: Scaling) -> Floats:
    """Return the prediction, and if there are others their spread and each one's distance."""
    centres = predictions.folds.mean(axis=1)
    columns = [scaling.forward(centres)]
    if predictions.others.shape[1] > 1:
        apart = (predictions.others - centres[:, None]) / scaling.spread
        columns += [apart.std(axis=1), apart]
    return rounded(np.clip(np.column_stack(columns), -1e6, 1e6))


def _quantiles(values: Floats, weights: Floats | None) -> Floats:
    order = np.argsort(values)
    mass = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    return values[order][mass.searchsorted(np.linspace(0, mass[-1], 1001))]


def _out_of_bag(forest: Any, unseen_by_tree: Bools, inputs: Floats, mean: Floats) -> Floats:
    """Return what the trees that never saw each row predict, or else the targets' mean."""
    rows, total = inputs.astype(np.float32), np.zeros((len(inputs), len(mean)))
    for tree, unseen in zip(forest.estimators_, unseen_by_tree, strict=True):
        total[unseen] += tree.tree_.predict(rows[unseen]).reshape(-1, len(mean)) - mean
    return mean + total / np.maximum(unseen_by_tree.sum(axis=0), 1)[:, None]


def _judged_rows(unseen: Bools) -> Ints:
    """Return some of the rows that a tree has not seen."""
    rows = np.flatnonzero(unseen.any(axis=0))
    return rows[:: max(math.ceil(len(rows) / _MOST_JUDGED_ROWS), 1)]


@dataclass(frozen=True)
class Noise(Stored, stored_as="ScaledNoise"):
    """A forest whose leaves hold the residuals of rows that the point model did not see."""

    forest: Any
    table: LeafTable
    scaling: Scaling
    scale: Scale
    doubt: Doubt
    #: The mean size of a scaled residual, in standard deviations of y.
    mean_shape: float
    #: The scaled residuals' quantiles, evenly spaced from 0 to 1.
    overall: Floats
    point_masses: PointMasses
    #: The weight of a leaf's quantile. The rest goes to the same quantile of all residuals.
    leaf_weight: float = 1.0
    #: That weight for a row of which the forest on y knows nothing.
    leaf_weight_alone: float = 1.0
    #: The forest on y itself and its weight in each quantile, unless that is zero.
    direct: DirectForest | None = None
    direct_weight: float = 0.0
    #: The weight of the model's own tails. The two forests share the rest.
    tail_weight: float = 0.0
    #: What the distances from the point are multiplied by, in a model's own distribution. The
    #: members take from the first of these shares of them to the second.
    own_factor: float = 1.0
    own_shares: tuple[float, float] = (0.6, 1.4)
    size_weight: float = _SIZE_WEIGHT
    #: What earlier targets say holds up to this many of a row's mean errors away from them. Further
    #: off, the forest on y fades out and no estimate moves onto a point mass.
    reach: float = 3.0

    @classmethod
    def of(
        cls,
        features: Sample,
        held_out: Predictions,
        settings: ForestSettings,
        labels: Labelled,
        seed: int,
        n_numbers: int,
    ) -> "Noise":
        """Fit to the errors of predictions by models that did not see these rows.

        The first `n_numbers` features are the table's own numbers and dates.
        """
        scaling, weights = scaling_of(features.y), features.weights
        rows: Ints = np.arange(features.n_rows)
        summaries = summaries_of(held_out, scaling)
        residuals = features.y - held_out.folds.mean(axis=1)
        unexplained = unexplained_share(features.y, residuals)
        scale = Scale.of(
            summaries[:, :2], without_unexplained(features.X, residuals) / scaling.spread, labels
        )
        inputs, factors = np.hstack([features.X, summaries]), scale.at(summaries, (), rows)
        residuals = without_unexplained(features.X, residuals / factors)
        shapes = winsorized(residuals) / scaling.spread
        errors, mean_shape = shapes * factors, float(np.abs(shapes).mean())
        shapes = rounded(shapes / (mean_shape or 1.0))
        # Residuals average about zero everywhere, so splits on their mean alone would find
        # little. Their size is the other target, and the leaves keep the signed residuals.
        targets = np.column_stack([_SIZE_WEIGHT * np.abs(shapes), shapes])
        rows_worth_one = design_effect(shapes, labels.clusters)
        forest = settings.on_residuals(inputs, unexplained, rows_worth_one, seed)
        forest.grow(replace(features, X=inputs, y=targets), error_sizes=np.abs(shapes))
        unseen, judged = forest.unseen(), rows[:: math.ceil(len(rows) / _MOST_ROWS_FOR_DOUBT)]
        predicted = _out_of_bag(forest, unseen[:, judged], inputs[judged], targets[judged].mean(0))
        sizes = predicted[:, 0] / _SIZE_WEIGHT * mean_shape * factors[judged]
        known = HeldOutErrors(judged, summaries[judged, 0], errors[judged], sizes, factors[judged])
        seen = SeenTargets.of(features.y, features.clusters)
        noise = cls(
            forest=forest,
            table=forest.leaf_table(Sample(inputs, residuals, weights)),
            scaling=scaling,
            scale=scale,
            doubt=Doubt.of(features, known, has_labels=bool(labels.codes), seed=seed),
            mean_shape=mean_shape,
            overall=_quantiles(residuals, weights),
            point_masses=seen.point_masses,
        )
        adjacent = Adjacent.of(replace(features, X=features.X[:, :n_numbers]), shapes, seed)
        # Adjacent rows explain what the model does not.
        second = on_y(forest, features.n_rows, unexplained if adjacent is None else 0.0)
        direct = DirectForest.of(
            second, replace(features, X=inputs), summaries[:, 0], np.abs(shapes), adjacent
        )
        # A label's leaves hold a few windows of one period. Other labels share that period's luck,
        # so rows out of bag cannot show how little of the leaves' shift will last.
        share_luck = bool(scale.effects) and features.clusters is not None
        most = rows_worth_one**-0.5 if share_luck else 1.0
        if not len(rows := _judged_rows(unseen)):
            return noise
        held_out, y = held_out.take(rows), features.y[rows]
        if settings.starts_from_tails:
            points, tails = held_out.folds, held_out.others[:, :2]
            noise = replace(noise, own_factor=factor_for(y - points[:, 0], tails - points))
            held_out = held_out._replace(curve=Curve(tails, z_scores(_JUDGED_QUANTILES)))
        present = np.ascontiguousarray(unseen[:, rows].T)
        candidates = noise.candidates(direct, inputs[rows], held_out, rows, present)
        # Large and small rows both have a say.
        say = factors[rows] ** -0.5 * (1 if weights is None else weights[rows])
        judged_rows = Judged(y, say, labels.clusters[rows], (seen.lowest, seen.highest), share_luck)
        mix = best_mix(candidates, judged_rows, starts_from_own=settings.starts_from_tails)
        return replace(
            noise,
            leaf_weight=min(mix.leaf, most),
            leaf_weight_alone=min(mix.leaf_alone, most),
            direct=direct if mix.direct else None,
            direct_weight=mix.direct * (1 - mix.tail),
            tail_weight=mix.tail,
        )

    def candidates(
        self,
        direct: DirectForest,
        inputs: Floats,
        held_out: Predictions,
        rows: Ints,
        present: Bools,
    ) -> dict[float, Candidates]:
        """Estimate training rows' quantiles in each way, by the trees `present` for them."""
        tails, points = held_out.tails, held_out.folds.mean(axis=1)
        quantiles = sorted({*_JUDGED_QUANTILES, *((tails.lower, tails.upper) if tails else ())})
        scale = self.scale.at(summaries_of(held_out, self.scaling), (), rows)
        leaves = self.table.leaves(trees.apply(self.forest, inputs))
        of_leaves = self.table.pooled(leaves, quantiles, present)
        of_y = direct.table.pooled(direct.leaves(inputs, rows), quantiles, present)
        own = self._own_tails(held_out, scale, weight=1.0)
        return {
            q: Candidates(
                of_leaves=points + scale * of_leaves[:, column],
                common=points + scale * quantile_of(self.overall, q),
                direct=of_y[:, column],
                own=None if own is None else points + own(q)[:, 0],
            )
            for column, q in enumerate(quantiles)
        }

    def _own_tails(
        self, predictions: Predictions, scale: Floats, weight: float
    ) -> Callable[[float], Floats] | None:
        if predictions.tails is None or not weight:
            return None
        if (curve := predictions.curve) is not None:
            return lambda q: (
                weight * self.own_factor * (curve.at(z_scores([q])) - predictions.folds)
            )
        distances = predictions.others[:, :2] - predictions.folds
        return OwnTails.of(predictions.tails, distances, scale[:, None], self.overall, weight).at

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Walk new rows through the forests, or the training rows at these positions."""
        summaries = summaries_of(predictions, self.scaling)
        inputs = np.hstack([features, summaries])
        scale = self.scale.at(summaries, predictions.labels, training_rows)
        leaves = self.table.leaves(trees.apply(self.forest, inputs))
        shapes = self.table.means(leaves, self.forest).mean(axis=1) / self.size_weight
        sizes = shapes * self.mean_shape * scale
        # Past the sizes seen, only the common law grows. Otherwise an interval leaves its point.
        beyond = self.scale.past_the_lines(summaries)
        leaf_weight, reach = self.leaf_weight_alone / beyond[:, None], self.reach * sizes / beyond
        offsets, weight, mixed = predictions.folds, np.zeros((len(scale), 1)), None
        if self.direct is not None:
            fit = self.direct.fit_to(inputs, summaries[:, 0], reach, training_rows)
            weight = self.direct_weight * fit[:, None]
            leaf_weight += ((self.leaf_weight - self.leaf_weight_alone) * fit / beyond)[:, None]
            mixed = Mixed(self.direct.table, self.direct.leaves(inputs, training_rows), weight)
            offsets = (1 - weight) * offsets
        widening = self.doubt.widening(features, summaries[:, 0], sizes, training_rows)
        is_own = predictions.curve is not None  # Such a model speaks for itself off the data too.
        return Placement(
            self.table,
            leaves,
            point=predictions.point,
            offsets=offsets,
            scale=(1 - weight - self.tail_weight) * leaf_weight * scale[:, None],
            widening=widening.times(self.scaling.spread, 1 - is_own * self.tail_weight),
            link=predictions.link,
            common=lambda quantile: (1 / leaf_weight - 1) * quantile_of(self.overall, quantile),
            mixed=mixed,
            own=self._own_tails(predictions, scale, self.tail_weight),
            own_shares=self.own_shares if is_own else None,
            point_masses=self.point_masses,
            reach=self.scaling.spread * reach[:, None],
            sizes=np.minimum(scale, 1),
            folds=predictions.folds,
        )
