"""The draws of format 1, so that a stored randomized model gives the intervals that it gave."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.data.containers import as_floats, holds_numbers, iter_columns, row_width
from mapie_uacqr.data.tables.fingerprints import (
    Words,
    keys_of_bits,
    number_bits,
    row_keys,
    scramble,
)
from mapie_uacqr.utils.aliases import Table


def _bits(values: Any) -> Words:
    """Read a table or a column as numbers. A missing date was a number too."""
    array = np.asarray(values)
    return number_bits(array.astype(np.float64) if array.dtype.kind in "mM" else as_floats(values))


def _column_bits(column: pd.Series) -> Words:
    try:
        return _bits(column)
    except (TypeError, ValueError):
        text = np.where(column.isna(), "", column.astype(object).map(str))
        return pd.util.hash_array(text.astype(object))


def _keys(X: Table) -> Words:
    if holds_numbers(X):
        return row_keys(X)
    try:
        return keys_of_bits(_bits(X).reshape(X.shape[0], row_width(X)))
    except (TypeError, ValueError):
        return keys_of_bits(np.column_stack([_column_bits(column) for column in iter_columns(X)]))


@dataclass(frozen=True)
class Format1Draws(Draws, stored_as="Format1Draws"):
    """Text is hashed as it is written, and copies of a row within one call get a draw each."""

    def _words(self, X: Table, salt: Words) -> Words:
        keys = _keys(X)
        copies = pd.Series(keys).groupby(keys).cumcount().to_numpy(np.uint64)
        return scramble(keys ^ salt) + copies
