"""Convert the online state of format 5, so that a stream keeps its intervals and can go on."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mapie_uacqr.conformal.online.adjustment import OnlineAdjustment
from mapie_uacqr.conformal.online.calibration import OnlineCalibration, Updated
from mapie_uacqr.conformal.online.delay import NO_DELAY
from mapie_uacqr.conformal.online.normal_scores import as_pairs
from mapie_uacqr.conformal.online.tracker import ResidualUnits, Tracker
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.legacy.records import Record
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]

#: For each of the ten candidate intervals that track drift, the index of the format 5 candidate
#: from which it takes its mean residual and loss (`_SHIFTS`), and its half-width (`_WIDTHS`).
#: Format 5 lacked candidates 7 to 9, for proportional drift. They copy candidates with matching
#: units: 4 to 6 for the mean, and 1 to 3 for the half-width.
_SHIFTS, _WIDTHS = [0, 1, 2, 3, 4, 5, 6, 4, 5, 6], [0, 1, 2, 3, 4, 5, 6, 1, 2, 3]


class TrackerSettings(Record, stored_as="Pace"):
    """Format 5's settings for tracking drift. They never varied, so they are read and dropped."""


def _weights(losses: Floats) -> Floats:
    """Return the weights with which format 5 averaged its candidate intervals for drift.

    `losses` are discounted sums of interval scores in the units of format 6, twice those of format
    5. The three candidates that format 5 lacked get zero weight.
    """
    regrets = losses[:7] / 2 - 10.0 * (np.arange(7) == 0)
    weights = np.maximum(np.exp((regrets.min() - regrets) / 2.5) - 0.05, 0)
    return np.append(weights / weights.sum(), np.zeros(3))


def migrate_tracker(state: Attributes) -> Attributes:
    """Convert format 5's moving averages of residuals to a `Tracker`'s, keeping the intervals."""

    def by_candidate(unadjusted: float, others: Floats) -> Floats:
        return np.append(unadjusted, np.broadcast_to(others, (2, 3)))

    means = by_candidate(0, state["means"] + state["offsets"] * state["sizes"])[_SHIFTS]
    half_widths = by_candidate(state["reach"], state["spreads"] * state["sizes"])[_WIDTHS]
    losses = 2 * state["regrets"][_SHIFTS] / state["farthest"]
    return {
        # Format 5 did not store the smallest target, from which proportional drift is measured.
        # With these values, that drift is the same shift for every row.
        "units": ResidualUnits(
            state["least_unit"], lowest_target=math.inf, min_level=1.0, mean_level=1.0
        ),
        "outlier_threshold": state["farthest"],
        "width_factors": by_candidate(1, state["spreads"])[_WIDTHS],
        "min_half_widths": by_candidate(0, 0.01 * state["spreads"] * state["first_sizes"])[_WIDTHS],
        "states": np.array([[means, half_widths, _weights(losses)]]),
        "losses": losses,
        "outlier_fraction": 0.0,
        "delay": NO_DELAY,
    }


def _all_or_nothing(tracker: Tracker) -> Tracker:
    """Return a copy that adjusts for drift either in full or not at all.

    It adjusts in full if `tracker` gives the unadjusted interval less than half the weight.
    """
    means, half_widths, weights = tracker.states[0]
    is_first = np.arange(len(weights)) == 0
    full = _weights(np.where(is_first, np.inf, tracker.losses))
    return replace(
        tracker, states=np.array([[means, half_widths, full if weights[0] < 0.5 else is_first]])
    )


@dataclass(frozen=True, kw_only=True)
class Format5Stream(OnlineCalibration, stored_as="Format5Stream"):
    """A calibration stored in mid-stream, which keeps format 5's quantiles until it is updated.

    Format 5 adjusted each group's quantiles and CDF values either in full or not at all.
    """

    all_or_nothing: OnlineAdjustment

    def _current(self, online: OnlineAdjustment | None) -> OnlineCalibration:
        shared = {each.name: getattr(self, each.name) for each in fields(OnlineCalibration)}
        return replace(OnlineCalibration(**shared), online_adjustment=online)

    def predict_quantiles(self, *arguments: Any, **options: Any) -> Floats:
        return self._current(self.all_or_nothing).predict_quantiles(*arguments, **options)

    def predict_cdf(self, *arguments: Any, **options: Any) -> Floats:
        return self._current(self.all_or_nothing).predict_cdf(*arguments, **options)

    def updated(self, *arguments: Any, **options: Any) -> Updated:
        return self._current(self.online_adjustment).updated(*arguments, **options)


def keep_quantiles(instance: Any, state: Attributes) -> None:
    """Make `instance` a `Format5Stream` if updates have adjusted its estimates.

    Format 5 stored each row's normal score both with and without the adjustment. The one that
    calibrated its group's quantiles goes on doing so.
    """
    online, scored = state["online_adjustment"], state["scored"]
    if (adjusted := getattr(scored, "moved_normal_scores", None)) is None or online is None:
        return
    trackers = {group: _all_or_nothing(tracker) for group, tracker in online.trackers.items()}
    is_adjusted = np.isin(scored.codes, [g for g, each in trackers.items() if each.weight])
    normal_scores = Ends(
        np.where(is_adjusted, adjusted.lower, scored.normal_scores.lower),
        np.where(is_adjusted, adjusted.upper, scored.normal_scores.upper),
    )
    state["scored"] = replace(scored, normal_scores=normal_scores)
    state["normal_score_pairs"] = as_pairs(scored.normal_scores, adjusted)
    state["all_or_nothing"] = replace(online, trackers=trackers)
    object.__setattr__(instance, "__class__", Format5Stream)


def migrate_cluster_sizes(state: Attributes) -> None:
    """Unset `complete_size` if cluster sizes vary and it is merely the smallest of them.

    Otherwise `update` would score a larger cluster's total before all its rows had arrived.
    """
    if state["complete_size"] == state["smallest"] < state["largest"]:
        state["complete_size"] = None
