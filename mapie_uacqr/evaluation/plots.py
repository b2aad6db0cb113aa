"""Plots of intervals. Each takes an optional `ax`, and returns the one it drew on."""

from collections.abc import Iterator, Mapping
from itertools import cycle, islice
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, stats

from ..calibration.groups import factorize
from ..support.aliases import Floats, Ints, Params, Table
from ..support.compat import fixed_alphas
from ..support.libraries import import_extra
from ..support.settings import check_choice, check_count
from ..tables.containers import as_floats, as_table, is_frame, iter_columns
from ..tables.labelled import check_length, labelled
from .contenders import intervals_of
from .metrics import covered
from .results import HEADINGS, Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette. Dashes and markers differ too, so that no plot relies on colour.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vPX"


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _styles() -> Iterator[tuple[str, str, str]]:
    return zip(cycle(_COLOURS), cycle(_DASHES), cycle(_MARKERS))


def _feature(X: Table, feature: int | str) -> tuple[Floats, str]:
    """Return a column, chosen by name or position, and its label."""
    width = X.shape[1] if len(X.shape) > 1 else 1
    names = list(X.columns) if is_frame(X) else [f"feature {j}" for j in range(width)]
    position: Any = names.index(feature) if feature in names else feature
    if not isinstance(position, Integral) or not -width <= int(position) < width:
        raise ValueError(f"X has no feature {feature!r}. Pass a position or one of {names}.")
    position = int(position) % width
    if sparse.issparse(X):
        return X[:, [position]].toarray().ravel(), str(names[position])
    try:
        return as_floats(next(islice(iter_columns(X), position, None))), str(names[position])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Feature {feature!r} is not numeric. For categories, use plot_coverage(groups=...)."
        ) from error


def _intervals(models: Any, X: Table, level: float, groups: Any) -> dict[str, Floats]:
    """Return the intervals of each label, of shape (n, 2, 1)."""
    if not isinstance(models, Mapping):
        method = getattr(models, "conformity_score", getattr(models, "method", None))
        models = {str(method or "interval"): models}
    result = {}
    for label, model in models.items():
        given = not hasattr(model, "predict")
        intervals = np.atleast_3d(model if given else intervals_of(model, X, 1 - level, groups))
        if intervals.shape[1:] != (2, 1):
            raise ValueError(
                f"{label!r} has intervals of shape {intervals.shape}. Plot one level at a time: "
                "pass y_pis[:, :, j]."
            )
        check_length(f"the intervals of {label!r}", len(intervals), X.shape[0])
        result[str(label)] = intervals
    return result


def _bins(x: Floats, n_bins: int) -> tuple[list[Ints], Floats]:
    """Cut rows into bins of about equal size that keep ties together. Return their centres too."""
    known = np.flatnonzero(~np.isnan(x))
    edges = np.quantile(x[known], np.linspace(0, 1, check_count("n_bins", n_bins) + 1)[1:-1])
    few = len(np.unique(x[known])) <= n_bins
    codes = x[known] if few else np.searchsorted(edges, x[known])
    rows: list[Ints] = [known[codes == code] for code in np.unique(codes)]
    return rows, np.array([np.median(x[each]) for each in rows])


