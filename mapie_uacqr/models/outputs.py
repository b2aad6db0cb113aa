"""Call the user's fitted models, and read what they record about their inputs and outputs."""

import json
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import as_floats, as_table, is_frame
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.models.fitting import cast_for_skorch, transform
from mapie_uacqr.models.offsets import find_raw_offset, predict_with_raw_offset
from mapie_uacqr.models.wrappers import final_step, innermost_model, layers, target_transforms
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from

#: The name of a keyword argument by which a wrapper for one output of a multi-output model is
#: handed its predictions ready-made. The model then runs once, and not once for each output.
PRECOMPUTED_KEY = "the predictions of this output"


def _predict_xgboost(booster: Any, X: Table, params: Params) -> Any:
    """Return a native XGBoost booster's predictions, building a DMatrix only if necessary."""
    if not (_is_dart_with_margin(booster, params) or _xgboost_booster_type(booster) == "gblinear"):
        return booster.inplace_predict(X, **params)
    params = dict(params)
    matrix_params = {
        name: params.pop(name) for name in ("base_margin", "missing") if name in params
    }
    if params.pop("predict_type", None) == "margin":
        params["output_margin"] = True
    rows = import_module("xgboost").DMatrix(X, enable_categorical=True, **matrix_params)
    return booster.predict(rows, **params)


def _xgboost_booster_type(booster: Any) -> str:
    """Return the type of a native XGBoost booster: "gbtree", "dart" or "gblinear"."""
    return json.loads(booster.save_config())["learner"]["gradient_booster"]["name"]


def _is_dart_with_margin(model: Any, params: Params) -> bool:
    """Return whether the model is XGBoost's DART, and `params` has an offset (`base_margin`).

    Up to XGBoost 3.2 at least, DART adds that offset correctly only when given a DMatrix.
    """
    if params.get("base_margin") is None or not comes_from(model, "xgboost"):
        return False
    booster = model.get_booster() if hasattr(model, "get_booster") else model
    return _xgboost_booster_type(booster) == "dart"


def call_predict(model: Any, X: Table, params: Params) -> Any:
    """Return a fitted model's predictions, in the container in which its library returns them."""
    if params and (offset := find_raw_offset(model)) and offset.name in params:
        return predict_with_raw_offset(model, X, params, offset)
    if comes_from(model, "xgboost", "Booster"):
        return _predict_xgboost(model, X, params)
    if _is_dart_with_margin(last := final_step(model), params):
        rounds = (0, getattr(last, "best_iteration", -1) + 1)
        model_params = {"missing": last.missing, "iteration_range": rounds}
        return _predict_xgboost(last.get_booster(), transform(model, X), model_params | params)
    return model.predict(cast_for_skorch(model, X), **params)


def predict_columns(model: Any, X: Table, params: Params) -> Floats:
    """Return a fitted model's predictions as floats, of shape (n_rows, n_outputs).

    If `predict` returns a tuple, such as means and variances, only the first element is used.
    """
    values = call_predict(model, X, params)
    values = as_floats(values[0] if isinstance(values, tuple) else values)
    # A model that squeezes its output loses the axis of the rows when there is only one row.
    if X.shape[0] == 1 and values.ndim < 2:
        values = values.reshape(1, -1)
    # Drop an axis of length one, as in a sequence model's shape (n_rows, n_steps, 1).
    if values.ndim == 3 and 1 in values.shape[1:]:
        values = values.reshape(len(values), -1)
    if values.shape[:1] != (X.shape[0],) or values.ndim > 2:
        raise ValueError(
            f"{type(model).__name__}.predict returned shape {values.shape} for {X.shape[0]} rows. "
            "Each model must predict one number per row."
        )
    return values if values.ndim == 2 else values[:, None]


def predict_column(model: Any, X: Table, params: Params) -> Floats:
    """Return a model's point predictions, of shape (n_rows,), after checking that they are finite.

    A second output column, such as a variance, is ignored. More columns raise ValueError.
    """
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
    """A trained model that predicts one output column of a model with several outputs."""

    model: Any
    column: int

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return one fixed column of a multi-output model's predictions, of shape (n_rows,)."""
        if PRECOMPUTED_KEY in predict_params:
            return predict_params[PRECOMPUTED_KEY]
        return predict_columns(self.model, as_table(X), predict_params)[:, self.column]


@dataclass(frozen=True)
class TargetOutput(Output, stored_as="TargetOutput"):
    """A trained model that predicts one target of a model that was fitted on several targets."""

    #: The number and the names of the features that the multi-target model was fitted on.
    columns: Columns
    #: The fitted transformers that the multi-target model applies to this target, outermost first.
    transformers: list[Any]


