"""Find missing values in columns that were complete in training, and substitute values for them.

A model has not learned what such a missing value means. Each affected row is therefore predicted
several times, with values that represent the training distribution of the missing features, as in
multiple imputation. `estimates/missing.py` combines those predictions.

The substitutes form a Latin hypercube. In each column they are evenly spaced quantiles. Across
columns they are ordered like a few real training rows (Iman and Conover, 1982), which keeps the
correlation between features. Their number does not depend on how many features are missing.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mapie_uacqr.data.column_types.base import DistinctValues
from mapie_uacqr.data.column_types.numbers import Number, parse_number
from mapie_uacqr.data.containers import (
    as_floats,
    densest_columns,
    holds_numbers,
    is_frame,
    iter_columns,
    take_rows,
)
from mapie_uacqr.data.tables.records import with_type
from mapie_uacqr.utils.aliases import Bools, Ints, Table
from mapie_uacqr.utils.user_warnings import warn_user

#: The number of imputations for a missing feature. They are evenly spaced training quantiles, so
#: ten span the 5th to the 95th percentile. Fewer miss the tails, and each one costs a prediction.
_N_SUBSTITUTES = 10
#: The quantiles that stand in for a missing feature are computed from at most about this many
#: training rows. Fewer make them noisy, and more slow down the fit of a wide table.
_MAX_ROWS = 2000


def _is_missing(column: pd.Series) -> Bools:
    """Return whether each cell is missing: NaN, None, or in a column of text a marker like "?"."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(pd.isna(column.array))
    cells = DistinctValues.from_column(column)
    return ~cells.by_row(cells.present, False)


def find_missing(X: Table) -> Bools:
    """Return the mask of the missing cells of a dense `X`. It has no columns unless X is 2-D."""
    if len(X.shape) != 2 or not X.shape[1]:
        return np.zeros((X.shape[0], 0), dtype=bool)
    if isinstance(X, np.ndarray) and holds_numbers(X):
        return np.isnan(X)
    if isinstance(X, pd.DataFrame) and holds_numbers(X):
        return X.isna().to_numpy()
    return np.column_stack([_is_missing(column) for column in iter_columns(X)])


def find_complete_columns(X: Table) -> tuple[int, ...]:
    """Return the positions of the columns that have no missing values.

    In a sparse matrix, only the columns with the most nonzero entries are considered.
    """
    if not sparse.issparse(X):
        return tuple(np.flatnonzero(~find_missing(X).any(axis=0)).tolist())
    return tuple(np.setdiff1d(densest_columns(X), X.indices[np.isnan(X.data)]).tolist())


def find_missing_in(X: Table, columns: tuple[int, ...], unreadable: dict[int, Bools]) -> Bools:
    """Return whether each cell of the given columns is missing: shape (n_rows, len(columns)).

    `unreadable` maps a column's position to a mask of the cells that could not be parsed. Those
    cells count as missing too.
    """
    if sparse.issparse(X):
        if not (is_nan := np.isnan(X.data)).any():
            return np.broadcast_to(False, (X.shape[0], len(columns)))
        return sparse.csr_array((is_nan, X.indices, X.indptr), X.shape)[:, columns].toarray()
    is_missing = np.array(find_missing(X))
    for position, cells in unreadable.items():
        is_missing[:, position] |= cells
    return is_missing[:, columns]


