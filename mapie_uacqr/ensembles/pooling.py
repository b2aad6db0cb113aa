"""Weighted quantiles of a mixture of sorted leaves, at a cost that barely depends on their size.

Each row has one window of entries in each tree. Small windows are merged by one
integer sort. Large ones are first narrowed around the quantile by a bracketing search.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Bools, Floats, Ints

#: The weight of a whole leaf, in fixed point.
WHOLE = 2**32
SHARE_BITS = 33
_SHARE = 2**SHARE_BITS - 1

#: Entries per tree and quantile up to which merging is faster than searching.
_MERGE_UP_TO = 20
#: Entries per tree at which the search stops, and the rest is merged.
_NARROW_TO = 4
#: Entries in one sort, and windows in one search: what fits in a core's cache.
_MERGE_BLOCK = 2**16
_SEARCH_BLOCK = 2**15


def needed_mass(quantile: float, n_leaves: Any) -> Any:
    """Return the mass at which a mixture reaches a quantile, less a unit a leaf for rounding."""
    return np.maximum(np.ceil(quantile * WHOLE * n_leaves).astype(np.int64) - n_leaves, 1)


class Entries(NamedTuple):
    """The entries of all leaves, end to end."""

    #: A target's rank in the high bits, and its share of the leaf in the low `SHARE_BITS`.
    packed: Ints
    #: The sum of the shares before each entry, and of all of them.
    mass: Ints
    #: Where each leaf starts, and where the last one ends.
    starts: Ints
    n_ranks: int

    def leaf_ranks(self, leaves: Ints, quantile: float) -> Ints:
        """Return the rank of each leaf's quantile."""
        after = np.searchsorted(self.mass, leaves * WHOLE + needed_mass(quantile, np.int64(1)))
        return self.packed[after - 1] >> SHARE_BITS

    def gather(self, low: Ints, high: Ints) -> Ints:
        """Return the entries of the windows [low, high), end to end."""
        sizes = (high - low).ravel()
        index = np.repeat(high.ravel() - np.cumsum(sizes), sizes)
        index += np.arange(len(index))
        return self.packed.take(index)

    def cumulative(self, leaves: Ints) -> tuple[Ints, Floats]:
        """Return the ranks in some leaves, and each leaf's mass up to each: (n_ranks, n_leaves)."""
        low, high = self.starts[leaves], self.starts[leaves + 1]
        entries = self.gather(low, high)
        ranks, position = np.unique(entries >> SHARE_BITS, return_inverse=True)
        mass = np.zeros((len(ranks), len(leaves)))
        mass[position, np.repeat(np.arange(len(leaves)), high - low)] = entries & _SHARE
        return ranks, np.cumsum(mass, axis=0)


def pooled_ranks(
    entries: Entries, leaves: Ints, quantiles: Sequence[float], present: Bools | None
) -> Ints:
    """Return the rank of each quantile of each row's mixture of leaves."""
    n_rows, n_trees = leaves.shape
    ranks = np.empty((n_rows, len(quantiles)), dtype=np.int64)
    step = max(_SEARCH_BLOCK // n_trees, 1)
    for rows in (slice(start, start + step) for start in range(0, n_rows, step)):
        low, high = entries.starts.take(leaves[rows]), entries.starts[1:].take(leaves[rows])
        counts = np.full(len(low), n_trees)
        if present is not None:
            high, counts = np.where(present[rows], high, low), present[rows].sum(axis=1)
        needed = np.column_stack([needed_mass(quantile, counts) for quantile in quantiles])
        large = (high - low).sum(axis=1) > _MERGE_UP_TO * n_trees * len(quantiles)
        ranks[rows][~large] = _merge(entries, low[~large], high[~large], needed[~large])
        for j in range(len(quantiles) if large.any() else 0):
            ranks[rows][large, j] = _search(entries, low[large], high[large], needed[large, j])
    return ranks


def _merge(entries: Entries, low: Ints, high: Ints, needed: Ints) -> Ints:
    """Sort each row's windows together, and return the ranks at which their mass is reached."""
    ranks = np.empty_like(needed)
    sizes = (high - low).sum(axis=1)
    rank_bits = entries.n_ranks.bit_length()
    most_rows = 2 ** (63 - SHARE_BITS - rank_bits)
    step = min(max(_MERGE_BLOCK // int(sizes.max(initial=1)), 1), most_rows)
    for rows in (slice(start, start + step) for start in range(0, len(sizes), step)):
        merged = entries.gather(low[rows], high[rows])
        # With the row in the highest bits, one sort orders every row on its own.
        merged |= np.repeat(np.arange(len(sizes[rows])) << (SHARE_BITS + rank_bits), sizes[rows])
        merged.sort()
        mass = np.cumsum(merged & _SHARE)
        before = np.concatenate([[0], mass[np.cumsum(sizes[rows])[:-1] - 1]])
        reached = merged[np.searchsorted(mass, before[:, None] + needed[rows])]
        ranks[rows] = (reached >> SHARE_BITS) & (2**rank_bits - 1)
    return ranks


def _split_at(entries: Entries, low: Ints, high: Ints, pivot: Ints) -> Ints:
    """Bisect every window at once. Return where its entries exceed its row's pivot rank."""
    limit = ((pivot + 1) << SHARE_BITS)[:, None]
    last, end = low - 1, high - 1
    for power in reversed(range(int((high - low).max()).bit_length())):
        probe = np.minimum(last + 2**power, end)
        last = np.where(entries.packed.take(probe) < limit, probe, last)
    return last + 1


def _search(entries: Entries, low: Ints, high: Ints, needed: Ints) -> Ints:
    """Narrow each row's windows around one quantile, in place, and merge what is left.

    Pivots interpolate between the ends of the bracket, and aim a little past the
    quantile on the side where more is left, so that both ends close in. Every third
    pivot halves the bracket, which bounds the worst case.
    """
    enough = _NARROW_TO * low.shape[1]
    first, last = np.zeros(len(low), np.int64), np.full(len(low), entries.n_ranks - 1)
    for attempt in range(3 * 64):
        sizes = (high - low).sum(axis=1)
        rows = np.flatnonzero(sizes > enough)
        if not len(rows):
            break
        start, stop = low[rows], high[rows]
        mass_before = entries.mass.take(start)
        share = needed[rows] / (entries.mass.take(stop) - mass_before).sum(axis=1)
        share += np.where(share < 0.5, 1, -1) * 0.3 * enough / sizes[rows]
        span = last[rows] - first[rows]
        step = span // 2 if attempt % 3 == 2 else (share * span).astype(np.int64)
        pivot = first[rows] + np.clip(step, 0, span - 1)

        split = _split_at(entries, start, stop, pivot)
        mass_below = (entries.mass.take(split) - mass_before).sum(axis=1)
        reached = mass_below >= needed[rows]
        down, up = rows[reached], rows[~reached]
        high[down], last[down] = split[reached], pivot[reached]
        low[up], first[up] = split[~reached], pivot[~reached] + 1
        needed[up] -= mass_below[~reached]
    return _merge(entries, low, high, needed[:, None])[:, 0]
