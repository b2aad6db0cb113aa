"""Record the training columns, to reject later tables with other columns and warn of changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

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
from mapie_uacqr.data.tables.missing import (
    Gaps,
    choose_substitutes,
    find_complete_columns,
    find_missing_in,
)
from mapie_uacqr.data.tables.reader import ParsedColumns, TableReader
from mapie_uacqr.data.tables.records import (
    holds_records,
    is_one_row,
    records_as_frame,
    restore_types,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Params, Table
from mapie_uacqr.utils.user_warnings import warn_user

#: Number of leading rows that are inspected to tell whether a column holds numbers, text and so on,
#: in order to warn if that changes after training. Too few may all be missing, and too many slow
#: down every prediction.
_ROWS_FOR_TYPE_CHECK = 1000
#: How warnings describe each type that `pandas.api.types.infer_dtype` reports.
_TYPE_DESCRIPTIONS = {
    **dict.fromkeys(
        ("integer", "floating", "mixed-integer-float", "boolean", "decimal"), "numbers"
    ),
    **dict.fromkeys(("date", "datetime"), "date objects"),
    "string": "text",
}
#: The name that warnings give to a pandas categorical column whose categories are numbers. It
#: differs from the name for plain numbers, so that the user is warned if such a column later
#: arrives as plain numbers, which a boosting library would mistake for category codes.
_NUMBERED_CATEGORIES = "numbered categories"
_LISTS = "lists"


@dataclass(frozen=True)
class Columns(Stored, stored_as="Columns"):
    """The number, names and types of a table's columns. Each is None if unknown."""

    count: int | None = None
    #: The column names of a data frame, which need not be strings.
    labels: tuple[Any, ...] | None = None
    #: A description of each column's contents, such as "numbers" or "text". It is kept when the
    #: user's own model reads X, to warn if a type changes.
    types: tuple[str | None, ...] | None = None
    #: The parser of the columns, if this package converts X to numeric features itself.
    reader: TableReader | None = None
    #: The positions of the columns with no missing values in training, or None if unknown. A
    #: missing value in such a column later causes a warning, and a wider interval.
    complete_columns: tuple[int, ...] | None = None
    #: The training values that are imputed in turn for a missing cell, or None if unknown. The
    #: shape is (n_imputations, len(complete_columns)).
    substitutes: NDArray[Any] | None = None
    #: The dtype of each column, if the training table was a pandas frame.
    dtypes: tuple[Any, ...] | None = None

    @classmethod
    def from_table(cls, X: Table) -> "Columns":
        """Record the number, names and types of the columns of `X`."""
        count = X.shape[1] if len(X.shape) > 1 else None
        return cls(count, tuple(X.columns) if is_frame(X) else None, _describe_types(X))

    @classmethod
    def from_training_table(cls, X: Table) -> "Columns":
        """Record the columns of `X`, their dtypes, and values to impute if cells go missing."""
        complete = find_complete_columns(X)
        return replace(
            cls.from_table(X),
            complete_columns=complete,
            substitutes=choose_substitutes(X, complete),
            dtypes=tuple(X.dtypes) if isinstance(X, pd.DataFrame) else None,
        )

    def with_reader(self, reader: TableReader) -> "Columns":
        """Return a copy that also checks later tables with `reader`, which converts X to numbers.

        Normally a column whose type differs from training, such as text in place of numbers, causes
        a warning. That check is turned off if no model of the user's reads the raw X, because
        `reader` handles such changes itself.
        """
        if reader.strict:
            return replace(self, types=None, dtypes=None, reader=reader)
        return replace(self, reader=reader)

    @property
    def names(self) -> NDArray[np.object_] | None:
        """The column names for scikit-learn's `feature_names_in_`, or None unless all are text."""
        if self.labels is None or not all(isinstance(label, str) for label in self.labels):
            return None
        return np.array(self.labels, dtype=object)

    def completed_by(self, X: Table) -> "Columns":
        """Return a copy that takes any unknown column count, names or types from the table `X`."""
        has_names, has_types = self.labels or not is_frame(X), self.types or self.reader
        if self.count and has_names and has_types and self.complete_columns is not None:
            return self
        seen = Columns.from_training_table(X)
        return replace(
            seen if self.complete_columns is None else self,
            count=self.count or seen.count,
            labels=self.labels or seen.labels,
            types=self.types if has_types else seen.types,
            reader=self.reader,
        )

    def checked_batch(
        self, X: Table, name: str, params: Params | None = None, *, widens: bool = False
    ) -> Batch:
        """Check `X` against the training columns, and bundle it with the `predict` arguments.

        Raise if the number or names of the columns differ, and warn if their contents have changed
        type or cannot be parsed. `name` is the model's name in messages, and `params` are the
        keyword arguments for `predict`. `widens` says that the caller will widen the intervals of
        rows that lack a feature which training always had. Such rows cause a warning either way.
        """
        X = self._as_table(X)
        seen = Columns.from_table(X)
        self._check_shape(seen, name)
        self._check_types(X, seen)
        parsed = None if self.reader is None else self.reader.parse_and_warn(X)
        if (gaps := self._find_gaps(X, parsed)) is not None:
            gaps.warn(X, are_widened=widens)
        return Batch(
            X, params or {}, parsed, gaps=gaps if widens and self.substitutes is not None else None
        )

    def _as_table(self, X: Any) -> Table:
        """Return `X` as a table, turning dicts into a frame and restoring the training dtypes."""
        if self.count is None and self.types == (_LISTS,) and isinstance(X, list | np.ndarray):
            # In training, each row of X was a single list, such as of tokens. Keep one list per row
            # here too, because NumPy would turn lists of equal length into columns.
            X = one_cell_per_row(X)
        X = as_table([dict(X)] if is_one_row(X, self.labels) else X)
        are_records = holds_records(X)
        if self.labels and are_records:
            X = records_as_frame(X, self.labels)
        if self.dtypes and isinstance(X, pd.DataFrame) and tuple(X.columns) == self.labels:
            return restore_types(X, self.dtypes, from_records=are_records)
        return X

    def _check_shape(self, seen: "Columns", name: str) -> None:
        """Raise if a new table's columns, `seen`, differ from training in number or in names.

        Warn if only the training columns had names. `name` is the model's name in messages.
        """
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
            warn_user(
                f"X does not have valid feature names, but {name} was fitted with feature "
                "names. Its columns are read by position."
            )

    def _check_types(self, X: Table, seen: "Columns") -> None:
        """Warn of each column of `X` that holds another kind of value than in training."""
        if self.types and seen.types and self.types != seen.types:
            names = column_names(X, len(self.types))
            for column, before, now in zip(names, self.types, seen.types, strict=False):
                if (
                    before
                    and now
                    and before != now
                    and (before, now) != ("numbers", _NUMBERED_CATEGORIES)
                ):
                    warn_user(
                        f"{column} held {before} at fit, and holds {now} now. The model gets it "
                        "as it is, and may misread it. Convert it back."
                    )

    def _find_gaps(self, X: Table, parsed: ParsedColumns | None) -> Gaps | None:
        """Return the missing cells in the columns that were complete in training, if any."""
        if not self.complete_columns:
            return None
        unreadable = {} if parsed is None else parsed.unreadable_cells()
        is_missing = find_missing_in(X, self.complete_columns, unreadable)
        if not len(affected := np.flatnonzero(is_missing.any(axis=0))):
            return None
        return Gaps(
            columns=np.take(self.complete_columns, affected),
            is_missing=is_missing[:, affected],
            substitutes=None if self.substitutes is None else self.substitutes[:, affected],
            dtypes=self.dtypes,
        )


