"""Offsets and exposures: parameters of a fit that belong to each row's prediction too."""

import inspect
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import per_row
from mapie_uacqr.models.wrappers import MetaEstimator, core_of, is_search, layers, target_transforms
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from

#: Fit parameters that are part of each row's prediction.
_OFFSETS = {"base_margin", "init_score", "baseline", "offset", "exposure"}


class _RawOffset(NamedTuple):
    """An offset that a library fits with, and leaves its user to add to the raw prediction."""

    name: str
    #: The parameters of `predict` that give that raw prediction.
    raw: Params


_RAW_OFFSETS = {
    "lightgbm": _RawOffset("init_score", {"raw_score": True}),
    "catboost": _RawOffset("baseline", {"prediction_type": "RawFormulaVal"}),
}


def raw_offset_of(estimator: Any) -> _RawOffset | None:
    """Look up the offset that we add for this model, if there is one."""
    model = core_of(estimator)
    return next((raw for library, raw in _RAW_OFFSETS.items() if comes_from(model, library)), None)


def _hands_parameters_on(estimator: Any) -> bool:
    return not any(map(is_search, layers(estimator)))


def predict_with_raw_offset(model: Any, X: Table, params: Params, offset: _RawOffset) -> Floats:
    """Add the offset under the model's link, which its own predictions show."""
    params = dict(params)
    values = as_floats(params.pop(offset.name)).ravel()
    if _hands_parameters_on(model) and not target_transforms(model):
        plain, raw = model.predict(X, **params), model.predict(X, **params | offset.raw)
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
    """The fit parameters with a value for each row, by the model's own names."""

    #: Those that a prediction takes too.
    taken: Params
    #: The offsets that it cannot take.
    lost: list[str]


def _predict_takes(estimator: Any) -> set[str]:
    """Return the parameters that reach a model's predictions. Of a list, those that reach all."""
    if isinstance(estimator, list | tuple) and estimator:
        return set.intersection(*map(_predict_takes, estimator))
    model, takes = core_of(estimator), set[str]()
    if not _hands_parameters_on(estimator):
        return takes
    if isinstance(model, MetaEstimator) and model.estimator is not None:
        return _predict_takes(model.estimator)
    with suppress(AttributeError, TypeError, ValueError):
        takes = set(inspect.signature(model.predict).parameters)
    if (raw := raw_offset_of(estimator)) and not target_transforms(estimator):
        takes.add(raw.name)
    return takes


def offsets_among(estimator: Any, sample: Sample) -> Offsets:
    """Sort out the parameters of a fit that belong to each row's prediction."""
    given = {
        name.rpartition("__")[2]: v for name, v in per_row(sample.params, sample.n_rows).items()
    }
    takes = _predict_takes(estimator) if given else set()
    taken = {name: value for name, value in given.items() if name in takes}
    return Offsets(taken, lost=sorted(_OFFSETS & set(given) - set(taken)))
