"""Remember the training rows, to warn of calibration rows that are not new."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr.data.rows.duplicates import Probes
from mapie_uacqr.data.tables.fingerprints import Words, number_bits, row_keys, scramble
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Labels
from mapie_uacqr.utils.user_warnings import tell

#: Of more training rows or clusters, those with the lowest hashes are remembered.
_MOST_REMEMBERED = 2**16


def _labelled_keys(sample: Sample) -> Words:
    return scramble(scramble(row_keys(sample.X)) + number_bits(sample.y))


def _spelled(label: Any) -> str:
    """Spell equal labels alike, whatever their dtype."""
    if isinstance(label, tuple):
        return repr([_spelled(part) for part in label])
    if isinstance(label, Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    return str(label)


def _cluster_keys(clusters: Labels) -> Words:
    distinct = pd.Series(clusters).drop_duplicates()
    return pd.util.hash_array(np.array([_spelled(label) for label in distinct], dtype=object))


def _remembered(keys: Words) -> Words:
    return np.sort(keys)[:_MOST_REMEMBERED].copy()


@dataclass(frozen=True)
class SeenRows(Stored, stored_as="SeenRows"):
    """Hashes of the training rows with their targets, and of their clusters. And a few rows."""

    keys: Words
    n_rows: int
    clusters: Words | None = None
    probes: Probes | None = None

    @classmethod
    def of(cls, sample: Sample) -> "SeenRows":
        """Remember rows."""
        clusters = None if sample.clusters is None else _remembered(_cluster_keys(sample.clusters))
        return cls(_remembered(_labelled_keys(sample)), sample.n_rows, clusters, Probes.of(sample))

    def check(self, sample: Sample) -> None:
        """Warn, in one message at most, if these rows are not new."""
        if share := self._share_repeated(sample):
            tell(
                f"About {share:.0%} of the calibration rows were training rows, so the intervals "
                "will be too narrow. Calibrate on rows that fit has not seen."
            )
        elif share := self._share_of_known_clusters(sample):
            tell(
                f"About {share:.1%} of the calibration clusters had training rows too, so the "
                "intervals will be too narrow for new clusters. Split by cluster, as "
                "GroupShuffleSplit does, and give different clusters different labels."
            )
        elif self.probes is not None:
            self.probes.check(sample)

    def _share_of_known_clusters(self, sample: Sample) -> float:
        if self.clusters is None or sample.clusters is None:
            return 0.0
        return float(np.isin(_cluster_keys(sample.clusters), self.clusters).mean())

    def _share_repeated(self, sample: Sample) -> float:
        """Return the share of these rows that were training rows, or zero if chance explains it.

        Look at the rows that occur exactly twice in both sets together. If the rows were dealt
        out at random, a known share of those pairs has one row in each set.
        """
        keys = _labelled_keys(sample)
        keys = keys[keys <= self.keys[-1]]
        matches = self.keys[self.keys.searchsorted(keys)] == keys
        if not matches.any():
            return 0.0
        distinct, counts = np.unique(np.concatenate([self.keys, keys]), return_counts=True)
        pairs = distinct[counts == 2]
        across = np.count_nonzero(np.isin(pairs, keys) & np.isin(pairs, self.keys))
        chance = 2 * sample.n_rows * self.n_rows / (sample.n_rows + self.n_rows) ** 2
        # A few pairs prove nothing, as any table may repeat a record. Nor would they matter.
        is_many = across >= max(3, 0.01 * len(keys))
        no_other_repeats = is_many and across == np.count_nonzero(counts > 1)
        if no_other_repeats or stats.binom.sf(across - 1, len(pairs), chance) < 1e-5:
            return float(matches.mean())
        return 0.0
