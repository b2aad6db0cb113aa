"""Search for the segment (subset of test rows) with the most significant undercoverage.

A segment with miscoverage rate r and effective sample size n has the one-sided p-value
P(Binomial(n, a) ≥ r n). Against the level, a is the nominal rate alpha. If a model was calibrated
on m rows, a instead follows Beta(alpha (m + 1), (1 - alpha)(m + 1)) (Vovk, 2012). Against the other
rows, a follows the beta distribution that makes this Fisher's exact test.

Segments come in three families: single conditions, pairs of conditions, and segments named in
advance. Each p-value is multiplied by the number of possible segments in its family, and by the
number of families. This Bonferroni correction is valid whichever segments the search visits.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from mapie_uacqr.data.rows.clusters import cluster_weights, intraclass_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.evaluation.search.conditions import BinnedColumn
from mapie_uacqr.evaluation.search.rules import Rule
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
#: When the audit ranks segments, it multiplies the log p-value of one defined by two conditions by
#: this factor, to favour single conditions. Near 1, noise adds a spurious second condition, so the
#: reported segment omits some undercovered rows. With a small factor, real interactions are
#: reported as one broad condition.
_PAIR_DISCOUNT = 0.85


class Segment(NamedTuple):
    """A subset of the test rows whose coverage is tested."""

    #: The description of this subset of the test rows, such as "town = Lyon and rooms ≤ 2".
    text: str
    #: Whether each test row belongs to this subset.
    rows: Bools
    #: The number of subsets of rows of the same kind (defined by one column, by two, or by the
    #: user) that could have been tested, for the Bonferroni correction.
    n_tried: float
    #: The subset's definition, if it depends on the features alone.
    rule: Rule | None = None

    @property
    def log_correction(self) -> float:
        """The logarithm of the Bonferroni factor on this subset's p-value."""
        return float(np.log(self.n_tried * _N_FAMILIES))


def _log_binomial_tail(rates: Floats, counts: Floats, alpha: Floats | float) -> Floats:
    """Return log P(Binomial(count, alpha) ≥ rate * count) for each miscoverage rate and count.

    The incomplete beta function allows fractional counts. Where the probability underflows,
    Chernoff's bound is used instead, so that tiny p-values can still be ranked.
    """
    rates = np.clip(rates, 1e-12, 1)
    probabilities = special.betainc(rates * counts, (1 - rates) * counts + 1, alpha)
    bounds = -counts * (special.rel_entr(rates, alpha) + special.rel_entr(1 - rates, 1 - alpha))
    return np.where(probabilities > 1e-300, np.log(np.maximum(probabilities, 1e-300)), bounds)


def _log_beta_binomial_tail(rate: float, count: float, a: float, b: float) -> float:
    """Return log P(BetaBinomial(count, a, b) ≥ rate * count), where counts may be fractional."""
    n_hits = np.arange(count * (1 - rate) + 1e-9, 0, -1)
    n_misses = count - n_hits
    log_choices = -np.log1p(count) - special.betaln(n_misses + 1, n_hits + 1)
    log_masses = log_choices + special.betaln(n_misses + a, n_hits + b) - special.betaln(a, b)
    return float(special.logsumexp(log_masses))