def choose_substitutes(X: Table, complete: tuple[int, ...]) -> NDArray[Any]:
    """Return the values to impute if cells are later missing from the columns `complete`.

    `complete` holds the positions of the columns of the training table `X` that have no missing
    values. The result has shape (n_imputations, len(complete)), and holds evenly spaced empirical
    quantiles of each column. Categories appear roughly in proportion to their frequency.
    """
    if not complete:
        return np.empty((_N_SUBSTITUTES, 0))
    X = take_rows(X, slice(None, None, -(-X.shape[0] // _MAX_ROWS)))
    if sparse.issparse(X):
        cells = keys = X[:, complete].toarray().astype(float)
    elif holds_numbers(X):
        cells = keys = as_floats(X)[:, complete]
    else:
        columns = list(iter_columns(X))
        cells = np.column_stack([columns[j].to_numpy(dtype=object) for j in complete])
        keys = np.column_stack([_sort_keys(columns[j]) for j in complete])
    evenly_spaced = ((np.arange(_N_SUBSTITUTES) + 0.5) / _N_SUBSTITUTES * len(keys)).astype(int)
    quantile_rows = np.argsort(keys, axis=0, kind="stable")[evenly_spaced]
    ranks = np.argsort(np.argsort(keys[evenly_spaced], axis=0, kind="stable"), axis=0)
    return np.take_along_axis(cells, np.take_along_axis(quantile_rows, ranks, axis=0), axis=0)


def _sort_keys(column: pd.Series) -> NDArray[Any]:
    """Return numeric sort keys for the cells. Non-numeric text is ordered by first appearance."""
    if column.dtype.kind == "O":
        cells = DistinctValues.from_column(column)
        numbers = [parse_number(cell).get(".", np.nan) for cell in cells.values[:_N_SUBSTITUTES]]
        if np.isnan(numbers).any():
            return cells.positions
        return Number().read(column).numbers[:, 0]
    return as_floats(column) if holds_numbers(column) else column.rank().to_numpy(float)


def _fill_column(column: pd.Series, is_gap: Bools, values: NDArray[Any], dtype: Any) -> pd.Series:
    """Return `column` with `values` imputed where `is_gap`. `dtype` is its training dtype."""
    cells = pd.Series(np.where(is_gap, values, column.to_numpy(dtype=object)), index=column.index)
    # Prefer the training dtype where the current one may not hold the imputed values: an entirely
    # missing column has an arbitrary dtype, and a categorical one may lack training categories.
    use_training_type = dtype is not None and (
        is_gap.all() or isinstance(dtype, pd.CategoricalDtype)
    )
    return with_type(cells, dtype if use_training_type else column.dtype)


@dataclass(frozen=True)
class Gaps:
    """The missing cells of some rows, in those columns that had no missing values in training."""

    #: The positions in X of the affected columns.
    columns: Ints
    #: Whether each cell of those columns is missing: shape (n_rows, len(columns)).
    is_missing: Bools
    #: The values to impute for the missing cells: shape (n_imputations, len(columns)). None if the
    #: model was loaded from a file that does not store them.
    substitutes: NDArray[Any] | None
    #: The pandas dtype of every column of the training table, or None if it was no pandas frame.
    dtypes: tuple[Any, ...] | None

    @property
    def rows(self) -> Ints:
        """The positions of the rows that have at least one of these missing cells."""
        return np.flatnonzero(self.is_missing.any(axis=1))

    def take(self, rows: slice | Ints) -> "Gaps | None":
        """Return the missing cells of the selected rows, or None if those rows have none."""
        is_missing = self.is_missing[rows]
        return replace(self, is_missing=is_missing) if is_missing.any() else None

    def fill(self, X: Table, choices: Ints) -> Table:
        """Return a copy of `X` with row i's missing cells taken from `substitutes[choices[i]]`."""
        assert self.substitutes is not None
        values = self.substitutes[choices]
        if sparse.issparse(X):
            filled, (rows, columns) = X.copy(), np.nonzero(self.is_missing)
            filled[rows, self.columns[columns]] = values[rows, columns]
            return filled
        if not is_frame(X):
            filled = np.array(X, dtype=object if values.dtype == object else None)
            filled[:, self.columns] = np.where(self.is_missing, values, filled[:, self.columns])
            return filled
        filled = X.copy() if isinstance(X, pd.DataFrame) else X.clone()
        for j, is_gap, own in zip(self.columns.tolist(), self.is_missing.T, values.T, strict=True):
            if isinstance(X, pd.DataFrame):
                dtype = None if self.dtypes is None else self.dtypes[j]
                filled.isetitem(j, _fill_column(X.iloc[:, j], is_gap, own, dtype))
            else:
                column = X.to_series(j)
                cells = np.where(is_gap, own, np.array(column.to_list(), dtype=object)).tolist()
                dtype = None if is_gap.all() else column.dtype
                filled.replace_column(j, type(column)(column.name, cells, dtype, strict=False))
        return filled

    def warn(self, X: Table, *, are_widened: bool) -> None:
        """Issue one warning that names the columns of `X` with unexpected missing values.

        `are_widened` says whether the caller will widen the intervals of the incomplete rows.
        """
        names = ", ".join(repr(X.columns[j] if is_frame(X) else j) for j in self.columns.tolist())
        rows = f"{len(self.rows)} of {len(self.is_missing)} rows"
        if are_widened and self.substitutes is not None:
            effect = "If the model accepts them, their intervals are widened for that, and"
        else:
            effect = "The model has not learned what to do without them, so"
        warn_user(
            f"{rows} have missing values in columns that had none at fit: {names}. {effect} their "
            "coverage is not guaranteed. Restore the values, or fit on rows that lack them too."
        )
