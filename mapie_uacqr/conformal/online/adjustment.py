"""Shift and rescale each row's estimates to match the recent residuals of its group.

Each group has a `Tracker`, which proposes a 90% interval for every row from moving averages of the
residuals. The row's `Adjustment` is the location-scale map from its unadjusted 90% interval to the
proposed one. It is attached to the ensemble's estimates, and so applies alike to intervals at every
confidence level, to quantiles, to the CDF and to the simultaneous band.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.tracker import CentralIntervals, Tracker
from mapie_uacqr.conformal.online.updating import UpdateOptions
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.adjustment import Adjustment
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints


@dataclass(frozen=True)
class OnlineAdjustment(Stored, stored_as="Following"):
    """Each group's moving averages of residuals, by which `update` shifts and scales intervals."""

    #: The moving averages of each group's residuals. A group not listed uses `initial_tracker`.
    trackers: dict[int, Tracker]
    #: The residuals' mean and scale over all calibration rows, from which the moving averages of
    #: small and new groups start.
    initial_tracker: Tracker
    #: The smallest and the largest value of y, if many targets equal them (such as zero or a cap).
    #: They are left in place. Each is infinite otherwise, or once a target has passed it.
    lowest: float = -math.inf
    highest: float = math.inf
    #: Whether y is treated as integer-valued. It turns False once a target is not an integer.
    is_integer: bool = False

    @classmethod
    def from_calibration(
        cls, intervals: CentralIntervals, y: Floats, group_rows: dict[int, Ints], bins: Bins
    ) -> "OnlineAdjustment | None":
        """Start each group's moving mean and scale of residuals from the calibration rows.

        The uncalibrated `intervals` and `y` are after any transformation of y, and `bins` describes
        the point masses in the original units. Return None if the residuals are too few or too tied
        to give a scale.
        """
        if (first := Tracker.from_calibration(intervals, y)) is None:
            return None
        trackers = {
            group: Tracker.from_calibration(intervals.take(rows), y[rows]) or first
            for group, rows in group_rows.items()
            if len(rows) < len(y)
        }
        masses = bins.point_masses
        lowest = masses.values[masses.half_gap_below == 0].max(initial=-math.inf)
        highest = masses.values[masses.half_gap_above == 0].min(initial=math.inf)
        return cls(trackers, first, float(lowest), float(highest), bins.is_whole)

    def _tracker_for(self, group: int) -> Tracker:
        return self.trackers.get(group, self.initial_tracker)

    @property
    def is_active(self) -> bool:
        """Whether any group's intervals are currently shifted or rescaled to follow a drift."""
        return any(tracker.weight for tracker in self.trackers.values())

    @property
    def delay(self) -> int:
        """How many calls of `update` late the targets arrive: the median over updated groups."""
        delays = [each.delay.n_calls for each in self.trackers.values() if len(each.states) > 1]
        return math.ceil(np.median(delays or [0]))

    def with_delay(self, n_calls: int) -> "OnlineAdjustment":
        """Return a copy that takes the targets to arrive `n_calls` calls of `update` late."""
        trackers = {
            group: replace(tracker, delay=replace(tracker.delay, n_calls=n_calls))
            for group, tracker in self.trackers.items()
        }
        return replace(self, trackers=trackers)

    def as_issued(self, codes: Ints, *, in_full: bool = False) -> "Adjuster":
        """Adjust new labelled rows by the drift that was estimated when they were predicted."""
        issued = {g: self._tracker_for(g).as_issued(in_full=in_full) for g in set(codes.tolist())}
        return Adjuster(replace(self, trackers=issued), codes)

    def weights(self, codes: Ints) -> Floats:
        """Return the weight, from 0 to 1, that each row's group gives to the adjustment."""
        return np.array([self._tracker_for(g).weight for g in range(int(codes.max()) + 1)])[codes]

    def adjustment_for(self, intervals: CentralIntervals, codes: Ints) -> Adjustment:
        """Return the shift and scale that fit each row's interval to its group's recent errors."""
        centre, scale = np.empty((2, len(codes)))
        is_adjusted = np.empty(len(codes), dtype=bool)
        for group, rows in positions_by_code(codes).items():
            tracker = self._tracker_for(group)
            centres, half_widths = tracker.candidates(intervals.take(rows))
            centre[rows], is_adjusted[rows] = tracker.average(centres), tracker.weight > 0
            scale[rows] = tracker.average(half_widths) / half_widths[:, 0]
        return Adjustment(
            intervals.centre, centre, scale, is_adjusted, self.lowest, self.highest, self.is_integer
        )

    def without_violated_limits(self, y: Floats) -> "OnlineAdjustment":
        """Return a copy that drops any assumed bound on y, or integrality, that `y` violates."""
        return replace(
            self,
            lowest=self.lowest if y.min() >= self.lowest else -math.inf,
            highest=self.highest if y.max() <= self.highest else math.inf,
            is_integer=self.is_integer and bool((y == np.round(y)).all()),
        )

    def updated(
        self, intervals: CentralIntervals, y: Floats, codes: Ints, options: UpdateOptions
    ) -> tuple["OnlineAdjustment", Bools]:
        """Add rows, given in time order, to the moving averages. Also return which are outliers.

        `codes` are the rows' group codes. `y` and `options.issued` are on the model's scale.
        With `gamma=0`, the moving averages stay as they are.
        """
        trackers, weights = dict(self.trackers), options.weights(codes)
        is_outlier = np.empty(len(y), dtype=bool)
        for group, rows in positions_by_code(codes).items():
            own, tracker = intervals.take(rows), self._tracker_for(group)
            is_outlier[rows] = tracker.as_issued().are_outliers(own, y[rows])
            if not options.adapts:
                continue
            issued = np.empty((0, 2)) if options.issued is None else options.issued[rows]
            rate = math.nan if options.rates is None else float(options.rates[rows[0]])
            tracker = tracker.with_issued(own, issued, rate)
            trackers[group] = tracker.updated(own, y[rows], weights[rows])
        return replace(self, trackers=trackers), is_outlier


@dataclass(frozen=True)
class Adjuster:
    """Gives each row of one batch the shift and scale that follow its group's recent errors."""

    online: OnlineAdjustment
    #: Each row's group code.
    codes: Ints

    def take(self, rows: slice | Ints) -> "Adjuster":
        """Return the adjuster of the selected rows."""
        return replace(self, codes=self.codes[rows])

    def estimate(self, fitted: FittedMethod, batch: Batch, request: Request) -> Estimates:
        """Return the ensemble's estimates for `batch`, adjusted for drift."""
        estimates = fitted.estimate(batch, request | fitted.curve_request | POINT_REQUEST)
        return self.attach(estimates, CentralIntervals.from_estimates(fitted, estimates))

    def attach(self, estimates: Estimates, intervals: CentralIntervals) -> Estimates:
        """Add a shift and a scale to the `estimates` of rows with these uncalibrated intervals."""
        online = self.online
        if estimates.link is not None:
            ends = np.array([online.lowest, online.highest])
            lowest, highest = np.where(np.isinf(ends), ends, estimates.to_model_scale(ends))
            online = replace(online, lowest=lowest, highest=highest, is_integer=False)
        return replace(estimates, adjustment=online.adjustment_for(intervals, self.codes))
