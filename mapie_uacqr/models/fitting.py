"""Fit the user's estimators, and fit or apply the Pipeline steps before the final model."""

import inspect
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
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
from mapie_uacqr.data.tables.validation import as_clusters, as_weights, check_index_order
from mapie_uacqr.models.cloning import (
    seeded_networks,
    set_seed,
    share_cores,
    unfitted_copy,
    with_copied_callbacks,
)
from mapie_uacqr.models.wrappers import (
    MetaEstimator,
    final_step,
    innermost_model,
    layers,
    sample_weight_key,
    with_last_step,
)
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import warn_user


def _is_routing_enabled() -> bool:
    """Return whether scikit-learn's metadata routing is switched on."""
    return bool(sklearn.get_config()["enable_metadata_routing"])


def _requested_params(estimator: Any, params: Params) -> Params:
    """Return the fit parameters that the estimator requests through metadata routing."""
    names = get_routing_for_object(estimator).consumes("fit", list(params))
    return {name: params[name] for name in names}


def takes_columns_by_name(net: Any, X: Table) -> bool:
    """Return whether a trained skorch net's `forward` takes the columns of X as keywords."""
    if not is_frame(X) or not hasattr(net, "module_"):
        return False
    signature = inspect.signature(net.module_.forward)
    try:
        signature.bind(**dict.fromkeys(X.columns))
    except TypeError:
        return False
    # A wrapper module's `forward(*args, **kwargs)` accepts any names, even if the module that it
    # wraps does not, so such a signature does not count.
    return all(each.kind != each.VAR_POSITIONAL for each in signature.parameters.values())


def find_snapshots(callbacks: Any) -> Any:
    """Return the `EpochSnapshots` in a list of skorch callbacks, or None if there is none.

    Each item of the list is a callback or a (name, callback) pair.
    """
    unnamed = (item[1] if isinstance(item, tuple | list) else item for item in callbacks or ())
    return next(
        (each for each in unnamed if comes_from(each, "mapie_uacqr", "EpochSnapshots")), None
    )


def warn_if_snapshots_are_unused(model: Any, reason: str) -> None:
    """Warn if the model is a skorch net with the callback `EpochSnapshots`, which will be ignored.

    `reason` completes the warning's sentence "The net's EpochSnapshots are not used, because ...".
    """
    if comes_from(model, "skorch") and find_snapshots(getattr(model, "callbacks", None)):
        warn_user(
            f"The net's EpochSnapshots are not used, because {reason}. Its epistemic uncertainty "
            "is learned from its residuals instead. Remove the callback, or pass a plain skorch "
            "net with an output for each quantile."
        )


def _for_torch(array: np.ndarray) -> np.ndarray:
    """Cast float64 to float32, and copy a read-only array, because torch warns about those."""
    return np.require(array, np.float32 if array.dtype == np.float64 else None, ["WRITEABLE"])


def cast_for_skorch(estimator: Any, values: Any) -> Any:
    """Return numeric `values` as a dense array, with float32 for float64, for a skorch network.

    The input of any other model is returned unchanged. So is a DataFrame that goes to a Pipeline,
    whose steps may select columns by name. A net that takes columns by name gets them by name.
    """
    if not comes_from(innermost_model(estimator), "skorch") or not holds_numbers(values):
        return values
    if any(isinstance(layer, Pipeline) for layer in layers(estimator)) and is_frame(values):
        return values
    if takes_columns_by_name(innermost_model(estimator), values):
        columns = {name: _for_torch(values[name].to_numpy()[:, None]) for name in values.columns}
        return import_module("skorch.helper").SliceDict(**columns)
    array = values.toarray() if sparse.issparse(values) else np.asarray(values)
    return array.astype(np.float32) if is_frame(values) else _for_torch(array)


def _check_precision(model: Any, y: Floats) -> None:
    """Warn if y varies so little that the model's numerical precision would spoil the fit.

    This concerns the boosting libraries, which work in float32, and scikit-learn's
    `QuantileRegressor`, whose solver has a fixed tolerance.
    """
    in_float32 = any(comes_from(model, name) for name in ("lightgbm", "xgboost", "catboost"))
    if not (in_float32 or comes_from(model, "sklearn", "QuantileRegressor")) or not np.ptp(y):
        return
    if y.std() < 1e-7 or (in_float32 and abs(y.mean()) > 1e6 * y.std()):
        warn_user(
            f"y has an offset too large, or a unit too small, for {type(model).__name__}. "
            "Standardize it, as TransformedTargetRegressor(transformer=StandardScaler()) does."
        )


