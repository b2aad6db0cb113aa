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

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.delay import MAX_DELAY, NO_DELAY, Delay
from mapie_uacqr.data.target.scale import clip_isolated_outliers, winsorized
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.methods.curve import quantile_curve
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: Drift is tracked with intervals of this miscoverage rate, whatever the user's confidence level. A
#: smaller rate rests on fewer tail residuals, and a larger one ignores the tails.
_ALPHA = 0.1
#: The model of drift behind each candidate interval: y has shifted by a multiple of the row's
#: uncalibrated half-width (0), by a constant (1), or in proportion to its point prediction (2).
_KINDS = [0, 0, 0, 0, 1, 1, 1, 2, 2, 2]
#: The smoothing span s of each candidate interval's moving averages of residuals: a new row gets
#: the weight 1 / s. Short spans follow a drift quickly but are noisy, and long ones lag behind it.
_SPANS = np.array([math.inf, *[10.0, 30.0, 100.0] * 3])
#: The smoothing span, in rows, of the moving fraction of targets that are outliers. With a short
#: span, a day of bad readings moves the intervals far. With a long one, the response to a large
#: jump comes late.
_OUTLIER_SPAN = 30.0
#: Targets beyond twice the outlier threshold are left out of the moving averages until outliers
#: make up this fraction of the recent rows, which takes 28 in succession. With a lower fraction, a
#: day of faulty hourly readings moves the intervals. A higher one delays the response to a jump.
_CHANGE_FRACTION = 0.6
#: The candidate intervals are weighted by their interval scores over about this many recent rows. A
#: short span makes the weights erratic, and a long one keeps favouring an outdated candidate.
_LOSS_SPAN = 500.0
#: In the average of the candidate intervals, each has a weight proportional to exp(-loss / this),
#: where its loss is a discounted sum of interval scores. A low value makes the weights erratic, and
#: a high one keeps weight on poor candidates.
_TEMPERATURE = 5.0
#: This fraction of the largest weight is deducted from each candidate interval's weight, so that
#: poor candidates get exactly zero. It is also the prior weight of each drift-adjusted candidate
#: relative to the unadjusted one. Too small a fraction delays the response to a drift, and too
#: large a one adjusts stationary streams.
_NEGLIGIBLE_WEIGHT = 0.1
#: A tracker needs at least this many calibration rows. With fewer, the 90% quantile of their
#: absolute residuals is little more than the maximum. With a higher minimum, `update` could not
#: adjust the intervals of small calibration sets.
_MIN_ROWS = 20
#: A tracker starts from a random sample of at most this many rows, to save time and memory.
_MAX_ROWS = 10_000
#: A target is never an outlier within this many half-widths of the centre of its 90% interval. A
#: smaller value clips ordinary residuals, and a larger one lets spikes distort the moving averages.
_MIN_OUTLIER_THRESHOLD = 2.0
#: A drift-adjusted half-width stays above this fraction of its value at calibration. With a limit
#: near zero, a run of constant targets collapses the intervals. A high limit keeps them wide when
#: the noise falls.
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
    """Return the weights for averaging the candidate intervals, which fall exponentially in loss.

    `losses` are discounted sums of interval scores. The first candidate is the interval without
    adjustment for drift. It gets all the weight unless another has a lower loss.
    """
    weights = np.exp((losses.min() - losses) / _TEMPERATURE)
    weights[1:] *= _NEGLIGIBLE_WEIGHT
    weights = np.maximum(weights - _NEGLIGIBLE_WEIGHT * weights.max(), 0)
    return weights / weights.sum()


@dataclass(frozen=True)
class CentralIntervals:
    """Each row's uncalibrated 90% interval and point prediction, after any transformation of y."""

    centre: Floats
    half_width: Floats
    #: The point prediction, which differs from the centre if the distribution is skewed.
    point: Floats

    @classmethod
    def from_estimates(cls, fitted: FittedMethod, estimates: Estimates) -> "CentralIntervals":
        """Read the intervals from the ensemble's estimates of quantiles."""
        lower, upper = quantile_curve(estimates, fitted.curve_quantiles).central_interval().T
        centre, point = (lower + upper) / 2, estimates.to_model_scale(estimates.points)
        half_width = np.maximum((upper - lower) / 2, fitted.min_spread)
        return cls(centre, half_width, np.where(np.isfinite(point), point, centre))

    def take(self, rows: Ints) -> "CentralIntervals":
        """Return the intervals and point predictions of the selected rows."""
        return CentralIntervals(self.centre[rows], self.half_width[rows], self.point[rows])


