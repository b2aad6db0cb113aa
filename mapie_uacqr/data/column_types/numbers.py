"""Parse columns of numbers and booleans, whether they have a numeric dtype or are text."""

import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.column_types.base import ColumnType, ColumnValues, DistinctValues
from mapie_uacqr.data.containers import as_floats, holds_numbers

#: The numeric value of each lower-case word for true or false.
BOOLEAN_WORDS = {
    **dict.fromkeys(("true", "yes", "t", "y"), 1.0),
    **dict.fromkeys(("false", "no", "f", "n"), 0.0),
}
#: A text column is boolean only if all its values come from one of these sets. A column of "F" and
#: "N", for example, is categorical.
BOOLEAN_VOCABULARIES = ({"true", "t", "false", "f"}, {"yes", "y", "no", "n"})
_CURRENCY = re.compile(
    r"(?:US|[ACR])?[$\xa2-\xa5\u20a0-\u20c0]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN"
)
#: For each decimal mark, "." and ",", the pattern of an unsigned number with optional thousands
#: separators. Digits may also be grouped in twos, as in India.
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"(?=.*\d)([1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{2,3}})*[{other} '\u2019]\d{{3}}|\d*)"
        rf"(?:[{mark}](\d*))?(e[+-]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_UNREADABLE = "holds numbers, but {} is not one, so it counts as missing. Correct it, or pass NaN."
_AMBIGUOUS = (
    "has numbers such as {}, whose separator may mark decimals or thousands. Convert the column, "
    "as with read_csv(decimal=..., thousands=...)."
)


def parse_number(cell: Any) -> dict[str, float]:
    """Return a cell's numeric value under each decimal mark, "." or ",", that can parse it.

    "1,234" gives {".": 1234.0, ",": 1.234}, and a cell that is not a number gives {}. Currency
    symbols, percentages and negative amounts in parentheses are understood.
    """
    if isinstance(cell, Real | Decimal | np.bool_):
        return dict.fromkeys(_NUMBER_PATTERNS, float(cell))
    if not isinstance(cell, str):
        return {}
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_NUMBER_PATTERNS, float(cell))
    text, factor = _CURRENCY.sub("", cell).replace("\u2212", "-").strip(), 1.0
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if text.endswith("%"):
        text, factor = text[:-1], 100.0
    if text.startswith("-") or text.endswith("-"):
        factor = -factor
    parsed = {}
    for mark, pattern in _NUMBER_PATTERNS.items():
        if match := pattern.fullmatch(text.strip("+- ")):
            whole = re.sub(r"\D", "", match[1])
            parsed[mark] = float(f"0{whole}.{match[2] or 0}{match[3] or ''}") / factor
    return parsed


@dataclass(frozen=True)
class Number(ColumnType, stored_as="NumberColumn"):
    """A parser for a column of numbers. Booleans are read as 0 and 1."""

    #: The decimal mark, "." or ",", or None if the training rows gave no evidence for either.
    decimal_mark: str | None = None
    #: Whether the training rows left it open if "." or "," marks decimals. If so, a cell that can
    #: be read both ways, such as "1,234", causes a warning.
    mark_is_guessed: bool = False

    @classmethod
    def fit(cls, parsed: list[dict[str, float]]) -> "Number":
        """Return a parser that uses the training column's decimal mark, "." or ",".

        For each training value, `parsed` maps each mark that could apply to the resulting number.
        """
        votes = Counter(mark for each in parsed if len(each) == 1 for mark in each)
        if votes:
            return cls(votes.most_common(1)[0][0])
        ambiguous = [each for each in parsed if len(set(each.values())) > 1]
        if not ambiguous:
            return cls()
        # Every separator is followed by three digits, as in "1,234", so it could mark decimals or
        # thousands. If some values have no separator at all, thousands are the more likely meaning.
        has_comma = abs(ambiguous[0]["."]) > abs(ambiguous[0][","])
        some_lack_separator = len(ambiguous) < len(parsed)
        if has_comma:
            return cls(".", mark_is_guessed=not some_lack_separator)
        return cls(
            "," if some_lack_separator and len(ambiguous) >= 10 else ".",
            mark_is_guessed=some_lack_separator,
        )

    def _parse(self, cell: Any) -> tuple[float, str | None]:
        """Return a cell's number, or NaN if unreadable, and a warning message or None."""
        if isinstance(cell, str) and cell.lower() in BOOLEAN_WORDS:
            return BOOLEAN_WORDS[cell.lower()], None
        if not (parsed := parse_number(cell)):
            return np.nan, _UNREADABLE
        value = parsed.get(self.decimal_mark or ".", next(iter(parsed.values())))
        is_ambiguous = len(set(parsed.values())) > 1 and (
            self.mark_is_guessed or (not self.decimal_mark and "," in cell)
        )
        return value, _AMBIGUOUS if is_ambiguous else None

    def read(self, column: pd.Series) -> ColumnValues:
        if holds_numbers(column):
            return ColumnValues(as_floats(column)[:, None])
        numbers, warnings = DistinctValues.from_column(column).read(self._parse)
        return ColumnValues(numbers[:, None], warnings)
