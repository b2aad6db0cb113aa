"""Measures of intervals at one level: MAPIE's, extended to infinite and constant widths."""

import inspect
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.interval_score import interval_score
from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.evaluation.results import BOOKKEEPING, HEADINGS
from mapie_uacqr.evaluation.search import conditions
from mapie_uacqr.evaluation.search.segments import Misses, worst_coverage
from mapie_uacqr.utils import compat
from mapie_uacqr.utils.aliases import Bools, Floats, Labels, Table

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


def measure(
    X: Table,
    y: Floats,
    intervals: Floats,
    alpha: Fraction,
    groups: Any = None,
    clusters: Labels | None = None,
) -> dict[str, float]:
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
        "worst_segment": worst_coverage(
            [*conditions.of_table(X), *conditions.of_intervals(intervals)],
            Misses(~hit, float(alpha), clusters),
        ),
    }
    if clusters is not None:
        codes, _ = pd.factorize(clusters)
        weights = cluster_weights(codes)
        measures["coverage"] = float(np.average(hit, weights=weights))
        measures["width"] = float(
            np.average(intervals[:, 1, 0] - intervals[:, 0, 0], weights=weights)
        )
        measures["interval_score"] = interval_score(y, intervals, alpha, weights)
    if groups is not None:
        measures["worst_group"] = pd.Series(hit).groupby(groups).mean().min()
    return measures


def named_measures(metrics: Any) -> dict[str, Callable[..., Any]]:
    """Validate the user's further measures, and name each."""
    if not isinstance(metrics, Mapping):
        listed = [metrics] if callable(metrics) else metrics or []
        metrics = {getattr(getattr(f, "func", f), "__name__", repr(f)): f for f in listed}
    for name, function in metrics.items():
        if not callable(function) or name in (*HEADINGS, *BOOKKEEPING):
            raise ValueError(
                f"Invalid entry in metrics: {name!r}. Pass a function, under a name that the table "
                "does not have already."
            )
    return dict(metrics)


def user_measure(
    function: Callable[..., Any], X: Table, y: Floats, intervals: Floats, alpha: Fraction
) -> float:
    """Call a measure with what its required parameters name, or else with y and the intervals."""
    offered = {
        **dict.fromkeys(("x", "X"), X),
        **dict.fromkeys(("y", "y_true"), y),
        **dict.fromkeys(("y_intervals", "y_pis", "intervals"), intervals),
        "y_pred_low": intervals[:, 0, 0],
        "y_pred_up": intervals[:, 1, 0],
        "confidence_level": float(1 - alpha),
        "alpha": float(alpha),
    }
    parameters = inspect.signature(function).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if required and set(required) <= set(offered):
        value = function(**{name: offered[name] for name in required})
    else:
        value = function(y, intervals)
    if np.size(value) != 1:
        raise ValueError(f"Each of metrics must return one number, got shape {np.shape(value)}.")
    return float(np.ravel(value)[0])
