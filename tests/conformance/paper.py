"""A slow, literal implementation of the paper's definitions, one row at a time.

This is the reference for the tests in this folder, and shares no code with the package. It follows
the nested sets of Rossellini, Barber and Willett (2024), with the departures that docs/methods.md
lists: DCP's index, a minimum scale, and the continuation of UACQR-P past its last member.
"""

import math
from fractions import Fraction

import numpy as np

DCP_GRID = (0.02, 0.05, 0.1, 0.3, 0.5)


def isotonize(low, high):
    return (low, high) if low <= high else ((low + high) / 2,) * 2


def order_statistic(estimates, t, min_scale, reach):
    """Return the t-th smallest estimate, continued linearly past the largest one.

    The slope is the estimates' standard deviation, but at least `min_scale`. With None, the bound
    is infinite from one step past the largest estimate, as in the paper. After `reach`, and eight
    standard deviations, the slope is `min_scale` alone.
    """
    estimates = sorted(estimates)
    if t < 1:
        return -math.inf
    if t <= len(estimates):
        return estimates[math.floor(t) - 1]
    if min_scale is None:
        return estimates[-1] if t < len(estimates) + 1 else math.inf
    steps, slope = t - len(estimates), max(np.std(estimates), min_scale)
    return estimates[-1] + min(steps * slope, max(reach, 8 * slope) + steps * min_scale)


def nested_sets(name, ensemble, x, alpha, min_scale, span=math.inf):
    """Return the functions t -> q_lo(x, t) and t -> q_hi(x, t) of one row, for a method."""
    x, ends = x[None], [alpha / 2, 1 - alpha / 2]
    low, high, median = ensemble.predict_quantiles(x, [*ends, 0.5])[0]
    if name != "quantile":
        low, high = isotonize(low, high)
    pairs = [isotonize(*pair) for pair in ensemble.predict_members(x, ends)[0].T]
    lows, highs = np.array(pairs).T

    if name == "dcp":
        levels = sorted({*DCP_GRID, *(1 - q for q in DCP_GRID)})
        grid = np.sort(ensemble.predict_quantiles(x, levels)[0])
        lows, highs = grid[: len(DCP_GRID)], grid[-len(DCP_GRID) :]
    if name in ("dcp", "uacqr-p", "paper's uacqr-p"):
        min_scale = None if name == "paper's uacqr-p" else min_scale
        reach = span / 2 if name == "uacqr-p" else math.inf
        return (lambda t: -order_statistic(-lows, t, min_scale, reach)), (
            lambda t: order_statistic(highs, t, min_scale, reach)
        )

    median = min(max(median, low), high)
    scales = {
        "cqr-r": (high - low, high - low),
        "cqr-m": (median - low, high - median),
        "uacqr-s": (np.std(lows), np.std(highs)),
        "uacqr-s iqr": [np.ptp(np.percentile(side, [25, 75])) for side in (lows, highs)],
    }
    down, up = np.maximum(scales[name], min_scale) if name in scales else (1, 1)
    return (lambda t: low - t * down), (lambda t: high + t * up)


def smallest_index(contains):
    """Return inf {t : contains(t)}, by bisection. A jump at a whole number is found exactly."""
    low, high = -(2.0**40), 2.0**40
    for _ in range(95):
        middle = (low + high) / 2
        low, high = (low, middle) if contains(middle) else (middle, high)
    return high


def scores(sets, y):
    """Return the one-sided conformity scores of `y` at the lower and the upper end of `sets`."""
    lower, upper = sets
    return smallest_index(lambda t: lower(t) <= y), smallest_index(lambda t: y <= upper(t))


def threshold(values, alpha):
    """Return the smallest t with at least (1 - alpha)(n + 1) of the n values at or below it."""
    needed = (1 - Fraction(str(alpha))) * (len(values) + 1)
    return min((t for t in values if sum(v <= t for v in values) >= needed), default=math.inf)
