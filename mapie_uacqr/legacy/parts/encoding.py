"""Format 1's encoding of tables as numbers, on which its residual forests were grown."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer

from mapie_uacqr.data.containers import as_floats, iter_columns
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Table


def _factorize(column: pd.Series) -> tuple[Any, list[Any]]:
    """Return each row's index among the column's distinct values, and those values.

    The index is -1 for a missing value. Each distinct value is returned as a float or a string.
    """
    values = column.to_numpy(dtype=object)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Unhashable cells.
        codes, distinct = pd.factorize(np.array([str(v) for v in values], dtype=object))
    return codes, [float(v) if isinstance(v, Real | np.bool_) else str(v) for v in distinct]


@dataclass(frozen=True)
class Number(Stored, stored_as="Format1Number"):
    """The encoder of a numeric column, which gives one column of floats."""

    def encode(self, column: pd.Series) -> Floats:
        return as_floats(column)[:, None]


@dataclass(frozen=True)
class Date(Stored, stored_as="Format1Date"):
    """The encoder of a date column: seconds since 1970, day of year, weekday and hour, in UTC."""

    def encode(self, column: pd.Series) -> Floats:
        when = pd.to_datetime(column, utc=True)
        seconds = (when - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        parts = seconds, when.dt.day_of_year, when.dt.day_of_week, when.dt.hour
        return np.column_stack([as_floats(part) for part in parts])


@dataclass(frozen=True)
class Category(Stored, stored_as="Format1Category"):
    """The encoder of a categorical column, which numbers the categories in order of frequency.

    A missing value or an unseen category becomes NaN.
    """

    codes: dict[Any, int]

    def encode(self, column: pd.Series) -> Floats:
        positions, keys = _factorize(column)
        return np.array([*(self.codes.get(key, np.nan) for key in keys), np.nan])[positions, None]


@dataclass(frozen=True)
class Words(Stored, stored_as="Format1Words"):
    """The encoder of a free-text column: one indicator for each of its most frequent words."""

    vocabulary: tuple[str, ...]

    def encode(self, column: pd.Series) -> Floats:
        positions, keys = _factorize(column)
        counter = CountVectorizer(vocabulary=self.vocabulary, binary=True, dtype=np.float64)
        return counter.transform([*map(str, keys), ""])[positions].toarray()


class TableEncoder(Stored, stored_as="Format1TableEncoder"):
    """Encode numbers, dates, categories and free text as floats, with NaN for missing values."""

    _kept: Any
    _encoders: list[Any]
    width: int

    def _dense(self, X: Table) -> Table:
        """Return the columns of `X` that were kept at fit, as a dense table."""
        if sparse.issparse(X):
            return X[:, self._kept].toarray()
        return X if isinstance(self._kept, slice) else np.asarray(X)[:, self._kept]

    def transform(self, X: Table) -> Floats:
        """Return the encoded rows: shape (n_rows, width)."""
        X = self._dense(X)
        if all(isinstance(encoder, Number) for encoder in self._encoders):
            encoded = as_floats(X).reshape(X.shape[0], self.width)
        else:
            pairs = zip(self._encoders, iter_columns(X), strict=True)
            encoded = np.hstack([encoder.encode(column) for encoder, column in pairs])
        if np.isinf(encoded).any():
            raise ValueError("X contains infinity. Replace it by a number, or by NaN if missing.")
        return np.ascontiguousarray(encoded)

    def transform_batch(self, batch: Batch, training_rows: Ints | None = None) -> Floats:
        """Return the features as numbers. `training_rows` is unused: nothing is target-encoded."""
        return self.transform(batch.X)
