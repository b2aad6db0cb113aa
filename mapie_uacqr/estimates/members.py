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

    A row's statistics use only its "visible" members: normally all of them, but for an out-of-bag
    estimate only those that were fitted without the row.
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
        """The number of ensemble members used for each row: all, or its out-of-bag ones."""

    @abstractmethod
    def count_below(self, y: Floats) -> Ints:
        """Count, for each row, the ensemble members whose estimate is strictly below its `y`.

        For an out-of-bag estimate, only the members fitted without the row are used.
        """

    @abstractmethod
    def order_statistic(self, rank: Ints) -> Floats:
        """Return each row's `rank`-th smallest estimate among the ensemble members, from rank 1.

        For an out-of-bag estimate, only the members fitted without the row are used.
        """

    @abstractmethod
    def std(self) -> Floats:
        """Return each row's standard deviation (ddof=0) of the ensemble members' estimates.

        For an out-of-bag estimate, only the members fitted without the row are used.
        """

    @abstractmethod
    def take(self, rows: Ints) -> "Members":
        """Return the members' estimates for the rows at the given positions."""

    def with_values(self: _M, values: Floats) -> _M:
        """Return a copy with the ensemble members' estimates replaced by `values`."""
        return replace(self, values=values)

    def negated(self: _M) -> _M:
        """Return a copy with negated estimates, so that upper-bound code can serve lower bounds."""
        return self.with_values(-self.values)

    def iqr(self) -> Floats:
        """Return each row's interquartile range of the ensemble members' estimates.

        For an out-of-bag estimate, only the members fitted without the row are used.
        """
        return self._percentile(0.75) - self._percentile(0.25)

    def _percentile(self, fraction: float) -> Floats:
        """Return each row's `fraction` quantile of the members' estimates, interpolated linearly.

        For an out-of-bag estimate, only the ensemble members fitted without the row are used.
        """
        position = fraction * (self.n_visible - 1)
        rank = position.astype(np.intp) + 1
        low, high = (
            self.order_statistic(rank),
            self.order_statistic(np.minimum(rank + 1, self.n_visible)),
        )
        return low + (position - (rank - 1)) * (high - low)


@dataclass(frozen=True)
class RowMembers(Members):
    """Each ensemble member's estimate of one quantile at each row, in shape (n_rows, n_members)."""

    #: Whether each ensemble member counts for each row, of shape (n_rows, n_members). For an
    #: out-of-bag estimate, only members fitted without the row count. None means all members.
    present: Bools | None = None

    @cached_property
    def n_visible(self) -> Ints:
        if self.present is None:
            return np.full(len(self.values), self.n_members)
        return self.present.sum(axis=1)

    @cached_property
    def _visible(self) -> Floats:
        """The members' estimates, set to infinity where a member was trained on the row.

        Those members then sort last, and stay out of the row's order statistics.
        """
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
    """Members' estimates at one test point, grouped into each training row's out-of-bag ensemble.

    Each statistic has one value per training row, computed from the ensemble members fitted without
    that row, as in the jackknife+-after-bootstrap. All rows share one array `values` of shape
    (n_members,), which avoids copying and sorting it for each row.
    """

    #: Whether each member is out-of-bag for each training row, of shape (n_members, n_rows).
    present: Bools
    #: The number of out-of-bag members of each training row: the column sums of `present`.
    counts: Ints
    #: The cross-validation fold of each training row, of shape (n_rows,).
    folds: Ints
    #: For each cross-validation fold, the amount added to every ensemble member's estimate at the
    #: test point. If the members estimate residuals, it comes from the point prediction of the
    #: model that was fitted without that fold.
    offsets: Floats

    @property
    def row_offsets(self) -> Floats:
        """For each training row, the amount added to the members' estimates at the test point.

        If the members estimate residuals, it comes from the point prediction of the
        cross-validation model that was fitted without that row.
        """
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
