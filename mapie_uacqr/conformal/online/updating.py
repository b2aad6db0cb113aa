"""Follow a drift: slide a window over the latest scores, and move the level by the misses."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.thresholds.adaptive import Shift, check_gamma, window_for
from mapie_uacqr.conformal.thresholds.groups import Groups, take_groups
from mapie_uacqr.conformal.thresholds.level import Level, Threshold
from mapie_uacqr.conformal.thresholds.monitor import NO_RECORD
from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import tell

_S = TypeVar("_S", bound=ScoredRows)
#: A score that is this many times the level's own threshold has been blown up.
_BLOWN_UP = 10


@dataclass(frozen=True, kw_only=True)
class Arrivals:
    """What the user says of new labelled rows, and of how to follow them."""

    groups: Any = None
    clusters: Labels | None = None
    #: Shape (n_rows, n_levels): whether the intervals that were given missed. None if unknown.
    missed: Bools | None = None
    window: int | None = None
    gamma: float | None = None

    def check(self, old: ScoredRows) -> None:
        """Refuse what the calibration rows rule out."""
        if old.ratios is not None:
            raise ValueError(
                "update cannot be combined with a likelihood_ratio: the ratios describe one fixed "
                "shift, and update follows a changing one. Call conformalize without them."
            )
        if old.clusters is not None and self.clusters is None:
            raise ValueError("The model was calibrated with clusters: pass clusters= here too.")
        check_gamma(self.gamma)

    def take(self, rows: Ints) -> "Arrivals":
        """Select rows, before their misses are known."""
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, groups=take_groups(self.groups, rows), clusters=clusters)

    def cells(self, codes: Ints) -> Ints:
        """Number what counts once: a cluster's rows in one group, or else each row."""
        if self.clusters is None:
            return np.arange(len(codes))
        return pd.factorize(pd.factorize(self.clusters)[0] * (int(codes.max()) + 1) + codes)[0]

    def weights(self, codes: Ints) -> Floats:
        """Return each row's part of what counts once."""
        cells = self.cells(codes)
        return cluster_weights(cells)


class _Misses(NamedTuple):
    """How much of each row each share is to count as missed."""

    lower: Floats
    upper: Floats
    both: Floats


def _todays_misses(
    level: Level, scores: Ends[Floats], draws: Floats | None, is_wild: Bools
) -> _Misses:
    """Judge rows by today's thresholds. A wild target was missed, whatever its score says."""

    def missed(thresholds: Ends[Threshold]) -> Ends[Floats]:
        with_ties = level.adaptation.counts_ties
        return Ends(
            lower=thresholds.lower.misses(scores.lower, draws, with_ties=with_ties),
            upper=thresholds.upper.misses(scores.upper, draws, with_ties=with_ties),
        )

    alone, joint = missed(level.per_side), missed(level.joint)
    is_below = (scores.lower > scores.upper).reshape(len(is_wild), -1)[:, 0]
    return _Misses(
        lower=np.maximum(alone.lower, is_wild & is_below),
        upper=np.maximum(alone.upper, is_wild & ~is_below),
        both=np.maximum.reduce([joint.lower, joint.upper, is_wild]),
    )


def _means(values: Floats, cells: Ints) -> Floats:
    return np.bincount(cells, values) / np.bincount(cells)


def _next_shift(level: Level, misses: _Misses, cells: Ints, arrivals: Arrivals) -> Shift:
    def moved(shift: float, alpha: Fraction, missed: Floats) -> float:
        if level.n_clusters < rows_needed(alpha):  # There was no finite bound to miss.
            return shift
        return level.adaptation.shifted(
            shift,
            alpha,
            _means(missed, cells),
            arrivals.gamma,
            as_given=arrivals.missed is not None,
        )

    shift = level.shift or Shift()
    return Shift(
        lower=moved(shift.lower, level.alpha / 2, misses.lower),
        upper=moved(shift.upper, level.alpha / 2, misses.upper),
        both=moved(shift.both, level.alpha, misses.both),
    )


def _joined(old: Ends[Floats], new: Ends[Floats], rows: Ints) -> Ends[Floats]:
    return Ends(
        lower=np.concatenate([old.lower, new.lower])[rows],
        upper=np.concatenate([old.upper, new.upper])[rows],
    )


def _slid(
    old: ScoredRows, new: dict[int, Ints], clusters: Ints | None, window: int | None
) -> tuple[Ints, tuple[int, ...]]:
    """Return the rows that stay, among the old and then the new ones, and each group's number."""
    kept, least = dict(old.group_rows), window_for(window, min(old.alphas))
    for group, rows in new.items():
        recent = np.concatenate([kept.get(group, rows[:0]), len(old.codes) + rows])
        order = np.arange(len(recent)) if clusters is None else pd.factorize(clusters[recent])[0]
        count, n_new = order.max() + 1, len(np.unique(order[-len(rows) :]))
        # Calibration rows need not be in the order of time, so by default they leave gradually.
        size = max(least, count - 2 * n_new) if window is None else least
        kept[group] = recent[order >= count - size]
    return np.sort(np.concatenate(list(kept.values()))), tuple(map(len, kept.values()))


