"""Every fold, bag and half that we draw. Each keeps clusters whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, train_test_split

from ..storage.format import Stored
from ..support.aliases import Bools, Ints, Labels, Seed

_MANY_UNITS = 1000


class Fold(NamedTuple):
    """The rows that a model trains on, and those that it scores."""

    train: Ints
    test: Ints


@dataclass(frozen=True)
class Splitter(Stored, stored_as="Splitter"):
    """Draws units, and returns their rows. A unit is a cluster, or without clusters a row."""

    n_rows: int
    n_units: int
    #: Each row's unit, in the order of their first rows. None if each row is its own.
    units: Ints | None = None

    @classmethod
    def of(cls, n_rows: int, clusters: Labels | None) -> "Splitter":
        """Number the clusters."""
        if clusters is None:
            return cls(n_rows, n_rows)
        units, distinct = pd.factorize(clusters)
        if len(distinct) == n_rows:
            return cls(n_rows, n_rows)
        return cls(n_rows, len(distinct), units.astype(np.min_scalar_type(len(distinct))))

    @property
    def noun(self) -> str:
        """What a message calls the units."""
        return "rows" if self.units is None else "clusters"

    def _for_rows(self, by_unit: Any) -> Any:
        return by_unit if self.units is None else by_unit[self.units]

    def _rows_of(self, units: Ints) -> Ints:
        if self.units is None:
            return units
        return np.flatnonzero(np.isin(self.units, units))

    def units_with(self, codes: Ints, n_codes: int) -> Ints:
        """Count, for each code, the units in which a row has it."""
        if self.units is not None:
            codes = np.unique(np.column_stack([codes, self.units]), axis=0)[:, 0]
        return np.bincount(codes, minlength=n_codes)

    def folds(self, n_folds: int, seed: Seed) -> Ints:
        """Return each row's fold."""
        if self.units is not None and self.n_units < max(n_folds, 2):
            raise ValueError(
                f"{max(n_folds, 2)} folds need as many clusters, and there are {self.n_units}. "
                "Pass more clusters, or smaller ones."
            )
        folds = np.empty(self.n_units, dtype=np.min_scalar_type(n_folds))
        splits = KFold(n_folds, shuffle=True, random_state=seed).split(folds)
        for fold, (_, held_out) in enumerate(splits):
            folds[held_out] = fold
        return self._for_rows(folds)

    def one_by_one(self) -> Ints:
        """Return each row's fold, for a fold of each unit."""
        return self._for_rows(np.arange(self.n_units))

    def bag(self, seed: int) -> Ints:
        """Return a bootstrap sample of the rows."""
        drawn = np.random.default_rng(seed).integers(self.n_units, size=self.n_units)
        if self.units is None:
            return drawn
        counts = np.bincount(drawn, minlength=self.n_units)
        return np.repeat(np.arange(self.n_rows), counts[self.units])

    def parts(self, shares: Sequence[float], seed: int) -> list[Ints]:
        """Shuffle the units, and return the rows of each share of them."""
        cuts = np.round(np.cumsum(shares[:-1]) * self.n_units).astype(int)
        shuffled = np.random.default_rng(seed).permutation(self.n_units)
        return [self._rows_of(units) for units in np.split(shuffled, cuts)]

    def held_out(self, size: float | None, seed: Seed, *, shuffle: Any, stratify: Any) -> Fold:
        """Return the split of `train_test_split`, whose `size` counts units."""
        if stratify is not None and self.units is not None:
            stratify = np.asarray(stratify)
            by_unit = stratify[np.unique(self.units, return_index=True)[1]]
            if (by_unit[self.units] != stratify).any():
                raise ValueError(
                    "stratify differs within a cluster, which stays whole. Give all rows of a "
                    "cluster the same value, or leave stratify out."
                )
            stratify = by_unit
        train, test = train_test_split(
            np.arange(self.n_units),
            test_size=size,
            random_state=seed,
            shuffle=shuffle,
            stratify=stratify,
        )
        return Fold(train=self._rows_of(train), test=self._rows_of(test))

    def spare(self, share: float, groups: Ints, reserve: int, seed: int) -> Bools:
        """Mark the rows of a share of each group's units, or of fewer, to leave it `reserve`.

        A cluster that lies in several groups counts in the smallest of them.
        """
        if self.units is not None:
            pairs = np.unique(np.column_stack([self.units, groups]), axis=0)
            units, their_groups = pairs[np.argsort(np.bincount(pairs[:, 1])[pairs[:, 1]])].T
            groups = their_groups[np.unique(units, return_index=True)[1]]
        is_spare, rng = np.zeros(self.n_units, dtype=bool), np.random.default_rng(seed)
        for units in positions_by_code(groups).values():
            count = max(min(int(share * len(units)), len(units) - reserve), 0)
            is_spare[rng.permutation(units)[:count]] = True
        return self._for_rows(is_spare)

    def at_most(self, n_rows: float, seed: int) -> Ints:
        """Return about this many rows, in order: whole clusters, unless that would leave few."""
        if self.n_rows <= n_rows:
            return np.arange(self.n_rows)
        share = n_rows / self.n_rows
        splitter = self if share * self.n_units >= _MANY_UNITS else Splitter.of(self.n_rows, None)
        return np.sort(splitter.parts([share, 1 - share], seed)[0])

    def cuts_through(self, fold: Fold) -> bool:
        """Tell whether a split that someone else drew has a cluster on both sides."""
        if self.units is None:
            return False
        return bool(np.isin(self.units[fold.test], self.units[fold.train]).any())


def positions_by_code(codes: Ints) -> dict[int, Ints]:
    """Return the positions of each code that occurs, in order."""
    counts, order = np.bincount(codes), np.argsort(codes, kind="stable")
    stops = np.cumsum(counts)
    return {
        code: order[stops[code] - counts[code] : stops[code]]
        for code in np.flatnonzero(counts).tolist()
    }
