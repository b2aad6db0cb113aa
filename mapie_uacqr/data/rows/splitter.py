"""Every fold, bag and half that we draw. Each keeps clusters whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, train_test_split

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Ints, Labels, Seed

#: This many clusters stand for all.
MANY_CLUSTERS = 1000


class Fold(NamedTuple):
    """The rows that a model trains on, and those that it scores."""

    train: Ints
    test: Ints


@dataclass(frozen=True)
class Splitter(Stored, stored_as="Splitter"):
    """Draws clusters, and returns their rows. Without labels, each row is a cluster of its own."""

    n_rows: int
    n_clusters: int
    #: Each row's cluster, in the order of their first rows. None if each row is its own.
    clusters: Ints | None = None

    @classmethod
    def of(cls, n_rows: int, clusters: Labels | None) -> "Splitter":
        """Number the clusters."""
        if clusters is None:
            return cls(n_rows, n_rows)
        codes, distinct = pd.factorize(clusters)
        if len(distinct) == n_rows:
            return cls(n_rows, n_rows)
        return cls(n_rows, len(distinct), codes.astype(np.min_scalar_type(len(distinct))))

    @property
    def noun(self) -> str:
        """What a message calls the clusters."""
        return "rows" if self.clusters is None else "clusters"

    def _for_rows(self, by_cluster: Any) -> Any:
        return by_cluster if self.clusters is None else by_cluster[self.clusters]

    def _rows_of(self, clusters: Ints) -> Ints:
        if self.clusters is None:
            return clusters
        return np.flatnonzero(np.isin(self.clusters, clusters))

    def clusters_with(self, codes: Ints, n_codes: int) -> Ints:
        """Count, for each code, the clusters in which a row has it."""
        if self.clusters is not None:
            codes = np.unique(np.column_stack([codes, self.clusters]), axis=0)[:, 0]
        return np.bincount(codes, minlength=n_codes)

    def folds(self, n_folds: int, seed: Seed) -> Ints:
        """Return each row's fold."""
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

    def one_by_one(self) -> Ints:
        """Return each row's fold, for a fold of each cluster."""
        return self._for_rows(np.arange(self.n_clusters))

    def bag(self, seed: int) -> Ints:
        """Return a bootstrap sample of the rows."""
        drawn = np.random.default_rng(seed).integers(self.n_clusters, size=self.n_clusters)
        if self.clusters is None:
            return drawn
        counts = np.bincount(drawn, minlength=self.n_clusters)
        return np.repeat(np.arange(self.n_rows), counts[self.clusters])

    def parts(self, shares: Sequence[float], seed: int) -> list[Ints]:
        """Shuffle the clusters, and return the rows of each share of them."""
        cuts = np.round(np.cumsum(shares[:-1]) * self.n_clusters).astype(int)
        shuffled = np.random.default_rng(seed).permutation(self.n_clusters)
        return [self._rows_of(clusters) for clusters in np.split(shuffled, cuts)]

    def held_out(self, size: float | None, seed: Seed, *, shuffle: Any, stratify: Any) -> Fold:
        """Return the split of `train_test_split`, whose `size` counts clusters."""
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

    def spare(self, share: float, groups: Ints, reserve: int, seed: int) -> Bools:
        """Mark the rows of a share of each group's clusters, or of fewer, to leave it `reserve`.

        A cluster that lies in several groups counts in the smallest of them.
        """
        if self.clusters is not None:
            pairs = np.unique(np.column_stack([self.clusters, groups]), axis=0)
            clusters, their_groups = pairs[np.argsort(np.bincount(pairs[:, 1])[pairs[:, 1]])].T
            groups = their_groups[np.unique(clusters, return_index=True)[1]]
        is_spare, rng = np.zeros(self.n_clusters, dtype=bool), np.random.default_rng(seed)
        for clusters in positions_by_code(groups).values():
            count = max(min(int(share * len(clusters)), len(clusters) - reserve), 0)
            is_spare[rng.permutation(clusters)[:count]] = True
        return self._for_rows(is_spare)

    def at_most(self, n_rows: float, seed: int) -> Ints:
        """Return about this many rows, in order: whole clusters, unless that would leave few."""
        if self.n_rows <= n_rows:
            return np.arange(self.n_rows)
        share = n_rows / self.n_rows
        splitter = (
            self if share * self.n_clusters >= MANY_CLUSTERS else Splitter.of(self.n_rows, None)
        )
        return np.sort(splitter.parts([share, 1 - share], seed)[0])

    def cuts_through(self, fold: Fold) -> bool:
        """Tell whether a split that someone else drew has a cluster on both sides."""
        if self.clusters is None:
            return False
        return bool(np.isin(self.clusters[fold.test], self.clusters[fold.train]).any())


def positions_by_code(codes: Ints) -> dict[int, Ints]:
    """Return the positions of each code that occurs, in order."""
    counts, order = np.bincount(codes), np.argsort(codes, kind="stable")
    stops = np.cumsum(counts)
    return {
        code: order[stops[code] - counts[code] : stops[code]]
        for code in np.flatnonzero(counts).tolist()
    }
