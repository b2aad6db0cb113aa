"""Plots of prediction intervals. Each function takes optional axes and returns the axes used."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mapie_uacqr.conformal.thresholds.groups import factorize
from mapie_uacqr.data.containers import as_table, iter_columns
from mapie_uacqr.data.tables.validation import require_targets
from mapie_uacqr.evaluation.inputs import Evaluated, evaluate, levels_of, position_of_level
from mapie_uacqr.evaluation.metrics import covered
from mapie_uacqr.evaluation.plots.drawing import (
    COLOURS,
    add_legend,
    draw_level,
    new_axes,
    quantile_bins,
    select_feature,
    styles,
)
from mapie_uacqr.evaluation.results import HEADINGS, Comparison, metric_columns
from mapie_uacqr.evaluation.search.segments import Miscoverage
from mapie_uacqr.utils.aliases import Floats, Ints, Labels, Params, Table
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.settings import check_choice, check_count
from mapie_uacqr.utils.user_warnings import warn_user

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_rows(ax: "Axes", x: Floats, y: Floats, bands: dict[str, Floats]) -> None:
    """Draw each row's interval as a vertical line at `x`, and mark the uncovered targets."""
    values = np.unique(x[~np.isnan(x)])
    # Spread rows with the same feature value sideways, so that their intervals do not overlap.
    if 1 < len(values) <= len(x) / 2:
        within = pd.Series(x).groupby(x).rank(method="first", pct=True).to_numpy()
        jitter = within - pd.Series(within).groupby(x).transform("mean").to_numpy()
        x = x + 0.7 * np.diff(values).min() * jitter
    opacity = float(np.clip(150 / len(x), 0.2, 0.6))
    for order, ((label, band), (colour, _, marker)) in enumerate(
        zip(bands.items(), styles(), strict=False)
    ):
        hit, thickness = covered(y, band), 1.0 + 1.2 * (len(bands) - 1 - order)
        name = f"{label}: covers {hit.mean():.0%}"
        ax.vlines(x, *band[:, :, 0].T, color=colour, alpha=opacity, linewidth=thickness, label=name)
        style: Params = {"marker": marker, "facecolors": "none", "edgecolors": colour, "zorder": 4}
        ax.scatter(x[~hit], y[~hit], s=18 + 16 * order, label=f"missed by {label}", **style)
    ax.scatter(x, y, s=5, color="0.15", linewidths=0, zorder=3, label="data")


