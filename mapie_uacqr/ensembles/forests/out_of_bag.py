"""Read a bagged ensemble through the trees that never drew a given training row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...estimates.members import SharedMembers
from ...estimates.requests import Estimates, Request
from ...storage.format import Stored
from ...support.aliases import Bools, Ints, Params, Table
from ...tables.containers import take_rows
from ..models.handling import final_step, fit_front, transform, unfitted_copy
from ..pipeline import PipelineEnsemble
from .base import Placement, TreeEnsemble, Trees
from .ensemble import QuantileForestEnsemble


def check_out_of_bag(ensemble: Any, X: Table) -> None:
    """Raise, before the fit, if this ensemble cannot keep a row's target out of its members."""
    in_pipeline = isinstance(ensemble, PipelineEnsemble)
    last = final_step(ensemble.estimator) if in_pipeline else ensemble
    if not isinstance(last, TreeEnsemble):
        raise ValueError(
            "cv='oob' needs a forest or a ResidualEnsemble: other models have no out-of-bag "
            "members. Use folds instead, such as cv=5."
        )
    fitted_once = [ensemble.estimator] if in_pipeline else []
    if isinstance(last, QuantileForestEnsemble):
        if not getattr(final_step(last.estimator), "bootstrap", True):
            raise ValueError("cv='oob' needs out-of-bag rows. Set bootstrap=True in the forest.")
        fitted_once.append(last.estimator)
    for estimator in fitted_once:
        try:
            X, _ = fit_front(unfitted_copy(estimator), X, None, {})
        except (TypeError, ValueError) as error:
            raise ValueError(
                "With cv='oob', the Pipeline's transformers must fit without y, or each row's own "
                f"target would leak into its score. Use folds, such as cv=5. They said: {error}"
            ) from error


class OutOfBag(Stored, stored_as="OutOfBag"):
    """A fitted tree ensemble, and which of its trees each training row stayed out of.

    Baselines here always come from the leaf table, also for a quantile-forest model.

    Attributes
    ----------
    rows : ndarray
        The training rows that have an out-of-bag tree: all, unless the trees are very few.
    """

    def __init__(self, ensemble: Any, n_rows: int, params: Params) -> None:
        self._front = ensemble.estimator_ if isinstance(ensemble, PipelineEnsemble) else None
        self._ensemble = ensemble if self._front is None else final_step(self._front)
        self._params = params
        unseen = np.ones((len(self._trees.table.trees), n_rows), dtype=bool)
        for tree, drawn in enumerate(self._trees.forest.estimators_samples_):
            unseen[tree, drawn] = False
        self.rows: Ints = np.flatnonzero(unseen.any(axis=0))
        self._unseen: Bools = np.ascontiguousarray(unseen[:, self.rows])
        self._folds = self._trees.training_folds(n_rows)[self.rows]

    @property
    def _trees(self) -> Trees:
        return self._ensemble.backend().trees

    def own(self, X_train: Table, part: slice, request: Request) -> Estimates:
        """Estimate the training rows `rows[part]`, each by its own out-of-bag trees."""
        rows = self.rows[part]
        X = transform(self._front, take_rows(X_train, rows))
        placement = self._trees.place_training(X, rows, self._params)
        present = np.ascontiguousarray(self._unseen[:, part].T)
        return self._trees.read(placement, request, present).checked(self._ensemble)

    def place(self, X: Table) -> Placement:
        """Walk new rows through the forest."""
        return self._trees.place(transform(self._front, X), self._params)

    def whole(self, placement: Placement, request: Request) -> Estimates:
        """Estimate new rows by all trees."""
        return self._trees.read(placement, request, None).checked(self._ensemble)

    def each(self, placement: Placement, request: Request) -> Iterator[Estimates]:
        """For each new row, yield its estimates by the out-of-bag trees of every training row."""
        leaves, offsets = placement
        table, counts = self._trees.table, self._unseen.sum(axis=0)
        subsets = np.ascontiguousarray(self._unseen.T, dtype=float) if request.baseline else None
        for row, row_leaves in enumerate(leaves):
            offset = np.zeros(len(counts)) if offsets is None else offsets[row, self._folds]
            estimates = Estimates()
            if subsets is not None:
                pooled = table.pooled_by_subset(row_leaves, request.baseline, subsets, counts)
                estimates.baseline = dict(zip(request.baseline, pooled.T + offset, strict=True))
            for quantile in request.members:
                values = table.quantiles(row_leaves, quantile)
                estimates.members[quantile] = SharedMembers(values, self._unseen, counts, offset)
            yield estimates
