"""Convert the online state of format 5, so that a stream keeps its intervals and can go on."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mapie_uacqr.conformal.online.adjustment import OnlineAdjustment
from mapie_uacqr.conformal.online.delay import Delay
from mapie_uacqr.conformal.online.tracker import ResidualUnits, Tracker
from mapie_uacqr.legacy.records import Record
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]

#: Format 5 had the first seven of today's candidate intervals. The last three start with the
#: shifts and the losses of the three before them, and the half-widths of the three before those.
_SHIFTS, _WIDTHS = [0, 1, 2, 3, 4, 5, 6, 4, 5, 6], [0, 1, 2, 3, 4, 5, 6, 1, 2, 3]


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
        return np.append(unadjusted, np.broadcast_to(others, (2, 3)))

    means = by_candidate(0, state["means"] + state["offsets"] * state["sizes"])[_SHIFTS]
    half_widths = by_candidate(state["reach"], state["spreads"] * state["sizes"])[_WIDTHS]
    losses = 2 * state["regrets"][_SHIFTS] / state["farthest"]
    return {
        # Format 5 did not store the smallest target. These values give every row the same level.
        "units": ResidualUnits(
            state["least_unit"], lowest_target=math.inf, min_level=1.0, mean_level=1.0
        ),
        "outlier_threshold": state["farthest"],
        "min_half_widths": by_candidate(0, 0.01 * state["spreads"] * state["first_sizes"])[_WIDTHS],
        "states": np.array([[means, half_widths, _weights(losses)]]),
        "losses": losses,
        "outlier_fraction": 0.0,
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


def keep_quantiles(state: Attributes) -> None:
    """Store the adjustment of quantiles, which format 5 applied either in full or not at all."""
    trackers = {group: _all_or_nothing(tracker) for group, tracker in state["trackers"].items()}
    state["for_quantiles"] = replace(OnlineAdjustment(**state), trackers=trackers)


def migrate_cluster_sizes(state: Attributes) -> None:
    """Drop the guess of format 5 that clusters of unequal sizes are complete at the smallest."""
    if state["complete_size"] == state["smallest"] < state["largest"]:
        state["complete_size"] = None
