"""The draws of format 1, so that a stored randomized model gives the intervals that it gave."""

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


def _bits(values: Any) -> UInt64s:
    """Read a table or a column as numbers. A missing date was a number too."""
    array = np.asarray(values)
    return number_bits(array.astype(np.float64) if array.dtype.kind in "mM" else as_floats(values))


def _column_bits(column: pd.Series) -> UInt64s:
    try:
        return _bits(column)
    except (TypeError, ValueError):
        text = np.where(column.isna(), "", column.astype(object).map(str))
        return pd.util.hash_array(text.astype(object))


def _keys(X: Table) -> UInt64s:
    if holds_numbers(X):
        return row_hashes(X)
    try:
        return hash_encoded_rows(_bits(X).reshape(X.shape[0], row_width(X)))
    except (TypeError, ValueError):
        return hash_encoded_rows(
            np.column_stack([_column_bits(column) for column in iter_columns(X)])
        )


@dataclass(frozen=True)
class Format1Draws(Draws, stored_as="Format1Draws"):
    """Text is hashed as it is written, and copies of a row within one call get a draw each."""

    def _words(self, X: Table, salt: UInt64s) -> UInt64s:
        keys = _keys(X)
        copies = pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64)
        return scramble(keys ^ salt) + copies
