"""Fit the user's models, and run the transformers in front of them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sklearn
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from mapie_uacqr.data.containers import as_floats, as_table, holds_numbers, is_frame
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import as_clusters, as_weights, check_order
from mapie_uacqr.models.cloning import seeded_networks, set_seed, unfitted_copy, with_own_callbacks
from mapie_uacqr.models.wrappers import core_of, final_step, layers, weights_name, with_last_step
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import tell


def _is_routing() -> bool:
    return bool(sklearn.get_config()["enable_metadata_routing"])


def _requested(estimator: Any, params: Params) -> Params:
    names = get_routing_for_object(estimator).consumes("fit", list(params))
    return {name: params[name] for name in names}


def for_skorch(estimator: Any, values: Any) -> Any:
    """Give a skorch net the float32 that it needs. Other models get their input as it is."""
    if not comes_from(core_of(estimator), "skorch") or not holds_numbers(values):
        return values
    if any(isinstance(layer, Pipeline) for layer in layers(estimator)) and is_frame(values):
        return values
    array = values.toarray() if sparse.issparse(values) else np.asarray(values)
    return array.astype(np.float32) if array.dtype == np.float64 or is_frame(values) else array


def _check_precision(model: Any, y: Floats) -> None:
    """Warn of a target that float32, or a solver's absolute tolerance, cannot resolve."""
    in_float32 = any(comes_from(model, name) for name in ("lightgbm", "xgboost", "catboost"))
    if not (in_float32 or comes_from(model, "sklearn", "QuantileRegressor")) or not np.ptp(y):
        return
    if y.std() < 1e-7 or (in_float32 and abs(y.mean()) > 1e6 * y.std()):
        tell(
            f"y has an offset too large, or a unit too small, for {type(model).__name__}. "
            "Standardize it, as TransformedTargetRegressor(transformer=StandardScaler()) does."
        )


def fit_model(estimator: Any, sample: Sample) -> Any:
    """Fit in place. The weights go where metadata routing sends them, or else to the model."""
    sample = replace(sample, params=with_own_callbacks(sample.params))
    X, y, weights, params = sample.X, sample.y, sample.weights, sample.params
    if sample.clusters is not None and has_fit_parameter(estimator, "clusters"):
        params = params | {"clusters": sample.clusters}
    _check_precision(core_of(estimator), y)
    if comes_from(core_of(estimator), "skorch"):
        X, y = for_skorch(estimator, X), for_skorch(estimator, y[:, None])
    if weights is None:
        estimator.fit(X, y, **params)
        return estimator
    if _is_routing() and len(layers(estimator)) > 1:
        if _requested(estimator, {"sample_weight": weights}):
            with suppress(UnsetMetadataPassedError):
                return estimator.fit(X, y, sample_weight=weights, **params)
        if isinstance(estimator, Pipeline):
            fit_model(final_step(estimator), fit_front(estimator, sample))
            return estimator
        prefix = weights_name(estimator).removesuffix("sample_weight")
        params = {prefix + name: value for name, value in params.items()}
    with sklearn.config_context(
        enable_metadata_routing=_is_routing() and len(layers(estimator)) == 1
    ):
        estimator.fit(X, y, **params, **{weights_name(estimator): weights})
    return estimator


def weighted_sample(
    estimator: Any, X: Table, y: Floats, fit_params: Params, clusters: Any = None
) -> Sample:
    """Take the weights out of the fit parameters, under either of their names."""
    params = dict(fit_params)
    check_order(X, params | {"clusters": clusters})
    for_the_model = params.pop(weights_name(estimator), None)
    plain = params.pop("sample_weight", None)
    weights = as_weights(plain if for_the_model is None else for_the_model, len(y))
    return Sample(X, y, weights=weights, params=params, clusters=as_clusters(clusters, len(y)))


def transform(estimator: Any, X: Table) -> Table:
    """Return what the final step of a fitted estimator gets to see of `X`."""
    while isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            if step not in (None, "passthrough") and not hasattr(step, "fit_resample"):
                X = step.transform(X)
        estimator = estimator.steps[-1][1]
    return as_table(X)


class _Receiver(BaseEstimator):
    """A last step that only keeps what a Pipeline hands it, whatever the steps before it do."""

    def fit(self, X: Table, y: Any = None) -> "_Receiver":
        self.X_, self.y_ = X, y
        return self


def _with_changed_rows(sample: Sample, X: Table, y: Any) -> Sample:
    """Return the rows that a resampling step has left, to which nothing else can be matched."""
    if sample.weights is not None or sample.clusters is not None:
        raise ValueError(
            "A step of the Pipeline drops or adds training rows, so sample_weight and clusters "
            "cannot follow them to the last step. Resample the rows before fit."
        )
    return Sample(as_table(X), as_floats(y).ravel())


def fit_front(estimator: Any, sample: Sample, *, with_target: bool = True) -> Sample:
    """Fit, in place, all but the final step. Return that step's rows and fit parameters."""
    X, weights, params = sample.X, sample.weights, sample.params
    y: Any = sample.y if with_target else None
    while isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        front = with_last_step(estimator, (name, receiver := _Receiver()))
        if _is_routing():
            offered = params if weights is None else params | {"sample_weight": weights}
            others = _requested(front, offered)
            own = {k: v for k, v in params.items() if k not in others} | _requested(last, params)
        else:
            own = {k.partition("__")[2]: v for k, v in params.items() if k.startswith(f"{name}__")}
            others = {k: v for k, v in params.items() if not k.startswith(f"{name}__")}
        front.fit(X, y, **others)
        X, y = receiver.X_, receiver.y_
        estimator.steps = [*front.steps[:-1], (name, last)]
        for given in set(getattr(estimator, "transform_input", None) or ()) & set(own):
            rows = own[given]
            if isinstance(rows, tuple):
                own[given] = tuple(transform(front, each) for each in rows)
            else:
                own[given] = transform(front, rows)
        estimator, params = last, own
    if with_target and not np.array_equal(y, sample.y):
        sample = _with_changed_rows(sample, X, y)
    return replace(sample, X=as_table(X), params=params)


def fit_seeded_copy(estimator: Any, sample: Sample, seed: int | None) -> Any:
    """Fit a copy, in which `seed` reaches every random step that has no seed of its own."""
    model = unfitted_copy(estimator)
    set_seed(model, seed)
    with seeded_networks(model, seed):
        return fit_model(model, sample)
