"""Convert any table to numeric features and category codes, using the training column types."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mapie_uacqr.data.column_types.base import ColumnType, ColumnValues, Empty
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.inference import infer_column_type
from mapie_uacqr.data.column_types.numbers import Number
from mapie_uacqr.data.column_types.vectors import holds_a_number
from mapie_uacqr.data.containers import (
    as_floats,
    column_names,
    densest_columns,
    holds_numbers,
    iter_columns,
    row_width,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Table
from mapie_uacqr.utils.user_warnings import warn_user


@dataclass(frozen=True)
class TableReader(Stored, stored_as="TableReader"):
    """A parser for whole tables, which holds the type and format of each training column."""

    column_types: tuple[ColumnType, ...]
    #: For a wide sparse matrix, the positions of the columns that are read: those with the most
    #: nonzero entries. None means all columns.
    kept_columns: Ints | None
    #: Whether no model of the user's reads the raw X. If True, this parser warns of unreadable
    #: cells and refuses infinity. If False, it leaves the user's model to decide which values are
    #: valid.
    strict: bool

    @classmethod
    def fit(cls, X: Table, strict: bool) -> "TableReader":
        """Learn the type and format of each column from the training rows."""
        kept = None
        if sparse.issparse(X) and len(densest := densest_columns(X)) < X.shape[1]:
            kept = densest
        if not holds_numbers(X):
            column_types = tuple(map(infer_column_type, iter_columns(X)))
            if strict:
                _check_nested(X, column_types)
            return cls(column_types, kept, strict)
        empty: Any = np.isnan(_numbers(_dense(X, kept))).all(axis=0)
        return cls(tuple(Empty() if is_empty else Number() for is_empty in empty), kept, strict)

    def allowing_categories(self, X: Table) -> "TableReader":
        """Return a copy of this parser that does not warn of the categories in `X` as unseen.

        They are still encoded as unknown if they did not occur in the training rows.
        """
        if not any(isinstance(column_type, Categories) for column_type in self.column_types):
            return self
        pairs = zip(self.column_types, iter_columns(X), strict=True)
        column_types = (
            k.allowing_categories(column) if isinstance(k, Categories) else k for k, column in pairs
        )
        return replace(self, column_types=tuple(column_types))

    @cached_property
    def only_numbers(self) -> bool:
        """Whether every training column was numeric."""
        return all(isinstance(column_type, Number) for column_type in self.column_types)

    def parse_and_warn(self, X: Table) -> "ParsedColumns | None":
        """Warn of ambiguous or unreadable values in a whole batch.

        Return the columns that were parsed for this check, so that `read` can reuse them, or None
        if `X` is sparse or needs no parsing.
        """
        if sparse.issparse(X) or (self.only_numbers and holds_numbers(X)):
            return None
        names, parsed_columns = column_names(X, len(self.column_types)), {}
        for position, (column_type, column) in enumerate(
            zip(self.column_types, iter_columns(X), strict=False)
        ):
            is_plain = isinstance(column_type, Number) and holds_numbers(column)
            if isinstance(column_type, Categories) or (self.strict and not is_plain):
                parsed_columns[position] = column_type.read(column)
                for warning in parsed_columns[position].warnings:
                    warn_user(f"{names[position]} {warning}")
        return ParsedColumns(self, parsed_columns)

    def _parse_columns(self, X: Table, parsed: "ParsedColumns | None") -> list[ColumnValues]:
        """Convert each column of `X` to numbers, reusing any that are already in `parsed`.

        The list has one entry per column, or a single entry for all columns if `X` is all numeric.
        """
        X = _dense(X, self.kept_columns)
        if self.only_numbers and holds_numbers(X):
            return [ColumnValues(_numbers(X))]
        known = parsed.columns if parsed is not None and parsed.reader is self else {}
        return [
            known[position] if position in known else column_type.read(column)
            for position, (column_type, column) in enumerate(
                zip(self.column_types, iter_columns(X), strict=True)
            )
        ]

    def read(self, X: Table, parsed: "ParsedColumns | None" = None) -> "TableValues":
        """Return the numeric features of `X`, and its categorical columns as integer codes.

        Unreadable values cause no warning here, since `parse_and_warn` reports them once for the
        whole table. Columns in `parsed` were converted earlier, and are reused.
        """
        found = self._parse_columns(X, parsed)
        parts = [each.numbers for each in found]
        is_own_copy = self.only_numbers and holds_numbers(X)
        numbers = np.ascontiguousarray(parts[0] if is_own_copy else np.hstack(parts, dtype=float))
        if (infinite := np.isinf(numbers)).any():
            if self.strict:
                widths = [each.numbers.shape[1] for each in found]
                source_columns = (
                    np.repeat(range(len(found)), widths) if len(found) > 1 else range(widths[0])
                )
                name = column_names(X, len(self.column_types))[
                    source_columns[infinite.any(axis=0).argmax()]
                ]
                raise ValueError(
                    f"{name} of X contains infinity. Replace it by a number, or by NaN if missing."
                )
            numbers[infinite] = np.nan
        return TableValues(numbers, [each.codes for each in found if each.codes is not None])


class TableValues(NamedTuple):
    """The parsed contents of a table: numeric features and category codes."""

    #: The numeric features, of shape (n_rows, n_features), with NaN for missing values.
    numbers: Floats
    #: For each categorical column, an integer per row that identifies the row's category.
    category_codes: list[Ints]


@dataclass(frozen=True)
class ParsedColumns:
    """Columns of X that were already converted to numbers, and the parser that converted them."""

    reader: TableReader
    columns: dict[int, ColumnValues]

    def unreadable_cells(self) -> dict[int, Bools]:
        """Map each numeric or time column's position to a mask of its missing or unparsed cells."""
        return {
            position: np.asarray(np.isnan(each.numbers).all(axis=1))
            for position, each in self.columns.items()
            if each.codes is None and each.numbers.shape[1]
        }

    def take(self, rows: slice | Ints) -> "ParsedColumns":
        """Return the parsed values of the selected rows."""
        return ParsedColumns(
            self.reader, {position: each.take(rows) for position, each in self.columns.items()}
        )


def _check_nested(X: Table, column_types: tuple[ColumnType, ...]) -> None:
    """Warn of cells that hold dicts or ragged lists of numbers, which are read as categories."""
    columns = zip(column_names(X, len(column_types)), column_types, iter_columns(X), strict=True)
    for name, column_type, column in columns:
        if isinstance(column_type, Categories) and any(map(holds_a_number, column.head(100))):
            warn_user(
                f"{name} holds records, or lists of unequal length, whose numbers go "
                "unused. Give each number a column of its own, or summarize them."
            )


def _dense(X: Table, kept: Ints | None) -> Table:
    if sparse.issparse(X):
        return (X if kept is None else X[:, kept]).toarray()
    return X if kept is None else np.asarray(X)[:, kept]


def _numbers(X: Table) -> Floats:
    return as_floats(X).reshape(X.shape[0], row_width(X))