def fit_model(estimator: Any, sample: Sample) -> Any:
    """Fit the estimator in place on the sample, and return the estimator.

    Sample weights go wherever scikit-learn's metadata routing sends them, or else to the final
    model. Cluster IDs are passed if `fit` has a parameter `clusters`.
    """
    # Limit the model's threads to this parallel job's share of the cores. Skip this package's
    # ensembles, because each of their members is limited when it is fitted by this function.
    if not isinstance(innermost_model(estimator), MetaEstimator):
        share_cores(estimator)
    sample = replace(sample, params=with_copied_callbacks(sample.params))
    X, y, weights, params = sample.X, sample.y, sample.weights, sample.params
    if sample.clusters is not None and has_fit_parameter(estimator, "clusters"):
        params = params | {"clusters": sample.clusters}
    _check_precision(innermost_model(estimator), y)
    if comes_from(innermost_model(estimator), "skorch"):
        warn_if_snapshots_are_unused(innermost_model(estimator), "it is inside another estimator")
        X, y = cast_for_skorch(estimator, X), cast_for_skorch(estimator, y[:, None])
    if weights is None:
        estimator.fit(X, y, **params)
        return estimator
    if _is_routing_enabled() and len(layers(estimator)) > 1:
        if _requested_params(estimator, {"sample_weight": weights}):
            with suppress(UnsetMetadataPassedError):
                return estimator.fit(X, y, sample_weight=weights, **params)
        if isinstance(estimator, Pipeline):
            fit_model(final_step(estimator), fit_transformers(estimator, sample))
            return estimator
        prefix = sample_weight_key(estimator).removesuffix("sample_weight")
        params = {prefix + name: value for name, value in params.items()}
    with sklearn.config_context(
        enable_metadata_routing=_is_routing_enabled() and len(layers(estimator)) == 1
    ):
        estimator.fit(X, y, **params, **{sample_weight_key(estimator): weights})
    return estimator


def weighted_sample(
    estimator: Any, X: Table, y: Floats, fit_params: Params, clusters: Any = None
) -> Sample:
    """Return the training data as a `Sample`, with the weights moved out of the fit parameters.

    The weights may be named `sample_weight` or, for a Pipeline, `<last step>__sample_weight`.
    """
    params = dict(fit_params)
    check_index_order(X, params | {"clusters": clusters})
    prefixed = params.pop(sample_weight_key(estimator), None)
    plain = params.pop("sample_weight", None)
    weights = as_weights(plain if prefixed is None else prefixed, len(y))
    return Sample(X, y, weights=weights, params=params, clusters=as_clusters(clusters, len(y)))


def transform(estimator: Any, X: Table) -> Table:
    """Return `X` as transformed by all steps of a fitted Pipeline but the last.

    Resampling steps are skipped, as in prediction. Other estimators do not transform `X`.
    """
    while isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            if step not in (None, "passthrough") and not hasattr(step, "fit_resample"):
                X = step.transform(X)
        estimator = estimator.steps[-1][1]
    return as_table(X)


class _InputRecorder(BaseEstimator):
    """A placeholder for a Pipeline's last step, which records the X and y that reach that step."""

    def fit(self, X: Table, y: Any = None) -> "_InputRecorder":
        self.X_, self.y_ = X, y
        return self


def _resampled_sample(sample: Sample, X: Table, y: Any) -> Sample:
    """Return a `Sample` of the X and y that a resampling step of a Pipeline produced.

    Raise ValueError if the original `sample` has weights or cluster IDs, because they cannot be
    matched to the resampled rows.
    """
    if sample.weights is not None or sample.clusters is not None:
        raise ValueError(
            "A step of the Pipeline drops or adds training rows, so sample_weight and clusters "
            "cannot follow them to the last step. Resample the rows before fit."
        )
    return Sample(as_table(X), as_floats(y).ravel())


def fit_transformers(estimator: Any, sample: Sample, *, with_target: bool = True) -> Sample:
    """Fit all steps of a Pipeline but the last, in place, and return the last step's training data.

    The returned sample holds the transformed X and the fit parameters addressed to the last step.
    With `with_target=False`, the transformers are fitted without y.
    """
    X, weights, params = sample.X, sample.weights, sample.params
    y: Any = sample.y if with_target else None
    while isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        transformers = with_last_step(estimator, (name, recorder := _InputRecorder()))
        if _is_routing_enabled():
            offered = params if weights is None else params | {"sample_weight": weights}
            transformer_params = _requested_params(transformers, offered)
            final_params = {
                k: v for k, v in params.items() if k not in transformer_params
            } | _requested_params(last, params)
        else:
            final_params = {
                k.partition("__")[2]: v for k, v in params.items() if k.startswith(f"{name}__")
            }
            transformer_params = {k: v for k, v in params.items() if not k.startswith(f"{name}__")}
        transformers.fit(X, y, **transformer_params)
        X, y = recorder.X_, recorder.y_
        estimator.steps = [*transformers.steps[:-1], (name, last)]
        for given in set(getattr(estimator, "transform_input", None) or ()) & set(final_params):
            rows = final_params[given]
            if isinstance(rows, tuple):
                final_params[given] = tuple(transform(transformers, each) for each in rows)
            else:
                final_params[given] = transform(transformers, rows)
        estimator, params = last, final_params
    if with_target and not np.array_equal(y, sample.y):
        sample = _resampled_sample(sample, X, y)
    return replace(sample, X=as_table(X), params=params)


def fit_seeded_copy(estimator: Any, sample: Sample, seed: int | None) -> Any:
    """Return a fitted clone of the estimator, with `seed` given to each part that has no seed."""
    model = unfitted_copy(estimator)
    set_seed(model, seed)
    with seeded_networks(model, seed):
        return fit_model(model, sample)
