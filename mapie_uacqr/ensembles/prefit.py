"""Wrap a prefit model as an ensemble, without refitting or modifying the model.

The model may be a list of quantile models, a forest, an ensemble, a neural network, a model with an
output for each quantile, or a model that gives point predictions only. Its type decides how it is
wrapped, and where that is not enough, `read_outputs` says what its outputs mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.forests.ensemble import FORESTS, QuantileForestEnsemble
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.pipeline import PipelineEnsemble
from mapie_uacqr.ensembles.recipe import check_is_regressor, import_networks
from mapie_uacqr.ensembles.refits.per_quantile import PerQuantileModels
from mapie_uacqr.ensembles.residuals.trained import DistributionEnsemble, PointEnsemble
from mapie_uacqr.ensembles.transformed import TransformedEnsemble
from mapie_uacqr.ensembles.user_defined import as_ensemble, follows_protocol
from mapie_uacqr.estimates.requests import POINT_REQUEST
from mapie_uacqr.models.distributions import read_outputs, warn_if_pair_crosses
from mapie_uacqr.models.fitting import (
    takes_columns_by_name,
    transform,
    warn_if_snapshots_are_unused,
)
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE, FromColumns
from mapie_uacqr.models.outputs import (
    InterpolatedQuantile,
    Output,
    fitted_target_transformers,
    predict_column,
    predicts_variance,
    reported_columns,
)
from mapie_uacqr.models.wrappers import final_step, innermost_model
from mapie_uacqr.utils.aliases import Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import collect_warnings, warn_user

#: The number of rows that a prefit model predicts so that its outputs can be inspected. Too few
#: rows make the checks on the order of the outputs noisy, and too many waste time.
_N_PROBE_ROWS = 500


def _warn_if_out_of_order(ensemble: PerQuantileModels, X: Table, params: Params) -> None:
    """Warn if a list of prefit quantile models seems to be in the wrong order.

    The sign of a wrong order is that, on most rows of X, the lowest quantile exceeds the highest
    one, or another quantile lies outside these two.
    """
    order = np.argsort(ensemble.quantiles_)
    for models in ensemble.estimators_:
        values = np.column_stack([predict_column(model, X, params) for model in models])[:, order]
        ends, middle = values[:, [0, -1]], values[:, 1:-1]
        # To detect a list of models in the wrong order, compare each model only with those for the
        # lowest and highest quantile levels. Adjacent levels often cross even in the right order.
        crosses = (ends[:, :1] > ends[:, 1:]) | (middle < ends[:, :1]) | (middle > ends[:, 1:])
        if crosses.any(axis=1).mean() > 0.5:
            warn_user(
                "The prefit models seem to be in the wrong order: their predictions cross on most "
                "rows. Pass [lower, upper, median], with a pair for each level before the median."
            )
            return


def _ensemble_from_list(models: Any, quantiles: Sequence[float], X: Table, params: Params) -> Any:
    """Return an ensemble of prefit models, one per quantile level, and check their order."""
    ensemble = PerQuantileModels.from_fitted(models, quantiles, X)
    _warn_if_out_of_order(ensemble, X, params)
    return ensemble


def _output_for_quantile(
    model: Any, output_quantiles: Sequence[float], quantile: float
) -> Output | InterpolatedQuantile:
    """Return a single-output view of a multi-quantile model, which predicts `quantile`.

    `output_quantiles` holds the level of each output. The output with the nearest level is used,
    since calibration corrects the ends of an interval. Calibration does not correct the median, so
    a missing median is interpolated between the outputs on either side of it, linearly in the
    normal scores of their levels.
    """
    order = np.argsort(output_quantiles)
    normal_scores = special.ndtri(np.take(output_quantiles, order))
    if (
        quantile == 0.5
        and normal_scores[0] < 0 < normal_scores[-1]
        and np.abs(normal_scores).min() > 1e-6
    ):
        above = int(normal_scores.searchsorted(0))
        weight = -normal_scores[above - 1] / (normal_scores[above] - normal_scores[above - 1])
        return InterpolatedQuantile(model, order[above - 1 : above + 1].tolist(), float(weight))
    return Output(model, int(np.argmin(np.abs(np.subtract(output_quantiles, quantile)))))


def _ensemble_from_outputs(model: Any, quantiles: Sequence[float], X: Table, params: Params) -> Any:
    """Wrap a prefit model according to whether it predicts a distribution, a point or quantiles."""
    model, levels, convention = read_outputs(model, quantiles, X, params)
    if convention is not None:
        ensemble = DistributionEnsemble.from_fitted(model, reported_columns(model, X))
        return ensemble.set_params(convention=convention)
    if not levels:
        return PointEnsemble.from_fitted(model, reported_columns(model, X))
    wanted = quantiles if len(levels) > 2 else quantiles[:-1]
    outputs = [_output_for_quantile(model, levels, q) for q in wanted]
    if isinstance(final_step(model), FromColumns):
        return _ensemble_from_list(outputs, wanted, X, params)
    return PerQuantileModels.from_fitted(outputs, wanted, X)


def _check_is_fitted(model: Any) -> None:
    """Raise a `NotFittedError` that suggests `prefit=False` if the model is not fitted."""
    try:
        check_is_fitted(model)
    except NotFittedError as error:
        raise NotFittedError(
            f"{type(model).__name__} is not fitted. Fit it first, or let a regressor of "
            "mapie_uacqr fit it (prefit=False)."
        ) from error


def _why_not_epoch_ensemble(
    estimator: Any, quantiles: Sequence[float], X: Table, params: Params
) -> str | None:
    """Return why `EpochEnsemble` cannot run the estimator's skorch net, or None if it can.

    The net must take a single input array, and predict several quantiles that are the unchanged
    outputs of its PyTorch module. Unless its loss function declares the quantile levels, the number
    of outputs must be within one of len(`quantiles`), to allow for no median or for an extra mean.
    """
    net = final_step(estimator)
    if not comes_from(net, "skorch"):
        return "it is inside another estimator"
    if predicts_variance(net):
        return "it predicts a mean and a variance"
    if not net.initialized_:
        # An untrained net has no outputs to inspect. Treat it as a quantile network, so that the
        # attempt to wrap it as one raises a clear error that the net is not fitted.
        return None
    rows = transform(estimator, X)
    if takes_columns_by_name(net, rows):
        return "it takes its columns by name"
    point = import_networks("point")
    if point.alters_outputs(net, rows, params):
        return "its class overrides how it predicts"
    values = point.TrainedModule.from_module(net.module_).predict(rows, **params)
    n_outputs = values.size // rows.shape[0]
    if n_outputs == 1:
        return "it has one output"
    if hasattr(net.criterion_, "quantiles"):
        return None
    if n_outputs == 2:
        warn_if_pair_crosses(type(net).__name__, values.reshape(-1, 2))
    return None if abs(n_outputs - len(quantiles)) <= 1 else f"it has {n_outputs} outputs"


def ensemble_from_prefit(
    estimator: Any,
    quantiles: Sequence[float],
    X: Table,
    params: Params,
    name: str,
    *,
    as_in_mapie: bool = False,
) -> Ensemble:
    """Return a prefit estimator as an `Ensemble`.

    Parameters
    ----------
    estimator : fitted model, or list of fitted models
        The user's model, which is not modified.
    quantiles : sequence of float
        The quantile levels needed. A list of models, or the outputs of a network, are taken to
        predict these levels in this order.
    X : table of shape (n_samples, n_features)
        The first rows are predicted, to find out what the model's outputs are.
    params : dict
        Passed to the model's `predict`.
    name : str
        The name of the caller, for error messages about the columns of X.
    as_in_mapie : bool, default=False
        If True, build intervals on the scale of y, as MAPIE does, even for a model that
        transforms its target.
    """
    X, params = (
        take_rows(X, slice(_N_PROBE_ROWS)),
        take_params(params, slice(_N_PROBE_ROWS), X.shape[0]),
    )
    model = final_step(estimator)
    first_model = estimator
    while isinstance(first_model, list | tuple | np.ndarray) and len(first_model):
        first_model = first_model[0]
    # X has been cut to its first rows, which serve only to inspect the model's outputs. Silence
    # validation warnings about them, which would be repeated when the caller validates all of X.
    with collect_warnings():
        X = reported_columns(first_model, X).checked_batch(X, name).X
    if isinstance(estimator, list | tuple | np.ndarray):
        ensemble = _ensemble_from_list(estimator, quantiles, X, params)
    else:
        check_is_regressor(estimator)
        if isinstance(model, (BaseEnsemble, *FORESTS)):
            _check_is_fitted(model)
        if isinstance(model, FORESTS):
            return QuantileForestEnsemble.from_fitted(estimator)
        if follows_protocol(model) or not (
            reason := _why_not_epoch_ensemble(estimator, quantiles, X, params)
        ):
            final_ensemble = model
            if not follows_protocol(model):
                final_ensemble = import_networks("ensemble").wrap_checked_net(model, quantiles)
            if model is estimator:
                return as_ensemble(final_ensemble)
            return PipelineEnsemble.from_fitted(estimator, final_ensemble)
        warn_if_snapshots_are_unused(innermost_model(model), reason)
        if comes_from(model, "torch", "Module"):
            estimator = import_networks("point").TrainedModule.from_module(model)
        if not hasattr(estimator, "predict"):
            raise ValueError(
                f"Invalid estimator: {model!r}. A prefit estimator needs `predict`, or must be an "
                f"iterable of three fitted models (lower, upper, median). {HOW_TO_DECLARE}"
            )
        ensemble = _ensemble_from_outputs(estimator, quantiles, X, params)
    if as_in_mapie or not (transformers := fitted_target_transformers(first_model)):
        return ensemble
    points = ensemble.estimate(Batch(X, params), POINT_REQUEST).points
    return TransformedEnsemble.from_fitted(ensemble, transformers, points)
