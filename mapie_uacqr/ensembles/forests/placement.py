"""Compute quantile estimates, pooled or tree by tree, from the leaves that rows fall into.

For a plain quantile regression forest, the estimate is a quantile of the targets in the leaves. If
the leaves hold the scaled residuals of a prediction model, there are further, optional terms::

    estimate(q) = offset + scale * (leaf quantile(q) + marginal_term(q))
                  + weight * second forest's leaf quantile(q) + own_term(q) + z(q) * widening

The offset is the weighted point prediction, and the second forest is a quantile forest on y. The
marginal term comes from the quantile of all residuals, and the own term from the prediction model's
own quantile. z(q) is the standard normal quantile, and the widening is the increase in the error's
standard deviation due to epistemic uncertainty. This module only adds the terms up. Their weights
come from `error_model/mixture.py`.
"""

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

_INVERSE_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_ALL_ROWS = slice(None)


def _member_multipliers(n_members: int, low: float, high: float) -> Floats:
    """Return one factor per ensemble member, spread evenly between `low` and `high`.

    Each member scales part of its interval's width by its factor, so that UACQR-P has a range of
    widths to choose from. The factors follow the golden-ratio sequence, so that those of every k-th
    member, which may share a point prediction, also spread over the range.
    """
    return low + (high - low) * ((0.5 + _INVERSE_GOLDEN_RATIO * np.arange(n_members)) % 1)


class Widening(NamedTuple):
    """The increase in each row's error standard deviation that is due to epistemic uncertainty.

    A quantile estimate moves by the increase times the standard normal quantile of its level. The
    baseline estimate uses the increase as it is, and each ensemble member uses a multiple of it.
    """

    #: Shape (n_rows, 1): how much epistemic uncertainty adds to the error's standard deviation, in
    #: the whole ensemble's quantile estimate.
    amounts: Floats
    #: Shape (n_rows, 1): the most that epistemic uncertainty may add to the error's standard
    #: deviation, in the whole ensemble's estimate and in every member's.
    max_amounts: Floats
    #: Each ensemble member multiplies the epistemic increase in the error's standard deviation by
    #: its own factor. This is the smallest factor.
    min_multiplier: float
    #: The largest factor by which a member multiplies the epistemic increase in the error's
    #: standard deviation.
    max_multiplier: float
    #: Shape (n_rows,): the epistemic standard deviation. Adding it in quadrature to the noise's
    #: standard deviation raises the latter by `amounts`.
    epistemic_std: Floats | None = None

    def rescale(self, unit: float, weight: float = 1.0) -> "Widening":
        """Return a copy of this widening of intervals for epistemic uncertainty, in other units.

        The widening, its upper limit and the epistemic standard deviation are multiplied by `unit`.
        The widening alone is also multiplied by `weight`, to apply only a fraction of it.
        """
        return self._replace(
            amounts=weight * unit * self.amounts,
            max_amounts=unit * self.max_amounts,
            epistemic_std=None if self.epistemic_std is None else unit * self.epistemic_std,
        )

    @property
    def mean_multiplier(self) -> float:
        """The average factor by which ensemble members multiply the epistemic widening.

        It is applied when a row's whole quantile function is predicted, without separate members.
        """
        return (self.min_multiplier + self.max_multiplier) / 2

    def multipliers(self, n_members: int) -> Floats:
        """Return each ensemble member's factor on the epistemic widening: shape (n_members,)."""
        return _member_multipliers(n_members, self.min_multiplier, self.max_multiplier)


class Bags(NamedTuple):
    """For each training row, its out-of-bag trees and the cross-fitting fold that holds it out."""

    #: Shape (n_trees, n_rows): whether each row is out of bag for each tree.
    unseen: Bools
    #: Each training row's cross-fitting fold, which identifies the point model fitted without it.
    folds: Ints
    #: The training-set positions of the rows that the forest was fitted on. None means all rows.
    rows: Ints | None = None


class SecondForest(NamedTuple):
    """Some rows' leaves in a quantile forest on y, to be mixed with a forest on the residuals."""

    #: The training targets in each leaf of the quantile forest on y.
    table: LeafTable
    #: Shape (n_rows, n_trees): each row's leaf in each tree of the quantile forest on y.
    leaves: Ints
    #: Shape (n_rows, 1): the weight of the quantile forest on y in each row's quantile estimate.
    weight: Floats


