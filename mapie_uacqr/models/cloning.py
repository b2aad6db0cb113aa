"""Copy and seed the user's models."""

import inspect
import threading
from contextlib import AbstractContextManager, nullcontext
from copy import copy, deepcopy
from typing import Any

from sklearn.base import clone

from mapie_uacqr.models.wrappers import core_of, is_frozen, layers, parts_of
from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.libraries import comes_from, seeded_torch

_CATBOOST_LOGGING = {"verbose", "silent", "logging_level", "verbose_eval"}
#: The names of a model's main seed. LightGBM has further ones, which end in "_seed".
_SEEDS = ("random_state", "random_seed", "seed")
_CALLBACKS = ("callbacks", "callback", "monitor")


def _clone(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_clone, value))
    if comes_from(value, "catboost", "CatBoost"):  # A deep copy would stay fitted.
        params = deepcopy(value.get_params())
        takes_a_dict = "params" in inspect.signature(type(value)).parameters
        return type(value)(params) if takes_a_dict else type(value)(**params)
    try:
        return clone(value, safe=False)
    except (RuntimeError, TypeError):  # A constructor alters its arguments, or takes others.
        if len(layers(value)) == 1:
            return deepcopy(value)
        return type(value)(**{k: _clone(v) for k, v in value.get_params(deep=False).items()})


def unfitted_copy(estimator: Any) -> Any:
    """Clone an estimator, and keep the copy from logging unless the user asked for that."""
    fresh = _clone(estimator)
    if any(map(is_frozen, layers(fresh))):
        return fresh
    model = core_of(fresh)
    if comes_from(model, "lightgbm") and not {"verbose", "verbosity"} & set(model.get_params()):
        model.set_params(verbose=-1)
    if comes_from(model, "catboost"):
        if not _CATBOOST_LOGGING & set(model.get_params()):
            model.set_params(verbose=False)
        if not {"allow_writing_files", "train_dir"} & set(model.get_params()):
            model.set_params(allow_writing_files=False)
    return fresh


def with_own_callbacks(params: Params) -> Params:
    """Return fit parameters in which each callback is a copy, so that fits share no state.

    On the main thread the copy is shallow: a dict or a list that it logs to stays the user's.
    """
    is_main = threading.current_thread() is threading.main_thread()

    def copied(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        try:
            return copy(value) if is_main else deepcopy(value)
        except TypeError:  # It holds a file or a lock.
            return copy(value)

    names = [name for name in params if name.rpartition("__")[2] in _CALLBACKS]
    return params | {name: copied(params[name]) for name in names}


def seeded_networks(estimator: Any, seed: int | None) -> AbstractContextManager[None]:
    """Seed torch for a block, if a net sits anywhere in the estimator. Nets have no seed to set."""
    nets = [part for part in parts_of(estimator) if comes_from(part, "skorch", "NeuralNet")]
    if seed is None or not nets:
        return nullcontext()
    return seeded_torch(seed, nets[0].device)


def set_seed(estimator: Any, seed: Any, *, replace: bool = False) -> bool:
    """Seed each part that has no seed under any name, or with `replace` every part.

    Tell whether there is a seed to set at all.
    """
    if any(map(is_frozen, layers(estimator))):
        return False
    params = estimator.get_params() if hasattr(estimator, "get_params") else {}
    parts: dict[str, list[str]] = {}
    for name in params:
        owner, _, last = name.rpartition("__")
        if last in _SEEDS or (replace and last.endswith("_seed")):
            parts.setdefault(owner, []).append(name)
    for names in parts.values() if seed is not None else ():
        if replace or all(params[name] is None for name in names):
            estimator.set_params(**dict.fromkeys(names, seed))
    for splitter in params.values():
        if hasattr(splitter, "get_n_splits") and getattr(splitter, "random_state", 0) is None:
            splitter.random_state = seed
    model = core_of(estimator)
    if comes_from(model, "catboost"):  # It lists only the parameters that were set.
        if isinstance(seed, int) and not set(_SEEDS) & set(model.get_params()):
            model.set_params(random_seed=seed)
        return True
    return bool(parts)