def _conservative_correlation(missed: Floats, clusters: Ints) -> float:
    """Return a conservative estimate of the intraclass correlation of the miscoverage indicators.

    A few clusters in which every row is missed give the number of misses a heavier tail than the
    correlation implies. The result is therefore the square root of an upper confidence bound (the
    estimate plus two standard errors), or 1 if the correlation cannot be estimated.
    """
    if (found := intraclass_correlation(missed, clusters)) is None or not clusters.any():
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

    def weighted_mean(self, values: Floats | Bools, rows: Bools) -> float:
        """Return the weighted mean of `values` over the mask `rows`, or NaN if it is empty."""
        return float(np.average(values[rows], weights=self.weights[rows])) if rows.any() else np.nan

    def effective_sample_size(self, rows: Bools) -> float:
        """Return the number of independent rows whose mean is as precise as that of `rows`.

        This is the number of rows in the mask divided by the design effect, which comes from
        unequal weights and from the correlation of the misses within clusters.
        """
        weights = self.weights[rows]
        cluster_squares = np.sum(np.bincount(self.clusters[rows], weights) ** 2)
        variance = self._correlation * cluster_squares + (1 - self._correlation) * weights @ weights
        return float(weights.sum() ** 2 / variance) if rows.any() else 0.0

    def coverage(self, rows: Bools) -> tuple[float, float, float]:
        """Return the coverage of the rows in a mask, and its 95% Clopper-Pearson interval."""
        coverage, count = (
            1 - self.weighted_mean(self.missed, rows),
            self.effective_sample_size(rows),
        )
        n_hits, n_misses = count * coverage, count * (1 - coverage)
        low = special.betaincinv(n_hits, n_misses + 1, 0.025) if n_hits > 0 else 0.0
        high = special.betaincinv(n_hits + 1, n_misses, 0.975) if n_misses > 0 else 1.0
        return coverage, float(low), float(high)

    def _log_p_value(self, rows: Bools, rate: float, count: float) -> float:
        """Return the log p-value for the miscoverage rate in the mask `rows` exceeding a null rate.

        The null rate is Beta(rate * count, (1 - rate) * count), which reflects its estimation from
        about `count` rows. If `count` is infinite, it is exactly `rate`.
        """
        if not rows.any():
            return np.inf
        own = self.weighted_mean(self.missed, rows), self.effective_sample_size(rows)
        if np.isinf(count):
            return float(_log_binomial_tail(np.array(own[0]), np.array(own[1]), rate))
        return _log_beta_binomial_tail(*own, rate * count, max((1 - rate) * count, 1e-9))

    def log_p_against_level(self, rows: Bools, n_calibration: float) -> float:
        """Return the log p-value for coverage in the mask `rows` being below 1 - alpha.

        The test allows for the sampling variation of a threshold set by `n_calibration` conformity
        scores (infinity if unknown). It is not corrected for multiple testing.
        """
        return self._log_p_value(rows, self.alpha, n_calibration + 1)

    def log_p_against_others(self, rows: Bools, others: Bools) -> float:
        """Return the log p-value for coverage being lower in the mask `rows` than in `others`.

        This is Fisher's one-sided exact test on effective sample sizes. It is not corrected for
        multiple testing.
        """
        if not others.any():
            return 0.0
        count = self.effective_sample_size(others)
        n_misses = count * self.weighted_mean(self.missed, others)
        return self._log_p_value(rows, (n_misses + 1) / (count + 1), count + 1)

    def _rough_log_p_values(
        self, rates: Floats, counts: Floats, totals: Floats, others_of: Bools | None
    ) -> Floats:
        """Return approximate log p-values for undercoverage, to rank many subsets of rows quickly.

        `rates`, `counts` and `totals` hold each subset's miscoverage rate, sample size and total
        weight. Each rate is tested against alpha. If the mask `others_of` is given, it is also
        tested against the rate of that mask's other rows, and the larger p-value is returned.
        """
        found = _log_binomial_tail(rates, counts, self.alpha)
        if others_of is None:
            return found
        weights = self.weights * others_of
        rest = np.maximum(weights.sum() - totals, 1e-9)
        other_rates = np.clip((weights @ self.missed - rates * totals) / rest, 1e-9, 1 - 1e-9)
        # Approximate the two-sample test by a binomial test: the difference of two proportions from
        # n and m rows has the variance of one proportion from n m / (n + m) rows.
        against_others = _log_binomial_tail(rates, counts * rest / weights.sum(), other_rates)
        return np.maximum(found, np.where(rates > other_rates, against_others, 0))

    def _screening_log_p_values(
        self, among: Bools, others_of: Bools | None, *columns: BinnedColumn
    ) -> Floats:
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
        log_p_values[is_undercovered] = self._rough_log_p_values(
            misses[is_undercovered] / totals[is_undercovered],
            counts[is_undercovered],
            totals[is_undercovered],
            others_of,
        )
        return log_p_values

    def worst_segment(
        self, columns: Sequence[BinnedColumn], among: Bools, *, against_others: bool = False
    ) -> Segment | None:
        """Return the subset of rows, such as "age > 60", with the most significant undercoverage.

        Subsets are defined by one or two of `columns`, and tested on the rows in the mask `among`.
        With `against_others`, a subset must also fall short of the rest of those rows.
        Return None if no subset with enough rows has coverage below the nominal level.
        """
        columns = [column for column in columns if len(column.sets)]
        others_of = among if against_others else None
        n_singles = sum(len(column.sets) for column in columns)
        coarse = np.array([column.n_coarse for column in columns], dtype=float)
        n_pairs = (coarse.sum() ** 2 - coarse @ coarse) / 2

        def most_significant(log_p_values: Floats, *used: BinnedColumn) -> Segment:
            parts = list(
                zip(used, np.unravel_index(log_p_values.argmin(), log_p_values.shape), strict=True)
            )
            text = " and ".join(column.text(int(index)) for column, index in parts)
            conditions = tuple(
                filter(None, (column.condition(int(index)) for column, index in parts))
            )
            return Segment(
                text,
                np.all([column.sets[index][column.bins] for column, index in parts], axis=0),
                n_singles if len(used) == 1 else n_pairs,
                Rule(text, conditions) if len(conditions) == len(parts) else None,
            )

        def corrected(segment: Segment) -> float:
            rows = segment.rows & among
            rate, count = self.weighted_mean(self.missed, rows), self.effective_sample_size(rows)
            summary = np.array([rate, count, self.weights[rows].sum()])[:, None]
            (log_p,) = self._rough_log_p_values(summary[0], summary[1], summary[2], others_of)
            discount = _PAIR_DISCOUNT if against_others and segment.n_tried == n_pairs else 1
            return float(discount * log_p) + segment.log_correction

        alone = [self._screening_log_p_values(among, others_of, column) for column in columns]
        leading = sorted(
            np.argsort([each.min() for each in alone], kind="stable")[:_MAX_COLUMNS_IN_PAIRS]
        )
        tried = [(alone[index], [columns[index]]) for index in leading]
        for pair in combinations([columns[index] for index in leading], 2):
            tried.append((self._screening_log_p_values(among, others_of, *pair), list(pair)))
        found = [
            most_significant(log_p_values, *used)
            for log_p_values, used in tried
            if np.isfinite(log_p_values).any()
        ]
        return min(found, key=corrected, default=None)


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
