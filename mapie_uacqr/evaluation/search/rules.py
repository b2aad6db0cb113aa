"""Apply the definition of an audited segment, such as "town = Lyon and age > 60", to any rows."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mapie_uacqr.data.column_types.base import ColumnType
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.times import Date
from mapie_uacqr.data.containers import as_table, is_frame, iter_columns
from mapie_uacqr.data.tables.records import with_named_columns
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Table
from mapie_uacqr.utils.user_warnings import warn_user


@dataclass(frozen=True)
class Feature(Stored, stored_as="AuditedFeature"):
    """A column of the audited table, with the way in which its cells are read."""

    position: int
    #: The column's name, or None if the table was no data frame.
    name: Any
    kind: ColumnType

    def variables(self, column: pd.Series) -> list[Floats]:
        """Return the column's numeric variables, on which conditions can be set.

        Categories give their code, which is -1 if unknown, and then an indicator of each common
        word. Dates give the time, the weekday and the hour, all on the clock of their own zone.
        """
        reading = self.kind.read(column)
        numbers = list(reading.numbers.astype(float).T)
        if isinstance(self.kind, Categories) and reading.codes is not None:
            return [reading.codes.astype(float), *numbers[: len(self.kind.words)]]
        for warning in reading.warnings:
            warn_user(f"Column {self.position if self.name is None else self.name!r} {warning}")
        if isinstance(self.kind, Date):
            if self.kind.zone is not None:
                times = pd.Series(pd.to_datetime(numbers[0] * 1000, unit="ms", utc=True))
                local = times.dt.tz_convert(self.kind.zone).dt.tz_localize(None)
                numbers = list(Date(None, None, self.kind.training_range).read(local).numbers.T)
            return [numbers[0], numbers[2], numbers[3]]
        return numbers

    def column_of(self, X: Table) -> pd.Series:
        """Return this column of `X`: by name if both tables have names, and else by position."""
        position, width = self.position, X.shape[1] if len(X.shape) > 1 else 1
        if self.name is not None and is_frame(X):
            position = list(X.columns).index(self.name) if self.name in list(X.columns) else width
        if position >= width:
            raise ValueError(
                f"X lacks the column {self.position if self.name is None else self.name!r}. Pass a "
                "table with the columns of the audited one."
            )
        if sparse.issparse(X):
            return pd.Series(X[:, [position]].toarray().ravel())
        return next(islice(iter_columns(X), position, None))


@dataclass(frozen=True)
class Condition(Stored, stored_as="SegmentCondition"):
    """The condition low < v ≤ high on one variable v of a feature.

    Equal limits stand for v = high, and NaN for v being missing or infinite.
    """

    feature: Feature
    #: The position of v among the feature's variables.
    variable: int
    low: float
    high: float

    def holds(self, X: Table) -> Bools:
        """Return whether each row of `X` meets the condition."""
        values = self.feature.variables(self.feature.column_of(X))[self.variable]
        if np.isnan(self.high):
            return ~np.isfinite(values)
        in_range = (self.low < values) & (values <= self.high)
        return np.isfinite(values) & (in_range | (values == self.high))


@dataclass(frozen=True, repr=False)
class Rule(Stored, stored_as="SegmentRule"):
    """The definition of a segment. Calling it on a table gives a boolean for each row."""

    text: str
    conditions: tuple[Condition, ...]

    def __call__(self, X: Table) -> Bools:
        X = with_named_columns(as_table(X))
        return np.all(
            [np.ones(X.shape[0], bool), *(each.holds(X) for each in self.conditions)], axis=0
        )

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"
