"""The training targets in every leaf of a forest, in one compact table.

Each leaf defines a weighted empirical distribution of its in-bag targets. An ensemble member's
quantile at x is the quantile of the leaf that x falls in. The pooled quantile is that of the
equally weighted mixture of x's leaves in all trees, as in quantile regression forests (Meinshausen,
2006).

An entry is one distinct target value in one leaf, with its total weight. Its rank is the position
of that value among the sorted distinct targets of the whole forest.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.ensembles.forests.pooling import (
    LEAF_MASS,
    MASS_BITS,
    Entries,
    RankIndex,
    needed_mass,
    pooled_ranks,
)
from mapie_uacqr.storage.format import Named
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The number of quantile levels for which every leaf's quantile is cached. Each level costs one
#: float per leaf, and a cache that is too small recomputes the quantiles for every batch.
_CACHED_QUANTILES = 16


class TreeTargets(NamedTuple):
    """The distinct targets in each leaf of one tree, sorted by leaf and then by value."""

    #: The number of distinct targets in each node of the tree, or zero if the node is not a leaf.
    sizes: Ints
    #: For each target in each leaf, its position among the forest's sorted distinct targets.
    ranks: Ints
    #: The total weight of each target in its leaf: its in-bag count, if there are no sample
    #: weights.
    weights: Any

    @classmethod
    def from_rows(cls, n_nodes: int, nodes: Ints, ranks: Ints, weights: Any) -> "TreeTargets":
        """Group a tree's in-bag rows by leaf and target, summing the weights of tied targets.

        `nodes`, `ranks` and `weights` give each row's leaf, the position of its y among the
        forest's sorted distinct targets, and its weight. `weights=None` counts each row once.
        """
        stride = int(ranks.max()) + 1
        keys, entry = np.unique(nodes.astype(np.int64) * stride + ranks, return_inverse=True)
        totals = np.bincount(entry, weights)
        are_integers = (totals == np.floor(totals)).all() and totals.max() < 2**32
        return cls(
            _to_smallest_dtype(np.bincount(keys // stride, minlength=n_nodes)),
            _to_smallest_dtype(keys % stride),
            _to_smallest_dtype(totals) if are_integers else totals,
        )

    def fixed_point_masses(self) -> Ints:
        """Return each target's probability within its leaf, as an integer multiple of 2^-32.

        The cumulative probabilities are rounded up to such multiples, and each leaf's integers sum
        to 2^32 (`LEAF_MASS`). Later sums are then exact, whatever the order of summation.
        """
        sizes = self.sizes[self.sizes > 0].astype(np.intp)
        ends = np.cumsum(sizes)
        weights = self.weights.astype(np.float64)
        running = np.cumsum(weights / np.repeat(np.add.reduceat(weights, ends - sizes), sizes))
        before = np.repeat(np.concatenate([[0.0], running[ends[:-1] - 1]]), sizes)
        within = np.minimum(np.ceil((running - before) * LEAF_MASS), LEAF_MASS).astype(np.int64)
        within[ends - 1] = LEAF_MASS
        return np.diff(within + LEAF_MASS * np.repeat(np.arange(len(sizes)), sizes), prepend=0)


def _to_smallest_dtype(values: Any) -> Ints:
    """Cast non-negative whole numbers to the smallest unsigned integer type that holds them."""
    return values.astype(np.min_scalar_type(int(values.max())))


class LeafTable(Named, stored_as="LeafTargets"):
    """A lookup table of each leaf's quantiles, and of Meinshausen's quantiles pooled over trees.

    Leaves are numbered consecutively across the whole forest. A quantile is the inverse of the
    weighted empirical distribution function, so it is always one of the targets. Only the
    constructor's arguments are pickled, which takes about three bytes per distinct target in a
    leaf.
    """

    def __init__(
        self, values: Floats, trees: Sequence[TreeTargets], n_draws: int = 256, n_trees: int = 64
    ) -> None:
        #: For quick approximate quantiles (`curve`), the targets in a row's leaves are represented
        #: by about `n_draws` of them, from the first `n_trees` trees. Smaller values make the
        #: approximation coarser, and larger ones slower.
        self._n_draws, self._n_trees = n_draws, n_trees
        #: The distinct training targets, in ascending order.
        self.values = values
        self.trees = trees = [TreeTargets(*tree) for tree in trees]
        sizes = np.concatenate([tree.sizes for tree in trees])
        self._first_node = np.cumsum([0, *(len(tree.sizes) for tree in trees[:-1])])
        self._leaf_of_node = np.cumsum(sizes > 0) - 1
        starts = np.concatenate([[0], np.cumsum(sizes[sizes > 0], dtype=np.int64)])
        packed = np.empty(starts[-1], dtype=np.int64)
        mass = np.zeros(starts[-1] + 1, dtype=np.int64)
        end = 0
        for tree in trees:
            start, end, weights = end, end + len(tree.ranks), tree.fixed_point_masses()
            packed[start:end] = tree.ranks.astype(np.int64) << MASS_BITS | weights
            mass[start + 1 : end + 1] = mass[start] + np.cumsum(weights)
        self._entries = Entries(packed, mass, starts, len(values))
        self._index = RankIndex.from_entries(self._entries)
        self._means: Floats | None = None
        self._cache: dict[float, Floats] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values, list(map(tuple, self.trees)), self._n_draws, self._n_trees)

    def leaves(self, nodes: Ints) -> Ints:
        """Convert per-tree node IDs (n_trees, n_rows) to forest-wide leaf IDs (n_rows, n_trees)."""
        return np.ascontiguousarray(self._leaf_of_node.take(nodes + self._first_node[:, None]).T)

    def means(self, leaves: Ints, forest: Any) -> Floats:
        """Return the mean that `forest` predicts in each leaf, in the shape of `leaves`.

        For a forest with several outputs, this is the mean of the first output.
        """
        if self._means is None:
            pairs = zip(forest.estimators_, self.trees, strict=True)
            self._means = np.concatenate([e.tree_.value[t.sizes > 0, 0, 0] for e, t in pairs])
        return self._means.take(leaves)

    def quantiles(self, leaves: Ints, quantile: float) -> Floats:
        """Return the given quantile of the targets in each leaf, in the shape of `leaves`."""
        table = self._cache.get(quantile)
        if table is None:
            every_leaf = np.arange(len(self._entries.starts) - 1)
            table = self.values[self._entries.leaf_ranks(every_leaf, quantile)]
            # Cache all leaves' quantiles at this level, dropping the oldest level if the cache is
            # full. Build a new dict, because other threads may be reading the old one.
            kept = list(self._cache.items())[1 - _CACHED_QUANTILES :]
            self._cache = dict([*kept, (quantile, table)])
        return table.take(leaves)

    @cached_property
    def _stratified_ranks(self) -> Ints:
        """A stratified sample of each leaf's targets: shape (n_leaves, draws_per_leaf).

        Targets are given as positions among the forest's sorted distinct targets, and only the
        first `_n_trees` trees are sampled. A leaf's draws are its quantiles at evenly spaced
        levels, which are shifted from tree to tree so that together they cover (0, 1) evenly.
        """
        trees = self.trees[: self._n_trees]
        per_leaf = math.ceil(self._n_draws / len(trees))
        tree = np.repeat(np.arange(len(trees)), [np.count_nonzero(each.sizes) for each in trees])
        quantiles = (np.arange(per_leaf) + (tree[:, None] + 0.5) / len(trees)) / per_leaf
        return self._entries.leaf_ranks(np.arange(len(tree))[:, None], quantiles).astype(np.int32)

    def curve(
        self, leaves: Ints, quantiles: Sequence[float], present: Bools | None = None
    ) -> Floats:
        """Return approximate quantiles of the whole forest: shape (n_rows, n_quantiles).

        They are the quantiles of a stratified sample of the targets in each row's leaves, so the
        cost does not depend on the size of the leaves. With a mask `present` of the trees to use
        for each row, the exact quantiles of those trees' pooled leaves are returned instead.
        """
        if present is not None:
            return self.pooled(leaves, quantiles, present)
        sample = self._stratified_ranks.take(leaves[:, : self._n_trees], axis=0).reshape(
            len(leaves), -1
        )
        sample.sort(axis=1)
        return self.values[sample[:, (np.array(quantiles) * sample.shape[1]).astype(np.intp)]]

    def pooled(
        self, leaves: Ints, quantiles: Sequence[float], present: Bools | None = None
    ) -> Floats:
        """Return the quantiles of the targets in each row's leaves: shape (n_rows, n_quantiles).

        The leaves' empirical distributions are mixed with equal weight for every tree. `leaves` and
        the optional mask `present`, which selects the trees to use for each row, have shape
        (n_rows, n_trees).
        """
        return self.values[pooled_ranks(self._entries, self._index, leaves, quantiles, present)]

    def pooled_by_subset(
        self, leaves: Ints, quantiles: Sequence[float], subsets: Floats, sizes: Ints
    ) -> Floats:
        """Return one row's quantiles from each of many sub-forests: (n_subsets, n_quantiles).

        `leaves` holds the row's leaf in each tree. `subsets` is a 0/1 matrix of shape (n_subsets,
        n_trees) that marks each sub-forest's trees, and `sizes` holds their number.
        """
        ranks, mass = self._entries.cumulative(leaves)
        found = [_first_reaching(mass, subsets, needed_mass(q, sizes)) for q in quantiles]
        return self.values[ranks[np.column_stack(found)]]


def _first_reaching(mass: Floats, subsets: Floats, needed: Ints) -> Ints:
    """Return, for each subset of trees, the first position where their summed CDFs reach `needed`.

    Each column of `mass` is the CDF of one tree's leaf, scaled to integers, at ascending values of
    y. `subsets` is a 0/1 matrix of shape (n_subsets, n_trees). Each step of the search splits the
    positions into up to 32 ranges, and evaluates all subsets in one matrix product.
    """
    step = -(-len(mass) // 32)
    n_below = np.count_nonzero(mass[step - 1 :: step] @ subsets.T < needed, axis=0)
    if step == 1:
        return n_below
    found = np.empty_like(n_below)
    for branch in np.unique(n_below):
        rows, start = np.flatnonzero(n_below == branch), branch * step
        found[rows] = start + _first_reaching(
            mass[start : start + step], subsets[rows], needed[rows]
        )
    return found
