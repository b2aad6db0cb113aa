"""One quantile as each member of an ensemble estimates it, and its summaries per row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats, Ints

_M = TypeVar("_M", bound="Members")


@dataclass(frozen=True)
class Members(ABC):
    """Members' estimates. A row may see only some members, such as its out-of-bag trees."""

    #: The last axis runs over the members.
    values: Floats

    @property
    def total(self) -> int:
        """The number of members in the whole ensemble."""
        return self.values.shape[-1]

    @property
    @abstractmethod
    def size(self) -> Ints:
        """The number of members that each row sees."""

    @abstractmethod
    def count_below(self, y: Floats) -> Ints:
        """Count the members strictly below `y`."""

    @abstractmethod
    def smallest(self, rank: Ints) -> Floats:
        """Return each row's order statistic. Ranks run from 1 to `size`."""

    @abstractmethod
    def std(self) -> Floats:
        """Return the standard deviation."""

    @abstractmethod
    def of_rows(self, rows: Ints) -> "Members":
        """Keep some rows."""

    def with_values(self: _M, values: Floats) -> _M:
        """Give the same members other values."""
        return replace(self, values=values)

    def negated(self: _M) -> _M:
        """Mirror the members at zero."""
        return self.with_values(-self.values)

    def iqr(self) -> Floats:
        """Return the interquartile range, with NumPy's default linear interpolation."""
        return self._percentile(0.75) - self._percentile(0.25)

    def _percentile(self, share: float) -> Floats:
        position = share * (self.size - 1)
        rank = position.astype(np.intp) + 1
        low, high = self.smallest(rank), self.smallest(np.minimum(rank + 1, self.size))
        return low + (position - (rank - 1)) * (high - low)


@dataclass(frozen=True)
class RowMembers(Members):
    """Each row has its own values, of shape (n_rows, n_members)."""

    #: Which members each row sees, in the shape of `values`. None is all of them.
    present: Bools | None = None

    @cached_property
    def size(self) -> Ints:
        if self.present is None:
            return np.full(len(self.values), self.total)
        return self.present.sum(axis=1)

    @cached_property
    def _visible(self) -> Floats:
        return self.values if self.present is None else np.where(self.present, self.values, np.inf)

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self._visible, axis=1)

    def count_below(self, y: Floats) -> Ints:
        return np.count_nonzero(self._visible < y[:, None], axis=1)

    def smallest(self, rank: Ints) -> Floats:
        return self._sorted[np.arange(len(rank)), rank - 1]

    def std(self) -> Floats:
        if self.present is None:
            return self.values.std(axis=1)
        return self.values.std(axis=1, where=self.present)

    def of_rows(self, rows: Ints) -> "RowMembers":
        return RowMembers(self.values[rows], None if self.present is None else self.present[rows])


@dataclass(frozen=True)
class SharedMembers(Members):
    """All rows share one set of values, of shape (n_members,), and see different subsets.

    This is one new sample as the out-of-bag ensemble of every training row sees it.
    The values are sorted once, and never copied for each row.
    """

    #: Shape (n_members, n_rows).
    present: Bools
    #: The column sums of `present`.
    counts: Ints
    #: Each row's fold, and what each fold adds to the values.
    folds: Ints
    offsets: Floats

    @property
    def offset(self) -> Floats:
        """What is added to the values of each row."""
        return self.offsets[self.folds]

    @property
    def size(self) -> Ints:
        return self.counts

    def negated(self) -> "SharedMembers":
        return replace(self, values=-self.values, offsets=-self.offsets)

    def count_below(self, y: Floats) -> Ints:
        return (self.present & (self.values[:, None] + self.offset < y)).sum(axis=0)

    def smallest(self, rank: Ints) -> Floats:
        order = np.argsort(self.values)
        narrow = np.min_scalar_type(self.total)
        wanted = rank.astype(narrow)
        seen, position = np.zeros_like(wanted), np.zeros_like(wanted)
        present = self.present.view(np.uint8)
        for member in order:
            seen += present[member]
            position += (seen < wanted).view(np.uint8)
        return self.values[order][position] + self.offset

    def std(self) -> Floats:
        centred = self.values - np.median(self.values)
        mean, square = np.stack([centred, centred**2]) @ self.present / self.counts
        return np.sqrt(np.maximum(square - mean**2, 0))

    def of_rows(self, rows: Ints) -> "SharedMembers":
        return SharedMembers(
            self.values, self.present[:, rows], self.counts[rows], self.folds[rows], self.offsets
        )
