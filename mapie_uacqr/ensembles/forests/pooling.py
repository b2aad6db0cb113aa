"""Exact quantiles of a mixture of a forest's leaves, at a cost that barely depends on leaf size.

For a row that falls in one leaf of each of T trees, the pooled q-quantile is the smallest target y
with F_1(y) + ... + F_T(y) >= q T, where F_t is the empirical CDF of the leaf in tree t. Targets are
represented by their ranks among the forest's distinct targets, and probabilities by fixed-point
integers, called mass.

An entry is one distinct target in one leaf. Each leaf's entries are sorted by rank, and a window is
a contiguous range of them. A row starts with one window per tree, which covers its whole leaf.
Small windows are merged by a single integer sort. Large windows are first narrowed around the
quantile: by a precomputed index of each leaf's CDF at evenly spaced ranks, and then, if too many
entries remain, by a bracketing search.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The fixed-point integer that stands for probability 1, which is the total mass of one leaf.
LEAF_MASS = 2**32
#: The number of low bits of a packed entry that hold its mass. The bits above hold its rank.
MASS_BITS = 33
#: The bit mask that extracts the mass from a packed entry.
_MASS_MASK = 2**MASS_BITS - 1

#: A row's leaves are merged directly if they average at most this many entries per tree and
#: requested quantile, or three times as many if there is no index. Only speed depends on it:
#: narrowing is slower than sorting for small leaves, and faster for large ones.
_MAX_ENTRIES_TO_MERGE = 8
#: The bracketing search stops, and the remaining entries are sorted, once a row has at most this
#: many entries per tree. A smaller value takes more search steps, and a larger one longer sorts.
_ENTRIES_AFTER_SEARCH = 12
#: The number of entries that are sorted or indexed at once. Smaller blocks add overhead, and larger
#: ones no longer fit in the processor's cache.
_MERGE_BLOCK = 2**16
#: The number of (row, tree) pairs that are searched at once. Smaller blocks add overhead, and
#: larger ones no longer fit in the processor's cache.
_SEARCH_BLOCK = 2**15


def needed_mass(quantile: float | Floats, n_leaves: Any) -> Any:
    """Return the cumulative fixed-point mass at which a mixture of `n_leaves` reaches `quantile`.

    One unit per leaf is subtracted to allow for rounding. The result is at least 1, so the
    0-quantile is the smallest target with positive weight.
    """
    return np.maximum(np.ceil(quantile * LEAF_MASS * n_leaves).astype(np.int64) - n_leaves, 1)


class Entries(NamedTuple):
    """The distinct targets of all leaves and their masses, sorted by leaf and then by rank."""

    #: One integer per target in a leaf: the target's rank in the high bits, and its fixed-point
    #: probability within the leaf in the low `MASS_BITS` bits.
    packed: Ints
    #: The cumulative mass before each entry, over all leaves, followed by the total mass.
    mass: Ints
    #: The position of each leaf's first entry, followed by the total number of entries.
    starts: Ints
    #: The number of distinct targets in the forest.
    n_ranks: int

    def leaf_ranks(self, leaves: Ints, quantile: float | Floats) -> Ints:
        """Return the rank of the target that is the given quantile of each of `leaves`."""
        after = np.searchsorted(self.mass, leaves * LEAF_MASS + needed_mass(quantile, np.int64(1)))
        return self.packed[after - 1] >> MASS_BITS

    def gather(self, low: Ints, high: Ints) -> Ints:
        """Return the packed entries at positions [low, high) of every window, concatenated."""
        sizes = (high - low).ravel()
        index = np.repeat(high.ravel() - np.cumsum(sizes), sizes)
        index += np.arange(len(index))
        return self.packed.take(index)

    def cumulative(self, leaves: Ints) -> tuple[Ints, Floats]:
        """Return the distinct target ranks in `leaves`, and each leaf's cumulative mass at them.

        The ranks are ascending, and the masses have shape (len(ranks), len(leaves)).
        """
        low, high = self.starts[leaves], self.starts[leaves + 1]
        entries = self.gather(low, high)
        ranks, position = np.unique(entries >> MASS_BITS, return_inverse=True)
        mass = np.zeros((len(ranks), len(leaves)))
        mass[position, np.repeat(np.arange(len(leaves)), high - low)] = entries & _MASS_MASK
        return ranks, np.cumsum(mass, axis=0)


class RankIndex(NamedTuple):
    """Each leaf's CDF on a grid of evenly spaced target ranks, for narrowing a quantile search.

    Both arrays have shape (n_leaves, n_steps + 1), or no columns if the leaves are too small for an
    index to save time.
    """

    #: For each leaf and grid point, the position of the leaf's first entry at or above that rank.
    position: Ints
    #: For each leaf and grid point, the mass of the leaf's entries below that rank.
    mass: Ints

    @classmethod
    def from_entries(cls, entries: Entries) -> "RankIndex":
        """Build the index, with no more grid steps than a leaf has entries on average.

        That keeps the size of the index close to the size of the entries.
        """
        n_leaves = len(entries.starts) - 1
        mean_size = len(entries.packed) // n_leaves
        if mean_size < 2 * _MAX_ENTRIES_TO_MERGE:
            return cls(np.empty((n_leaves, 0), np.int64), np.empty((n_leaves, 0), np.int64))
        n_steps = 2 ** (mean_size.bit_length() - 1)
        position = np.repeat(entries.starts[:-1, None], n_steps + 1, axis=1)
        block = max(_MERGE_BLOCK // mean_size, 1)
        for first in range(0, n_leaves, block):
            starts = entries.starts[first : first + block + 1]
            ranks, sizes = entries.packed[starts[0] : starts[-1]] >> MASS_BITS, np.diff(starts)
            cells = np.repeat(np.arange(len(sizes)) * n_steps, sizes)
            cells += ranks * n_steps // entries.n_ranks
            counts = np.bincount(cells, minlength=len(sizes) * n_steps).reshape(-1, n_steps)
            position[first : first + block, 1:] += np.cumsum(counts, axis=1)
        return cls(position, entries.mass[position] - entries.mass[position[:, :1]])

    def narrow(self, leaves: Ints, present: Any, needed: Ints) -> tuple[Ints, Ints, Ints]:
        """Find by bisection the grid step that contains each row's pooled quantile.

        `needed` is the cumulative mass that defines each row's quantile, and `present` masks the
        trees to use. Return the start and the end of each leaf's entries in that step, with shape
        (n_rows, n_trees), and the mass that each row still needs from those entries.
        """
        width = self.mass.shape[1]
        cells, below = leaves * width, np.zeros_like(needed)
        for power in reversed(range((width - 1).bit_length() - 1)):
            mass = self.mass.ravel()[2**power :].take(cells).sum(axis=1, where=present)
            is_below = mass < needed
            cells += (is_below * 2**power)[:, None]
            below = np.where(is_below, mass, below)
        low, high = self.position.take(cells), self.position.take(cells + 1)
        return low, np.where(present, high, low), needed - below


def pooled_ranks(
    entries: Entries,
    index: RankIndex,
    leaves: Ints,
    quantiles: Sequence[float],
    present: Bools | None,
) -> Ints:
    """Return the target rank at each quantile of each row's mixture: shape (n_rows, n_quantiles).

    `leaves` has shape (n_rows, n_trees). The mask `present`, of the same shape, selects the trees
    to mix for each row, and None selects all.
    """
    n_rows, n_trees = leaves.shape
    ranks = np.empty((n_rows, len(quantiles)), dtype=np.int64)
    step = max(_SEARCH_BLOCK // n_trees, 1)
    for rows in (slice(start, start + step) for start in range(0, n_rows, step)):
        low, high = entries.starts.take(leaves[rows]), entries.starts[1:].take(leaves[rows])
        counts = np.full(len(low), n_trees)
        if present is not None:
            high, counts = np.where(present[rows], high, low), present[rows].sum(axis=1)
        needed = np.column_stack([needed_mass(quantile, counts) for quantile in quantiles])
        max_entries = (
            _MAX_ENTRIES_TO_MERGE * n_trees * len(quantiles) * (1 if index.mass.size else 3)
        )
        large = (high - low).sum(axis=1) > max_entries
        ranks[rows][~large] = _merge(entries, low[~large], high[~large], needed[~large])
        for j in range(len(quantiles) if large.any() else 0):
            if index.mass.size:
                mask = True if present is None else present[rows][large]
                start, stop, remaining = index.narrow(leaves[rows][large], mask, needed[large, j])
            else:
                start, stop, remaining = low[large], high[large], needed[large, j]
            ranks[rows][large, j] = _search(entries, low=start, high=stop, needed=remaining)
    return ranks


def _merge(entries: Entries, low: Ints, high: Ints, needed: Ints) -> Ints:
    """Sort each row's entries, and return the ranks at which the cumulative mass reaches `needed`.

    `low` and `high` delimit a row's entries in each tree, and have shape (n_rows, n_trees).
    `needed` and the result have shape (n_rows, n_quantiles).
    """
    ranks = np.empty_like(needed)
    sizes = (high - low).sum(axis=1)
    rank_bits = entries.n_ranks.bit_length()
    max_rows = 2 ** (63 - MASS_BITS - rank_bits)
    step = min(max(_MERGE_BLOCK // int(sizes.max(initial=1)), 1), max_rows)
    for rows in (slice(start, start + step) for start in range(0, len(sizes), step)):
        merged = entries.gather(low[rows], high[rows])
        # With the row number in the highest bits, a single sort orders the entries within each row.
        merged |= np.repeat(np.arange(len(sizes[rows])) << (MASS_BITS + rank_bits), sizes[rows])
        merged.sort()
        mass = np.cumsum(merged & _MASS_MASK)
        before = np.concatenate([[0], mass[np.cumsum(sizes[rows])[:-1] - 1]])
        reached = merged[np.searchsorted(mass, before[:, None] + needed[rows])]
        ranks[rows] = (reached >> MASS_BITS) & (2**rank_bits - 1)
    return ranks


def _split_at_pivot(entries: Entries, low: Ints, high: Ints, pivot: Ints) -> Ints:
    """Return, for each window [low, high), the position of its first entry with a rank above pivot.

    There is one pivot per row, and all windows are bisected at once. A window without such an entry
    gets `high`.
    """
    limit = ((pivot + 1) << MASS_BITS)[:, None]
    last, end = low - 1, high - 1
    for power in reversed(range(int((high - low).max()).bit_length())):
        probe = np.minimum(last + 2**power, end)
        last = np.where(entries.packed.take(probe) < limit, probe, last)
    return last + 1


def _search(entries: Entries, low: Ints, high: Ints, needed: Ints) -> Ints:
    """Return the rank at which each row's cumulative mass reaches `needed`: shape (n_rows,).

    The windows [low, high) are narrowed around that rank until they are small enough to sort, which
    overwrites `low`, `high` and `needed`. Each pivot is interpolated linearly between the ranks
    that bracket the quantile, and is moved slightly towards the side with more mass, so that both
    ends of the bracket converge. Every third pivot bisects the bracket, which bounds the worst
    case.
    """
    max_entries = _ENTRIES_AFTER_SEARCH * low.shape[1]
    if ((high - low).sum(axis=1) <= max_entries).all():
        return _merge(entries, low, high, needed[:, None])[:, 0]
    filled, outside = high > low, entries.n_ranks << MASS_BITS
    first = entries.packed.take(low, mode="clip").min(1, where=filled, initial=outside) >> MASS_BITS
    last = entries.packed.take(high - 1).max(1, where=filled, initial=0) >> MASS_BITS
    for attempt in itertools.count():
        sizes = (high - low).sum(axis=1)
        rows = np.flatnonzero(sizes > max_entries)
        if not len(rows):
            break
        start, stop = low[rows], high[rows]
        mass_before = entries.mass.take(start)
        fraction = needed[rows] / (entries.mass.take(stop) - mass_before).sum(axis=1)
        fraction += np.where(fraction < 0.5, 1, -1) * 0.3 * max_entries / sizes[rows]
        span = last[rows] - first[rows]
        step = span // 2 if attempt % 3 == 2 else (fraction * span).astype(np.int64)
        pivot = first[rows] + np.clip(step, 0, span - 1)

        split = _split_at_pivot(entries, start, stop, pivot)
        mass_below = (entries.mass.take(split) - mass_before).sum(axis=1)
        reached = mass_below >= needed[rows]
        down, up = rows[reached], rows[~reached]
        high[down], last[down] = split[reached], pivot[reached]
        low[up], first[up] = split[~reached], pivot[~reached] + 1
        needed[up] -= mass_below[~reached]
    return _merge(entries, low, high, needed[:, None])[:, 0]
