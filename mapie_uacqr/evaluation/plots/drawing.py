"""Helpers of the plots: axes, styles, labels, and the feature on the horizontal axis."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from mapie_uacqr.data.containers import as_floats, is_frame, iter_columns
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.settings import check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind-safe palette. Line styles and markers differ between methods too, so
# that no plot relies on colour alone.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
#: The options that put a legend above its axes, where it covers no data.
ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 4,
    "frameon": False,
}
_MARKERS = "osD^vPX"


def new_axes(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure if it is None, with top and right spines hidden."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def styles() -> Iterator[tuple[str, str, str]]:
    """Return an endless iterator of (colour, line style, marker), one triple for each method."""
    return zip(cycle(COLOURS), cycle(_DASHES), cycle(_MARKERS))


def select_feature(X: Table, feature: int | str) -> tuple[Floats, str]:
    """Return the values and the name of one numeric column of X, chosen by name or position."""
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


def add_legend(ax: "Axes", **options: Any) -> None:
    """Add a legend, and stop matplotlib from reading "$" as math in it and in the axis labels."""
    for text in (*ax.legend(**options).get_texts(), ax.xaxis.label, ax.yaxis.label):
        text.set_parse_math(False)


def draw_level(line: Callable[..., Any], level: float) -> None:
    """Mark the confidence level with `line`, which is an axes' `axhline` or `axvline`."""
    line(level, color="0.3", linewidth=1, linestyle=":", label=f"target ({100 * level:g}%)")


def quantile_bins(x: Floats, n_bins: int) -> tuple[list[Ints], Floats]:
    """Cut `x` at its quantiles into bins, and return each bin's row positions and median.

    Bins hold about equally many rows, and tied values share a bin. Missing values are left out.
    """
    known = np.flatnonzero(~np.isnan(x))
    edges = np.quantile(x[known], np.linspace(0, 1, check_count("n_bins", n_bins) + 1)[1:-1])
    few = len(np.unique(x[known])) <= n_bins
    codes = x[known] if few else np.searchsorted(edges, x[known])
    rows: list[Ints] = [known[codes == code] for code in np.unique(codes)]
    return rows, np.array([np.median(x[each]) for each in rows])
