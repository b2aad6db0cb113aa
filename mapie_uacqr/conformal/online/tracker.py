"""Track the location and scale of one group's residuals in a stream.

The tracker keeps seven candidate 90% intervals for each row, and averages them with exponential
weights, as in prediction with expert advice.

1. Residuals are of two types. The standardized residual is (y - centre) / half_width, by the
   row's uncalibrated 90% interval. The raw residual is y minus the point prediction.
2. For each type and each of three smoothing spans, exponentially weighted moving averages give
   the residuals' mean and their scale (mean absolute deviation). Each such pair defines one
   candidate interval. One further candidate, the first, is the unadjusted interval.
3. A candidate's regret is the discounted sum of the amounts by which its interval score exceeded
   that of the best candidate on each row. Its weight falls exponentially with its regret.
4. The blend is the interval with the weighted average of the candidates' centres and half-widths.

The blend need not have 90% coverage. It only shifts and rescales the nested family of intervals,
whose threshold is still set by conformal calibration.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from mapie_uacqr.data.target.scale import clip_isolated_outliers, winsorized
from mapie_uacqr.estimates.adjustment import CentralIntervals
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: Drift is tracked by intervals with this miscoverage rate, whatever the user's confidence level. A
#: smaller rate rests on fewer tail residuals, and a larger one ignores the tails.
_CANDIDATE_ALPHA = 0.1
#: Tracking drift needs this many calibration residuals. With fewer, their 5% and 95% quantiles are
#: mere extremes. With a higher minimum, `update` could not shift or rescale the intervals of small
#: calibration sets.
_MIN_ROWS = 20
#: A target is never an outlier within this many half-widths of the centre of its drift-corrected
#: 90% interval. A smaller value clips ordinary residuals, and a larger one lets spikes distort the
#: moving averages of the residuals.
_MIN_OUTLIER_THRESHOLD = 2.0
#: The half-width of a normal distribution's central 90% interval in mean absolute deviations, 1.645
#: / sqrt(2 / pi). A drift-corrected 90% interval has a half-width of at least this many times the
#: residuals' recent mean absolute deviation.
_NORMAL_HALF_WIDTH = 2.06
#: A drift-corrected 90% interval is centred away from the mean residual if the residuals are
#: skewed. That offset is shrunk towards zero by this many mean absolute deviations. A smaller value
#: takes sampling variation for skewness, and a larger one ignores real skewness.
_SKEW_THRESHOLD = 0.4
#: Drift is followed by fast and slow moving averages of the residuals. To learn which predicts
#: best, they are first tried on at most this many of the last calibration rows. Fewer rows give
#: less evidence, and more slow down the first update.
_MAX_REPLAYED_ROWS = 300


@dataclass(frozen=True)
class TrackerSettings(Stored, stored_as="Pace"):
    """The tuning constants for following drift by moving averages of the residuals.

    A smoothing span s is in rows, or clusters: each new one gets the weight 1 / s in an
    exponentially weighted moving average.
    """

    #: The spans, in rows, of the exponentially weighted moving means of the residuals. Short spans
    #: follow a drift quickly but are noisy, and long spans lag behind it.
    mean_spans: tuple[float, ...] = (8.0, 25.0, 100.0)
    #: The spans, in rows, of the moving averages of the residuals' absolute deviations, one for
    #: each of `mean_spans`. They set the width of a drift-corrected interval: short spans give
    #: erratic widths, and long spans react late to a change in volatility.
    scale_spans: tuple[float, ...] = (10.0, 20.0, 60.0)
    #: Intervals built on fast and slow moving averages of the residuals are averaged, with weights
    #: set by their interval scores over about this many recent rows. A short memory makes the
    #: weights erratic, and a long one keeps favouring an average that no longer works.
    regret_span: float = 150.0
    #: Moving means of the residuals are judged as they stood about this many rows earlier, because
    #: forecasts seldom know the very latest residual. Too short a lag overrates fast-moving means,
    #: and too long a lag underrates them.
    lag_span: float = 4.0
    #: Intervals with different corrections for drift are averaged with the weights
    #: exp(-regret / temperature), where the regret is a scaled sum of an interval's recent losses
    #: relative to the best. A low value jumps between corrections, and a high one keeps weight on
    #: poor ones.
    temperature: float = 2.5
    #: Intervals with and without correction for drift are averaged, with weights that fall with
    #: their recent losses. This amount is deducted from the uncorrected interval's loss, in units
    #: of `Tracker.outlier_threshold`. Too little corrects stationary streams needlessly, and too
    #: much delays the response to a drift.
    head_start: float = 10.0
    #: When intervals with different drift corrections are averaged, this fraction of the largest
    #: weight is deducted from every weight, so that poor ones get exactly zero. With too little,
    #: stationary streams are always slightly corrected. With too much, only the best one counts.
    negligible_weight: float = 0.05
    #: Up to this many outliers in a batch are taken for bad data, such as a day of hourly readings
    #: from a broken meter, and more for a real change. Too low a count lets bad data move the
    #: intervals, and too high a count slows the response to a jump.
    max_outliers_per_batch: float = 24.0
    #: The residuals' recent mean absolute deviation sets the width of a drift-corrected interval,
    #: and is kept above this fraction of its value at calibration. Near zero, a run of constant
    #: targets collapses the intervals. A high limit stops them from narrowing when the noise falls.
    min_scale_fraction: float = 0.01
    #: The miscoverage rate in the interval (Winkler) score, the loss by which intervals with
    #: different corrections for drift are compared.
    alpha: float = _CANDIDATE_ALPHA


def _origins_and_units(intervals: CentralIntervals, min_half_width: float) -> tuple[Floats, Floats]:
    """Return the origin and the unit of each row's two residuals, (y - origin) / unit.

    Both have shape (n_rows, 2, 1). On the second axis, the standardized residual (from the
    interval's centre, in half-widths) precedes the raw one (from the point prediction, in units of
    y).
    """
    origins = np.stack([intervals.centre, intervals.point], axis=1)
    units = np.stack(
        [np.maximum(intervals.half_width, min_half_width), np.ones(len(origins))], axis=1
    )
    return origins[..., None], units[..., None]


def _smoothing_coefficients(weights: Floats, spans: tuple[float, ...]) -> Floats:
    """Return each row's coefficient in exponentially weighted moving averages with these spans.

    The rows are in time order, and a row of weight w counts as w time steps. The result has shape
    (n_rows, 1, n_spans). Its sum over the rows is one minus the coefficient of the previous
    average.
    """
    decay, steps_after = 1 - 1 / np.array(spans), weights.sum() - np.cumsum(weights)
    return (decay ** steps_after[:, None] * (1 - decay ** weights[:, None]))[:, None]


@dataclass(frozen=True, kw_only=True)
class Tracker(Stored, stored_as="Tracker"):
    """Moving averages of one group's residuals, which correct its intervals for drift.

    Each moving mean and scale gives a candidate 90% interval. These and the uncorrected interval
    are averaged, with weights that fall with their recent interval scores. An array axis of length
    2 runs over the residual types: divided by the row's half-width, and in units of y.
    """

    #: Residuals are standardized by the half-width of the row's uncalibrated 90% interval, but by
    #: no less than this, because that half-width can be near zero where the quantiles cross. It is
    #: the 10% quantile of the calibration rows' half-widths.
    min_half_width: float
    #: The factor by which uncalibrated half-widths must be multiplied to cover 90% of the
    #: calibration rows.
    half_width_multiplier: float
    #: A target is an outlier if it lies more than this many half-widths from the centre of its
    #: drift-corrected 90% interval. The value is large if the calibration residuals have heavy
    #: tails.
    outlier_threshold: float
    #: The mean absolute deviation of the calibration residuals: first divided by their rows'
    #: interval half-widths, then in units of y. Shape (2, 1).
    initial_scales: Floats
    #: How far a drift-corrected interval is centred from the residuals' moving mean, in mean
    #: absolute deviations. It is zero unless the calibration residuals are skewed. Shape (2, 1):
    #: for residuals divided by their rows' interval half-widths, and for those in units of y.
    skew_offsets: Floats
    #: The factor that turns the residuals' mean absolute deviation into the half-width of a 90%
    #: interval. Shape (2, 1): for residuals divided by their rows' interval half-widths, and for
    #: those in units of y.
    half_width_factors: Floats
    #: Exponentially weighted moving means of the residuals, with one column per length of memory.
    #: The two rows are for residuals divided by their intervals' half-widths, and in units of y.
    means: Floats
    #: The residuals' moving means, smoothed once more so that they trail by a few rows. Labelled
    #: rows are judged against these, because a real forecast seldom knows the latest residuals. The
    #: shape is that of `means`.
    lagged_means: Floats
    #: Moving averages of the residuals' absolute deviations from `lagged_means` (their moving means
    #: of a few rows earlier), in the same shape. They set the widths of drift-corrected intervals.
    scales: Floats
    #: The recent loss of the uncorrected interval and then of each drift-corrected one, which sets
    #: its weight when they are averaged. It is a discounted sum over rows of its interval score
    #: minus the best one's, in half-widths of the averaged interval. Shape (1 + 2 * n_spans,).
    regrets: Floats
    #: The last calibration rows, on which the first update tries fast and slow moving averages of
    #: the residuals to learn which predicts best. The four columns are the centre and the
    #: half-width of the uncalibrated interval, the point prediction and y.
    history: Floats
    settings: TrackerSettings = field(default_factory=TrackerSettings)

    @classmethod
    def from_calibration(
        cls, intervals: CentralIntervals, y: Floats, *, replay: bool
    ) -> "Tracker | None":
        """Start the residuals' moving means and scales from the calibration rows.

        With `replay`, the last rows are kept, so that the first update can test on them whether
        fast or slow moving averages predict the residuals better. Return None if the residuals are
        too few or too tied to give a scale.
        """
        min_half_width = float(np.quantile(intervals.half_width, 0.1))
        origins, units = _origins_and_units(intervals, min_half_width)
        residuals = ((y[:, None, None] - origins) / units)[np.isfinite(y)]
        if len(residuals) < _MIN_ROWS:
            return None
        distances, settings = np.abs(residuals[:, 0, 0]), TrackerSettings()
        multiplier = float(np.quantile(distances, 1 - _CANDIDATE_ALPHA))
        low, high = np.quantile(residuals, [_CANDIDATE_ALPHA / 2, 1 - _CANDIDATE_ALPHA / 2], axis=0)
        if not multiplier or (low == high).any():
            return None
        residuals = np.apply_along_axis(winsorized, 0, residuals)
        means = residuals.mean(axis=0)
        scales = np.abs(residuals - means).mean(axis=0)
        n_spans, skews = len(settings.mean_spans), ((low + high) / 2 - means) / scales
        history = np.column_stack([intervals.centre, intervals.half_width, intervals.point, y])
        return cls(
            min_half_width=min_half_width,
            half_width_multiplier=multiplier,
            outlier_threshold=max(
                _MIN_OUTLIER_THRESHOLD, clip_isolated_outliers(distances).max() / multiplier
            ),
            initial_scales=scales,
            skew_offsets=skews - np.clip(skews, -_SKEW_THRESHOLD, _SKEW_THRESHOLD),
            half_width_factors=np.maximum((high - low) / 2 / scales, _NORMAL_HALF_WIDTH),
            means=means.repeat(n_spans, axis=1),
            lagged_means=means.repeat(n_spans, axis=1),
            scales=scales.repeat(n_spans, axis=1),
            regrets=np.zeros(1 + 2 * n_spans),
            history=history[-_MAX_REPLAYED_ROWS:].copy() if replay else np.empty((0, 4)),
        )

    @property
    def _weights(self) -> Floats:
        """The weights by which a row's intervals with and without drift correction are averaged.

        The uncorrected interval comes first, then one for each moving average of the residuals. A
        weight falls exponentially with that interval's recent loss.
        """
        # Heavy-tailed residuals make the intervals' recent losses (`regrets`) noisy. Divide them by
        # `outlier_threshold`, which grows with the tails, so that noise does not move the weights.
        regrets = self.regrets / self.outlier_threshold
        regrets[0] -= self.settings.head_start
        weights = np.exp((regrets.min() - regrets) / self.settings.temperature)
        weights = np.maximum(weights - self.settings.negligible_weight, 0)
        return weights / weights.sum()

    @property
    def is_active(self) -> bool:
        """Whether the moving averages of residuals currently shift or rescale intervals at all."""
        return bool(self._weights[1:].any())

    @property
    def is_mostly_adjusted(self) -> bool:
        """Whether the correction for drift is applied at more than half strength.

        Each interval is a weighted average of drift-corrected versions and an uncorrected one, so
        this means that the uncorrected one has less than half of the weight.
        """
        return bool(self._weights[0] < 0.5)

    def all_or_nothing(self, *, active: bool) -> "Tracker":
        """Return a copy that corrects drift fully if `active`, and otherwise not at all."""
        first, others = (np.inf, self.regrets[1:]) if active else (0.0, self.regrets[1:] + np.inf)
        return replace(self, regrets=np.append(first, others))

    def unadjusted(self, intervals: CentralIntervals) -> CentralIntervals:
        """Return the uncalibrated `intervals`, rescaled to cover 90% of the calibration rows.

        They approximate the 90% intervals that the rows would get without any correction for drift.
        """
        half_width = self.half_width_multiplier * np.maximum(
            intervals.half_width, self.min_half_width
        )
        return CentralIntervals(intervals.centre, half_width, intervals.point)

    def _candidates(self, intervals: CentralIntervals, means: Floats) -> tuple[Floats, Floats]:
        """Return the centres and half-widths of each row's interval under each drift correction.

        Each correction uses one of the residuals' moving `means`, with its moving scale. Both
        results have one column per correction, after a first for the uncorrected interval.
        """
        origins, units = _origins_and_units(intervals, self.min_half_width)
        shape = len(origins), means.size
        centres = (origins + units * (means + self.skew_offsets * self.scales)).reshape(shape)
        half_widths = (units * self.half_width_factors * self.scales).reshape(shape)
        first = self.unadjusted(intervals)
        return (
            np.column_stack([first.centre, centres]),
            np.column_stack([first.half_width, half_widths]),
        )

    def blend(self, intervals: CentralIntervals, *, lagged: bool = False) -> CentralIntervals:
        """Return each row's 90% interval, corrected for drift.

        It is a weighted average of the uncorrected interval and of those built on each moving
        average of the residuals. `intervals` are the rows' uncalibrated intervals. Labelled rows
        are evaluated with `lagged=True`, as if they had been predicted a few rows earlier.
        """
        candidates = self._candidates(intervals, self.lagged_means if lagged else self.means)
        weights = self._weights
        centre, half_width = ((values * weights).sum(axis=1) for values in candidates)
        return CentralIntervals(centre, half_width, intervals.point)

    def updated(self, intervals: CentralIntervals, y: Floats, weights: Floats) -> "Tracker":
        """Return a copy whose moving averages of residuals include new rows, given in time order.

        A row of weight w counts as w time steps. The first call also tries the fast and the slow
        moving averages on the last calibration rows, to learn which predicts best.
        """
        tracker = self._with_replayed_regrets() if len(self.history) else self
        return Tracker._updated_by_batch(tracker, intervals, y, weights)

    def _with_replayed_regrets(self) -> "Tracker":
        """Return a copy that weights its moving averages by their losses on past calibration rows.

        The last calibration rows are run through as a stream. The moving averages so reached are
        discarded, because the rows may be sorted by something other than time, such as site, and
        their end would then say nothing about the next rows.
        """
        tracker = replayed = replace(self, history=self.history[:0].copy())
        for start in range(0, len(self.history), step := round(self.settings.lag_span)):
            *columns, targets = self.history[start : start + step].T
            replayed = replayed.updated(CentralIntervals(*columns), targets, np.ones(len(targets)))
        return replace(tracker, regrets=replayed.regrets)

    def _updated_by_batch(
        self, intervals: CentralIntervals, y: Floats, weights: Floats
    ) -> "Tracker":
        """Return a copy with a batch added to the moving averages and to their past losses."""
        settings, blend = self.settings, self.blend(intervals, lagged=True)
        distances = np.nan_to_num(
            np.abs(y - blend.centre) / blend.half_width, posinf=self.outlier_threshold
        )
        # Clip outlying targets to sqrt(outlier_threshold) half-widths from their interval's centre,
        # so that bad data cannot distort the residuals' moving averages. If more than
        # `max_outliers_per_batch` rows lie further out, y has really changed, so clip only at the
        # distance of the most extreme row after that many.
        descending = np.argsort(-distances)
        remaining = distances[descending][
            np.cumsum(weights[descending]) > settings.max_outliers_per_batch
        ]
        clip_distance = remaining.max(initial=np.sqrt(self.outlier_threshold))
        limit = (
            np.where(distances > self.outlier_threshold, clip_distance, self.outlier_threshold)
            * blend.half_width
        )
        y = np.clip(y, blend.centre - limit, blend.centre + limit)

        centres, half_widths = self._candidates(intervals, self.lagged_means)
        # The uncorrected and the drift-corrected intervals are averaged with weights set by their
        # losses. A loss is the interval score minus the best one's, in half-widths of the averaged
        # interval. It is capped so that one row cannot decide the weights.
        beyond = np.maximum(np.abs(y[:, None] - centres) - half_widths, 0)
        losses = (2 * half_widths + 2 / settings.alpha * beyond) / blend.half_width[:, None]
        losses = np.minimum(losses - losses.min(axis=1, keepdims=True), 2 / settings.alpha)
        # Add a loss to the interval without drift correction for each outlier, to move weight to
        # the corrected ones. All may miss the outlier equally, but only they can follow a jump.
        losses[distances > self.outlier_threshold, 0] += 1
        coefficients = _smoothing_coefficients(weights, (settings.regret_span,))[:, 0]
        new_regrets = settings.regret_span * (coefficients * losses).sum(0)
        regrets = (1 - coefficients.sum()) * self.regrets + new_regrets

        origins, units = _origins_and_units(intervals, self.min_half_width)
        residuals = (y[:, None, None] - origins) / units
        mean_coefficients = _smoothing_coefficients(weights, settings.mean_spans)
        scale_coefficients = _smoothing_coefficients(weights, settings.scale_spans)
        means = self.means + (mean_coefficients * (residuals - self.means)).sum(axis=0)
        changes = scale_coefficients * (np.abs(residuals - self.lagged_means) - self.scales)
        return replace(
            self,
            means=means,
            lagged_means=means
            + (self.lagged_means - means) * (1 - 1 / settings.lag_span) ** weights.sum(),
            scales=np.maximum(
                self.scales + changes.sum(axis=0), settings.min_scale_fraction * self.initial_scales
            ),
            regrets=regrets,
        )
