"""Helpers of the plots and the audit: styles, and extracting features and intervals."""

from collections.abc import Iterator, Mapping
from itertools import cycle, islice
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from mapie_uacqr.conformal.thresholds.quantile import bounds_must_be_finite
from mapie_uacqr.data.containers import as_floats, is_frame, iter_columns
from mapie_uacqr.data.tables.validation import check_length
from mapie_uacqr.evaluation.contenders import predict_intervals
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.compat import fixed_alphas
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.settings import check_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind-safe palette. Line styles and markers differ between methods too, so
# that no plot relies on colour alone.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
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


def intervals_by_name(models: Any, X: Table, level: float, groups: Any) -> dict[str, Floats]:
    """Return a dict from each model's name to its intervals for X, of shape (n_rows, 2, 1).

    `models` is a calibrated regressor, an array of intervals, or a dict of those. The confidence
    `level` is used only by regressors whose `predict` takes a miscoverage rate, as in MAPIE 0.9.
    """
    if not isinstance(models, Mapping):
        method = getattr(models, "conformity_score", getattr(models, "method", None))
        models = {str(method or "interval"): models}
    result = {}
    for label, model in models.items():
        given = not hasattr(model, "predict")
        with bounds_must_be_finite():
            intervals = np.atleast_3d(
                model if given else predict_intervals(model, X, 1 - level, groups)
            )
        if intervals.shape[1:] != (2, 1):
            raise ValueError(
                f"{label!r} has intervals of shape {intervals.shape}. Plot one level at a time: "
                "pass y_pis[:, :, j]."
            )
        check_length(f"the intervals of {label!r}", len(intervals), X.shape[0])
        result[str(label)] = intervals
    return result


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


def infer_confidence_level(model: Any) -> float:
    """Return the first confidence level of a model (or a dict's first model), by default 0.9."""
    if isinstance(model, Mapping):
        model = next(iter(model.values()))
    level = getattr(model, "confidence_level", None)
    if level is not None:
        return float(np.ravel(level)[0])
    return 1 - (fixed_alphas(model) or [0.1])[0]
