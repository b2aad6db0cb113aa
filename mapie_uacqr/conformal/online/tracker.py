"""Track the location and scale of one group's residuals in a stream.

The tracker keeps ten candidate 90% intervals for each row, and averages them with exponential
weights, as in prediction with expert advice.

1. A drift is described in three ways: as a shift in half-widths of the row's uncalibrated 90%
   interval, as a shift in the units of y, and as a growth of the point prediction by a factor.
2. For each of these and each of three smoothing spans, exponentially weighted moving averages give
   the size of the drift and the mean absolute deviation from it, and so a candidate interval. One
   further candidate, the first, is the unadjusted interval.
3. A candidate's weight falls exponentially with its recent interval score. It is scored as it stood
   when the row was predicted, so a moving average that is stale by then gets no weight.

The weighted average need not have 90% coverage. It only shifts and rescales the nested family of
intervals, whose threshold is still set by conformal calibration.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mapie_uacqr.conformal.online.delay import MAX_DELAY, Delay
from mapie_uacqr.data.target.scale import clip_isolated_outliers, winsorized
from mapie_uacqr.estimates.adjustment import CentralIntervals
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The miscoverage rate of the candidate intervals, whatever the user's confidence level. A smaller
#: rate rests on fewer tail residuals, and a larger one ignores the tails.
_ALPHA = 0.1
#: The half-width of a normal distribution's central 90% interval, in mean absolute deviations.
_NORMAL_HALF_WIDTH = 2.06
#: For each candidate interval, which of the three kinds of drift it follows.
_KINDS = [0, 0, 0, 0, 1, 1, 1, 2, 2, 2]
#: For each candidate, the span s of its moving averages: a new row gets the weight 1 / s. Short
#: spans follow a drift quickly but are noisy, and long ones lag behind it.
_SPANS = np.array([math.inf, *[10.0, 30.0, 100.0] * 3])
#: The span over which outliers are counted. With a short span, a day of bad readings moves the
#: intervals far. With a long one, the response to a large jump comes late.
_OUTLIER_SPAN = 30.0
#: Targets beyond twice the outlier threshold are left out of the moving averages until outliers
#: make up this fraction of the recent rows, which takes 28 in succession. With a lower fraction, a
#: day of faulty hourly readings moves the intervals. A higher one delays the response to a jump.
_CHANGE_FRACTION = 0.6
#: The candidates are weighted by their interval scores over about this many recent rows. A short
#: span makes the weights erratic, and a long one keeps favouring a candidate that no longer works.
_LOSS_SPAN = 500.0
#: A candidate's weight falls by a factor of e when its summed loss is this much higher. A low value
#: jumps between candidates, and a high one keeps weight on poor ones.
_TEMPERATURE = 5.0
#: This fraction of the largest weight is deducted from every weight, so that poor candidates get
#: exactly zero. The adjusted candidates start at just that level. With too small a fraction the
#: response to a drift comes late, and with too large a one stationary streams are adjusted.
_NEGLIGIBLE_WEIGHT = 0.1
#: Tracking needs this many calibration residuals. With fewer, their 90% quantile is a mere extreme.
#: With a higher minimum, `update` could not adjust the intervals of small calibration sets.
_MIN_ROWS = 20
#: A target is never an outlier within this many half-widths of the centre of its 90% interval. A
#: smaller value clips ordinary residuals, and a larger one lets spikes distort the moving averages.
_MIN_OUTLIER_THRESHOLD = 2.0
#: A candidate's half-width stays above this fraction of its value at calibration. Near zero, a run
#: of constant targets collapses the intervals. A high limit keeps them wide when the noise falls.
_MIN_WIDTH_FRACTION = 0.01


def _smoothing_coefficients(weights: Floats, spans: Floats) -> Floats:
    """Return each row's coefficient in exponentially weighted moving averages with these spans.

    The rows are in time order, and a row of weight w counts as w time steps. `weights` has one
    column, or one for each span. The result has shape (n_rows, n_spans). Its sum over the rows is
    one minus the coefficient of the previous average.
    """
    decay, steps_after = 1 - 1 / spans, weights.sum(axis=0) - weights.cumsum(axis=0)
    return decay**steps_after * (1 - decay**weights)


def _weights_from_losses(losses: Floats) -> Floats:
    """Return the candidates' weights, given their summed losses. Equal losses adjust nothing."""
    weights = np.exp((losses.min() - losses) / _TEMPERATURE)
    weights[1:] *= _NEGLIGIBLE_WEIGHT
    weights = np.maximum(weights - _NEGLIGIBLE_WEIGHT * weights.max(), 0)
    return weights / weights.sum()


