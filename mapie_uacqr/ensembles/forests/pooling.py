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

#: Probabilities within a leaf are stored as integers, so that sums are exact. This stands for 1.
LEAF_MASS = 2**32
#: Each distinct target in a leaf is stored as one integer. This many low bits hold its probability
#: in the leaf, and the bits above hold its rank among the forest's distinct targets.
MASS_BITS = 33
#: The bit mask that extracts the probability from an integer that packs a target's rank together
#: with its probability in a leaf.
_MASS_MASK = 2**MASS_BITS - 1

#: A row's forest quantiles are found by sorting all the targets in its leaves if a leaf averages at
#: most this many distinct targets per quantile level, or three times as many if the leaves' CDFs
#: are not tabulated. Larger leaves are first narrowed to the targets near the quantile. Only speed
#: depends on this number.
_MAX_ENTRIES_TO_MERGE = 8
#: The search for a row's forest quantile narrows its leaves' targets until at most this many per
#: tree remain, and then sorts those. A smaller value takes more search steps, and a larger one
#: longer sorts.
_ENTRIES_AFTER_SEARCH = 12
#: The number of leaf targets that are sorted or tabulated at once. Smaller blocks add overhead, and
#: larger ones no longer fit in the processor's cache.
_MERGE_BLOCK = 2**16
#: The number of (row, tree) pairs handled at once in the search for a forest's quantiles. Smaller
#: blocks add overhead, and larger ones no longer fit in the processor's cache.
_SEARCH_BLOCK = 2**15


def needed_mass(quantile: float | Floats, n_leaves: Any) -> Any:
    """Return the value that the sum of `n_leaves` leaves' CDFs must reach at level `quantile`.

    Probabilities are integers, with `LEAF_MASS` standing for 1. One unit per leaf is subtracted to
    allow for rounding. The result is at least 1, so the 0-quantile is the smallest target with
    positive weight.
    """
    return np.maximum(np.ceil(quantile * LEAF_MASS * n_leaves).astype(np.int64) - n_leaves, 1)


class Entries(NamedTuple):
    """The empirical distribution of y in every leaf of a forest, in flat arrays.

    An entry is one distinct value of y in one leaf, with its probability. Entries are sorted by
    leaf and then by value.
    """

    #: One integer per distinct target in each leaf. The high bits hold its rank among the forest's
    #: distinct targets, and the low `MASS_BITS` bits its probability in the leaf times `LEAF_MASS`.
    packed: Ints
    #: The running sum, from 0, of the within-leaf probabilities of all leaves' targets, leaf after
    #: leaf. Probabilities are integers, and each leaf adds `LEAF_MASS`.
    mass: Ints
    #: The position in `packed` at which each leaf's targets start, followed by `len(packed)`.
    starts: Ints
    #: The number of distinct targets in the forest.
    n_ranks: int

    def leaf_ranks(self, leaves: Ints, quantile: float | Floats) -> Ints:
        """Return each leaf's quantile, as a position among the forest's sorted distinct targets."""
        after = np.searchsorted(self.mass, leaves * LEAF_MASS + needed_mass(quantile, np.int64(1)))
        return self.packed[after - 1] >> MASS_BITS

    def gather(self, low: Ints, high: Ints) -> Ints:
        """Return several runs of the leaves' sorted training targets, joined into one array.

        The targets of all leaves are stored end to end. Each run lies within one leaf, and goes
        from a position in `low` up to, but not including, the matching position in `high`. Each
        returned integer encodes a target's rank and its probability in the leaf.
        """
        sizes = (high - low).ravel()
        index = np.repeat(high.ravel() - np.cumsum(sizes), sizes)
        index += np.arange(len(index))
        return self.packed.take(index)

    def cumulative(self, leaves: Ints) -> tuple[Ints, Floats]:
        """Return the distinct targets in `leaves`, and each leaf's CDF at those targets.

        The targets are ascending positions among the forest's sorted distinct targets. The CDFs are
        scaled so that `LEAF_MASS` stands for 1, and have shape (n_targets, len(leaves)).
        """
        low, high = self.starts[leaves], self.starts[leaves + 1]
        entries = self.gather(low, high)
        ranks, position = np.unique(entries >> MASS_BITS, return_inverse=True)
        mass = np.zeros((len(ranks), len(leaves)))
        mass[position, np.repeat(np.arange(len(leaves)), high - low)] = entries & _MASS_MASK
        return ranks, np.cumsum(mass, axis=0)


