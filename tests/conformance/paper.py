"""A slow, literal reading of the paper's nested sets, one row at a time. It shares no code."""

import math
from fractions import Fraction

import numpy as np

DCP_GRID = (0.02, 0.05, 0.1, 0.3, 0.5)


def isotonize(low, high):
    return (low, high) if low <= high else ((low + high) / 2,) * 2


def ladder(rungs, t, floor):
    """The t-th smallest rung, and past the last one a line whose slope is their spread."""
    rungs = sorted(rungs)
    if t < 1:
        return -math.inf
    if t <= len(rungs):
        return rungs[math.floor(t) - 1]
    if floor is None:
        return rungs[-1] if t < len(rungs) + 1 else math.inf
    return rungs[-1] + (t - len(rungs)) * max(np.std(rungs), floor)


def nested_sets(name, ensemble, x, alpha, floor):
    """Return the functions t -> lower bound and t -> upper bound of one row."""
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
        floor = None if name == "paper's uacqr-p" else floor
        return (lambda t: -ladder(-lows, t, floor)), (lambda t: ladder(highs, t, floor))

    median = min(max(median, low), high)
    scales = {
        "cqr-r": (high - low, high - low),
        "cqr-m": (median - low, high - median),
        "uacqr-s": (np.std(lows), np.std(highs)),
        "uacqr-s iqr": [np.ptp(np.percentile(side, [25, 75])) for side in (lows, highs)],
    }
    down, up = np.maximum(scales[name], floor) if name in scales else (1, 1)
    return (lambda t: low - t * down), (lambda t: high + t * up)


def smallest_index(contains):
    """inf {t : contains(t)}, by bisection. A step at a whole number is found exactly."""
    low, high = -(2.0**40), 2.0**40
    for _ in range(95):
        middle = (low + high) / 2
        low, high = (low, middle) if contains(middle) else (middle, high)
    return high


def scores(sets, y):
    lower, upper = sets
    return smallest_index(lambda t: lower(t) <= y), smallest_index(lambda t: y <= upper(t))


def threshold(values, alpha):
    """The smallest t that covers at least (1 - alpha)(n + 1) of the rows."""
    needed = (1 - Fraction(str(alpha))) * (len(values) + 1)
    return min((t for t in values if sum(v <= t for v in values) >= needed), default=math.inf)
