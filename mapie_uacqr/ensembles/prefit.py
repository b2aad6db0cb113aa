"""Say what a fitted estimator is, and present it as an ensemble. It is never changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandas.errors import InvalidIndexError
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
from mapie_uacqr.ensembles.residuals.trained import OwnDistribution, PointEnsemble
from mapie_uacqr.ensembles.transformed import TransformedEnsemble
from mapie_uacqr.ensembles.user_defined import adapted, follows_protocol
from mapie_uacqr.estimates.requests import POINTS
from mapie_uacqr.models.distributions import reader_of
from mapie_uacqr.models.fitting import transform
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.models.outputs import (
    Between,
    Output,
    columns_of,
    predict_column,
    predict_columns,
    predicts_variance,
    transformers_of,
)
from mapie_uacqr.models.quantiles import declared_quantiles
from mapie_uacqr.models.wrappers import core_of, final_step
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import keeping_notices, tell

#: The rows on which models are tried, to see what they predict.
_PROBE = 500


def _check_order(ensemble: PerQuantileModels, X: Table, params: Params) -> None:
    """Try every model of a list, and warn if their predictions are not in the quantiles' order."""
    order = np.argsort(ensemble.quantiles_)
    for models in ensemble.estimators_:
        values = np.column_stack([predict_column(model, X, params) for model in models])[:, order]
        ends, middle = values[:, [0, -1]], values[:, 1:-1]
        # Neighbouring quantiles may well cross. These do so only in a list that is mixed up.
        wrong = (ends[:, :1] > ends[:, 1:]) | (middle < ends[:, :1]) | (middle > ends[:, 1:])
        if wrong.any(axis=1).mean() > 0.5:
            tell(
                "The prefit models seem to be in the wrong order: their predictions cross on most "
                "rows. Pass [lower, upper, median], with a pair for each level before the median."
            )
            return


def _listed(models: Any, quantiles: Sequence[float], X: Table, params: Params) -> Any:
    ensemble = PerQuantileModels.from_fitted(models, quantiles, X)
    _check_order(ensemble, X, params)
    return ensemble


def tried(model: Any, X: Table, params: Params) -> Floats:
    """Predict all outputs, and name the model if it cannot."""
    try:
        return predict_columns(model, X, params)
    except (ValueError, TypeError, LookupError, AttributeError, InvalidIndexError) as error:
        if isinstance(error, NotFittedError) or isinstance(final_step(model), FromColumns):
            raise  # It names the cause already.
        raise ValueError(
            f"The trained {type(model).__name__} could not predict these rows: {error}\nIts "
            "predict must take X, and return a number for each row. Wrap a model that works "
            "otherwise, such as a forecaster, in a class whose predict does that."
        ) from error


def _output(model: Any, declared: Sequence[float], quantile: float) -> Output | Between:
    """Return the nearest output, which calibration corrects. Nothing would correct a median."""
    order = np.argsort(declared)
    marks = special.ndtri(np.take(declared, order))
    if quantile == 0.5 and marks[0] < 0 < marks[-1] and np.abs(marks).min() > 1e-6:
        above = int(marks.searchsorted(0))
        weight = -marks[above - 1] / (marks[above] - marks[above - 1])
        return Between(model, order[above - 1 : above + 1].tolist(), float(weight))
    return Output(model, int(np.argmin(np.abs(np.subtract(declared, quantile)))))


def check_is_central(model: Any) -> None:
    """Warn of a trained point model that is set to another quantile than the median."""
    if (declared := declared_quantiles(model)) not in ((), (0.5,)):
        tell(
            f"The trained {type(core_of(model)).__name__} predicts the quantile {declared[0]:g}, "
            "and so will predict. For central points, train it for 0.5, or pass "
            "[lower, upper, median]."
        )


def _are_mean_and_spread(values: Floats) -> bool:
    """Tell whether two outputs are no quantiles, which rise in order or at least move together."""
    if values.shape[1] != 2 or np.mean(values[:, 0] <= values[:, 1]) > 0.99:
        return False
    first, second = values.T
    return bool((second >= 0).all() or np.std(first - second) > min(first.std(), second.std()))


