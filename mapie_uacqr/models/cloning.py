"""Make unfitted copies of the user's estimators, and set the copies' random seeds."""

import inspect
import shutil
import tempfile
import threading
import weakref
from contextlib import AbstractContextManager, nullcontext
from copy import copy, deepcopy
from functools import cached_property
from importlib import import_module
from typing import Any

from sklearn.base import clone

from mapie_uacqr.models.wrappers import (
    has_frozen_model,
    innermost_model,
    is_frozen,
    layers,
    nested_parts,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.jobs import cores_per_job
from mapie_uacqr.utils.libraries import comes_from, seeded_torch
from mapie_uacqr.utils.user_warnings import warn_user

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


def _skorch_nets(estimator: Any) -> list[Any]:
    """Return the skorch nets in the estimator, however deeply they are nested."""
    return [part for part in nested_parts(estimator) if comes_from(part, "skorch", "NeuralNet")]


def net_device(net: Any) -> Any:
    """Return the device of a skorch net. With `device=None`, that is where its weights are."""
    if net.device is not None:
        return net.device
    module = getattr(net, "module_", net.module)
    weights = module.parameters() if comes_from(module, "torch", "Module") else ()
    return next((each.device for each in weights), "cpu")


class _PrivateDirectory(Stored, stored_as="PrivateDirectory"):
    """The path of a temporary directory, which is created on first use and deleted with the object.

    A copy or a pickle of the object gets a directory of its own, so that the clones of a network,
    such as those of a parameter search, never read each other's files.
    """

    @cached_property
    def _path(self) -> str:
        path = tempfile.mkdtemp(prefix="checkpoint-")
        weakref.finalize(self, shutil.rmtree, path, ignore_errors=True)
        return path

    def __fspath__(self) -> str:
        return self._path


def _isolate_from_files(net: Any) -> None:
    """Keep the clone of a skorch net from reading or overwriting the user's checkpoint files.

    With shared files, one fold would resume from the weights of another, which was trained on its
    held-out rows. A `Checkpoint` that restores the best epoch gets a temporary directory. The other
    callbacks that save or load weights are removed, with a warning.
    """
    skorch = import_module("skorch.callbacks")
    with_files = (skorch.Checkpoint, skorch.TrainEndCheckpoint, skorch.LoadInitState)
    kept, removed = [], []
    for item in net.callbacks:
        name, callback = item if isinstance(item, tuple | list) else (None, item)
        kind = callback if isinstance(callback, type) else type(callback)
        if not issubclass(kind, with_files):
            kept.append(item)
            continue
        # A callback's settings may also be given to the net, as `callbacks__<name>__<setting>`.
        prefix = f"callbacks__{name or kind.__name__}"
        overrides = net.get_params_for(prefix)
        for setting in overrides:
            delattr(net, f"{prefix}__{setting}")
        settings = vars(callback) | overrides
        if settings.get("load_best"):
            rule = {key: settings[key] for key in ("monitor", "event_name") if key in settings}
            private = skorch.Checkpoint(dirname=_PrivateDirectory(), load_best=True, **rule)
            kept.append(private if name is None else (name, private))
        else:
            removed.append(kind.__name__)
    net.callbacks = kept
    if removed:
        warn_user(
            f"The net is trained without its {' and '.join(removed)}, so that each fit starts "
            "afresh and your checkpoint files stay as they are. Remove such callbacks, or train "
            "the net yourself and use prefit=True."
        )


def unfitted_copy(estimator: Any) -> Any:
    """Return a clone of an estimator, which is safe to fit many times.

    LightGBM and CatBoost are silenced unless set to log. A skorch net shares no checkpoint files.
    """
    fresh = _clone(estimator)
    if any(map(is_frozen, layers(fresh))):
        return fresh
    for original, net in zip(_skorch_nets(estimator), _skorch_nets(fresh), strict=True):
        if net is original:  # A `FrozenEstimator` keeps the user's own net, and never refits it.
            continue
        if original.history and comes_from(net.module, "torch", "Module"):
            warn_user(
                "The net is trained already, and each fit starts from its module's weights. If "
                "they were trained on rows that calibrate, the intervals will cover too little. "
                "Use prefit=True, or pass an untrained net."
            )
        if isinstance(net.callbacks, list | tuple):
            _isolate_from_files(net)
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
    if seed is None or not (nets := _skorch_nets(estimator)):
        return nullcontext()
    return seeded_torch(seed, net_device(nets[0]))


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