class Placement(NamedTuple):
    """The leaves of a forest that some rows fall into, and all else needed for their quantiles.

    The trees are traversed once to build this object, which then serves any quantile level.
    """

    #: The training values in each leaf of the forest: y, or a prediction model's scaled residuals.
    table: LeafTable
    #: Shape (n_rows, n_trees): each row's leaf in each tree.
    leaves: Ints
    #: The point predictions. They may be None if the caller did not ask for them.
    point: Floats | None = None
    #: Shape (n_rows, n_folds): what is added to quantiles of residuals to get quantiles of y. It is
    #: the point prediction of the model fitted without each fold, times 1 - w if a quantile forest
    #: on y is averaged in with weight w. Ensemble member b uses column b modulo n_folds, and the
    #: whole ensemble's estimate uses the mean of the columns.
    offsets: Floats | None = None
    #: Shape (n_rows, 1): what a leaf's residual quantile is multiplied by. It is the row's
    #: predicted error size, since the leaves hold residuals divided by that size. If other quantile
    #: estimates are averaged in, it also includes the leaf's weight in that average.
    scale: Floats | None = None
    #: How far quantiles move outwards for epistemic uncertainty.
    widening: Widening | None = None
    #: The transformation of y, such as log, on whose scale the quantiles are estimated, if any.
    link: Link | None = None
    #: Maps a quantile level to a multiple of that quantile of all scaled training residuals. Adding
    #: it to a leaf's quantile, before multiplying by `scale`, shrinks the estimate towards the
    #: marginal distribution. The result is a number or has shape (n_rows, 1).
    marginal_term: Callable[[float], Floats | float] | None = None
    #: The rows' leaves in a quantile forest on y, and its weight, if its quantiles are mixed with
    #: those of the forest on the residuals.
    second_forest: SecondForest | None = None
    #: If the prediction model predicts quantiles itself, they are averaged with the forests'. This
    #: maps a quantile level to their share: their weight in that average times (the model's
    #: quantile - its point prediction), of shape (n_rows, 1). `scale` does not apply to it.
    own_term: Callable[[float], Floats] | None = None
    #: If the prediction model predicts a distribution, each ensemble member stretches it around the
    #: point prediction by its own factor from this range, so that the members differ. None means no
    #: stretching.
    own_multiplier_range: tuple[float, float] | None = None
    #: The values that y takes with positive probability. As the last step, a quantile estimate near
    #: one of them is rounded to it.
    point_masses: PointMasses = NO_POINT_MASSES
    #: Shape (n_rows, 1): the farthest that a quantile estimate may move when it is rounded to a
    #: point mass of y. None means no limit.
    max_snap_distance: Floats | None = None
    #: Shape (n_rows,): each row's predicted error size over the noisiest training row's, at most 1.
    relative_scales: Floats | None = None
    #: Shape (n_rows, n_folds): the point prediction of the model fitted without each fold. The
    #: spread across these models counts as epistemic uncertainty.
    fold_predictions: Floats | None = None

    def _combine_terms(
        self,
        look_up: Callable[[LeafTable, Ints], Sequence[Floats]],
        quantiles: Sequence[float],
        rows: Any = _ALL_ROWS,
        *,
        for_members: bool = False,
        for_curve: bool = False,
    ) -> dict[float, Floats]:
        """Return the quantile estimates of y, by quantile level, before adding point predictions.

        They are the weighted sum of the leaf quantiles, the quantile of all residuals, the
        prediction model's own quantile and the epistemic widening, where these exist.
        `look_up(table, leaves)` gives a forest's leaf quantiles, one array per quantile level.
        `for_members` multiplies the last two terms by each member's own factor, along the last
        axis. `for_curve` multiplies the widening by the members' mean factor.
        """
        first = look_up(self.table, self.leaves[rows])
        if self.second_forest is not None:
            second = look_up(self.second_forest.table, self.second_forest.leaves[rows])
        results = {}
        for position, quantile in enumerate(quantiles):
            values = first[position]
            if self.marginal_term is not None:
                marginal = np.broadcast_to(self.marginal_term(quantile), (len(self.leaves), 1))
                values = values + marginal[rows]
            if self.scale is not None:
                values = values * self.scale[rows]
            if self.second_forest is not None:
                values = values + self.second_forest.weight[rows] * second[position]
            if self.own_term is not None:
                multipliers: Any = 1
                if for_members and self.own_multiplier_range is not None:
                    multipliers = _member_multipliers(values.shape[-1], *self.own_multiplier_range)
                values = values + self.own_term(quantile)[rows] * multipliers
            if self.widening is not None:
                (z,) = z_scores([quantile])
                multipliers = self.widening.multipliers(values.shape[-1]) if for_members else 1
                amounts = self.widening.amounts[rows] * (
                    self.widening.mean_multiplier if for_curve else multipliers
                )
                values = values + z * np.minimum(amounts, self.widening.max_amounts[rows])
            results[quantile] = values
        return results

    def _member_quantiles(self, quantiles: Sequence[float]) -> dict[float, Floats]:
        """Return each tree's estimates, by quantile level, before adding point predictions.

        Each array has shape (n_rows, n_trees).
        """

        def look_up(table: LeafTable, leaves: Ints) -> list[Floats]:
            return [table.quantiles(leaves, quantile) for quantile in quantiles]

        return self._combine_terms(look_up, quantiles, for_members=True)

    def _snap_to_point_masses(self, estimates: Floats, rows: Any = _ALL_ROWS) -> Floats:
        """Round quantile estimates to a nearby point mass of y, if within `max_snap_distance`."""
        limit = math.inf if self.max_snap_distance is None else self.max_snap_distance[rows]
        return self.point_masses.snapped(estimates, limit)

    def _add_mean_offset(self, column: Floats) -> Floats:
        """Add the point prediction to the whole forest's residual quantiles, to get quantiles of y.

        `column` has shape (n_rows, 1). The amount added is the mean of `offsets` over the
        cross-validation folds, and results near a point mass of y are then rounded to it. A forest
        fitted to y itself has no offsets, and its quantiles are returned unchanged.
        """
        if self.offsets is None:
            return column[:, 0]
        return self._snap_to_point_masses(column + self.offsets.mean(axis=1, keepdims=True))[:, 0]

    def _total_epistemic_std(self, widening: Widening) -> Floats | None:
        """Return each row's epistemic standard deviation, or None if a component is unknown.

        Its square is the sum of two variances: one estimated from the row's distance to the
        training rows, and the variance of the point predictions across the cross-fitted models.
        """
        if widening.epistemic_std is None or self.fold_predictions is None:
            return None
        return np.hypot(widening.epistemic_std, self.fold_predictions.std(axis=1))

    def estimates(self, request: Request, present: Bools | None = None) -> Estimates:
        """Return the quantiles of y that `request` lists, for the whole forest and for each tree.

        `present`, of shape (n_rows, n_trees), restricts each row to some trees, such as those for
        which the row is out of bag.
        """
        if request.aleatoric_only and self.widening is not None:
            found = self._replace(widening=None).estimates(request, present)
            return replace(found, epistemic_std=self._total_epistemic_std(self.widening))

        def pooled(table: LeafTable, leaves: Ints) -> list[Floats]:
            return list(table.pooled(leaves, request.baseline, present).T[..., None])

        def curve(table: LeafTable, leaves: Ints) -> list[Floats]:
            return list(table.curve(leaves, request.curve, present).T[..., None])

        estimates = Estimates(
            self.point if request.point else None,
            link=self.link,
            relative_scales=self.relative_scales,
        )
        if request.baseline:
            for level, column in self._combine_terms(pooled, request.baseline).items():
                estimates.baseline[level] = self._add_mean_offset(column)
        if request.curve:
            for level, column in self._combine_terms(curve, request.curve, for_curve=True).items():
                estimates.curve[level] = self._add_mean_offset(column)
        for level, values in self._member_quantiles(request.members).items():
            if self.offsets is not None:
                folds = np.arange(values.shape[1]) % self.offsets.shape[1]
                values += self.offsets.take(folds, axis=1)
            estimates.members[level] = RowMembers(self._snap_to_point_masses(values), present)
        return estimates

    def by_training_row(self, bags: Bags, request: Request) -> Iterator[Estimates]:
        """Yield, for each new row, its quantile estimates with each training row left out in turn.

        Element i of each estimate uses only the trees, and the cross-fitted point model, that were
        fitted without training row i, as the jackknife+-after-bootstrap requires.
        """
        counts, members = bags.unseen.sum(axis=0), self._member_quantiles(request.members)
        is_pooled = request.baseline or request.curve
        subsets = np.ascontiguousarray(bags.unseen.T, dtype=float) if is_pooled else None
        offsets = np.zeros((len(self.leaves), 1)) if self.offsets is None else self.offsets
        member_offsets = offsets
        if self.point_masses:
            # To round each tree's estimate to a nearby point mass of y, the point prediction must
            # be added first. Add its mean over the cross-validation folds, and not that of the
            # left-out training row's fold, because all left-out rows share one array of the trees'
            # estimates.
            mean = offsets.mean(axis=1, keepdims=True)
            members = {q: self._snap_to_point_masses(each + mean) for q, each in members.items()}
            member_offsets = np.zeros_like(offsets)

        def pooled(row: int, quantiles: Sequence[float], *, for_curve: bool) -> dict[float, Floats]:
            def look_up(table: LeafTable, leaves: Ints) -> list[Floats]:
                assert subsets is not None
                return list(table.pooled_by_subset(leaves, quantiles, subsets, counts).T)

            found = self._combine_terms(look_up, quantiles, row, for_curve=for_curve)
            offset = offsets[row][bags.folds]
            return {q: self._snap_to_point_masses(each + offset, row) for q, each in found.items()}

        for row in range(len(self.leaves)):
            scales = None if self.relative_scales is None else self.relative_scales[[row]]
            estimates = Estimates(link=self.link, relative_scales=scales)
            if request.baseline:
                estimates.baseline = pooled(row, request.baseline, for_curve=False)
            if request.curve:
                estimates.curve = pooled(row, request.curve, for_curve=True)
            for quantile, values in members.items():
                estimates.members[quantile] = SharedMembers(
                    values[row],
                    present=bags.unseen,
                    counts=counts,
                    folds=bags.folds,
                    offsets=member_offsets[row],
                )
            yield estimates
