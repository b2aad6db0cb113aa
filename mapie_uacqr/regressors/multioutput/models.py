"""Derive one single-target model per target from the user's model, without modifying it."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.multioutput import MultiOutputRegressor

from mapie_uacqr.ensembles.recipe import import_networks
from mapie_uacqr.models.distributions import predict_or_explain, warn_if_not_median
from mapie_uacqr.models.fitting import warn_if_snapshots_are_unused
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE, FromColumns
from mapie_uacqr.models.outputs import TargetOutput, fitted_target_transformers, reported_columns
from mapie_uacqr.models.wrappers import (
    final_step,
    innermost_model,
    is_network,
    layers,
    replace_final_step,
)
from mapie_uacqr.regressors.multioutput.inputs import one_per_target
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.compat import needs_several_targets
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import collect_warnings, warn_user

#: How many rows a trained model predicts so that its outputs can be counted and its target
#: transformers tested. Too few could hide a transformer that mixes targets, and more only cost
#: time.
_N_PROBE_ROWS = 50


def _single_target_estimator(estimator: Any) -> Any:
    """Return `estimator` with any `MultiOutputRegressor` replaced by its single-target model.

    Surrounding Pipelines and target transforms are kept. Raise if the estimator can only be fitted
    on several targets together.
    """
    model = final_step(estimator)
    if isinstance(model, MultiOutputRegressor):
        return replace_final_step(estimator, model.estimator)
    if isinstance(model, TransformedTargetRegressor):
        inner = copy(model).set_params(regressor=_single_target_estimator(model.regressor))
        return replace_final_step(estimator, inner)
    for layer in filter(needs_several_targets, reversed(layers(model))):
        raise ValueError(
            f"{type(layer).__name__} learns all targets together, and here each gets a model "
            "of its own. Fit it yourself and use prefit=True, or pass a model of one target."
        )
    return estimator


def estimators_per_target(estimator: Any, n_targets: int) -> list[Any]:
    """Return one unfitted estimator per target, given a common one or a list of them."""
    if isinstance(estimator, list | tuple):
        return one_per_target(estimator, n_targets, "estimator")
    return [_single_target_estimator(estimator)] * n_targets


def warn_if_outputs_are_ambiguous(
    estimator: Any, quantiles: tuple[float, ...] | None, n_targets: int
) -> None:
    """Warn if a network's outputs, trained here as quantiles, may be meant as one per target.

    The two readings can be confused if the numbers of `quantiles` and of targets differ by at most
    one. A network that uses this package's module or loss is known to predict quantiles.
    """
    net = innermost_model(estimator)
    if not is_network(net) or not quantiles or abs(n_targets - len(quantiles)) > 1:
        return
    parts = (getattr(net, name, net) for name in ("criterion", "module"))
    if not any(getattr(part, "__module__", "").startswith("mapie_uacqr") for part in parts):
        warn_user(
            "Each target gets a copy of the net, whose outputs are trained as quantiles of that "
            "one target. If it has an output for each target, train it yourself and use "
            "prefit=True. Otherwise wrap it in EpochEnsemble."
        )


@dataclass(frozen=True)
class ColumnTransform(Stored, stored_as="ColumnTransform"):
    """A view of a fitted transformer of all targets that transforms one target's column."""

    transformer: Any
    column: int
    #: One row of all targets, of shape (1, n_targets). It fills the other targets' columns, because
    #: the transformer expects all columns.
    reference_row: Floats

    def _fill_column(self, row: Floats, values: Floats) -> Floats:
        """Return one copy of `row` per value, with this target's column replaced by `values`."""
        rows = np.repeat(row, len(values), axis=0)
        rows[:, [self.column]] = values
        return rows

    def transform(self, y: Floats) -> Floats:
        """Transform this target's values, of shape (n_rows, 1)."""
        return np.asarray(self.transformer.transform(self._fill_column(self.reference_row, y)))[
            :, [self.column]
        ]

    def inverse_transform(self, z: Floats) -> Floats:
        """Map transformed values, of shape (n_rows, 1), back to this target's original scale."""
        rows = self._fill_column(np.asarray(self.transformer.transform(self.reference_row)), z)
        return np.asarray(self.transformer.inverse_transform(rows))[:, [self.column]]


def _transformers_by_target(model: Any, outputs: Floats) -> list[list[Any]]:
    """Return, for each target, single-column views of a trained model's target transformers.

    `outputs` holds some predictions, of shape (n_rows, n_targets), on which the views are tested. A
    transformer that mixes the targets, such as PCA, cannot be split by column, so it is left out
    along with all later transformers.
    """
    by_target: list[list[Any]] = [[] for _ in outputs.T]
    for transformer in fitted_target_transformers(model):
        views = [
            ColumnTransform(transformer, position, outputs[:1])
            for position in range(len(by_target))
        ]
        by_column = np.hstack([view.transform(outputs[:, [view.column]]) for view in views])
        outputs = np.asarray(transformer.transform(outputs))
        if not np.allclose(by_column, outputs):
            break
        by_target = [[*earlier, view] for earlier, view in zip(by_target, views, strict=True)]
    return by_target


def trained_models_per_target(
    model: Any, n_targets: int, X: Table, params: Params, name: str
) -> list[Any]:
    """Return one trained model per target, from a list of models or one multi-output model.

    A multi-output model is run on a few rows of X, with the `predict` parameters `params`, to count
    its outputs. `name` is the regressor's class name, for error messages.
    """
    # A `FromColumns` model reads one target's prediction and quantiles from columns of X. Treat it
    # as a list of one model, so that those columns are not mistaken for several targets.
    if isinstance(last := final_step(model), FromColumns):
        model = [model]
    elif isinstance(last, MultiOutputRegressor) and hasattr(last, "estimators_"):
        model = [replace_final_step(model, each) for each in last.estimators_]
    elif comes_from(model, "torch", "Module"):
        model = import_networks("point").TrainedModule.from_module(model)
    if isinstance(model, list | tuple):
        return one_per_target(model, n_targets, "estimator")
    columns = reported_columns(model, X)
    # Silence warnings about X here: each target's regressor validates X again later, and the user
    # would get them twice.
    with collect_warnings():
        probe = columns.checked_batch(X, name, params).take(slice(_N_PROBE_ROWS))
    outputs = predict_or_explain(model, probe.X, probe.params)
    if outputs.shape[1] != n_targets:
        raise ValueError(
            f"The trained {type(model).__name__} has {outputs.shape[1]} output(s), and Y has "
            f"{n_targets} targets. Pass a model with an output for each, or a list of models. "
            f"{HOW_TO_DECLARE}"
        )
    warn_if_not_median(model)
    warn_if_snapshots_are_unused(innermost_model(model), "it has one output for each target")
    by_target = enumerate(_transformers_by_target(model, outputs))
    return [
        TargetOutput(model, position, columns, transformers) for position, transformers in by_target
    ]
