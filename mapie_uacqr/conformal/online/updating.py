"""Update the stored conformity scores and the miscoverage rates with new labelled rows.

Two things happen in each group. The new scores enter a sliding window, from which the oldest leave.
And adaptive conformal inference (Gibbs and Candès, 2021) lowers the working miscoverage rate after
a miss, and raises it slightly after a covered row.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.thresholds.adaptive import AlphaShift, check_gamma, resolve_window
from mapie_uacqr.conformal.thresholds.groups import Groups, take_groups
from mapie_uacqr.conformal.thresholds.level import LevelScores, Threshold
from mapie_uacqr.conformal.thresholds.monitor import NO_RECORD
from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import warn_user

_S = TypeVar("_S", bound=ScoredRows)
#: A conformity score is an outlier above this many times 1 + |q|, where q is the 1 - alpha quantile
#: of its group's scores. A smaller factor keeps adaptive conformal inference out of a genuine heavy
#: tail. A larger one lets rows with a near-zero spread estimate inflate the intervals.
_EXTREME_SCORE_FACTOR = 10


@dataclass(frozen=True, kw_only=True)
class UpdateOptions:
    """The arguments of one call of `update`, other than the features and the targets."""

    #: Each new row's group label, as the user passed it. None without groups.
    groups: Any = None
    #: Each new row's cluster ID. None without clusters.
    clusters: Labels | None = None
    #: Whether the intervals that the user actually issued missed each target, with shape (n_rows,
    #: n_levels). None if the user did not pass those intervals as `given`.
    missed: Bools | None = None
    #: How many of the latest rows, or clusters, each group keeps. None selects the default.
    window: int | None = None
    #: The step size by which adaptive conformal inference changes the miscoverage rate. None means
    #: alpha / 20. With 0, nothing adapts, and new scores only replace the oldest ones.
    gamma: float | None = None
    #: The intervals that the user was given for these rows, at the first confidence level: shape
    #: (n_rows, 2). They reveal how late the targets arrive. None if the user did not pass them.
    issued: Floats | None = None
    #: Each row's current miscoverage rate under adaptive conformal inference, if `issued` came from
    #: another calibration, such as that of a band over several targets. None means the rates of the
    #: calibration that is being updated.
    rates: Floats | None = None
    #: How many calls of `update` late the targets arrive.
    delay: int = 0
    #: Whether all rows of each row's cluster have now arrived. None if the user did not say.
    complete: Bools | None = None
    #: The intervals that were issued for the total of each row's cluster, with shape (n_rows, 2,
    #: n_levels). None if the user did not pass them.
    issued_totals: Floats | None = None

    @property
    def adapts(self) -> bool:
        """Whether the update adapts the miscoverage rate and follows drift, or only adds scores."""
        return self.gamma != 0

    def check(self, old: ScoredRows) -> None:
        """Raise if `gamma` is invalid, or if these arguments do not fit the calibration `old`."""
        if old.ratios is not None:
            raise ValueError(
                "update cannot be combined with a likelihood_ratio: the ratios describe one fixed "
                "shift, and update follows a changing one. Call conformalize without them."
            )
        if old.clusters is not None and self.clusters is None:
            raise ValueError("The model was calibrated with clusters: pass clusters= here too.")
        check_gamma(self.gamma)

    def take(self, rows: Ints) -> "UpdateOptions":
        """Return a copy with the group labels and cluster IDs of the selected rows only.

        The other per-row fields are not subset, so they must be None.
        """
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, groups=take_groups(self.groups, rows), clusters=clusters)

    def unit_ids(self, codes: Ints) -> Ints:
        """Return an ID for each row's (cluster, group) pair, given the rows' group codes.

        Rows that share an ID count together as one observation. Without clusters, every row has an
        ID of its own.
        """
        if self.clusters is None:
            return np.arange(len(codes))
        return pd.factorize(pd.factorize(self.clusters)[0] * (int(codes.max()) + 1) + codes)[0]

    def weights(self, codes: Ints) -> Floats:
        """Return row weights that sum to 1 in each (cluster, group) pair, or 1 without clusters."""
        return cluster_weights(self.unit_ids(codes))


class _Misses(NamedTuple):
    """The miscoverage indicator of each new row, for each rate that ACI adapts.

    Adaptive conformal inference (ACI) keeps a rate for the lower end alone, one for the upper end
    alone, and one for both ends together. An indicator can be fractional, as for a score that ties
    with the threshold.
    """

    lower: Floats
    upper: Floats
    both: Floats


def _current_misses(level: LevelScores, scores: Ends[Floats], draws: Floats | None) -> _Misses:
    """Return whether the current thresholds, at one confidence level, miss each new row.

    `draws` are the rows' uniform random numbers if thresholds are randomized.
    """

    def missed(thresholds: Ends[Threshold]) -> Ends[Floats]:
        with_ties = level.adaptation.counts_ties
        return Ends(
            lower=thresholds.lower.misses(scores.lower, draws, with_ties=with_ties),
            upper=thresholds.upper.misses(scores.upper, draws, with_ties=with_ties),
        )

    per_side, joint = missed(level.per_side), missed(level.joint)
    return _Misses(per_side.lower, per_side.upper, both=np.maximum(joint.lower, joint.upper))


def _means_by_id(values: Floats, unit_ids: Ints) -> Floats:
    """Return the mean of `values` for each distinct ID. The IDs are numbered from zero."""
    return np.bincount(unit_ids, values) / np.bincount(unit_ids)


def _next_shift(
    level: LevelScores, misses: _Misses, unit_ids: Ints, options: UpdateOptions
) -> AlphaShift:
    """Take one step of adaptive conformal inference at one confidence level.

    Return the new amounts to add to the nominal miscoverage rates. Rows that share an entry of
    `unit_ids`, such as a cluster's, are averaged and count as one observation.
    """
    old, n_units = level.shift or AlphaShift(), int(unit_ids.max()) + 1
    step = partial(level.adaptation.batch_step, n_rows=n_units, gamma=options.gamma)
    damping = old.damping
    if options.adapts:
        damping = step(level.alpha, delay=options.delay) / step(level.alpha, delay=0)
    # If the user reports which intervals missed, the adaptive miscoverage rate may fall without
    # limit. Late targets can bring misses long after the rate has reached zero, and each must still
    # lower it for the long-run miscoverage to equal alpha.
    min_shift = -1 if options.missed is None else -math.inf

    def stepped(shift: float, alpha: Fraction, missed: Floats) -> float:
        # Leave the miscoverage rate unadapted if the scores are too few for a finite bound: an
        # infinite bound always covers, which is no evidence that the rate should rise.
        if level.n_clusters < rows_needed(alpha):
            return shift
        # The long-run coverage guarantee needs alpha_t - alpha to stay proportional to the sum of
        # (alpha - miss) over all rows. So when a new estimate of the targets' delay changes the
        # step size, the earlier steps are rescaled too.
        shift *= damping / old.damping
        error = float(alpha) - _means_by_id(missed, unit_ids).mean()
        return float(np.clip(shift + step(alpha, delay=options.delay) * error, min_shift, 1))

    return AlphaShift(
        lower=stepped(old.lower, level.alpha / 2, misses.lower),
        upper=stepped(old.upper, level.alpha / 2, misses.upper),
        both=stepped(old.both, level.alpha, misses.both),
        damping=damping,
    )


def working_rates(scored: ScoredRows, codes: Ints) -> Floats:
    """Return the adaptive miscoverage rate alpha_t of each row's group, at the first level."""
    groups = range(int(codes.max()) + 1)
    shifts = [scored.shifts.get(group, [AlphaShift()])[0].both for group in groups]
    return float(scored.alphas[0]) + np.array(shifts)[codes]


