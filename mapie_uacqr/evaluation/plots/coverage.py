"""Plot the coverage along a feature, by group, or over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.thresholds.groups import factorize
from mapie_uacqr.data.tables.validation import require_targets
from mapie_uacqr.evaluation.inputs import Evaluated, evaluate
from mapie_uacqr.evaluation.metrics import covered
from mapie_uacqr.evaluation.plots.drawing import (
    add_legend,
    draw_level,
    new_axes,
    quantile_bins,
    select_feature,
    styles,
)
from mapie_uacqr.evaluation.search.segments import Miscoverage
from mapie_uacqr.utils.aliases import Floats, Ints, Labels, Params, Table
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.settings import check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_coverage(
    ax: "Axes",
    found: Evaluated,
    bins: list[Ints],
    centres: Floats,
    *,
    joined: bool = True,
    clusters: Labels | None = None,
) -> None:
    """Draw each model's coverage in each bin of test rows, with its 95% confidence interval.

    `bins` holds each bin's row indices, and `centres` its position on the horizontal axis. With
    `joined`, a line connects each model's markers.
    """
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
