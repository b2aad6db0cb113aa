"""The k-th smallest of the bounds that all training rows' out-of-bag models give one new row."""

import math
from typing import Any

import numpy as np

from mapie_uacqr.estimates.members import SharedMembers
from mapie_uacqr.methods.sides import LadderSide, Side
from mapie_uacqr.utils.aliases import Bools, Floats, Ints


def _weight(rows: Bools, weights: Floats | None) -> float:
    return float(np.count_nonzero(rows) if weights is None else weights @ rows)


class _Fold:
    """The training rows of one fold, and how many of their members each needs for its bound."""

    def __init__(self, present: Bools, needed: Ints, beyond: Bools, weights: Floats | None) -> None:
        self.weights = weights
        self.present = np.ascontiguousarray(present).view(np.uint8)
        self.narrow = np.min_scalar_type(len(present) + 1)
        self._totals = self.present.sum(axis=0, dtype=self.narrow)
        self.needed = needed.astype(self.narrow)
        #: The rows whose bound lies past their last member, and their numbers of members.
        self.beyond = np.flatnonzero(beyond)
        self.sizes = self.needed[self.beyond] - 1
        reached = np.cumsum(self.present, axis=0, dtype=self.narrow) >= self.needed
        #: The bounds that each further member completes, in one arbitrary order of the members.
        self.gains = np.diff([_weight(rows, weights) for rows in (needed == 0, *reached)])

    def seen(self, order: Ints, count: int) -> Any:
        """Count, for each row, how many it has of the first `count` members in this order."""
        if 2 * count > len(order):
            return self._totals - self.seen(order[::-1], len(order) - count)
        return np.add.reduce(self.present.take(order[:count], axis=0), axis=0, dtype=self.narrow)

    def complete(self, seen: Any) -> float:
        """Count the rows whose bound is among the members seen."""
        return _weight(seen >= self.needed, self.weights)


class KthBound:
    """Call it with each new row's side. The training rows' indices `t` stay the same.

    On a ladder, each bound is one member plus one fold's offset. So the answer is among those few
    candidates, and only the number of bounds up to a candidate must be counted. That number hardly
    depends on the members' order, so one arbitrary order tells where to start, and the answer is
    a step or two away. Other sides compute every bound. With weights, a row counts by its own.
    """

    def __init__(self, t: Floats, k: float, n_calls: int, weights: Floats | None = None) -> None:
        self._t, self._k, self._weights = t, k, weights
        self._is_bounded = k <= (len(t) if weights is None else weights.sum())
        self._worth_planning = n_calls >= 8
        self._folds: list[_Fold] = []

    def __call__(self, side: Side) -> float:
        if not self._is_bounded:
            return math.inf
        is_shared = isinstance(side, LadderSide) and isinstance(side.members, SharedMembers)
        found = self._walk(side) if is_shared and self._worth_planning else None
        return self._kth_of(side.bound(self._t)) if found is None else found

    def _kth_of(self, bounds: Floats) -> float:
        if self._weights is None:
            return float(np.partition(bounds, int(self._k) - 1)[int(self._k) - 1])
        order = np.argsort(bounds)
        return float(bounds[order[np.cumsum(self._weights[order]).searchsorted(self._k)]])

    def _plan(self, side: Any) -> None:
        members = side.members
        beyond = (self._t > members.total) & (side.floor is not None)
        needed = np.where(beyond, members.size + 1, side.rank_at(self._t))
        rows = (members.folds == fold for fold in range(len(members.offsets)))
        for own in rows:
            weights = None if self._weights is None else self._weights[own]
            self._folds.append(_Fold(members.present[:, own], needed[own], beyond[own], weights))
        self._gains = np.concatenate([fold.gains for fold in self._folds])
        self._wanted = self._k - _weight(needed == 0, self._weights)

    def _walk(self, side: Any) -> float | None:
        """Return the answer, or None if a bound past its row's last member could matter."""
        if not self._folds:
            self._plan(side)
        if not 0 < self._wanted <= self._gains.sum():
            return None
        folds, order = self._folds, np.argsort(side.members.values)
        candidates = (side.members.values[order] + side.members.offsets[:, None]).ravel()
        steps = np.argsort(candidates, kind="stable")
        fold_of, rank_of = np.divmod(steps, len(order))
        at = int(np.searchsorted(np.cumsum(self._gains[steps]), self._wanted))
        taken = np.bincount(fold_of[: at + 1], minlength=len(folds))
        seen = [fold.seen(order, n) for fold, n in zip(folds, taken, strict=True)]
        complete = [fold.complete(each) for fold, each in zip(folds, seen, strict=True)]

        def move(step: int, change: Any) -> None:
            f = fold_of[step]
            change(seen[f], folds[f].present[order[rank_of[step]]], out=seen[f])
            complete[f] = folds[f].complete(seen[f])

        while sum(complete) >= self._k:
            move(at, np.subtract)
            at -= 1
        while sum(complete) < self._k:
            at += 1
            move(at, np.add)
        if any((each[f.beyond] == f.sizes).any() for f, each in zip(folds, seen, strict=True)):
            return None
        return float(candidates[steps[at]])