def plot_bands(
    models: Any,
    X: Table,
    y: ArrayLike | None = None,
    feature: int | str = 0,
    *,
    n_bins: int | None = None,
    groups: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each method's band along one feature.

    Parameters
    ----------
    models : calibrated regressor or array of intervals, or a dict of them by label
    X : the rows to draw.
    y : array-like, default=None
        Targets to draw as points.
    feature : int or str, default=0
    n_bins : int, default=None
        Average the bounds within this many bins. None draws every row if no other feature
        varies, and otherwise uses 25 bins, because the band would zigzag.
    groups : array-like, default=None
        Each row's label, for models that were calibrated per group.
    ax : matplotlib Axes, default=None
    """
    X = as_table(X)
    x, name = _feature(X, feature)
    bands = _intervals(models, X, 0.9, groups)
    if n_bins is None:
        alone = not sparse.issparse(X) and sum(c.nunique() > 1 for c in iter_columns(X)) <= 1
        n_bins = len(x) if alone else 25
    rows, centres = _bins(x, n_bins)
    ax = _axes(ax)
    if y is not None:
        ax.scatter(x, labelled(X, y)[1], s=9, color="0.45", alpha=0.6, linewidths=0, label="data")
    for (label, band), (colour, dash, _) in zip(bands.items(), _styles(), strict=False):
        lower, upper = np.array([band[each, :, 0].mean(axis=0) for each in rows]).T
        ax.fill_between(centres, lower, upper, color=colour, alpha=0.12, linewidth=0)
        ax.plot(centres, lower, color=colour, linestyle=dash, label=label)
        ax.plot(centres, upper, color=colour, linestyle=dash)
    ax.set(xlabel=name, ylabel=str(getattr(y, "name", None) or "target"))
    ax.legend()
    return ax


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
    """Draw each method's coverage along a feature or by group, with 95% Wilson error bars.

    Parameters
    ----------
    models : calibrated regressor or array of intervals, or a dict of them by label
    X, y : test rows.
    feature : int or str, default=None
        The feature to bin. None is by group if there are `groups`, and else the first feature.
    groups : array-like, default=None
        Each row's label. Models that were calibrated per group get them too.
    n_bins : int, default=6
    confidence_level : float, default=None
        Where to draw the target line. None is the first model's level if it tells, or else 0.9.
    ax : matplotlib Axes, default=None
    """
    X, y = labelled(X, y)
    if confidence_level is None:
        confidence_level = _level_of(
            next(iter(models.values())) if isinstance(models, Mapping) else models
        )
    bands = _intervals(models, X, confidence_level, groups)
    ax = _axes(ax)
    if feature is None and groups is not None:
        codes, labels = factorize(groups, len(y))
        order = pd.Series(labels).sort_values(
            key=lambda s: s.astype(str) if s.dtype == object else s
        )
        rows: list[Ints] = [np.flatnonzero(codes == code) for code in order.index]
        centres = np.arange(len(rows), dtype=float)
        ax.set_xticks(centres, [f"{g}\nn = {len(r)}" for g, r in zip(order, rows, strict=True)])
        ax.set(xlabel=str(getattr(groups, "name", None) or "group"), xlim=(-0.5, len(rows) - 0.5))
    else:
        x, name = _feature(X, feature or 0)
        rows, centres = _bins(x, n_bins)
        ax.set_xlabel(name)
    nudge = 0.02 * (np.ptp(centres) or 1.0) * (np.arange(len(bands)) - (len(bands) - 1) / 2)
    joined = feature is not None or groups is None
    for (label, band), shift, (colour, dash, marker) in zip(
        bands.items(), nudge, _styles(), strict=False
    ):
        hit = covered(y, band)
        tests = [stats.binomtest(int(hit[each].sum()), len(each)) for each in rows]
        share = np.array([test.statistic for test in tests])
        low, high = np.array([test.proportion_ci(method="wilson") for test in tests]).T
        errors = np.abs([share - low, high - share])
        style: Params = {"color": colour, "marker": marker, "linestyle": dash if joined else "none"}
        ax.errorbar(centres + shift, share, errors, capsize=3, label=label, **style)
    target = f"target ({100 * confidence_level:g}%)"
    ax.axhline(confidence_level, color="0.3", linewidth=1, linestyle=":", label=target)
    ax.set_ylabel("coverage")
    ax.legend()
    return ax


def _level_of(model: Any) -> float:
    level = getattr(model, "confidence_level", None)
    if level is not None:
        return float(np.ravel(level)[0])
    return 1 - (fixed_alphas(model) or [0.1])[0]


def plot_comparison(
    comparison: Comparison, metric: str = "interval_score", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one measure of a comparison: each run, and each method's mean and standard error.

    Parameters
    ----------
    comparison : the result of `compare_methods`.
    metric : str, default="interval_score"
        A measure among the columns of `comparison.runs`.
    ax : matplotlib Axes, default=None
    """
    summary, runs = comparison.summary, comparison.runs
    check_choice("metric", metric, [name for name in HEADINGS if name in runs])
    ax = _axes(ax)
    positions = pd.Series(range(len(summary)), index=summary.index)
    ax.scatter(runs[metric], positions[runs["method"]], s=12, color="0.7", label="one run")
    errors, label = summary[f"{metric}_se"].fillna(0), "mean ± standard error"
    ax.errorbar(
        summary[metric], positions, xerr=errors, fmt="D", color=_COLOURS[0], capsize=4, label=label
    )
    is_coverage = metric in ("coverage", "worst_third", "worst_group")
    if is_coverage:
        ax.axvline(comparison.confidence_level, color="0.3", linestyle=":", label="target")
    ticks = [f"{name}\ncovers {100 * share:.1f}%" for name, share in summary["coverage"].items()]
    ax.set_yticks(positions, ticks)
    ax.set_ylim(len(summary) - 0.5, -1)
    ax.set_xlabel(HEADINGS[metric] + ("" if is_coverage else " (lower is better)"))
    ax.legend(loc="upper center", ncols=3, frameon=False)
    return ax


def plot_width_parts(
    model: Any,
    X: Table,
    feature: int | str = 0,
    *,
    n_bins: int = 25,
    groups: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how much of the width is noise and how much is model uncertainty, along a feature.

    Parameters
    ----------
    model : calibrated regressor of this package. Its first level is drawn.
    X : the rows to draw.
    feature : int or str, default=0
    n_bins : int, default=25
        The parts are averaged within this many bins.
    groups : array-like, default=None
        Each row's label, if the model was calibrated per group.
    ax : matplotlib Axes, default=None
    """
    X = as_table(X)
    x, name = _feature(X, feature)
    rows, centres = _bins(x, n_bins)
    parts = [
        [part[each, 0].mean() for each in rows] for part in model.decompose_width(X, groups=groups)
    ]
    ax = _axes(ax)
    labels = ["noise", "model uncertainty"]
    _, top = ax.stackplot(centres, parts, labels=labels, colors=["#56B4E9", "#E69F00"])
    top.set(hatch="//", edgecolor="white")
    ax.set(xlabel=name, ylabel="interval width", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.margins(x=0)
    ax.legend(loc="upper center", ncols=2, frameon=False)
    return ax
