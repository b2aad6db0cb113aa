"""The cluster sizes seen in calibration, and a buffer for clusters that arrive in parts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.totals.shapes import DistributionSummaries
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import warn_user

#: A new cluster triggers a warning if it is smaller than the smallest calibration cluster, or
#: larger than the largest, by more than this factor. A factor near 1 warns of harmless differences,
#: and a large one hides extrapolation to sizes whose totals may be undercovered.
_SIZE_WARNING_FACTOR = 1.5
#: If at least this fraction of the calibration clusters have the largest size, `update` takes a
#: cluster to be complete only at that size, as with weeks of seven daily rows. Too low a fraction
#: makes it wait for rows that never come, and too high a fraction makes it score partial totals.
_MIN_COMMON_SIZE_FRACTION = 0.75
#: At most this many rows of incomplete clusters are buffered, and the oldest are dropped first. A
#: higher limit costs memory, and a lower one loses clusters that complete slowly.
_MAX_PENDING_ROWS = 100_000
#: `update` remembers the IDs of this many scored clusters, so that it can warn if more rows arrive
#: for one of them. More IDs cost time in each update, and fewer overlook rows that come much later.
_MAX_REMEMBERED_CLUSTERS = 10_000


@dataclass(frozen=True)
class ClusterSizes(Stored, stored_as="ClusterSizes"):
    """A summary of the sizes, in rows, of the clusters used to calibrate totals."""

    #: The size of the smallest calibration cluster.
    smallest: int
    #: The size of the largest cluster seen by calibration or by an update.
    largest: int
    #: The number of rows of a complete cluster, or None if the calibration clusters vary too much
    #: in size to tell.
    complete_size: int | None

    @classmethod
    def from_sizes(cls, sizes: Ints) -> "ClusterSizes":
        """Summarize the calibration clusters' sizes."""
        largest = int(sizes.max())
        has_one_size = np.mean(sizes == largest) >= _MIN_COMMON_SIZE_FRACTION
        return cls(int(sizes.min()), largest, largest if has_one_size else None)

    def check(self, sizes: Ints) -> None:
        """Warn if any new cluster's size is far outside the range of the calibration clusters."""
        too_small = _SIZE_WARNING_FACTOR * sizes < self.smallest
        too_large = sizes > _SIZE_WARNING_FACTOR * self.largest
        if len(unusual := sizes[too_small | too_large]):
            warn_user(
                f"{len(unusual)} cluster(s) have a size that calibration lacked, such as "
                f"{unusual[0]} rows where it had {self.smallest} to {self.largest}, so their "
                "totals may not be covered. Calibrate on clusters of that size too."
            )


@dataclass(frozen=True)
class PendingRows(Stored, stored_as="WaitingRows"):
    """A buffer of labelled rows, held until their cluster is complete and its total is known."""

    #: The cluster ID of each buffered row.
    clusters: Labels
    #: Each buffered row's y, and the mean, half-width and skew of its predicted distribution. Shape
    #: (n_rows, 4).
    values: Floats
    #: The IDs of recent clusters whose totals were scored on the assumption that all their rows
    #: came in one call, since neither the user nor a common cluster size showed them complete.
    assumed_complete: tuple[Any, ...] = ()
    #: Whether more rows have arrived for a cluster in `assumed_complete`, which means that a
    #: partial total may have been scored as a whole one.
    has_split_cluster: bool = False

    def appended(
        self, summaries: DistributionSummaries, y: Floats, clusters: Labels
    ) -> "PendingRows":
        """Return the buffer extended by new rows' distributions, targets and cluster IDs."""
        values = np.column_stack([y, summaries.means, summaries.half_widths, summaries.skews])
        cluster_ids = np.concatenate([self.clusters, pd.Series(clusters).astype(object).to_numpy()])
        return replace(self, clusters=cluster_ids, values=np.vstack([self.values, values]))

    def split_complete(
        self, arrived: Labels, declared: Bools | None, complete_size: int | None
    ) -> tuple["PendingRows", "PendingRows"]:
        """Split the buffer into the rows of complete clusters, and the rows that must still wait.

        Only the clusters of the last rows, `arrived`, can become complete. That is as the user has
        `declared` for those rows, or else at `complete_size` rows. With neither, they all are.
        """
        codes, ids = pd.factorize(self.clusters)
        new_codes, waiting = codes[len(codes) - len(arrived) :], self
        is_complete = np.isin(codes, new_codes if declared is None else new_codes[declared])
        if declared is None and complete_size is not None:
            is_complete &= np.bincount(codes)[codes] >= complete_size
        elif declared is None:
            assumed = tuple(ids[np.unique(new_codes)])
            waiting = replace(
                self,
                assumed_complete=(self.assumed_complete + assumed)[-_MAX_REMEMBERED_CLUSTERS:],
                has_split_cluster=self.has_split_cluster
                or not set(assumed).isdisjoint(self.assumed_complete),
            )
        others = np.flatnonzero(~is_complete)[-_MAX_PENDING_ROWS:]
        return (
            PendingRows(self.clusters[is_complete], self.values[is_complete]),
            replace(waiting, clusters=self.clusters[others], values=self.values[others]),
        )

    def warn_of_parts(self) -> None:
        """Warn if `update` may have scored a part of a cluster as a whole one."""
        if self.has_split_cluster:
            warn_user(
                "update has had the same cluster in several calls, and scored each part as a whole "
                "cluster, so the totals may not be covered. Call conformalize again. Then pass "
                "whole clusters to update, or tell it which are complete, with complete=."
            )


NO_PENDING_ROWS = PendingRows(np.empty(0, dtype=object), np.empty((0, 4)))
