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
    """A column of X in a coverage audit, with its type, such as numeric, categorical or date."""

    position: int
    #: The column's name, or None if the table was no data frame.
    name: Any
    kind: ColumnType

    def variables(self, column: pd.Series) -> list[Floats]:
        """Convert the column to one or more numeric variables, whose ranges can define segments.

        A numeric column gives itself. A categorical column gives its category code (-1 for a rare
        or unseen category) and, if it is free text, an indicator of each common word. A date gives
        its time in seconds, its weekday and its hour, all in the audited column's time zone.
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
        """Return this feature's column of `X`.

        It is found by name if `X` and the audited table are both data frames, and else by position.
        """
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
    """A condition low < value ≤ high on one column of X, such as "30 < age ≤ 45".

    The value is a number derived from the row's cell: the cell itself, its category code, or the
    hour of a date, for example. If low == high, the condition is value == high. If `high` is NaN,
    the condition is that the value is missing or infinite.
    """

    feature: Feature
    #: Which of the numbers derived from the column is compared with the limits, as an index into
    #: the result of `Feature.variables`. For a date, 0 is the time, 1 the weekday and 2 the hour.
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