@dataclass(frozen=True)
class SortedOutputs(Stored, stored_as="SortedOutputs"):
    """A trained model of several quantiles, with each row's outputs in ascending order.

    This is the monotone rearrangement of quantiles. It makes the order of the outputs irrelevant.
    """

    model: Any

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return each row's sorted outputs, of shape (n_rows, n_outputs)."""
        values = predict_columns(self.model, as_table(X), predict_params)
        # Sorting moves NaN to the end, where it would shift the other outputs to wrong levels.
        return np.where(np.isnan(values).any(axis=1, keepdims=True), np.nan, np.sort(values))


@dataclass(frozen=True)
class InterpolatedQuantile(Stored, stored_as="Between"):
    """A trained model that predicts a quantile by interpolating two quantiles of another model."""

    model: Any
    #: The positions of the model's two predicted quantiles just below and above the wanted one.
    columns: list[int]
    #: The weight w in (1 - w) * q1 + w * q2, where q1 and q2 are the model's predicted quantiles
    #: just below and above the wanted one.
    weight: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return a weighted average of the two predicted quantiles nearest to the wanted one."""
        values = predict_columns(self.model, as_table(X), predict_params)[:, self.columns]
        return values @ [1 - self.weight, self.weight]


def _statsmodels_names(results: Any) -> list[Any] | None:
    """Return the columns of the frame that a statsmodels regression was fitted on, or else None.

    Such a model reads X by position, unless it has a formula. A time series model does not read X.
    """
    model: Any = results.model if comes_from(results, "statsmodels", "ResultsWrapper") else None
    if hasattr(model, "formula") or comes_from(model, "statsmodels", "TimeSeriesModel"):
        return None
    table: Any = getattr(getattr(model, "data", None), "orig_exog", None)
    return list(table.columns) if is_frame(table) else None


def reported_columns(model: Any, X: Table = None) -> Columns:
    """Return the number and the names of the features that a model was fitted on, where known.

    Boosting libraries invent names for unnamed columns, convert names to strings, and replace
    spaces with underscores. Invented names are dropped, and altered names are restored to their
    spelling in `X`.
    """
    if isinstance(model, TargetOutput):
        return model.columns
    if isinstance(model, Output | SortedOutputs | InterpolatedQuantile):
        return reported_columns(model.model, X)
    if X is not None and len(X.shape) == 1 and X.shape[0] and np.ndim(next(iter(X))):
        # Each row of X is a single list, such as of tokens. Report the columns as unknown, because
        # a transformer's `n_features_in_` may then be just the length of one list.
        return Columns()
    # CatBoost reports 0 features after unpickling, so treat a count of 0 as unknown.
    count = getattr(model, "n_features_in_", None) or None
    names = getattr(model, "feature_names_in_", None)
    # LightGBM matches columns by position and does not check their names. Read the names that it
    # stored, so that columns in a different order can be detected.
    if names is None and comes_from(model, "lightgbm"):
        is_native = comes_from(model, "lightgbm", "Booster")
        names = model.feature_name() if is_native else getattr(model, "feature_name_", None)
        count = count or (None if names is None else len(names))
    if names is None and (names := _statsmodels_names(model)) is not None:
        count = len(names)
    if names is None or list(names) == [f"Column_{j}" for j in range(len(names))]:
        return Columns(count)
    if not any(
        comes_from(layer, "lightgbm") or comes_from(layer, "xgboost") for layer in layers(model)
    ):
        return Columns(count, tuple(names))
    original_names = {str(column).replace(" ", "_"): column for column in getattr(X, "columns", ())}
    return Columns(count, tuple(original_names.get(str(name), str(name)) for name in names))


def predicts_variance(estimator: Any) -> bool:
    """Return whether the model's loss implies that its two outputs are a mean and a variance."""
    model = innermost_model(estimator)
    if comes_from(model, "catboost"):
        return "RMSEWithUncertainty" in map(str, model.get_params().values())
    criterion: Any = getattr(model, "criterion_", None)
    parts = criterion.modules() if comes_from(criterion, "torch", "Module") else ()
    names = (cls.__name__.lower() for part in parts for cls in type(part).__mro__)
    return any("gaussian" in name or "nll" in name for name in names)


def fitted_target_transformers(model: Any) -> list[Any]:
    """Return the fitted transformers that a trained model applies to y, outermost first."""
    if isinstance(model, TargetOutput):
        return model.transformers
    return [each.transformer_ for each in target_transforms(model)]
