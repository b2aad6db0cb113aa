"""Support offsets and exposures: per-row terms that a model needs both to fit and to predict.

An example is log(exposure) in a Poisson regression, which LightGBM takes as `init_score`.
"""

import inspect
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import per_row_params
from mapie_uacqr.models.wrappers import (
    MetaEstimator,
    innermost_model,
    is_search,
    layers,
    target_transforms,
)
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from

#: The names under which libraries take a per-row offset or exposure in `fit`.
_OFFSET_NAMES = {"base_margin", "init_score", "baseline", "offset", "exposure"}


class _RawOffset(NamedTuple):
    """How to apply a per-row offset, such as log(exposure), that `fit` takes but `predict` lacks.

    The offset must be added to the raw prediction: the one before the inverse link, as in a GLM.
    """

    #: The name under which `fit` takes the per-row offset, such as LightGBM's "init_score".
    name: str
    #: The arguments that make `predict` return raw predictions, before the inverse link function.
    raw_params: Params


_RAW_OFFSETS = {
    "lightgbm": _RawOffset("init_score", {"raw_score": True}),
    "catboost": _RawOffset("baseline", {"prediction_type": "RawFormulaVal"}),
}


def find_raw_offset(estimator: Any) -> _RawOffset | None:
    """Return how to add a per-row offset to LightGBM's or CatBoost's predictions, or else None.

    An example is log(exposure) in a Poisson model. Their `fit` takes it, and `predict` does not.
    """
    model = innermost_model(estimator)
    return next((raw for library, raw in _RAW_OFFSETS.items() if comes_from(model, library)), None)


def _forwards_predict_params(estimator: Any) -> bool:
    """Return whether any Pipeline or other wrapper passes `predict` arguments on to the model.

    Parameter searches such as `GridSearchCV` do not.
    """
    return not any(map(is_search, layers(estimator)))


def predict_with_raw_offset(model: Any, X: Table, params: Params, offset: _RawOffset) -> Floats:
    """Return a boosted model's predictions with a per-row offset, such as log(exposure), added.

    The offset, in `params`, is added before the inverse link, as in a GLM. The link is found by
    comparing ordinary with raw predictions, and must be the identity or the log, or else ValueError
    is raised.
    """
    params = dict(params)
    values = as_floats(params.pop(offset.name)).ravel()
    if _forwards_predict_params(model) and not target_transforms(model):
        plain, raw = model.predict(X, **params), model.predict(X, **params | offset.raw_params)
        if np.array_equal(plain, raw):
            return (raw.T + values).T
        if plain.ndim == 1 and (plain > 0).all() and np.allclose(np.log(plain), raw, atol=1e-5):
            return np.exp(raw + values)
    raise ValueError(
        f"{offset.name} can only be added to the predictions of a booster with a plain or a log "
        "link, bare or in a Pipeline. Of a search, pass best_estimator_. Otherwise wrap the model "
        f"in a class whose predict takes {offset.name}."
    )


class Offsets(NamedTuple):
    """Per-row `fit` arguments, such as an exposure, sorted by whether `predict` takes them too.

    Parameter names are given without the prefixes of Pipeline steps.
    """

    #: The per-row `fit` arguments, such as an exposure, that `predict` takes too, by name.
    accepted: Params
    #: The names of per-row offsets, such as an exposure, that `fit` got and `predict` cannot apply.
    unsupported: list[str]


def _accepted_predict_params(estimator: Any) -> set[str]:
    """Return the names of the parameters that can be passed when predicting with the estimator.

    For a list of estimators, return the names that all of them accept.
    """
    if isinstance(estimator, list | tuple) and estimator:
        return set.intersection(*map(_accepted_predict_params, estimator))
    model, names = innermost_model(estimator), set[str]()
    if not _forwards_predict_params(estimator):
        return names
    if isinstance(model, MetaEstimator) and model.estimator is not None:
        return _accepted_predict_params(model.estimator)
    with suppress(AttributeError, TypeError, ValueError):
        names = set(inspect.signature(model.predict).parameters)
    if (raw := find_raw_offset(estimator)) and not target_transforms(estimator):
        names.add(raw.name)
    return names


def find_offsets(estimator: Any, sample: Sample) -> Offsets:
    """Sort per-row `fit` arguments, such as an exposure, by whether `predict` takes them too."""
    given = {
        name.rpartition("__")[2]: v
        for name, v in per_row_params(sample.params, sample.n_rows).items()
    }
    names = _accepted_predict_params(estimator) if given else set()
    taken = {name: value for name, value in given.items() if name in names}
    return Offsets(taken, unsupported=sorted(_OFFSET_NAMES & set(given) - set(taken)))
