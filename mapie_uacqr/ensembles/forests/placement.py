"""Where rows land in a forest, and how the targets in those leaves become estimates."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.members import RowMembers, SharedMembers
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

_GOLDEN = (math.sqrt(5) - 1) / 2
_ALL = slice(None)


def _shares(n_members: int, least: float, most: float) -> Floats:
    """Spread shares evenly over the members, and so over those of any one fold too."""
    return least + (most - least) * ((0.5 + _GOLDEN * np.arange(n_members)) % 1)


class Widening(NamedTuple):
    """What the doubt about each row adds to its standard deviation."""

    #: Shape (n_rows, 1): what the baseline takes, and the most that it or any member takes.
    amounts: Floats
    most: Floats
    #: The members take from this share of the amounts to that one.
    least_share: float
    most_share: float
    #: Shape (n_rows,): the standard deviation of the model's own error.
    doubts: Floats | None = None

    def times(self, unit: float, weight: float = 1.0) -> "Widening":
        """Change the units, and widen only by a share."""
        doubts = None if self.doubts is None else unit * self.doubts
        return self._replace(
            amounts=weight * unit * self.amounts, most=unit * self.most, doubts=doubts
        )

    @property
    def mean_share(self) -> float:
        """What a row's quantile curve takes. It has no members, and stands in for them too."""
        return (self.least_share + self.most_share) / 2

    def shares(self, n_members: int) -> Floats:
        """Return each member's share."""
        return _shares(n_members, self.least_share, self.most_share)


class Bags(NamedTuple):
    """Which trees, and which fold, never saw each training row."""

    #: Shape (n_trees, n_rows).
    unseen: Bools
    #: Each row's column of a placement's `offsets`.
    folds: Ints
    #: The training rows that these are. None is all of them.
    rows: Ints | None = None


class Mixed(NamedTuple):
    """The same rows in a second forest, whose quantiles are added with a weight."""

    table: LeafTable
    leaves: Ints
    #: Shape (n_rows, 1).
    weight: Floats


