"""Copy, seed, fit and query the user's models, bare or at the end of a Pipeline."""

from copy import deepcopy
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from ...support.aliases import Floats, Params, Table
from ...support.libraries import comes_from
from ...tables.containers import as_floats, as_table
from ...tables.labelled import as_weights

_CATBOOST_LOGGING = {"verbose", "silent", "logging_level", "verbose_eval"}


def final_step(estimator: Any) -> Any:
    """Return the model at the end of a Pipeline, or the estimator itself."""
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    return estimator


def unfitted_copy(estimator: Any) -> Any:
    """Clone an estimator, and keep the copy from logging unless the user asked for that."""
    try:
        copy = clone(estimator, safe=False)
    except RuntimeError:  # A constructor that alters its arguments cannot be cloned.
        copy = deepcopy(estimator)
    model = final_step(copy)
    if comes_from(model, "lightgbm") and not {"verbose", "verbosity"} & set(model.get_params()):
        model.set_params(verbose=-1)
    if comes_from(model, "catboost"):
        if not _CATBOOST_LOGGING & set(model.get_params()):
            model.set_params(verbose=False)
        if not {"allow_writing_files", "train_dir"} & set(model.get_params()):
            model.set_params(allow_writing_files=False)
    return copy


def set_seed(estimator: Any, seed: Any, *, replace: bool = False) -> bool:
    """Set each `random_state` that is None, or all with `replace`. Tell whether any exists."""
    params = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names = [name for name in params if name.rpartition("__")[2] == "random_state"]
    unset = {name: seed for name in names if replace or params[name] is None}
    if unset and seed is not None:
        estimator.set_params(**unset)
    model = final_step(estimator)
    if comes_from(model, "catboost") and "random_state" not in model.get_params():
        # CatBoost lists only the parameters that were set.
        if isinstance(seed, int) and (replace or "random_seed" not in model.get_params()):
            model.set_params(random_seed=seed)
        return True
    return bool(names)


def fit_model(estimator: Any, X: Table, y: Floats, weights: Floats | None, params: Params) -> Any:
    """Fit in place. The weights go to the last step of a Pipeline."""
    if weights is not None:
        prefix, model = "", estimator
        while isinstance(model, Pipeline):
            name, model = model.steps[-1]
            prefix += f"{name}__"
        params = {**params, f"{prefix}sample_weight": weights}
    estimator.fit(X, y, **params)
    return estimator


def predict_column(model: Any, X: Table, params: Params) -> Floats:
    """Return a model's one prediction for each row."""
    values = as_floats(model.predict(X, **params))
    if values.shape not in ((X.shape[0],), (X.shape[0], 1)):
        raise ValueError(
            f"{type(model).__name__}.predict returned shape {values.shape} for {X.shape[0]} rows. "
            "Each model must predict one number per row."
        )
    return values.ravel()


def transform(estimator: Any, X: Table) -> Table:
    """Return what the final step of a fitted estimator gets to see of `X`."""
    while isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            X = X if step in (None, "passthrough") else step.transform(X)
        estimator = estimator.steps[-1][1]
    return as_table(X)


def fit_front(estimator: Any, X: Table, y: Floats | None, params: Params) -> tuple[Table, Params]:
    """Fit, in place, all but the final step. Return that step's rows and fit parameters."""
    while isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        own = {key: value for key, value in params.items() if key.startswith(f"{name}__")}
        others = {key: value for key, value in params.items() if key not in own}
        front = Pipeline([*estimator.steps[:-1], (name, "passthrough")], memory=estimator.memory)
        X = front.fit_transform(X, y, **others)
        estimator.steps = [*front.steps[:-1], (name, last)]
        estimator, params = last, {key.partition("__")[2]: value for key, value in own.items()}
    return as_table(X), params


def pop_weights(weights: Floats | None, params: Params, n_rows: int) -> Floats | None:
    """Return the weights, also when they came among the final step's fit parameters."""
    return as_weights(params.pop("sample_weight"), n_rows) if "sample_weight" in params else weights
