"""Metrics of prediction intervals at one confidence level.

MAPIE's metrics are used where they apply, and extended to infinite and constant widths.
"""

import inspect
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.interval_score import interval_score
from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.evaluation.results import HEADINGS, NON_METRIC_COLUMNS
from mapie_uacqr.evaluation.search import conditions
from mapie_uacqr.evaluation.search.segments import Miscoverage, worst_segment_coverage
from mapie_uacqr.utils import compat
from mapie_uacqr.utils.aliases import Bools, Floats, Labels, Table

#: The number of groups into which intervals are sorted by width, to report the lowest coverage
#: among the groups. The name of that metric, "worst_third", assumes three.
_WIDTH_BINS = 3


def covered(y: Floats, intervals: Floats) -> Bools:
    """Return whether each y lies in its closed interval. `intervals` has shape (n_rows, 2, 1)."""
    return (intervals[:, 0, 0] <= y) & (y <= intervals[:, 1, 0])


def _coverage_by_width(y: Floats, intervals: Floats) -> tuple[float, float]:
    """Return two measures of how coverage depends on the interval width.

    The first is the absolute correlation between the width and the coverage indicator. The second
    is the lowest coverage among the narrowest, middle and widest thirds of the intervals.
    """
    hit, width = covered(y, intervals), intervals[:, 1, 0] - intervals[:, 0, 0]
    if np.ptp(width) <= 1e-12 * np.abs(intervals).max():
        return 0.0, float(hit.mean())
    correlation = 0.0 if hit.all() or not hit.any() else abs(np.corrcoef(hit, width)[0, 1])
    # MAPIE's coverage-by-width metric rounds widths to five decimals, so rescale y and the
    # intervals first to make it independent of the units of y. The factor is a power of two, which
    # multiplies exactly, so no y crosses a bound through rounding.
    scale = 2.0 ** np.round(np.log2(1024 / np.ptp(width)))
    if len(np.unique((width * scale).round(5))) <= _WIDTH_BINS:
        return correlation, float(pd.Series(hit).groupby((width * scale).round(5)).mean().min())
    return correlation, compat.size_stratified_coverage(y * scale, intervals * scale, _WIDTH_BINS)


def compute_metrics(
    X: Table,
    y: Floats,
    intervals: Floats,
    alpha: Fraction,
    groups: Any = None,
    clusters: Labels | None = None,
) -> dict[str, float]:
    """Return the intervals' coverage, width, interval score and other metrics, by name.

    `intervals` has shape (n_rows, 2, 1), and `alpha` is the nominal miscoverage rate. With
    `clusters`, each cluster gets the same total weight in coverage, width and interval score.
    """
    finite = np.isfinite(intervals).all()
    correlation, worst_third = _coverage_by_width(y, intervals) if finite else (np.nan, np.nan)
    hit = covered(y, intervals)
    metrics = {
        "coverage": compat.coverage(y, intervals) if finite else float(hit.mean()),
        "width": compat.mean_width(intervals) if finite else np.inf,
        "interval_score": interval_score(y, intervals, alpha),
        "correlation": correlation,
        "worst_third": worst_third,
        "worst_segment": worst_segment_coverage(
            [*conditions.bin_features(X), *conditions.bin_intervals(intervals)],
            Miscoverage(~hit, float(alpha), clusters),
        ),
    }
    if clusters is not None:
        codes, _ = pd.factorize(clusters)
        weights = cluster_weights(codes)
        metrics["coverage"] = float(np.average(hit, weights=weights))
        metrics["width"] = float(
            np.average(intervals[:, 1, 0] - intervals[:, 0, 0], weights=weights)
        )
        metrics["interval_score"] = interval_score(y, intervals, alpha, weights)
    if groups is not None:
        metrics["worst_group"] = pd.Series(hit).groupby(groups).mean().min()
    return metrics


def validate_metrics(metrics: Any) -> dict[str, Callable[..., Any]]:
    """Validate the `metrics` argument of `compare_methods`, and return its functions by name."""
    if not isinstance(metrics, Mapping):
        listed = [metrics] if callable(metrics) else metrics or []
        metrics = {getattr(getattr(f, "func", f), "__name__", repr(f)): f for f in listed}
    for name, function in metrics.items():
        if not callable(function) or name in (*HEADINGS, *NON_METRIC_COLUMNS):
            raise ValueError(
                f"Invalid entry in metrics: {name!r}. Pass a function, under a name that the table "
                "does not have already."
            )
    return dict(metrics)


def call_user_metric(
    function: Callable[..., Any], X: Table, y: Floats, intervals: Floats, alpha: Fraction
) -> float:
    """Return the value of one of the user's metrics on the test rows.

    If all the function's required parameters have known names, such as `X`, `y_true` or `y_pis`,
    they are passed by name. Otherwise the call is `function(y, intervals)`.
    """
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
