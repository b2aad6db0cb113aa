"""Say what a trained model's outputs mean: points, quantiles or a predictive distribution.

`read_outputs` is the one place that decides. It goes by what the model declares, in these
conventions. The values may lead to a warning or a refusal, and never to another convention.

    the model                                       is read as
    ----------------------------------------------  -----------------------------------------------
    FromColumns                                     what its arguments name
    CatBoost with RMSEWithUncertainty, any class    a normal distribution
    pred_dist(X).ppf, as in NGBoost                 that distribution
    predict(X, return_std=True)                     a normal distribution, also for several targets
    predict(X, output_type="quantiles")             a distribution, as in TabPFN and TabICL
    a frame with "loc", "scale" or "mean", "std"    a normal distribution
    one output, or a tuple that starts with one     point predictions
    a skorch net with a Gaussian likelihood loss    point predictions, from the first output
    a quantile loss, or `quantiles_`                quantiles at those levels
    any other outputs, one for each needed level    quantiles, sorted within each row

A distribution is used only if it can be read, and is centred on what `predict` returns.
"""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.errors import InvalidIndexError
from scipy import special, stats
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from mapie_uacqr.data.containers import as_floats, is_frame
from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.models.fitting import transform
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE, FromColumns, read_spread_columns
from mapie_uacqr.models.outputs import (
    PRECOMPUTED_KEY,
    Output,
    SortedOutputs,
    TargetOutput,
    call_predict,
    predict_columns,
    predicts_variance,
)
from mapie_uacqr.models.quantiles import declared_quantiles
from mapie_uacqr.models.wrappers import final_step, innermost_model, layers, target_transforms
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import warn_user

#: A function that returns each row's predictive quantile function. Its arguments are the model
#: without its wrappers, the features after any Pipeline transformers, and parameters of `predict`.
DistributionReader = Callable[[Any, Table, Params], QuantileCurve]

#: A model that can predict any quantile is evaluated at the quantile levels Φ(z) for these values
#: of z, where Φ is the standard normal CDF.
_Z_VALUES = np.linspace(-3.0, 3.0, 13)
#: The pairs of column names by which a predicted frame declares a mean and a standard deviation.
_MEAN_AND_STD_NAMES = (("loc", "scale"), ("mean", "std"))
#: A model's predictive distribution is used only if it is centred on the point predictions. If it
#: is symmetric, they may be this many standard deviations from its median. A smaller value rejects
#: models whose predictions have Monte Carlo noise. A larger one accepts the distribution of a
#: transformed target as that of y.
_CENTRE_TOLERANCE = 0.5
#: If a trained model has two outputs and does not say what they are, they are read as quantiles,
#: with a warning if they cross in more than this fraction of the rows. A smaller value warns of
#: true quantiles, and a larger one lets a mean and a standard deviation pass for quantiles.
_MAX_PAIR_CROSSING = 0.05
#: If a trained model has three or more outputs and does not say what they are, they are read as
#: quantiles, unless adjacent ones cross at a higher rate than this, which is an error. A smaller
#: value rejects quantiles at close levels, and a larger one lets several targets pass for them.
_MAX_CROSSING = 0.2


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


def _gaussian_process_noise(model: Any) -> Floats:
    """Return a Gaussian process's noise variance `alpha` for each target, in squared units of y.

    The standard deviation from `predict(return_std=True)` does not include this noise.
    """
    # With `normalize_y=True`, the noise variance refers to standardized y. Convert it back with the
    # private `_y_train_std`, since no public attribute holds y's standard deviation.
    return np.mean(model.alpha) * np.ravel(getattr(model, "_y_train_std", 1.0)) ** 2


def _predict_means_and_stds(model: Any, X: Table, params: Params) -> tuple[Floats, Floats]:
    """Return the results of `predict(return_std=True)`, each of shape (n_rows, n_targets)."""
    if is_frame(X) and comes_from(model, "sklearn", "LinearModel"):
        # scikit-learn's Bayesian linear models compute the standard deviation on X without
        # converting it, which fails for a polars frame.
        X = pd.DataFrame(as_floats(X), columns=X.columns)
    found = model.predict(X, return_std=True, **params)
    means, stds = (as_floats(each).reshape(X.shape[0], -1) for each in found)
    if isinstance(model, GaussianProcessRegressor):
        stds = np.sqrt(stds**2 + _gaussian_process_noise(model))
    return means, np.broadcast_to(stds, means.shape)


