"""The target forest: a quantile regression forest (Meinshausen, 2006) on y itself.

It serves targets that are not a point prediction plus a residual. A point mass at zero, a maximum
rating or a second mode stays in place when the prediction moves. Residuals smear such features of
the distribution, whereas the targets of similar rows preserve them.

The forest reads the same inputs as the quantile forest on the residuals, plus ridge regression
predictions and, if they are informative, the targets of the nearest training rows along one feature
(`adjacent.py`).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.error_model.adjacent import AdjacentRows, Floats32
from mapie_uacqr.ensembles.features.targets import Scaling, robust_scaling, round_standardized
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The ridge regression whose predictions feed the quantile forest on y clips its inputs at this
#: many standard deviations from their mean. A lower limit flattens real effects, and a higher one
#: gives outliers much leverage.
_MAX_ABS_Z = 4.0
#: The penalty of the ridge regression whose predictions feed the quantile forest on y is this
#: number times the number of inputs. A smaller penalty overfits wide tables, and a larger one
#: underfits correlated inputs.
_PENALTY_PER_INPUT = 3.0
#: The number of quantiles of the training predictions that are stored, to measure how far a new
#: prediction lies from all of them. Fewer leave artificial gaps, and more enlarge the model.
_MAX_STORED_PREDICTIONS = 2000


def _split_outputs(y: Floats) -> Floats:
    """Return the outputs that the trees split on, standardized y and its rank: (n_rows, 2).

    The rank separates zeros from small values, and y itself separates the values in a long tail.
    """
    ranks = stats.rankdata(y)
    return round_standardized(
        np.column_stack([robust_scaling(v).forward(winsorized(v)) for v in (y, ranks)])
    )


def _design_matrix(inputs: Floats, scaling: Scaling, max_abs_z: float) -> Floats:
    """Return the inputs standardized, and clipped at `max_abs_z` standard deviations."""
    # Standardize and clip in place, in a single copy of the inputs, because this is where the
    # memory use of a large fit peaks.
    design = inputs - scaling.centre
    design /= scaling.spread
    return np.clip(design, -max_abs_z, max_abs_z, out=design)


@dataclass(frozen=True)
class RidgeFeatures(Stored, stored_as="Guide"):
    """Ridge regressions of y and of its rank, whose predictions feed a quantile forest on y.

    They capture sums of many weak additive effects, which trees with few, large leaves cannot.
    """

    #: The mean and standard deviation of each input.
    scaling: Scaling
    #: Shape (n_inputs, n_outputs): the ridge coefficients of the standardized inputs.
    coefficients: Floats
    #: Shape (n_training_rows, n_outputs): each training row's leave-one-out ridge prediction. With
    #: clusters, it is the out-of-fold prediction from up to ten folds of whole clusters.
    held_out_predictions: NDArray[np.float32]
    #: Inputs are clipped at this many standard deviations from their mean.
    max_abs_z: float = _MAX_ABS_Z

    @classmethod
    def fit(cls, inputs: Floats, outputs: Floats, splitter: Splitter) -> "RidgeFeatures":
        """Fit a ridge regression without intercept to each column of the centred `outputs`."""
        spread = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
        scaling = Scaling(inputs.mean(axis=0), spread)
        design = _design_matrix(inputs, scaling, _MAX_ABS_Z)
        strength, basis = _PENALTY_PER_INPUT * design.shape[1], None
        if design.shape[1] > len(design):
            # With more columns than rows, it is cheaper to solve in a basis of the row space.
            basis, triangle = linalg.qr(design.T, mode="economic")
            design = triangle.T
        penalty = strength * np.eye(design.shape[1])
        inverse = linalg.inv(design.T @ design + penalty)
        coefficients = inverse @ (design.T @ outputs)
        if splitter.clusters is None:
            # Get the leave-one-out predictions from the leverages, without refitting. Compute the
            # leverages in blocks of rows, to limit the memory used.
            blocks = np.array_split(design, 1 + design.size // 2**21)
            leverage = np.vstack([np.einsum("ij,ij->i", b @ inverse, b)[:, None] for b in blocks])
            held_out = (design @ coefficients - leverage * outputs) / (1 - leverage)
        else:
            held_out = np.empty_like(outputs)
            folds = splitter.folds(min(10, splitter.n_clusters), 0)
            for rows in positions_by_code(folds).values():
                others, their_outputs = np.delete(design, rows, 0), np.delete(outputs, rows, 0)
                of_fold = linalg.solve(others.T @ others + penalty, others.T @ their_outputs)
                held_out[rows] = design[rows] @ of_fold
        coefficients = coefficients if basis is None else basis @ coefficients
        return cls(scaling, coefficients, round_standardized(held_out).astype(np.float32))

    def predict(self, inputs: Floats) -> Floats:
        """Return the ridge predictions for new rows: shape (n_rows, n_outputs)."""
        design = _design_matrix(inputs, self.scaling, self.max_abs_z)
        return round_standardized(design @ self.coefficients)


@dataclass(frozen=True)
class TargetForest(Stored, stored_as="DirectForest"):
    """A fitted quantile regression forest whose leaves hold values of y, and not residuals."""

    forest: Any
    #: The training targets in each leaf.
    table: LeafTable
    #: The ridge regressions whose predictions are further inputs of the trees.
    ridge: RidgeFeatures
    #: A subsample of the training rows' standardized point predictions, ascending.
    training_predictions: Floats
    #: Looks up the targets of the nearest training rows along the feature in which the residuals
    #: are autocorrelated. They are further inputs of the trees. None if there is no such feature.
    adjacent: AdjacentRows | None

    @classmethod
    def fit(
        cls,
        forest: BaggedTrees,
        sample: Sample,
        points: Floats,
        abs_residuals: Floats,
        adjacent: AdjacentRows | None,
    ) -> "TargetForest":
        """Grow the unfitted `forest` on `sample`, and fill its leaves with the targets.

        `points` are the rows' standardized point predictions. On a large table, where each tree
        gets a subsample, rows with large `abs_residuals` are sampled more often.
        """
        if adjacent is not None:
            sample = replace(sample, X=np.hstack([sample.X, adjacent.held_out_features]))
        outputs = _split_outputs(sample.y)
        ridge = RidgeFeatures.fit(
            sample.X, outputs, Splitter.from_clusters(sample.n_rows, sample.clusters)
        )
        inputs = np.hstack([sample.X, ridge.held_out_predictions], dtype=np.float32)
        forest.grow(replace(sample, X=inputs, y=outputs), abs_residuals)
        levels = np.linspace(0, 1, _MAX_STORED_PREDICTIONS)
        stored = np.unique(np.quantile(points, levels, method="nearest"))
        return cls(forest, forest.leaf_table(replace(sample, X=inputs)), ridge, stored, adjacent)

    def leaves(self, inputs: Floats, training_rows: Ints | None) -> Ints:
        """Return each row's leaf in each tree: shape (n_rows, n_trees).

        Training rows, whose positions are passed as `training_rows`, get ridge predictions and
        nearest-neighbour features that were computed without their own target.
        """
        adjacent = None if self.adjacent is None else self.adjacent.look_up(inputs, training_rows)
        return self._find_leaves(inputs, adjacent, training_rows)

    def locate(
        self, inputs: Floats, points: Floats, radii: Floats, training_rows: Ints | None
    ) -> tuple[Ints, Floats]:
        """Return each row's leaves, as `leaves` does, and its proximity to the training rows.

        The proximity multiplies this forest's weight in the averaged quantile estimate, because the
        targets in the leaves cannot extrapolate. It is exp(-d**2), from 1 near the training rows to
        0 far from them. Here d is the distance from the row's standardized prediction in `points`
        to the nearest training prediction, over the row's radius in `radii`. If the forest reads
        the targets of the nearest training rows along one feature, the relative distance to the
        nearest one is added in quadrature.
        """
        above = self.training_predictions.searchsorted(points)
        nearest = self.training_predictions.take([above - 1, above], mode="clip")
        distances, adjacent = np.abs(points - nearest).min(axis=0) / (radii + 1e-12), None
        if self.adjacent is not None:
            adjacent = self.adjacent.look_up(inputs, training_rows)
            distances = np.hypot(distances, self.adjacent.relative_distances(adjacent))
        return self._find_leaves(inputs, adjacent, training_rows), np.exp(-np.square(distances))

    def _find_leaves(
        self, inputs: Floats, adjacent: Floats32 | None, training_rows: Ints | None
    ) -> Ints:
        """Return each row's leaf in each tree of the quantile forest on y: (n_rows, n_trees).

        The trees read `inputs`, then the summary `adjacent` of nearby training rows' targets if
        there is one, then ridge predictions of y. Training rows get held-out ridge predictions.
        """
        if adjacent is not None:
            inputs = np.hstack([inputs, adjacent])
        if training_rows is None:
            inputs = np.hstack([inputs, self.ridge.predict(inputs)])
        else:
            inputs = np.hstack([inputs, self.ridge.held_out_predictions[training_rows]])
        return self.table.leaves(trees.apply(self.forest, inputs))
