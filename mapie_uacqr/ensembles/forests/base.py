"""What all ensembles with a member for each tree share."""

from typing import Any

import numpy as np

from ...support.aliases import Ints
from ...support.jobs import count_threads
from ...support.memory import require_memory
from ..base import BaseEnsemble
from ..features.table import TableFeatures
from ..interface import Bagged, Traits
from ..lookup.leaves import LeafTable
from ..lookup.placement import Bags
from .trees import unseen_rows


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
