"""Track the location and scale of one group's residuals in a stream.

The tracker keeps ten candidate 90% intervals for each row, and averages them with exponential
weights, as in prediction with expert advice.

1. A residual is measured in three ways: in half-widths of the row's uncalibrated 90% interval, in
   the units of y, and relative to the square root of the point prediction, as suits counts.
2. For each of these and each of three smoothing spans, exponentially weighted moving averages give
   the residuals' mean and mean absolute deviation, and so a candidate interval. One further
   candidate, the first, is the unadjusted interval.
3. A candidate's weight falls exponentially with its recent interval score. It is scored as it stood
   when the row was predicted, so a moving average that is stale by then gets no weight.

The weighted average need not have 90% coverage. It only shifts and rescales the nested family of
intervals, whose threshold is still set by conformal calibration.
"""

import math
from dataclasses import dataclass, replace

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
#: For each candidate interval, which of the three kinds of residual it follows.
_KINDS = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2, 2])
#: For each candidate, the span s of its moving averages: a new row gets the weight 1 / s. Short
#: spans follow a drift quickly but are noisy, and long ones lag behind it.
_SPANS = np.array([math.inf, *[10.0, 30.0, 100.0] * 3])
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

    The rows are in time order, and a row of weight w counts as w time steps. The result has shape
    (n_rows, n_spans). Its sum over the rows is one minus the coefficient of the previous average.
    """
    decay, steps_after = 1 - 1 / spans, weights.sum() - np.cumsum(weights)
    return decay ** steps_after[:, None] * (1 - decay ** weights[:, None])


def _weights_from_losses(losses: Floats) -> Floats:
    """Return the candidates' weights, given their summed losses. Equal losses adjust nothing."""
    weights = np.exp((losses.min() - losses) / _TEMPERATURE)
    weights[1:] *= _NEGLIGIBLE_WEIGHT
    weights = np.maximum(weights - _NEGLIGIBLE_WEIGHT * weights.max(), 0)
    return weights / weights.sum()


@dataclass(frozen=True)
class ResidualUnits(Stored, stored_as="ResidualUnits"):
    """The origin and the unit of each row's three kinds of residual, (y - origin) / unit."""

    #: The lower limit on a half-width, which can be near zero where the quantiles cross.
    min_half_width: float
    #: Point predictions are measured from this value, the smallest calibration target, so that
    #: adding a constant to y changes nothing.
    lowest_target: float
    #: The lower limit on a point prediction's distance from `lowest_target`.
    min_level: float

    def for_rows(self, intervals: CentralIntervals) -> tuple[Floats, Floats]:
        """Return the origins and the units, each of shape (n_rows, n_candidates)."""
        half_widths = np.maximum(intervals.half_width, self.min_half_width)
        levels = np.maximum(intervals.point - self.lowest_target, self.min_level)
        origins = np.column_stack([intervals.centre, intervals.point, intervals.point])
        units = np.column_stack([half_widths, np.ones(len(levels)), np.sqrt(levels)])
        return origins[:, _KINDS], units[:, _KINDS]


