"""Compute quantile estimates, pooled or tree by tree, from the leaves that rows fall into.

For a plain quantile regression forest, the estimate is a quantile of the targets in the leaves. The
error model, whose leaves hold scaled residuals, supplies further terms, each of them optional::

    estimate(q) = offset + scale * (leaf quantile(q) + marginal_term(q))
                  + weight * second forest's leaf quantile(q) + own_term(q) + z(q) * widening

Here z(q) is the standard normal quantile. This module only adds the terms up. Their coefficients
are derived from the mixture weights in `error_model/mixture.py`.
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
    """Return a multiplier for each ensemble member, spread evenly between `low` and `high`.

    The golden-ratio sequence also spreads the multipliers of the members that share a fold.
    """
    return low + (high - low) * ((0.5 + _INVERSE_GOLDEN_RATIO * np.arange(n_members)) % 1)


class Widening(NamedTuple):
    """The increase in each row's error standard deviation that is due to epistemic uncertainty.

    A quantile estimate moves by the increase times the standard normal quantile of its level. The
    baseline estimate uses the increase as it is, and each ensemble member uses a multiple of it.
    """

    #: Shape (n_rows, 1): the increase in the standard deviation for the baseline estimate.
    amounts: Floats
    #: Shape (n_rows, 1): the cap on the increase, for the baseline and for every ensemble member.
    max_amounts: Floats
    #: The smallest multiple of `amounts` that an ensemble member applies.
    min_multiplier: float
    #: The largest multiple of `amounts` that an ensemble member applies.
    max_multiplier: float
    #: Shape (n_rows,): the epistemic standard deviation from which `amounts` was derived.
    epistemic_std: Floats | None = None

    def rescale(self, unit: float, weight: float = 1.0) -> "Widening":
        """Multiply all standard deviations by `unit`, and `amounts` alone by `weight` as well."""
        return self._replace(
            amounts=weight * unit * self.amounts,
            max_amounts=unit * self.max_amounts,
            epistemic_std=None if self.epistemic_std is None else unit * self.epistemic_std,
        )

    @property
    def mean_multiplier(self) -> float:
        """The members' average multiplier, which a quantile curve uses in place of members."""
        return (self.min_multiplier + self.max_multiplier) / 2

    def multipliers(self, n_members: int) -> Floats:
        """Return the multiple of `amounts` that each ensemble member applies: (n_members,)."""
        return _member_multipliers(n_members, self.min_multiplier, self.max_multiplier)


class Bags(NamedTuple):
    """For each training row, the trees and the fold's point model that were fitted without it."""

    #: Shape (n_trees, n_rows): whether each row is out of bag for each tree.
    unseen: Bools
    #: The fold that holds each row out, as a column index into `Placement.offsets`.
    folds: Ints
    #: The positions of the rows described here among all training rows. None means all rows.
    rows: Ints | None = None


class SecondForest(NamedTuple):
    """Some rows' leaves in a second forest, whose weighted quantiles are added to the estimates."""

    #: The targets in each leaf of the second forest.
    table: LeafTable
    #: Shape (n_rows, n_trees): each row's leaf in each tree of the second forest.
    leaves: Ints
    #: Shape (n_rows, 1): the factor on the second forest's quantiles.
    weight: Floats


