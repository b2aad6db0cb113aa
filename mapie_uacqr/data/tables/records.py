"""Turn records into a data frame, and restore the column types that the model was fitted on.

A service receives rows as dicts or as one pandas Series. Both lose the types of the training table:
categories and dates become text, and a missing number becomes None.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from mapie_uacqr.utils.aliases import Table


def is_one_row(X: Any, labels: tuple[Any, ...] | None) -> bool:
    """Return whether `X` is a pandas Series whose index holds the column names `labels`."""
    if not labels or not isinstance(X, pd.Series):
        return False
    return len(X) == len(labels) and set(X.index) == set(labels)


def holds_records(X: Table) -> bool:
    """Return whether each row of `X` is a dict."""
    return len(X.shape) == 1 and all(isinstance(row, Mapping) for row in X)


def records_as_frame(rows: Table, labels: tuple[Any, ...]) -> pd.DataFrame:
    """Return dicts as a frame. Their keys may come in any order, so `labels` orders the columns."""
    frame = pd.DataFrame(list(rows))
    return frame[list(labels)] if set(frame.columns) == set(labels) else frame


def as_categorical(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    """Make a column categorical, with the categories of `dtype` first and new values after them."""
    values = pd.Index(column.dropna().unique()).infer_objects()
    new = values[~values.isin(dtype.categories)]
    if len(new):
        dtype = pd.CategoricalDtype(dtype.categories.append(new), dtype.ordered)
    return column.astype(object).astype(dtype)


def with_type(column: pd.Series, dtype: Any) -> pd.Series:
    """Convert a column to its training `dtype` if that can hold the values, or else infer a dtype.

    Values may be rounded to the precision of a floating-point or time `dtype`.
    """
    if isinstance(dtype, pd.CategoricalDtype):
        return as_categorical(column, dtype)
    column = column.infer_objects()
    with suppress(ValueError, TypeError):
        if dtype.kind == "M" and column.dtype.kind == "O":
            # Only ISO 8601 is parsed, since other formats leave the order of day and month open.
            column = pd.to_datetime(column, format="ISO8601")
        if dtype.kind in "mM" and (column.dtype.kind == dtype.kind or column.isna().all()):
            return column.astype(dtype)
        if dtype.kind in "biuf" and not any(isinstance(cell, str) for cell in column):
            numbers = pd.to_numeric(column.where(column.notna())).astype(float)
            with suppress(ValueError, TypeError):
                if dtype.kind == "f" or (numbers.astype(dtype) == numbers).all():
                    return column.astype(dtype)
            return numbers
    return column


def restore_types(X: pd.DataFrame, dtypes: tuple[Any, ...], *, from_records: bool) -> pd.DataFrame:
    """Return `X` with its columns converted back to the training `dtypes` where possible.

    If `X` was built from dicts (`from_records`), pandas has guessed its dtypes, so any column may
    be converted. Otherwise only object and text columns are. The user's frame is not modified.
    """
    restored = X
    for position, (now, before) in enumerate(zip(X.dtypes, dtypes, strict=True)):
        is_untyped = from_records or (now.kind == "O" and not isinstance(now, pd.CategoricalDtype))
        was_typed = before.kind != "O" or isinstance(before, pd.CategoricalDtype)
        if is_untyped and was_typed and now != before:
            restored = X.copy(deep=False) if restored is X else restored
            restored.isetitem(position, with_type(X.iloc[:, position], before))
    return restored


def with_named_columns(X: Table) -> Table:
    """Convert a 1-D array of dicts to a frame with a column per key. Return other tables as is."""
    return pd.DataFrame(list(X)) if holds_records(X) and X.shape[0] else X