class Placement(NamedTuple):
    """Some rows, after their walk through a forest."""

    table: LeafTable
    #: Shape (n_rows, n_trees).
    leaves: Ints
    #: The point predictions. They may be left out unless they were asked for.
    point: Floats | None = None
    #: Shape (n_rows, n_folds): each fold's prediction, to add to the leaves' targets.
    offsets: Floats | None = None
    #: Shape (n_rows, 1): the factor on the leaves' targets.
    scale: Floats | None = None
    widening: Widening | None = None
    link: Link | None = None
    #: Gives what to add to a quantile of the leaves' targets, before the scale: for all, or by row.
    common: Callable[[float], Floats | float] | None = None
    mixed: Mixed | None = None
    #: Gives what the model's own tails add to a quantile, after the scale: shape (n_rows, 1).
    own: Callable[[float], Floats] | None = None
    #: The members take from the first of these shares of that to the second. None is all of it.
    own_shares: tuple[float, float] | None = None
    #: The point masses onto which every estimate near one is moved, last of all.
    point_masses: PointMasses = NO_POINT_MASSES
    #: Shape (n_rows, 1): how far that may move an estimate. None is no limit.
    reach: Floats | None = None
    #: Those of `Estimates`.
    sizes: Floats | None = None
    #: Shape (n_rows, n_folds): each fold's own prediction.
    folds: Floats | None = None

    def _quantiles(
        self,
        look_up: Callable[[LeafTable, Ints], Sequence[Floats]],
        quantiles: Sequence[float],
        rows: Any = _ALL,
        *,
        of_members: bool = False,
        of_curve: bool = False,
    ) -> dict[float, Floats]:
        """Scale, mix and widen what `look_up` finds for each quantile."""
        found = look_up(self.table, self.leaves[rows])
        if self.mixed is not None:
            second = look_up(self.mixed.table, self.mixed.leaves[rows])
        results = {}
        for position, quantile in enumerate(quantiles):
            values = found[position]
            if self.common is not None:
                values = (
                    values + np.broadcast_to(self.common(quantile), (len(self.leaves), 1))[rows]
                )
            if self.scale is not None:
                values = values * self.scale[rows]
            if self.mixed is not None:
                values = values + self.mixed.weight[rows] * second[position]
            if self.own is not None:
                shares: Any = 1
                if of_members and self.own_shares is not None:
                    shares = _shares(values.shape[-1], *self.own_shares)
                values = values + self.own(quantile)[rows] * shares
            if self.widening is not None:
                (z,) = z_scores([quantile])
                shares = self.widening.shares(values.shape[-1]) if of_members else 1
                amounts = self.widening.amounts[rows] * (
                    self.widening.mean_share if of_curve else shares
                )
                values = values + z * np.minimum(amounts, self.widening.most[rows])
            results[quantile] = values
        return results

    def _members(self, quantiles: Sequence[float]) -> dict[float, Floats]:
        """Return each tree's estimates, without the offsets: shape (n_rows, n_trees)."""

        def look_up(table: LeafTable, leaves: Ints) -> list[Floats]:
            return [table.quantiles(leaves, quantile) for quantile in quantiles]

        return self._quantiles(look_up, quantiles, of_members=True)

    def _snapped(self, estimates: Floats, rows: Any = _ALL) -> Floats:
        return self.point_masses.snapped(
            estimates, math.inf if self.reach is None else self.reach[rows]
        )

    def _of_all_folds(self, column: Floats) -> Floats:
        if self.offsets is None:
            return column[:, 0]
        return self._snapped(column + self.offsets.mean(axis=1, keepdims=True))[:, 0]

    def _doubt(self, widening: Widening) -> Floats | None:
        """Join the doubt from distances and the disagreement of the folds' models."""
        if widening.doubts is None or self.folds is None:
            return None
        return np.hypot(widening.doubts, self.folds.std(axis=1))

    def estimates(self, request: Request, present: Bools | None = None) -> Estimates:
        """Look up the members and the pooled baseline, in the trees `present` for each row."""
        if request.noise_only and self.widening is not None:
            found = self._replace(widening=None).estimates(request, present)
            return replace(found, doubt=self._doubt(self.widening))

        def pooled(table: LeafTable, leaves: Ints) -> list[Floats]:
            return list(table.pooled(leaves, request.baseline, present).T[..., None])

        def curve(table: LeafTable, leaves: Ints) -> list[Floats]:
            return list(table.curve(leaves, request.curve, present).T[..., None])

        estimates = Estimates(
            self.point if request.point else None, link=self.link, sizes=self.sizes
        )
        if request.baseline:
            for quantile, column in self._quantiles(pooled, request.baseline).items():
                estimates.baseline[quantile] = self._of_all_folds(column)
        if request.curve:
            for quantile, column in self._quantiles(curve, request.curve, of_curve=True).items():
                estimates.curve[quantile] = self._of_all_folds(column)
        for quantile, values in self._members(request.members).items():
            if self.offsets is not None:
                folds = np.arange(values.shape[1]) % self.offsets.shape[1]
                values += self.offsets.take(folds, axis=1)
            estimates.members[quantile] = RowMembers(self._snapped(values), present)
        return estimates

    def by_training_row(self, bags: Bags, request: Request) -> Iterator[Estimates]:
        """For each row, yield its estimates by the out-of-bag trees of every training row."""
        counts, members = bags.unseen.sum(axis=0), self._members(request.members)
        is_pooled = request.baseline or request.curve
        subsets = np.ascontiguousarray(bags.unseen.T, dtype=float) if is_pooled else None
        offsets = np.zeros((len(self.leaves), 1)) if self.offsets is None else self.offsets
        member_offsets = offsets
        if self.point_masses:
            # All folds share a member, so it is snapped at their mean.
            mean = offsets.mean(axis=1, keepdims=True)
            members = {q: self._snapped(values + mean) for q, values in members.items()}
            member_offsets = np.zeros_like(offsets)

        def pooled(row: int, quantiles: Sequence[float], *, of_curve: bool) -> dict[float, Floats]:
            def look_up(table: LeafTable, leaves: Ints) -> list[Floats]:
                assert subsets is not None
                return list(table.pooled_by_subset(leaves, quantiles, subsets, counts).T)

            found = self._quantiles(look_up, quantiles, row, of_curve=of_curve).items()
            return {q: self._snapped(v + offsets[row][bags.folds], row) for q, v in found}

        for row in range(len(self.leaves)):
            estimates = Estimates(
                link=self.link, sizes=None if self.sizes is None else self.sizes[[row]]
            )
            if request.baseline:
                estimates.baseline = pooled(row, request.baseline, of_curve=False)
            if request.curve:
                estimates.curve = pooled(row, request.curve, of_curve=True)
            for quantile, values in members.items():
                estimates.members[quantile] = SharedMembers(
                    values[row],
                    present=bags.unseen,
                    counts=counts,
                    folds=bags.folds,
                    offsets=member_offsets[row],
                )
            yield estimates
