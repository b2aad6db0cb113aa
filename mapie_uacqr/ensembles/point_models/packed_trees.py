"""Fitted trees as a few flat arrays: a fifth of their size, and one row in a few NumPy calls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: Pairs of a row and a tree that are walked together: what fits in a core's cache.
_BLOCK = 2**15
_STEPS_BETWEEN_CHECKS = 4


class Nodes(NamedTuple):
    """One tree in preorder, so that a node's left child comes right after it."""

    feature: Ints
    threshold: Floats
    #: Negative in a leaf.
    right: Ints
    value: Floats


def forest_nodes(forest: Any) -> list[Nodes]:
    """Return the trees of a scikit-learn forest. Their values add up to its prediction."""
    trees = [estimator.tree_ for estimator in forest.estimators_]
    return [
        Nodes(t.feature, t.threshold, t.children_right, t.value[:, 0, 0] / len(trees))
        for t in trees
    ]


def boosting_nodes(booster: Any) -> list[Nodes]:
    """Return the trees of histogram boosting, fitted without categories or missing values."""
    # scikit-learn has no public access to them. A test compares the result with `predict`.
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
    """Several sums of equally many trees. They read float32."""

    feature: Ints
    #: Minus infinity in a leaf, which is its own right child. So a walk stays there.
    threshold: NDArray[np.float32]
    right: Ints
    value: NDArray[np.float32]
    #: Shape (n_sums, n_trees).
    roots: Ints

    @classmethod
    def of(cls, sums: Sequence[list[Nodes]]) -> "PackedTrees":
        """Pack a list of trees for each sum."""
        trees = [tree for each in sums for tree in each]
        sizes = [len(tree.right) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        feature, exact, right, value = map(np.concatenate, zip(*trees, strict=True))
        leaf, threshold = right < 0, exact.astype(np.float32)
        threshold = np.where(
            threshold > exact, np.nextafter(threshold, np.float32(-np.inf)), threshold
        )
        threshold[leaf], feature[leaf] = -np.inf, 0
        right = np.where(leaf, np.arange(len(leaf)), right + np.repeat(roots, sizes))
        return cls(
            feature.astype(np.min_scalar_type(feature.max())),
            threshold,
            right.astype(np.int32),
            value.astype(np.float32),
            roots.reshape(len(sums), -1),
        )

    def _leaves(self, rows: NDArray[np.float32], roots: Ints) -> Ints:
        """Return the leaf of each row in each of these trees: shape (n_trees, n_rows)."""
        cells = rows.ravel()
        leaves = np.repeat(roots, len(rows))
        starts = np.tile(np.arange(0, cells.size, rows.shape[1]), len(roots))
        nodes, walking = leaves.copy(), np.arange(len(leaves))
        while len(nodes):
            for _ in range(_STEPS_BETWEEN_CHECKS):
                left = cells.take(starts + self.feature.take(nodes)) <= self.threshold.take(nodes)
                right = self.right.take(nodes)
                nodes = right + left * (nodes + 1 - right)
            leaves[walking] = nodes
            on = np.flatnonzero(self.threshold.take(nodes) > -np.inf)
            nodes, starts, walking = nodes.take(on), starts.take(on), walking.take(on)
        return leaves.reshape(len(roots), len(rows))

    def predict(self, X: Floats) -> Floats:
        """Return shape (n_rows, n_sums)."""
        narrow, roots = np.ascontiguousarray(X, dtype=np.float32), self.roots.ravel()
        result = np.empty((len(X), len(self.roots)))
        for start in range(0, len(X), 1024):
            rows = narrow[start : start + 1024]
            blocks = np.array_split(roots, -(-len(rows) * len(roots) // _BLOCK))
            values = np.vstack([self.value.take(self._leaves(rows, block)) for block in blocks])
            sums = values.reshape(*self.roots.shape, -1).sum(axis=1, dtype=np.float64)
            result[start : start + 1024] = sums.T
        return result
