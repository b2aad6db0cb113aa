"""One uniform draw for each predicted row, for randomized cutoffs.

A draw is a hash of the seed and the row's values. So a row gets the same interval
alone, in any batch, and on any thread or machine, while rows that arrive one at a
time still get independent draws. Copies of a row within one call get a draw each.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ..support.aliases import Floats, Table
from ..support.jobs import for_chunks
from ..tables.containers import as_floats, iter_columns, row_width, take_rows

_Words = NDArray[np.uint64]


def _mix(words: _Words) -> _Words:
    """Scramble 64-bit words. Zero stays zero."""
    return pd.util.hash_array(words.ravel()).reshape(words.shape)


def _number_bits(values: Floats) -> _Words:
    """Give equal numbers equal bits, whatever their dtype was."""
    with np.errstate(over="ignore"):
        narrow = np.where(np.isnan(values), np.nan, values + 0.0).astype(np.float32)
    return narrow.view(np.uint32).astype(np.uint64)


def _column_bits(column: pd.Series) -> _Words:
    try:
        return _number_bits(as_floats(column))
    except (TypeError, ValueError):
        text = np.where(column.isna(), "", column.astype(object).map(str))
        return pd.util.hash_array(text.astype(object))


def _cell_keys(bits: _Words, columns: NDArray[np.integer]) -> _Words:
    """Hash cells with their column. Zeros add nothing, so sparse and dense rows agree."""
    return _mix(bits * (_mix(columns.astype(np.uint64) + np.uint64(1)) | np.uint64(1)))


def _row_keys(X: Table) -> _Words:
    if sparse.issparse(X):
        cells = _cell_keys(_number_bits(as_floats(X.data)), X.indices)
        return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells)])[X.indptr])
    try:
        bits = _number_bits(as_floats(X).reshape(X.shape[0], -1))
    except (TypeError, ValueError):
        bits = np.column_stack([_column_bits(column) for column in iter_columns(X)])
    return _cell_keys(bits, np.arange(bits.shape[1])).sum(axis=1)


def _copy_numbers(keys: _Words) -> _Words:
    """Number the occurrences of each key from zero."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    numbers = np.empty_like(keys)
    numbers[order] = np.arange(len(keys)) - np.searchsorted(ordered, ordered)
    return numbers


def uniform_draws(X: Table, seed: int) -> Floats:
    """Return a number in [0, 1) for each row."""
    keys = np.empty(X.shape[0], dtype=np.uint64)

    def fill(rows: slice) -> None:
        keys[rows] = _row_keys(take_rows(X, rows))

    for_chunks(fill, len(keys), 2 * row_width(X))
    salt = _mix(np.array([seed + 1], dtype=np.uint64))
    words = _mix(_mix(keys ^ salt) + _copy_numbers(keys))
    return (words >> np.uint64(11)) * 2.0**-53