def plot_bands(
    models: Any,
    X: Table,
    y: ArrayLike | None = None,
    feature: int | str = 0,
    *,
    n_bins: int | None = None,
    groups: ArrayLike | None = None,
    confidence_level: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each method's intervals along one feature.

    If no other feature varies, the intervals form a band. Otherwise each target is drawn with its
    own interval, and misses are marked, because a band of averaged bounds would exclude some
    targets that are covered.

    Parameters
    ----------
    models : regressor, array or dict
        A calibrated regressor, its intervals or its `predict_frame`, or a dict of those by name.
    X : table of shape (n_samples, n_features)
        The rows to draw.
    y : array-like, default=None
        Targets to draw as points.
    feature : int or str, default=0
        The position or the name of the feature on the horizontal axis.
    n_bins : int, default=None
        Without `y`, average the bounds within this many bins: by default 25, if other features
        vary. With `y`, nothing is averaged.
    groups : array-like, default=None
        Each row's group label, for models that were calibrated per group.
    confidence_level : float, default=None
        Which of several levels to draw. None is the first.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes that hold the plot.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import MapieQuantileRegressor, plot_bands
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = MapieQuantileRegressor(method="uacqr-p").fit(X[:150], y[:150])
    >>> ax = plot_bands(model, X[150:250], y[150:250], feature="bmi")
    """
    X, target, _, _, bands = evaluate(models, X, y, confidence_level, groups)
    x, name = select_feature(X, feature)
    has_one_feature = not sparse.issparse(X) and sum(c.nunique() > 1 for c in iter_columns(X)) <= 1
    ax = new_axes(ax)
    if y is not None and n_bins is not None:
        warn_user(
            "n_bins does nothing with y: averaged bounds would misplace the targets. Leave one out."
        )
        n_bins = None
    if y is not None and not has_one_feature:
        _draw_rows(ax, x, target, bands)
    else:
        rows, centres = quantile_bins(x, n_bins or (len(x) if has_one_feature else 25))
        if y is not None:
            ax.scatter(x, target, s=9, color="0.45", alpha=0.6, linewidths=0, label="data")
        for (label, band), (colour, dash, _) in zip(bands.items(), styles(), strict=False):
            lower, upper = np.array([band[each, :, 0].mean(axis=0) for each in rows]).T
            ax.fill_between(centres, lower, upper, color=colour, alpha=0.12, linewidth=0)
            ax.plot(centres, lower, color=colour, linestyle=dash, label=label)
            ax.plot(centres, upper, color=colour, linestyle=dash)
    ax.set(xlabel=name, ylabel=str(getattr(y, "name", None) or "target"))
    add_legend(
        ax,
    )
    return ax


def draw_coverage(
    ax: "Axes",
    found: Evaluated,
    bins: list[Ints],
    centres: Floats,
    *,
    joined: bool = True,
    clusters: Labels | None = None,
) -> None:
    """Draw each model's coverage in each of the `bins` of rows, with its confidence interval."""
    n_models, positions = len(found.intervals), np.arange(len(found.y))
    nudges = 0.02 * (np.ptp(centres) or 1.0) * (np.arange(n_models) - (n_models - 1) / 2)
    for (label, band), nudge, (colour, dash, marker) in zip(
        found.intervals.items(), nudges, styles(), strict=False
    ):
        misses = Miscoverage(~covered(found.y, band), float(found.alpha), clusters)
        coverage, low, high = np.array(
            [misses.coverage(np.isin(positions, rows)) for rows in bins]
        ).T
        errors = np.abs([coverage - low, high - coverage])
        style: Params = {"color": colour, "marker": marker, "linestyle": dash if joined else "none"}
        ax.errorbar(centres + nudge, coverage, errors, capsize=3, label=label, **style)
    draw_level(ax.axhline, found.level)
    ax.set_ylabel("coverage")


def plot_coverage(
    models: Any,
    X: Table,
    y: ArrayLike,
    feature: int | str | None = None,
    *,
    groups: ArrayLike | None = None,
    n_bins: int = 6,
    confidence_level: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each method's coverage along a feature or by group, with exact 95% error bars.

    Parameters
    ----------
    models : regressor, array or dict
        A calibrated regressor, its intervals or its `predict_frame`, or a dict of those by name.
    X : table of shape (n_samples, n_features)
        The features of the test rows.
    y : array-like of shape (n_samples,)
        Their targets.
    feature : int or str, default=None
        The feature to bin. None is by group if there are `groups`, and else the first feature.
    groups : array-like, default=None
        Each row's group label. Models that were calibrated per group get them too.
    n_bins : int, default=6
        The number of bins along the feature.
    confidence_level : float, default=None
        The level to draw. None is the first model's level if known, or else 0.9.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes that hold the plot.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import MapieQuantileRegressor, plot_coverage
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = MapieQuantileRegressor(method="uacqr-p").fit(X[:150], y[:150])
    >>> ax = plot_coverage(model, X[150:], y[150:], feature="bmi")
    """
    found = evaluate(models, X, require_targets(y), confidence_level, groups)
    ax = new_axes(ax)
    if feature is None and groups is not None:
        codes, labels = factorize(groups, len(found.y))
        order = pd.Series(labels).sort_values(
            key=lambda s: s.astype(str) if s.dtype == object else s
        )
        rows: list[Ints] = [np.flatnonzero(codes == code) for code in order.index]
        centres = np.arange(len(rows), dtype=float)
        ax.set_xticks(
            centres,
            [f"{g}\nn = {len(r)}" for g, r in zip(order, rows, strict=True)],
            parse_math=False,
        )
        ax.set(xlabel=str(getattr(groups, "name", None) or "group"), xlim=(-0.5, len(rows) - 0.5))
    else:
        x, name = select_feature(found.X, feature or 0)
        rows, centres = quantile_bins(x, n_bins)
        ax.set_xlabel(name)
    draw_coverage(ax, found, rows, centres, joined=feature is not None or groups is None)
    add_legend(ax)
    return ax


def plot_comparison(
    comparison: Comparison, metric: str = "interval_score", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one metric of a comparison: each run, and each method's mean and standard error.

    Parameters
    ----------
    comparison : Comparison
        The result of `compare_methods`.
    metric : str, default="interval_score"
        A metric among the columns of `comparison.runs`.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes that hold the plot.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import compare_methods, plot_comparison
    >>> X, y = load_diabetes(return_X_y=True)
    >>> result = compare_methods(X[:100], y[:100], n_repeats=2, verbose=0)
    >>> ax = plot_comparison(result, "width")
    """
    summary, runs = comparison.summary, comparison.runs
    check_choice("metric", metric, metric_columns(runs))
    ax = new_axes(ax)
    positions = pd.Series(range(len(summary)), index=summary.index)
    ax.scatter(runs[metric], positions[runs["method"]], s=12, color="0.7", label="one run")
    errors, label = summary[f"{metric}_se"].fillna(0), "mean ± standard error"
    ax.errorbar(
        summary[metric], positions, xerr=errors, fmt="D", color=COLOURS[0], capsize=4, label=label
    )
    is_coverage = metric in ("coverage", "worst_third", "worst_segment", "worst_group")
    if is_coverage:
        ax.axvline(comparison.confidence_level, color="0.3", linestyle=":", label="target")
    ticks = [
        f"{name}\ncovers {100 * coverage:.1f}%" for name, coverage in summary["coverage"].items()
    ]
    ax.set_yticks(positions, ticks, parse_math=False)
    ax.set_ylim(len(summary) - 0.5, -1)
    hint = " (lower is better)" if metric in HEADINGS and not is_coverage else ""
    ax.set_xlabel(HEADINGS.get(metric, metric) + hint)
    add_legend(ax, loc="upper center", ncols=3, frameon=False)
    return ax


def plot_width_parts(
    model: Any,
    X: Table,
    feature: int | str = 0,
    *,
    n_bins: int = 25,
    groups: ArrayLike | None = None,
    confidence_level: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the interval width along a feature, split into noise and model (epistemic) uncertainty.

    Parameters
    ----------
    model : regressor
        A calibrated regressor of this package.
    X : table of shape (n_samples, n_features)
        The rows to draw.
    feature : int or str, default=0
        The position or the name of the feature on the horizontal axis.
    n_bins : int, default=25
        The parts are averaged within this many bins.
    groups : array-like, default=None
        Each row's group label, if the model was calibrated per group.
    confidence_level : float, default=None
        Which of several levels to draw. None is the first.
    ax : matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    ax : matplotlib Axes
        The axes that hold the plot.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import MapieQuantileRegressor, plot_width_parts
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = MapieQuantileRegressor(method="uacqr-p").fit(X[:150], y[:150])
    >>> ax = plot_width_parts(model, X[150:], feature="bmi")
    """
    X = as_table(X)
    x, name = select_feature(X, feature)
    rows, centres = quantile_bins(x, n_bins)
    level = (
        0
        if confidence_level is None
        else position_of_level("model", levels_of(model), confidence_level)
    )
    parts = [
        [part[each, level].mean() for each in rows]
        for part in model.decompose_width(X, groups=groups)
    ]
    ax = new_axes(ax)
    labels = ["noise", "model uncertainty"]
    _, top = ax.stackplot(centres, parts, labels=labels, colors=["#56B4E9", "#E69F00"])
    top.set(hatch="//", edgecolor="white")
    ax.set(xlabel=name, ylabel="interval width", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.margins(x=0)
    add_legend(ax, loc="upper center", ncols=2, frameon=False)
    return ax


def plot_rolling(
    intervals: Any,
    y: ArrayLike,
    *,
    window: int | None = None,
    time: ArrayLike | None = None,
    confidence_level: float | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draw the rolling coverage and width over a stream, one above the other.

    Parameters
    ----------
    intervals : array of intervals or `predict_frame`, or a dict of them by name
        Each row's interval as it was predicted at the time, before its target was known.
    y : array-like of shape (n_samples,)
        The targets, in the order of time.
    window : int, default=None
        The number of rows in the moving average. None is a tenth of all rows, and at most 500.
    time : array-like, default=None
        Each row's time. None numbers the rows.
    confidence_level : float, default=None
        The level to draw. None is the first level of a `predict_frame`, or else 0.9.
    axes : two matplotlib Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    top : matplotlib Axes
        The axes of the coverage.
    bottom : matplotlib Axes
        The axes of the width.

    Examples
    --------
    >>> import numpy as np
    >>> from mapie_uacqr import plot_rolling
    >>> y = np.random.default_rng(0).normal(size=500) + np.linspace(0, 2, 500)
    >>> top, bottom = plot_rolling(np.tile([-1.64, 1.64], (500, 1)), y, window=100)
    """
    named = intervals if isinstance(intervals, Mapping) else {"interval": intervals}
    if any(callable(getattr(each, "predict", None)) for each in named.values()):
        raise ValueError(
            "Pass the intervals as they were given at the time: a model can only predict with its "
            "current calibration."
        )
    x = np.arange(len(np.asarray(y))) if time is None else np.asarray(time)
    x, target, alpha, _, bands = evaluate(named, x, y, confidence_level)
    window = min(max(len(x) // 10, 1), 500) if window is None else check_count("window", window)
    if window > len(x):
        raise ValueError(f"window is {window}, but there are {len(x)} rows. Pass a smaller one.")
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, axes = pyplot.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
    top, bottom = map(new_axes, axes)
    for (label, band), (colour, dash, _) in zip(bands.items(), styles(), strict=False):
        for ax, values in ((top, covered(target, band)), (bottom, band[:, 1, 0] - band[:, 0, 0])):
            rolled = pd.Series(values, dtype=float).rolling(window).mean()
            ax.plot(x, rolled, color=colour, linestyle=dash, label=label)
    draw_level(top.axhline, float(1 - alpha))
    top.set_ylabel(f"coverage of the last {window} rows")
    bottom.set(ylabel="their mean width", xlabel=str(getattr(time, "name", None) or "row"))
    bottom.set_ylim(bottom=0)
    add_legend(top)
    bottom.xaxis.label.set_parse_math(False)
    return top, bottom