def _all_clusters(old: ScoredRows, new: Labels | None) -> Ints | None:
    """Number the clusters of the old rows, and then those of the new ones."""
    if new is None:
        return None
    earlier = np.arange(len(old.codes)) if old.clusters is None else old.clusters
    return np.concatenate([earlier, int(earlier.max()) + 1 + pd.factorize(new)[0]])


def updated(
    old: _S,
    scores: Ends[Floats],
    arrivals: Arrivals,
    *,
    is_wild: Bools,
    normal_scores: Ends[Floats] | None = None,
    moved_normal_scores: Ends[Floats] | None = None,
    draws: Floats | None = None,
    has_ties: bool = False,
) -> _S:
    """Move the levels by the misses of new rows, and slide each group's window.

    Where targets tie, given intervals can cover more than the level at any share. Today's misses
    then count too, or the share would grow without end.
    """
    known, codes = old.groups.extended(arrivals.groups, len(scores.lower))
    arrived, shifts, records = positions_by_code(codes), dict(old.shifts), dict(old.records)
    clusters, cells = _all_clusters(old, arrivals.clusters), arrivals.cells(codes)
    rows, sizes = _slid(old, arrived, clusters, arrivals.window)
    for group, own in arrived.items():
        shifts[group] = [Shift() for _ in old.alphas]
        records[group] = list(records.get(group, [NO_RECORD] * len(old.alphas)))
        own_cells, own_draws = pd.factorize(cells[own])[0], None if draws is None else draws[own]
        for at, level in enumerate(old.levels(group) if group in old.group_rows else ()):
            new = Ends(scores.lower[own, at], scores.upper[own, at])
            misses = _todays_misses(level, new, own_draws, is_wild[own])
            missed = misses.both == 1
            if arrivals.missed is not None:
                # Which kind of interval was given is unknown, so the two ends share each miss.
                missed = arrivals.missed[own, at]
                both = np.maximum(missed, has_ties * misses.both)
                misses = _Misses(lower=both / 2, upper=both / 2, both=both)
            shifts[group][at] = _next_shift(level, misses, own_cells, arrivals)
            records[group][at] = records[group][at].after(_means(missed, own_cells), level)

    def joined(earlier: Ends[Floats] | None, later: Ends[Floats] | None) -> Ends[Floats] | None:
        return None if earlier is None or later is None else _joined(earlier, later, rows)

    return replace(
        old,
        scores=_joined(old.scores, scores, rows),
        normal_scores=joined(old.normal_scores, normal_scores),
        moved_normal_scores=joined(
            old.moved_normal_scores or old.normal_scores, moved_normal_scores
        ),
        groups=Groups(known.labels, sizes),
        codes=np.concatenate([old.codes, codes])[rows],
        clusters=None if clusters is None else pd.factorize(clusters[rows])[0],
        shifts=shifts,
        records=records,
    )


def without_blown_up(scored: _S) -> _S:
    """Pull in the scores of rows whose spread was nearly zero.

    They lie far past the level's own threshold, but updates can ask for the largest score.
    """
    lower, upper = scored.scores.lower.copy(), scored.scores.upper.copy()
    for rows in scored.group_rows.values():
        for at, alpha in enumerate(scored.alphas):
            larger = np.maximum(lower[rows, at], upper[rows, at])
            threshold = np.quantile(larger, 1 - float(alpha), method="higher")
            is_sound = larger <= _BLOWN_UP * (1 + abs(threshold))
            for scores in (lower, upper):
                scores[rows, at] = np.minimum(scores[rows, at], larger[is_sound].max())
    return replace(scored, scores=Ends(lower, upper))


def check_misses(old: ScoredRows, new: ScoredRows, what: str = "intervals") -> None:
    """Warn, once for each spell, if an update has shown far too many misses."""
    for group, records in new.records.items():
        earlier = old.records.get(group, [NO_RECORD] * len(records))
        for alpha, before, record in zip(new.alphas, earlier, records, strict=True):
            if record.is_failing and not before.is_failing:
                tell(
                    f"Recent misses are far too many for chance: the {float(1 - alpha):g} {what} "
                    f"covered {record.coverage:.0%} of the last {len(record.recent)} {new.noun}"
                    f"{new.groups.whose(group)}. Check those rows for mistakes. If y has changed, "
                    "fit and calibrate again on recent rows: updates catch up only gradually."
                )
                return


def status_of(scored: ScoredRows) -> pd.DataFrame:
    """Return a row for each group and level."""
    rows = []
    for group, label in enumerate(scored.groups.labels or [None]):
        records = scored.records.get(group, [NO_RECORD] * len(scored.alphas))
        shifts = scored.shifts.get(group, [Shift()] * len(scored.alphas))
        for alpha, record, shift in zip(scored.alphas, records, shifts, strict=True):
            rows.append(
                {
                    "group": label,
                    "confidence_level": float(1 - alpha),
                    "n_seen": record.count,
                    "recent_coverage": record.coverage,
                    "aimed_miss_rate": float(np.clip(float(alpha) + shift.both, 0, 1)),
                    "is_failing": record.is_failing,
                }
            )
    return pd.DataFrame(rows)
