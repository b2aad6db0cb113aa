"""What all ensembles with a member for each tree share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...estimates.members import RowMembers
from ...estimates.requests import Estimates, Request
from ...support.aliases import Bools, Floats, Ints, Params, Table
from ...support.memory import require_memory
from ..base import Backend, BaseEnsemble
from .leaves import LeafTable


def require_forest_memory(n_trees: Any, n_rows: int) -> None:
    """Refuse a forest whose bootstrap samples alone cannot fit."""
    if isinstance(n_trees, int | np.integer):
        what = f"{n_trees} trees on {n_rows} rows"
        require_memory(int(n_trees) * (4.0 * n_rows + 1000), what, "Lower n_estimators.")


class Placement(NamedTuple):
    """Where rows land in a forest."""

    #: Shape (n_rows, n_trees).
    leaves: Ints
    #: Shape (n_rows, n_folds): each fold's prediction, to add to the leaves' targets.
    offsets: Floats | None = None


class Trees(NamedTuple):
    """What out-of-bag calibration needs from a fitted `TreeEnsemble`."""

    forest: Any
    table: LeafTable
    place: Callable[[Table, Params], Placement]
    place_training: Callable[[Table, Ints, Params], Placement]
    training_folds: Callable[[int], Ints]
    read: Callable[[Placement, Request, Bools | None], Estimates]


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
        trees = Trees(self.forest_, self._table, *walks, self._read)
        return super().backend()._replace(trees=trees)

    def _read(self, placement: Placement, request: Request, present: Bools | None) -> Estimates:
        """Look up the members and the pooled baseline, in the trees `present` for each row."""
        leaves, offsets = placement
        estimates = Estimates()
        if request.baseline:
            pooled = self._table.pooled(leaves, request.baseline, present)
            if offsets is not None:
                pooled += offsets.mean(axis=1, keepdims=True)
            estimates.baseline = dict(zip(request.baseline, pooled.T, strict=True))
        for quantile in request.members:
            values = self._table.quantiles(leaves, quantile)
            if offsets is not None:
                values += offsets.take(np.arange(self._n_members) % offsets.shape[1], axis=1)
            estimates.members[quantile] = RowMembers(values, present)
        return estimates
