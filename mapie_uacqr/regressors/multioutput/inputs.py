"""Split Y, the settings and the estimator's parameters into one part per target."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.data.containers import as_table, is_frame, iter_columns
from mapie_uacqr.data.tables.validation import as_column, check_index_order, check_length
from mapie_uacqr.utils.aliases import Params, Table

#: The parameters of `fit` and `predict` that, like Y, may have one column per target: validation
#: targets and offsets.
_PER_TARGET_PARAMETERS = {
    "y_val",
    "eval_y",
    "base_margin",
    "init_score",
    "baseline",
    "offset",
    "exposure",
}


class TargetColumns(NamedTuple):
    """The validated columns of a multi-output Y, one array per target, and their names."""

    #: The column names of Y, or None if Y is not a data frame.
    names: tuple[Any, ...] | None
    columns: list[Any]

    @classmethod
    def from_table(cls, X: Table, Y: Any, *, allow_missing: bool = False) -> "TargetColumns":
        """Validate Y and split it into columns. Each keeps its dtype, such as that of durations."""
        table: Any = as_table(Y) if hasattr(Y, "columns") else np.asarray(Y)
        # Accept the shape (n_rows, n_steps, 1), common with forecasting networks, by dropping its
        # last axis: each step is one target.
        if table.shape[2:] == (1,):
            table = table[..., 0]
        if len(table.shape) != 2 or not table.shape[1]:
            raise ValueError(
                f"Y must have a column for each target, got shape {table.shape}. For a single "
                "target, use ConformalizedQuantileRegressor."
            )
        check_length("Y", table.shape[0], X.shape[0])
        check_index_order(X, {"Y": Y})
        names = tuple(table.columns) if is_frame(table) else None
        columns = [column.to_numpy() for column in iter_columns(table)]
        for name, column in zip(names or range(len(columns)), columns, strict=True):
            known = column[~pd.isna(column)] if allow_missing else column
            as_column(known, f"The target {name!r}", len(known))
        return cls(names, columns)

    def check_same_targets(self, names: tuple[Any, ...] | None, n_targets: int) -> None:
        """Raise unless Y has `n_targets` columns and, if both are named, the same `names`."""
        if len(self.columns) != n_targets or (names and self.names and names != self.names):
            raise ValueError(
                f"Y has the targets {self.names or len(self.columns)}, and the model has "
                f"{names or n_targets}. Pass the same targets, in the same order."
            )


def one_per_target(values: Any, n_targets: int, name: str) -> list[Any]:
    """Return `values` as a list, or raise unless it has one entry for each of the targets."""
    if len(values) != n_targets:
        raise ValueError(
            f"{name} serves {len(values)} target(s), and Y has {n_targets}. "
            "Pass a list with one for each."
        )
    return list(values)


def ranges_per_target(y_range: Any, n_targets: int) -> list[Any]:
    """Return one `y_range` per target, given a common range or a list with one per target."""
    is_list = isinstance(y_range, list | tuple | np.ndarray)
    if is_list and not all(end is None or isinstance(end, Real) for end in y_range):
        return one_per_target(y_range, n_targets, "y_range")
    return [y_range] * n_targets


def params_per_target(params: Params | None, n_targets: int) -> list[Params]:
    """Return one dict of `fit` or `predict` parameters for each target.

    Validation targets and offsets that have one column per target are reduced to that target's
    column. All other parameters are passed on unchanged.
    """

    def select_column(value: Any, position: int) -> Any:
        if isinstance(value, tuple):
            return tuple(select_column(each, position) for each in value)
        return np.asarray(value)[:, position] if np.shape(value)[1:] == (n_targets,) else value

    def value_for_target(name: str, value: Any, position: int) -> Any:
        if name == "eval_set" and isinstance(value, list):
            return [value_for_target(name, pair, position) for pair in value]
        if name == "eval_set" and isinstance(value, tuple):
            return value[0], select_column(value[1], position), *value[2:]
        return select_column(value, position) if name in _PER_TARGET_PARAMETERS else value

    return [
        {
            name: value_for_target(name.rpartition("__")[2], value, position)
            for name, value in (params or {}).items()
        }
        for position in range(n_targets)
    ]
