"""Read any table as numbers and labels, by what its columns were at fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mapie_uacqr.data.column_types.base import Empty, Kind, Reading
from mapie_uacqr.data.column_types.categories import Labels
from mapie_uacqr.data.column_types.inference import kind_of_column
from mapie_uacqr.data.column_types.numbers import Number
from mapie_uacqr.data.column_types.vectors import holds_a_number
from mapie_uacqr.data.containers import (
    as_floats,
    column_names,
    holds_numbers,
    iter_columns,
    row_width,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.user_warnings import tell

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
            kinds = tuple(map(kind_of_column, iter_columns(X)))
            if strict:
                _check_nested(X, kinds)
            return cls(kinds, kept, strict)
        empty: Any = np.isnan(_numbers(_dense(X, kept))).all(axis=0)
        return cls(tuple(Empty() if gone else Number() for gone in empty), kept, strict)

    def expecting(self, X: Table) -> "TableReader":
        """Return a reader that reads as this one does, and does not warn of the labels of `X`."""
        if not any(isinstance(kind, Labels) for kind in self.kinds):
            return self
        pairs = zip(self.kinds, iter_columns(X), strict=True)
        kinds = (k.expecting(column) if isinstance(k, Labels) else k for k, column in pairs)
        return replace(self, kinds=tuple(kinds))

    @cached_property
    def only_numbers(self) -> bool:
        """Whether every column was of numbers."""
        return all(isinstance(kind, Number) for kind in self.kinds)

    def review(self, X: Table) -> "Parsed | None":
        """Tell the user what is in doubt in a whole batch, and keep what that had to parse."""
        if sparse.issparse(X) or (self.only_numbers and holds_numbers(X)):
            return None
        names, readings = column_names(X, len(self.kinds)), {}
        for position, (kind, column) in enumerate(zip(self.kinds, iter_columns(X), strict=False)):
            is_plain = isinstance(kind, Number) and holds_numbers(column)
            if isinstance(kind, Labels) or (self.strict and not is_plain):
                readings[position] = kind.read(column)
                for doubt in readings[position].doubts:
                    tell(f"{names[position]} {doubt}")
        return Parsed(self, readings)

    def _readings(self, X: Table, parsed: "Parsed | None") -> list[Reading]:
        X = _dense(X, self.kept)
        if self.only_numbers and holds_numbers(X):
            return [Reading(_numbers(X))]
        known = parsed.readings if parsed is not None and parsed.reader is self else {}
        return [
            known[position] if position in known else kind.read(column)
            for position, (kind, column) in enumerate(zip(self.kinds, iter_columns(X), strict=True))
        ]

    def read(self, X: Table, parsed: "Parsed | None" = None) -> "Content":
        """Read rows in silence, as they may be a chunk. What is `parsed` is not parsed again."""
        found = self._readings(X, parsed)
        parts = [each.numbers for each in found]
        is_own_copy = self.only_numbers and holds_numbers(X)
        numbers = np.ascontiguousarray(parts[0] if is_own_copy else np.hstack(parts, dtype=float))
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
        return Content(numbers, [each.codes for each in found if each.codes is not None])


class Content(NamedTuple):
    """What a table holds."""

    #: Shape (n_rows, n_numbers), with NaN for missing values.
    numbers: Floats
    #: The codes of each column of labels.
    labels: list[Ints]


@dataclass(frozen=True)
class Parsed:
    """Some columns of a batch, by position, as one reader has read them."""

    reader: TableReader
    readings: dict[int, Reading]

    def take(self, rows: slice | Ints) -> "Parsed":
        """Select rows."""
        return Parsed(self.reader, {at: each.take(rows) for at, each in self.readings.items()})


def _check_nested(X: Table, kinds: tuple[Kind, ...]) -> None:
    """Warn of lists of numbers that are no vectors, and so are read as mere labels."""
    columns = zip(column_names(X, len(kinds)), kinds, iter_columns(X), strict=True)
    for name, kind, column in columns:
        if isinstance(kind, Labels) and any(map(holds_a_number, column.head(100))):
            tell(
                f"{name} holds records, or lists of unequal length, whose numbers go "
                "unused. Give each number a column of its own, or summarize them."
            )


def _dense(X: Table, kept: Ints | None) -> Table:
    if sparse.issparse(X):
        return (X if kept is None else X[:, kept]).toarray()
    return X if kept is None else np.asarray(X)[:, kept]


def _numbers(X: Table) -> Floats:
    return as_floats(X).reshape(X.shape[0], row_width(X))
