"""Read what the user's fitted models predict, and what they report of their columns."""

import json
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import as_floats, as_table
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.models.fitting import for_skorch, transform
from mapie_uacqr.models.offsets import predict_with_raw_offset, raw_offset_of
from mapie_uacqr.models.wrappers import core_of, final_step, layers, target_transforms
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from

#: The parameter of `Output.predict` that holds its result, if the model has run on these rows.
PREDICTED = "the predictions of this output"


def _predict_xgboost(booster: Any, X: Table, params: Params) -> Any:
    """Predict with XGBoost's native booster, through a DMatrix where nothing else will do."""
    if not (_is_dart_with_margin(booster, params) or _kind_of_booster(booster) == "gblinear"):
        return booster.inplace_predict(X, **params)
    params = dict(params)
    of_rows = {name: params.pop(name) for name in ("base_margin", "missing") if name in params}
    if params.pop("predict_type", None) == "margin":
        params["output_margin"] = True
    rows = import_module("xgboost").DMatrix(X, enable_categorical=True, **of_rows)
    return booster.predict(rows, **params)


def _kind_of_booster(booster: Any) -> str:
    return json.loads(booster.save_config())["learner"]["gradient_booster"]["name"]


def _is_dart_with_margin(model: Any, params: Params) -> bool:
    """Up to XGBoost 3.2 at least, DART adds a margin rightly only from a DMatrix."""
    if params.get("base_margin") is None or not comes_from(model, "xgboost"):
        return False
    booster = model.get_booster() if hasattr(model, "get_booster") else model
    return _kind_of_booster(booster) == "dart"


def predict_columns(model: Any, X: Table, params: Params) -> Floats:
    """Return shape (n_rows, n_outputs). Of a tuple, such as a mean and a variance, the first."""
    if params and (offset := raw_offset_of(model)) and offset.name in params:
        values = predict_with_raw_offset(model, X, params, offset)
    elif comes_from(model, "xgboost", "Booster"):
        values = _predict_xgboost(model, X, params)
    elif _is_dart_with_margin(last := final_step(model), params):
        rounds = (0, getattr(last, "best_iteration", -1) + 1)
        own = {"missing": last.missing, "iteration_range": rounds}
        values = _predict_xgboost(last.get_booster(), transform(model, X), own | params)
    else:
        values = model.predict(for_skorch(model, X), **params)
    values = as_floats(values[0] if isinstance(values, tuple) else values)
    if values.ndim == 3 and 1 in values.shape[1:]:  # Steps of one channel.
        values = values.reshape(len(values), -1)
    if values.shape[:1] != (X.shape[0],) or values.ndim > 2:
        raise ValueError(
            f"{type(model).__name__}.predict returned shape {values.shape} for {X.shape[0]} rows. "
            "Each model must predict one number per row."
        )
    return values if values.ndim == 2 else values[:, None]


def predict_column(model: Any, X: Table, params: Params) -> Floats:
    """Return a model's one prediction for each row. A variance beside it is left out."""
    values = predict_columns(model, X, params)
    if values.shape[1] > 2:
        raise ValueError(
            f"{type(model).__name__}.predict returned shape {values.shape}. Each model must "
            "predict one number per row."
        )
    Estimates(values[:, 0]).checked(model)
    return values[:, 0]


@dataclass(frozen=True)
class Output(Stored, stored_as="Output"):
    """One of a model's outputs, as a model."""

    model: Any
    column: int

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return this output for each row."""
        if PREDICTED in predict_params:
            return predict_params[PREDICTED]
        return predict_columns(self.model, as_table(X), predict_params)[:, self.column]


@dataclass(frozen=True)
class TargetOutput(Output, stored_as="TargetOutput"):
    """The output for one of several targets, with what the model says of X and of that target."""

    columns: Columns
    transformers: list[Any]


@dataclass(frozen=True)
class Between(Stored, stored_as="Between"):
    """A quantile between two of a model's outputs, as a model."""

    model: Any
    columns: list[int]
    #: The weight of the second column.
    weight: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the quantile for each row."""
        values = predict_columns(self.model, as_table(X), predict_params)[:, self.columns]
        return values @ [1 - self.weight, self.weight]


def columns_of(model: Any, X: Table = None) -> Columns:
    """Describe the table that a fitted model reports, in the spelling of `X` if they match.

    Boosting libraries invent names, turn labels into text, and turn spaces into underscores.
    """
    if isinstance(model, TargetOutput):
        return model.columns
    if X is not None and len(X.shape) == 1 and X.shape[0] and np.ndim(next(iter(X))):
        return Columns()  # A first step takes the length of one row's list for the columns.
    count = getattr(model, "n_features_in_", None) or None  # An unpickled CatBoost says 0.
    names = getattr(model, "feature_names_in_", None)
    if names is None and comes_from(model, "lightgbm"):  # It reads columns by their position.
        is_native = comes_from(model, "lightgbm", "Booster")
        names = model.feature_name() if is_native else getattr(model, "feature_name_", None)
        count = count or (None if names is None else len(names))
    if names is None or list(names) == [f"Column_{j}" for j in range(len(names))]:
        return Columns(count)
    if not any(
        comes_from(layer, "lightgbm") or comes_from(layer, "xgboost") for layer in layers(model)
    ):
        return Columns(count, tuple(names))
    spelled = {str(label).replace(" ", "_"): label for label in getattr(X, "columns", ())}
    return Columns(count, tuple(spelled.get(str(name), str(name)) for name in names))


def predicts_variance(estimator: Any) -> bool:
    """Tell, from its loss, whether a model predicts a mean and then a variance."""
    model = core_of(estimator)
    if comes_from(model, "catboost"):
        return "RMSEWithUncertainty" in map(str, model.get_params().values())
    criterion: Any = getattr(model, "criterion_", None)
    parts = criterion.modules() if comes_from(criterion, "torch", "Module") else ()
    names = (cls.__name__.lower() for part in parts for cls in type(part).__mro__)
    return any("gaussian" in name or "nll" in name for name in names)


def transformers_of(model: Any) -> list[Any]:
    """Return the fitted transformers of a trained model's target, from the outside in."""
    if isinstance(model, TargetOutput):
        return model.transformers
    return [each.transformer_ for each in target_transforms(model)]
