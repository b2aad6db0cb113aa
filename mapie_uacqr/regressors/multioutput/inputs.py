"""Give each target its own column of Y, its own settings and its own parameters."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.data.containers import as_table, is_frame, iter_columns
from mapie_uacqr.data.tables.validation import as_column, check_length, check_order
from mapie_uacqr.utils.aliases import Params, Table

#: The parameters of `fit` and `predict` that may have a column for each target, as Y has.
_LIKE_Y = {"y_val", "eval_y", "base_margin", "init_score", "baseline", "offset", "exposure"}


class Targets(NamedTuple):
    """The columns of Y."""

    #: None if Y has no names.
    names: tuple[Any, ...] | None
    columns: list[Any]

    @classmethod
    def of(cls, X: Table, Y: Any, *, allow_missing: bool = False) -> "Targets":
        """Validate Y. Each column keeps its type, so that durations stay durations."""
        table: Any = as_table(Y) if hasattr(Y, "columns") else np.asarray(Y)
        if table.shape[2:] == (1,):  # Steps of one channel.
            table = table[..., 0]
        if len(table.shape) != 2 or not table.shape[1]:
            raise ValueError(
                f"Y must have a column for each target, got shape {table.shape}. For a single "
                "target, use ConformalizedQuantileRegressor."
            )
        check_length("Y", table.shape[0], X.shape[0])
        check_order(X, {"Y": Y})
        names = tuple(table.columns) if is_frame(table) else None
        columns = [column.to_numpy() for column in iter_columns(table)]
        for name, column in zip(names or range(len(columns)), columns, strict=True):
            known = column[~pd.isna(column)] if allow_missing else column
            as_column(known, f"The target {name!r}", len(known))
        return cls(names, columns)

    def check_like(self, names: tuple[Any, ...] | None, count: int) -> None:
        """Require the targets of an earlier call."""
        if len(self.columns) != count or (names and self.names and names != self.names):
            raise ValueError(
                f"Y has the targets {self.names or len(self.columns)}, and the model has "
                f"{names or count}. Pass the same targets, in the same order."
            )


def one_each(values: Any, count: int, name: str) -> list[Any]:
    """Require a list with an entry for each target."""
    if len(values) != count:
        raise ValueError(
            f"{name} serves {len(values)} target(s), and Y has {count}. "
            "Pass a list with one for each."
        )
    return list(values)


def ranges_of(y_range: Any, count: int) -> list[Any]:
    """Return each target's `y_range`, from one for all or from a list of them."""
    is_list = isinstance(y_range, list | tuple | np.ndarray)
    if is_list and not all(end is None or isinstance(end, Real) for end in y_range):
        return one_each(y_range, count, "y_range")
    return [y_range] * count


def params_of(params: Params | None, count: int) -> list[Params]:
    """Return each target's parameters. Of validation targets and offsets, it gets its own."""

    def column(value: Any, at: int) -> Any:
        if isinstance(value, tuple):
            return tuple(column(each, at) for each in value)
        return np.asarray(value)[:, at] if np.shape(value)[1:] == (count,) else value

    def own(name: str, value: Any, at: int) -> Any:
        if name == "eval_set" and isinstance(value, list):
            return [own(name, pair, at) for pair in value]
        if name == "eval_set" and isinstance(value, tuple):
            return value[0], column(value[1], at), *value[2:]
        return column(value, at) if name in _LIKE_Y else value

    return [
        {name: own(name.rpartition("__")[2], value, at) for name, value in (params or {}).items()}
        for at in range(count)
    ]
