"""What all kinds of column share."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: What readers of CSV files take for a missing value, also among labels.
BLANKS = frozenset({"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"})
#: What else people and spreadsheets write for a missing number or date.
MARKS = BLANKS | {
    *("?", "??", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "*", "\\n"),
    *("n.a.", "n.d.", "nil", "missing", "unknown"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
}


class Reading(NamedTuple):
    """One column of a batch."""

    #: Shape (n_rows, width), with NaN for missing values.
    numbers: Floats
    #: What the user should know. Each continues a sentence that starts with the column's name.
    doubts: Sequence[str] = ()
    #: Each row's label, by descending frequency in training. -1 is a label that was not seen.
    codes: Ints | None = None

    def take(self, rows: slice | Ints) -> "Reading":
        """Select rows. The doubts stay with the whole batch."""
        return Reading(self.numbers[rows], codes=None if self.codes is None else self.codes[rows])


class Kind(Stored, ABC):
    """How one column is read. A cell's value never depends on the rest of its batch."""

    @abstractmethod
    def read(self, column: pd.Series) -> Reading:
        """Read a batch."""


@dataclass(frozen=True)
class Empty(Kind, stored_as="EmptyColumn"):
    """A column without a value in training, from which nothing could be learned."""

    def read(self, column: pd.Series) -> Reading:
        filled = Cells.of(column)
        doubt = "was empty at fit, so its values are ignored. Fit again on rows that have some."
        doubts = [doubt] if filled.share(filled.present) > 0.5 else []
        return Reading(np.empty((len(column), 0)), doubts)


def tidy(text: str) -> str:
    """Remove padding and invisible marks, and settle on one Unicode form."""
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def is_marked(cell: Any) -> bool:
    """Tell whether a cell is text that stands for a missing value."""
    return isinstance(cell, str) and cell.lower() in MARKS


class Cells(NamedTuple):
    """The distinct values of a column, so that each is read once. Text is tidied."""

    values: list[Any]
    #: Each row's position among `values`: -1 if it is missing.
    positions: Ints

    @classmethod
    def of(cls, column: pd.Series) -> "Cells":
        """Factorize a column of any dtype."""
        try:
            positions, values = pd.factorize(column)
        except TypeError:  # Unhashable cells.
            positions, values = pd.factorize(column.map(str, na_action="ignore"))
        cells = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values)
        return cls([tidy(v) if isinstance(v, str) else v for v in cells], positions)

    @property
    def present(self) -> list[bool]:
        """Whether each value is more than a missing mark."""
        return [not is_marked(value) for value in self.values]

    @property
    def is_full(self) -> bool:
        """Whether every row has a value."""
        return bool((self.positions >= 0).all()) and all(self.present)

    def by_row(self, results: Sequence[Any], missing: Any = np.nan) -> Any:
        """Hand each row the result of its value."""
        return np.array([*results, missing])[self.positions]

    def share(self, flags: Sequence[bool]) -> float:
        """Return the share of the rows whose value is flagged."""
        return float(self.by_row(flags, False).sum() / max(len(self.positions), 1))

    def read(self, parse: Callable[[Any], tuple[float, str | None]]) -> tuple[Floats, list[str]]:
        """Return each row's number, and each doubt once, with a value in place of its `{}`."""
        results = [(np.nan, None) if is_marked(v) else parse(v) for v in self.values]
        examples: dict[str, Any] = {}
        for value, (_, doubt) in zip(self.values, results, strict=True):
            if doubt is not None:
                examples.setdefault(doubt, value)
        doubts = [doubt.format(repr(str(value))) for doubt, value in examples.items()]
        return self.by_row([number for number, _ in results]), doubts
