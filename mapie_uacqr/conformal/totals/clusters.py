"""The cluster sizes seen in calibration, and a buffer for clusters that arrive in parts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.totals.shapes import DistributionSummaries
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import warn_user

#: A new cluster triggers a warning if it is smaller than the smallest calibration cluster, or
#: larger than the largest, by more than this factor. A factor near 1 warns of harmless differences,
#: and a large one hides extrapolation to sizes whose totals may be undercovered.
_SIZE_WARNING_FACTOR = 1.5
#: If at least this fraction of the calibration clusters have the same size, that is the size of a
#: complete cluster, and smaller ones are taken for truncated. Too low a fraction makes `update`
#: wait for rows that never come, and too high a fraction makes it score partial totals.
_MIN_COMMON_SIZE_FRACTION = 0.75
#: At most this many rows of incomplete clusters are buffered, and the oldest are dropped first. A
#: higher limit costs memory, and a lower one loses clusters that complete slowly.
_MAX_PENDING_ROWS = 100_000


@dataclass(frozen=True)
class ClusterSizes(Stored, stored_as="ClusterSizes"):
    """A summary of the sizes, in rows, of the clusters used to calibrate totals."""

    #: The size of the smallest calibration cluster.
    smallest: int
    #: The size of the largest cluster seen by calibration or by an update.
    largest: int
    #: The number of rows at which `update` treats a cluster as complete, and scores its total.
    complete_size: int

    @classmethod
    def from_sizes(cls, sizes: Ints) -> "ClusterSizes":
        """Summarize the calibration clusters' sizes.

        If most clusters have the same size, as forecast windows do, a cluster is complete at that
        size. Otherwise it is complete at the smallest size seen.
        """
        usual = int(np.median(sizes))
        complete_size = (
            usual if np.mean(sizes == usual) >= _MIN_COMMON_SIZE_FRACTION else int(sizes.min())
        )
        return cls(int(sizes.min()), int(sizes.max()), complete_size)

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

    def appended(
        self, summaries: DistributionSummaries, y: Floats, clusters: Labels
    ) -> "PendingRows":
        """Return the buffer extended by new rows' distributions, targets and cluster IDs."""
        values = np.column_stack([y, summaries.means, summaries.half_widths, summaries.skews])
        cluster_ids = np.concatenate([self.clusters, pd.Series(clusters).astype(object).to_numpy()])
        return PendingRows(cluster_ids, np.vstack([self.values, values]))

    def split_complete(self, complete_size: int) -> tuple["PendingRows", "PendingRows"]:
        """Split the buffer into the rows of complete clusters, and the rows that must still wait.

        A cluster is complete with at least `complete_size` rows. Only the latest
        `_MAX_PENDING_ROWS` of the waiting rows are kept.
        """
        codes, _ = pd.factorize(self.clusters)
        is_complete = np.bincount(codes)[codes] >= complete_size
        others = np.flatnonzero(~is_complete)[-_MAX_PENDING_ROWS:]
        return (
            PendingRows(self.clusters[is_complete], self.values[is_complete]),
            PendingRows(self.clusters[others], self.values[others]),
        )


NO_PENDING_ROWS = PendingRows(np.empty(0, dtype=object), np.empty((0, 4)))
