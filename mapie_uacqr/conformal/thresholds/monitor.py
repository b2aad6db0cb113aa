"""Keep a stream's recent misses, and tell when they are too many for chance."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mapie_uacqr.conformal.thresholds.level import Level, exceeds
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The recent rows are enough to expect this many misses, and at least this many.
_EXPECTED_MISSES = 10
_FEWEST_RECENT = 100
#: An alarm needs this many times the allowed misses, which must be this rare by chance. A stream of
#: 10,000 rows has some thousand chances.
_TOO_MANY = 2.0
_BY_CHANCE = 5e-6
_MOST_CORRELATION = 0.8


def _rows_worth_one(level: Level, n_left_out: int) -> float:
    """Return how many rows say as much as one, where the window's earlier misses came in runs."""
    missed = exceeds(level.larger, level.plain_threshold)[: -n_left_out or None]
    if missed.sum() < _EXPECTED_MISSES or missed.all():
        return 1.0
    after_a_miss = missed[1:][missed[:-1]].mean()
    correlation = np.clip(
        (after_a_miss - missed.mean()) / (1 - missed.mean()), 0, _MOST_CORRELATION
    )
    return float((1 + correlation) / (1 - correlation))


def _are_too_many(missed: Floats, level: Level, n_in_the_window: int) -> bool:
    """Test them against the law of new rows' misses, given as many scores as the window has."""
    alpha = float(level.alpha)
    if missed.mean() <= _TOO_MANY * alpha:
        return False
    worth, n_scores = _rows_worth_one(level, n_in_the_window), level.n_clusters + 1
    n_rows, n_missed = math.ceil(len(missed) / worth), math.floor(missed.sum() / worth)
    chance = stats.betabinom.sf(n_missed - 1, n_rows, alpha * n_scores, (1 - alpha) * n_scores)
    return bool(chance < _BY_CHANCE)


@dataclass(frozen=True)
class Record(Stored, stored_as="StreamRecord"):
    """What updates have shown of one group at one level."""

    #: The rows, or clusters, that it has had.
    count: int
    #: The share of each recent one that was missed.
    recent: Floats
    #: From misses that are too many for chance, until they are back near the level.
    is_failing: bool

    @property
    def coverage(self) -> float:
        """That of the recent rows."""
        return 1 - float(self.recent.mean()) if self.count else math.nan

    def after(self, missed: Floats, level: Level) -> "Record":
        """Add a batch, which the scores of `level` do not hold yet."""
        size = max(_FEWEST_RECENT, math.ceil(_EXPECTED_MISSES / level.alpha), len(missed))
        recent = np.append(self.recent, missed)[-size:]
        if self.is_failing:
            is_failing = bool(recent.mean() > _TOO_MANY * level.alpha)
        else:
            is_failing = any(
                _are_too_many(each, level, len(recent) - len(missed)) for each in (missed, recent)
            )
        return Record(self.count + len(missed), recent, is_failing)


NO_RECORD = Record(0, np.empty(0), False)
