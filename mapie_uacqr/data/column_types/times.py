"""Parse dates and durations, whether they have a time dtype, are text, or are plain numbers."""

import datetime as dt
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.column_types.base import ColumnType, ColumnValues, DistinctValues
from mapie_uacqr.data.column_types.numbers import parse_number
from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.utils.aliases import Floats

_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(?:[T ].*)?|\d{4}-(?:0\d|1[0-2])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?:\d{4}|\d\d)(?:,? .*)?")
_MONTH = re.compile(
    r"(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?=.*\d\d)", re.IGNORECASE
)
_DURATION = re.compile(r"-?\d+ days?,?(?: \+?[\d:.]+)?|-?\d+:\d\d(?::[\d.]+)?|-?P\d+DT[\d.HMS]*")
_DAY, _YEAR = 86_400.0, 365.25 * 86_400
#: The ways in which files store a date as a number, each as (units per second, origin in Unix
#: seconds): Unix time in s, ms, us and ns, days since 1970, and spreadsheet serial days.
_NUMERIC_ENCODINGS = (
    (1, 0),
    (1e3, 0),
    (1e6, 0),
    (1e9, 0),
    (1 / _DAY, 0),
    (1 / _DAY, -25_569 * _DAY),
)

_UNREADABLE = "holds dates, but {} is not one, so it counts as missing. Use pandas.to_datetime."
_DAY_OR_MONTH = (
    "has dates such as {}, and the training rows do not settle whether the day or the month "
    "comes first there. Convert the column with pandas.to_datetime(format=...)."
)
_ZONE = (
    "has a time zone at only one of fit and this call, as in {}. Times are read as those on the "
    "local clock. Use tz_localize so that both have one."
)


def looks_like_date(cell: Any) -> bool:
    """Return whether a cell is a date object, or text in a common date format."""
    if not isinstance(cell, str):
        return isinstance(cell, dt.date | np.datetime64 | pd.Period)
    return bool(_YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell) or _MONTH.search(cell))


def _day_comes_first(cell: Any) -> bool | None:
    """Return whether a text date such as 13/02/2024 puts the day first, or None if unclear."""
    match = _YEAR_LAST.fullmatch(cell) if isinstance(cell, str) else None
    if match is None or max(int(match[1]), int(match[3])) <= 12:
        return None
    return int(match[1]) > 12


def parse_timestamp(cell: Any, day_first: bool | None = None) -> tuple[Any, str | None]:
    """Return a cell's Timestamp, or None if it is not a date, and a warning message or None.

    `day_first` is the order of day and month in the training rows, if known. It decides ambiguous
    dates such as 03/02/2024. Without it, the day comes first only if the separator is a period.
    """
    if not looks_like_date(cell):
        return None, _UNREADABLE
    warning = None
    if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(cell)):
        shown, known = _day_comes_first(cell), day_first is not None
        if match[1].zfill(2) != match[3].zfill(2) and (shown is None) != known:
            warning = _DAY_OR_MONTH if shown is None or shown != day_first else None
        first = next(vote for vote in (shown, day_first, match[2] == ".") if vote is not None)
        month, day = (match[3], match[1]) if first else (match[1], match[3])
        cell = f"{month}/{day}/{cell[match.end(3) + 1 :]}"
    try:
        timestamp = cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    except (ValueError, OverflowError):
        return None, _UNREADABLE
    return (timestamp, warning) if timestamp.year > 1000 else (None, _UNREADABLE)


def in_seconds(column: pd.Series) -> Floats:
    """Return a datetime or timedelta column in seconds, at a resolution of one microsecond.

    Dates are counted from 1970-01-01 UTC.
    """
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    # Convert a pyarrow-backed column to its equivalent NumPy dtype, `numpy_dtype`, so that NumPy
    # can cast the times to microseconds.
    values = column.to_numpy(dtype=getattr(column.dtype, "numpy_dtype", None))
    return as_floats(values.astype(f"{column.dtype.kind}8[us]")) / 1e6


