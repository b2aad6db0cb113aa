"""Read any table as numbers and labels, by what its columns were at fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..storage.format import Stored
from ..support.aliases import Floats, Ints, Table
from ..support.notices import tell
from .containers import as_floats, column_names, holds_numbers, iter_columns, row_width
from .kinds.base import Empty, Kind, Reading
from .kinds.choice import kind_of_column
from .kinds.labels import Labels
from .kinds.numbers import Number

_MOST_SPARSE_COLUMNS = 1000


@dataclass(frozen=True)
class TableReader(Stored, stored_as="TableReader"):
    """The kind and the spelling of each column."""

    kinds: tuple[Kind, ...]
    #: The columns that are read: of a wide sparse matrix, the fullest. None is all.
    kept: Ints | None
    #: Whether no other model reads X. If one does, it is the judge of what X may hold.
    strict: bool

    @classmethod
    def of(cls, X: Table, strict: bool) -> "TableReader":
        """Learn from the training rows."""
        kept = None
        if sparse.issparse(X) and X.shape[1] > _MOST_SPARSE_COLUMNS:
            filled = np.bincount(X.indices, minlength=X.shape[1])
            kept = np.sort(np.argsort(-filled, kind="stable")[:_MOST_SPARSE_COLUMNS])
        if not holds_numbers(X):
            return cls(tuple(map(kind_of_column, iter_columns(X))), kept, strict)
        empty: Any = np.isnan(_numbers(_dense(X, kept))).all(axis=0)
        return cls(tuple(Empty() if gone else Number() for gone in empty), kept, strict)

    @cached_property
    def only_numbers(self) -> bool:
        """Whether every column was of numbers."""
        return all(isinstance(kind, Number) for kind in self.kinds)

    def _readings(self, X: Table) -> list[Reading]:
        X = _dense(X, self.kept)
        if self.only_numbers and holds_numbers(X):
            return [Reading(_numbers(X))]
        return [kind.read(column) for kind, column in zip(self.kinds, iter_columns(X), strict=True)]

    def review(self, X: Table) -> None:
        """Tell the user what is in doubt in a whole batch. `read` is silent: it gets chunks."""
        if sparse.issparse(X) or (self.only_numbers and holds_numbers(X)):
            return
        names = column_names(X, len(self.kinds))
        for name, kind, column in zip(names, self.kinds, iter_columns(X), strict=False):
            if self.strict or isinstance(kind, Labels):
                for doubt in kind.read(column).doubts:
                    tell(f"{name} {doubt}")

    def read(self, X: Table) -> tuple[Floats, list[Ints]]:
        """Return the numbers, with NaN for missing values, and the codes of each label column."""
        found = self._readings(X)
        numbers = np.ascontiguousarray(np.hstack([reading.numbers for reading in found]))
        if (infinite := np.isinf(numbers)).any():
            if self.strict:
                widths = [reading.numbers.shape[1] for reading in found]
                owners = (
                    np.repeat(range(len(found)), widths) if len(found) > 1 else range(widths[0])
                )
                name = column_names(X, len(self.kinds))[owners[infinite.any(axis=0).argmax()]]
                raise ValueError(
                    f"{name} of X contains infinity. Replace it by a number, or by NaN if missing."
                )
            numbers[infinite] = np.nan
        return numbers, [reading.codes for reading in found if reading.codes is not None]


def _dense(X: Table, kept: Ints | None) -> Table:
    if sparse.issparse(X):
        return (X if kept is None else X[:, kept]).toarray()
    return X if kept is None else np.asarray(X)[:, kept]


def _numbers(X: Table) -> Floats:
    return as_floats(X).reshape(X.shape[0], row_width(X))
