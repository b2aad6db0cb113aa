"""Hold a model's outputs against targets that it has not seen, whatever its library.

These rows may set a threshold, so they only warn. They never change how an output is read.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.user_warnings import tell

_FEWEST_ROWS = 30
_ROWS_TO_TRY = 500
#: Points are off if this share of the targets lies on one side, and this share of the errors' total
#: size. A skewed target's mean passes the second test, and its median the first.
_OF_POINTS = (0.85, 0.9)
_OF_A_MEDIAN = (0.7, 0.78)
#: Points are in other units if a factor beyond this, or a negative one, halves most errors.
_WRONG_FACTOR = 3.0
#: An end is no outer quantile if this share of the targets lies beyond it.
_BEYOND_AN_END = 0.42
#: A target on a point mass counts as equal to an output within this many standard deviations of y.
_NEAR_A_MASS = 0.5
#: A change of the points by this share of their error is put down to rounding.
_NEGLIGIBLE = 0.01


class Probe(NamedTuple):
    """Some labelled rows, and the model's points for them."""

    batch: Batch
    y: Floats
    points: Floats

    @classmethod
    def of(cls, batch: Batch, y: Floats, points: Floats) -> "Probe":
        """Take a few rows from all over a batch that was predicted as a whole."""
        rows = some_rows(len(y))
        return cls(batch.take(rows), y[rows], points[rows])


def some_rows(n_rows: int) -> slice:
    """Select enough evenly spaced rows to try a model on."""
    return slice(None, None, max(math.ceil(n_rows / _ROWS_TO_TRY), 1))


def _shows_little(y: Floats) -> bool:
    return len(y) < _FEWEST_ROWS or int(np.sum(y != np.median(y))) < _FEWEST_ROWS / 2


def _errors(y: Floats, outputs: Floats) -> Floats:
    is_near = np.abs(y - outputs) < _NEAR_A_MASS * y.std()
    return np.where(np.isin(y, PointMasses.of(y).values) & is_near, 0.0, y - outputs)


def _check_side(y: Floats, points: Floats, *, is_median: bool, majority: float) -> bool:
    """Warn, and return False, if the points are neither about the mean nor about the median."""
    if _shows_little(y):
        return True
    share, size = _OF_A_MEDIAN if is_median else _OF_POINTS
    errors = winsorized(_errors(y, points))
    for side, own in {"above": errors, "below": -errors}.items():
        is_lopsided = np.mean(own > 0) > max(share, majority)
        if is_lopsided and own[own > 0].sum() > size * np.abs(own).sum():
            tell(
                f"{np.mean(own > 0):.0%} of the held-out targets lie {side} the model's points, so "
                "those are no mean or median of y, and may lie outside their intervals. If y "
                "drifts, later rows will be covered less: fit on recent rows, or on the changes "
                "of y. Otherwise check that X is prepared as at fit, that the model was trained "
                "on this target and scale (for log y, use TransformedTargetRegressor), and that "
                "several outputs are quantiles in the order lower, upper, median."
            )
            return False
    return True


def _check_scale(y: Floats, points: Floats, *, majority: float) -> bool:
    """Warn, and return False, if the points are in other units. Around zero, no side shows that."""
    y, points = winsorized(y), winsorized(points)
    if _shows_little(y) or np.ptp(points) == 0:
        return True
    line = stats.linregress(points, y)
    if 1 / _WRONG_FACTOR < line.slope < _WRONG_FACTOR:
        return True
    rescaled = line.intercept + line.slope * points
    is_halved = np.abs(y - rescaled) < np.abs(y - points) / 2
    if is_halved.mean() <= majority:
        return True
    tell(
        "The model's points would be far nearer to the held-out targets if they were multiplied "
        f"by {line.slope:.2g} and shifted, so they may lie outside their intervals. Check that the "
        "model was trained on y in these units (for a rescaled y, use TransformedTargetRegressor)."
    )
    return False


def check_points(
    y: Floats, points: Floats, *, is_median: bool, n_clusters: float = math.inf
) -> bool:
    """Warn, and return False, if the points lie to one side of the targets or in other units."""
    # A cluster's rows err together. This share lies four standard errors above a half.
    majority = 0.5 + 2 / math.sqrt(min(len(y), n_clusters))
    if not _check_side(y, points, is_median=is_median, majority=majority):
        return False
    return _check_scale(y, points, majority=majority)


def check_rows_stand_alone(predict: Callable[[Batch], Floats], probe: Probe) -> bool:
    """Warn, and return False, if the points change when every second row is left out."""
    batch, y, points = probe
    rows = np.arange(1, len(y), 2)[-_FEWEST_ROWS:]
    if not len(rows):
        return True
    apart = predict(batch.take(rows))
    moved = np.abs(apart - points[rows]).mean()
    if moved <= _NEGLIGIBLE * max(np.abs(y - points).mean(), _NEGLIGIBLE * np.ptp(points)):
        return True
    if moved < 2 * np.abs(apart - predict(batch.take(rows))).mean():  # It predicts at random.
        return True
    tell(
        "The model's prediction for a row depends on other rows of its batch, as when a Pipeline "
        "makes lags or rolling means. Our folds, halves and chunks give it the wrong neighbours, "
        "so the intervals can be wide or miss. Compute such columns on the whole table first, and "
        "pass them in X."
    )
    return False


def check_ends(y: Floats, ends: Ends[Floats], alpha: float) -> None:
    """Warn if a supposed outer quantile lies in the middle of the targets, or past it."""
    if _shows_little(y):
        return
    beyond = {
        "below the lower": np.mean(_errors(y, ends.lower) < 0),
        "above the upper": np.mean(_errors(y, ends.upper) > 0),
    }
    for side, share in beyond.items():
        if share > max(_BEYOND_AN_END, alpha / 2 + 0.3):
            tell(
                f"{share:.0%} of the held-out targets lie {side} output, which is read as a "
                "quantile. Coverage holds, but the intervals may be wide. If the outputs are "
                "several steps or targets, pass a model of one of them. If they are quantiles, "
                "check their order, and that the model does not overfit. If they are a mean and a "
                "log-variance, pass the mean and the deviation in X, with FromColumns(std=...)."
            )
            return


def check_points_on_a_mass(points: Floats, intervals: Floats, span: float) -> None:
    """Warn if many intervals are one value, and a mean lies beside it."""
    lower, upper = intervals[:, :, 0].T
    if (share := np.mean(np.maximum(lower - points, points - upper) > 1e-3 * span)) > 0.1:
        tell(
            f"Most targets are one value, such as zeros, and {share:.0%} of the points lie outside "
            "their intervals. Both can be right, because the points are means. For medians, which "
            "lie inside, use a booster with a quantile loss."
        )
