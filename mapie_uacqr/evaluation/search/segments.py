"""Search for the segment (subset of test rows) with the most significant undercoverage.

A segment with miscoverage rate r and effective sample size n has the one-sided p-value
P(Binomial(n, alpha) ≥ r n), where alpha is the nominal miscoverage rate. Segments come in three
families: single conditions, pairs of conditions, and segments named in advance. Each p-value is
multiplied by the number of possible segments in its family, and by the number of families. This
Bonferroni correction is valid whichever segments the search actually visits.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from mapie_uacqr.data.rows.clusters import cluster_weights, intraclass_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.evaluation.search.conditions import BinnedColumn
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels

#: A coverage audit divides its significance level equally among this many families of subsets of
#: the test rows: those defined by one column, by two columns, and by the user in advance.
_N_FAMILIES = 3
#: The search for undercovered subsets of the test rows skips those with fewer rows than this. A
#: lower limit would list subsets too small to act on, and a higher one would miss small subsets
#: with very poor coverage.
_MIN_SEGMENT_ROWS = 10
#: The search for undercovered subsets of rows tries pairs of columns only among this many: those
#: that show the most significant undercoverage alone. Fewer columns would miss interactions, and
#: the time grows quadratically with more.
_MAX_COLUMNS_IN_PAIRS = 10


class Segment(NamedTuple):
    """A subset of the test rows whose coverage is tested."""

    #: The description of this subset of the test rows, such as "town = Lyon and rooms ≤ 2".
    text: str
    #: Whether each test row belongs to this subset.
    rows: Bools
    #: The number of subsets of rows of the same kind (defined by one column, by two, or by the
    #: user) that could have been tested, for the Bonferroni correction.
    n_tried: float


def _log_binomial_tail(rates: Floats, counts: Floats, alpha: float) -> Floats:
    """Return log P(Binomial(count, alpha) ≥ rate * count) for each miscoverage rate and count.

    The incomplete beta function allows fractional counts. Where the probability underflows,
    Chernoff's bound is used instead, so that tiny p-values can still be ranked.
    """
    rates = np.clip(rates, 1e-12, 1)
    probabilities = special.betainc(rates * counts, (1 - rates) * counts + 1, alpha)
    bounds = -counts * (special.rel_entr(rates, alpha) + special.rel_entr(1 - rates, 1 - alpha))
    return np.where(probabilities > 1e-300, np.log(np.maximum(probabilities, 1e-300)), bounds)


def _conservative_correlation(missed: Floats, clusters: Ints) -> float:
    """Return a conservative estimate of the intraclass correlation of the miscoverage indicators.

    A few clusters in which every row is missed give the number of misses a heavier tail than the
    correlation implies. The result is therefore the square root of an upper confidence bound (the
    estimate plus two standard errors), or 1 if the correlation cannot be estimated.
    """
    if (found := intraclass_correlation(missed, clusters)) is None:
        return 1.0
    bound = max(found.estimate, 0) + 2 * found.standard_error
    return float(np.sqrt(min(bound, 1)))


class Miscoverage:
    """Which test rows their intervals missed, with tests for undercoverage in subsets of rows.

    Each row is weighted by one over the size of its cluster, so that all clusters weigh the same.
    """

    def __init__(self, missed: Bools, alpha: float, clusters: Labels | None) -> None:
        self.missed, self.alpha = missed.astype(float), alpha
        self.clusters = Splitter.from_clusters(len(missed), clusters).cluster_codes()
        self.weights = cluster_weights(self.clusters)
        self._correlation = _conservative_correlation(self.missed, self.clusters)

    def weighted_fraction(self, flags: Floats | Bools, rows: Bools) -> float:
        """Return the weighted fraction of the rows in the mask `rows` for which `flags` is true."""
        return float(np.average(flags[rows], weights=self.weights[rows])) if rows.any() else np.nan

    def effective_sample_size(self, rows: Bools) -> float:
        """Return the number of independent rows whose mean is as precise as that of `rows`.

        This is the number of rows in the mask divided by the design effect, which comes from
        unequal weights and from the correlation of the misses within clusters.
        """
        weights = self.weights[rows]
        cluster_squares = np.sum(np.bincount(self.clusters[rows], weights) ** 2)
        variance = self._correlation * cluster_squares + (1 - self._correlation) * weights @ weights
        return float(weights.sum() ** 2 / variance) if rows.any() else 0.0

    def log_p_value(self, segment: Segment, among: Bools | None = None) -> float:
        """Return the Bonferroni-corrected log p-value for undercoverage in a subset of rows.

        The subset is `segment`, intersected with the mask `among` if that is given. The result is
        not capped at log(1) = 0.
        """
        rows = segment.rows if among is None else segment.rows & among
        if not rows.any():
            return np.inf
        rate, count = np.array(
            [self.weighted_fraction(self.missed, rows), self.effective_sample_size(rows)]
        )
        return float(
            _log_binomial_tail(rate, count, self.alpha) + np.log(segment.n_tried * _N_FAMILIES)
        )

    def _screening_log_p_values(self, among: Bools, *columns: BinnedColumn) -> Floats:
        """Return rough log p-values for undercoverage, to rank conditions such as "age > 60".

        Only the rows in the mask `among` are used. One column gives a value per condition, and two
        give a matrix over pairs of their first `n_coarse` conditions. The values ignore dependence
        between rows and multiple testing. They are infinite where too few rows qualify, or where
        coverage is not below the nominal level.
        """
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
        log_p_values = np.full(counts.shape, np.inf)
        is_undercovered = (counts >= _MIN_SEGMENT_ROWS) & (misses > self.alpha * totals)
        log_p_values[is_undercovered] = _log_binomial_tail(
            misses[is_undercovered] / totals[is_undercovered], counts[is_undercovered], self.alpha
        )
        return log_p_values

    def worst_segment(self, columns: Sequence[BinnedColumn], among: Bools) -> Segment | None:
        """Return the subset of rows, such as "age > 60", with the most significant undercoverage.

        Subsets are defined by one or two of `columns`, and tested on the rows in the mask `among`.
        Return None if no subset with enough rows has coverage below the nominal level.
        """
        columns = [column for column in columns if len(column.sets)]
        n_singles = sum(len(column.sets) for column in columns)
        coarse = np.array([column.n_coarse for column in columns], dtype=float)
        n_pairs = (coarse.sum() ** 2 - coarse @ coarse) / 2

        def most_significant(log_p_values: Floats, *used: BinnedColumn) -> Segment:
            parts = list(
                zip(used, np.unravel_index(log_p_values.argmin(), log_p_values.shape), strict=True)
            )
            return Segment(
                " and ".join(column.text(int(index)) for column, index in parts),
                np.all([column.sets[index][column.bins] for column, index in parts], axis=0),
                n_singles if len(used) == 1 else n_pairs,
            )

        alone = [self._screening_log_p_values(among, column) for column in columns]
        leading = sorted(
            np.argsort([each.min() for each in alone], kind="stable")[:_MAX_COLUMNS_IN_PAIRS]
        )
        tried = [(alone[index], [columns[index]]) for index in leading]
        for pair in combinations([columns[index] for index in leading], 2):
            tried.append((self._screening_log_p_values(among, *pair), list(pair)))
        found = [
            most_significant(log_p_values, *used)
            for log_p_values, used in tried
            if np.isfinite(log_p_values).any()
        ]
        return min(found, key=lambda segment: self.log_p_value(segment, among), default=None)


def worst_segment_coverage(columns: Sequence[BinnedColumn], misses: Miscoverage) -> float:
    """Return the coverage of the worst-covered subset of rows, without selection bias.

    Subsets are defined by conditions on one or two columns, such as "age > 60". The clusters (or
    rows) are split into two halves. The worst subset is found on each half and its coverage is
    measured on the other half, and the two results are pooled.
    """
    is_first = (
        np.random.default_rng(0).permutation(misses.clusters.max() + 1)[misses.clusters] % 2 == 0
    )
    missed = total = 0.0
    for search_rows in (is_first, ~is_first):
        segment = misses.worst_segment(columns, search_rows)
        rows = ~search_rows if segment is None else ~search_rows & segment.rows
        missed += misses.weights[rows] @ misses.missed[rows]
        total += misses.weights[rows].sum()
    return 1 - missed / total if total else np.nan
