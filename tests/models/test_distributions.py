"""A trained model's own predictive distribution is the starting point of its intervals."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns
from tests.helpers import (
    DATA,
    Data,
    calibrated,
    catboost,
    coverage_error,
    covers,
    generator,
    make_data,
    mean_over_seeds,
    widths,
)

FEW = make_data(n_calib=80)
DECILES = {decile / 10: f"p{decile}0" for decile in range(1, 10)}


class LikeNGBoost:
    def predict(self, X):
        return 2 * X[:, 0]

    def pred_dist(self, X):
        return stats.norm(self.predict(X), 1.2 + 0.5 * X[:, 1])


def in_wrappers():
    search = GridSearchCV(make_pipeline(StandardScaler(), BayesianRidge()), {}, cv=2)
    model = make_pipeline(make_pipeline(StandardScaler(with_std=False), search)).fit(*DATA[:2])
    return model, lambda X: search.best_estimator_.predict(X - DATA.X.mean(0), return_std=True)


def gaussian_process():
    model = GaussianProcessRegressor(RBF(3), alpha=0.2, optimizer=None, normalize_y=True)

    def with_noise(X):
        means, deviations = model.predict(X, return_std=True)
        return means, np.sqrt(deviations**2 + 0.2 * DATA.y.var())

    return model.fit(*DATA[:2]), with_noise


def booster():
    model = catboost(loss_function="RMSEWithUncertainty").fit(*DATA[:2])
    return model, lambda X: (model.predict(X)[:, 0], np.sqrt(model.predict(X)[:, 1]))


def like_ngboost():
    return LikeNGBoost(), lambda X: (2 * X[:, 0], 1.2 + 0.5 * X[:, 1])


@pytest.mark.parametrize("make", [booster, like_ngboost])
def test_with_few_rows_the_widths_are_linear_in_a_std_that_varies(make):
    trained, mean_and_std = make()
    points, y_pis = calibrated(trained, data=FEW, prefit=True).predict_interval(FEW.X_test)
    means, deviations = mean_and_std(FEW.X_test)
    np.testing.assert_allclose(points, means)
    np.testing.assert_allclose(y_pis.mean(axis=1)[:, 0], means)
    slope, intercept = np.polyfit(deviations, widths(y_pis), 1)
    assert slope > -1e-9
    np.testing.assert_allclose(widths(y_pis), intercept + slope * deviations)


@pytest.mark.parametrize("make", [in_wrappers, gaussian_process])
def test_few_rows_calibrate_one_factor_on_the_std_without_a_warning(make):
    trained, mean_and_std = make()
    means, deviations = mean_and_std(FEW.X_calib)
    factor = np.sort(np.abs(FEW.y_calib - means) / deviations)[math.ceil(0.9 * 81) - 1]
    points, y_pis = calibrated(trained, data=FEW, prefit=True).predict_interval(FEW.X_test)
    means, deviations = mean_and_std(FEW.X_test)
    np.testing.assert_allclose(points, means)
    np.testing.assert_allclose(y_pis[..., 0].T, means + np.outer([-factor, factor], deviations))


def forecasts(n_rows, seed, hidden=0.0):
    """Return a table of normal forecasts (mean, sd and deciles), and the targets.

    The forecasts are exact if `hidden` is 0. Otherwise the true standard deviation is 1 + `hidden`
    times larger where the column "noisy" is 1.
    """
    rng = generator(seed)
    X = pd.DataFrame({"mean": rng.normal(size=n_rows), "sd": rng.lognormal(0, 0.7, n_rows)})
    X["noisy"] = rng.integers(2, size=n_rows)
    for quantile, name in DECILES.items():
        X[name] = stats.norm.ppf(quantile, X["mean"], X["sd"])
    return X, rng.normal(X["mean"], X["sd"] * (1 + hidden * X["noisy"]))


@pytest.mark.parametrize("n_rows", [90, 1000])
@pytest.mark.parametrize("spread", [{"std": "sd"}, {"quantiles": DECILES}], ids=["std", "deciles"])
@pytest.mark.usefixtures("small_defaults")
def test_intervals_quantiles_and_cdf_hold_beyond_the_given_quantile_levels(spread, n_rows):
    model = ConformalizedQuantileRegressor(FromColumns("mean", **spread), 0.95, True, "uacqr-p")
    model.set_params(random_state=0).conformalize(*forecasts(n_rows, 0))
    X, y = forecasts(2000, 1)
    tolerance = 4 * coverage_error(0.95, min(n_rows, 500), 2000)
    for y_pis in (
        model.predict_interval(X)[1],
        model.predict_interval(X, minimize_interval_width=True)[1],
        model.predict_quantiles(X, [0.025, 0.975])[..., None],
    ):
        assert covers(y_pis, y).mean() == pytest.approx(0.95, abs=tolerance)
        assert stats.spearmanr(widths(y_pis), X["sd"]).statistic > 0.9
    assert model.predict_cdf(X, X["mean"] + X["sd"]).mean() == pytest.approx(0.84, abs=0.15)


def test_crossed_quantiles_are_sorted():
    (X, y), crossed = forecasts(90, 0), DECILES | {0.1: "p90", 0.9: "p10"}
    data = Data(X, y, X, y, X, y)
    found = [
        calibrated(FromColumns("p50", quantiles=q), data=data, prefit=True)
        for q in (DECILES, crossed)
    ]
    np.testing.assert_array_equal(*(model.predict_interval(X)[1] for model in found))


@pytest.mark.parametrize(("hidden", "max_ratio"), [(0, 1.02), (4, 0.9)])
@pytest.mark.slow
def test_the_residual_forest_departs_from_the_given_distribution_only_if_that_helps(
    hidden, max_ratio
):
    def score_ratio(seed):
        """Return the interval score relative to that of rescaling the forecast's sd alone."""
        data = Data(None, None, *forecasts(1200, seed, hidden), *forecasts(3000, 99, hidden))
        model = calibrated(FromColumns("mean", std="sd"), data=data, prefit=True)
        errors = [np.abs(y - X["mean"]) for X, y in (data[2:4], data[4:])]
        half = np.quantile(errors[0] / data.X_calib["sd"], 0.9) * data.X_test["sd"]
        return -model.score(*data[4:]) / np.mean(2 * half + 20 * np.maximum(errors[1] - half, 0))

    assert mean_over_seeds(score_ratio) < max_ratio
