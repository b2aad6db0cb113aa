"""Dates and durations: typed, as text, or as the numbers that a file turned them into."""

import datetime as dt
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.column_types.base import Cells, Kind, Reading
from mapie_uacqr.data.column_types.numbers import readings
from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.utils.aliases import Floats

_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(?:[T ].*)?|\d{4}-(?:0\d|1[0-2])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?:\d{4}|\d\d)(?:,? .*)?")
_MONTH = re.compile(
    r"(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?=.*\d\d)", re.IGNORECASE
)
_DURATION = re.compile(r"-?\d+ days?,?(?: \+?[\d:.]+)?|-?\d+:\d\d(?::[\d.]+)?|-?P\d+DT[\d.HMS]*")
_DAY, _YEAR = 86_400.0, 365.25 * 86_400
#: Ticks per second, and the time of tick zero: Unix time, its days, and a spreadsheet's days.
_CLOCKS = ((1, 0), (1e3, 0), (1e6, 0), (1e9, 0), (1 / _DAY, 0), (1 / _DAY, -25_569 * _DAY))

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
    """Tell whether a cell is a date, or text in the shape of one."""
    if not isinstance(cell, str):
        return isinstance(cell, dt.date | np.datetime64 | pd.Period)
    return bool(_YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell) or _MONTH.search(cell))


def _day_comes_first(cell: Any) -> bool | None:
    """Return what a date such as 13/02/2024 shows by itself."""
    match = _YEAR_LAST.fullmatch(cell) if isinstance(cell, str) else None
    if match is None or max(int(match[1]), int(match[3])) <= 12:
        return None
    return int(match[1]) > 12


def as_moment(cell: Any, day_first: bool | None = None) -> tuple[Any, str | None]:
    """Return a cell's Timestamp or None, and any doubt about it."""
    if not looks_like_date(cell):
        return None, _UNREADABLE
    doubt = None
    if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(cell)):
        shown, known = _day_comes_first(cell), day_first is not None
        if match[1].zfill(2) != match[3].zfill(2) and (shown is None) != known:
            doubt = _DAY_OR_MONTH if shown is None or shown != day_first else None
        first = next(sign for sign in (shown, day_first, match[2] == ".") if sign is not None)
        month, day = (match[3], match[1]) if first else (match[1], match[3])
        cell = f"{month}/{day}/{cell[match.end(3) + 1 :]}"
    try:
        moment = cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    except (ValueError, OverflowError):
        return None, _UNREADABLE
    return (moment, doubt) if moment.year > 1000 else (None, _UNREADABLE)


def in_seconds(column: pd.Series) -> Floats:
    """Count a typed column in seconds, to the microsecond whatever its unit."""
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    values = column.to_numpy(dtype=getattr(column.dtype, "numpy_dtype", None))  # pyarrow's too.
    return as_floats(values.astype(f"{column.dtype.kind}8[us]")) / 1e6


@dataclass(frozen=True)
class Date(Kind, stored_as="DateColumn"):
    """A moment, read as its time, its day of the year and of the week, and its hour in UTC."""

    day_first: bool | None
    #: The time zone of the training rows, if they had one.
    zone: Any
    #: The first and the last training moment, in seconds. They tell the unit of a bare number.
    span: tuple[float, float]

    @classmethod
    def of(cls, cells: list[Any]) -> "Date | None":
        """Learn from the distinct training cells, unless they are not dates."""
        signs = Counter(sign for sign in map(_day_comes_first, cells) if sign is not None)
        day_first = signs.most_common(1)[0][0] if signs else None
        sample = cells[:: max(len(cells) // 500, 1)]
        parsed = (as_moment(cell, day_first) for cell in sample)
        moments = [moment for moment, _ in parsed if moment is not None]
        if len(moments) < 0.9 * len(sample):
            return None
        seconds = [moment.timestamp() for moment in moments]
        return cls(day_first, moments[0].tz, (min(seconds), max(seconds)))

    def _from_number(self, number: float) -> tuple[float, str | None]:
        """Take the clock that puts the number nearest to the training rows."""
        options = [round(number / ticks + zero, 3) for ticks, zero in _CLOCKS]
        with suppress(ValueError, OverflowError):
            options.append(
                pd.Timestamp(dt.datetime.strptime(f"{number:.0f}", "%Y%m%d")).timestamp()
            )
        first, last = self.span
        distance, seconds = min((max(first - s, s - last), s) for s in options)
        return (seconds, None) if distance < 15 * _YEAR else (np.nan, _UNREADABLE)

    def _parse(self, cell: Any) -> tuple[float, str | None]:
        if not looks_like_date(cell) and (found := readings(cell)):
            return self._from_number(next(iter(found.values())))
        moment, doubt = as_moment(cell, self.day_first)
        if moment is None:
            return np.nan, doubt
        if (moment.tz is None) != (self.zone is None):
            moved = moment.tz_localize(None).tz_localize(self.zone, True, "shift_forward")
            doubt = _ZONE if moment.utcoffset() or moved.utcoffset() else doubt
            moment = moved
        return moment.timestamp(), doubt

    def read(self, column: pd.Series) -> Reading:
        if column.dtype.kind == "M" and (column.dt.tz is None) == (self.zone is None):
            seconds, doubts = in_seconds(column), list[str]()
        else:
            seconds, doubts = Cells.of(column).read(self._parse)
        seconds = np.round(seconds, 3)  # JSON keeps no more.
        days = np.floor(seconds / _DAY)
        new_year = np.nan_to_num(days).astype("M8[D]").astype("M8[Y]").astype("M8[D]")
        parts = seconds, days - new_year.astype(float), (days + 3) % 7, seconds % _DAY // 3600
        return Reading(np.column_stack(parts), doubts)


def looks_like_duration(cell: Any) -> bool:
    """Tell whether a cell is a duration or a time of day, or text in the shape of one."""
    if isinstance(cell, str):
        return bool(_DURATION.fullmatch(cell))
    return isinstance(cell, dt.timedelta | dt.time | np.timedelta64)


@dataclass(frozen=True)
class Duration(Kind, stored_as="DurationColumn"):
    """A duration or a time of day, in seconds."""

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

    def read(self, column: pd.Series) -> Reading:
        if column.dtype.kind == "m":
            return Reading(in_seconds(column)[:, None])
        seconds, doubts = Cells.of(column).read(self._parse)
        return Reading(seconds[:, None], doubts)
