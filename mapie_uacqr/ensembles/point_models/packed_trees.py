"""Store fitted regression trees in a few flat arrays, and predict from them with NumPy.

The arrays take about a fifth of the memory of scikit-learn's trees. All trees are traversed
together, so predicting a single row takes only a few NumPy calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The number of (row, tree) pairs that are traversed together. Smaller blocks add overhead, and
#: larger ones no longer fit in the processor's cache.
_PAIRS_PER_BLOCK = 2**15
#: The number of tree levels to descend before dropping the (row, tree) pairs that have reached a
#: leaf. A smaller value spends more time on checks, and a larger one on pairs that are finished.
_STEPS_BETWEEN_CHECKS = 4


class Nodes(NamedTuple):
    """The nodes of one tree in preorder, so that a node's left child comes right after it."""

    feature: Ints
    threshold: Floats
    #: The position of each node's right child, or a negative number for a leaf.
    right: Ints
    value: Floats


def forest_nodes(forest: Any) -> list[Nodes]:
    """Return the nodes of each tree of a scikit-learn forest.

    The values are divided by the number of trees, so the trees' outputs sum to the forest's
    prediction.
    """
    trees = [estimator.tree_ for estimator in forest.estimators_]
    return [
        Nodes(t.feature, t.threshold, t.children_right, t.value[:, 0, 0] / len(trees))
        for t in trees
    ]


def boosting_nodes(booster: Any) -> list[Nodes]:
    """Return the nodes of each tree of a fitted `HistGradientBoostingRegressor`.

    The model must have been fitted without categorical features or missing values. Its intercept is
    spread over the trees, so the trees' outputs sum to its prediction.
    """
    # Read the trees from private attributes, because scikit-learn offers no public access. These
    # may change between versions, so a test checks that the trees reproduce `booster.predict`.
    predictors, start = booster._predictors, booster._baseline_prediction.item()  # noqa: SLF001
    return [
        Nodes(
            nodes["feature_idx"],
            nodes["num_threshold"],
            np.where(nodes["is_leaf"], -1, nodes["right"].astype(np.intp)),
            nodes["value"] + start / len(predictors),
        )
        for nodes in (predictor.nodes for (predictor,) in predictors)
    ]


@dataclass(frozen=True)
class PackedTrees(Stored, stored_as="PackedTrees"):
    """Several models, each a sum of the same number of trees, with all nodes in flat arrays.

    Features are rounded to float32 before they are compared with the split thresholds.
    """

    feature: Ints
    #: Each node's split threshold. A leaf has minus infinity and is its own right child, so a
    #: traversal that reaches a leaf stays there.
    threshold: NDArray[np.float32]
    right: Ints
    value: NDArray[np.float32]
    #: The position of each tree's root among the nodes: shape (n_models, n_trees).
    roots: Ints

    @classmethod
    def from_nodes(cls, models: Sequence[list[Nodes]]) -> "PackedTrees":
        """Pack several models, each given as a list of trees whose outputs are summed."""
        trees = [tree for model in models for tree in model]
        sizes = [len(tree.right) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        feature, exact, right, value = map(np.concatenate, zip(*trees, strict=True))
        is_leaf, threshold = right < 0, exact.astype(np.float32)
        # Round the split thresholds down to float32, so that every float32 feature value goes to
        # the same side as in the original tree.
        threshold = np.where(
            threshold > exact, np.nextafter(threshold, np.float32(-np.inf)), threshold
        )
        threshold[is_leaf], feature[is_leaf] = -np.inf, 0
        right = np.where(is_leaf, np.arange(len(is_leaf)), right + np.repeat(roots, sizes))
        return cls(
            feature.astype(np.min_scalar_type(feature.max())),
            threshold,
            right.astype(np.int32),
            value.astype(np.float32),
            roots.reshape(len(models), -1),
        )

    def _leaves(self, rows: NDArray[np.float32], roots: Ints) -> Ints:
        """Return each row's leaf in the trees that start at `roots`: shape (n_trees, n_rows)."""
        cells = rows.ravel()
        leaves = np.repeat(roots, len(rows))
        starts = np.tile(np.arange(0, cells.size, rows.shape[1]), len(roots))
        nodes, active = leaves.copy(), np.arange(len(leaves))
        while len(nodes):
            for _ in range(_STEPS_BETWEEN_CHECKS):
                left = cells.take(starts + self.feature.take(nodes)) <= self.threshold.take(nodes)
                right = self.right.take(nodes)
                nodes = right + left * (nodes + 1 - right)
            leaves[active] = nodes
            unfinished = np.flatnonzero(self.threshold.take(nodes) > -np.inf)
            nodes, starts, active = (
                nodes.take(unfinished),
                starts.take(unfinished),
                active.take(unfinished),
            )
        return leaves.reshape(len(roots), len(rows))

    def predict(self, X: Floats) -> Floats:
        """Return each model's prediction for each row: shape (n_rows, n_models)."""
        X_float32, roots = np.ascontiguousarray(X, dtype=np.float32), self.roots.ravel()
        result = np.empty((len(X), len(self.roots)))
        for start in range(0, len(X), 1024):
            rows = X_float32[start : start + 1024]
            blocks = np.array_split(roots, -(-len(rows) * len(roots) // _PAIRS_PER_BLOCK))
            values = np.vstack([self.value.take(self._leaves(rows, block)) for block in blocks])
            sums = values.reshape(*self.roots.shape, -1).sum(axis=1, dtype=np.float64)
            result[start : start + 1024] = sums.T
        return result