def kept_rows(old: ScoredRows, codes: Ints, options: UpdateOptions) -> Ints:
    """Slide each group's window: return the positions that stay, among the old and the new rows.

    `codes` are the new rows' group codes. With clusters, the window counts clusters.
    """
    clusters, window = _all_clusters(old, options.clusters), options.window
    kept, window_size = dict(old.group_rows), resolve_window(window, min(old.alphas))
    for group, rows in positions_by_code(codes).items():
        recent = np.concatenate([kept.get(group, rows[:0]), len(old.codes) + rows])
        order = np.arange(len(recent)) if clusters is None else pd.factorize(clusters[recent])[0]
        count, n_new = order.max() + 1, len(np.unique(order[-len(rows) :]))
        # Unless the user set `window`, a calibration set larger than the default window shrinks
        # gradually, by two old rows for each new one. Its rows need not be in time order, so
        # cutting it to its last rows at once could leave an unrepresentative sample.
        size = max(window_size, count - 2 * n_new) if window is None else window_size
        kept[group] = recent[order >= count - size]
    return np.sort(np.concatenate(list(kept.values())))


def _all_clusters(old: ScoredRows, new: Labels | None) -> Ints | None:
    """Return integer cluster IDs for the old rows followed by the new ones, or None.

    New clusters never share an ID with old ones. Old rows without clusters get one ID each. The
    result is None if the new rows have no cluster IDs.
    """
    if new is None:
        return None
    earlier = np.arange(len(old.codes)) if old.clusters is None else old.clusters
    return np.concatenate([earlier, int(earlier.max()) + 1 + pd.factorize(new)[0]])


