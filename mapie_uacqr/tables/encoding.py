"""Turn any table into numbers, without looking at the target."""

from collections import Counter
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer

from ..storage.format import Stored
from ..support.aliases import Floats, Table
from .containers import as_floats, iter_columns

#: Histogram boosting takes at most 255 categories. Rarer ones share the last code.
_MOST_CATEGORIES = 250
_MOST_WORDS = 100
_MOST_SPARSE_COLUMNS = 1000
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty", "complex"}
_DATES = {"datetime64", "datetime", "date"}


def _keys(column: pd.Series) -> tuple[Any, list[Any]]:
    """Return each row's position among the distinct values, which are -1 if missing."""
    values = column.to_numpy(dtype=object)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Unhashable cells.
        codes, distinct = pd.factorize(np.array([str(v) for v in values], dtype=object))
    return codes, [float(v) if isinstance(v, Real | np.bool_) else str(v) for v in distinct]


@dataclass(frozen=True)
class Number(Stored, stored_as="Number"):
    def encode(self, column: pd.Series) -> Floats:
        return as_floats(column)[:, None]


@dataclass(frozen=True)
class Date(Stored, stored_as="Date"):
    def encode(self, column: pd.Series) -> Floats:
        when = pd.to_datetime(column, utc=True)
        seconds = (when - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        parts = seconds, when.dt.day_of_year, when.dt.day_of_week, when.dt.hour
        return np.column_stack([as_floats(part) for part in parts])


@dataclass(frozen=True)
class Category(Stored, stored_as="Category"):
    """Codes in order of frequency. A value that is missing or was never seen is NaN."""

    codes: dict[Any, int]

    def encode(self, column: pd.Series) -> Floats:
        positions, keys = _keys(column)
        return np.array([*(self.codes.get(key, np.nan) for key in keys), np.nan])[positions, None]


@dataclass(frozen=True)
class Words(Stored, stored_as="Words"):
    """Whether free text holds each of its commonest words."""

    vocabulary: tuple[str, ...]

    def encode(self, column: pd.Series) -> Floats:
        positions, keys = _keys(column)
        counter = CountVectorizer(vocabulary=self.vocabulary, binary=True, dtype=np.float64)
        return counter.transform([*map(str, keys), ""])[positions].toarray()


def _encoder_for(column: pd.Series) -> Number | Date | Category | Words:
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind in _NUMBERS:
        return Number()
    if kind in _DATES:
        return Date()
    positions, keys = _keys(column)
    if len(keys) > min(_MOST_CATEGORIES, len(column) / 2):  # Too varied to be categories.
        split = CountVectorizer().build_analyzer()
        words = Counter(word for key in keys for word in sorted(set(split(str(key)))))
        if common := tuple(word for word, n in words.most_common(_MOST_WORDS) if n >= 5):
            return Words(common)
    counts = np.bincount(positions[positions >= 0])
    order = sorted(range(len(keys)), key=lambda i: (-counts[i], str(keys[i])))
    return Category({keys[i]: min(code, _MOST_CATEGORIES) for code, i in enumerate(order)})


class TableEncoder(Stored, stored_as="TableEncoder"):
    """Encode numbers, dates, categories and free text as floats, with NaN for missing values.

    Attributes
    ----------
    categorical : list of int
        The output columns that hold category codes.
    """

    def __init__(self, X: Table) -> None:
        self._kept: Any = slice(None)
        if sparse.issparse(X) and X.shape[1] > _MOST_SPARSE_COLUMNS:
            filled = np.bincount(X.indices, minlength=X.shape[1])
            self._kept = np.sort(np.argsort(-filled, kind="stable")[:_MOST_SPARSE_COLUMNS])
        self._encoders: list[Any] = []
        self.categorical: list[int] = []
        self.width = 0
        for column in iter_columns(self._dense(X)):
            self._encoders.append(encoder := _encoder_for(column))
            self.categorical += [self.width] * isinstance(encoder, Category)
            self.width += encoder.encode(column.iloc[:1]).shape[1]

    def _dense(self, X: Table) -> Table:
        if sparse.issparse(X):
            return X[:, self._kept].toarray()
        return X if isinstance(self._kept, slice) else np.asarray(X)[:, self._kept]

    def transform(self, X: Table) -> Floats:
        """Return the encoded rows."""
        X = self._dense(X)
        if all(isinstance(encoder, Number) for encoder in self._encoders):
            encoded = as_floats(X).reshape(X.shape[0], self.width)
        else:
            pairs = zip(self._encoders, iter_columns(X), strict=True)
            encoded = np.hstack([encoder.encode(column) for encoder, column in pairs])
        if np.isinf(encoded).any():
            raise ValueError("X contains infinity. Replace it by a number, or by NaN if missing.")
        return np.ascontiguousarray(encoded)
