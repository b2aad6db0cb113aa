"""Validate what comes with each row of X, and select the same rows from all of it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support.aliases import Floats, Ints, Params, Table
from .containers import as_floats, as_table, take_rows


def take_params(params: Params, rows: Ints, n_rows: int) -> Params:
    """Select the same rows from each fit parameter that has one entry per row."""

    def per_row(value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == n_rows
        return getattr(value, "shape", ())[:1] == (n_rows,)

    return {
        name: take_rows(as_table(value), rows) if per_row(value) else value
        for name, value in params.items()
    }


def check_length(name: str, length: int, n_rows: int) -> None:
    """Require one entry per row of X."""
    if length != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {n_rows} rows and "
            f"{name} has {length}. Pass one entry of {name} for each row."
        )


def _as_column(values: Any, name: str, n_rows: int) -> Floats:
    try:
        array = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, one per row: {error}") from error
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = " Several targets are not supported: fit one model for each." if name == "y" else ""
        raise ValueError(f"{name} must be a single column, got shape {array.shape}.{hint}")
    check_length(name, len(array), n_rows)
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(f"{name} contains NaN or infinity in {bad} row(s). Drop those rows.")
    return array


def labelled(X: Any, y: ArrayLike) -> tuple[Table, Floats]:
    """Validate features and a single finite target. The target is a float64 copy."""
    if y is None:
        raise ValueError("This step requires y to be passed, but the target y is None.")
    X = as_table(X)
    if X.shape[0] == 0:
        raise ValueError(f"Found array with 0 sample(s) (shape={X.shape}). Pass at least one row.")
    return X, _as_column(y, "y", X.shape[0])


def as_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats | None:
    """Validate sample weights. A single number weighs all rows alike."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = _as_column(sample_weight, "sample_weight", n_rows)
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative, and the weights not all zero.")
    return weights


def subset(
    X: Table, y: Floats, weights: Floats | None, params: Params, rows: Ints
) -> tuple[Table, Floats, Floats | None, Params]:
    """Select the same rows from everything that a `fit` takes."""
    kept = None if weights is None else weights[rows]
    return take_rows(X, rows), y[rows], kept, take_params(params, rows, len(y))


def without_weightless(
    X: Table, y: Floats, weights: Floats | None, params: Params
) -> tuple[Table, Floats, Floats | None, Params]:
    """Drop the rows of weight zero, as MAPIE does before it fits."""
    if weights is None or weights.all():
        return X, y, weights, params
    return subset(X, y, weights, params, np.flatnonzero(weights))
