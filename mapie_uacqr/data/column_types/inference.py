"""Decide, from the training rows alone, what kind of column this is."""

import re
from typing import Any

import pandas as pd

from mapie_uacqr.data.column_types.base import Cells, Empty, Kind, is_marked
from mapie_uacqr.data.column_types.categories import Labels
from mapie_uacqr.data.column_types.numbers import FLAG_PAIRS, Number, readings
from mapie_uacqr.data.column_types.times import Date, Duration, looks_like_date, looks_like_duration
from mapie_uacqr.data.column_types.vectors import Vector
from mapie_uacqr.data.containers import holds_numbers

_DIGITS = re.compile(r"\d+")
#: The share of the filled rows that must be of a kind. The others are reported, as missing.
_NEARLY_ALL = 0.9


def _are_codes(cells: Cells, values: list[Any], all_numbers: bool) -> bool:
    """Tell digits that name something, such as a store, from digits that count something."""
    if any(isinstance(v, str) and len(v) > 1 and v[0] == "0" and v.isdigit() for v in values):
        return True
    # A missing mark explains why numbers came as text. Without one, the text was meant.
    marked = all_numbers and len(values) < len(cells.values)
    return not marked and len(values) <= len(cells.positions) / 2


def kind_of_column(column: pd.Series) -> Kind:
    """Return how to read this column, in this batch and in every later one."""
    if column.isna().all():
        return Empty()
    if holds_numbers(column):
        return Number()
    if not isinstance(column.dtype, pd.CategoricalDtype) and (vector := Vector.of(column)):
        return vector
    cells = Cells.of(column)
    values = [value for value in cells.values if not is_marked(value)]
    if not values:
        return Empty()

    def nearly_all(flags: list[bool]) -> bool:
        return cells.share(flags) >= _NEARLY_ALL * cells.share(cells.present)

    if nearly_all([looks_like_date(v) for v in cells.values]) and (date := Date.of(values)):
        return date
    if nearly_all([looks_like_duration(value) for value in cells.values]):
        return Duration()
    found = [readings(value) for value in cells.values]
    numbers = [value for value, each in zip(cells.values, found, strict=True) if each]
    numeric = nearly_all([bool(each) for each in found])
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Labels.of(cells, numeric)
    spelled = {str(value).lower() for value in values}
    if any(spelled <= pair for pair in FLAG_PAIRS):
        return Number()
    if not numeric:
        return Labels.of(cells, False)
    digits = all(isinstance(value, str) and _DIGITS.fullmatch(value) for value in numbers)
    if digits and _are_codes(cells, values, len(numbers) == len(values)):
        return Labels.of(cells, True)
    return Number.spelled_as([each for each in found if each])
