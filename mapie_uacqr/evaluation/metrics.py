"""Measures of intervals at one level: MAPIE's, extended to infinite and constant widths."""

from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from ..conformal.interval_score import interval_score
from ..support import compat
from ..support.aliases import Bools, Floats

_WIDTH_BINS = 3


def covered(y: Floats, intervals: Floats) -> Bools:
    """Tell for each row whether its interval, of shape (n, 2, 1), holds y."""
    return (intervals[:, 0, 0] <= y) & (y <= intervals[:, 1, 0])


def _conditional(y: Floats, intervals: Floats) -> tuple[float, float]:
    """Return how coverage depends on width: their correlation, and the worst third's coverage."""
    hit, width = covered(y, intervals), intervals[:, 1, 0] - intervals[:, 0, 0]
    if np.ptp(width) <= 1e-12 * np.abs(intervals).max():
        return 0.0, float(hit.mean())
    correlation = 0.0 if hit.all() or not hit.any() else abs(np.corrcoef(hit, width)[0, 1])
    # MAPIE rounds widths to five decimals, so it gets them on a fixed scale. A power of two
    # keeps every y on its side of its bounds.
    scale = 2.0 ** np.round(np.log2(1024 / np.ptp(width)))
    if len(np.unique((width * scale).round(5))) <= _WIDTH_BINS:
        return correlation, float(pd.Series(hit).groupby((width * scale).round(5)).mean().min())
    return correlation, compat.size_stratified_coverage(y * scale, intervals * scale, _WIDTH_BINS)


def measure(y: Floats, intervals: Floats, alpha: Fraction, groups: Any = None) -> dict[str, float]:
    """Return the measures of a comparison, by name."""
    finite = np.isfinite(intervals).all()
    correlation, worst_third = _conditional(y, intervals) if finite else (np.nan, np.nan)
    hit = covered(y, intervals)
    measures = {
        "coverage": compat.coverage(y, intervals) if finite else float(hit.mean()),
        "width": compat.mean_width(intervals) if finite else np.inf,
        "interval_score": interval_score(y, intervals, alpha),
        "correlation": correlation,
        "worst_third": worst_third,
    }
    if groups is not None:
        measures["worst_group"] = pd.Series(hit).groupby(groups).mean().min()
    return measures
