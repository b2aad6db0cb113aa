"""Monitor the recent coverage of a stream, and detect significant undercoverage.

With n exchangeable calibration scores, the probability of a miss is approximately Beta(alpha (n +
1), (1 - alpha)(n + 1)), so the number of misses among new rows is beta-binomial. An alarm is raised
when the recent misses lie far in that distribution's upper tail. The counts are first divided by a
design effect, because misses in a time series tend to come in runs.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mapie_uacqr.conformal.thresholds.level import LevelScores, exceeds
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The test for undercoverage in a stream keeps enough recent rows to expect this many misses, and
#: needs this many to estimate their autocorrelation. Fewer give noisy estimates, and more delay a
#: warning.
_EXPECTED_MISSES = 10
#: A stream's coverage is measured on at least this many recent rows. Fewer make it noisy, and more
#: make it slow to show a change.
_MIN_RECENT_ROWS = 100
#: An alarm for undercoverage needs the recent miscoverage rate to exceed this multiple of alpha,
#: and ends when it no longer does. A smaller multiple reports mild undercoverage that updates
#: correct by themselves, and a larger one overlooks real failures.
_ALARM_RATIO = 2.0
#: The significance level of the test for undercoverage. It is tiny because a long stream is tested
#: thousands of times: a larger level gives false alarms, and a smaller one late alarms.
_ALARM_P_VALUE = 5e-6
#: The cap on the estimated lag-1 autocorrelation of misses, which the test for undercoverage allows
#: for. Near 1, an earlier run of misses could suppress every warning. A low cap gives false
#: warnings on overlapping forecasts.
_MAX_AUTOCORRELATION = 0.8


def _design_effect(level: LevelScores, n_left_out: int) -> float:
    """Return the factor by which serial correlation inflates the variance of a count of misses.

    The factor is (1 + r) / (1 - r), where r is the lag-1 autocorrelation of the miscoverage
    indicators of the stored scores. The latest `n_left_out` rows are excluded, because they are the
    ones under test. With too few misses to estimate r, the factor is 1.
    """
    missed = exceeds(level.two_sided_scores, level.nominal_threshold)[: -n_left_out or None]
    if missed.sum() < _EXPECTED_MISSES or missed.all():
        return 1.0
    rate_after_a_miss = missed[1:][missed[:-1]].mean()
    correlation = np.clip(
        (rate_after_a_miss - missed.mean()) / (1 - missed.mean()), 0, _MAX_AUTOCORRELATION
    )
    return float((1 + correlation) / (1 - correlation))


def _shows_undercoverage(missed: Floats, level: LevelScores, n_already_stored: int) -> bool:
    """Return whether the miscoverage indicators `missed` show significant undercoverage.

    `level` holds the calibration scores at one confidence level. `n_already_stored` is how many of
    the tested rows are already among them.
    """
    alpha = float(level.alpha)
    if missed.mean() <= _ALARM_RATIO * alpha:
        return False
    design_effect, n_scores = _design_effect(level, n_already_stored), level.n_clusters + 1
    n_rows, n_missed = (
        math.ceil(len(missed) / design_effect),
        math.floor(missed.sum() / design_effect),
    )
    p_value = stats.betabinom.sf(n_missed - 1, n_rows, alpha * n_scores, (1 - alpha) * n_scores)
    return bool(p_value < _ALARM_P_VALUE)


@dataclass(frozen=True)
class CoverageRecord(Stored, stored_as="StreamRecord"):
    """The recent coverage of one group at one confidence level, as observed by `update`."""

    #: The number of rows, or of clusters, that updates have brought so far.
    n_seen: int
    #: The miscoverage indicator of each recent row, or its mean over each recent cluster.
    recent_misses: Floats
    #: Whether an alarm is active: undercoverage was significant, and the recent miscoverage rate
    #: has not yet fallen back to twice the nominal one.
    is_failing: bool

    @property
    def coverage(self) -> float:
        """The proportion of the recent rows that were covered. NaN before the first update."""
        return 1 - float(self.recent_misses.mean()) if self.n_seen else math.nan

    def updated(self, missed: Floats, level: LevelScores) -> "CoverageRecord":
        """Return the record after a new batch with the miscoverage indicators `missed`.

        The batch is tested for undercoverage both alone and with the recent rows. `level` holds the
        calibration scores from before the batch.
        """
        size = max(_MIN_RECENT_ROWS, math.ceil(_EXPECTED_MISSES / level.alpha), len(missed))
        recent = np.append(self.recent_misses, missed)[-size:]
        if self.is_failing:
            is_failing = bool(recent.mean() > _ALARM_RATIO * level.alpha)
        else:
            is_failing = any(
                _shows_undercoverage(each, level, len(recent) - len(missed))
                for each in (missed, recent)
            )
        return CoverageRecord(self.n_seen + len(missed), recent, is_failing)


#: The coverage record of a group that has had no update.
NO_RECORD = CoverageRecord(0, np.empty(0), False)
