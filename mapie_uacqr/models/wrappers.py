"""Find the model inside an estimator's wrappers, however they are nested.

The wrappers are `Pipeline`, `TransformedTargetRegressor`, `FrozenEstimator`, and parameter searches
such as `GridSearchCV`.
"""

from copy import copy
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.libraries import comes_from


class MetaEstimator:
    """A base class for ensembles that pass parameters of `fit` and `predict` on to `estimator`."""

    #: The user's model that the ensemble is built from, or None.
    estimator: Any = None


def final_step(estimator: Any) -> Any:
    """Return the model at the end of a Pipeline, or the estimator itself."""
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    return estimator


def is_search(estimator: Any) -> bool:
    """Return whether the estimator is a parameter search, such as `GridSearchCV`."""
    return {"estimator", "refit", "scoring"} <= set(getattr(estimator, "__dict__", ()))


def is_frozen(estimator: Any) -> bool:
    """Return whether the estimator is a `FrozenEstimator`, which scikit-learn has from 1.6 on."""
    return comes_from(estimator, "sklearn", "FrozenEstimator")


def layers(estimator: Any) -> list[Any]:
    """Return a list of the estimator's wrappers, outermost first, followed by the model itself.

    A fitted wrapper is followed into its fitted model, such as a search's `best_estimator_`.
    """
    if is_frozen(estimator):
        inner = estimator.estimator
    elif isinstance(estimator, Pipeline):
        inner = estimator.steps[-1][1]
    elif isinstance(estimator, TransformedTargetRegressor):
        inner = getattr(estimator, "regressor_", estimator.regressor)
    elif is_search(estimator):
        inner = getattr(estimator, "best_estimator_", estimator.estimator)
    else:
        inner = None
    return [estimator] if inner is None else [estimator, *layers(inner)]


def innermost_model(estimator: Any) -> Any:
    """Return the model inside all Pipelines, searches, target transforms and frozen wrappers."""
    return layers(estimator)[-1]


def with_last_step(pipeline: Pipeline, step: tuple[str, Any]) -> Pipeline:
    """Return a Pipeline of the same class, settings and transformers, with another last step."""
    return copy(pipeline).set_params(steps=[*pipeline.steps[:-1], step])


def replace_final_step(estimator: Any, model: Any) -> Any:
    """Return a copy of a Pipeline that shares its transformers and ends in `model`.

    Nested Pipelines are copied too. If the estimator is not a Pipeline, return `model`.
    """
    if not isinstance(estimator, Pipeline):
        return model
    name, last = estimator.steps[-1]
    return with_last_step(estimator, (name, replace_final_step(last, model)))


def search_grids(search: Any) -> list[Params]:
    """Return a search's parameter grids as a list of dicts. Editing a dict changes the search."""
    space = getattr(search, "param_grid", getattr(search, "param_distributions", {}))
    return list(space) if isinstance(space, list | tuple) else [space]


def searched_values(estimator: Any) -> dict[str, list[Any]]:
    """Return the values that the searches around a model try for each parameter.

    The keys are parameter names without the prefixes of Pipeline steps. A parameter that is sampled
    from a distribution has an empty list.
    """
    tried: dict[str, list[Any]] = {}
    for grid in (
        grid for layer in layers(estimator) if is_search(layer) for grid in search_grids(layer)
    ):
        for name, values in grid.items():
            listed = list(values) if isinstance(values, list | tuple | np.ndarray) else []
            tried.setdefault(name.rpartition("__")[2], []).extend(listed)
    return tried


def candidate_models(estimator: Any) -> list[Any]:
    """Return the alternative models listed in the grid of any parameter search in `estimator`."""
    found = []
    for search in filter(is_search, layers(estimator)):
        parts, inner = search.estimator.get_params(), layers(search.estimator)
        for grid in search_grids(search):
            for name, candidates in grid.items():
                if any(parts.get(name) is layer for layer in inner):
                    found += list(candidates)
    return found


def nested_parts(estimator: Any) -> list[Any]:
    """Return a list of the estimator and all of its parameter values, including nested ones."""
    has_parts = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    return [estimator, *(estimator.get_params().values() if has_parts else ())]


def target_transforms(estimator: Any) -> list[TransformedTargetRegressor]:
    """Return the `TransformedTargetRegressor` wrappers that do transform y, outermost first."""
    found = [each for each in layers(estimator) if isinstance(each, TransformedTargetRegressor)]
    return [each for each in found if each.func is not None or each.transformer is not None]


def without_target_transforms(estimator: Any) -> Any:
    """Return an unfitted estimator without its target transforms, to be fitted on transformed y.

    Parts of `estimator` may be modified in place, so pass a clone.
    """
    model = final_step(estimator)
    if isinstance(model, TransformedTargetRegressor) and model.regressor is not None:
        return replace_final_step(estimator, without_target_transforms(model.regressor))
    # Keep any `TransformedTargetRegressor` inside another wrapper, and only make its transform the
    # identity. Removing it would break the parameter names in a search's grid, such as
    # "regressor__alpha".
    for wrapper in target_transforms(estimator):
        wrapper.set_params(transformer=None, func=None, inverse_func=None)
    return estimator


def sample_weight_key(estimator: Any) -> str:
    """Return the name of the fit parameter that carries sample weights to the final model.

    An example is "ridge__sample_weight" for a Pipeline. The name applies without metadata routing.
    """
    steps = (layer.steps[-1][0] for layer in layers(estimator) if isinstance(layer, Pipeline))
    return "__".join([*steps, "sample_weight"])


def is_network(model: Any) -> bool:
    """Return whether the model is a torch module, a module class or a skorch network.

    The check does not import torch.
    """
    classes = model.__mro__ if isinstance(model, type) else type(model).__mro__
    return any(cls.__module__.partition(".")[0] in ("torch", "skorch") for cls in classes)


def has_frozen_model(estimator: Any) -> bool:
    """Return whether the estimator holds a predictor (not a transformer) in `FrozenEstimator`."""
    if isinstance(estimator, list | tuple):
        return any(map(has_frozen_model, estimator))
    if is_frozen(estimator):
        return hasattr(estimator, "predict") and not hasattr(estimator, "transform")
    has_parts = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    return has_parts and has_frozen_model(list(estimator.get_params(deep=False).values()))


def is_regressor_like(model: Any) -> bool:
    """Return whether the model has `fit` and `predict`.

    The class is checked too, because a `StackingRegressor` may hide `predict` until it is fitted.
    """
    return hasattr(model, "fit") and (hasattr(model, "predict") or hasattr(type(model), "predict"))


def is_plain_booster(model: Any) -> bool:
    """Return whether the model is LightGBM's, XGBoost's or CatBoost's own, and no subclass."""
    return type(model).__module__.partition(".")[0] in ("lightgbm", "xgboost", "catboost")
