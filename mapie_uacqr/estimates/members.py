"""The ensemble members' estimates of one quantile, and their summary statistics for each row.

UACQR-P uses order statistics of the members' estimates, and UACQR-S uses their spread.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats, Ints

_M = TypeVar("_M", bound="Members")


@dataclass(frozen=True)
class Members(ABC):
    """Each ensemble member's estimate of one conditional quantile, for a set of rows.

    Only some members may be visible to a row, such as the trees for which the row is out-of-bag.
    Every statistic of a row is taken over its visible members.
    """

    #: The estimates of the quantile. The last axis runs over the ensemble members.
    values: Floats

    @property
    def n_members(self) -> int:
        """The number of members in the whole ensemble."""
        return self.values.shape[-1]

    @property
    @abstractmethod
    def n_visible(self) -> Ints:
        """The number of ensemble members that are visible to each row, of shape (n_rows,)."""

    @abstractmethod
    def count_below(self, y: Floats) -> Ints:
        """Return for each row how many visible members' estimates are strictly below its `y`."""

    @abstractmethod
    def order_statistic(self, rank: Ints) -> Floats:
        """Return each row's `rank`-th smallest estimate among its visible members, from rank 1."""

    @abstractmethod
    def std(self) -> Floats:
        """Return each row's standard deviation of the visible members' estimates (ddof=0)."""

    @abstractmethod
    def take(self, rows: Ints) -> "Members":
        """Return the members' estimates for the rows at the given positions."""

    def with_values(self: _M, values: Floats) -> _M:
        """Return a copy with the estimates replaced by `values`, and the same visible members."""
        return replace(self, values=values)

    def negated(self: _M) -> _M:
        """Return a copy with negated estimates, so that a lower end can be treated as an upper."""
        return self.with_values(-self.values)

    def iqr(self) -> Floats:
        """Return each row's interquartile range of the visible members' estimates."""
        return self._percentile(0.75) - self._percentile(0.25)

    def _percentile(self, fraction: float) -> Floats:
        """Return each row's quantile of the visible estimates, interpolated as NumPy does."""
        position = fraction * (self.n_visible - 1)
        rank = position.astype(np.intp) + 1
        low, high = (
            self.order_statistic(rank),
            self.order_statistic(np.minimum(rank + 1, self.n_visible)),
        )
        return low + (position - (rank - 1)) * (high - low)


@dataclass(frozen=True)
class RowMembers(Members):
    """Members' estimates that differ by row: `values` has shape (n_rows, n_members)."""

    #: Whether each member is visible to each row, of shape (n_rows, n_members). None means that all
    #: members are visible.
    present: Bools | None = None

    @cached_property
    def n_visible(self) -> Ints:
        if self.present is None:
            return np.full(len(self.values), self.n_members)
        return self.present.sum(axis=1)

    @cached_property
    def _visible(self) -> Floats:
        """The estimates, with infinity for members that are not visible, so that they sort last."""
        return self.values if self.present is None else np.where(self.present, self.values, np.inf)

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self._visible, axis=1)

    def count_below(self, y: Floats) -> Ints:
        return np.count_nonzero(self._visible < y[:, None], axis=1)

    def order_statistic(self, rank: Ints) -> Floats:
        return self._sorted[np.arange(len(rank)), rank - 1]

    def std(self) -> Floats:
        if self.present is None:
            return self.values.std(axis=1)
        return self.values.std(axis=1, where=self.present)

    def take(self, rows: Ints) -> "RowMembers":
        return RowMembers(self.values[rows], None if self.present is None else self.present[rows])


@dataclass(frozen=True)
class SharedMembers(Members):
    """Members' estimates at one test point, as seen by each training row's out-of-bag ensemble.

    Here a "row" is a training row. All rows share one array `values` of shape (n_members,), and
    differ in which members are visible to them. Sharing the array avoids copying and sorting it for
    each row.
    """

    #: Whether each member is out-of-bag for each training row, of shape (n_members, n_rows).
    present: Bools
    #: The number of out-of-bag members of each training row: the column sums of `present`.
    counts: Ints
    #: The cross-validation fold of each training row, of shape (n_rows,).
    folds: Ints
    #: For each fold, the amount added to every member's estimate, of shape (n_folds,). If the
    #: members estimate residuals, this comes from the fold's point prediction at the test point.
    offsets: Floats

    @property
    def row_offsets(self) -> Floats:
        """The amount added to the members' estimates for each training row: its fold's offset."""
        return self.offsets[self.folds]

    @property
    def n_visible(self) -> Ints:
        return self.counts

    def negated(self) -> "SharedMembers":
        return replace(self, values=-self.values, offsets=-self.offsets)

    def count_below(self, y: Floats) -> Ints:
        return (self.present & (self.values[:, None] + self.row_offsets < y)).sum(axis=0)

    def order_statistic(self, rank: Ints) -> Floats:
        order = np.argsort(self.values)
        small_dtype = np.min_scalar_type(self.n_members)
        wanted = rank.astype(small_dtype)
        seen, position = np.zeros_like(wanted), np.zeros_like(wanted)
        present = self.present.view(np.uint8)
        for member in order:
            seen += present[member]
            position += (seen < wanted).view(np.uint8)
        return self.values[order][position] + self.row_offsets

    def std(self) -> Floats:
        centred = self.values - np.median(self.values)
        mean, square = np.stack([centred, centred**2]) @ self.present / self.counts
        return np.sqrt(np.maximum(square - mean**2, 0))

    def take(self, rows: Ints) -> "SharedMembers":
        return SharedMembers(
            self.values, self.present[:, rows], self.counts[rows], self.folds[rows], self.offsets
        )
