"""Numbers and booleans, typed or as text."""

import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.data.column_types.base import Cells, Kind, Reading
from mapie_uacqr.data.containers import as_floats, holds_numbers

FLAGS = {
    **dict.fromkeys(("true", "yes", "t", "y"), 1.0),
    **dict.fromkeys(("false", "no", "f", "n"), 0.0),
}
#: A column holds booleans only if it keeps to one pair. "F" and "N" are labels.
FLAG_PAIRS = ({"true", "t", "false", "f"}, {"yes", "y", "no", "n"})
_CURRENCY = re.compile(
    r"(?:US|[ACR])?[$\xa2-\xa5\u20a0-\u20c0]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN"
)
#: The digits under each decimal mark. Thousands may also be grouped by twos, as in India.
_DIGITS = {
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


def readings(cell: Any) -> dict[str, float]:
    """Return a cell's value under each decimal mark that it can be read with."""
    if isinstance(cell, Real | Decimal | np.bool_):
        return dict.fromkeys(_DIGITS, float(cell))
    if not isinstance(cell, str):
        return {}
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_DIGITS, float(cell))
    text, factor = _CURRENCY.sub("", cell).replace("\u2212", "-").strip(), 1.0
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if text.endswith("%"):
        text, factor = text[:-1], 100.0
    if text.startswith("-") or text.endswith("-"):
        factor = -factor
    found = {}
    for mark, pattern in _DIGITS.items():
        if match := pattern.fullmatch(text.strip("+- ")):
            whole = re.sub(r"\D", "", match[1])
            found[mark] = float(f"0{whole}.{match[2] or 0}{match[3] or ''}") / factor
    return found


@dataclass(frozen=True)
class Number(Kind, stored_as="NumberColumn"):
    """A column of numbers. Booleans are 0 and 1."""

    #: The decimal mark, if the training rows showed it.
    mark: str | None = None
    #: Whether the training rows could be read with the other mark too.
    guessed: bool = False

    @classmethod
    def spelled_as(cls, found: list[dict[str, float]]) -> "Number":
        """Learn the decimal mark from the `readings` of the training cells."""
        votes = Counter(mark for each in found if len(each) == 1 for mark in each)
        if votes:
            return cls(votes.most_common(1)[0][0])
        twofold = [each for each in found if len(set(each.values())) > 1]
        if not twofold:
            return cls()
        # Every separator has three digits after it. Thousands leave small numbers without one.
        has_comma = abs(twofold[0]["."]) > abs(twofold[0][","])
        some_bare = len(twofold) < len(found)
        if has_comma:
            return cls(".", guessed=not some_bare)
        return cls("," if some_bare and len(twofold) >= 10 else ".", guessed=some_bare)

    def _parse(self, cell: Any) -> tuple[float, str | None]:
        if isinstance(cell, str) and cell.lower() in FLAGS:
            return FLAGS[cell.lower()], None
        if not (found := readings(cell)):
            return np.nan, _UNREADABLE
        value = found.get(self.mark or ".", next(iter(found.values())))
        unsure = len(set(found.values())) > 1 and (self.guessed or (not self.mark and "," in cell))
        return value, _AMBIGUOUS if unsure else None

    def read(self, column: pd.Series) -> Reading:
        if holds_numbers(column):
            return Reading(as_floats(column)[:, None])
        numbers, doubts = Cells.of(column).read(self._parse)
        return Reading(numbers[:, None], doubts)
