"""The targets in every leaf of a forest, in one compact table."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.ensembles.forests.pooling import (
    SHARE_BITS,
    WHOLE,
    Entries,
    Index,
    needed_mass,
    pooled_ranks,
)
from mapie_uacqr.storage.format import Named
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

_CACHED_QUANTILES = 16


class TreeTargets(NamedTuple):
    """One tree's distinct targets, sorted by leaf and then by value."""

    #: For each node, the number of distinct targets: zero if it is not a leaf.
    sizes: Ints
    #: Each target's position among the forest's distinct targets.
    ranks: Ints
    #: Each target's weight in its leaf: its multiplicity, if there are no sample weights.
    weights: Any

    @classmethod
    def of(cls, n_nodes: int, nodes: Ints, ranks: Ints, weights: Any) -> "TreeTargets":
        """Merge ties, so that a leaf full of zeros takes one entry."""
        stride = int(ranks.max()) + 1
        keys, entry = np.unique(nodes.astype(np.int64) * stride + ranks, return_inverse=True)
        totals = np.bincount(entry, weights)
        whole = (totals == np.floor(totals)).all() and totals.max() < 2**32
        return cls(
            _narrow(np.bincount(keys // stride, minlength=n_nodes)),
            _narrow(keys % stride),
            _narrow(totals) if whole else totals,
        )

    def shares(self) -> Ints:
        """Return each entry's weight in fixed point, so that every leaf sums to `WHOLE`.

        Cumulative weights are rounded up, and then integer sums are exact in any order.
        """
        sizes = self.sizes[self.sizes > 0].astype(np.intp)
        ends = np.cumsum(sizes)
        weights = self.weights.astype(np.float64)
        running = np.cumsum(weights / np.repeat(np.add.reduceat(weights, ends - sizes), sizes))
        before = np.repeat(np.concatenate([[0.0], running[ends[:-1] - 1]]), sizes)
        within = np.minimum(np.ceil((running - before) * WHOLE), WHOLE).astype(np.int64)
        within[ends - 1] = WHOLE
        return np.diff(within + WHOLE * np.repeat(np.arange(len(sizes)), sizes), prepend=0)


def _narrow(values: Any) -> Ints:
    return values.astype(np.min_scalar_type(int(values.max())))


class LeafTable(Named, stored_as="LeafTargets"):
    """Look up each tree's quantiles, and Meinshausen's pooled quantile, by leaf.

    Leaves are numbered through the whole forest. A quantile is the inverse of the
    weighted empirical distribution function, so it is always one of the targets.
    Only the constructor's arguments are pickled, about three bytes for each entry.
    """

    def __init__(
        self, values: Floats, trees: Sequence[TreeTargets], n_draws: int = 256, n_trees: int = 64
    ) -> None:
        #: A row's quantile curve comes from this many targets, of at most this many trees.
        self._n_draws, self._n_trees = n_draws, n_trees
        #: The distinct targets, ascending.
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
            start, end, shares = end, end + len(tree.ranks), tree.shares()
            packed[start:end] = tree.ranks.astype(np.int64) << SHARE_BITS | shares
            mass[start + 1 : end + 1] = mass[start] + np.cumsum(shares)
        self._entries = Entries(packed, mass, starts, len(values))
        self._index = Index.of(self._entries)
        self._means: Floats | None = None
        self._cache: dict[float, Floats] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values, list(map(tuple, self.trees)), self._n_draws, self._n_trees)

    def leaves(self, nodes: Ints) -> Ints:
        """Turn node ids of shape (n_trees, n_rows) into leaves of shape (n_rows, n_trees)."""
        return np.ascontiguousarray(self._leaf_of_node.take(nodes + self._first_node[:, None]).T)

    def means(self, leaves: Ints, forest: Any) -> Floats:
        """Return what the trees of `forest` predict in each of these leaves."""
        if self._means is None:
            pairs = zip(forest.estimators_, self.trees, strict=True)
            self._means = np.concatenate([e.tree_.value[t.sizes > 0, 0, 0] for e, t in pairs])
        return self._means.take(leaves)

    def quantiles(self, leaves: Ints, quantile: float) -> Floats:
        """Return the quantile of each of these leaves."""
        table = self._cache.get(quantile)
        if table is None:
            every_leaf = np.arange(len(self._entries.starts) - 1)
            table = self.values[self._entries.leaf_ranks(every_leaf, quantile)]
            # Rebinding, not updating, keeps this safe for threads.
            kept = list(self._cache.items())[1 - _CACHED_QUANTILES :]
            self._cache = dict([*kept, (quantile, table)])
        return table.take(leaves)

    @cached_property
    def _draws(self) -> Ints:
        """The ranks of evenly spaced quantiles of the first trees' leaves, staggered by tree."""
        trees = self.trees[: self._n_trees]
        per_leaf = math.ceil(self._n_draws / len(trees))
        tree = np.repeat(np.arange(len(trees)), [np.count_nonzero(each.sizes) for each in trees])
        quantiles = (np.arange(per_leaf) + (tree[:, None] + 0.5) / len(trees)) / per_leaf
        return self._entries.leaf_ranks(np.arange(len(tree))[:, None], quantiles).astype(np.int32)

    def curve(
        self, leaves: Ints, quantiles: Sequence[float], present: Bools | None = None
    ) -> Floats:
        """Approximate `pooled` by a stratified sample, at a cost free of the leaves' size."""
        if present is not None:
            return self.pooled(leaves, quantiles, present)
        sample = self._draws.take(leaves[:, : self._n_trees], axis=0).reshape(len(leaves), -1)
        sample.sort(axis=1)
        return self.values[sample[:, (np.array(quantiles) * sample.shape[1]).astype(np.intp)]]

    def pooled(
        self, leaves: Ints, quantiles: Sequence[float], present: Bools | None = None
    ) -> Floats:
        """Return the quantiles of each row's mixture of leaves: shape (n_rows, n_quantiles).

        Every tree weighs the same. With `present`, a row mixes only the trees marked.
        """
        return self.values[pooled_ranks(self._entries, self._index, leaves, quantiles, present)]

    def pooled_by_subset(
        self, leaves: Ints, quantiles: Sequence[float], subsets: Floats, sizes: Ints
    ) -> Floats:
        """Return one row's pooled quantiles under many subsets of the trees.

        `subsets` has a row of zeros and ones for each subset, which sum to `sizes`.
        The result has shape (n_subsets, n_quantiles).
        """
        ranks, mass = self._entries.cumulative(leaves)
        found = [_first_reaching(mass, subsets, needed_mass(q, sizes)) for q in quantiles]
        return self.values[ranks[np.column_stack(found)]]


def _first_reaching(mass: Floats, subsets: Floats, needed: Ints) -> Ints:
    """Return, for each subset, the first row of `mass` whose sum over it reaches `needed`.

    A search with many branches, where one matrix product serves all subsets at once.
    """
    step = -(-len(mass) // 32)
    short = np.count_nonzero(mass[step - 1 :: step] @ subsets.T < needed, axis=0)
    if step == 1:
        return short
    found = np.empty_like(short)
    for branch in np.unique(short):
        rows, start = np.flatnonzero(short == branch), branch * step
        found[rows] = start + _first_reaching(
            mass[start : start + step], subsets[rows], needed[rows]
        )
    return found