def update_scores(
    old: _S,
    scores: Ends[Floats],
    options: UpdateOptions,
    *,
    is_outlier: Bools | None = None,
    draws: Floats | None = None,
    has_ties: bool = False,
) -> _S:
    """Return the calibration scores `old`, updated with the scores of new labelled rows.

    In each group with new rows, the miscoverage rates take a step of adaptive conformal inference,
    the recent coverage is recorded, and the oldest scores leave a sliding window. `is_outlier`
    marks the rows whose scores must not become the threshold, and is None unless a tracker adjusts
    the estimates. `draws` are the uniform random numbers of randomized thresholds. The result has
    no normal scores, which are the caller's to update.

    `has_ties` says that y has point masses. The intervals that the user issued can then overcover
    at any working miscoverage rate, which would grow without limit. So misses under the current
    thresholds are counted as well.
    """
    known, codes = old.groups.extended(options.groups, len(scores.lower))
    shifts, records = dict(old.shifts), dict(old.records)
    clusters, unit_ids = _all_clusters(old, options.clusters), options.unit_ids(codes)
    for group, new_rows in positions_by_code(codes).items():
        shifts[group] = [AlphaShift() for _ in old.alphas]
        records[group] = list(records.get(group, [NO_RECORD] * len(old.alphas)))
        group_units = pd.factorize(unit_ids[new_rows])[0]
        group_draws = None if draws is None else draws[new_rows]
        for column, level in enumerate(old.levels(group) if group in old.group_rows else ()):
            new = Ends(scores.lower[new_rows, column], scores.upper[new_rows, column])
            misses = _current_misses(level, new, group_draws)
            missed = misses.both == 1
            if options.missed is not None:
                # The user passed the intervals actually issued, so adapt the miscoverage rates to
                # their misses. It is unknown whether they had one threshold or one per end, so a
                # miss counts fully for the two-sided rate and half for each end's rate.
                missed = options.missed[new_rows, column]
                both = np.maximum(missed, has_ties * misses.both)
                misses = _Misses(lower=both / 2, upper=both / 2, both=both)
            shifts[group][column] = _next_shift(level, misses, group_units, options)
            records[group][column] = records[group][column].updated(
                _means_by_id(missed, group_units), level
            )

    rows, adaptation = kept_rows(old, codes, options), old.adaptation
    codes = np.concatenate([old.codes, codes])[rows]
    if is_outlier is not None:
        earlier = np.zeros(len(old.codes), bool) if old.is_outlier is None else old.is_outlier
        is_outlier = np.append(earlier, is_outlier)[rows]
        # The intervals are already shifted for drift, so separate thresholds for their two ends
        # would correct it twice. Shortest intervals keep them, as they miss mostly at one end.
        if old.equal_tails:
            adaptation = replace(adaptation, imbalance_p_value=0.0)
    return replace(
        old,
        scores=Ends(
            np.concatenate([old.scores.lower, scores.lower])[rows],
            np.concatenate([old.scores.upper, scores.upper])[rows],
        ),
        normal_scores=None,
        adaptation=adaptation,
        is_outlier=is_outlier,
        groups=Groups(known.labels, tuple(np.bincount(codes).tolist())),
        codes=codes,
        clusters=None if clusters is None else pd.factorize(clusters[rows])[0],
        shifts=shifts,
        records=records,
    )


