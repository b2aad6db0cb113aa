"""Parse columns in which each cell holds several numbers, such as an embedding."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.column_types.base import ColumnType, ColumnValues
from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.utils.aliases import Floats


def holds_a_number(cell: Any) -> bool:
    """Return whether a cell is a list, tuple, array or dict that contains a number at any depth."""
    if not isinstance(cell, list | tuple | np.ndarray | dict):
        return False
    parts = cell.values() if isinstance(cell, dict) else cell
    return any(isinstance(part, Real) or holds_a_number(part) for part in parts)


def as_vector(cell: Any) -> Floats | None:
    """Return the numbers in a list or in text such as "[1, 2]", or None for any other cell."""
    if isinstance(cell, str) and cell.startswith("[") and cell.endswith("]"):
        cell = cell[1:-1].replace(",", " ").split()
    if not isinstance(cell, list | tuple | np.ndarray):
        return None
    try:
        return as_floats(cell).ravel()
    except (TypeError, ValueError):
        return None


@dataclass(frozen=True)
class Vector(ColumnType, stored_as="VectorColumn"):
    """A column of vectors of the same length, which yields one feature for each component."""

    length: int

    @classmethod
    def fit(cls, column: pd.Series) -> "Vector | None":
        """Learn the vector length, or return None unless all non-missing cells share one length."""
        lengths = set()
        for cell in column.dropna():
            if (vector := as_vector(cell)) is None:
                return None
            lengths.add(len(vector))
        return cls(max(lengths)) if len(lengths) == 1 and max(lengths) else None

    def read(self, column: pd.Series) -> ColumnValues:
        numbers, warnings = np.full((len(column), self.length), np.nan), []
        for row, cell in zip(np.flatnonzero(column.notna()), column.dropna(), strict=True):
            if (vector := as_vector(cell)) is not None and len(vector) == self.length:
                numbers[row] = vector
            else:
                warnings = [
                    f"held {self.length} numbers in each cell at fit. Other cells count as "
                    "missing. Pass vectors of that length."
                ]
        return ColumnValues(numbers, warnings)
