"""Parse categorical columns and free text."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr.data.column_types.base import (
    CSV_MISSING_VALUES,
    ColumnType,
    ColumnValues,
    DistinctValues,
    normalize_text,
)

#: Maximum number of words in a free-text column that get an indicator feature. A small value loses
#: informative words, and a large one slows the fit with rare words.
_MAX_WORDS = 100
#: The user is warned of categories unseen in training if they look misspelled or fill most of a
#: batch, unless training suggests that a new row has an unseen category with at least this
#: probability, as in a column of identifiers. A small value hides misspellings, and a large one
#: gives false alarms.
_MAX_UNSEEN_PROBABILITY = 0.25
_WORD = re.compile(r"\w\w+")
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?")


def _as_category(cell: Any) -> str | None:
    """Return a cell's category as text, or None if a CSV reader would treat it as missing."""
    return None if str(cell).lower() in CSV_MISSING_VALUES else str(cell)


# Cache the standardized spellings of categories, because the same ones recur in every batch.
@lru_cache(maxsize=4096)
def canonical_form(category: str) -> str:
    """Return a standard spelling of a category, so that variants of one value compare equal.

    Case is ignored, and UTF-8 that was decoded as Windows-1252 is repaired. "007", "7" and "7.0"
    all become "7", "true" becomes "1", and a date loses the time "00:00:00".
    """
    if not category.isascii():
        with suppress(UnicodeError):
            # Repair UTF-8 text that was wrongly decoded as Windows-1252.
            category = normalize_text(category.encode("cp1252").decode())
    category = category.casefold()
    category = {"true": "1", "false": "0"}.get(category, category).removesuffix(" 00:00:00")
    return f"{Decimal(category).normalize():f}" if _PLAIN_NUMBER.fullmatch(category) else category


def _letters_only(category: str) -> str:
    """Return a category in lower case without accents, spaces or punctuation, to spot typos.

    The category is returned unchanged unless the result is three or more letters with no digits.
    """
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", category.casefold())))
    return letters if len(letters) > 2 and letters.isalpha() else category


