"""The law of a point model's errors: their scale, their shape, and their growth off the data."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ....estimates.ends import Ends
from ....estimates.link import Link
from ....estimates.loss import pinball
from ....estimates.requests import Request
from ....rows.splitter import Splitter
from ....storage.format import Stored
from ....support.aliases import Bools, Floats, Ints
from ....tables.sample import Sample
from ....targets.point_masses import NO_POINT_MASSES, PointMasses
from ....targets.scale import winsorized
from ...features.strays import without_unexplained
from ...features.targets import Scaling, rounded, scaling_of
from ...forests import trees
from ...forests.bagged import MAX_SAMPLES, BaggedTrees, features_per_split
from ...lookup.leaves import LeafTable
from ...lookup.placement import Mixed, Placement
from .direct import DirectForest
from .doubt import Doubt, HeldOutErrors
from .magnitudes import dominance
from .sizes import SizeCurve
from .tails import OwnTails, quantile_of

#: The leaves keep this much weight however even the noise is, so that the members still differ.
_LEAST_TRUST = 0.25
_MOST_ROWS_FOR_TRUST = 20_000
#: The forest splits on an error's size, which counts this many times, and on the error itself.
_SIZE_WEIGHT = 2
#: The weights to try for the forest on y, and for a model's own tails. The residuals keep some,
#: and with it the folds' disagreement.
_WEIGHTS = np.arange(10) / 10
#: They have the least pinball loss on up to this many out-of-bag rows: at the model's own tails,
#: or else at these quantiles.
_JUDGED_QUANTILES = Ends(0.05, 0.95)
_MOST_JUDGED_ROWS = 4000
#: A larger cluster spreads over several leaves.
_MOST_ROWS_OF_A_CLUSTER = 24


class ForestSettings(NamedTuple):
    """The arguments of the forest on the residuals."""

    n_estimators: int
    min_samples_leaf: Any = 10
    max_features: Any = "auto"
    #: The share of the features that "auto" tries, where there are more than ten.
    feature_share: float = 1.0
    max_samples: int | None = MAX_SAMPLES
    n_jobs: int | None = None
    verbose: int = 0

    def with_leaves_of(self, clusters: Splitter, power: float) -> "ForestSettings":
        """Multiply the least rows of a leaf by a power of the clusters' mean size."""
        if isinstance(self.min_samples_leaf, float):
            return self
        size = min(clusters.n_rows / clusters.n_clusters, _MOST_ROWS_OF_A_CLUSTER)
        return self._replace(min_samples_leaf=round(self.min_samples_leaf * size**power))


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
    #: A factor on each row's errors, if they differ by orders of magnitude.
    magnitudes: Floats | None = None

    @property
    def factors(self) -> Floats:
        """The magnitudes, or else ones."""
        return np.ones(len(self.point)) if self.magnitudes is None else self.magnitudes

    def take(self, rows: Ints) -> "Predictions":
        """Select rows."""
        return self._replace(
            point=self.point[rows],
            folds=self.folds[rows],
            others=self.others[rows],
            magnitudes=None if self.magnitudes is None else self.magnitudes[rows],
        )


def _summaries(predictions: Predictions, scaling: Scaling) -> Floats:
    """Return the prediction, and if there are others their spread and each one's distance."""
    centres = predictions.folds.mean(axis=1)
    columns = [scaling.forward(centres)]
    if predictions.others.shape[1] > 1:
        apart = (predictions.others - centres[:, None]) / scaling.spread
        columns += [apart.std(axis=1), apart]
    return rounded(np.clip(np.column_stack(columns), -1e6, 1e6))


def _forest(settings: ForestSettings, inputs: Floats, seed: int) -> BaggedTrees:
    max_features = settings.max_features
    if max_features == "auto":
        some = features_per_split(inputs, settings.feature_share)
        max_features = max(min(inputs.shape[1], 10), some)
    return BaggedTrees(
        settings.n_estimators,
        min_samples_leaf=settings.min_samples_leaf,
        max_features=max_features,
        max_samples=settings.max_samples,
        bootstrap=True,
        n_jobs=settings.n_jobs,
        random_state=seed,
        verbose=settings.verbose,
    )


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


def _trust(predicted: Floats, targets: Floats) -> float:
    """Return how much of what the forest predicts holds up out of bag: little, if noise is even."""
    predicted, targets = predicted - targets.mean(axis=0), targets - targets.mean(axis=0)
    slope = np.vdot(predicted, targets) / (np.vdot(predicted, predicted) or 1)
    return float(np.clip(slope, _LEAST_TRUST, 1.0))