class Terms(NamedTuple):
    """The terms of the candidate intervals, origin + shift_unit * mean ± width_unit * half_width.

    Each has shape (n_rows, n_candidates).
    """

    origins: Floats
    shift_units: Floats
    width_units: Floats

    def intervals(self, means: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
        """Return the candidates' centres and half-widths in the units of y."""
        return self.origins + self.shift_units * means, self.width_units * half_widths

    @property
    def precisions(self) -> Floats:
        """Each row's weight in the mean drift. Growth by a factor gets a ratio estimator."""
        return np.where(np.equal(_KINDS, 2), self.shift_units, 1.0)


@dataclass(frozen=True)
class ResidualUnits(Stored, stored_as="ResidualUnits"):
    """The constants by which the candidates' `Terms` follow from a row's uncalibrated interval."""

    #: The lower limit on a half-width, which can be near zero where the quantiles cross.
    min_half_width: float
    #: A row's level is its point prediction's distance from this value, the smallest calibration
    #: target, so that adding a constant to y changes nothing.
    lowest_target: float
    #: The lower limit on a level.
    min_level: float
    #: The mean level of the calibration rows.
    mean_level: float

    @classmethod
    def fit(cls, intervals: CentralIntervals, y: Floats) -> "ResidualUnits":
        """Set each lower limit to the 10% quantile over the calibration rows."""
        min_half_width, lowest = np.quantile(intervals.half_width, 0.1), winsorized(y).min()
        min_level = max(np.quantile(intervals.point - lowest, 0.1), min_half_width)
        mean_level = np.maximum(intervals.point - lowest, min_level).mean()
        return cls(*map(float, (min_half_width, lowest, min_level, mean_level)))

    def terms(self, intervals: CentralIntervals) -> Terms:
        """Return the terms of the candidates for rows with these uncalibrated `intervals`."""
        half_widths = np.maximum(intervals.half_width, self.min_half_width)
        levels = np.maximum(intervals.point - self.lowest_target, self.min_level) / self.mean_level
        ones = np.ones(len(levels))
        by_kind = [
            (intervals.centre, half_widths, half_widths),
            (intervals.point, ones, ones),
            (intervals.point, levels, half_widths),
        ]
        return Terms(*np.array(by_kind)[_KINDS].transpose(1, 2, 0))


@dataclass(frozen=True, kw_only=True)
class Tracker(Stored, stored_as="Tracker"):
    """The candidate intervals of one group, now and after each earlier call of `update`."""

    units: ResidualUnits
    #: A target is an outlier if it lies more than this many half-widths from the centre of its
    #: adjusted 90% interval. The value is large if the calibration residuals have heavy tails.
    outlier_threshold: float
    #: The lower limit on each candidate's half-width, in its own unit.
    min_half_widths: Floats
    #: The candidates' mean drifts, half-widths and weights, with the current ones first: shape
    #: (n_states, 3, n_candidates). Entry k holds them as they stood k calls of `update` ago.
    states: Floats
    #: Each candidate's discounted sum of interval scores, which sets its weight.
    losses: Floats
    #: The recent fraction of outliers.
    outlier_fraction: float
    delay: Delay

    @classmethod
    def from_calibration(cls, intervals: CentralIntervals, y: Floats) -> "Tracker | None":
        """Start from the calibration rows, or return None if they are too few or too tied."""
        intervals, y = intervals.take(np.flatnonzero(np.isfinite(y))), y[np.isfinite(y)]
        if len(y) < _MIN_ROWS:
            return None
        units = ResidualUnits.fit(intervals, y)
        terms = units.terms(intervals)
        residuals = y[:, None] - terms.origins
        distances = np.abs(residuals[:, 0]) / terms.width_units[:, 0]
        unadjusted = float(np.quantile(distances, 1 - _ALPHA))
        low, high = np.quantile(residuals, [_ALPHA / 2, 1 - _ALPHA / 2], axis=0)
        if not unadjusted or (low == high).any():
            return None
        residuals = (
            np.apply_along_axis(winsorized, 0, residuals / terms.width_units) * terms.width_units
        )
        means = np.average(residuals / terms.shift_units, axis=0, weights=terms.precisions)
        deviations = np.abs(residuals - terms.shift_units * means) / terms.width_units
        half_widths, losses = _NORMAL_HALF_WIDTH * deviations.mean(axis=0), np.zeros(len(_KINDS))
        means[0], half_widths[0] = 0, unadjusted
        largest = clip_isolated_outliers(distances).max() / unadjusted
        return cls(
            units=units,
            outlier_threshold=max(_MIN_OUTLIER_THRESHOLD, largest),
            min_half_widths=_MIN_WIDTH_FRACTION * half_widths,
            states=np.array([[means, half_widths, _weights_from_losses(losses)]]),
            losses=losses,
            outlier_fraction=0.0,
            delay=Delay.unknown(),
        )

    @property
    def is_active(self) -> bool:
        """Whether any candidate but the unadjusted one has weight."""
        return bool(self.states[0, 2, 1:].any())

    @property
    def strength(self) -> float:
        """The total weight of the adjusted candidates."""
        return float(1 - self.states[0, 2, 0])

    def at_full_strength(self) -> "Tracker":
        """Return a copy that gives the unadjusted interval no weight."""
        states = self.states[: self.delay.n_calls + 1].copy()
        states[0, 2] = _weights_from_losses(np.append(np.inf, self.losses[1:]))
        return replace(self, states=states)

    def candidates(self, intervals: CentralIntervals, *, as_issued: bool) -> tuple[Floats, Floats]:
        """Return the candidates' centres and half-widths, each of shape (n_rows, n_candidates).

        `intervals` are the rows' uncalibrated ones. With `as_issued`, the candidates are those from
        the time at which the rows now arriving were predicted.
        """
        lag = min(self.delay.n_calls, len(self.states) - 1) if as_issued else 0
        means, half_widths, _ = self.states[lag]
        return self.units.terms(intervals).intervals(means, half_widths)

    def average(self, candidates: Floats) -> Floats:
        """Return each row's weighted average of the candidates' centres, or of their widths."""
        return (candidates * self.states[0, 2]).sum(axis=1)

    def with_issued(self, intervals: CentralIntervals, issued: Floats, rate: float) -> "Tracker":
        """Return a copy whose delay takes into account the intervals that some rows were issued.

        `issued` has shape (n_rows, 2), and is NaN if unknown. `rate` is the working miscoverage
        rate at which such intervals would be issued now.
        """
        if not len(rows := np.flatnonzero(np.isfinite(issued).all(axis=1))):
            return replace(self, delay=self.delay.updated(rate))
        terms = self.units.terms(intervals.take(rows))
        centre, unit = terms.origins[:, :1], terms.width_units[:, :1]
        lower, upper = ((issued[rows] - centre) / unit).mean(axis=0)
        # The intervals are linear in their terms, so the mean row stands for the batch.
        centred = terms._replace(origins=terms.origins - centre)
        mean_row = Terms(*((each / unit).mean(axis=0) for each in centred))
        means, half_widths, weights = self.states.transpose(1, 0, 2)
        centres, widths = (weights * mean_row.intervals(means, 2 * half_widths)).sum(axis=2)
        delay = self.delay.updated(rate, (lower + upper) / 2 - centres, (upper - lower) / widths)
        return replace(self, delay=delay)

    def updated(self, intervals: CentralIntervals, y: Floats, weights: Floats) -> "Tracker":
        """Return a copy that includes new rows, in time order. Weight w counts as w time steps."""
        terms, (means, half_widths, _) = self.units.terms(intervals), self.states[0]
        centre, half_width = map(self.average, terms.intervals(means, half_widths))
        distances, limit = np.abs(y - centre), self.outlier_threshold * half_width

        # Bad data must not distort the moving averages. Outliers are clipped, and the gross ones
        # are left out at first. As they become the rule, y has really changed,
        # and the clipping recedes.
        memory = (1 - 1 / _OUTLIER_SPAN) ** weights.sum()
        fraction = memory * self.outlier_fraction + (1 - memory) * np.average(
            distances > limit, weights=weights
        )
        steps = (weights * ((distances <= 2 * limit) | (fraction >= _CHANGE_FRACTION)))[:, None]
        limit = limit / max(1 - fraction, 1e-9)
        clipped = np.clip(y, centre - limit, centre + limit)[:, None]

        errors = clipped - terms.origins - terms.shift_units * means
        coefficients = _smoothing_coefficients(steps * terms.precisions, _SPANS)
        means = means + (coefficients * errors / terms.shift_units).sum(axis=0)
        changes = _NORMAL_HALF_WIDTH * np.abs(errors) / terms.width_units - half_widths
        half_widths = half_widths + (_smoothing_coefficients(steps, _SPANS) * changes).sum(axis=0)
        half_widths = np.maximum(half_widths, self.min_half_widths)

        scores = self._interval_scores(intervals, y, clipped, terms.intervals(means, half_widths))
        coefficients = _smoothing_coefficients(steps, np.array([_LOSS_SPAN]))
        losses = self.losses + (coefficients * (_LOSS_SPAN * scores - self.losses)).sum(axis=0)
        state = np.array([[means, half_widths, _weights_from_losses(losses)]])
        return replace(
            self,
            states=np.vstack([state, self.states[:MAX_DELAY]]),
            losses=losses,
            outlier_fraction=float(fraction),
        )

    def _interval_scores(
        self, intervals: CentralIntervals, y: Floats, clipped: Floats, newest: tuple[Floats, Floats]
    ) -> Floats:
        """Return each candidate's interval score on the `clipped` targets, as it was issued.

        A target that is an outlier for every candidate says nothing about which was best, but may
        mean that y has jumped. There the `newest` candidates are scored instead. Otherwise the
        response to a jump would take twice the delay.
        """
        centres, half_widths = issued = self.candidates(intervals, as_issued=True)
        # Heavy tails make the interval scores noisy, so their unit grows with the tails.
        units = self.outlier_threshold * self.average(half_widths)[:, None]
        is_outlier = np.abs(y[:, None] - centres) > self.outlier_threshold * half_widths
        centres, half_widths = np.where(is_outlier.all(axis=1, keepdims=True), newest, issued)
        beyond = np.maximum(np.abs(clipped - centres) - half_widths, 0)
        return (2 * half_widths + 2 / _ALPHA * beyond) / units
