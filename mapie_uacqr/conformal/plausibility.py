"""Warn when a model's outputs are implausible for held-out targets, whatever its library.

The checks catch a model of another target or scale, outputs that are not the quantiles they are
taken for, and predictions that depend on other rows. The held-out rows may also set the threshold,
so the checks only warn: changing how an output is read would void the guarantee.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.residuals.trained import TrainedEnsemble
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Request
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.user_warnings import warn_user

#: A model's outputs are checked against held-out targets, for a warning, only if there are this
#: many rows. The test that a prediction does not depend on other rows also predicts this many
#: again. If too small, chance raises false warnings. If too large, small sets go unchecked.
_MIN_ROWS = 30
#: At most this many held-out rows are used to check that a model's outputs are plausible. Fewer
#: rows hide real faults, and more make calibration slower.
_MAX_PROBE_ROWS = 500
#: Point predictions are reported as biased if more than the first fraction of the targets lies on
#: one side of them, and that side has more than the second fraction of the total absolute residual.
#: Both are required: the mean of a skewed target balances only the residuals, and its median only
#: the counts. Lower values warn of sound models, and higher ones miss biased models.
_BIAS_LIMITS = (0.85, 0.9)
#: A model that predicts the median is reported as biased if more than the first fraction of the
#: targets lies on one side of its predictions, with more than the second fraction of the total
#: absolute residual. These are lower than `_BIAS_LIMITS`, as a median splits the targets evenly.
_MEDIAN_BIAS_LIMITS = (0.7, 0.78)
#: Point predictions are suspected of being in other units if the slope of y regressed on them is
#: outside (1 / this factor, this factor). A factor near 1 would flag models that merely shrink
#: their predictions, and a large one would miss real changes of units.
_MAX_SLOPE_FACTOR = 3.0
#: An output is reported as not being a tail quantile if more than this fraction of the targets lies
#: beyond it. A lower value warns of merely overfitted quantiles. From 0.5 on, a point prediction
#: would pass for a quantile.
_MAX_FRACTION_BEYOND = 0.42
#: In the checks for bias, the residual of a target on a point mass counts as zero if it is within
#: this many standard deviations of y. If too small, predictions just above a mass at zero look
#: biased. If too large, real bias goes unnoticed.
_POINT_MASS_TOLERANCE = 0.5
#: Predictions that change between batches by less than this fraction of the mean absolute residual
#: count as unchanged. If too small, rounding raises false warnings. If too large, a real dependence
#: on other rows is missed.
_NEGLIGIBLE_CHANGE = 0.01
#: The end of each warning about a prefit model whose outputs are read as quantiles.
_NOT_QUANTILES = (
    " The model's outputs are read as quantiles, and these targets contradict that. If they are a "
    f"mean and a spread or variance, the point predictions are wrong too. {HOW_TO_DECLARE}"
)


class Probe(NamedTuple):
    """A subsample of labelled rows with the model's point predictions, for plausibility checks."""

    batch: Batch
    y: Floats
    points: Floats

    @classmethod
    def from_batch(cls, batch: Batch, y: Floats, points: Floats) -> "Probe":
        """Subsample evenly spaced rows, with the point predictions made on the whole batch."""
        rows = probe_rows(len(y))
        return cls(batch.take(rows), y[rows], points[rows])


def probe_rows(n_rows: int) -> slice:
    """Return a slice of evenly spaced rows, at most `_MAX_PROBE_ROWS` of them."""
    return slice(None, None, max(math.ceil(n_rows / _MAX_PROBE_ROWS), 1))


def _is_uninformative(y: Floats) -> bool:
    """Return whether the targets are too few, or too nearly constant, to judge a model by."""
    return len(y) < _MIN_ROWS or int(np.sum(y != np.median(y))) < _MIN_ROWS / 2


def _residuals(y: Floats, outputs: Floats) -> Floats:
    """Return y - outputs, but zero where y is on a point mass and the output is near it."""
    is_near = np.abs(y - outputs) < _POINT_MASS_TOLERANCE * y.std()
    return np.where(np.isin(y, PointMasses.from_targets(y).values) & is_near, 0.0, y - outputs)


def _check_bias(y: Floats, points: Floats, *, is_median: bool, majority: float, note: str) -> bool:
    """Warn, and return False, if the point predictions lie mostly to one side of the targets.

    `majority` is the largest fraction of rows on one side that sampling variation can explain.
    """
    if _is_uninformative(y):
        return True
    max_count, max_size = _MEDIAN_BIAS_LIMITS if is_median else _BIAS_LIMITS
    residuals = winsorized(_residuals(y, points))
    for side, signed in {"above": residuals, "below": -residuals}.items():
        is_lopsided = np.mean(signed > 0) > max(max_count, majority)
        if is_lopsided and signed[signed > 0].sum() > max_size * np.abs(signed).sum():
            warn_user(
                f"{np.mean(signed > 0):.0%} of the held-out targets lie {side} the model's "
                "point predictions, so those are no mean or median of y, and may lie outside "
                "their intervals. If y drifts, later rows will be covered less: fit on recent "
                "rows, or on the changes of y. Otherwise check that X is prepared as at fit, that "
                "the model was trained on this target and scale (for log y, use "
                "TransformedTargetRegressor), and that several outputs are quantiles in the order "
                "lower, upper, median." + note
            )
            return False
    return True


