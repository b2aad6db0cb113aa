"""Weighted quantiles of a mixture of sorted leaves, at a cost that barely depends on their size.

Each row has one window of entries in each tree. Small windows are merged by one
integer sort. Large ones are first narrowed around the quantile: by an index of all
leaves at evenly spaced ranks, and where that leaves too much, by a bracketing search.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The weight of a whole leaf, in fixed point.
WHOLE = 2**32
SHARE_BITS = 33
_SHARE = 2**SHARE_BITS - 1

#: Entries per tree and quantile up to which merging beats the index. Without an index,
#: it beats the search for three times as many.
_MERGE_UP_TO = 8
#: Entries per tree at which the search stops, and the rest is merged.
_NARROW_TO = 12
#: Entries in one sort, and windows in one search: what fits in a core's cache.
_MERGE_BLOCK = 2**16
_SEARCH_BLOCK = 2**15


def needed_mass(quantile: float | Floats, n_leaves: Any) -> Any:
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

    def leaf_ranks(self, leaves: Ints, quantile: float | Floats) -> Ints:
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


class Index(NamedTuple):
    """Every leaf at evenly spaced ranks, in arrays of shape (n_leaves, n_steps + 1)."""

    #: Where the leaf's entries reach that rank.
    position: Ints
    #: The leaf's mass below that rank.
    mass: Ints

    @classmethod
    def of(cls, entries: Entries) -> "Index":
        """Take at most a step for each entry of a leaf, so as to stay about their size."""
        n_leaves = len(entries.starts) - 1
        mean_size = len(entries.packed) // n_leaves
        if mean_size < 2 * _MERGE_UP_TO:
            return cls(np.empty((n_leaves, 0), np.int64), np.empty((n_leaves, 0), np.int64))
        n_steps = 2 ** (mean_size.bit_length() - 1)
        position = np.repeat(entries.starts[:-1, None], n_steps + 1, axis=1)
        block = max(_MERGE_BLOCK // mean_size, 1)
        for first in range(0, n_leaves, block):
            starts = entries.starts[first : first + block + 1]
            ranks, sizes = entries.packed[starts[0] : starts[-1]] >> SHARE_BITS, np.diff(starts)
            cells = np.repeat(np.arange(len(sizes)) * n_steps, sizes)
            cells += ranks * n_steps // entries.n_ranks
            counts = np.bincount(cells, minlength=len(sizes) * n_steps).reshape(-1, n_steps)
            position[first : first + block, 1:] += np.cumsum(counts, axis=1)
        return cls(position, entries.mass[position] - entries.mass[position[:, :1]])

    def narrow(self, leaves: Ints, present: Any, needed: Ints) -> tuple[Ints, Ints, Ints]:
        """Bisect for the step that holds the quantile. Return its windows, and the mass left."""
        width = self.mass.shape[1]
        cells, below = leaves * width, np.zeros_like(needed)
        for power in reversed(range((width - 1).bit_length() - 1)):
            mass = self.mass.ravel()[2**power :].take(cells).sum(axis=1, where=present)
            short = mass < needed
            cells += (short * 2**power)[:, None]
            below = np.where(short, mass, below)
        low, high = self.position.take(cells), self.position.take(cells + 1)
        return low, np.where(present, high, low), needed - below


def pooled_ranks(
    entries: Entries, index: Index, leaves: Ints, quantiles: Sequence[float], present: Bools | None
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
        most = _MERGE_UP_TO * n_trees * len(quantiles) * (1 if index.mass.size else 3)
        large = (high - low).sum(axis=1) > most
        ranks[rows][~large] = _merge(entries, low[~large], high[~large], needed[~large])
        for j in range(len(quantiles) if large.any() else 0):
            if index.mass.size:
                seen = True if present is None else present[rows][large]
                start, stop, left = index.narrow(leaves[rows][large], seen, needed[large, j])
            else:
                start, stop, left = low[large], high[large], needed[large, j]
            ranks[rows][large, j] = _search(entries, low=start, high=stop, needed=left)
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
    if ((high - low).sum(axis=1) <= enough).all():
        return _merge(entries, low, high, needed[:, None])[:, 0]
    filled, outside = high > low, entries.n_ranks << SHARE_BITS
    first = (
        entries.packed.take(low, mode="clip").min(1, where=filled, initial=outside) >> SHARE_BITS
    )
    last = entries.packed.take(high - 1).max(1, where=filled, initial=0) >> SHARE_BITS
    for attempt in itertools.count():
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
