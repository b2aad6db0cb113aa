"""Convert between arrays of intervals and data frames with named columns."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.totals.calibration import Totals
from mapie_uacqr.data.containers import as_floats, is_frame
from mapie_uacqr.data.tables.validation import check_index_order
from mapie_uacqr.utils.aliases import Floats, Labels, Table
from mapie_uacqr.utils.libraries import comes_from


def named_columns(
    points: Floats, intervals: Floats, alphas: Sequence[Fraction]
) -> dict[str, Floats]:
    """Return named columns: `prediction`, then `lower_0.9` and `upper_0.9` per confidence level.

    `intervals` has shape (n_rows, 2, n_levels), and `alphas` holds the levels' miscoverage rates.
    """
    columns = {"prediction": points}
    for position, alpha in enumerate(alphas):
        level = float(1 - alpha)
        columns[f"lower_{level}"] = intervals[:, 0, position]
        columns[f"upper_{level}"] = intervals[:, 1, position]
    return columns


def read_given_intervals(
    given: Any, X: Table, alphas: Sequence[Fraction], targets: Sequence[str] | None = None
) -> Floats:
    """Validate the earlier intervals that the user passes to `update`, and return an array.

    `given` is an array from `predict_interval` or a frame from `predict_frame`. The result has
    shape (n_rows, 2, n_levels), or (n_rows, n_targets, 2, n_levels) if `targets` names several
    targets.
    """
    check_index_order(X, {"given": given})
    shape = X.shape[0], *([] if targets is None else [len(targets)]), 2, len(alphas)
    prefixes = [""] if targets is None else [f"{target}_" for target in targets]
    parts = product(prefixes, ("lower", "upper"), alphas)
    names = [f"{prefix}{end}_{float(1 - alpha)}" for prefix, end, alpha in parts]
    if is_frame(given) and set(names) <= set(given.columns) and len(given) == shape[0]:
        given = as_floats(given[names]).reshape(shape)
    intervals = np.empty(0)
    with suppress(TypeError, ValueError):
        intervals = as_floats(given)
    if len(alphas) == 1 and intervals.shape == shape[:-1]:
        intervals = intervals[..., None]
    if intervals.shape != shape or not (intervals[..., 0, :] <= intervals[..., 1, :]).all():
        raise ValueError(
            "given must hold a lower and then an upper bound for each row and level, without NaN. "
            f"Pass these rows' intervals, of shape {shape}, or their rows of predict_frame."
        )
    return intervals


def read_given_totals(given: Any, clusters: Labels | None, alphas: Sequence[Fraction]) -> Floats:
    """Return, for each row, the interval that was predicted for the sum of y over its cluster.

    `given` is the frame that `predict_totals` returned. The shape is (n_rows, 2, n_levels).
    """
    names = [f"{end}_{float(1 - alpha)}" for end, alpha in product(("lower", "upper"), alphas)]
    if not (
        isinstance(given, pd.DataFrame)
        and set(names) <= set(given.columns)
        and given.index.is_unique
    ):
        raise ValueError(
            "given_totals must be a frame from predict_totals, with one row for each cluster."
        )
    positions = {cluster: position for position, cluster in enumerate(given.index)}
    if clusters is None or not all(cluster in positions for cluster in pd.Series(clusters)):
        raise ValueError(
            "given_totals lacks some of these clusters. Pass the same cluster IDs to update as to "
            "predict_totals."
        )
    rows = [positions[cluster] for cluster in pd.Series(clusters)]
    return as_floats(given[names])[rows].reshape(len(rows), 2, len(alphas))


def frame_like(X: Any, columns: dict[str, Floats]) -> Any:
    """Return `columns` as a polars frame if X is polars, and otherwise as a pandas frame.

    A pandas frame gets the index of X, if X has one.
    """
    if comes_from(X, "polars"):
        return import_module("polars").DataFrame(columns)
    frame = pd.DataFrame(columns)
    if isinstance(X, pd.DataFrame | pd.Series):
        # A Series that holds one row is indexed by the features, and its name is the row's label.
        frame.index = X.index if len(X) == len(frame) else pd.Index([X.name])
    return frame


def totals_frame(
    totals: Totals, clusters: pd.Index, alphas: Sequence[Fraction], quantiles: Sequence[Fraction]
) -> pd.DataFrame:
    """Return the predicted sums of y as a frame with one row per cluster, sorted by cluster ID."""
    columns = {"n_rows": totals.sizes, **named_columns(totals.points, totals.intervals, alphas)}
    for quantile, bounds in zip(quantiles, totals.quantiles.T, strict=True):
        columns[f"quantile_{float(quantile)}"] = bounds
    frame = pd.DataFrame(columns, index=clusters)
    try:
        return frame.sort_index()
    except TypeError:
        # Cluster IDs of mixed types cannot be sorted, so return the rows unsorted.
        return frame