@dataclass(frozen=True, kw_only=True)
class Tracker(Stored, stored_as="Tracker"):
    """The candidate intervals of one group, now and after each earlier call of `update`."""

    units: ResidualUnits
    #: A target is an outlier if it lies more than this many half-widths from the centre of its
    #: adjusted 90% interval. The value is large if the calibration residuals have heavy tails.
    outlier_threshold: float
    #: The lower limit on each candidate's half-width, in the unit of its residuals.
    min_half_widths: Floats
    #: The candidates' mean residuals, half-widths and weights, with the current ones first: shape
    #: (n_states, 3, n_candidates). Entry k holds them as they stood k calls of `update` ago.
    states: Floats
    #: Each candidate's discounted sum of interval scores, which sets its weight.
    losses: Floats
    #: The recent fraction of gross outliers, which lie beyond twice the outlier threshold.
    gross_fraction: float
    delay: Delay

    @classmethod
    def from_calibration(cls, intervals: CentralIntervals, y: Floats) -> "Tracker | None":
        """Start from the calibration rows, or return None if they are too few or too tied."""
        intervals, y = intervals.take(np.flatnonzero(np.isfinite(y))), y[np.isfinite(y)]
        if len(y) < _MIN_ROWS:
            return None
        min_half_width, lowest = float(np.quantile(intervals.half_width, 0.1)), winsorized(y).min()
        min_level = max(float(np.quantile(intervals.point - lowest, 0.1)), min_half_width)
        residual_units = ResidualUnits(min_half_width, float(lowest), min_level)
        origins, units = residual_units.for_rows(intervals)
        residuals = (y[:, None] - origins) / units
        distances = np.abs(residuals[:, 0])
        unadjusted = float(np.quantile(distances, 1 - _ALPHA))
        low, high = np.quantile(residuals, [_ALPHA / 2, 1 - _ALPHA / 2], axis=0)
        if not unadjusted or (low == high).any():
            return None
        residuals = np.apply_along_axis(winsorized, 0, residuals)
        means, losses = residuals.mean(axis=0), np.zeros(len(_KINDS))
        half_widths = _NORMAL_HALF_WIDTH * np.abs(residuals - means).mean(axis=0)
        means[0], half_widths[0] = 0, unadjusted
        largest = clip_isolated_outliers(distances).max() / unadjusted
        return cls(
            units=residual_units,
            outlier_threshold=max(_MIN_OUTLIER_THRESHOLD, largest),
            min_half_widths=_MIN_WIDTH_FRACTION * half_widths,
            states=np.array([[means, half_widths, _weights_from_losses(losses)]]),
            losses=losses,
            gross_fraction=0.0,
            delay=Delay.unknown(),
        )

    @property
    def is_active(self) -> bool:
        """Whether any candidate but the unadjusted one has weight."""
        return bool(self.states[0, 2, 1:].any())

    def candidates(self, intervals: CentralIntervals, *, as_issued: bool) -> tuple[Floats, Floats]:
        """Return the candidates' centres and half-widths, each of shape (n_rows, n_candidates).

        `intervals` are the rows' uncalibrated ones. With `as_issued`, the candidates are those from
        the time at which the rows now arriving were predicted.
        """
        origins, units = self.units.for_rows(intervals)
        lag = min(self.delay.n_calls, len(self.states) - 1) if as_issued else 0
        means, half_widths, _ = self.states[lag]
        return origins + units * means, units * half_widths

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
        origins, units = self.units.for_rows(intervals.take(rows))
        centre, unit = origins[:, :1], units[:, :1]
        lower, upper = ((issued[rows] - centre) / unit).mean(axis=0)
        # The intervals are linear in the origins and units, so the mean row stands for the batch.
        mean_origins, mean_units = ((origins - centre) / unit).mean(0), (units / unit).mean(0)
        means, half_widths, weights = self.states.transpose(1, 0, 2)
        centres = (weights * (mean_origins + mean_units * means)).sum(axis=1)
        widths = 2 * (weights * mean_units * half_widths).sum(axis=1)
        delay = self.delay.updated(rate, (lower + upper) / 2 - centres, (upper - lower) / widths)
        return replace(self, delay=delay)

    def updated(self, intervals: CentralIntervals, y: Floats, weights: Floats) -> "Tracker":
        """Return a copy that includes new rows, in time order. Weight w counts as w time steps."""
        current = self.candidates(intervals, as_issued=False)
        issued = self.candidates(intervals, as_issued=True)
        issued_centre, issued_half_width = map(self.average, issued)
        # An outlier may mean that y has jumped. The candidates as issued would all miss it alike,
        # so they are judged as they stand now. Otherwise the response would take twice the delay.
        is_outlier = np.abs(y - issued_centre) > self.outlier_threshold * issued_half_width
        centres, half_widths = np.where(is_outlier[:, None], current, issued)

        # Outliers must not distort the moving averages. Gross ones are left out while they are a
        # minority of the recent rows, and the others are clipped.
        centre, half_width = map(self.average, current)
        reach = self.outlier_threshold * half_width
        is_gross, memory = np.abs(y - centre) > 2 * reach, (1 - 1 / _SPANS.min()) ** weights.sum()
        gross_fraction = memory * self.gross_fraction + (1 - memory) * np.average(
            is_gross, weights=weights
        )
        if gross_fraction < 0.5:
            weights = weights * ~is_gross
        y = np.clip(y, centre - reach, centre + reach)[:, None]

        # Heavy tails make the interval scores noisy, so they are divided by the outlier threshold.
        scores = 2 * half_widths + 2 / _ALPHA * np.maximum(np.abs(y - centres) - half_widths, 0)
        scores /= self.outlier_threshold * issued_half_width[:, None]
        coefficients = _smoothing_coefficients(weights, np.array([_LOSS_SPAN]))
        losses = self.losses + (coefficients * (_LOSS_SPAN * scores - self.losses)).sum(axis=0)

        origins, units = self.units.for_rows(intervals)
        means, widths, _ = self.states[0]
        deviations = (y - origins) / units - means
        coefficients = _smoothing_coefficients(weights, _SPANS)
        widths = widths + (coefficients * (_NORMAL_HALF_WIDTH * np.abs(deviations) - widths)).sum(0)
        state = [
            means + (coefficients * deviations).sum(axis=0),
            np.maximum(widths, self.min_half_widths),
            _weights_from_losses(losses),
        ]
        return replace(
            self,
            states=np.vstack([[state], self.states[:MAX_DELAY]]),
            losses=losses,
            gross_fraction=float(gross_fraction),
        )