def _check_scale(y: Floats, points: Floats, *, majority: float, note: str) -> bool:
    """Warn, and return False, if the point predictions appear to be in other units than y.

    The evidence is a regression slope far from 1, whose correction halves the residual in more than
    the fraction `majority` of the rows. For a target centred on zero, a wrong scale causes no
    one-sided bias, so `_check_bias` cannot detect it.
    """
    y, points = winsorized(y), winsorized(points)
    if _is_uninformative(y) or np.ptp(points) == 0:
        return True
    regression = stats.linregress(points, y)
    if 1 / _MAX_SLOPE_FACTOR < regression.slope < _MAX_SLOPE_FACTOR:
        return True
    rescaled = regression.intercept + regression.slope * points
    is_halved = np.abs(y - rescaled) < np.abs(y - points) / 2
    if is_halved.mean() <= majority:
        return True
    warn_user(
        "The model's point predictions would be far nearer to the held-out targets if they were "
        f"multiplied by {regression.slope:.2g} and shifted, so they may lie outside their "
        "intervals. Check that the model was trained on y in these units (for a rescaled y, use "
        "TransformedTargetRegressor)." + note
    )
    return False


def check_points(
    y: Floats, points: Floats, *, is_median: bool, n_clusters: float = math.inf, note: str = ""
) -> bool:
    """Warn, and return False, if the point predictions are biased or in other units than y.

    `note` is appended to the warning.
    """
    # `majority` is the largest fraction of targets on one side of the predictions that chance
    # explains: one half plus four binomial standard errors. Each cluster counts as one observation.
    majority = 0.5 + 2 / math.sqrt(min(len(y), n_clusters))
    if not _check_bias(y, points, is_median=is_median, majority=majority, note=note):
        return False
    return _check_scale(y, points, majority=majority, note=note)


def check_batch_independence(predict: Callable[[Batch], Floats], probe: Probe) -> bool:
    """Warn, and return False, if a row's prediction depends on the other rows of its batch.

    Some of the rows in `probe` are predicted again without the rows that were adjacent to them.
    """
    batch, y, points = probe
    rows = np.arange(1, len(y), 2)[-_MIN_ROWS:]
    if not len(rows):
        return True
    apart = predict(batch.take(rows))
    change = np.abs(apart - points[rows]).mean()
    if change <= _NEGLIGIBLE_CHANGE * max(
        np.abs(y - points).mean(), _NEGLIGIBLE_CHANGE * np.ptp(points)
    ):
        return True
    # Do not warn if predicting the very same rows twice changes the result about as much as
    # removing their neighbours did: the model is then random, not dependent on other rows.
    if change < 2 * np.abs(apart - predict(batch.take(rows))).mean():
        return True
    warn_user(
        "The model's prediction for a row depends on other rows of its batch, as when a Pipeline "
        "makes lags or rolling means. Splitting the rows into folds or chunks changes which rows "
        "are adjacent, so the intervals can be wide or miss. Compute such columns on the whole "
        "table first, and pass them in X."
    )
    return False


def check_ends(y: Floats, ends: Ends[Floats], alpha: float) -> bool:
    """Warn, and return False, if far too many targets lie beyond a supposed tail quantile."""
    if _is_uninformative(y):
        return True
    beyond = {
        "below the lower": np.mean(_residuals(y, ends.lower) < 0),
        "above the upper": np.mean(_residuals(y, ends.upper) > 0),
    }
    for side, fraction in beyond.items():
        if fraction > max(_MAX_FRACTION_BEYOND, alpha / 2 + 0.3):
            warn_user(
                f"{fraction:.0%} of the held-out targets lie {side} output, which is read as "
                "a quantile. Coverage holds, but the intervals may be wide. If the outputs are "
                "several steps or targets, pass a model of one of them. If they are quantiles, "
                "check their order, and that the model does not overfit." + _NOT_QUANTILES
            )
            return False
    return True


def check_against_targets(
    ensemble: Ensemble, probe: Probe, *, is_prefit: bool, n_clusters: float
) -> bool:
    """Warn, and return False, if held-out targets make the model's predictions implausible.

    The point predictions are always checked. So are the outermost quantiles of a prefit model, if
    it predicts quantiles itself.
    """
    model = ensemble.estimator if isinstance(ensemble, TrainedEnsemble) else ensemble
    levels = model.traits.quantiles if is_prefit else None
    is_median, note = bool(ensemble.traits.quantiles), _NOT_QUANTILES if levels else ""
    if not check_points(
        probe.y, probe.points, is_median=is_median, n_clusters=n_clusters, note=note
    ):
        return False
    if not levels:
        return True
    tails = (min(levels), max(levels))
    estimates = model.estimate(probe.batch, Request(baseline=tails))
    lower, upper = (estimates.in_units_of_y(estimates.baseline[q]) for q in tails)
    return check_ends(probe.y, Ends(lower, upper), 2 * max(tails[0], 1 - tails[1]))


def check_points_inside_intervals(points: Floats, intervals: Floats, span: float) -> None:
    """Warn if more than a tenth of the point predictions lie outside their own intervals.

    This happens when most targets share one value: the interval shrinks to that value, while the
    conditional mean lies beside it. `span` is the robust range of y, which sets the tolerance.
    """
    lower, upper = intervals[:, :, 0].T
    if (fraction := np.mean(np.maximum(lower - points, points - upper) > 1e-3 * span)) > 0.1:
        warn_user(
            f"Most targets are one value, such as zeros, and {fraction:.0%} of the point "
            "predictions lie outside their intervals. Both can be right, because the predictions "
            "are means. For medians, which lie inside, use a booster with a quantile loss."
        )
