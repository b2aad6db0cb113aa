"""Give each target its own column of Y, its own model and its own range."""

from copy import copy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from ..ensembles.models.columns import FromColumns
from ..ensembles.models.outputs import Output, predict_columns
from ..ensembles.recipe import neural
from ..support.aliases import Params, Table
from ..support.compat import needs_several_targets
from ..support.libraries import comes_from
from ..tables.containers import is_frame, iter_columns, take_rows
from ..tables.labelled import as_column, check_length, check_order, take_params


class Targets(NamedTuple):
    """The columns of Y."""

    #: None if Y has no names.
    names: tuple[Any, ...] | None
    columns: list[Any]

    @classmethod
    def of(cls, X: Table, Y: Any, *, allow_missing: bool = False) -> "Targets":
        """Validate Y. Each column keeps its type, so that durations stay durations."""
        table = Y if is_frame(Y) else np.asarray(Y)
        if len(table.shape) != 2 or not table.shape[1]:
            raise ValueError(
                f"Y must have a column for each target, got shape {table.shape}. For a single "
                "target, use ConformalizedQuantileRegressor."
            )
        check_length("Y", table.shape[0], X.shape[0])
        check_order(X, {"Y": Y})
        names = tuple(Y.columns) if is_frame(Y) else None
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


def _one_each(values: Any, count: int, name: str) -> list[Any]:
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
        return _one_each(y_range, count, "y_range")
    return [y_range] * count


def _for_one_target(estimator: Any) -> Any:
    """Take the model out of a `MultiOutputRegressor`, which may end a Pipeline."""
    if isinstance(estimator, MultiOutputRegressor):
        return estimator.estimator
    if isinstance(estimator, Pipeline):
        *transformers, (name, last) = estimator.steps
        if (model := _for_one_target(last)) is last:
            return estimator
        return copy(estimator).set_params(steps=[*transformers, (name, model)])
    if needs_several_targets(estimator):
        raise ValueError(
            f"{type(estimator).__name__} learns all targets together, and here each gets a model "
            "of its own. Fit it yourself and use prefit=True, or pass a model of one target."
        )
    return estimator


def estimators_of(estimator: Any, count: int) -> list[Any]:
    """Return each target's estimator, from one for all or from a list of them."""
    if isinstance(estimator, list | tuple):
        return _one_each(estimator, count, "estimator")
    return [_for_one_target(estimator)] * count


def trained_models_of(model: Any, count: int, X: Table, params: Params) -> list[Any]:
    """Return each target's trained model, from a list of them or from one model's outputs."""
    if isinstance(model, FromColumns):  # Its quantiles are no targets.
        model = [model]
    if isinstance(model, list | tuple):
        return _one_each(model, count, "estimator")
    if comes_from(model, "torch", "Module"):
        model = neural("point").TrainedModule.of(model)
    if not hasattr(model, "predict"):
        raise ValueError(f"Invalid estimator: {model!r}. A prefit estimator needs `predict`.")
    some = slice(2)
    found = predict_columns(model, take_rows(X, some), take_params(params, some, X.shape[0]))
    if found.shape[1] != count:
        raise ValueError(
            f"The trained {type(model).__name__} has {found.shape[1]} output(s), and Y has {count} "
            "targets. Pass a model with an output for each, or a list of models."
        )
    if isinstance(model, MultiOutputRegressor):  # No target need wait for the others' models.
        return [Output(each, 0) for each in model.estimators_]
    return [Output(model, column) for column in range(count)]
