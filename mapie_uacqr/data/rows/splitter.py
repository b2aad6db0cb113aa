"""Draw folds, bootstrap samples and random splits of the rows, keeping each cluster whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, train_test_split

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Ints, Labels, Seed

#: A subsample of the rows draws whole clusters of dependent rows only if it gets at least this many
#: clusters, and otherwise draws single rows. With a small value, subsamples rest on too few
#: clusters. With a large one, more subsamples break clusters up, or are not taken.
MANY_CLUSTERS = 1000
#: Bootstrap samples of up to this many clusters are cached. On small tables, creating the random
#: generator takes longer than the draw. A higher limit would hold on to more memory.
_MAX_CACHED_DRAW = 4096


def _draw_with_replacement(seed: int, n_clusters: int) -> Ints:
    """Return the cluster numbers of one bootstrap sample, as a read-only array."""
    drawn = np.random.default_rng(seed).integers(n_clusters, size=n_clusters)
    drawn.flags.writeable = False
    return drawn


# Cache bootstrap samples by their seed, because fitting random forests needs each tree's sample
# several times: to grow the tree, to fill its leaves, and to find its out-of-bag rows.
_cached_draw = lru_cache(maxsize=128)(_draw_with_replacement)


class Fold(NamedTuple):
    """The positions of the training rows and of the held-out rows in one split."""

    train: Ints
    test: Ints


@dataclass(frozen=True)
class Splitter(Stored, stored_as="Splitter"):
    """Draws random splits of the rows that keep each cluster of dependent rows together.

    Without cluster IDs, each row is its own cluster.
    """

    n_rows: int
    n_clusters: int
    #: Each row's cluster code, numbered from 0 in order of first appearance. None if each row is
    #: its own cluster.
    clusters: Ints | None = None

    @classmethod
    def from_clusters(cls, n_rows: int, clusters: Labels | None) -> "Splitter":
        """Return a splitter for `n_rows` rows with the given cluster IDs, which may be None."""
        if clusters is None:
            return cls(n_rows, n_rows)
        codes, distinct = pd.factorize(clusters)
        if len(distinct) == n_rows:
            return cls(n_rows, n_rows)
        return cls(n_rows, len(distinct), codes.astype(np.min_scalar_type(len(distinct))))

    @property
    def noun(self) -> str:
        """The word for the sampling units in messages: "rows" or "clusters"."""
        return "rows" if self.clusters is None else "clusters"

    def _for_rows(self, by_cluster: Any) -> Any:
        """Expand an array with one value per cluster to one value per row."""
        return by_cluster if self.clusters is None else by_cluster[self.clusters]

    def _rows_of(self, clusters: Ints) -> Ints:
        if self.clusters is None:
            return clusters
        return np.flatnonzero(np.isin(self.clusters, clusters))

    def count_clusters_per_code(self, codes: Ints, n_codes: int) -> Ints:
        """Return, for each category, the number of clusters of rows in which it occurs.

        `codes` has each row's category, as an integer from 0 to `n_codes` - 1.
        """
        if self.clusters is not None:
            codes = np.unique(np.column_stack([codes, self.clusters]), axis=0)[:, 0]
        return np.bincount(codes, minlength=n_codes)

    def folds(self, n_folds: int, seed: Seed) -> Ints:
        """Assign the clusters at random to `n_folds` folds, and return each row's fold number."""
        if self.clusters is not None and self.n_clusters < max(n_folds, 2):
            raise ValueError(
                f"{max(n_folds, 2)} folds need as many clusters, and there are {self.n_clusters}. "
                "Pass more clusters, or smaller ones."
            )
        folds = np.empty(self.n_clusters, dtype=np.min_scalar_type(n_folds))
        splits = KFold(n_folds, shuffle=True, random_state=seed).split(folds)
        for fold, (_, held_out) in enumerate(splits):
            folds[held_out] = fold
        return self._for_rows(folds)

    def cluster_codes(self) -> Ints:
        """Return each row's cluster, numbered from 0. Without cluster IDs, each row is its own."""
        return self._for_rows(np.arange(self.n_clusters))

    def bag(self, seed: int) -> Ints:
        """Resample the clusters with replacement, and return their row positions, with repeats."""
        draw = _cached_draw if self.n_clusters <= _MAX_CACHED_DRAW else _draw_with_replacement
        drawn = draw(seed, self.n_clusters)
        if self.clusters is None:
            return drawn
        counts = np.bincount(drawn, minlength=self.n_clusters)
        return np.repeat(np.arange(self.n_rows), counts[self.clusters])

    def parts(self, proportions: Sequence[float], seed: int) -> list[Ints]:
        """Partition the clusters at random in these proportions, and return each part's rows."""
        cuts = np.round(np.cumsum(proportions[:-1]) * self.n_clusters).astype(int)
        shuffled = np.random.default_rng(seed).permutation(self.n_clusters)
        return [self._rows_of(clusters) for clusters in np.split(shuffled, cuts)]

    def held_out(self, size: float | None, seed: Seed, *, shuffle: Any, stratify: Any) -> Fold:
        """Split the clusters with `train_test_split`, and return the rows on each side.

        `size` is the test size, as a fraction or a number of clusters.
        """
        if stratify is not None and self.clusters is not None:
            stratify = np.asarray(stratify)
            by_cluster = stratify[np.unique(self.clusters, return_index=True)[1]]
            if (by_cluster[self.clusters] != stratify).any():
                raise ValueError(
                    "stratify differs within a cluster, which stays whole. Give all rows of a "
                    "cluster the same value, or leave stratify out."
                )
            stratify = by_cluster
        train, test = train_test_split(
            np.arange(self.n_clusters),
            test_size=size,
            random_state=seed,
            shuffle=shuffle,
            stratify=stratify,
        )
        return Fold(train=self._rows_of(train), test=self._rows_of(test))

    def set_aside(self, fraction: float, groups: Ints, reserve: int, seed: int) -> Bools:
        """Hold out a random `fraction` of the clusters in each stratum, and return a row mask.

        Clusters are sets of dependent rows, and `groups` has each row's stratum as an integer.
        Fewer clusters are held out where needed to leave `reserve` of them in the stratum. A
        cluster that spans several strata counts in the one with the fewest clusters.
        """
        if self.clusters is not None:
            pairs = np.unique(np.column_stack([self.clusters, groups]), axis=0)
            clusters, their_groups = pairs[np.argsort(np.bincount(pairs[:, 1])[pairs[:, 1]])].T
            groups = their_groups[np.unique(clusters, return_index=True)[1]]
        is_drawn, rng = np.zeros(self.n_clusters, dtype=bool), np.random.default_rng(seed)
        for clusters in positions_by_code(groups).values():
            count = max(min(int(fraction * len(clusters)), len(clusters) - reserve), 0)
            is_drawn[rng.permutation(clusters)[:count]] = True
        return self._for_rows(is_drawn)

    def subsample(self, n_rows: float, seed: int) -> Ints:
        """Return the sorted positions of a random subsample of about `n_rows` rows, or of all.

        Whole clusters are drawn if that gives at least `MANY_CLUSTERS` of them. Otherwise single
        rows are drawn, so that the subsample still covers many clusters.
        """
        if self.n_rows <= n_rows:
            return np.arange(self.n_rows)
        fraction = n_rows / self.n_rows
        splitter = (
            self
            if fraction * self.n_clusters >= MANY_CLUSTERS
            else Splitter.from_clusters(self.n_rows, None)
        )
        return np.sort(splitter.parts([fraction, 1 - fraction], seed)[0])

    def splits_a_cluster(self, fold: Fold) -> bool:
        """Return whether any cluster has rows in both the training and the test part of `fold`."""
        if self.clusters is None:
            return False
        return bool(np.isin(self.clusters[fold.test], self.clusters[fold.train]).any())


def positions_by_code(codes: Ints) -> dict[int, Ints]:
    """Return a dict from each integer in `codes` to the ascending positions at which it occurs."""
    counts, order = np.bincount(codes), np.argsort(codes, kind="stable")
    stops = np.cumsum(counts)
    return {
        code: order[stops[code] - counts[code] : stops[code]]
        for code in np.flatnonzero(counts).tolist()
    }