@dataclass(frozen=True)
class Noise(Stored, stored_as="Noise"):
    """A forest whose leaves hold the residuals of rows that the point model did not see."""

    forest: Any
    table: LeafTable
    scaling: Scaling
    scale: SizeCurve
    doubt: Doubt
    #: The mean size of a scaled residual, in standard deviations of y.
    mean_shape: float
    #: The weight of a leaf's quantile. The rest goes to the same quantile of all residuals.
    trust: float
    #: The scaled residuals' quantiles, evenly spaced from 0 to 1.
    overall: Floats
    #: The lowest and the highest held-out prediction, past which the forest on y knows nothing.
    point_range: tuple[float, float]
    point_masses: PointMasses
    #: The forest on y itself and its weight in each quantile, unless that is zero.
    direct: DirectForest | None = None
    direct_weight: float = 0.0
    #: The weight of the model's own tails. The two forests share the rest.
    tail_weight: float = 0.0
    size_weight: float = _SIZE_WEIGHT

    @classmethod
    def of(
        cls,
        features: Sample,
        held_out: Predictions,
        settings: ForestSettings,
        *,
        has_labels: bool,
        seed: int,
    ) -> "Noise":
        """Fit to the errors of predictions by models that did not see these rows."""
        scaling, weights = scaling_of(features.y), features.weights
        summaries = _summaries(held_out, scaling)
        points = held_out.folds.mean(axis=1)
        residuals = without_unexplained(features.X, (features.y - points) / held_out.factors)
        errors = winsorized(residuals) / scaling.spread
        scale = SizeCurve.of(summaries, np.abs(rounded(errors)))
        inputs, factors = np.hstack([features.X, summaries]), scale.at(summaries)
        shapes = errors / factors
        mean_shape = float(np.abs(shapes).mean())
        shapes = rounded(shapes / (mean_shape or 1.0))
        # Residuals average about zero everywhere, so splits on their mean alone would find
        # little. Their size is the other target, and the leaves keep the signed residuals.
        targets = np.column_stack([_SIZE_WEIGHT * np.abs(shapes), shapes])
        forest = _forest(settings, inputs, seed)
        forest.grow(replace(features, X=inputs, y=targets), error_sizes=np.abs(shapes))
        residuals, unseen = residuals / factors, forest.unseen()
        judged = np.arange(0, len(inputs), math.ceil(len(inputs) / _MOST_ROWS_FOR_TRUST))
        predicted = _out_of_bag(forest, unseen[:, judged], inputs[judged], targets[judged].mean(0))
        magnitudes = held_out.factors[judged]
        sizes = predicted[:, 0] / _SIZE_WEIGHT * mean_shape * factors[judged] * magnitudes
        doubt = Doubt.of(
            features,
            HeldOutErrors(
                judged,
                summaries[judged, 0],
                errors[judged] * magnitudes,
                sizes,
                magnitudes=None if held_out.magnitudes is None else magnitudes,
            ),
            has_labels=has_labels,
            seed=seed,
        )
        # The leaves of the largest labels hold few rows, and their errors count most.
        trust = _trust(predicted, targets[judged]) / (1 + dominance(held_out.factors))
        noise = cls(
            forest=forest,
            table=forest.leaf_table(Sample(inputs, residuals, weights)),
            scaling=scaling,
            scale=scale,
            doubt=doubt,
            mean_shape=mean_shape,
            trust=max(trust, _LEAST_TRUST),
            overall=_quantiles(residuals, weights),
            point_range=(points.min(), points.max()),
            point_masses=PointMasses.of(features.y, features.clusters),
        )
        direct = DirectForest.beside(forest, replace(features, X=inputs), np.abs(shapes))
        return noise._mixed_with(direct, features, held_out, unseen)

    def _mixed_with(
        self, direct: DirectForest, features: Sample, held_out: Predictions, unseen: Bools
    ) -> "Noise":
        """Give the forest on y and the model's own tails the weights that do best out of bag."""
        if not len(rows := _judged_rows(unseen)):
            return self
        judged, present = features.take(rows), np.ascontiguousarray(unseen[:, rows].T)
        held_out, ends = held_out.take(rows), held_out.tails or _JUDGED_QUANTILES
        quantiles = (ends.lower, ends.upper)
        both = replace(self, direct=direct).walk(judged.X, held_out, rows)
        assert both.mixed is not None
        alone = both._replace(mixed=None, point_masses=NO_POINT_MASSES)
        of_residuals = alone.estimates(Request(baseline=quantiles), present).baseline
        of_y = direct.table.pooled(both.mixed.leaves, quantiles, present)

        direct_weights = _WEIGHTS[:, None]
        tail_weights = _WEIGHTS[:, None, None] if held_out.tails else np.zeros((1, 1, 1))
        losses = np.zeros((len(tail_weights), len(direct_weights)))
        for end, quantile in enumerate(quantiles):
            mixed = (1 - direct_weights) * of_residuals[quantile] + direct_weights * of_y[:, end]
            own = held_out.others[:, end] if held_out.tails else 0.0
            mixed = (1 - tail_weights) * mixed + tail_weights * own
            errors = judged.y - np.clip(mixed, features.y.min(), features.y.max())
            errors /= held_out.factors
            losses += np.average(pinball(errors, quantile), axis=2, weights=judged.weights)
        best = np.unravel_index(rounded(losses / self.scaling.spread).argmin(), losses.shape)
        tail_weight, direct_weight = _WEIGHTS[list(best)].tolist()
        return replace(
            self,
            direct=direct if direct_weight else None,
            direct_weight=direct_weight * (1 - tail_weight),
            tail_weight=tail_weight,
        )

    def loss(self, features: Sample, held_out: Predictions, weights: Floats) -> float:
        """Return the training rows' weighted pinball loss at both ends, out of bag."""
        unseen = self.forest.unseen()
        rows, quantiles = _judged_rows(unseen), (_JUDGED_QUANTILES.lower, _JUDGED_QUANTILES.upper)
        if not len(rows):
            return 0.0
        placement = self.walk(features.X[rows], held_out.take(rows), rows)
        found = placement.estimates(
            Request(baseline=quantiles), np.ascontiguousarray(unseen[:, rows].T)
        )
        errors = {q: features.y[rows] - values for q, values in found.baseline.items()}
        return float(sum(weights[rows] @ pinball(each, q) for q, each in errors.items()))

    def _common(self, quantile: float) -> float:
        """Return the share of a quantile that all rows have in common, before the trust."""
        return (1 / self.trust - 1) * quantile_of(self.overall, quantile)

    def _own_tails(self, predictions: Predictions, scale: Floats) -> OwnTails:
        assert predictions.tails is not None
        lower, upper = np.hsplit(predictions.others[:, :2] - predictions.folds, 2)
        distances = Ends(np.minimum(lower, 0), np.maximum(upper, 0))
        return OwnTails(
            predictions.tails, distances, scale[:, None], self.overall, self.tail_weight
        )

    def walk(
        self, features: Floats, predictions: Predictions, training_rows: Ints | None
    ) -> Placement:
        """Walk new rows through the forests, or the training rows at these positions."""
        summaries = _summaries(predictions, self.scaling)
        inputs = np.hstack([features, summaries])
        scale = self.scale.at(summaries) * predictions.factors
        leaves, mixed = self.table.leaves(trees.apply(self.forest, inputs)), None
        if self.direct is not None:
            of_y = self.direct.leaves(inputs, training_rows)
            mixed = Mixed(self.direct.table, of_y, self.direct_weight)
        # Past the predictions that it has seen, the forest on y moves along with the point.
        points = predictions.folds.mean(axis=1, keepdims=True)
        beyond = points - np.clip(points, *self.point_range)
        return Placement(
            self.table,
            leaves,
            point=predictions.point,
            offsets=(1 - self.direct_weight) * predictions.folds + self.direct_weight * beyond,
            scale=(1 - self.direct_weight - self.tail_weight) * self.trust * scale[:, None],
            link=predictions.link,
            common=self._common,
            mixed=mixed,
            own=self._own_tails(predictions, scale).at if self.tail_weight else None,
            point_masses=self.point_masses,
        )

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Walk rows through the forests, and widen by the doubt about them."""
        placement = self.walk(features, predictions, training_rows)
        summaries = _summaries(predictions, self.scaling)
        shapes = self.table.means(placement.leaves, self.forest).mean(axis=1) / self.size_weight
        sizes = shapes * self.mean_shape * self.scale.at(summaries) * predictions.factors
        widening = self.doubt.widening(features, summaries[:, 0], sizes, training_rows)
        return placement._replace(widening=widening.times(self.scaling.spread))
