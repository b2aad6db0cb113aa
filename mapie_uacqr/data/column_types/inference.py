"""Infer the type of a column from the training rows alone."""

import re
from typing import Any

import pandas as pd

from mapie_uacqr.data.column_types.base import ColumnType, DistinctValues, Empty, is_missing_marker
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.numbers import BOOLEAN_VOCABULARIES, Number, parse_number
from mapie_uacqr.data.column_types.times import Date, Duration, looks_like_date, looks_like_duration
from mapie_uacqr.data.column_types.vectors import Vector
from mapie_uacqr.data.containers import holds_numbers

_DIGITS = re.compile(r"\d+")
#: Fraction of the non-missing rows that must parse as dates, durations or numbers for the column to
#: get that type. The other cells count as missing. A small value discards real categories, and at 1
#: a single typo makes a numeric column categorical.
_MIN_PARSED_FRACTION = 0.9
#: A categorical or text column also yields a numeric feature if at least this many of its distinct
#: values are numbers, and few are other text, such as "<0.4". A lower minimum would treat category
#: codes as ordered, and a higher one would treat a small table's measurements as mere categories.
_MIN_DISTINCT_NUMBERS = 20


def _are_identifiers(cells: DistinctValues, values: list[Any], all_numbers: bool) -> bool:
    """Return whether strings of digits are identifiers, such as store IDs, and not quantities.

    They are identifiers if one has a leading zero. Otherwise they must repeat, with at most one
    distinct value per two rows, and the column must not be text merely because of entries like
    "n/a". `values` has the distinct non-missing values, and `all_numbers` says whether each is a
    number.
    """
    if any(isinstance(v, str) and len(v) > 1 and v[0] == "0" and v.isdigit() for v in values):
        return True
    # Digits stored as text suggest identifiers, unless the column has a missing value written as
    # "?" or the like. That alone makes a CSV reader load quantities as text, so such a column is
    # not taken for identifiers.
    has_marker = all_numbers and len(values) < len(cells.values)
    return not has_marker and len(values) <= len(cells.positions) / 2


def infer_column_type(column: pd.Series) -> ColumnType:
    """Infer whether a training column holds numbers, dates and so on, and return its parser."""
    if column.isna().all():
        return Empty()
    if holds_numbers(column):
        return Number()
    if not isinstance(column.dtype, pd.CategoricalDtype) and (vector := Vector.fit(column)):
        return vector
    cells = DistinctValues.from_column(column)
    values = [value for value in cells.values if not is_missing_marker(value)]
    if not values:
        return Empty()

    def nearly_all(flags: list[bool]) -> bool:
        return cells.fraction_of_rows(flags) >= _MIN_PARSED_FRACTION * cells.fraction_of_rows(
            cells.present
        )

    if nearly_all([looks_like_date(v) for v in cells.values]) and (date := Date.fit(values)):
        return date
    if nearly_all([looks_like_duration(value) for value in cells.values]):
        return Duration()
    interpretations = [parse_number(value) for value in cells.values]
    numbers = [value for value, each in zip(cells.values, interpretations, strict=True) if each]
    numeric = nearly_all([bool(each) for each in interpretations])
    has_measurements = len(numbers) >= max(
        _MIN_DISTINCT_NUMBERS, _MIN_PARSED_FRACTION * len(values)
    )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categories.fit(cells, numeric or has_measurements)
    spellings = {str(value).lower() for value in values}
    if any(spellings <= pair for pair in BOOLEAN_VOCABULARIES):
        return Number()
    if not numeric:
        return Categories.fit(cells, has_measurements)
    digits = all(isinstance(value, str) and _DIGITS.fullmatch(value) for value in numbers)
    if digits and _are_identifiers(cells, values, len(numbers) == len(values)):
        return Categories.fit(cells, True)
    return Number.fit([each for each in interpretations if each])
