"""Shift and rescale each row's estimates to match the recent residuals of its group.

Each group has a `Tracker`, which proposes a 90% interval for every row from moving averages of the
residuals. The row's `Adjustment` is the location-scale map from its unadjusted 90% interval to the
proposed one. It is attached to the ensemble's estimates, and so applies alike to intervals at every
confidence level, to quantiles, to the CDF and to the simultaneous band.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.conformal.online.tracker import Tracker
from mapie_uacqr.conformal.online.updating import UpdateOptions, working_rates
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.adjustment import Adjustment, CentralIntervals
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: A group needs this many calibration rows to start the moving averages of its residuals from its
#: own rows, and otherwise starts from all groups' rows. A lower minimum gives noisy initial scales,
#: and a higher one ignores real differences between groups.
_MIN_GROUP_ROWS = 50


@dataclass(frozen=True)
class OnlineAdjustment(Stored, stored_as="Following"):
    """Each group's moving averages of residuals, by which `update` shifts and scales intervals."""

    #: The moving averages of each group's residuals. A group not listed uses `initial_tracker`.
    trackers: dict[int, Tracker]
    #: The residuals' mean and scale over all calibration rows, from which the moving averages of
    #: small and new groups start.
    initial_tracker: Tracker
    #: The smallest value of y, if many targets equal it (such as zero). Shifting and rescaling
    #: intervals for drift leaves this value in place. It is -inf if there is no such value, or once
    #: a target has fallen below it.
    lowest: float = -math.inf
    #: The largest value of y, if many targets equal it (such as a cap), and otherwise inf.
    highest: float = math.inf
    #: Whether y is treated as integer-valued. It turns False once a target is not an integer.
    is_integer: bool = False
    #: A separate adjustment for predicted quantiles, so that a model stored by release 0.5.0 keeps
    #: its predictions until its next update. None in all other models.
    for_quantiles: "OnlineAdjustment | None" = None

    @classmethod
    def from_calibration(
        cls, intervals: CentralIntervals, y: Floats, scored: ScoredRows, bins: Bins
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
            for group, rows in scored.group_rows.items()
            if _MIN_GROUP_ROWS <= len(rows) < len(y)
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
        return any(tracker.is_active for tracker in self.trackers.values())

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

    def for_stored_rows(self, scored: ScoredRows) -> ScoredRows:
        """Return `scored` with its normal scores, Phi^-1(F(y | x)), adjusted for drift as of now.

        Each is interpolated between its unadjusted and fully adjusted values, by the weight that
        its group now gives to the adjustment. If the scores kept the weight from when they arrived,
        a rise in that weight would correct quantiles twice: by the stored scores, and by the
        adjustment.
        """
        none, full = scored.normal_scores, scored.adjusted_normal_scores
        if none is None or full is None:
            return scored
        groups = range(len(scored.groups.sizes))
        strength = np.array([self._tracker_for(group).strength for group in groups])[scored.codes]

        def between(first: Floats, second: Floats) -> Floats:
            nearer, is_finite = (
                np.where(strength > 0.5, second, first),
                np.isfinite(first) & np.isfinite(second),
            )
            with np.errstate(invalid="ignore"):
                return np.where(is_finite, (1 - strength) * first + strength * second, nearer)

        lower, upper = between(none.lower, full.lower), between(none.upper, full.upper)
        return replace(scored, normal_scores=Ends(np.minimum(lower, upper), upper))

    def adjustment_for(
        self, intervals: CentralIntervals, codes: Ints, *, as_issued: bool
    ) -> Adjustment:
        """Return the shift and scale that fit each row's interval to its group's recent errors.

        `as_issued` is for labelled rows. It uses the moving averages from when they were predicted.
        """
        centre, scale, outlier_distance = np.empty((3, len(codes)))
        is_adjusted = np.empty(len(codes), dtype=bool)
        for group, rows in positions_by_code(codes).items():
            tracker = self._tracker_for(group)
            centres, half_widths = tracker.candidates(intervals.take(rows), as_issued=as_issued)
            centre[rows], half_width = tracker.average(centres), tracker.average(half_widths)
            scale[rows], is_adjusted[rows] = half_width / half_widths[:, 0], tracker.is_active
            outlier_distance[rows] = tracker.outlier_threshold * half_width
        return Adjustment(
            old_centre=intervals.centre,
            new_centre=centre,
            scale=scale,
            is_adjusted=is_adjusted,
            outlier_distance=outlier_distance,
            lowest=self.lowest,
            highest=self.highest,
            is_integer=self.is_integer,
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
    ) -> "OnlineAdjustment":
        """Return a copy whose moving averages of residuals include new rows, given in time order.

        `codes` are the rows' group codes. `y` and `options.issued` are on the model's scale.
        """
        trackers, weights = dict(self.trackers), options.weights(codes)
        for group, rows in positions_by_code(codes).items():
            own = intervals.take(rows)
            issued = np.empty((0, 2)) if options.issued is None else options.issued[rows]
            rate = math.nan if options.rates is None else float(options.rates[rows[0]])
            tracker = self._tracker_for(group).with_issued(own, issued, rate)
            trackers[group] = tracker.updated(own, y[rows], weights[rows])
        return replace(self, trackers=trackers, for_quantiles=None)


@dataclass(frozen=True)
class Adjuster:
    """Gives each row of one batch the shift and scale that follow its group's recent errors."""

    online: OnlineAdjustment
    #: Each row's group code.
    codes: Ints
    #: Whether to use the moving averages of residuals from when the rows were predicted, and not
    #: the latest ones. This is for scoring rows whose targets have now arrived.
    as_issued: bool

    def take(self, rows: slice | Ints) -> "Adjuster":
        """Return the adjuster of the selected rows."""
        return replace(self, codes=self.codes[rows])

    def at_full_strength(self) -> "Adjuster":
        """Return a copy that adjusts for drift in full, with no weight on unadjusted intervals."""
        trackers = {group: each.at_full_strength() for group, each in self.online.trackers.items()}
        return replace(self, online=replace(self.online, trackers=trackers))

    def attach(self, estimates: Estimates, intervals: CentralIntervals) -> Estimates:
        """Return `estimates` with each row's shift and scale for drift attached.

        `intervals` are the rows' uncalibrated 90% intervals.
        """
        online = self.online
        if estimates.link is not None:
            ends = np.array([online.lowest, online.highest])
            lowest, highest = np.where(np.isinf(ends), ends, estimates.to_model_scale(ends))
            online = replace(online, lowest=lowest, highest=highest, is_integer=False)
        adjustment = online.adjustment_for(intervals, self.codes, as_issued=self.as_issued)
        return replace(estimates, adjustment=adjustment)

    def tracked(
        self,
        intervals: CentralIntervals,
        y: Floats,
        issued: Floats | None,
        scored: ScoredRows,
        options: UpdateOptions,
    ) -> tuple[OnlineAdjustment, UpdateOptions]:
        """Return the updated moving averages of residuals, and `options` with the targets' delay.

        `intervals` are the rows' uncalibrated 90% intervals, and `issued` are those that the user
        was given. Both, like `y`, are after any transformation of the target. `scored` holds the
        conformity scores from before these rows.
        """
        if not options.adapts:
            return self.online, options
        rates = options.rates
        if rates is None:
            rates = working_rates(scored, options.groups, len(y))
        on_model_scale = replace(options, issued=issued, rates=rates)
        online = self.online.updated(intervals, y, self.codes, on_model_scale)
        return online, replace(options, delay=online.delay)
