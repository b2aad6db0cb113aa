"""A forest on y itself, for targets that are not a point plus a residual.

A mass at zero, a top mark or a second mode stays where it is when the point moves. Residuals blur
them, and the targets of similar rows do not.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.error_model.adjacent import Adjacent
from mapie_uacqr.ensembles.features.targets import Scaling, rounded, scaling_of
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The lines read each input up to this many standard deviations, under this penalty for each.
_MOST_DEVIATIONS = 4.0
_PENALTY_PER_INPUT = 3.0
_MOST_POINTS = 2000


def _split_targets(y: Floats) -> Floats:
    """Return y and its rank, standardized. The rank tells zero from a little, and y the tail."""
    ranks = stats.rankdata(y)
    return rounded(np.column_stack([scaling_of(v).forward(winsorized(v)) for v in (y, ranks)]))


def _design(inputs: Floats, scaling: Scaling, most: float) -> Floats:
    """Standardize and clip, in one copy: this is the peak of a large fit's memory."""
    design = inputs - scaling.centre
    design /= scaling.spread
    return np.clip(design, -most, most, out=design)


@dataclass(frozen=True)
class Guide(Stored, stored_as="Guide"):
    """Ridge lines for the split targets. Few, large leaves cannot add many weak effects up."""

    scaling: Scaling
    coefficients: Floats
    #: For each training row, the lines of all other rows, or of the other folds of clusters.
    held_out: NDArray[np.float32]
    most_deviations: float = _MOST_DEVIATIONS

    @classmethod
    def of(cls, inputs: Floats, targets: Floats, splitter: Splitter) -> "Guide":
        """Fit centred targets."""
        spread = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
        scaling = Scaling(inputs.mean(axis=0), spread)
        design = _design(inputs, scaling, _MOST_DEVIATIONS)
        strength, axes = _PENALTY_PER_INPUT * design.shape[1], None
        if design.shape[1] > len(design):  # The rows span fewer dimensions.
            axes, triangle = linalg.qr(design.T, mode="economic")
            design = triangle.T
        penalty = strength * np.eye(design.shape[1])
        inverse = linalg.inv(design.T @ design + penalty)
        coefficients = inverse @ (design.T @ targets)
        if splitter.clusters is None:
            blocks = np.array_split(design, 1 + design.size // 2**21)
            leverage = np.vstack([np.einsum("ij,ij->i", b @ inverse, b)[:, None] for b in blocks])
            held_out = (design @ coefficients - leverage * targets) / (1 - leverage)
        else:
            held_out = np.empty_like(targets)
            folds = splitter.folds(min(10, splitter.n_clusters), 0)
            for rows in positions_by_code(folds).values():
                others, their_targets = np.delete(design, rows, 0), np.delete(targets, rows, 0)
                line = linalg.solve(others.T @ others + penalty, others.T @ their_targets)
                held_out[rows] = design[rows] @ line
        coefficients = coefficients if axes is None else axes @ coefficients
        return cls(scaling, coefficients, rounded(held_out).astype(np.float32))

    def predict(self, inputs: Floats) -> Floats:
        """Return the lines for new rows."""
        return rounded(_design(inputs, self.scaling, self.most_deviations) @ self.coefficients)


@dataclass(frozen=True)
class DirectForest(Stored, stored_as="DirectForest"):
    """Its leaves hold targets."""

    forest: Any
    table: LeafTable
    guide: Guide
    #: Some of the training rows' standardized predictions, ascending.
    points: Floats
    adjacent: Adjacent | None

    @classmethod
    def of(
        cls,
        forest: BaggedTrees,
        inputs: Sample,
        points: Floats,
        error_sizes: Floats,
        adjacent: Adjacent | None,
    ) -> "DirectForest":
        """Grow the forest. The points are the rows' standardized predictions."""
        if adjacent is not None:
            inputs = replace(inputs, X=np.hstack([inputs.X, adjacent.held_out]))
        targets = _split_targets(inputs.y)
        guide = Guide.of(inputs.X, targets, Splitter.of(inputs.n_rows, inputs.clusters))
        guided = np.hstack([inputs.X, guide.held_out], dtype=np.float32)
        forest.grow(replace(inputs, X=guided, y=targets), error_sizes)
        known = np.unique(np.quantile(points, np.linspace(0, 1, _MOST_POINTS), method="nearest"))
        return cls(forest, forest.leaf_table(replace(inputs, X=guided)), guide, known, adjacent)

    def fit_to(
        self, inputs: Floats, points: Floats, reach: Floats, training_rows: Ints | None
    ) -> Floats:
        """Return from 0 to 1 how far it speaks of rows with these predictions.

        Its targets stay in place, so it knows nothing of a prediction unlike any that it has seen.
        If it leans on adjacent rows, it knows nothing of a row that has none.
        """
        after = self.points.searchsorted(points)
        nearest = self.points.take([after - 1, after], mode="clip")
        distances = np.abs(points - nearest).min(axis=0) / (reach + 1e-12)
        if self.adjacent is not None:
            distances = np.hypot(distances, self.adjacent.distances(inputs, training_rows))
        return np.exp(-np.square(distances))

    def leaves(self, inputs: Floats, training_rows: Ints | None) -> Ints:
        """Walk new rows, or the training rows at these positions: shape (n_rows, n_trees)."""
        if self.adjacent is not None:
            inputs = np.hstack([inputs, self.adjacent.at(inputs, training_rows)])
        if training_rows is None:
            guided = np.hstack([inputs, self.guide.predict(inputs)])
        else:
            guided = np.hstack([inputs, self.guide.held_out[training_rows]])
        return self.table.leaves(trees.apply(self.forest, guided))
