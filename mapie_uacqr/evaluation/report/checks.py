"""Judge each model's intervals by a fixed list of checks, and compare the models."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr.conformal.interval_score import row_interval_scores
from mapie_uacqr.evaluation.audit import FALLS_SHORT, NO_SHORTFALL, TOO_FEW, calibration_sizes
from mapie_uacqr.evaluation.inputs import Evaluated
from mapie_uacqr.evaluation.metrics import covered
from mapie_uacqr.evaluation.search.segments import Miscoverage
from mapie_uacqr.utils.aliases import Bools, Floats, Labels

PASSED, FAILED, INCONCLUSIVE = "passed", "failed", "inconclusive"
#: The check of one tail fails if the rate of targets below (or above) their intervals significantly
#: exceeds this fraction of alpha. At 1/2, a large test set would fail for harmless skewness. Near
#: 1, intervals that miss on one side only would pass.
_MAX_FRACTION_AT_ONE_END = 2 / 3
#: The check that no segment (subset of test rows) is undercovered can pass only if the expected
#: number of misses, alpha times the effective sample size, is at least this. With fewer, the tests
#: lack the power to detect a miscoverage rate of 3 alpha in a segment with a fifth of the rows.
_MIN_EXPECTED_MISSES = 50
#: A check's result, and the sentence that gives its reason.
Outcome = tuple[str, str]


def _check_coverage(overall: pd.Series, level: float) -> Outcome:
    """Check the marginal coverage, given the line "all rows" of the `audit_coverage` table."""
    result, judgement = {
        FALLS_SHORT: (FAILED, "That is clearly below"),
        NO_SHORTFALL: (PASSED, "No shortfall was found against"),
        TOO_FEW: (INCONCLUSIVE, "The rows are too few to compare that with"),
    }[overall["verdict"]]
    return result, (
        f"{overall['coverage']:.1%} of the targets lie in their intervals (95% confidence "
        f"interval: {overall['coverage_low']:.1%} to {overall['coverage_high']:.1%}). "
        f"{judgement} the promised {100 * level:g}%."
    )


def _check_end(
    is_missed: Bools, side: str, alpha: float, clusters: Labels | None, n_calibration: float
) -> Outcome:
    """Check that the miscoverage rate in one tail is not far above alpha / 2.

    `side` is "below" or "above", and `is_missed` marks the targets on that side of their intervals.
    `n_calibration` is the number of calibration rows or clusters, or infinity if unknown.
    """
    misses = Miscoverage(is_missed, _MAX_FRACTION_AT_ONE_END * alpha, clusters)
    everything = np.ones(len(is_missed), dtype=bool)
    not_missed, low, _ = misses.coverage(everything)
    found = f"{1 - not_missed:.1%} of the targets lie {side} their intervals"
    even = f"the {50 * alpha:g}% of an even split"
    if misses.log_p_against_level(everything, n_calibration) < np.log(0.01):
        return FAILED, f"{found}, clearly more than {even}."
    if 1 - low > alpha:
        return INCONCLUSIVE, f"{found}, but the rows are too few to compare that with {even}."
    return PASSED, f"{found}, which is not far above {even}."


def _check_segments(audit: pd.DataFrame, own_names: set[str], n_expected: float) -> Outcome:
    """Check that no segment (subset of test rows) is undercovered in one model's audit table.

    `own_names` holds the names of the segments that the user defined. `n_expected` is the expected
    number of misses at nominal coverage: alpha times the effective sample size of the test rows.
    """
    segments = audit[audit["segment"] != "all rows"]
    if len(short := segments[segments["falls_short"]]):
        worst, count = short.loc[short["coverage"].idxmin()], len(short)
        return FAILED, (
            f"{'One segment falls' if count == 1 else f'{count} segments fall'} short. The lowest "
            f"coverage is {worst['coverage']:.1%}, in the {worst['n_rows']:,} rows of "
            f"“{worst['segment']}”."
        )
    if audit["falls_short"].any():
        return INCONCLUSIVE, "All rows together fall short, and no segment is clearly the cause."
    undecided = segments[segments["segment"].isin(own_names) & (segments["verdict"] == TOO_FEW)]
    if len(undecided):
        return (
            INCONCLUSIVE,
            f"The segment “{undecided['segment'].iloc[0]}” has too few rows to tell.",
        )
    if n_expected < _MIN_EXPECTED_MISSES:
        return INCONCLUSIVE, "No segment was found to fall short, but the rows are too few to tell."
    return PASSED, "No segment was found to fall short."


def _check_bounds(y: Floats, intervals: Floats) -> Outcome:
    """Judge whether any interval is infinite or empty."""
    lower, upper = intervals[:, :, 0].T
    # This package's regressors report an empty interval as lower == upper. That can also be a valid
    # interval, as for a target that is nearly always zero, so zero-width intervals count as empty
    # only if most of them miss their targets.
    is_point = lower == upper
    are_empty = np.sum(is_point & (y == lower)) < is_point.sum() / 2
    n_infinite = np.count_nonzero(~np.isfinite(intervals).all(axis=(1, 2)))
    n_empty = np.count_nonzero((lower > upper) | (is_point & are_empty))
    if n_infinite or n_empty:
        return (
            FAILED,
            f"Of {len(y):,} intervals, {n_infinite:,} are infinite and {n_empty:,} are empty.",
        )
    return PASSED, "No interval is infinite or empty."


def run_checks(
    found: Evaluated, audit: pd.DataFrame, clusters: Labels | None, own_names: set[str]
) -> pd.DataFrame:
    """Return a table with the result of each check of each model's intervals, and its reason.

    `audit` is the table of `audit_coverage` for these models, and `own_names` holds the names of
    the segments (subsets of test rows) that the user defined.
    """
    y, alpha, rows = found.y, float(found.alpha), list[tuple[str, ...]]()
    for name, intervals in found.intervals.items():
        own, size = audit[audit["model"] == name], sum(calibration_sizes(found.models[name]))
        is_overall = own["segment"] == "all rows"
        misses = Miscoverage(~covered(y, intervals), alpha, clusters)
        n_expected = alpha * misses.effective_sample_size(np.ones(len(y), dtype=bool))
        outcomes = {
            "overall coverage": _check_coverage(own[is_overall].iloc[0], found.level),
            "misses below": _check_end(y < intervals[:, 0, 0], "below", alpha, clusters, size),
            "misses above": _check_end(y > intervals[:, 1, 0], "above", alpha, clusters, size),
            "segments": _check_segments(own, own_names, round(n_expected)),
            "infinite or empty intervals": _check_bounds(y, intervals),
        }
        rows += [(name, check, *outcome) for check, outcome in outcomes.items()]
    return pd.DataFrame(rows, columns=["model", "check", "result", "reason"])


def _cluster_means(found: Evaluated, clusters: Labels | None) -> Iterator[pd.DataFrame]:
    """Yield a table for each model, with the mean coverage, width and interval score by cluster.

    Without clusters, each test row is its own cluster.
    """
    codes = np.arange(len(found.y)) if clusters is None else pd.factorize(clusters)[0]
    for intervals in found.intervals.values():
        by_row = {
            "coverage": covered(found.y, intervals),
            "width": intervals[:, 1, 0] - intervals[:, 0, 0],
            "interval_score": row_interval_scores(found.y, intervals, found.alpha),
        }
        yield pd.DataFrame(
            {k: np.bincount(codes, v) / np.bincount(codes) for k, v in by_row.items()}
        )


def compare_models(found: Evaluated, clusters: Labels | None) -> pd.DataFrame:
    """Return each model's mean coverage, width and interval score on the test rows.

    Each difference from the first model has a 95% t interval, paired by cluster or else by row.
    """
    means, rows = list(_cluster_means(found, clusters)), []
    for name, own in zip(found.intervals, means, strict=True):
        for measure, values in own.items():
            paired, difference, margin = values - means[0][measure], np.nan, np.nan
            if own is not means[0] and np.isfinite(paired).all():
                difference, margin = (
                    paired.mean(),
                    stats.t.ppf(0.975, len(paired) - 1) * paired.sem(),
                )
            rows.append(
                (name, measure, values.mean(), difference, difference - margin, difference + margin)
            )
    columns = ["model", "measure", "value", "difference", "difference_low", "difference_high"]
    return pd.DataFrame(rows, columns=columns)
