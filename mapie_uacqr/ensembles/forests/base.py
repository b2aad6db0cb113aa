"""The base classes of ensembles that have one member for each tree of a forest."""

from abc import abstractmethod
from typing import Any

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.forests.trees import unseen_rows
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.utils.aliases import Ints
from mapie_uacqr.utils.jobs import count_threads
from mapie_uacqr.utils.memory import require_memory


class Bagged(Ensemble):
    """An ensemble of trees, each fitted on a sample of the rows, that has out-of-bag estimates."""

    @abstractmethod
    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        """Return each new row's leaf in every tree, and all else needed to estimate its quantiles.

        The point predictions may be left out unless `with_point` is True.
        """

    @abstractmethod
    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        """Return the leaves of training rows in every tree, for out-of-bag estimates.

        `batch` holds the rows at positions `rows` of the training set. Where the ensemble
        cross-fits its point predictions or its target encoding of categories, each row gets those
        fitted without its fold.
        """

    @abstractmethod
    def use_out_of_fold_effects(self) -> None:
        """From now on, target-encode new rows' categories with one training fold left out.

        Out-of-bag calibration scores training rows, whose categories are target-encoded
        out-of-fold. New rows must be encoded in the same way for their scores to be comparable.
        """

    @abstractmethod
    def bags(self, n_rows: int) -> Bags:
        """Return each training row's out-of-bag trees, and the cross-fitting fold that holds it.

        A forest that was fitted on a subset of the `n_rows` training rows reports only that subset.
        """


def as_bagged(ensemble: Ensemble) -> Bagged:
    """Return `ensemble` unchanged, typed as `Bagged`. Its members must be bagged trees."""
    assert isinstance(ensemble, Bagged)
    return ensemble


def require_forest_memory(n_trees: Any, n_rows: int) -> None:
    """Raise an error if the forest's bootstrap samples alone would not fit in memory."""
    if isinstance(n_trees, int | np.integer):
        what = f"{n_trees} trees on {n_rows} rows"
        require_memory(int(n_trees) * (4.0 * n_rows + 1000), what, "Lower n_estimators.")


class TreeEnsemble(BaseEnsemble, Bagged):
    """An ensemble with one member per tree of a forest. It gives any quantile without a refit."""

    forest_: Any
    _table: LeafTable
    _features: TableFeatures | None

    @property
    def member_count(self) -> int:
        return len(self._table.trees)

    @property
    def traits(self) -> Traits:
        return Traits(has_curve=True, has_bags=True, targets=self._table.values)

    def thread_count(self, n_jobs: int | None) -> int:
        return count_threads(self.forest_.n_jobs if n_jobs is None else n_jobs)

    def _training_folds(self, n_rows: int) -> Ints:
        """Return each training row's cross-fitting fold, or all zeros without cross-fitting.

        A row's out-of-bag estimates use the point prediction of the model fitted without its fold.
        """
        return np.zeros(n_rows, dtype=np.intp)

    def use_out_of_fold_effects(self) -> None:
        if self._features is not None:
            self._features.by_fold_ = True

    def _in_bag_rows(self) -> list[Ints]:
        """Return, for each tree, the positions of the training rows in its bag, with repeats."""
        return self.forest_.estimators_samples_

    def bags(self, n_rows: int) -> Bags:
        unseen = unseen_rows(self._in_bag_rows(), n_rows)
        return Bags(unseen, self._training_folds(n_rows))
