"""Validate what comes with each row of X, and select the same rows from all of it."""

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
from mapie_uacqr.utils.aliases import Floats, Ints, Labels, Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import tell


def per_row(params: Params, n_rows: int) -> Params:
    """Return the parameters that have one entry for each row."""

    def has_rows(value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == n_rows and all(map(np.isscalar, value[:1]))
        if comes_from(value, "pyarrow"):  # Its columns have no shape.
            return hasattr(value, "__len__") and len(value) == n_rows
        return getattr(value, "shape", ())[:1] == (n_rows,)

    return {name: value for name, value in params.items() if has_rows(value)}


def for_all_rows(params: Params, n_rows: int) -> Params:
    """Return the parameters that do not belong to these rows, and so hold for later ones too."""
    own = per_row(params, n_rows)
    return {name: value for name, value in params.items() if name not in own}


def take_params(params: Params, rows: slice | Ints, n_rows: int) -> Params:
    """Select the same rows from each parameter that has one entry per row."""
    taken = {name: take_rows(as_table(v), rows) for name, v in per_row(params, n_rows).items()}
    return params | taken


def check_length(name: str, length: int, n_rows: int) -> None:
    """Require one entry per row of X."""
    if length != n_rows:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: X has {n_rows} rows and "
            f"{name} has {length}. Pass one entry of {name} for each row."
        )


def check_order(X: Table, by_row: Params) -> None:
    """Warn of a pandas column that has the index of `X` in another order."""
    if not isinstance(X, pd.DataFrame | pd.Series):
        return
    for name, values in by_row.items():
        if not isinstance(values, pd.DataFrame | pd.Series) or len(values) != len(X):
            continue
        own = values.index
        if (
            not own.equals(X.index)
            and X.index.is_unique
            and own.nlevels == X.index.nlevels
            and X.index.isin(own).all()
        ):
            tell(
                f"X and {name} have the same index in different orders, and are paired by "
                f"position. To pair them by index, pass {name}.loc[X.index]. If the positions are "
                f"right, pass {name}.to_numpy()."
            )


def as_column(values: Any, name: str, n_rows: int, *, finite: bool = True) -> Floats:
    """Validate one number for each row."""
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
    """Return the dtype of a target of durations or dates, whose numbers count its unit."""
    dtype = np.asarray(y).dtype
    return dtype.name if dtype.kind in "mM" else None


def ticks_per(time_unit: str | None, y: ArrayLike) -> float:
    """Return the factor that turns the numbers of a target of durations into `time_unit`."""
    if time_unit is None or (given := time_unit_of(y)) is None:
        return 1.0
    own, wanted = (np.ones(1, name.replace("datetime", "timedelta")) for name in (given, time_unit))
    return float((own / wanted)[0])


def labelled(X: Any, y: ArrayLike, time_unit: str | None = None) -> tuple[Table, Floats]:
    """Validate features and a single finite target. The target is a float64 copy.

    Durations are counted in `time_unit`, that of the training targets.
    """
    if y is None:
        raise ValueError("This step requires y to be passed, but the target y is None.")
    X = as_table(X)
    if X.shape[0] == 0:
        raise ValueError(f"Found array with 0 sample(s) (shape={X.shape}). Pass at least one row.")
    check_order(X, {"y": y})
    return X, as_column(y, "y", X.shape[0]) * ticks_per(time_unit, y)


def as_weights(sample_weight: ArrayLike | None, n_rows: int) -> Floats | None:
    """Validate sample weights. A single number weighs all rows alike."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = as_column(sample_weight, "sample_weight", n_rows)
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be non-negative, and the weights not all zero.")
    return weights


def as_clusters(clusters: Any, n_rows: int) -> Labels | None:
    """Validate each row's cluster. Several columns make one label, a tuple."""
    if clusters is None:
        return None
    if is_frame(clusters):
        clusters = list(zip(*iter_columns(clusters), strict=True))
    elif not isinstance(clusters, list | tuple):  # NumPy would turn a mixed list into text.
        clusters = np.asarray(clusters)
        if clusters.ndim == 0:
            raise ValueError(
                f"clusters must hold one label for each row, such as X['patient'], got {clusters}."
            )
        if clusters.ndim > 1:
            clusters = clusters.tolist()
    labels = pd.Series(clusters).to_numpy()
    if len(labels) and isinstance(labels[0], tuple | list):
        labels = pd.Series([row[0] if len(row) == 1 else tuple(row) for row in labels]).to_numpy()
    check_length("clusters", len(labels), n_rows)
    if pd.isna(labels).any():
        raise ValueError("clusters has missing labels. Give each of those rows a label of its own.")
    return labels
