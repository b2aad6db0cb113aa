"""The order statistic that the out-of-bag jackknife+ needs, without computing every bound.

For one new row x, the out-of-bag model of training row i gives the bound q_hi^(-i)(x, t_i). The
interval's end is the k-th smallest of these n bounds.
"""

import math
from typing import Any

import numpy as np

from mapie_uacqr.estimates.members import SharedMembers
from mapie_uacqr.methods.sides import OrderStatisticSide, Side
from mapie_uacqr.utils.aliases import Bools, Floats, Ints


def _total_weight(rows: Bools, weights: Floats | None) -> float:
    """Return the total weight of the rows that are marked True, or without weights their number."""
    return float(np.count_nonzero(rows) if weights is None else weights @ rows)


class _FoldCounter:
    """Counts one fold's training rows whose jackknife+ bound is at most a given value.

    `present`, of shape (n_members, n_rows), marks the ensemble members that were fitted without
    each training row. The row's bound for a new point is the `ranks`-th smallest of those members'
    estimates, or -inf for the rank 0. So the count depends only on which members' estimates are at
    most the value. `beyond` marks the rows whose bound exceeds all their members' estimates: their
    rank is one more than their number of members.
    """

    def __init__(self, present: Bools, ranks: Ints, beyond: Bools, weights: Floats | None) -> None:
        self.weights = weights
        self.present = np.ascontiguousarray(present).view(np.uint8)
        self.count_dtype = np.min_scalar_type(len(present) + 1)
        self._totals = self.present.sum(axis=0, dtype=self.count_dtype)
        self.ranks = ranks.astype(self.count_dtype)
        #: The positions of the training rows whose jackknife+ bound exceeds the estimates of all
        #: the ensemble members that were fitted without them.
        self.beyond = np.flatnonzero(beyond)
        #: For each training row whose jackknife+ bound exceeds the estimates of all the ensemble
        #: members fitted without it, the number of those members.
        self.sizes = self.ranks[self.beyond] - 1
        reached = np.cumsum(self.present, axis=0, dtype=self.count_dtype) >= self.ranks
        #: Entry j approximates the total weight of the training rows whose jackknife+ bound is the
        #: j-th smallest of the ensemble members' estimates. It only serves as a starting guess in
        #: the search for the k-th smallest bound, so it assumes the estimates are in member order.
        self.increments = np.diff([_total_weight(rows, weights) for rows in (ranks == 0, *reached)])

    def count_members(self, order: Ints, count: int) -> Any:
        """Return how many of the ensemble members `order[:count]` left out each training row."""
        if 2 * count > len(order):
            return self._totals - self.count_members(order[::-1], len(order) - count)
        return np.add.reduce(
            self.present.take(order[:count], axis=0), axis=0, dtype=self.count_dtype
        )

    def weight_reached(self, counts: Any) -> float:
        """Return the weight of the training rows whose jackknife+ bound is at most some value.

        A row's bound is a fixed order statistic of the estimates of the ensemble members fitted
        without it. `counts` holds, for each row, how many of those estimates are at most the value.
        Without row weights, the result is the number of rows.
        """
        return _total_weight(counts >= self.ranks, self.weights)


class KthBound:
    """A callable that returns the k-th smallest of the n jackknife+ bounds for one new row.

    Training row i gives the bound q_hi(x, t[i]) from the ensemble members that were fitted without
    it, and `t` is the same for all new rows. With `weights`, the result is the smallest bound at
    which the cumulative weight reaches `k`. `n_calls` is the number of new rows to come: for a few,
    preparing the search does not pay.

    For an `OrderStatisticSide`, as in UACQR-P, every bound is one member's estimate plus the point
    prediction of one cross-validation fold, so there are only n_members * n_folds possible values.
    The number of bounds up to the j-th smallest value hardly depends on the order of the members.
    So it is tabulated once, for one order, and gives a starting value from which a short exact
    search finds the result. For other methods, all n bounds are computed.
    """

    def __init__(self, t: Floats, k: float, n_calls: int, weights: Floats | None = None) -> None:
        self._t, self._k, self._weights = t, k, weights
        self._is_bounded = k <= (len(t) if weights is None else weights.sum())
        self._is_search_worthwhile = n_calls >= 8
        self._folds: list[_FoldCounter] = []

    def __call__(self, side: Side) -> float:
        if not self._is_bounded:
            return math.inf
        is_shared = isinstance(side, OrderStatisticSide) and isinstance(side.members, SharedMembers)
        found = self._search(side) if is_shared and self._is_search_worthwhile else None
        return self._kth_smallest(side.bound(self._t)) if found is None else found

    def _kth_smallest(self, bounds: Floats) -> float:
        """Return the k-th smallest of the bounds, by cumulative weight if there are weights."""
        if self._weights is None:
            return float(np.partition(bounds, int(self._k) - 1)[int(self._k) - 1])
        order = np.argsort(bounds)
        return float(bounds[order[np.cumsum(self._weights[order]).searchsorted(self._k)]])

    def _prepare_search(self, side: Any) -> None:
        """Tabulate a starting guess for the search for the k-th smallest jackknife+ bound.

        Each training row's bound comes from one ensemble member's estimate. For each
        cross-validation fold and each j, the table holds about how many rows take the j-th smallest
        estimate. It hardly depends on the new row, so it is computed only once.
        """
        members = side.members
        beyond = (self._t > members.n_members) & (side.min_tail_scale is not None)
        ranks = np.where(beyond, members.n_visible + 1, side.rank_at(self._t))
        rows = (members.folds == fold for fold in range(len(members.offsets)))
        for in_fold in rows:
            weights = None if self._weights is None else self._weights[in_fold]
            self._folds.append(
                _FoldCounter(members.present[:, in_fold], ranks[in_fold], beyond[in_fold], weights)
            )
        self._increments = np.concatenate([fold.increments for fold in self._folds])
        self._finite_weight_needed = self._k - _total_weight(ranks == 0, self._weights)

    def _search(self, side: Any) -> float | None:
        """Find the k-th smallest jackknife+ bound by stepping through its sorted possible values.

        Each value is an ensemble member's estimate plus a cross-validation fold's point prediction.
        Return None if the result could be infinite, or could exceed all the out-of-bag estimates of
        some training row. The caller must then compute all bounds.
        """
        if not self._folds:
            self._prepare_search(side)
        if not 0 < self._finite_weight_needed <= self._increments.sum():
            return None
        folds, order = self._folds, np.argsort(side.members.values)
        candidates = (side.members.values[order] + side.members.offsets[:, None]).ravel()
        steps = np.argsort(candidates, kind="stable")
        fold_of, rank_of = np.divmod(steps, len(order))
        position = int(
            np.searchsorted(np.cumsum(self._increments[steps]), self._finite_weight_needed)
        )
        taken = np.bincount(fold_of[: position + 1], minlength=len(folds))
        counts = [fold.count_members(order, n) for fold, n in zip(folds, taken, strict=True)]
        reached = [fold.weight_reached(each) for fold, each in zip(folds, counts, strict=True)]

        def apply_step(step: int, change: Any) -> None:
            f = fold_of[step]
            change(counts[f], folds[f].present[order[rank_of[step]]], out=counts[f])
            reached[f] = folds[f].weight_reached(counts[f])

        while sum(reached) >= self._k:
            apply_step(position, np.subtract)
            position -= 1
        while sum(reached) < self._k:
            position += 1
            apply_step(position, np.add)
        if any((each[f.beyond] == f.sizes).any() for f, each in zip(folds, counts, strict=True)):
            return None
        return float(candidates[steps[position]])