def _describe_type(column: pd.Series) -> str | None:
    """Describe a column's contents, such as "numbers" or "text", or return None if unclear.

    Dtypes that hold the same values, such as integers and floats, get the same description.
    """
    if column.dtype.kind in "biuf":
        return None if pd.isna(column.array).all() else "numbers"
    if column.dtype.kind in "mM":
        return str(column.dtype)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    values = column.dtype.categories if is_category else column.dropna()
    if not len(values):
        return None
    if isinstance(next(iter(values)), list | np.ndarray):
        return _LISTS
    found = _TYPE_DESCRIPTIONS.get(pd.api.types.infer_dtype(values))
    return _NUMBERED_CATEGORIES if is_category and found == "numbers" else found


def _describe_types(X: Table) -> tuple[str | None, ...] | None:
    """Describe the contents of each column, or return None for a sparse, empty or 3-D `X`."""
    if sparse.issparse(X) or len(X.shape) > 2 or not X.shape[0]:
        return None
    if holds_numbers(X):
        rows = as_floats(take_rows(X, slice(_ROWS_FOR_TYPE_CHECK))).reshape(
            -1, max(row_width(X), 1)
        )
        return tuple("numbers" if n else None for n in np.sum(~np.isnan(rows), axis=0))
    return tuple(map(_describe_type, iter_columns(take_rows(X, slice(_ROWS_FOR_TYPE_CHECK)))))


def _describe_mismatch(fitted: tuple[Any, ...], given: tuple[Any, ...]) -> str:
    """Return the error message for column names that differ from those in training.

    The wording is scikit-learn's, so that code which matches its message keeps working.
    """
    message = "The feature names should match those that were passed during fit.\n"
    differences = {
        "unseen at fit time": set(given) - set(fitted),
        "seen at fit time, yet now missing": set(fitted) - set(given),
    }
    for title, names in differences.items():
        if names:
            listed = "".join(f"- {name}\n" for name in sorted(map(str, names))[:5])
            message += f"Feature names {title}:\n{listed}"
    if not any(differences.values()):
        message += "Feature names must be in the same order as they were in fit.\n"
    return message + "Pass the training columns, with the same names and in the same order."
