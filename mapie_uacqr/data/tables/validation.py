"""Validate the inputs that have one entry per row of X: y, weights, clusters and arguments."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.data.containers import (
    as_floats,
    as_table,
    is_frame,
    iter_columns,
    take_rows,
)
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels, Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import warn_user


def per_row_params(params: Params, n_rows: int) -> Params:
    """Return the keyword arguments in `params` whose values have one entry for each row."""

    def has_rows(value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == n_rows and all(map(np.isscalar, value[:1]))
        if comes_from(value, "pyarrow"):
            # A pyarrow array has no `shape` attribute, so count its rows with `len`.
            return hasattr(value, "__len__") and len(value) == n_rows
        return getattr(value, "shape", ())[:1] == (n_rows,)

    return {name: value for name, value in params.items() if has_rows(value)}


def row_independent_params(params: Params, n_rows: int) -> Params:
    """Return the keyword arguments that are not per-row, and so also apply to later batches."""
    row_specific = per_row_params(params, n_rows)
    return {name: value for name, value in params.items() if name not in row_specific}


def take_params(params: Params, rows: slice | Ints, n_rows: int) -> Params:
    """Return `params` with each per-row argument reduced to the selected rows."""
    taken = {
        name: take_rows(as_table(v), rows) for name, v in per_row_params(params, n_rows).items()
    }
    return params | taken


def check_length(name: str, length: int, n_rows: int) -> None:
    """Raise unless the input called `name` has as many entries as X has rows."""
    if length != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {n_rows} rows and "
            f"{name} has {length}. Pass one entry of {name} for each row."
        )


def check_index_order(X: Table, by_row: Params) -> None:
    """Warn if a pandas input has the same index as `X` but in a different order.

    Inputs are paired with X by position, so the rows would probably be mismatched. `by_row` maps
    the name of each input to its values.
    """
    if not isinstance(X, pd.DataFrame | pd.Series):
        return
    for name, values in by_row.items():
        if not isinstance(values, pd.DataFrame | pd.Series) or len(values) != len(X):
            continue
        index = values.index
        if (
            not index.equals(X.index)
            and X.index.is_unique
            and index.nlevels == X.index.nlevels
            and X.index.isin(index).all()
        ):
            warn_user(
                f"X and {name} have the same index in different orders, and are paired by "
                f"position. To pair them by index, pass {name}.loc[X.index]. If the positions are "
                f"right, pass {name}.to_numpy()."
            )


def as_column(values: Any, name: str, n_rows: int, *, finite: bool = True) -> Floats:
    """Return `values` as floats of shape (n_rows,), or raise an error that mentions `name`.

    NaN is always refused, and infinity unless `finite` is False.
    """
    try:
        array = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers, one per row: {error}") from error
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        hint = " For several targets, use MultiOutputConformalRegressor." if name == "y" else ""
        raise ValueError(f"{name} must be a single column, got shape {array.shape}.{hint}")
    check_length(name, len(array), n_rows)
    if bad := np.count_nonzero(~np.isfinite(array) if finite else np.isnan(array)):
        raise ValueError(f"{name} contains NaN or infinity in {bad} row(s). Drop those rows.")
    return array


def time_unit_of(y: ArrayLike) -> str | None:
    """Return the dtype name of durations or dates, such as "timedelta64[s]", or else None."""
    dtype = np.asarray(y).dtype
    return dtype.name if dtype.kind in "mM" else None


def time_unit_factor(time_unit: str | None, y: ArrayLike) -> float:
    """Return the factor that converts durations or dates `y` from their unit to `time_unit`.

    The factor is 1 if `time_unit` is None or `y` is plain numbers.
    """
    if time_unit is None or (given := time_unit_of(y)) is None:
        return 1.0
    own, wanted = (np.ones(1, name.replace("datetime", "timedelta")) for name in (given, time_unit))
    return float((own / wanted)[0])


def require_targets(y: ArrayLike | None) -> ArrayLike:
    """Return `y`, or raise scikit-learn's error if it is None."""
    if y is None:
        raise ValueError("This step requires y to be passed, but the target y is None.")
    return y


def validate_X_y(X: Any, y: ArrayLike, time_unit: str | None = None) -> tuple[Table, Floats]:
    """Validate X and a single finite target, and return X as a table and y as a float64 copy.

    Durations and dates are expressed in `time_unit`, the unit of the training targets.
    """
    y, X = require_targets(y), as_table(X)
    if X.shape[0] == 0:
        raise ValueError(f"Found array with 0 sample(s) (shape={X.shape}). Pass at least one row.")
    check_index_order(X, {"y": y})
    return X, as_column(y, "y", X.shape[0]) * time_unit_factor(time_unit, y)


def as_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats | None:
    """Return validated weights of shape (n_rows,), or None. A scalar applies to every row."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = as_column(sample_weight, "sample_weight", n_rows)
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative, and the weights not all zero.")
    return weights


def as_mask(values: Any, name: str, n_rows: int) -> Bools | None:
    """Return one True or False for each row, or None. A single value applies to every row."""
    if values is None:
        return None
    mask = as_column(np.full(n_rows, values) if np.isscalar(values) else values, name, n_rows)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must hold True or False for each row.")
    return mask == 1


def as_clusters(clusters: Any, n_rows: int) -> Labels | None:
    """Return one validated cluster ID per row, or None. With several columns, an ID is a tuple."""
    if clusters is None:
        return None
    if is_frame(clusters):
        clusters = list(zip(*iter_columns(clusters), strict=True))
    elif not isinstance(clusters, list | tuple):
        # Lists and tuples of IDs bypass NumPy, which would turn a mix of numbers and text into
        # text.
        clusters = np.asarray(clusters)
        if clusters.ndim == 0:
            raise ValueError(
                f"clusters must hold one label for each row, such as X['patient'], got {clusters}."
            )
        if clusters.ndim > 1:
            clusters = clusters.tolist()
    ids = pd.Series(clusters).to_numpy()
    if len(ids) and isinstance(ids[0], tuple | list):
        ids = pd.Series([row[0] if len(row) == 1 else tuple(row) for row in ids]).to_numpy()
    check_length("clusters", len(ids), n_rows)
    if pd.isna(ids).any():
        raise ValueError("clusters has missing labels. Give each of those rows a label of its own.")
    return ids
