"""Accept the containers that data comes in, and select their rows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import check_array

from ._typing import Floats, Ints, Params, Table


def comes_from(value: Any, library: str, name: str | None = None) -> bool:
    """Tell whether `value` is an instance of a library's class, without importing it."""
    return any(
        cls.__module__.partition(".")[0] == library and name in (None, cls.__name__)
        for cls in type(value).__mro__
    )


def is_frame(X: Any) -> bool:
    """Tell whether `X` is a pandas or polars DataFrame."""
    return isinstance(X, pd.DataFrame) or comes_from(X, "polars", "DataFrame")


def as_table(X: Any) -> Table:
    """Return `X` in a container whose rows can be selected. Frames stay as they are."""
    if sparse.issparse(X):
        return X.tocsr()
    if is_frame(X) or isinstance(X, pd.Series):
        return X
    if comes_from(X, "dask"):
        raise ValueError("X is a Dask collection, but this step needs it in memory: X.compute().")
    array = np.asarray(X)
    if array.ndim == 0:
        raise ValueError(f"X must be a table with one row per sample, got {X!r}.")
    # NumPy turns the numbers in a list of mixed rows into text.
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


def row_width(X: Table) -> int:
    """Return the values to budget for in a row. Some models make sparse rows dense."""
    return min(X.shape[1], 2**13) if sparse.issparse(X) else math.prod(X.shape[1:])


def take_rows(X: Table, rows: slice | Ints) -> Table:
    """Select rows by position."""
    if isinstance(rows, slice) and rows == slice(0, X.shape[0]):
        return X
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def take_params(params: Params, rows: Ints, n_rows: int) -> Params:
    """Select the same rows from each fit parameter that has one entry per row."""

    def per_row(value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == n_rows
        return getattr(value, "shape", ())[:1] == (n_rows,)

    return {
        name: take_rows(as_table(value), rows) if per_row(value) else value
        for name, value in params.items()
    }


def iter_columns(X: Table) -> Iterator[pd.Series]:
    """Yield the columns of a dense table as pandas Series."""
    if isinstance(X, pd.DataFrame):
        yield from (column for _, column in X.items())
    elif is_frame(X):
        yield from (pd.Series(column.to_numpy()) for column in X.get_columns())
    else:
        yield from map(pd.Series, np.asarray(X).reshape(X.shape[0], -1).T)


def as_floats(values: Any) -> Floats:
    """Convert to float64, with NaN for every kind of missing value."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy()
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported.")
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    return array.astype(np.float64)


def dense_floats(X: Table) -> Floats:
    """Return finite features as a dense float64 array."""
    X = check_array(X, dtype=np.float64, order="C", accept_sparse="csr")
    return X.toarray() if sparse.issparse(X) else X


def check_length(name: str, length: int, n_rows: int) -> None:
    """Require one entry per row of X."""
    if length != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {n_rows} rows and "
            f"{name} has {length}. Pass one entry of {name} for each row."
        )


def _as_column(values: Any, name: str, n_rows: int) -> Floats:
    try:
        array = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, one per row: {error}") from error
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = " Several targets are not supported: fit one model for each." if name == "y" else ""
        raise ValueError(f"{name} must be a single column, got shape {array.shape}.{hint}")
    check_length(name, len(array), n_rows)
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(f"{name} contains NaN or infinity in {bad} row(s). Drop those rows.")
    return array


def labelled(X: Any, y: ArrayLike) -> tuple[Table, Floats]:
    """Validate features and a single finite target. The target is a float64 copy."""
    if y is None:
        raise ValueError("This step requires y to be passed, but the target y is None.")
    X = as_table(X)
    if X.shape[0] == 0:
        raise ValueError(f"Found array with 0 sample(s) (shape={X.shape}). Pass at least one row.")
    return X, _as_column(y, "y", X.shape[0])


def as_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats | None:
    """Validate sample weights. A single number weighs all rows alike."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = _as_column(sample_weight, "sample_weight", n_rows)
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative, and the weights not all zero.")
    return weights


def subset(
    X: Table, y: Floats, weights: Floats | None, params: Params, rows: Ints
) -> tuple[Table, Floats, Floats | None, Params]:
    """Select the same rows from everything that a `fit` takes."""
    kept = None if weights is None else weights[rows]
    return take_rows(X, rows), y[rows], kept, take_params(params, rows, len(y))


def without_weightless(
    X: Table, y: Floats, weights: Floats | None, params: Params
) -> tuple[Table, Floats, Floats | None, Params]:
    """Drop the rows of weight zero, as MAPIE does before it fits."""
    if weights is None or weights.all():
        return X, y, weights, params
    return subset(X, y, weights, params, np.flatnonzero(weights))
