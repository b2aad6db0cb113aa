"""Look through Pipelines, searches and target transforms, nested in any way, at the model."""

from copy import copy
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.libraries import comes_from


class MetaEstimator:
    """One of our ensembles, which passes the parameters of `fit` and `predict` to `estimator`."""

    #: The user's model that it was built around, if any.
    estimator: Any = None


def final_step(estimator: Any) -> Any:
    """Return the model at the end of a Pipeline, or the estimator itself."""
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    return estimator


def is_search(estimator: Any) -> bool:
    """Tell whether this tunes an estimator and then refits it, as `GridSearchCV` does."""
    return {"estimator", "refit", "scoring"} <= set(getattr(estimator, "__dict__", ()))


def is_frozen(estimator: Any) -> bool:
    """Tell whether this is a `FrozenEstimator`, which scikit-learn has from 1.6 on."""
    return comes_from(estimator, "sklearn", "FrozenEstimator")


def layers(estimator: Any) -> list[Any]:
    """Return the wrappers from the outside in, and then the model. Fitted parts are preferred."""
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


def core_of(estimator: Any) -> Any:
    """Return the model inside all wrappers."""
    return layers(estimator)[-1]


def with_last_step(pipeline: Pipeline, step: tuple[str, Any]) -> Pipeline:
    """Return a Pipeline of the same class, settings and transformers, with another last step."""
    return copy(pipeline).set_params(steps=[*pipeline.steps[:-1], step])


def replace_final_step(estimator: Any, model: Any) -> Any:
    """Return new Pipelines of the same transformers, around another model."""
    if not isinstance(estimator, Pipeline):
        return model
    name, last = estimator.steps[-1]
    return with_last_step(estimator, (name, replace_final_step(last, model)))


def grids(search: Any) -> list[Params]:
    """Return the dicts in which a search lists its candidates. They are the search's own."""
    space = getattr(search, "param_grid", getattr(search, "param_distributions", {}))
    return list(space) if isinstance(space, list | tuple) else [space]


def searched(estimator: Any) -> dict[str, list[Any]]:
    """Return what the searches around a model try, by each parameter's last name."""
    tried: dict[str, list[Any]] = {}
    for grid in (grid for layer in layers(estimator) if is_search(layer) for grid in grids(layer)):
        for name, values in grid.items():
            listed = list(values) if isinstance(values, list | tuple | np.ndarray) else []
            tried.setdefault(name.rpartition("__")[2], []).extend(listed)
    return tried


def swapped_in(estimator: Any) -> list[Any]:
    """Return the candidates that the searches around a model try in its place."""
    found = []
    for search in filter(is_search, layers(estimator)):
        parts, inner = search.estimator.get_params(), layers(search.estimator)
        for grid in grids(search):
            for name, candidates in grid.items():
                if any(parts.get(name) is layer for layer in inner):
                    found += list(candidates)
    return found


def parts_of(estimator: Any) -> list[Any]:
    """Return an estimator and all of its settings, however deeply they are nested."""
    has_parts = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    return [estimator, *(estimator.get_params().values() if has_parts else ())]


def target_transforms(estimator: Any) -> list[TransformedTargetRegressor]:
    """Return the wrappers that transform the target, from the outside in."""
    found = [each for each in layers(estimator) if isinstance(each, TransformedTargetRegressor)]
    return [each for each in found if each.func is not None or each.transformer is not None]


def without_target_transforms(estimator: Any) -> Any:
    """Return an unfitted estimator that is to be given the transformed target. It alters parts."""
    model = final_step(estimator)
    if isinstance(model, TransformedTargetRegressor) and model.regressor is not None:
        return replace_final_step(estimator, without_target_transforms(model.regressor))
    for wrapper in target_transforms(estimator):  # A search names parameters through them.
        wrapper.set_params(transformer=None, func=None, inverse_func=None)
    return estimator


def weights_name(estimator: Any) -> str:
    """Return the fit parameter by which weights reach the model, without metadata routing."""
    steps = (layer.steps[-1][0] for layer in layers(estimator) if isinstance(layer, Pipeline))
    return "__".join([*steps, "sample_weight"])


def is_network(model: Any) -> bool:
    """Tell whether this is a torch module, its class or a skorch net, without importing torch."""
    classes = model.__mro__ if isinstance(model, type) else type(model).__mro__
    return any(cls.__module__.partition(".")[0] in ("torch", "skorch") for cls in classes)


def has_frozen_model(estimator: Any) -> bool:
    """Tell whether any part of this estimator is a frozen model. Transformers don't count."""
    if isinstance(estimator, list | tuple):
        return any(map(has_frozen_model, estimator))
    if is_frozen(estimator):
        return hasattr(estimator, "predict") and not hasattr(estimator, "transform")
    has_parts = hasattr(estimator, "get_params") and not isinstance(estimator, type)
    return has_parts and has_frozen_model(list(estimator.get_params(deep=False).values()))


def is_regressor_like(model: Any) -> bool:
    """Tell whether a model has `fit` and `predict`, if only once it is fitted, as a stack has."""
    return hasattr(model, "fit") and (hasattr(model, "predict") or hasattr(type(model), "predict"))