def _by_outputs(model: Any, quantiles: Sequence[float], X: Table, params: Params) -> Any:
    """Read one output as a point model, and several as a list of quantile models."""
    values, declared = tried(model, X, params), declared_quantiles(model)
    if isinstance(final_step(model), FromColumns) and values.shape[1] > 1:
        declared = (min(quantiles), max(quantiles), 0.5)
        return _listed([_output(model, declared, q) for q in quantiles], quantiles, X, params)
    n_outputs, name = values.shape[1], type(core_of(model)).__name__
    if n_outputs == 1 or predicts_variance(model):
        check_is_central(model)
        kind = PointEnsemble if reader_of(model) is None else OwnDistribution
        return kind.from_fitted(model, columns_of(model, X))
    if len(declared) != n_outputs:
        if _are_mean_and_spread(values):
            tell(
                f"{name} has two outputs, which are read as a mean and its variance or spread. "
                "Only the mean is used. To use both, pass them in X, with FromColumns(std=...)."
            )
            return PointEnsemble.from_fitted(model, columns_of(model, X))
        ranks = np.argsort(values.mean(axis=0))
        in_order = np.mean(np.diff(values[:, ranks]) >= 0) > 0.8
        if len(quantiles) - n_outputs not in (0, 1) or not in_order:
            raise ValueError(
                f"The trained {name} has {n_outputs} outputs, which are not the quantiles "
                f"{[round(q, 9) for q in quantiles]}. For several targets, use "
                "MultiOutputConformalRegressor."
            )
        declared = tuple(np.sort(quantiles[:n_outputs])[np.argsort(ranks)])
    wanted = quantiles if n_outputs > 2 else quantiles[:-1]
    return PerQuantileModels.from_fitted([_output(model, declared, q) for q in wanted], wanted, X)


def _check_is_fitted(model: Any) -> None:
    try:
        check_is_fitted(model)
    except NotFittedError as error:
        raise NotFittedError(
            f"{type(model).__name__} is not fitted. Fit it first, or let a regressor of "
            "mapie_uacqr fit it (prefit=False)."
        ) from error


def _is_quantile_net(estimator: Any, X: Table, params: Params) -> bool:
    net = final_step(estimator)
    if not comes_from(net, "skorch") or predicts_variance(net):
        return False
    if not net.initialized_:
        return True  # `EpochEnsemble` says so.
    rows = transform(estimator, X)
    values = import_networks("point").TrainedModule.of(net.module_).predict(rows, **params)
    values = values.reshape(rows.shape[0], -1)
    is_ours = comes_from(net.criterion_, "mapie_uacqr")
    return values.shape[1] > 1 and (is_ours or not _are_mean_and_spread(values))


def fitted_ensemble(
    estimator: Any,
    quantiles: Sequence[float],
    X: Table,
    params: Params,
    name: str,
    *,
    as_in_mapie: bool = False,
) -> Ensemble:
    """Return a fitted estimator as an ensemble. Lists and nets predict `quantiles`, in order.

    Some rows of `X` show what it predicts, and `name` is for errors about their columns.
    With `as_in_mapie`, a target transform is ignored.
    """
    X, params = take_rows(X, slice(_PROBE)), take_params(params, slice(_PROBE), X.shape[0])
    model = final_step(estimator)
    leading = estimator
    while isinstance(leading, list | tuple | np.ndarray) and len(leading):
        leading = leading[0]
    with keeping_notices():  # The caller checks the whole table.
        X = columns_of(leading, X).checked(X, name).X
    if isinstance(estimator, list | tuple | np.ndarray):
        ensemble = _listed(estimator, quantiles, X, params)
    else:
        check_is_regressor(estimator)
        if isinstance(model, (BaseEnsemble, *FORESTS)):
            _check_is_fitted(model)
        if isinstance(model, FORESTS):
            return QuantileForestEnsemble.from_fitted(estimator)
        if follows_protocol(model) or _is_quantile_net(estimator, X, params):
            last = model
            if not follows_protocol(model):
                last = import_networks("ensemble").EpochEnsemble.from_fitted(model, quantiles)
            if model is estimator:
                return adapted(last)
            return PipelineEnsemble.from_fitted(estimator, last)
        if comes_from(model, "torch", "Module"):
            estimator = import_networks("point").TrainedModule.of(model)
        if not hasattr(estimator, "predict"):
            raise ValueError(
                f"Invalid estimator: {model!r}. A prefit estimator needs `predict`, or must be an "
                "iterable of three fitted models (lower, upper, median)."
            )
        ensemble = _by_outputs(estimator, quantiles, X, params)
    if as_in_mapie or not (transformers := transformers_of(leading)):
        return ensemble
    points = ensemble.estimate(Batch(X, params), POINTS).points
    return TransformedEnsemble.from_fitted(ensemble, transformers, points)