@dataclass(frozen=True)
class Date(ColumnType, stored_as="DateColumn"):
    """A column of dates, which yields four features.

    They are the Unix time in seconds, the day of the year, the day of the week and the hour, all in
    UTC.
    """

    #: Whether text dates put the day before the month, or None if no training date showed that.
    day_first: bool | None
    #: The time zone of the training rows, if they had one.
    zone: Any
    #: The earliest and latest of a sample of the training dates, in Unix seconds. They identify the
    #: unit when a later batch gives dates as plain numbers.
    training_range: tuple[float, float]

    @classmethod
    def fit(cls, cells: list[Any]) -> "Date | None":
        """Learn the date format from the distinct training values.

        Return None if fewer than 90% of a sample of the values parse as dates.
        """
        votes = Counter(vote for vote in map(_day_comes_first, cells) if vote is not None)
        day_first = votes.most_common(1)[0][0] if votes else None
        sample = cells[:: max(len(cells) // 500, 1)]
        parsed = (parse_timestamp(cell, day_first) for cell in sample)
        timestamps = [timestamp for timestamp, _ in parsed if timestamp is not None]
        if len(timestamps) < 0.9 * len(sample):
            return None
        seconds = [timestamp.timestamp() for timestamp in timestamps]
        return cls(day_first, timestamps[0].tz, (min(seconds), max(seconds)))

    def _from_number(self, number: float) -> tuple[float, str | None]:
        """Convert a date stored as a number to Unix seconds, with a warning message or None.

        The number may be Unix time in any unit, a count of days, or YYYYMMDD. The reading closest
        to the training dates is used, and the result is NaN if even that is 15 years or more away.
        """
        options = [
            round(number / units_per_second + origin, 3)
            for units_per_second, origin in _NUMERIC_ENCODINGS
        ]
        with suppress(ValueError, OverflowError):
            options.append(
                pd.Timestamp(dt.datetime.strptime(f"{number:.0f}", "%Y%m%d")).timestamp()
            )
        first, last = self.training_range
        distance, seconds = min((max(first - s, s - last), s) for s in options)
        return (seconds, None) if distance < 15 * _YEAR else (np.nan, _UNREADABLE)

    def _parse(self, cell: Any) -> tuple[float, str | None]:
        """Return a cell in Unix seconds, or NaN if unreadable, and a warning message or None."""
        if not looks_like_date(cell) and (found := parse_number(cell)):
            return self._from_number(next(iter(found.values())))
        timestamp, warning = parse_timestamp(cell, self.day_first)
        if timestamp is None:
            return np.nan, warning
        if (timestamp.tz is None) != (self.zone is None):
            localized = timestamp.tz_localize(None).tz_localize(self.zone, True, "shift_forward")
            warning = _ZONE if timestamp.utcoffset() or localized.utcoffset() else warning
            timestamp = localized
        return timestamp.timestamp(), warning

    def read(self, column: pd.Series) -> ColumnValues:
        if column.dtype.kind == "M" and (column.dt.tz is None) == (self.zone is None):
            seconds, warnings = in_seconds(column), list[str]()
        else:
            seconds, warnings = DistinctValues.from_column(column).read(self._parse)
        # Round to milliseconds, so that a round trip through JSON does not change the features.
        seconds = np.round(seconds, 3)
        days = np.floor(seconds / _DAY)
        new_year = np.nan_to_num(days).astype("M8[D]").astype("M8[Y]").astype("M8[D]")
        parts = seconds, days - new_year.astype(float), (days + 3) % 7, seconds % _DAY // 3600
        return ColumnValues(np.column_stack(parts), warnings)


def looks_like_duration(cell: Any) -> bool:
    """Return whether a cell is a duration or a time of day, as an object or as text."""
    if isinstance(cell, str):
        return bool(_DURATION.fullmatch(cell))
    return isinstance(cell, dt.timedelta | dt.time | np.timedelta64)


@dataclass(frozen=True)
class Duration(ColumnType, stored_as="DurationColumn"):
    """A column of durations or times of day, which yields one feature in seconds."""

    def _parse(self, cell: Any) -> tuple[float, str | None]:
        if looks_like_duration(cell):
            text = str(cell)
            if text.count(":") == 1:
                text += ":00"
            with suppress(ValueError):
                return pd.Timedelta(text).total_seconds(), None
        return np.nan, (
            "holds durations, but {} is not one or has no unit, so it counts as missing. Convert "
            "the column with pandas.to_timedelta(unit=...)."
        )

    def read(self, column: pd.Series) -> ColumnValues:
        if column.dtype.kind == "m":
            return ColumnValues(in_seconds(column)[:, None])
        seconds, warnings = DistinctValues.from_column(column).read(self._parse)
        return ColumnValues(seconds[:, None], warnings)
