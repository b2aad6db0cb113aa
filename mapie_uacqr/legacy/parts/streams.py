"""Convert the online state of format 5, so that a stream keeps its intervals and can go on."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mapie_uacqr.conformal.online.delay import Delay
from mapie_uacqr.conformal.online.tracker import ResidualUnits, Tracker
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.legacy.records import Record
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]

#: Format 5 had the first seven of today's candidate intervals. The last three start as copies of
#: the three before them.
_CANDIDATES = [0, 1, 2, 3, 4, 5, 6, 4, 5, 6]


class TrackerSettings(Record, stored_as="Pace"):
    """The constants of a tracker in format 5, which were the same in every model."""


def _weights(losses: Floats) -> Floats:
    """Return the candidates' weights by the rule of format 5, whose losses were half of today's."""
    regrets = losses[:7] / 2 - 10.0 * (np.arange(7) == 0)
    weights = np.maximum(np.exp((regrets.min() - regrets) / 2.5) - 0.05, 0)
    return np.append(weights / weights.sum(), np.zeros(3))


def migrate_tracker(state: Attributes) -> Attributes:
    """Return the attributes of a tracker that proposes the same intervals as before."""

    def by_candidate(unadjusted: float, others: Floats) -> Floats:
        return np.append(unadjusted, np.broadcast_to(others, (2, 3)))[_CANDIDATES]

    means = by_candidate(0, state["means"] + state["offsets"] * state["sizes"])
    half_widths = by_candidate(state["reach"], state["spreads"] * state["sizes"])
    losses = 2 * state["regrets"][_CANDIDATES] / state["farthest"]
    return {
        # Format 5 did not store the smallest target. These values make the third unit a constant.
        "units": ResidualUnits(state["least_unit"], lowest_target=math.inf, min_level=1.0),
        "outlier_threshold": state["farthest"],
        "min_half_widths": by_candidate(0, 0.01 * state["spreads"] * state["first_sizes"]),
        "states": np.array([[means, half_widths, _weights(losses)]]),
        "losses": losses,
        "gross_fraction": 0.0,
        "delay": Delay.unknown(),
    }


def _all_or_nothing(tracker: Tracker) -> Tracker:
    """Return a copy that adjusts in full if the unadjusted interval has under half the weight."""
    means, half_widths, weights = tracker.states[0]
    is_first = np.arange(len(weights)) == 0
    full = _weights(np.where(is_first, np.inf, tracker.losses))
    return replace(
        tracker, states=np.array([[means, half_widths, full if weights[0] < 0.5 else is_first]])
    )


def migrate_quantiles(state: Attributes) -> None:
    """Keep the quantiles of a split calibration, which format 5 adjusted fully or not at all."""
    online, scored = state["online_adjustment"], state["scored"]
    adjusted = scored.__dict__.pop("moved_normal_scores", None)
    if online is None or adjusted is None:
        return
    trackers = {group: _all_or_nothing(tracker) for group, tracker in online.trackers.items()}
    state["online_adjustment"] = replace(online, for_quantiles=replace(online, trackers=trackers))
    is_adjusted = np.isin(scored.codes, [group for group in trackers if trackers[group].is_active])
    lower = np.where(is_adjusted, adjusted.lower, scored.normal_scores.lower)
    upper = np.where(is_adjusted, adjusted.upper, scored.normal_scores.upper)
    state["scored"] = replace(scored, normal_scores=Ends(lower, upper))


def migrate_cluster_sizes(state: Attributes) -> None:
    """Drop the guess of format 5 that clusters of unequal sizes are complete at the smallest."""
    if state["complete_size"] == state["smallest"] < state["largest"]:
        state["complete_size"] = None
