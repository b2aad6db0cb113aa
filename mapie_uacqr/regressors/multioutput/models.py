"""Give each target its own view of the user's model, which stays as it is."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.multioutput import MultiOutputRegressor

from mapie_uacqr.ensembles.prefit import check_is_central, tried
from mapie_uacqr.ensembles.recipe import import_networks
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.models.outputs import TargetOutput, columns_of, transformers_of
from mapie_uacqr.models.wrappers import core_of, final_step, is_network, layers, replace_final_step
from mapie_uacqr.regressors.multioutput.inputs import one_each
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.compat import needs_several_targets
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import keeping_notices, tell

#: The rows on which a trained model is tried.
_PROBE = 50


def _for_one_target(estimator: Any) -> Any:
    """Take the model out of a `MultiOutputRegressor`, in any Pipelines and target transforms."""
    model = final_step(estimator)
    if isinstance(model, MultiOutputRegressor):
        return replace_final_step(estimator, model.estimator)
    if isinstance(model, TransformedTargetRegressor):
        inner = copy(model).set_params(regressor=_for_one_target(model.regressor))
        return replace_final_step(estimator, inner)
    for together in filter(needs_several_targets, reversed(layers(model))):
        raise ValueError(
            f"{type(together).__name__} learns all targets together, and here each gets a model "
            "of its own. Fit it yourself and use prefit=True, or pass a model of one target."
        )
    return estimator


def estimators_of(estimator: Any, count: int) -> list[Any]:
    """Return each target's estimator, from one for all or from a list of them."""
    if isinstance(estimator, list | tuple):
        return one_each(estimator, count, "estimator")
    return [_for_one_target(estimator)] * count


def check_net(estimator: Any, quantiles: tuple[float, ...] | None, count: int) -> None:
    """Warn if a net that was fitted for these quantiles may have an output for each target."""
    net = core_of(estimator)
    if not is_network(net) or not quantiles or abs(count - len(quantiles)) > 1:
        return
    parts = (getattr(net, name, net) for name in ("criterion", "module"))
    if not any(getattr(part, "__module__", "").startswith("mapie_uacqr") for part in parts):
        tell(
            "Each target gets a copy of the net, whose outputs are trained as quantiles of that "
            "one target. If it has an output for each target, train it yourself and use "
            "prefit=True. Otherwise wrap it in EpochEnsemble."
        )


@dataclass(frozen=True)
class ColumnTransform(Stored, stored_as="ColumnTransform"):
    """A fitted transformer of all targets, as one of a single target."""

    transformer: Any
    column: int
    #: A row of targets, which stands in for the others.
    usual: Floats

    def _among(self, row: Floats, values: Floats) -> Floats:
        rows = np.repeat(row, len(values), axis=0)
        rows[:, [self.column]] = values
        return rows

    def transform(self, y: Floats) -> Floats:
        """Map a column of targets."""
        return np.asarray(self.transformer.transform(self._among(self.usual, y)))[:, [self.column]]

    def inverse_transform(self, z: Floats) -> Floats:
        """Map it back."""
        rows = self._among(np.asarray(self.transformer.transform(self.usual)), z)
        return np.asarray(self.transformer.inverse_transform(rows))[:, [self.column]]


def _transformers_by_target(model: Any, outputs: Floats) -> list[list[Any]]:
    """Split the transformers of all targets. One that mixes them has no part for a single one."""
    by_target: list[list[Any]] = [[] for _ in outputs.T]
    for transformer in transformers_of(model):
        views = [ColumnTransform(transformer, at, outputs[:1]) for at in range(len(by_target))]
        apart = np.hstack([view.transform(outputs[:, [view.column]]) for view in views])
        outputs = np.asarray(transformer.transform(outputs))
        if not np.allclose(apart, outputs):
            break
        by_target = [[*earlier, view] for earlier, view in zip(by_target, views, strict=True)]
    return by_target


def trained_models_of(model: Any, count: int, X: Table, params: Params, name: str) -> list[Any]:
    """Return each target's trained model, from a list of them or from one model's outputs."""
    if isinstance(last := final_step(model), FromColumns):  # Its quantiles are no targets.
        model = [model]
    elif isinstance(last, MultiOutputRegressor) and hasattr(last, "estimators_"):
        model = [replace_final_step(model, each) for each in last.estimators_]
    elif comes_from(model, "torch", "Module"):
        model = import_networks("point").TrainedModule.of(model)
    if isinstance(model, list | tuple):
        return one_each(model, count, "estimator")
    columns = columns_of(model, X)
    with keeping_notices():  # Each target's regressor tells them.
        some = columns.checked(X, name, params).take(slice(_PROBE))
    outputs = tried(model, some.X, some.params)
    if outputs.shape[1] != count:
        raise ValueError(
            f"The trained {type(model).__name__} has {outputs.shape[1]} output(s), and Y has "
            f"{count} targets. Pass a model with an output for each, or a list of models."
        )
    check_is_central(model)
    by_target = enumerate(_transformers_by_target(model, outputs))
    return [TargetOutput(model, at, columns, transformers) for at, transformers in by_target]
