"""A hash of each row's values, the same in any batch and container."""

from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from mapie_uacqr.data.column_types.base import Cells, is_marked
from mapie_uacqr.data.column_types.categories import essence
from mapie_uacqr.data.column_types.times import as_moment, in_seconds
from mapie_uacqr.data.containers import (
    as_floats,
    holds_numbers,
    iter_columns,
    row_width,
    take_rows,
)
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.jobs import Chunks, map_chunks

Words = NDArray[np.uint64]


def scramble(words: Words) -> Words:
    """Scramble 64-bit words. Zero stays zero."""
    return pd.util.hash_array(words.ravel()).reshape(words.shape)


def number_bits(values: Floats) -> Words:
    """Give equal numbers equal bits, whatever their dtype was."""
    with np.errstate(over="ignore"):
        narrow = np.where(np.isnan(values), np.nan, values + 0.0).astype(np.float32)
    return narrow.view(np.uint32).astype(np.uint64)


def _cell_keys(bits: Words, columns: NDArray[np.integer]) -> Words:
    """Hash cells with their column. Zeros add nothing, so sparse and dense rows agree."""
    return scramble(bits * (scramble(columns.astype(np.uint64) + np.uint64(1)) | np.uint64(1)))


def _cell_bits(cell: Any) -> int:
    # As text, only a date that starts with its year has one meaning.
    moment = None
    if not isinstance(cell, str) or cell[:4].isdigit():
        moment, _ = as_moment(cell)
    text = essence(str(cell))
    try:
        number = (
            np.nan if is_marked(cell) else float(text) if moment is None else moment.timestamp()
        )
    except ValueError:
        return int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest(), "big")
    return int(number_bits(np.array([number]))[0])


def _column_bits(column: pd.Series) -> Words:
    if holds_numbers(column):
        return number_bits(as_floats(column))
    if column.dtype.kind == "M":
        return number_bits(in_seconds(column))
    cells = Cells.of(column)
    return np.array([*map(_cell_bits, [*cells.values, ""])], dtype=np.uint64)[cells.positions]


def _sparse_keys(X: Table) -> Words:
    cells = _cell_keys(number_bits(as_floats(X.data)), X.indices)
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells)])[X.indptr])


def keys_of_bits(bits: Words) -> Words:
    """Combine the bits of each row's cells."""
    return _cell_keys(bits, np.arange(bits.shape[1])).sum(axis=1)


def _chunk_keys(X: Table) -> Words:
    if sparse.issparse(X):
        return _sparse_keys(X)
    if holds_numbers(X):
        return keys_of_bits(number_bits(as_floats(X).reshape(X.shape[0], row_width(X))))
    return keys_of_bits(np.column_stack([_column_bits(column) for column in iter_columns(X)]))


def row_keys(X: Table) -> Words:
    """Return a hash of each row."""

    def keys_of(rows: slice) -> Words:
        return _chunk_keys(take_rows(X, rows))

    chunks = Chunks(X.shape[0], cells_per_row=2 * row_width(X))
    return map_chunks(keys_of, chunks, out=np.empty(X.shape[0], dtype=np.uint64))
