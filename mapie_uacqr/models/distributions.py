"""Ask a trained model for its own distribution of y, in whichever way its library offers one."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.estimates.curve import Curve
from mapie_uacqr.models.fitting import transform
from mapie_uacqr.models.from_columns import FromColumns, spread_of
from mapie_uacqr.models.outputs import predict_columns, predicts_variance
from mapie_uacqr.models.wrappers import core_of, layers, target_transforms
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from

#: Gives a curve for each row, from the model inside all wrappers and the table that it sees.
Reader = Callable[[Any, Table, Params], Curve]


def _normal(means: Floats, deviations: Floats) -> Curve:
    return Curve(np.column_stack([means - deviations, means + deviations]), np.array([-1.0, 1.0]))


def _of_columns(model: FromColumns, X: Table, params: Params) -> Curve:
    points, others = model.predict(X), spread_of(model, X)
    if model.quantiles is None:
        return _normal(points, others[:, 0])
    by_quantile = {0.5: points} | dict(zip(map(float, model.quantiles), others.T, strict=True))
    knots = np.sort(np.column_stack(list(by_quantile.values())), axis=1)  # They may cross.
    return Curve(knots, special.ndtri(sorted(by_quantile)))


def _noise_of_a_process(model: Any) -> float:
    """Return the variance that `alpha` stands for, which the predicted deviation leaves out."""
    # No public attribute holds the unit by which `normalize_y` has divided.
    return float(np.mean(model.alpha) * np.mean(getattr(model, "_y_train_std", 1.0)) ** 2)


def _of_deviations(model: Any, X: Table, params: Params) -> Curve:
    found = model.predict(X, return_std=True, **params)
    means, deviations = (as_floats(each).reshape(X.shape[0]) for each in found)
    if isinstance(model, GaussianProcessRegressor):
        deviations = np.sqrt(deviations**2 + _noise_of_a_process(model))
    return _normal(means, deviations)


def _of_variances(model: Any, X: Table, params: Params) -> Curve:
    means, variances = predict_columns(model, X, params).T
    return _normal(means, np.sqrt(variances))


def _of_ngboost(model: Any, X: Table, params: Params) -> Curve:
    law, marks = model.pred_dist(X, **params), np.linspace(-3.0, 3.0, 13)
    return Curve(np.column_stack([law.ppf(special.ndtr(mark)) for mark in marks]), marks)


def reader_of(estimator: Any) -> Reader | None:
    """Return None for a model without a distribution, or with one of a transformed target."""
    model = core_of(estimator)
    if target_transforms(estimator):
        return None
    if isinstance(model, FromColumns):
        return None if model.quantiles is None and model.std is None else _of_columns
    if comes_from(model, "catboost"):
        return _of_variances if predicts_variance(model) else None
    if hasattr(model, "pred_dist"):
        return _of_ngboost
    try:
        parameters = inspect.signature(model.predict).parameters
    except (AttributeError, TypeError, ValueError):  # Compiled code may have no signature.
        return None
    return _of_deviations if "return_std" in parameters else None


def curve_by(estimator: Any, X: Table, params: Params) -> Curve:
    """Return the distribution of each row, by a model that has a reader."""
    read, (*wrappers, model) = reader_of(estimator), layers(estimator)
    assert read is not None
    for outer, inner in zip([None, *wrappers], wrappers, strict=False):
        if not isinstance(outer, Pipeline):  # `transform` goes through nested Pipelines itself.
            X = transform(inner, X)
    return read(model, X, params)
