"""Store hashes of the training rows, to warn if the calibration rows overlap with them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr.data.rows.duplicates import ProbeRows
from mapie_uacqr.data.tables.fingerprints import UInt64s, number_bits, row_hashes, scramble
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Labels
from mapie_uacqr.utils.user_warnings import warn_user

#: Maximum number of hashes of training rows, and of training cluster IDs, that are stored to detect
#: their reuse in calibration. The lowest hashes are kept, which amounts to a random sample. Fewer
#: can miss a small overlap, and more enlarge the stored model.
_MAX_STORED_HASHES = 2**16


def _sample_hashes(sample: Sample) -> UInt64s:
    """Return a hash of each row's features and target together."""
    return scramble(scramble(row_hashes(sample.X)) + number_bits(sample.y))


def _id_as_text(cluster_id: Any) -> str:
    """Return a cluster ID as text that does not depend on its dtype: 3 and 3.0 both give "3"."""
    if isinstance(cluster_id, tuple):
        return repr([_id_as_text(part) for part in cluster_id])
    if isinstance(cluster_id, Real) and float(cluster_id).is_integer():
        return str(int(cluster_id))  # type: ignore[call-overload]
    return str(cluster_id)


def _cluster_hashes(clusters: Labels) -> UInt64s:
    """Return a hash of each distinct cluster ID."""
    distinct = pd.Series(clusters).drop_duplicates()
    return pd.util.hash_array(
        np.array([_id_as_text(cluster_id) for cluster_id in distinct], dtype=object)
    )


def _lowest_hashes(hashes: UInt64s) -> UInt64s:
    return np.sort(hashes)[:_MAX_STORED_HASHES].copy()


@dataclass(frozen=True)
class SeenRows(Stored, stored_as="SeenRows"):
    """A compact record of the training rows, for detecting their reuse in calibration."""

    #: The sorted hashes of the training rows' (X, y) pairs, or the lowest ones if there are many.
    hashes: UInt64s
    n_rows: int
    #: The hashes of the training cluster IDs, or None if no clusters were given.
    clusters: UInt64s | None = None
    #: A few training rows, kept to warn if the calibration rows have near duplicates of them. None
    #: if no column is continuous, because discrete rows often tie by chance.
    probes: ProbeRows | None = None

    @classmethod
    def from_sample(cls, sample: Sample) -> "SeenRows":
        """Record the rows and clusters of a training sample."""
        clusters = (
            None if sample.clusters is None else _lowest_hashes(_cluster_hashes(sample.clusters))
        )
        return cls(
            _lowest_hashes(_sample_hashes(sample)),
            sample.n_rows,
            clusters,
            ProbeRows.from_sample(sample),
        )

    def check(self, sample: Sample) -> None:
        """Warn if the calibration `sample` reuses training rows, clusters or near duplicates.

        Only the first problem found is reported.
        """
        if fraction := self.fraction_repeated(sample):
            warn_user(
                f"About {fraction:.0%} of the calibration rows were training rows, so the "
                "intervals will be too narrow. Calibrate on rows that fit has not seen."
            )
        elif fraction := self._fraction_of_known_clusters(sample):
            warn_user(
                f"About {fraction:.1%} of the calibration clusters had training rows too, so the "
                "intervals will be too narrow for new clusters. Split by cluster, as "
                "GroupShuffleSplit does, and give different clusters different labels."
            )
        elif self.probes is not None:
            self.probes.check(sample)

    def _fraction_of_known_clusters(self, sample: Sample) -> float:
        """Return the fraction of the sample's cluster IDs that also occurred in training."""
        if self.clusters is None or sample.clusters is None:
            return 0.0
        return float(np.isin(_cluster_hashes(sample.clusters), self.clusters).mean())

    def fraction_repeated(self, sample: Sample) -> float:
        """Return the fraction of the sample that repeats training rows, or 0 if not significant.

        Discrete data repeat rows even in a proper split, so the test uses the rows that occur
        exactly twice in the two sets combined. Under a random split into n and m rows, such a pair
        has one row in each set with probability about 2nm / (n + m)**2. A binomial test looks for
        an excess. The overlap is also reported if several pairs cross the split and no other row
        repeats.
        """
        hashes = _sample_hashes(sample)
        hashes = hashes[hashes <= self.hashes[-1]]
        matches = self.hashes[self.hashes.searchsorted(hashes)] == hashes
        if not matches.any():
            return 0.0
        distinct, counts = np.unique(np.concatenate([self.hashes, hashes]), return_counts=True)
        pairs = distinct[counts == 2]
        n_crossing = np.count_nonzero(np.isin(pairs, hashes) & np.isin(pairs, self.hashes))
        cross_probability = 2 * sample.n_rows * self.n_rows / (sample.n_rows + self.n_rows) ** 2
        # Any table may repeat a few records, which hardly affects coverage. So unless a
        # significance test finds an excess, report rows shared by the training and calibration sets
        # only if there are at least 3, and at least 1% of the calibration rows compared.
        is_many = n_crossing >= max(3, 0.01 * len(hashes))
        no_other_repeats = is_many and n_crossing == np.count_nonzero(counts > 1)
        if no_other_repeats or stats.binom.sf(n_crossing - 1, len(pairs), cross_probability) < 1e-5:
            return float(matches.mean())
        return 0.0
