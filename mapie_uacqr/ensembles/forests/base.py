"""What all ensembles with a member for each tree share."""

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
    """An ensemble whose members are trees, each of which has seen only some training rows."""

    @abstractmethod
    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        """Walk new rows through the forest."""

    @abstractmethod
    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        """Walk the training rows at positions `rows`, each with the offset of its own fold."""

    @abstractmethod
    def read_as_held_out(self) -> None:
        """From now on, give new rows the label effects of a fold, as the training rows had."""

    @abstractmethod
    def bags(self, n_rows: int) -> Bags:
        """Tell which trees never saw each of the training rows."""


def bagged(ensemble: Ensemble) -> Bagged:
    """Return an ensemble that `check_out_of_bag` has passed, or that `has_bags`."""
    assert isinstance(ensemble, Bagged)
    return ensemble


def require_forest_memory(n_trees: Any, n_rows: int) -> None:
    """Refuse a forest whose bootstrap samples alone cannot fit."""
    if isinstance(n_trees, int | np.integer):
        what = f"{n_trees} trees on {n_rows} rows"
        require_memory(int(n_trees) * (4.0 * n_rows + 1000), what, "Lower n_estimators.")


class TreeEnsemble(BaseEnsemble, Bagged):
    """An ensemble with one member per tree of a forest. Any quantile can be read from it."""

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
        """Return, for each training row, the column of a placement's offsets that never saw it."""
        return np.zeros(n_rows, dtype=np.intp)

    def read_as_held_out(self) -> None:
        if self._features is not None:
            self._features.by_fold_ = True

    def _drawn(self) -> list[Ints]:
        """Return the training rows that each tree has drawn."""
        return self.forest_.estimators_samples_

    def bags(self, n_rows: int) -> Bags:
        unseen = unseen_rows(self._drawn(), n_rows)
        return Bags(unseen, self._training_folds(n_rows))
