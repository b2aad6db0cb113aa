"""Plot the result of `compare_methods`."""

from typing import TYPE_CHECKING

import pandas as pd

from mapie_uacqr.evaluation.plots.drawing import (
    COLOURS,
    add_legend,
    new_axes,
)
from mapie_uacqr.evaluation.results import HEADINGS, Comparison, metric_columns
from mapie_uacqr.utils.settings import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
