"""What all ensembles with a member for each tree share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...estimates.link import Link
from ...estimates.members import RowMembers
from ...estimates.requests import Estimates, Request
from ...support.aliases import Bools, Floats, Ints, Params, Table
from ...support.memory import require_memory
from ..base import Backend, BaseEnsemble
from .leaves import LeafTable

_GOLDEN = (math.sqrt(5) - 1) / 2


def require_forest_memory(n_trees: Any, n_rows: int) -> None:
    """Refuse a forest whose bootstrap samples alone cannot fit."""
    if isinstance(n_trees, int | np.integer):
        what = f"{n_trees} trees on {n_rows} rows"
        require_memory(int(n_trees) * (4.0 * n_rows + 1000), what, "Lower n_estimators.")


@cache
def _fan(n_members: int) -> Floats:
    """Return each member's share of the widening: evenly spread from a half to one and a half."""
    return 0.5 + (0.5 + _GOLDEN * np.arange(n_members)) % 1


class Placement(NamedTuple):
    """Where rows land in a forest, and how the leaves' targets become estimates."""

    #: Shape (n_rows, n_trees).
    leaves: Ints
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


def read_trees(
    table: LeafTable, placement: Placement, request: Request, present: Bools | None = None
) -> Estimates:
    """Look up the members and the pooled baseline, in the trees `present` for each row."""
    if request.noise_only:
        placement = placement._replace(widening=None)
    leaves, offsets = placement.leaves, placement.offsets
    estimates = Estimates(link=placement.link)

    def shifted(values: Floats, quantile: float) -> Floats:
        values = placement.stretched(values[:, None], quantile)[:, 0]
        return values if offsets is None else values + offsets.mean(axis=1)

    if request.baseline:
        pooled = table.pooled(leaves, request.baseline, present).T
        estimates.baseline = {
            q: shifted(v, q) for q, v in zip(request.baseline, pooled, strict=True)
        }
    if request.outline:
        outline = table.outline(leaves, request.outline)
        estimates.outline = {
            q: shifted(v, q) for q, v in zip(request.outline, outline, strict=True)
        }
    for quantile in request.members:
        values = placement.stretched(table.quantiles(leaves, quantile), quantile, fanned=True)
        if offsets is not None:
            values += offsets.take(np.arange(leaves.shape[1]) % offsets.shape[1], axis=1)
        estimates.members[quantile] = RowMembers(values, present)
    return estimates


class Trees(NamedTuple):
    """What out-of-bag calibration needs from a fitted `TreeEnsemble`."""

    forest: Any
    table: LeafTable
    place: Callable[[Table, Params], Placement]
    place_training: Callable[[Table, Ints, Params], Placement]
    training_folds: Callable[[int], Ints]

    def behind(self, front: Callable[[Table], Table], link: Link | None) -> "Trees":
        """Return these trees as an ensemble sees them that transforms X or y for them."""

        def wrapped(place: Callable[..., Placement], X: Table, *rest: Any) -> Placement:
            placement = place(front(X), *rest)
            return placement._replace(link=link or placement.link)

        walks = partial(wrapped, self.place), partial(wrapped, self.place_training)
        return Trees(self.forest, self.table, *walks, self.training_folds)


class TreeEnsemble(BaseEnsemble):
    """An ensemble with one member per tree of a forest. Any quantile can be read from it."""

    forest_: Any
    _table: LeafTable

    @abstractmethod
    def _place(self, X: Table, params: Params) -> Placement:
        """Walk new rows through the forest."""

    def _place_training(self, X: Table, rows: Ints, params: Params) -> Placement:
        """Walk the training rows at positions `rows`, each with the offset of its own fold."""
        return self._place(X, params)

    def _training_folds(self, n_rows: int) -> Ints:
        """Return, for each training row, the column of `offsets` that never saw it."""
        return np.zeros(n_rows, dtype=np.intp)

    @property
    def _n_members(self) -> int:
        return len(self._table.trees)

    @property
    def _n_jobs(self) -> int | None:
        return self.forest_.n_jobs

    def backend(self) -> Backend:
        """Return the interface through which this package reads the fit. It is not public."""
        walks = self._place, self._place_training, self._training_folds
        trees = Trees(self.forest_, self._table, *walks)
        return super().backend()._replace(quantiles=None, trees=trees)