class Terms(NamedTuple):
    """The per-row coefficients that turn estimates of drift into candidate 90% intervals.

    Given a moving mean m and a moving half-width h of the residuals, a candidate interval is
    origin + shift_unit * m ± width_unit * h. Each field has shape (n_rows, n_candidates).
    """

    origins: Floats
    shift_units: Floats
    width_units: Floats

    def intervals(self, means: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
        """Return interval centres and half-widths in y's units, given those of scaled residuals."""
        return self.origins + self.shift_units * means, self.width_units * half_widths

    @property
    def precisions(self) -> Floats:
        """Each row's weight in the moving mean of residuals, for each candidate interval.

        Rows count equally, unless the drift is modelled as proportional to the point prediction.
        They are then weighted by `shift_units`, which gives a ratio estimator: small predictions
        would dominate a plain mean of ratios.
        """
        return np.where(np.equal(_KINDS, 2), self.shift_units, 1.0)

    def means_and_deviations(self, residuals: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Estimate the drift as a weighted mean residual, and return the deviations from it too.

        Each model of drift has its own units. The first assumes no drift, so its mean is zero.
        """
        means = np.average(residuals / self.shift_units, axis=0, weights=weights * self.precisions)
        means[0] = 0
        return means, np.abs(residuals - self.shift_units * means) / self.width_units


@dataclass(frozen=True)
class ResidualUnits(Stored, stored_as="ResidualUnits"):
    """Constants for expressing a residual relative to its row's half-width or point prediction."""

    #: The lower limit on the uncalibrated half-width by which a residual is divided. That
    #: half-width can be near zero where the estimated quantiles cross.
    min_half_width: float
    #: The smallest calibration target, after winsorizing. Proportional drift is measured on the
    #: point prediction minus this value, so that adding a constant to y changes nothing.
    lowest_target: float
    #: The lower limit on a point prediction minus `lowest_target`, since residuals are divided by
    #: that difference.
    min_level: float
    #: The calibration rows' mean of max(point prediction - `lowest_target`, `min_level`). Dividing
    #: by it puts a proportional drift in the units of y.
    mean_level: float

    @classmethod
    def fit(cls, intervals: CentralIntervals, y: Floats) -> "ResidualUnits":
        """Estimate the constants from the calibration rows' uncalibrated intervals and targets.

        The lower limits are 10% quantiles, and `min_level` is at least `min_half_width`.
        """
        min_half_width, lowest = np.quantile(intervals.half_width, 0.1), winsorized(y).min()
        min_level = max(np.quantile(intervals.point - lowest, 0.1), min_half_width)
        mean_level = np.maximum(intervals.point - lowest, min_level).mean()
        return cls(*map(float, (min_half_width, lowest, min_level, mean_level)))

    def terms(self, intervals: CentralIntervals) -> Terms:
        """Return the origin and units of each row's residual, for each candidate model of drift.

        `intervals` are the rows' uncalibrated 90% intervals.
        """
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
    """Moving averages of one group's residuals, which adjust its 90% intervals for drift.

    Earlier states are kept, because targets may arrive several calls of `update` late.
    """

    units: ResidualUnits
    #: A target is an outlier if it lies more than this many half-widths from the centre of its
    #: adjusted 90% interval. The value is large if the calibration residuals have heavy tails.
    outlier_threshold: float
    #: For each estimate of drift, the factor that turns the residuals' mean absolute deviation into
    #: the half-width of a 90% interval. It is estimated from the calibration rows, so the residuals
    #: need not be normal.
    width_factors: Floats
    #: For each of the competing drift-adjusted 90% intervals, a lower limit on the moving average
    #: that sets its width, so that a run of constant targets cannot collapse it.
    min_half_widths: Floats
    #: For each candidate interval, the moving mean and half-width of its scaled residuals, and its
    #: weight: shape (n_states, 3, n_candidates). Entry k is from k calls of `update` ago.
    states: Floats
    #: Each candidate interval's discounted sum of interval scores. A lower sum earns more weight.
    losses: Floats
    #: The exponentially weighted fraction of recent targets that were outliers.
    outlier_fraction: float = 0.0
    delay: Delay = NO_DELAY

    @classmethod
    def from_calibration(cls, intervals: CentralIntervals, y: Floats) -> "Tracker | None":
        """Start the moving averages from calibration residuals. Return None if too few or tied."""
        if len(rows := np.flatnonzero(np.isfinite(y))) < _MIN_ROWS:
            return None
        rows = np.sort(np.random.default_rng(0).permutation(rows)[:_MAX_ROWS])
        intervals, y = intervals.take(rows), y[rows]

        # The central 90% range of the residuals and the weight of their tails are estimated with
        # all these calibration rows counting equally, whatever their place in time.
        units = ResidualUnits.fit(intervals, y)
        terms = units.terms(intervals)
        residuals = y[:, None] - terms.origins
        low, high = np.quantile(residuals, [_ALPHA / 2, 1 - _ALPHA / 2], axis=0)
        scaled = residuals / terms.width_units
        residuals = np.apply_along_axis(winsorized, 0, scaled) * terms.width_units
        _, deviations = terms.means_and_deviations(residuals, weights=np.ones(1))
        half_widths = np.quantile(deviations, 1 - _ALPHA, axis=0)
        if (low == high).any() or not half_widths.all():
            return None
        largest = clip_isolated_outliers(np.abs(scaled[:, 0])).max() / half_widths[0]
        factors, floors = half_widths / deviations.mean(axis=0), _MIN_WIDTH_FRACTION * half_widths

        # The moving averages start from the last calibration rows, which are usually the latest.
        recency = (1 - 1 / _SPANS) ** np.arange(len(y))[::-1, None]
        means, deviations = terms.means_and_deviations(residuals, recency)
        half_widths = np.maximum(factors * np.average(deviations, axis=0, weights=recency), floors)
        start = cls(
            units=units,
            outlier_threshold=max(_MIN_OUTLIER_THRESHOLD, largest),
            width_factors=factors,
            min_half_widths=floors,
            states=np.array([[means, half_widths, np.isinf(_SPANS)]]),
            losses=np.zeros(len(_SPANS)),
        )

        # If the rows are sorted, say by y, the last ones suggest a drift that is not there. So each
        # drift-adjusted interval starts with a loss equal to its largest advantage in interval
        # score on any one row. A single new row then cannot give it much weight.
        newest = start.candidates(intervals)
        scores = start.interval_scores(intervals, y, terms.origins + residuals, newest)
        return replace(start, losses=(scores[:, :1] - scores).max(axis=0, initial=0))

    @property
    def weight(self) -> float:
        """The weight, from 0 to 1, of the drift-adjusted intervals against the unadjusted one."""
        return float(self.states[0, 2, 1:].sum())

    def as_issued(self, *, in_full: bool = False) -> "Tracker":
        """Return a copy with the moving averages from when the rows now arriving were predicted.

        It has the latest weights, or with `in_full` no weight on the unadjusted interval.
        """
        means, half_widths, _ = self.states[min(self.delay.n_calls, len(self.states) - 1)]
        weights = self.states[0, 2]
        if in_full:
            weights = _weights_from_losses(np.append(np.inf, self.losses[1:]))
        return replace(self, states=np.array([[means, half_widths, weights]]))

    def candidates(self, intervals: CentralIntervals) -> tuple[Floats, Floats]:
        """Return the centre and half-width of each row's 90% interval under each estimate of drift.

        Both have shape (n_rows, n_candidates). `intervals` are the rows' uncalibrated ones.
        """
        return self.units.terms(intervals).intervals(*self.states[0, :2])

    def average(self, candidates: Floats) -> Floats:
        """Average the centres or widths of each row's candidate intervals, with current weights."""
        return (candidates * self.states[0, 2]).sum(axis=1)

    def are_outliers(self, intervals: CentralIntervals, y: Floats) -> Bools:
        """Return whether each target is finite, and far outside its row's adjusted 90% interval."""
        centre, half_width = map(self.average, self.candidates(intervals))
        return np.isfinite(y) & (np.abs(y - centre) > self.outlier_threshold * half_width)

    def with_issued(self, intervals: CentralIntervals, issued: Floats, rate: float) -> "Tracker":
        """Return a copy with a new estimate of how many calls of `update` late the targets arrive.

        `issued` holds the intervals that the user was given when these rows were predicted: shape
        (n_rows, 2), NaN if unknown. The delay is found by matching them to the intervals that each
        earlier state would make of the uncalibrated `intervals`. `rate` is the miscoverage rate
        that adaptive conformal inference currently uses for the kind of interval in `issued`.
        """
        if not len(rows := np.flatnonzero(np.isfinite(issued).all(axis=1))):
            return replace(self, delay=self.delay.updated(rate))
        terms = self.units.terms(intervals.take(rows))
        centre, unit = terms.origins[:, :1], terms.width_units[:, :1]
        lower, upper = ((issued[rows] - centre) / unit).mean(axis=0)
        # An interval's centre and width are linear in the row's `Terms`. Averaging those first
        # gives the batch's mean interval under every earlier state, without a pass over the rows.
        centred = terms._replace(origins=terms.origins - centre)
        mean_row = Terms(*((each / unit).mean(axis=0) for each in centred))
        means, half_widths, weights = self.states.transpose(1, 0, 2)
        centres, widths = (weights * mean_row.intervals(means, 2 * half_widths)).sum(axis=2)
        delay = self.delay.updated(rate, (lower + upper) / 2 - centres, (upper - lower) / widths)
        return replace(self, delay=delay)

    def updated(self, intervals: CentralIntervals, y: Floats, weights: Floats) -> "Tracker":
        """Return a copy whose moving averages include these labelled rows, given in time order.

        `intervals` are the rows' uncalibrated ones. A row of weight w counts as w time steps.
        """
        terms, (means, half_widths, _) = self.units.terms(intervals), self.states[0]
        centre, half_width = map(self.average, terms.intervals(means, half_widths))
        distances, limit = np.abs(y - centre), self.outlier_threshold * half_width

        # Outliers are clipped, and those beyond twice the limit are left out, so that faulty data
        # do not distort the moving averages. Frequent outliers mean that y has really changed, so
        # both precautions are relaxed as their fraction grows.
        memory = (1 - 1 / _OUTLIER_SPAN) ** weights.sum()
        in_batch = np.average(distances > limit, weights=weights)
        fraction = float(memory * self.outlier_fraction + (1 - memory) * in_batch)
        steps = (weights * ((distances <= 2 * limit) | (fraction >= _CHANGE_FRACTION)))[:, None]
        limit = limit / max(1 - fraction, 1e-9)
        clipped = np.clip(y, centre - limit, centre + limit)[:, None]

        errors = clipped - terms.origins - terms.shift_units * means
        coefficients = _smoothing_coefficients(steps * terms.precisions, _SPANS)
        means = means + (coefficients * errors / terms.shift_units).sum(axis=0)
        changes = self.width_factors * np.abs(errors) / terms.width_units - half_widths
        half_widths = half_widths + (_smoothing_coefficients(steps, _SPANS) * changes).sum(axis=0)
        half_widths = np.maximum(half_widths, self.min_half_widths)

        scores = self.interval_scores(intervals, y, clipped, terms.intervals(means, half_widths))
        coefficients = _smoothing_coefficients(steps, np.array([_LOSS_SPAN]))
        losses = self.losses + (coefficients * (_LOSS_SPAN * scores - self.losses)).sum(axis=0)
        state = np.array([[means, half_widths, _weights_from_losses(losses)]])
        states = np.vstack([state, self.states[:MAX_DELAY]])
        return replace(self, states=states, losses=losses, outlier_fraction=fraction)

    def interval_scores(
        self, intervals: CentralIntervals, y: Floats, clipped: Floats, newest: tuple[Floats, Floats]
    ) -> Floats:
        """Return the interval score of each row's candidate intervals from when it was predicted.

        `clipped` is `y` with its outliers clipped. A target that is an outlier for every candidate
        says nothing about which was best, but may mean that y has jumped. For such a row, the
        `newest` centres and half-widths are scored instead. Otherwise the response to a jump would
        take twice as long as the targets take to arrive.
        """
        centres, half_widths = issued = self.as_issued().candidates(intervals)
        # Heavy tails make interval scores noisy. Dividing the scores by the distance at which a
        # target is an outlier, which grows with the tails, keeps the weights from being erratic.
        units = self.outlier_threshold * self.average(half_widths)[:, None]
        is_outlier = np.abs(y[:, None] - centres) > self.outlier_threshold * half_widths
        centres, half_widths = np.where(is_outlier.all(axis=1, keepdims=True), newest, issued)
        beyond = np.maximum(np.abs(clipped - centres) - half_widths, 0)
        return (2 * half_widths + 2 / _ALPHA * beyond) / units
