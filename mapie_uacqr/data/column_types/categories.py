"""Categories and free text."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr.data.column_types.base import BLANKS, Cells, Kind, Reading, tidy

_MOST_WORDS = 100
#: From this chance on, a new label is no cause for doubt.
_OFTEN_NEW = 0.25
_WORD = re.compile(r"\w\w+")
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?")


def _exact(cell: Any) -> str | None:
    """Return a label as it is written. A blank is missing, as it would be after a CSV file."""
    return None if str(cell).lower() in BLANKS else str(cell)


def essence(label: str) -> str:
    """Return what is left of a label in any case and encoding, and as a number or a boolean."""
    if not label.isascii():
        with suppress(UnicodeError):
            label = tidy(label.encode("cp1252").decode())  # UTF-8 that Windows has misread.
    label = label.casefold()
    label = {"true": "1", "false": "0"}.get(label, label).removesuffix(" 00:00:00")
    return f"{Decimal(label).normalize():f}" if _PLAIN_NUMBER.fullmatch(label) else label


def _letters(label: str) -> str:
    """Return a label without its accents and punctuation, if that leaves a word."""
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", label.casefold())))
    return letters if len(letters) > 2 and letters.isalpha() else label


@dataclass(frozen=True)
class Labels(Kind, stored_as="LabelColumn"):
    """Labels, however many. Digits keep their value too, and free text its commonest words."""

    #: By descending frequency. None is the missing value.
    levels: tuple[str | None, ...]
    #: The chance that a new row's label is none of them.
    novel: float
    digits: bool
    words: tuple[str, ...]
    #: Labels of the rows that were kept for calibration. They count as new, and cause no warning.
    expected: frozenset[str | None] = frozenset()

    @classmethod
    def of(cls, cells: Cells, digits: bool) -> "Labels":
        """Learn from the training cells."""
        counts = Counter(cells.by_row([_exact(cell) for cell in cells.values], None).tolist())
        lone = sum(n == 1 for n in counts.values()) / len(cells.positions)
        words: Counter[str] = Counter()
        if lone > 0.1 and not digits:
            words.update(w for text in counts for w in set(_WORD.findall(essence(text or ""))))
        common = sorted((w for w in words if words[w] >= 5), key=lambda w: (-words[w], w))
        # Where nearly every row has its own label, none will be seen again.
        kept = [label for label, n in counts.items() if n > 1 or lone < 0.9]
        kept.sort(key=lambda label: (-counts[label], essence(label or ""), label or ""))
        novel = min(lone + 0.5 / len(cells.positions), 1.0)
        return cls(tuple(kept), novel, digits, tuple(common[:_MOST_WORDS]))

    def expecting(self, column: pd.Series) -> "Labels":
        """Return this kind, which reads as before but has no doubt about a column's labels."""
        if self.novel >= _OFTEN_NEW:
            return self
        labels = frozenset(map(_exact, Cells.of(column).values))
        return replace(self, expected=labels.difference(self.levels))

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        return {label: code for code, label in enumerate(self.levels)}

    @cached_property
    def _alike(self) -> dict[str, list[int]]:
        alike: dict[str, list[int]] = {}
        for label, code in self._codes.items():
            if label is not None:
                alike.setdefault(essence(label), []).append(code)
        return alike

    @cached_property
    def _by_letters(self) -> dict[str, str]:
        return {_letters(label): label for label in self.levels if label is not None}

    def _match(self, label: str | None) -> list[int]:
        if label in self._codes or label is None:
            return [self._codes.get(label, -1)]
        return self._alike.get(essence(label), [-1])

    def _doubts(self, cells: Cells, labels: list[str | None], found: list[list[int]]) -> list[str]:
        doubts = [
            f"has the label {label!r}, which could be any of {[self.levels[c] for c in codes]}. "
            "Spell it as at fit."
            for label, codes in zip(labels, found, strict=True)
            if len(codes) > 1
        ][:1]
        filled = [label is not None for label in labels]
        unknown = [
            label is not None and codes == [-1] and label not in self.expected
            for label, codes in zip(labels, found, strict=True)
        ]
        for label in map(str, compress(labels, unknown)) if self.novel < _OFTEN_NEW else ():
            if "\ufffd" in label or _letters(label) in self._by_letters:
                doubts.append(
                    f"has the label {label!r}, which counts as new but looks misspelled or wrongly "
                    "decoded. Spell it as at fit."
                )
                break
        n_filled, n_unknown = (cells.by_row(flags, False).sum() for flags in (filled, unknown))
        mostly = n_unknown > n_filled / 2 and self.novel < _OFTEN_NEW
        if mostly and stats.binom.sf(n_unknown - 1, n_filled, self.novel) < 0.01:
            doubts.append(
                f"has mostly labels that fit did not see, such as {labels[unknown.index(True)]!r} "
                f"where it saw {self.levels[0]!r}. Spell them as at fit, or fit again with them."
            )
        return doubts

    def read(self, column: pd.Series) -> Reading:
        cells = Cells.of(column)
        labels = [_exact(cell) for cell in cells.values]
        found = [self._match(label) for label in labels]
        dtype = float if self.digits else bool  # A whole batch's words are held at once.
        numbers = np.zeros((len(labels) + 1, self.digits + len(self.words)), dtype)
        texts = [essence(label or "") for label in (*labels, None)] if numbers.size else []
        for row, text in enumerate(texts):
            if self.digits:
                numbers[row, 0] = float(text) if _PLAIN_NUMBER.fullmatch(text) else np.nan
            else:
                held = set(_WORD.findall(text))
                numbers[row] = [word in held for word in self.words]
        codes = cells.by_row([codes[0] for codes in found], self._codes.get(None, -1))
        return Reading(numbers[cells.positions], self._doubts(cells, labels, found), codes)
