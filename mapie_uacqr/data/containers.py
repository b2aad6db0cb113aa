"""Accept arrays, sparse matrices and data frames as X, and select or convert their contents."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.libraries import comes_from

#: The package's own feature encoding and missing-value checks use at most this many columns of a
#: sparse X: those with the most nonzero entries. They are converted to a dense array, so a higher
#: limit costs memory. A lower one drops informative features.
_MAX_SPARSE_COLUMNS = 1000


def is_frame(X: Any) -> bool:
    """Return whether `X` is a pandas or polars DataFrame."""
    return isinstance(X, pd.DataFrame) or comes_from(X, "polars", "DataFrame")


def one_cell_per_row(rows: Any) -> Table:
    """Return a 1-D object array with one unchanged row, such as a list of tokens, per element."""
    return np.fromiter(rows, dtype=object, count=len(rows))


def as_table(X: Any) -> Table:
    """Return `X` in a container whose rows can be selected by position.

    pandas and polars objects are returned unchanged, and sparse matrices in CSR format. A pyarrow
    table becomes a pandas DataFrame with the same column names. A Dask collection is refused.
    Anything else becomes a NumPy array.
    """
    if sparse.issparse(X):
        return X.tocsr()
    if is_frame(X) or isinstance(X, pd.Series):
        return X
    if comes_from(X, "pyarrow") and hasattr(X, "column_names"):
        return X.to_pandas(date_as_object=False)
    if comes_from(X, "dask"):
        raise ValueError("X is a Dask collection, but this step needs it in memory: X.compute().")
    if isinstance(X, Mapping) and all(map(pd.api.types.is_scalar, X.values())):
        return one_cell_per_row([X])  # A dict of single values is one row.
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        # A masked cell is missing. Converting to a plain array would expose the value under it.
        dtype = X.dtype if X.dtype.kind == "f" else float if holds_numbers(X) else object
        return np.ma.filled(X.astype(dtype), np.nan)
    try:
        array = np.asarray(X)
    except ValueError:
        # NumPy refuses rows of unequal length, so store each row as one object.
        return one_cell_per_row(X)
    if array.ndim == 0:
        raise ValueError(f"X must be a table with one row per sample, got {X!r}.")
    # NumPy converts a list that mixes numbers and text entirely to text, so use the object dtype in
    # that case, which keeps the numbers as numbers.
    return np.asarray(X, dtype=object) if array.dtype.kind in "US" else array


def row_width(X: Table) -> int:
    """Return the number of values in one row of `X`, for estimating memory use.

    Sparse rows count as dense, up to 8192 columns, because some models convert them.
    """
    return min(X.shape[1], 2**13) if sparse.issparse(X) else math.prod(X.shape[1:])


def densest_columns(X: Table) -> Ints:
    """Return the sorted positions of the columns of a CSR matrix with the most nonzero entries."""
    counts = np.bincount(X.indices, minlength=X.shape[1])
    return np.sort(np.argsort(-counts, kind="stable")[:_MAX_SPARSE_COLUMNS])


def take_rows(X: Table, rows: slice | Ints) -> Table:
    """Return the rows of `X` at the positions `rows`, in the same kind of container."""
    if isinstance(rows, slice) and rows == slice(0, X.shape[0]):
        return X
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def _from_polars(column: Any) -> pd.Series:
    """Convert a polars column to pandas without pyarrow, keeping time zones and categories."""
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    series = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    is_category = type(column.dtype).__name__ in ("Categorical", "Enum")
    return series.astype("category") if is_category else series


def _from_arrow(column: pd.Series) -> pd.Series:
    """Convert a pyarrow-backed column of dates or nested values to a NumPy-backed column.

    pandas lacks most of its methods for these two pyarrow types. Other columns are returned
    unchanged.
    """
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    if column.dtype.name.startswith("date"):
        return column.astype("timestamp[s][pyarrow]").astype("datetime64[s]")
    return column.astype(object) if column.dtype.pyarrow_dtype.num_fields else column


def holds_numbers(X: Table) -> bool:
    """Return whether every column of `X` has a numeric or boolean dtype."""
    if isinstance(X, pd.DataFrame):
        return all(dtype.kind in "biufc" for dtype in X.dtypes)
    if is_frame(X):
        return all(dtype.is_numeric() or dtype.to_python() is bool for dtype in X.dtypes)
    return X.dtype.kind in "biufc"


def column_names(X: Table, count: int) -> list[str]:
    """Return how messages refer to each of `count` columns: "Column 'age'" or "Column 3"."""
    return [f"Column {name!r}" for name in (X.columns if is_frame(X) else range(count))]


def iter_columns(X: Table) -> Iterator[pd.Series]:
    """Yield the columns of a dense table as pandas Series."""
    if isinstance(X, pd.DataFrame):
        yield from (_from_arrow(column) for _, column in X.items())
    elif is_frame(X):
        yield from map(_from_polars, X.get_columns())
    elif isinstance(X, pd.Series):
        yield X
    else:
        yield from map(pd.Series, np.asarray(X).reshape(X.shape[0], row_width(X)).T)


def as_floats(values: Any) -> Floats:
    """Return `values` as a float64 array, with NaN for every kind of missing value."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values.to_numpy()
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported.")
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array).astype(np.float64)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.astype(np.float64))
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
    return array.astype(np.float64)


def dense_floats(X: Table, *, allow_nd: bool = False) -> Floats:
    """Return `X` as a dense float64 array, and raise if any value is NaN or infinite."""
    X = check_array(X, dtype=np.float64, order="C", accept_sparse="csr", allow_nd=allow_nd)
    return X.toarray() if sparse.issparse(X) else X
