"""Where rows land in a forest, and how the targets in those leaves become estimates."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...estimates.link import Link
from ...estimates.members import RowMembers
from ...estimates.requests import Estimates, Request
from ...support.aliases import Bools, Floats, Ints
from .leaves import LeafTable

_GOLDEN = (math.sqrt(5) - 1) / 2


@cache
def _fan(n_members: int) -> Floats:
    """Return each member's share of the widening: evenly spread from a half to one and a half."""
    return 0.5 + (0.5 + _GOLDEN * np.arange(n_members)) % 1


class Bags(NamedTuple):
    """Which trees, and which fold, never saw each training row."""

    #: Shape (n_trees, n_rows).
    unseen: Bools
    #: Each row's column of a placement's `offsets`.
    folds: Ints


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
    #: Shape (n_rows, 1): what a row's distance from the data adds to its standard deviation.
    widening: Floats | None = None
    link: Link | None = None
    #: Gives what to add to a quantile of the leaves' targets, before the scale.
    common: Callable[[float], float] | None = None

    def stretched(
        self, values: Floats, quantile: float, rows: Any = slice(None), *, fanned: bool = False
    ) -> Floats:
        """Scale and widen a quantile of the leaves' targets. `fanned` values are members."""
        if self.common is not None:
            values = values + self.common(quantile)
        if self.scale is not None:
            values = values * self.scale[rows]
        if self.widening is not None:
            z = special.ndtri(min(max(quantile, 1e-6), 1 - 1e-6))
            values = values + z * self.widening[rows] * (_fan(values.shape[-1]) if fanned else 1)
        return values

    def _shifted(self, values: Floats, quantile: float) -> Floats:
        values = self.stretched(values[:, None], quantile)[:, 0]
        return values if self.offsets is None else values + self.offsets.mean(axis=1)

    def estimates(self, request: Request, present: Bools | None = None) -> Estimates:
        """Look up the members and the pooled baseline, in the trees `present` for each row."""
        if request.noise_only and self.widening is not None:
            return self._replace(widening=None).estimates(request, present)
        table, leaves, offsets = self.table, self.leaves, self.offsets
        estimates = Estimates(self.point if request.point else None, link=self.link)
        if request.baseline:
            pooled = table.pooled(leaves, request.baseline, present).T
            for quantile, values in zip(request.baseline, pooled, strict=True):
                estimates.baseline[quantile] = self._shifted(values, quantile)
        if request.outline:
            outline = table.outline(leaves, request.outline)
            for quantile, values in zip(request.outline, outline, strict=True):
                estimates.outline[quantile] = self._shifted(values, quantile)
        for quantile in request.members:
            values = self.stretched(table.quantiles(leaves, quantile), quantile, fanned=True)
            if offsets is not None:
                values += offsets.take(np.arange(leaves.shape[1]) % offsets.shape[1], axis=1)
            estimates.members[quantile] = RowMembers(values, present)
        return estimates
