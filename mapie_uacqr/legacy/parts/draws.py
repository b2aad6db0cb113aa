"""Format 1's random draws, kept so that a stored randomized model gives the same intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.data.containers import as_floats, holds_numbers, iter_columns, row_width
from mapie_uacqr.data.tables.fingerprints import (
    UInt64s,
    hash_encoded_rows,
    number_bits,
    row_hashes,
    scramble,
)
from mapie_uacqr.utils.aliases import Table


def _numeric_bits(values: Any) -> UInt64s:
    """Return the bit patterns of a table's or column's values, read as floats.

    Dates and durations are read as their integer counts, even where they are missing.
    """
    array = np.asarray(values)
    return number_bits(array.astype(np.float64) if array.dtype.kind in "mM" else as_floats(values))


def _column_bits(column: pd.Series) -> UInt64s:
    """Return 64 bits for each value of a column: its bits if numeric, else a hash of its text."""
    try:
        return _numeric_bits(column)
    except (TypeError, ValueError):
        text = np.where(column.isna(), "", column.astype(object).map(str))
        return pd.util.hash_array(text.astype(object))


def _hash_rows(X: Table) -> UInt64s:
    """Return the 64-bit hash that format 1 computed for each row of `X`."""
    if holds_numbers(X):
        return row_hashes(X)
    try:
        return hash_encoded_rows(_numeric_bits(X).reshape(X.shape[0], row_width(X)))
    except (TypeError, ValueError):
        return hash_encoded_rows(
            np.column_stack([_column_bits(column) for column in iter_columns(X)])
        )


@dataclass(frozen=True)
class Format1Draws(Draws, stored_as="Format1Draws"):
    """Uniform random numbers for randomized thresholds, from format 1's hash of each row.

    Unlike in `Draws`, text is hashed exactly as written, and identical rows within one call get
    different numbers.
    """

    def _words(self, X: Table, salt: UInt64s) -> UInt64s:
        hashes = _hash_rows(X)
        n_earlier_copies = pd.Series(hashes).groupby(hashes).cumcount().to_numpy(np.uint64)
        return scramble(hashes ^ salt) + n_earlier_copies
