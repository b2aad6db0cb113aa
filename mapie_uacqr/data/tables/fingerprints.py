"""Hash the values of each row to 64 bits, independently of its batch and of the container.

Each cell is encoded as an integer and hashed together with its column's position. A row's hash is
the sum of its cells' hashes, modulo 2**64.
"""

from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mapie_uacqr.data.column_types.base import DistinctValues, is_missing_marker
from mapie_uacqr.data.column_types.categories import canonical_form
from mapie_uacqr.data.column_types.times import in_seconds, parse_timestamp
from mapie_uacqr.data.containers import (
    as_floats,
    holds_numbers,
    iter_columns,
    row_width,
    take_rows,
)
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.jobs import Chunks, map_chunks

UInt64s = NDArray[np.uint64]


def scramble(values: UInt64s) -> UInt64s:
    """Hash each 64-bit integer to another, keeping the array's shape. Zero maps to zero."""
    return pd.util.hash_array(values.ravel()).reshape(values.shape)


def number_bits(values: Floats) -> UInt64s:
    """Return the float32 bit pattern of each value, as a 64-bit integer.

    Rounding to float32 gives a number the same bits whether it came as float32 or float64. All NaNs
    share one pattern, and so do 0.0 and -0.0.
    """
    with np.errstate(over="ignore"):
        narrow = np.where(np.isnan(values), np.nan, values + 0.0).astype(np.float32)
    return narrow.view(np.uint32).astype(np.uint64)


def _cell_hashes(bits: UInt64s, columns: NDArray[np.integer]) -> UInt64s:
    """Hash each table cell, given as a 64-bit integer, together with its column's position.

    A zero cell hashes to zero, so a row's sum of hashes is the same in sparse and dense form.
    """
    return scramble(bits * (scramble(columns.astype(np.uint64) + np.uint64(1)) | np.uint64(1)))


def _cell_bits(cell: Any) -> int:
    """Encode a cell as an integer: as a number if it is a number or a date, else as hashed text."""
    # Parse text as a date only if it starts with the year, because in other formats the order of
    # day and month is ambiguous.
    timestamp = None
    if not isinstance(cell, str) or cell[:4].isdigit():
        timestamp, _ = parse_timestamp(cell)
    text = canonical_form(str(cell))
    try:
        number = (
            np.nan
            if is_missing_marker(cell)
            else float(text)
            if timestamp is None
            else timestamp.timestamp()
        )
    except ValueError:
        return int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest(), "big")
    return int(number_bits(np.array([number]))[0])


def _column_bits(column: pd.Series) -> UInt64s:
    if holds_numbers(column):
        return number_bits(as_floats(column))
    if column.dtype.kind == "M":
        return number_bits(in_seconds(column))
    cells = DistinctValues.from_column(column)
    return np.array([*map(_cell_bits, [*cells.values, ""])], dtype=np.uint64)[cells.positions]


def _sparse_row_hashes(X: Table) -> UInt64s:
    cells = _cell_hashes(number_bits(as_floats(X.data)), X.indices)
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells)])[X.indptr])


def hash_encoded_rows(bits: UInt64s) -> UInt64s:
    """Return one hash per row of a table whose cells are given as 64-bit integers."""
    return _cell_hashes(bits, np.arange(bits.shape[1])).sum(axis=1)


def _chunk_hashes(X: Table) -> UInt64s:
    if sparse.issparse(X):
        return _sparse_row_hashes(X)
    if holds_numbers(X):
        return hash_encoded_rows(number_bits(as_floats(X).reshape(X.shape[0], row_width(X))))
    return hash_encoded_rows(np.column_stack([_column_bits(column) for column in iter_columns(X)]))


def row_hashes(X: Table) -> UInt64s:
    """Return a 64-bit hash of each row of `X`, of shape (n_rows,)."""

    def hash_chunk(rows: slice) -> UInt64s:
        return _chunk_hashes(take_rows(X, rows))

    chunks = Chunks(X.shape[0], cells_per_row=2 * row_width(X))
    return map_chunks(hash_chunk, chunks, out=np.empty(X.shape[0], dtype=np.uint64))