def mark_extreme_scores(scored: _S) -> _S:
    """Return a copy in which rows with an extreme conformity score count as outliers too.

    A method that divides by a spread estimate gives huge scores to rows where that estimate is
    nearly zero, even if their targets are ordinary.
    """
    if scored.is_outlier is None:
        return scored
    is_outlier, ends = scored.is_outlier.copy(), scored.scores
    for rows in scored.group_rows.values():
        two_sided = np.maximum(ends.lower[rows], ends.upper[rows])
        for own, alpha in zip(two_sided.T, scored.alphas, strict=True):
            threshold = np.quantile(own, 1 - float(alpha), method="higher")
            is_outlier[rows] |= own > _EXTREME_SCORE_FACTOR * (1 + abs(threshold))
    return replace(scored, is_outlier=is_outlier)


def warn_of_undercoverage(old: ScoredRows, new: ScoredRows, what: str = "intervals") -> None:
    """Warn if the update from `old` to `new` has started an alarm for undercoverage.

    An alarm that was already active gives no further warning. `what` names the kind of prediction
    in the message.
    """
    for group, records in new.records.items():
        earlier = old.records.get(group, [NO_RECORD] * len(records))
        for alpha, before, record in zip(new.alphas, earlier, records, strict=True):
            if record.is_failing and not before.is_failing:
                warn_user(
                    "Recent misses are far too many to be sampling variation: the "
                    f"{float(1 - alpha):g} {what} covered {record.coverage:.0%} of the last "
                    f"{len(record.recent_misses)} {new.unit_name}"
                    f"{new.groups.message_suffix(group)}. Check those rows for mistakes. If y has "
                    "changed, fit and calibrate again on recent rows: updates catch up only "
                    "gradually."
                )
                return


def stream_status_frame(scored: ScoredRows) -> pd.DataFrame:
    """Return the table of `stream_status`: recent coverage by group and confidence level."""
    rows = []
    for group, label in enumerate(scored.groups.labels or [None]):
        records = scored.records.get(group, [NO_RECORD] * len(scored.alphas))
        shifts = scored.shifts.get(group, [AlphaShift()] * len(scored.alphas))
        for alpha, record, shift in zip(scored.alphas, records, shifts, strict=True):
            rows.append(
                {
                    "group": label,
                    "confidence_level": float(1 - alpha),
                    "n_seen": record.n_seen,
                    "recent_coverage": record.coverage,
                    "aimed_miss_rate": float(np.clip(float(alpha) + shift.both, 0, 1)),
                    "is_failing": record.is_failing,
                }
            )
    return pd.DataFrame(rows)


def are_missed(y: Floats, intervals: Floats) -> Bools:
    """Return whether each y lies outside its interval, with shape (n_rows, n_levels)."""
    return (y[:, None] < intervals[:, 0]) | (y[:, None] > intervals[:, 1])
