"""Search the conditions on one or two columns for the rows that intervals miss too often.

Each p-value is multiplied by the number of segments of its family that could have been tried, and
by the number of families. That is Bonferroni's correction, and it holds however the search runs.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from mapie_uacqr.data.rows.clusters import cluster_weights, intraclass_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.evaluation.search.conditions import Binned
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels

#: Single conditions, pairs of them, and the segments that are named beforehand.
_N_FAMILIES = 3
_FEWEST_ROWS = 10
#: Pairs are tried among the columns that look worst alone.
_COLUMNS_IN_PAIRS = 10


class Segment(NamedTuple):
    """Some rows, and how many segments like them could have been tried."""

    text: str
    rows: Bools
    n_tried: float


def _log_chance(rates: Floats, counts: Floats, alpha: float) -> Floats:
    """Return the logarithm of the binomial chance of at least these rates of misses.

    Counts need not be whole. Where the chance is too small for a float, Chernoff's bound stands in.
    """
    rates = np.clip(rates, 1e-12, 1)
    chances = special.betainc(rates * counts, (1 - rates) * counts + 1, alpha)
    bounds = -counts * (special.rel_entr(rates, alpha) + special.rel_entr(1 - rates, 1 - alpha))
    return np.where(chances > 1e-300, np.log(np.maximum(chances, 1e-300)), bounds)


def _correlation(missed: Floats, clusters: Ints) -> float:
    """Return a cautious correlation of the misses in a cluster.

    A few clusters that miss throughout give a heavier tail than their correlation says, so this is
    the root of its upper confidence bound.
    """
    if (found := intraclass_correlation(missed, clusters)) is None:
        return 1.0
    bound = max(found.estimate, 0) + 2 * found.standard_error
    return float(np.sqrt(min(bound, 1)))


class Misses:
    """Which rows were missed at a level. Each cluster counts once."""

    def __init__(self, missed: Bools, alpha: float, clusters: Labels | None) -> None:
        self.missed, self.alpha = missed.astype(float), alpha
        self.clusters = Splitter.of(len(missed), clusters).one_by_one()
        self.weights = cluster_weights(self.clusters)
        self._correlation = _correlation(self.missed, self.clusters)

    def share(self, flags: Floats | Bools, rows: Bools) -> float:
        """Return the weighted share of some rows that are flagged."""
        return float(np.average(flags[rows], weights=self.weights[rows])) if rows.any() else np.nan

    def effective_count(self, rows: Bools) -> float:
        """Return how many independent rows say as much as these."""
        weights = self.weights[rows]
        together = np.sum(np.bincount(self.clusters[rows], weights) ** 2)
        variance = self._correlation * together + (1 - self._correlation) * weights @ weights
        return float(weights.sum() ** 2 / variance) if rows.any() else 0.0

    def log_p_value(self, segment: Segment, among: Bools | None = None) -> float:
        """Return the logarithm of the corrected p-value, of all or some of its rows."""
        rows = segment.rows if among is None else segment.rows & among
        if not rows.any():
            return np.inf
        rate, count = np.array([self.share(self.missed, rows), self.effective_count(rows)])
        return float(_log_chance(rate, count, self.alpha) + np.log(segment.n_tried * _N_FAMILIES))

    def _chances(self, among: Bools, *columns: Binned) -> Floats:
        """Return the rough log-chance of each condition, or of each pair of coarse ones."""
        shape = [column.sets.shape[1] for column in columns]
        cells = np.ravel_multi_index([column.bins for column in columns], shape)
        weights = self.weights * among
        sums = np.array(
            [
                np.bincount(cells, each, int(np.prod(shape))).reshape(shape)
                for each in (among, weights, weights * self.missed)
            ]
        )
        if len(columns) == 1:
            counts, totals, misses = sums @ columns[0].sets.T
        else:
            first, second = (column.sets[: column.n_coarse].astype(float) for column in columns)
            counts, totals, misses = first @ sums @ second.T
        chances = np.full(counts.shape, np.inf)
        short = (counts >= _FEWEST_ROWS) & (misses > self.alpha * totals)
        chances[short] = _log_chance(misses[short] / totals[short], counts[short], self.alpha)
        return chances

    def worst(self, columns: Sequence[Binned], among: Bools) -> Segment | None:
        """Return the segment whose rows `among` these fall short most clearly, if any does."""
        columns = [column for column in columns if len(column.sets)]
        n_singles = sum(len(column.sets) for column in columns)
        coarse = np.array([column.n_coarse for column in columns], dtype=float)
        n_pairs = (coarse.sum() ** 2 - coarse @ coarse) / 2

        def best_of(chances: Floats, *own: Binned) -> Segment:
            parts = list(zip(own, np.unravel_index(chances.argmin(), chances.shape), strict=True))
            return Segment(
                " and ".join(column.text(int(at)) for column, at in parts),
                np.all([column.sets[at][column.bins] for column, at in parts], axis=0),
                n_singles if len(own) == 1 else n_pairs,
            )

        alone = [self._chances(among, column) for column in columns]
        leading = sorted(
            np.argsort([each.min() for each in alone], kind="stable")[:_COLUMNS_IN_PAIRS]
        )
        tried = [(alone[at], [columns[at]]) for at in leading]
        for pair in combinations([columns[at] for at in leading], 2):
            tried.append((self._chances(among, *pair), list(pair)))
        found = [best_of(chances, *own) for chances, own in tried if np.isfinite(chances).any()]
        return min(found, key=lambda segment: self.log_p_value(segment, among), default=None)


def worst_coverage(columns: Sequence[Binned], misses: Misses) -> float:
    """Pick the worst segment on each half of the clusters, and measure it on the other half."""
    is_first = (
        np.random.default_rng(0).permutation(misses.clusters.max() + 1)[misses.clusters] % 2 == 0
    )
    missed = total = 0.0
    for picks in (is_first, ~is_first):
        segment = misses.worst(columns, picks)
        rows = ~picks if segment is None else ~picks & segment.rows
        missed += misses.weights[rows] @ misses.missed[rows]
        total += misses.weights[rows].sum()
    return 1 - missed / total if total else np.nan