@dataclass(frozen=True)
class Categories(ColumnType, stored_as="LabelColumn"):
    """A parser for a categorical column with any number of categories.

    Each row gets an integer that identifies its category. Categories that are numbers also yield
    their numeric value, and free text also yields an indicator for each of its most common words.
    """

    #: The training categories by descending frequency. None stands for a missing value.
    levels: tuple[str | None, ...]
    #: Estimated probability that a new row has an unseen category. It is about the fraction of
    #: training rows whose category occurs only once (the Good-Turing estimate).
    unseen_probability: float
    #: Whether the categories are numbers, such as store IDs, whose value is a feature too.
    is_numeric: bool
    #: For free text, the words that get an indicator feature. Otherwise empty.
    words: tuple[str, ...]
    #: Categories that occur in the calibration rows but not in the training rows. They are encoded
    #: as unknown, but are exempt from the warning about unseen categories.
    calibration_levels: frozenset[str | None] = frozenset()

    @classmethod
    def fit(cls, cells: DistinctValues, digits: bool) -> "Categories":
        """Learn the categories, and any common words, from a training column."""
        counts = Counter(cells.by_row([_as_category(cell) for cell in cells.values], None).tolist())
        singleton_fraction = sum(n == 1 for n in counts.values()) / len(cells.positions)
        words: Counter[str] = Counter()
        if singleton_fraction > 0.1 and not digits:
            words.update(
                w for text in counts for w in set(_WORD.findall(canonical_form(text or "")))
            )
        common = sorted((w for w in words if words[w] >= 5), key=lambda w: (-words[w], w))
        # If nearly every row has its own category, as with identifiers, do not store the categories
        # that occur only once, since they are unlikely to recur.
        kept = [category for category, n in counts.items() if n > 1 or singleton_fraction < 0.9]
        kept.sort(
            key=lambda category: (-counts[category], canonical_form(category or ""), category or "")
        )
        unseen_probability = min(singleton_fraction + 0.5 / len(cells.positions), 1.0)
        return cls(tuple(kept), unseen_probability, digits, tuple(common[:_MAX_WORDS]))

    def allowing_categories(self, column: pd.Series) -> "Categories":
        """Return a copy of this parser that does not warn of `column`'s categories as unseen.

        They are still encoded as unknown if they did not occur in the training rows.
        """
        if self.unseen_probability >= _MAX_UNSEEN_PROBABILITY:
            return self
        categories = frozenset(map(_as_category, DistinctValues.from_column(column).values))
        return replace(self, calibration_levels=categories.difference(self.levels))

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        return {category: code for code, category in enumerate(self.levels)}

    @cached_property
    def _codes_by_canonical_form(self) -> dict[str, list[int]]:
        """The training categories' integer codes, keyed by normalized spelling ("007" as "7")."""
        groups: dict[str, list[int]] = {}
        for category, code in self._codes.items():
            if category is not None:
                groups.setdefault(canonical_form(category), []).append(code)
        return groups

    @cached_property
    def _by_letters(self) -> dict[str, str]:
        """The training categories, keyed by their spelling without accents or punctuation."""
        return {
            _letters_only(category): category for category in self.levels if category is not None
        }

    def _match(self, category: str | None) -> list[int]:
        """Return the integer codes of the training categories matching `category`, or [-1].

        An exact match takes precedence. Otherwise all categories match that differ only in case or
        formatting, as "007" and "7" do.
        """
        if category in self._codes or category is None:
            return [self._codes.get(category, -1)]
        return self._codes_by_canonical_form.get(canonical_form(category), [-1])

    def _warnings(
        self, cells: DistinctValues, categories: list[str | None], matches: list[list[int]]
    ) -> list[str]:
        """Return warnings about ambiguous, misspelled or unexpectedly many unseen categories.

        For each distinct value of the column, `categories` has its text, and `matches` has the
        integer codes of the training categories that it matches.
        """
        warnings = [
            f"has the category {category!r}, which could be any of "
            f"{[self.levels[c] for c in codes]}. Spell it as at fit."
            for category, codes in zip(categories, matches, strict=True)
            if len(codes) > 1
        ][:1]
        filled = [category is not None for category in categories]
        unknown = [
            category is not None and codes == [-1] and category not in self.calibration_levels
            for category, codes in zip(categories, matches, strict=True)
        ]
        for category in (
            map(str, compress(categories, unknown))
            if self.unseen_probability < _MAX_UNSEEN_PROBABILITY
            else ()
        ):
            if "\ufffd" in category or _letters_only(category) in self._by_letters:
                warnings.append(
                    f"has the category {category!r}, which counts as new but looks misspelled or "
                    "wrongly decoded. Spell it as at fit."
                )
                break
        n_filled, n_unknown = (cells.by_row(flags, False).sum() for flags in (filled, unknown))
        mostly_unknown = (
            n_unknown > n_filled / 2 and self.unseen_probability < _MAX_UNSEEN_PROBABILITY
        )
        if (
            mostly_unknown
            and stats.binom.sf(n_unknown - 1, n_filled, self.unseen_probability) < 0.01
        ):
            warnings.append(
                "has mostly categories that fit did not see, such as "
                f"{categories[unknown.index(True)]!r} where it saw {self.levels[0]!r}. "
                "Spell them as at fit, or fit again with them."
            )
        return warnings

    def read(self, column: pd.Series) -> ColumnValues:
        cells = DistinctValues.from_column(column)
        categories = [_as_category(cell) for cell in cells.values]
        matches = [self._match(category) for category in categories]
        # Store the features that indicate a word's presence in free text as booleans, to save
        # memory. Floats are needed only if the categories are numbers, whose value is a feature.
        dtype = float if self.is_numeric else bool
        numbers = np.zeros((len(categories) + 1, self.is_numeric + len(self.words)), dtype)
        texts = (
            [canonical_form(category or "") for category in (*categories, None)]
            if numbers.size
            else []
        )
        for row, text in enumerate(texts):
            if self.is_numeric:
                numbers[row, 0] = float(text) if _PLAIN_NUMBER.fullmatch(text) else np.nan
            else:
                words_in_text = set(_WORD.findall(text))
                numbers[row] = [word in words_in_text for word in self.words]
        codes = cells.by_row([codes[0] for codes in matches], self._codes.get(None, -1))
        return ColumnValues(
            numbers[cells.positions], self._warnings(cells, categories, matches), codes
        )