class RankIndex(NamedTuple):
    """Each leaf's CDF on a coarse grid of y, which speeds up the search for a forest's quantile.

    The grid is evenly spaced among the forest's sorted distinct targets. Both arrays have shape
    (n_leaves, n_steps + 1), or no columns if the leaves are too small for the grid to save time.
    """

    #: For each leaf and each point of a coarse grid of y, the position in `Entries.packed` of the
    #: leaf's first target at or above that point.
    position: Ints
    #: For each leaf and each point of a coarse grid of y, the leaf's probability of a target below
    #: that point, times `LEAF_MASS`.
    mass: Ints

    @classmethod
    def from_entries(cls, entries: Entries) -> "RankIndex":
        """Tabulate each leaf's CDF on a grid of y that all leaves share.

        The grid has no more steps than a leaf has distinct targets on average, so the table takes
        about as much memory as the leaves' targets.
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
        """Find by bisection the step of a coarse grid of y that holds each row's forest quantile.

        The quantile is where the CDFs of the row's `leaves`, scaled to integers and summed over the
        trees marked in `present`, reach `needed`. Return the start and end positions of each leaf's
        targets within that step, of shape (n_rows, n_trees), and what remains of `needed` at the
        start of the step.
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
    """Return the quantiles of the equal mixture of each row's leaves: shape (n_rows, n_quantiles).

    Each is given as a position among the forest's sorted distinct targets. `leaves` has shape
    (n_rows, n_trees). The mask `present`, of the same shape, selects the trees to mix for each row,
    and None selects all.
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
    """Return each row's quantiles, by sorting the targets of all its leaves together.

    `low` and `high`, of shape (n_rows, n_trees), delimit the targets to take from each leaf. A
    quantile is the target at which their cumulative probability, scaled to integers, reaches
    `needed`, and is returned as its rank among the forest's distinct targets. `needed` and the
    result have shape (n_rows, n_quantiles).
    """
    ranks = np.empty_like(needed)
    sizes = (high - low).sum(axis=1)
    rank_bits = entries.n_ranks.bit_length()
    max_rows = 2 ** (63 - MASS_BITS - rank_bits)
    step = min(max(_MERGE_BLOCK // int(sizes.max(initial=1)), 1), max_rows)
    for rows in (slice(start, start + step) for start in range(0, len(sizes), step)):
        merged = entries.gather(low[rows], high[rows])
        # Put the row number in the highest bits of the integers that encode the leaves' targets, so
        # that a single sort orders the targets of each row separately.
        merged |= np.repeat(np.arange(len(sizes[rows])) << (MASS_BITS + rank_bits), sizes[rows])
        merged.sort()
        mass = np.cumsum(merged & _MASS_MASK)
        before = np.concatenate([[0], mass[np.cumsum(sizes[rows])[:-1] - 1]])
        reached = merged[np.searchsorted(mass, before[:, None] + needed[rows])]
        ranks[rows] = (reached >> MASS_BITS) & (2**rank_bits - 1)
    return ranks


def _split_at_pivot(entries: Entries, low: Ints, high: Ints, pivot: Ints) -> Ints:
    """Return, in each range [low, high) of a leaf's sorted targets, the first one above `pivot`.

    `pivot` is one rank per row, among the forest's distinct targets. The result is a position, and
    is `high` if no target is above the pivot. All ranges are bisected at once.
    """
    limit = ((pivot + 1) << MASS_BITS)[:, None]
    last, end = low - 1, high - 1
    for power in reversed(range(int((high - low).max()).bit_length())):
        probe = np.minimum(last + 2**power, end)
        last = np.where(entries.packed.take(probe) < limit, probe, last)
    return last + 1


def _search(entries: Entries, low: Ints, high: Ints, needed: Ints) -> Ints:
    """Return one quantile of each row's pooled leaves, by a bracketing search: shape (n_rows,).

    The quantile is the target at which the cumulative probability, scaled to integers, reaches
    `needed`. It is returned as its rank among the forest's distinct targets. The ranges [low, high)
    of each leaf's sorted targets are narrowed until they are small enough to sort, which overwrites
    `low`, `high` and `needed`. Each trial rank is interpolated linearly within the bracket, and
    moved slightly towards the side with more probability, so that both ends converge. Every third
    trial bisects the bracket, which bounds the worst case.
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