def _read_mean_and_std(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions from a model whose `predict` takes `return_std`."""
    means, stds = _predict_means_and_stds(model, X, params)
    return _normal_curve(means[:, 0], stds[:, 0])


def _read_one_target(view: TargetOutput, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions for one target of a model that predicts several."""
    params = {name: value for name, value in params.items() if name != PRECOMPUTED_KEY}
    model, X = innermost_model(view.model), _preprocess(view.model, X)
    means, stds = _predict_means_and_stds(model, X, params)
    return _normal_curve(means[:, view.column], stds[:, view.column])


def _read_mean_and_variance(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions from a model that predicts a mean and a variance."""
    means, variances = predict_columns(model, X, params).T
    return _normal_curve(means, np.sqrt(variances))


def _read_catboost(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions from CatBoost, by asking explicitly for the variance.

    By default `CatBoostRegressor` predicts the variance, and `CatBoost` the log standard deviation.
    """
    return _read_mean_and_variance(model, X, params | {"prediction_type": "RMSEWithUncertainty"})


def _read_named_columns(view: Output, X: Table, params: Params) -> QuantileCurve:
    """Return normal quantile functions from a model that predicts a data frame of means and stds.

    `view` holds the model and the position of the column of means.
    """
    frame = call_predict(view.model, X, params)
    mean = frame.columns[view.column]
    return _normal_curve(as_floats(frame[mean]), as_floats(frame[dict(_MEAN_AND_STD_NAMES)[mean]]))


def _read_ngboost(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return an NGBoost model's quantile functions, from the `ppf` of its distribution."""
    distribution = model.pred_dist(X, **params)
    knots = np.column_stack([distribution.ppf(special.ndtr(z)) for z in _Z_VALUES])
    return QuantileCurve(knots, _Z_VALUES)


def _read_quantile_output(model: Any, X: Table, params: Params) -> QuantileCurve:
    """Return quantile functions from a model whose `predict` takes `output_type="quantiles"`.

    TabPFN takes the levels as `quantiles`, and returns a list with an array for each level. TabICL
    takes them as `alphas`, and returns an array with a column for each level.
    """
    keyword = "alphas" if "alphas" in _predict_parameters(model) else "quantiles"
    options = {"output_type": "quantiles", keyword: special.ndtr(_Z_VALUES).tolist()}
    found = model.predict(X, **params | options)
    knots = as_floats(found).T if isinstance(found, list | tuple) else as_floats(found)
    if knots.shape != (X.shape[0], len(_Z_VALUES)):
        raise ValueError(f"{len(_Z_VALUES)} quantiles of {X.shape[0]} rows came as {knots.shape}")
    return QuantileCurve(np.sort(knots, axis=1), _Z_VALUES)


def _predict_parameters(model: Any) -> Collection[str]:
    """Return the parameter names of the model's `predict`, or none if it has no signature."""
    try:
        return inspect.signature(model.predict).parameters
    except (AttributeError, TypeError, ValueError):
        return ()


class _Convention(NamedTuple):
    """An interface by which models report a predictive distribution, such as `return_std=True`."""

    read: DistributionReader
    #: Whether a model, taken out of any Pipeline or other wrapper, has this interface. The default,
    #: always False, is for interfaces that cannot be recognized without calling the model.
    applies_to: Callable[[Any], bool] = lambda _: False


#: The interfaces by which models report a predictive distribution. The first that a model has is
#: used. Pickled regressors store these keys, so a key must keep its meaning.
_CONVENTIONS = {
    "FromColumns": _Convention(
        _read_from_columns,
        lambda m: isinstance(m, FromColumns) and (m.quantiles is not None or m.std is not None),
    ),
    "RMSEWithUncertainty": _Convention(
        _read_catboost, lambda m: comes_from(m, "catboost") and predicts_variance(m)
    ),
    "pred_dist": _Convention(_read_ngboost, lambda m: hasattr(m, "pred_dist")),
    "return_std": _Convention(_read_mean_and_std, lambda m: "return_std" in _predict_parameters(m)),
    "return_std of several targets": _Convention(
        _read_one_target,
        lambda m: isinstance(m, TargetOutput) and _find_convention(m.model) == "return_std",
    ),
    "output_type": _Convention(
        _read_quantile_output,
        lambda m: any(
            {"output_type", levels} <= set(_predict_parameters(m))
            for levels in ("quantiles", "alphas")
        ),
    ),
    "named columns": _Convention(_read_named_columns),
    # Only regressors pickled in storage format 5 use this key. Their thresholds were calibrated
    # with CatBoost's second output read as a variance, even if it is a log standard deviation.
    "mean and variance": _Convention(_read_mean_and_variance),
}


def _find_convention(estimator: Any) -> str | None:
    """Return the name of the interface by which the estimator reports a distribution of y.

    The name is a key of `_CONVENTIONS`. Return None if no interface is recognized, or if the
    estimator was fitted on a transformed target.
    """
    if target_transforms(estimator):
        return None
    model = innermost_model(estimator)
    return next((key for key, each in _CONVENTIONS.items() if each.applies_to(model)), None)


def find_distribution_reader(estimator: Any) -> DistributionReader | None:
    """Return the function that reads this estimator's predictive distribution, or None.

    The result is None if the model reports no distribution, or was fitted on a transformed target.
    """
    convention = _find_convention(estimator)
    return None if convention is None else _CONVENTIONS[convention].read


def _preprocess(estimator: Any, X: Table) -> Table:
    """Return X as it reaches the model inside all of the estimator's wrappers."""
    wrappers = layers(estimator)[:-1]
    for outer, inner in zip([None, *wrappers], wrappers, strict=False):
        # Apply each Pipeline's preprocessing to X once. Skip a Pipeline that is the last step of
        # another, because transforming by the outer one has already applied its steps.
        if not isinstance(outer, Pipeline):
            X = transform(inner, X)
    return X


def predict_distribution(
    estimator: Any, X: Table, params: Params, convention: str | None = None
) -> QuantileCurve:
    """Return each row's quantile function, from a trained model that reports a distribution.

    `convention` names the interface by which it does so, such as "return_std" or "pred_dist". If it
    is None, the interface is detected from the estimator.
    """
    read = _CONVENTIONS[convention].read if convention else find_distribution_reader(estimator)
    assert read is not None
    return read(innermost_model(estimator), _preprocess(estimator, X), params)


def _is_off_centre(curve: QuantileCurve, points: Floats) -> bool:
    """Return whether most point predictions are far from their predictive distribution's median.

    `curve` holds each row's quantile function. The tolerance is wide enough to include the mean.
    """
    z = np.linspace(-4.0, 4.0, 33)
    means = np.average(curve.quantiles_at_z(z), axis=1, weights=stats.norm.pdf(z))
    lower, medians, upper = curve.quantiles_at_z(np.array([-1.0, 0.0, 1.0])).T
    # Allow twice the distance from the median to the mean, because interpolated quantiles
    # understate the mean of a heavy tail. The last term allows for rounding in float32.
    tolerances = _CENTRE_TOLERANCE * (upper - lower) / 2 + 2 * np.abs(means - medians)
    is_far = np.abs(points - medians) > tolerances + 1e-6 * np.abs(medians)
    return bool(np.mean(is_far & np.isfinite(points)) > 0.5)


def _find_distribution_fault(model: Any, convention: str, X: Table, params: Params) -> str | None:
    """Return why the model's distribution cannot be used on these rows, or None if it can."""
    try:
        curve = predict_distribution(model, X, params, convention)
    except Exception as error:  # The library may fail in any way, and `predict` is known to work.
        return f"reading it failed ({type(error).__name__}: {error})"
    if not np.isfinite(curve.knots).all() or (curve.knots[:, 0] > curve.knots[:, -1]).any():
        return "it has a negative spread, or quantiles that are not finite"
    if _is_off_centre(curve, predict_columns(model, X, params)[:, 0]):
        return "its centre disagrees with predict, as when predict undoes a transform of y"
    return None


class Reading(NamedTuple):
    """What a trained model's outputs are: point predictions, quantiles or a distribution."""

    #: The user's model, or a wrapper around it that selects one output or sorts the outputs.
    model: Any
    #: The quantile level of each output. If it is empty, the first output is the point prediction.
    levels: tuple[float, ...] = ()
    #: The name of the interface by which the model reports a predictive distribution, such as
    #: "return_std". None if it reports no usable distribution.
    convention: str | None = None


def predict_or_explain(model: Any, X: Table, params: Params) -> Floats:
    """Return a prefit model's predictions, with shape (n_samples, n_outputs).

    If prediction fails, raise a `ValueError` that names the model and says what its `predict` must
    do.
    """
    try:
        return predict_columns(model, X, params)
    except (ValueError, TypeError, LookupError, AttributeError, InvalidIndexError) as error:
        if isinstance(error, NotFittedError) or isinstance(final_step(model), FromColumns):
            # Re-raise without adding advice on `predict` if the model is unfitted, or if it only
            # reads stored predictions from columns of X: those errors already name their cause.
            raise
        raise ValueError(
            f"The trained {type(model).__name__} could not predict these rows: {error}\nIts "
            "predict must take X, and return a number for each row. Wrap a model that works "
            f"otherwise, such as a forecaster, in a class whose predict does that. {HOW_TO_DECLARE}"
        ) from error


def warn_if_not_median(model: Any) -> None:
    """Warn if a prefit model used for point predictions targets a quantile other than 0.5."""
    if (declared := declared_quantiles(model)) not in ((), (0.5,)):
        warn_user(
            f"The trained {type(innermost_model(model)).__name__} predicts the quantile "
            f"{declared[0]:g}, so the point predictions will be that quantile too. For central "
            "point predictions, train it for 0.5, or pass [lower, upper, median]."
        )


def _declared_levels(estimator: Any, n_outputs: int) -> tuple[float, ...]:
    """Return each output's quantile level, from the model's loss or its attribute `quantiles_`.

    Return () unless these give one level for each output.
    """
    model = innermost_model(estimator)
    for declared in (
        declared_quantiles(model),
        getattr(model, "quantiles_", ()),
        getattr(getattr(model, "criterion_", None), "quantiles", ()),
    ):
        levels = np.ravel(declared)
        is_complete = len(levels) == n_outputs and levels.dtype.kind == "f"
        if is_complete and ((levels > 0) & (levels < 1)).all():
            return tuple(levels.tolist())
    return ()


def _crossing_rate(values: Floats) -> float:
    """Return the rate of quantile crossing in `values`, of shape (n_rows, n_outputs).

    The columns are ordered by their means, and the rate is over all rows and adjacent columns.
    """
    return float(np.mean(np.diff(values[:, np.argsort(values.mean(axis=0))]) < 0))


def warn_if_pair_crosses(name: str, values: Floats) -> None:
    """Warn if a model's two outputs, which are assumed to be quantiles, cross in too many rows.

    `values` holds the outputs, of shape (n_rows, 2), and `name` names the model in the warning.
    """
    if (rate := _crossing_rate(values)) > _MAX_PAIR_CROSSING:
        warn_user(
            f"The two outputs of {name} are read as quantiles, but they cross on {rate:.0%} of the "
            "calibration rows. If they are a mean and a spread or variance, the point predictions "
            f"are wrong and the intervals wide. {HOW_TO_DECLARE}"
        )


def _check_undeclared_outputs(name: str, values: Floats, quantiles: Sequence[float]) -> None:
    """Check that a model's outputs `values`, whose meaning it does not state, can be quantiles.

    Raise unless there is one output for each level in `quantiles`, of which the last (the median)
    is optional. Frequent crossing gives a warning for two outputs, and an error for more.
    """
    n_outputs = values.shape[1]
    fits_the_levels = len(quantiles) - n_outputs in (0, 1)
    if fits_the_levels and n_outputs == 2:
        warn_if_pair_crosses(name, values)
    elif not fits_the_levels or _crossing_rate(values) > _MAX_CROSSING:
        raise ValueError(
            f"The trained {name} has {n_outputs} outputs, which are not the quantiles "
            f"{[round(q, 9) for q in quantiles]}. For several targets, use "
            f"MultiOutputConformalRegressor. {HOW_TO_DECLARE}"
        )


def read_outputs(model: Any, quantiles: Sequence[float], X: Table, params: Params) -> Reading:
    """Determine whether a trained model gives point predictions, quantiles or a distribution.

    The module's docstring lists the rules. `quantiles` are the levels that the caller needs, with
    the median last. The model is run on X with the `predict` parameters `params`, to count its
    outputs and to check that their values fit the interpretation.
    """
    values, convention = predict_or_explain(model, X, params), _find_convention(model)
    n_outputs, inner = values.shape[1], innermost_model(model)
    if isinstance(inner, FromColumns):
        ends_and_median = (min(quantiles), max(quantiles), 0.5)
        return Reading(model, ends_and_median if n_outputs > 1 else (), convention)
    name = type(innermost_model(inner.model) if isinstance(inner, Output) else inner).__name__
    if n_outputs > 1 and not predicts_variance(model):
        if levels := _declared_levels(model, n_outputs):
            return Reading(model, levels)
        columns = list(getattr(call_predict(model, X, params), "columns", ()))
        means = [mean for mean, std in _MEAN_AND_STD_NAMES if mean in columns and std in columns]
        if not means:
            _check_undeclared_outputs(name, values, quantiles)
            return Reading(SortedOutputs(model), tuple(sorted(quantiles[:n_outputs])))
        model, convention = Output(model, columns.index(means[0])), "named columns"
    warn_if_not_median(model)
    if convention and (fault := _find_distribution_fault(model, convention, X, params)):
        warn_user(
            f"Only the point predictions of {name} are used, and not its own distribution "
            f"({convention}), because {fault}. {HOW_TO_DECLARE}"
        )
        return Reading(model)
    return Reading(model, convention=convention)
