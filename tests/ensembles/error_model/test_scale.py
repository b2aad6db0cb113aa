"""The error scale: large and small shops each get intervals that match their own errors."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    FromColumns,
    ResidualEnsemble,
)
from mapie_uacqr.ensembles.error_model import forest_settings
from mapie_uacqr.ensembles.error_model.scale import CategoricalFeatures, ErrorScale, LinearFactor
from tests.helpers import Data, calibrated, covers, generator, mean_over_seeds, widths

pytestmark = pytest.mark.usefixtures("small_defaults")
SIZES = np.geomspace(0.01, 100, 40)


def shops(follows_forecast):
    rng, parts = generator(0), []
    for n_rows in (1600, 2400, 4000):
        shop = rng.integers(40, size=n_rows)
        forecast = rng.uniform(9, 11, n_rows) * (SIZES[shop] if follows_forecast else 1)
        X = pd.DataFrame({"forecast": forecast, "shop": [f"shop {each}" for each in shop]})
        parts += [X, rng.normal(forecast, SIZES[shop])]
    return Data(*parts)


def linear_ensemble():
    forecast = make_column_transformer(("passthrough", ["forecast"]))
    return ResidualEnsemble(
        make_pipeline(forecast, LinearRegression(fit_intercept=False)), n_estimators=30
    )


def assert_widths_match_each_shop(y_pis, data):
    sizes = SIZES[data.X_test["shop"].str.removeprefix("shop ").astype(int)]
    ratios = pd.Series(widths(y_pis) / (3.29 * sizes)).groupby(sizes).mean()
    assert ratios.between(0.6, 1.7).all()
    assert covers(y_pis, data.y_test)[sizes > 10].mean() > 0.84


@pytest.mark.parametrize("follows_forecast", [True, False])
def test_widths_match_each_shop_for_existing_predictions(follows_forecast):
    data = shops(follows_forecast)
    model = calibrated(FromColumns("forecast"), data=data, prefit=True)
    assert_widths_match_each_shop(model.predict_interval(data.X_test)[1], data)


def test_widths_match_each_shop_with_out_of_bag_calibration():
    data = shops(follows_forecast=True)
    model = CrossConformalizedQuantileRegressor(
        linear_ensemble(), 0.9, "uacqr-p", "base", "oob", random_state=0
    )
    assert_widths_match_each_shop(model.fit(data.X, data.y).predict_interval(data.X_test)[1], data)


def fit_scale(errors, codes, clusters):
    return ErrorScale.fit(
        np.zeros((len(errors), 1)), errors, CategoricalFeatures([codes], [101], clusters)
    )


@pytest.mark.parametrize("spread", [0.3, 1, 2])
def test_a_categorys_effect_is_the_log_size_of_its_errors(spread):
    rng, codes = generator(0), np.arange(8000) % 20
    logs = spread * np.where(codes % 2, 1, -1)
    found = fit_scale(rng.laplace(size=8000) * np.exp(logs), codes, np.arange(8000))
    assert np.std(found.held_out_effects - logs) < 0.1


@pytest.mark.parametrize(("start", "stop"), [(2.0, 6.0), (3.0, -1.0)])
def test_a_linear_factor_is_constant_before_its_start_and_one_at_its_stop(start, stop):
    """With an intercept of 1, the factor is (1 + u) / 2 at the fraction u >= 0 of the way."""
    covariates = start + (stop - start) * np.array([[-1], [0], [0.5], [1], [2]])
    log_factors = LinearFactor(0, start, stop, intercept=1.0).log_factor(covariates)
    np.testing.assert_allclose(np.exp(log_factors), [0.5, 0.5, 0.75, 1, 1.5])


def test_homoscedastic_errors_get_no_factor():
    def n_factors(seed):
        rng = generator(seed)
        categories = CategoricalFeatures([rng.integers(20, size=500)], [21], np.arange(500))
        found = ErrorScale.fit(rng.normal(size=(500, 1)), rng.normal(size=500), categories)
        return len(found.linear_factors) + len(found.category_effects)

    assert np.mean([n_factors(seed) for seed in range(20)]) <= 0.1


def test_a_clusters_own_errors_do_not_set_its_scale():
    rng, clusters = generator(0), np.arange(2000) // 20
    errors = rng.lognormal(0, 2, 100)[clusters] * rng.normal(size=2000)
    assert fit_scale(errors, clusters, np.arange(2000)).category_effects
    assert not fit_scale(errors, clusters, clusters).category_effects


def calibrated_on_forecasts(forecasts, seed):
    """Calibrate on forecasts whose error standard deviation is 5% of the forecast."""
    model = ConformalizedQuantileRegressor(
        FromColumns(0), prefit=True, method="uacqr-p", random_state=seed
    )
    return model.conformalize(forecasts[:, None], generator(seed).normal(forecasts, forecasts / 20))


@pytest.mark.parametrize("seed", range(3))
def test_an_interval_follows_a_forecast_between_those_seen(seed):
    new = np.array([35.0, 110.0, 400.0])
    y_pis = calibrated_on_forecasts(
        np.tile([20.0, 60.0, 200.0, 800.0], 250), seed
    ).predict_interval(new[:, None])[1]
    assert covers(y_pis, new).all()


def test_proportional_errors_are_extrapolated_beyond_the_training_forecasts():
    def coverage(seed):
        new = np.full(1000, 20_000.0)
        y_pis = calibrated_on_forecasts(np.geomspace(2, 2000, 1200), seed).predict_interval(
            new[:, None]
        )[1]
        return covers(y_pis, generator(seed + 9).normal(new, new / 20)).mean()

    assert np.mean([coverage(seed) for seed in range(3)]) > 0.75


def test_an_extreme_quantile_of_a_small_forecast_stays_on_that_forecasts_scale():
    small = np.geomspace(1, 10, 20)
    model = calibrated_on_forecasts(np.geomspace(1, 1e5, 2000), seed=0)
    assert np.median(model.predict_quantiles(small[:, None], 0.995)[:, 0] / small) < 1.6


@pytest.mark.slow
def test_allowing_for_the_design_effect_reduces_spurious_shifts_of_the_intervals(monkeypatch):
    def shifts(seed):
        rng, shop = generator(seed), np.arange(4800) // 120
        forecast = rng.uniform(9, 11, 4800) * SIZES[shop]
        errors = np.repeat(rng.normal(size=400), 12) + rng.normal(0, 0.2, 4800)
        X = pd.DataFrame({"forecast": forecast, "shop": [f"shop {each}" for each in shop]})
        model = ConformalizedQuantileRegressor(
            FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
        )
        model.conformalize(X, forecast + errors * SIZES[shop], clusters=np.arange(4800) // 12)
        y_pis = model.predict_interval(X)[1]
        return np.std((y_pis.mean(axis=1)[:, 0] - forecast) / widths(y_pis))

    with_design_effect = [shifts(seed) for seed in range(12)]
    monkeypatch.setattr(forest_settings, "_MAX_DESIGN_EFFECT", 1)
    assert mean_over_seeds(lambda seed: with_design_effect[seed] / shifts(seed), n_seeds=12) < 0.7


@pytest.mark.parametrize(("shared", "smallest", "largest"), [(0, 5, 9), (1, 25, 50)])
def test_leaves_grow_only_where_errors_are_correlated_within_clusters(shared, smallest, largest):
    rng, clusters = generator(0), np.arange(2400) // 12
    X = rng.normal(size=(2400, 1))
    y = X[:, 0] + rng.normal(size=2400) + shared * rng.normal(size=200)[clusters]
    model = ConformalizedQuantileRegressor(
        FromColumns(0), prefit=True, method="uacqr-p", random_state=0
    )
    model.conformalize(X, y, clusters=clusters)
    assert smallest <= model.ensemble_.forest_.min_samples_leaf <= largest


@pytest.mark.parametrize(("noise", "leaf_size"), [(0.1, 3), (10, 6)])
def test_leaves_are_smallest_for_accurate_forecasts_and_largest_for_useless_ones(noise, leaf_size):
    """The forecasts leave about 10% or 99% of y unexplained, beyond either end of the range."""
    rng = generator(0)
    X = rng.normal(size=(400, 1))
    model = ConformalizedQuantileRegressor(
        FromColumns(0), prefit=True, method="uacqr-p", random_state=0
    )
    model.conformalize(X, rng.normal(X[:, 0], noise))
    assert model.ensemble_.forest_.min_samples_leaf == leaf_size


@pytest.mark.parametrize("is_panel", [True, False])
def test_leaves_are_shrunk_only_where_series_share_period_effects(is_panel):
    """Out of bag, the leaves predict a period's effect well, from the other shops in that period.

    Only clustered shops whose errors differ in size are treated as a panel.
    """
    rng, clusters = generator(0), np.arange(2400) // 12
    shop, period = np.divmod(clusters, 10)
    errors = rng.permutation(np.linspace(-2, 2, 10))[period] + rng.normal(0, 0.2, 2400)
    X = pd.DataFrame({"forecast": rng.uniform(0, 1000, 2400), "period": period})
    X["shop"] = [f"shop {each}" for each in shop]
    y = X["forecast"] + errors * (np.geomspace(1, 10, 20)[shop] if is_panel else 1)
    model = ConformalizedQuantileRegressor(
        FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
    )
    fitted = model.conformalize(X, y, clusters=clusters).ensemble_._error_model
    weights = np.array([fitted.leaf_weight, fitted.fallback_leaf_weight])
    # The design effect is nearly 12, so the cap on the leaf weight is about 12**-0.5 = 0.29.
    assert (weights < 0.35).all() if is_panel else (weights >= 0.5).all()