class Placement(NamedTuple):
    """The leaves that some rows fall into, and all else needed to estimate their quantiles.

    The trees are traversed once to build a placement, which then serves any quantile level.
    """

    #: The values in each leaf: targets for a plain forest, scaled residuals for the error model.
    table: LeafTable
    #: Shape (n_rows, n_trees): each row's leaf in each tree.
    leaves: Ints
    #: The point predictions. They may be None if the caller did not ask for them.
    point: Floats | None = None
    #: Shape (n_rows, n_folds): each fold's weighted point prediction, which is added to quantiles
    #: of residuals. Member b uses column b modulo n_folds, and pooled estimates use the mean.
    offsets: Floats | None = None
    #: Shape (n_rows, 1): the factor on the leaf quantiles.
    scale: Floats | None = None
    #: How far quantiles move outwards for epistemic uncertainty.
    widening: Widening | None = None
    #: The transform from y to the scale of the quantile estimates. None is the identity.
    link: Link | None = None
    #: Maps a quantile level to the marginal residual distribution's contribution, which is added to
    #: the leaf quantile before `scale` applies. The result is a number or has shape (n_rows, 1).
    marginal_term: Callable[[float], Floats | float] | None = None
    #: The target forest's leaves and mixture weight, if that forest is used.
    second_forest: SecondForest | None = None
    #: Maps a quantile level to the contribution of the prediction model's own quantile, which is
    #: added after `scale` applies. The result has shape (n_rows, 1).
    own_term: Callable[[float], Floats] | None = None
    #: The range of the multiples of `own_term` that the ensemble members apply. With None, every
    #: member adds that term as it is.
    own_multiplier_range: tuple[float, float] | None = None
    #: The point masses of y. As the last step, an estimate next to one is moved onto it.
    point_masses: PointMasses = NO_POINT_MASSES
    #: Shape (n_rows, 1): the farthest that an estimate is moved onto a point mass. None: no limit.
    max_snap_distance: Floats | None = None
    #: Shape (n_rows,): each row's error scale relative to the noisiest training row's, at most 1.
    relative_scales: Floats | None = None
    #: Shape (n_rows, n_folds): each fold's unweighted point prediction. The spread across folds
    #: counts as epistemic uncertainty.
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
        """Return, by quantile level, the sum of all terms of the estimate except the offsets.

        `look_up(table, leaves)` gives a forest's leaf quantiles, one array for each level.
        `for_members` applies each member's multipliers along the last axis, and `for_curve`
        applies the members' mean multiplier to the widening.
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
        """Return, by level, each member's estimates without the offsets: (n_rows, n_trees)."""

        def look_up(table: LeafTable, leaves: Ints) -> list[Floats]:
            return [table.quantiles(leaves, quantile) for quantile in quantiles]

        return self._combine_terms(look_up, quantiles, for_members=True)

    def _snap_to_point_masses(self, estimates: Floats, rows: Any = _ALL_ROWS) -> Floats:
        """Move each estimate next to a point mass onto it, by at most `max_snap_distance`."""
        limit = math.inf if self.max_snap_distance is None else self.max_snap_distance[rows]
        return self.point_masses.snapped(estimates, limit)

    def _add_mean_offset(self, column: Floats) -> Floats:
        """Return pooled estimates plus the folds' mean offset, moved onto nearby point masses."""
        if self.offsets is None:
            return column[:, 0]
        return self._snap_to_point_masses(column + self.offsets.mean(axis=1, keepdims=True))[:, 0]

    def _total_epistemic_std(self, widening: Widening) -> Floats | None:
        """Add the distance-based epistemic uncertainty and the folds' spread in quadrature."""
        if widening.epistemic_std is None or self.fold_predictions is None:
            return None
        return np.hypot(widening.epistemic_std, self.fold_predictions.std(axis=1))

    def estimates(self, request: Request, present: Bools | None = None) -> Estimates:
        """Return the requested baseline quantiles, quantile curves and members' quantiles.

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
        """Yield, for each placed row, its estimates under every training row's out-of-bag trees.

        Entry i of each yielded estimate uses only the trees and the fold's point model that were
        fitted without training row i, as the jackknife+-after-bootstrap requires.
        """
        counts, members = bags.unseen.sum(axis=0), self._member_quantiles(request.members)
        is_pooled = request.baseline or request.curve
        subsets = np.ascontiguousarray(bags.unseen.T, dtype=float) if is_pooled else None
        offsets = np.zeros((len(self.leaves), 1)) if self.offsets is None else self.offsets
        member_offsets = offsets
        if self.point_masses:
            # A member's value is shared by the training rows of all folds, so it can be moved onto
            # a point mass only once. That is done at the folds' mean offset.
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
