"""The base class of the column types, and shared tools for parsing text and missing values."""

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

#: Lower-case strings that CSV readers treat as missing. They count as missing in every column,
#: including a categorical one.
CSV_MISSING_VALUES = frozenset(
    {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
)
#: Lower-case strings that count as missing in a column of numbers or dates, including spreadsheet
#: error codes. In a categorical column, only those also in `CSV_MISSING_VALUES` count as missing,
#: since the others may be real categories.
MISSING_MARKERS = CSV_MISSING_VALUES | {
    *("?", "??", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", "*", "\\n"),
    *("n.a.", "n.d.", "nil", "missing", "unknown"),
    *("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
}


class ColumnValues(NamedTuple):
    """The parsed values of one column, for one batch of rows."""

    #: The numeric features that the column yields, of shape (n_rows, n_features). NaN is missing.
    numbers: Floats
    #: Warnings for the user. Each is the rest of a sentence that starts with the column's name.
    warnings: Sequence[str] = ()
    #: For a categorical column, each row's category code: 0 for the most frequent training
    #: category, 1 for the next, and -1 for an unknown category. None for other columns.
    codes: Ints | None = None

    def take(self, rows: slice | Ints) -> "ColumnValues":
        """Return the values of the selected rows, without the column's parsing warnings."""
        return ColumnValues(
            self.numbers[rows], codes=None if self.codes is None else self.codes[rows]
        )


class ColumnType(Stored, ABC):
    """A parser for one column, whose format was learned from the training rows.

    The value parsed from a cell never depends on the other rows of the batch.
    """

    @abstractmethod
    def read(self, column: pd.Series) -> ColumnValues:
        """Parse a column into numeric features, integer codes of categories, and warnings."""


@dataclass(frozen=True)
class Empty(ColumnType, stored_as="EmptyColumn"):
    """A column whose training values were all missing. It yields no features."""

    def read(self, column: pd.Series) -> ColumnValues:
        cells = DistinctValues.from_column(column)
        message = "was empty at fit, so its values are ignored. Fit again on rows that have some."
        warnings = [message] if cells.fraction_of_rows(cells.present) > 0.5 else []
        return ColumnValues(np.empty((len(column), 0)), warnings)


def normalize_text(text: str) -> str:
    """Return `text` in Unicode form NFKC, with single spaces and no padding or zero-width marks."""
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def is_missing_marker(cell: Any) -> bool:
    """Return whether a cell is text that stands for a missing value, such as "n/a" or "?"."""
    return isinstance(cell, str) and cell.lower() in MISSING_MARKERS


class DistinctValues(NamedTuple):
    """The distinct values of a column, so that a value that repeats is parsed only once."""

    #: The distinct values other than NaN and None. Text has passed through `normalize_text`.
    values: list[Any]
    #: For each row, the index of its value in `values`, or -1 if the cell is NaN or None.
    positions: Ints

    @classmethod
    def from_column(cls, column: pd.Series) -> "DistinctValues":
        """Find the distinct values of a column of any dtype."""
        # For a categorical column, factorize the underlying array and not the Series, which saves
        # the time of building a new pandas index of its categories.
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        try:
            positions, values = pd.factorize(column.array if is_categorical else column)
        except TypeError:  # Lists and dicts cannot be hashed, so compare them as text.
            positions, values = pd.factorize(column.map(str, na_action="ignore"))
        cells = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values)
        return cls([normalize_text(v) if isinstance(v, str) else v for v in cells], positions)

    @property
    def present(self) -> list[bool]:
        """For each distinct value, whether it is real data and not a marker such as "n/a"."""
        return [not is_missing_marker(value) for value in self.values]

    def by_row(self, results: Sequence[Any], missing: Any = np.nan) -> Any:
        """Expand one result per distinct value to one per row. NaN cells get `missing`."""
        return np.array([*results, missing])[self.positions]

    def fraction_of_rows(self, flags: Sequence[bool]) -> float:
        """Return the fraction of rows whose value is flagged, given a flag per distinct value."""
        return float(self.by_row(flags, False).sum() / max(len(self.positions), 1))

    def read(self, parse: Callable[[Any], tuple[float, str | None]]) -> tuple[Floats, list[str]]:
        """Parse each distinct value of a column, and return one number per row and any warnings.

        `parse` returns a number, and None or a warning message with the placeholder `{}`. Each
        message is reported once, with the first value that caused it in place of `{}`.
        """
        results = [(np.nan, None) if is_missing_marker(v) else parse(v) for v in self.values]
        examples: dict[str, Any] = {}
        for value, (_, template) in zip(self.values, results, strict=True):
            if template is not None:
                examples.setdefault(template, value)
        warnings = [template.format(repr(str(value))) for template, value in examples.items()]
        return self.by_row([number for number, _ in results]), warnings
