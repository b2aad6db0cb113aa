"""Read a bagged ensemble through the trees that never drew a given training row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...estimates.members import SharedMembers
from ...estimates.requests import Estimates, Request
from ...storage.format import Stored
from ...support.aliases import Bools, Ints, Params, Table
from ...tables.containers import take_rows
from ...tables.labelled import take_params
from ...tables.sample import Sample
from ..models.copies import unfitted_copy
from ..models.handling import fit_front
from ..models.wrappers import final_step
from ..pipeline import PipelineEnsemble
from ..transformed import TransformedEnsemble
from .base import Placement, TreeEnsemble, Trees, read_trees
from .ensemble import QuantileForestEnsemble


def check_out_of_bag(ensemble: Any, sample: Sample) -> None:
    """Raise, before the fit, if this ensemble cannot keep a row's target out of its members."""
    if isinstance(ensemble, TransformedEnsemble):
        ensemble = ensemble.estimator
    in_pipeline = isinstance(ensemble, PipelineEnsemble)
    last = final_step(ensemble.estimator) if in_pipeline else ensemble
    if not isinstance(last, TreeEnsemble):
        raise ValueError(
            "cv='oob' needs a forest, a booster or a ResidualEnsemble: other models have no "
            "out-of-bag members. Use folds instead, such as cv=5."
        )
    fitted_once = [ensemble.estimator] if in_pipeline else []
    if isinstance(last, QuantileForestEnsemble):
        if not getattr(final_step(last.estimator), "bootstrap", True):
            raise ValueError("cv='oob' needs out-of-bag rows. Set bootstrap=True in the forest.")
        fitted_once.append(last.estimator)
    sample = Sample(sample.X, sample.y)
    for estimator in fitted_once:
        try:
            sample = fit_front(unfitted_copy(estimator), sample, with_target=False)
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

    def __init__(self, ensemble: Any, n_rows: int) -> None:
        self._ensemble = ensemble
        unseen = np.ones((len(self._trees.table.trees), n_rows), dtype=bool)
        for tree, drawn in enumerate(self._trees.forest.estimators_samples_):
            unseen[tree, drawn] = False
        self.rows: Ints = np.flatnonzero(unseen.any(axis=0))
        self._unseen: Bools = np.ascontiguousarray(unseen[:, self.rows])
        self._folds = self._trees.training_folds(n_rows)[self.rows]

    @property
    def _trees(self) -> Trees:
        return self._ensemble.backend().trees

    def own(self, X_train: Table, part: slice, request: Request, params: Params) -> Estimates:
        """Estimate the training rows `rows[part]`, each by its own out-of-bag trees."""
        rows = self.rows[part]
        params = take_params(params, rows, X_train.shape[0])
        placement = self._trees.place_training(take_rows(X_train, rows), rows, params)
        present = np.ascontiguousarray(self._unseen[:, part].T)
        return read_trees(self._trees.table, placement, request, present).checked(self._ensemble)

    def place(self, X: Table, params: Params) -> Placement:
        """Walk new rows through the forest."""
        return self._trees.place(X, params)

    def whole(self, placement: Placement, request: Request) -> Estimates:
        """Estimate new rows by all trees."""
        return read_trees(self._trees.table, placement, request).checked(self._ensemble)

    def each(self, placement: Placement, request: Request) -> Iterator[Estimates]:
        """For each new row, yield its estimates by the out-of-bag trees of every training row."""
        table, counts, folds = self._trees.table, self._unseen.sum(axis=0), self._folds
        subsets = np.ascontiguousarray(self._unseen.T, dtype=float) if request.baseline else None
        members = {
            q: placement.stretched(table.quantiles(placement.leaves, q), q, fanned=True)
            for q in request.members
        }
        for row, leaves in enumerate(placement.leaves):
            offsets = np.zeros(1) if placement.offsets is None else placement.offsets[row]
            estimates = Estimates(link=placement.link)
            if subsets is not None:
                pooled = table.pooled_by_subset(leaves, request.baseline, subsets, counts)
                for q, values in zip(request.baseline, pooled.T, strict=True):
                    estimates.baseline[q] = placement.stretched(values, q, row) + offsets[folds]
            for q, values in members.items():
                estimates.members[q] = SharedMembers(
                    values[row], self._unseen, counts, folds, offsets
                )
            yield estimates
