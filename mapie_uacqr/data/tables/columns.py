"""Remember the columns that a model was fitted on: refuse others, and warn of changes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mapie_uacqr.data.column_types.base import Cells, is_marked
from mapie_uacqr.data.containers import (
    as_floats,
    as_table,
    column_names,
    holds_numbers,
    is_frame,
    iter_columns,
    one_cell_per_row,
    row_width,
    take_rows,
)
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.reader import TableReader
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Params, Table
from mapie_uacqr.utils.user_warnings import tell

_ROWS_TO_LOOK_AT = 1000
_TYPES = {
    **dict.fromkeys(
        ("integer", "floating", "mixed-integer-float", "boolean", "decimal"), "numbers"
    ),
    **dict.fromkeys(("date", "datetime"), "date objects"),
    "string": "text",
}
#: A booster reads these by their codes, and plain numbers as if they were codes.
_NUMBERED = "numbered categories"
_LISTS = "lists"


@dataclass(frozen=True)
class Columns(Stored, stored_as="Columns"):
    """The number and labels of a table's columns. Either may be unknown."""

    count: int | None = None
    labels: tuple[Any, ...] | None = None
    #: What each column held, where a model of the user's reads it.
    types: tuple[str | None, ...] | None = None
    #: Our own reading of the columns, where we read them.
    reader: TableReader | None = None
    #: The positions of the columns that had no gap, if that is known.
    full: tuple[int, ...] | None = None

    @classmethod
    def of(cls, X: Table) -> "Columns":
        """Describe a table."""
        count = X.shape[1] if len(X.shape) > 1 else None
        return cls(count, tuple(X.columns) if is_frame(X) else None, _types(X))

    @classmethod
    def of_training(cls, X: Table) -> "Columns":
        """Describe a table by all of its rows."""
        return replace(cls.of(X), full=_full_columns(X))

    def read_by(self, reader: TableReader) -> "Columns":
        """Return these columns, as a model that has a reader checks them."""
        return replace(self, types=None if reader.strict else self.types, reader=reader)

    @property
    def names(self) -> NDArray[np.object_] | None:
        """The labels as scikit-learn's `feature_names_in_`, which needs them to be text."""
        if self.labels is None or not all(isinstance(label, str) for label in self.labels):
            return None
        return np.array(self.labels, dtype=object)

    def completed_by(self, X: Table) -> "Columns":
        """Fill in what is unknown from a table that has been `checked`."""
        seen = Columns.of(X)
        types = self.types if self.types or self.reader else seen.types
        full = _full_columns(X) if self.full is None else self.full
        return Columns(
            self.count or seen.count, self.labels or seen.labels, types, self.reader, full
        )

    def checked(self, X: Table, name: str, params: Params | None = None) -> Batch:
        """Raise unless `X` has these columns, and warn of changes. `name` is the model's."""
        if self.count is None and self.types == (_LISTS,) and isinstance(X, list | np.ndarray):
            X = one_cell_per_row(X)  # Those of this batch may be of one length.
        X = as_table(X)
        if self.labels and len(X.shape) == 1 and all(isinstance(row, Mapping) for row in X):
            X = pd.DataFrame(list(X))  # Records, as from JSON, have no order of their own.
            X = X[list(self.labels)] if set(X.columns) == set(self.labels) else X
        seen = Columns.of(X)
        if self.labels and seen.labels and self.labels != seen.labels:
            raise ValueError(_describe_mismatch(self.labels, seen.labels))
        if self.count is not None and seen.count is None:
            raise ValueError(
                f"X is one-dimensional, but {name} is expecting {self.count} features. Reshape "
                "your data: X.reshape(1, -1) for one row, X.reshape(-1, 1) for one feature."
            )
        if self.count is not None and seen.count != self.count:
            raise ValueError(
                f"X has {seen.count} features, but {name} is expecting {self.count} features "
                "as input. Pass the columns that it was fitted on."
            )
        if seen.labels is None and self.names is not None:
            tell(
                f"X does not have valid feature names, but {name} was fitted with feature "
                "names. Its columns are read by position."
            )
        if self.types and seen.types and self.types != seen.types:
            names = column_names(X, len(self.types))
            for column, before, now in zip(names, self.types, seen.types, strict=False):
                if before and now and before != now and (before, now) != ("numbers", _NUMBERED):
                    tell(
                        f"{column} held {before} at fit, and holds {now} now. The model gets it "
                        "as it is, and may misread it. Convert it back."
                    )
        self._check_empty(X, seen)
        parsed = None if self.reader is None else self.reader.review(X)
        return Batch(X, params or {}, parsed)

    def _check_empty(self, X: Table, seen: "Columns") -> None:
        if not self.full or seen.types is None or set(seen.types) == {"numbers"}:
            return
        names = column_names(X, len(seen.types))
        for position, column in enumerate(iter_columns(X)):
            if seen.types[position] != "numbers" and position in self.full and _is_empty(column):
                tell(
                    f"{names[position]} had no missing values at fit, and is empty now. The model "
                    "has not learned what to do without it, so coverage is not guaranteed. "
                    "Restore its values."
                )


def _is_empty(column: pd.Series) -> bool:
    return all(pd.isna(cell) is True or is_marked(cell) for cell in column)


def _full_columns(X: Table) -> tuple[int, ...]:
    if sparse.issparse(X) or len(X.shape) != 2:
        return ()
    if isinstance(X, np.ndarray) and holds_numbers(X):
        return tuple(np.flatnonzero(~np.isnan(X).any(axis=0)).tolist())

    def is_full(column: pd.Series) -> bool:
        return bool(column.notna().all() if holds_numbers(column) else Cells.of(column).is_full)

    return tuple(position for position, column in enumerate(iter_columns(X)) if is_full(column))


def _type(column: pd.Series) -> str | None:
    """Name what a column holds, as far as its values differ for it. None if it cannot be told."""
    if column.dtype.kind in "biuf":
        return "numbers" if column.notna().any() else None
    if column.dtype.kind in "mM":
        return str(column.dtype)
    is_category = column.dtype == "category"
    values = column.cat.categories if is_category else column.dropna()
    if not len(values):
        return None
    if isinstance(next(iter(values)), list | np.ndarray):
        return _LISTS
    found = _TYPES.get(pd.api.types.infer_dtype(values))
    return _NUMBERED if is_category and found == "numbers" else found


def _types(X: Table) -> tuple[str | None, ...] | None:
    if sparse.issparse(X) or len(X.shape) > 2 or not X.shape[0]:
        return None
    if holds_numbers(X):
        rows = as_floats(take_rows(X, slice(_ROWS_TO_LOOK_AT))).reshape(-1, max(row_width(X), 1))
        return tuple("numbers" if n else None for n in np.sum(~np.isnan(rows), axis=0))
    return tuple(map(_type, iter_columns(take_rows(X, slice(_ROWS_TO_LOOK_AT)))))


def _describe_mismatch(fitted: tuple[Any, ...], given: tuple[Any, ...]) -> str:
    """Word the error as scikit-learn does, so that code which matches on it keeps working."""
    message = "The feature names should match those that were passed during fit.\n"
    differences = {
        "unseen at fit time": set(given) - set(fitted),
        "seen at fit time, yet now missing": set(fitted) - set(given),
    }
    for title, labels in differences.items():
        if labels:
            listed = "".join(f"- {label}\n" for label in sorted(map(str, labels))[:5])
            message += f"Feature names {title}:\n{listed}"
    if not any(differences.values()):
        message += "Feature names must be in the same order as they were in fit.\n"
    return message + "Pass the training columns, with the same names and in the same order."
