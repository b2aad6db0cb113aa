"""Read a trained model's predictive distribution of y, in the way that its library offers.

The sources are the columns named in `FromColumns`, `predict(return_std=True)` as in scikit-learn,
CatBoost's predicted variance, and `pred_dist` as in NGBoost.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.models.fitting import transform
from mapie_uacqr.models.from_columns import FromColumns, read_spread_columns
from mapie_uacqr.models.outputs import predict_columns, predicts_variance
from mapie_uacqr.models.wrappers import innermost_model, layers, target_transforms
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from

#: A function that returns each row's predictive quantile function. Its arguments are the model
#: without its wrappers, the features after any Pipeline transformers, and parameters of `predict`.
DistributionReader = Callable[[Any, Table, Params], QuantileCurve]


def _normal_curve(means: Floats, stds: Floats) -> QuantileCurve:
    """Return normal quantile functions, each stored as its two quantiles at mean ± 1 std."""
    return QuantileCurve(np.column_stack([means - stds, means + stds]), np.array([-1.0, 1.0]))


def _read_from_columns(model: FromColumns, X: Table, params: Params) -> QuantileCurve:
    """Return each row's quantile function, from quantiles or a std stored in columns of X."""
    points, others = model.predict(X), read_spread_columns(model, X)
    if model.quantiles is None:
        return _normal_curve(points, others[:, 0])
    by_quantile = {0.5: points} | dict(zip(map(float, model.quantiles), others.T, strict=True))
    # Sort each row's quantiles, because the user's columns may cross and a quantile function must
    # not decrease.
    knots = np.sort(np.column_stack(list(by_quantile.values())), axis=1)
    return QuantileCurve(knots, special.ndtri(sorted(by_quantile)))


def _gaussian_process_noise(model: Any) -> float:
    """Return a Gaussian process's noise variance `alpha`, in squared units of y.

    The standard deviation from `predict(return_std=True)` does not include this noise.
    """
    # With `normalize_y=True`, the noise variance refers to standardized y. Convert it back with the
    # private `_y_train_std`, since no public attribute holds y's standard deviation.
    return float(np.mean(model.alpha) * np.mean(getattr(model, "_y_train_std", 1.0)) ** 2)


def _read_mean_and_std(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions from a model whose `predict` takes `return_std`."""
    found = model.predict(X, return_std=True, **params)
    means, stds = (as_floats(each).reshape(X.shape[0]) for each in found)
    if isinstance(model, GaussianProcessRegressor):
        stds = np.sqrt(stds**2 + _gaussian_process_noise(model))
    return _normal_curve(means, stds)


def _read_mean_and_variance(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions from a model that predicts a mean and a variance."""
    means, variances = predict_columns(model, X, params).T
    return _normal_curve(means, np.sqrt(variances))


def _read_ngboost(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return an NGBoost model's quantile functions, from 13 quantiles from Φ(-3) to Φ(3)."""
    distribution, z_values = model.pred_dist(X, **params), np.linspace(-3.0, 3.0, 13)
    return QuantileCurve(
        np.column_stack([distribution.ppf(special.ndtr(z)) for z in z_values]), z_values
    )


def find_distribution_reader(estimator: Any) -> DistributionReader | None:
    """Return the function that reads this estimator's predictive distribution, or None.

    The result is None if the model reports no distribution, or was fitted on a transformed target.
    """
    model = innermost_model(estimator)
    if target_transforms(estimator):
        return None
    if isinstance(model, FromColumns):
        return None if model.quantiles is None and model.std is None else _read_from_columns
    if comes_from(model, "catboost"):
        return _read_mean_and_variance if predicts_variance(model) else None
    if hasattr(model, "pred_dist"):
        return _read_ngboost
    try:
        parameters = inspect.signature(model.predict).parameters
    except (AttributeError, TypeError, ValueError):
        # A compiled `predict` may have no signature, so assume that it does not take `return_std`.
        return None
    return _read_mean_and_std if "return_std" in parameters else None


def predict_distribution(estimator: Any, X: Table, params: Params) -> QuantileCurve:
    """Return each row's quantile function, from a trained model that reports a distribution."""
    read, (*wrappers, model) = find_distribution_reader(estimator), layers(estimator)
    assert read is not None
    for outer, inner in zip([None, *wrappers], wrappers, strict=False):
        # Apply each Pipeline's preprocessing to X once. Skip a Pipeline that is the last step of
        # another, because transforming by the outer one has already applied its steps.
        if not isinstance(outer, Pipeline):
            X = transform(inner, X)
    return read(model, X, params)
