"""Make unfitted copies of the user's estimators, and set the copies' random seeds."""

import inspect
import threading
from contextlib import AbstractContextManager, nullcontext
from copy import copy, deepcopy
from typing import Any

from sklearn.base import clone

from mapie_uacqr.models.wrappers import (
    has_frozen_model,
    innermost_model,
    is_frozen,
    layers,
    nested_parts,
)
from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.jobs import cores_per_job
from mapie_uacqr.utils.libraries import comes_from, seeded_torch

#: CatBoost's parameters that control logging. Copies of a CatBoost model are silenced, unless the
#: user has set one of these.
_CATBOOST_LOGGING = {"verbose", "silent", "logging_level", "verbose_eval"}
#: The names that libraries give to a model's main random seed. LightGBM has further seeds, whose
#: names end in "_seed".
_SEEDS = ("random_state", "random_seed", "seed")
#: The names of fit parameters that hold callbacks, which may keep state during a fit.
_CALLBACKS = ("callbacks", "callback", "monitor")
#: For each library that takes all cores by default, the names of its setting for the number of
#: threads. The first name is the one that is set, and the others are its aliases.
_THREAD_PARAMS = {
    "lightgbm": ("n_jobs", "num_threads", "num_thread", "nthread", "nthreads"),
    "xgboost": ("n_jobs", "nthread"),
    "catboost": ("thread_count",),
}


def _clone(value: Any) -> Any:
    """Clone as scikit-learn does, with fallbacks for estimators that break its conventions."""
    if type(value) in (list, tuple):
        return type(value)(map(_clone, value))
    # Rebuild from the parameters, because a deep copy of a fitted CatBoost model stays fitted.
    if comes_from(value, "catboost", "CatBoost"):
        params = deepcopy(value.get_params())
        takes_a_dict = "params" in inspect.signature(type(value)).parameters
        return type(value)(params) if takes_a_dict else type(value)(**params)
    try:
        return clone(value, safe=False)
    except (RuntimeError, TypeError):
        # scikit-learn's `clone` fails if a constructor alters its arguments or does not match
        # `get_params`. Deep-copy such a model, and rebuild a wrapper such as a Pipeline from copies
        # of its parts.
        if len(layers(value)) == 1:
            return deepcopy(value)
        return type(value)(**{k: _clone(v) for k, v in value.get_params(deep=False).items()})


def unfitted_copy(estimator: Any) -> Any:
    """Return a clone of an estimator. LightGBM and CatBoost are silenced unless set to log."""
    fresh = _clone(estimator)
    if any(map(is_frozen, layers(fresh))):
        return fresh
    model = innermost_model(fresh)
    if comes_from(model, "lightgbm") and not {"verbose", "verbosity"} & set(model.get_params()):
        model.set_params(verbose=-1)
    if comes_from(model, "catboost"):
        if not _CATBOOST_LOGGING & set(model.get_params()):
            model.set_params(verbose=False)
        if not {"allow_writing_files", "train_dir"} & set(model.get_params()):
            model.set_params(allow_writing_files=False)
    return fresh


def with_copied_callbacks(params: Params) -> Params:
    """Return the fit parameters with each callback copied, so that fits do not share its state.

    On the main thread the copy is shallow, so a callback that logs to the user's dict or list still
    does so. On other threads the copy is deep, because fits may run at the same time.
    """
    is_main = threading.current_thread() is threading.main_thread()

    def copied(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        try:
            return copy(value) if is_main else deepcopy(value)
        except TypeError:
            # A callback that holds a file or a lock cannot be deep-copied, so make a shallow copy.
            return copy(value)

    names = [name for name in params if name.rpartition("__")[2] in _CALLBACKS]
    return params | {name: copied(params[name]) for name in names}


def seeded_networks(estimator: Any, seed: int | None) -> AbstractContextManager[None]:
    """Return a context manager that seeds torch, if the estimator contains a skorch network.

    A skorch network has no seed parameter, and draws from torch's global generator.
    """
    nets = [part for part in nested_parts(estimator) if comes_from(part, "skorch", "NeuralNet")]
    if seed is None or not nets:
        return nullcontext()
    return seeded_torch(seed, nets[0].device)


def set_seed(estimator: Any, seed: Any, *, replace: bool = False) -> bool:
    """Seed the estimator's parts in place, and return whether any part takes a seed.

    A part, such as a Pipeline step, that already has a seed keeps that seed unless `replace` is
    true. Cross-validation splitters without a seed are seeded too. Frozen models are left alone.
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
    model = innermost_model(estimator)
    # Seed CatBoost separately, because its `get_params` omits unset parameters, so a search of the
    # parameter names does not find its seed.
    if comes_from(model, "catboost"):
        if isinstance(seed, int) and not set(_SEEDS) & set(model.get_params()):
            model.set_params(random_seed=seed)
        return True
    return bool(parts)


def share_cores(estimator: Any) -> None:
    """Limit the boosters in an unfitted copy to the current parallel job's share of the cores.

    LightGBM and CatBoost ignore joblib's limit on a worker's threads. If several of them each take
    all cores, they wait for each other's threads and become many times slower. A number of threads
    that the user has set is kept.
    """
    if (n_threads := cores_per_job()) is None or has_frozen_model(estimator):
        return
    for part in nested_parts(estimator):
        for library, names in _THREAD_PARAMS.items():
            is_booster = comes_from(part, library) and hasattr(part, "fit")
            if is_booster and all(part.get_params().get(name) is None for name in names):
                part.set_params(**{names[0]: n_threads})
