"""Plot the intervals along a feature, and the two parts of their width."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mapie_uacqr.data.containers import as_table, iter_columns
from mapie_uacqr.evaluation.inputs import evaluate, levels_of, position_of_level
from mapie_uacqr.evaluation.metrics import covered
from mapie_uacqr.evaluation.plots.drawing import (
    add_legend,
    new_axes,
    quantile_bins,
    select_feature,
    styles,
)
from mapie_uacqr.utils.aliases import Floats, Params, Table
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
    add_legend(ax)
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
