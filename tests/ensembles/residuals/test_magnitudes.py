"""Large and small shops: each gets intervals of the size of its own errors."""

from dataclasses import replace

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
from mapie_uacqr.ensembles.residuals.errors.magnitudes import Magnitudes
from mapie_uacqr.ensembles.residuals.errors.noise import ForestSettings
from tests.helpers import Data, calibrated, covers, generator, over_seeds, widths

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


def line():
    forecast = make_column_transformer(("passthrough", ["forecast"]))
    return ResidualEnsemble(
        make_pipeline(forecast, LinearRegression(fit_intercept=False)), n_estimators=30
    )


def assert_own_sizes(y_pis, data):
    sizes = SIZES[data.X_test["shop"].str.removeprefix("shop ").astype(int)]
    ratios = pd.Series(widths(y_pis) / (3.29 * sizes)).groupby(sizes).mean()
    assert ratios.between(0.6, 1.7).all()
    assert covers(y_pis, data.y_test)[sizes > 10].mean() > 0.84


@pytest.mark.parametrize("follows_forecast", [True, False])
def test_existing_predictions(follows_forecast):
    data = shops(follows_forecast)
    model = calibrated(FromColumns("forecast"), data=data, prefit=True)
    assert_own_sizes(model.predict_interval(data.X_test)[1], data)


def test_a_model_that_we_fit_out_of_bag():
    data = shops(follows_forecast=True)
    model = CrossConformalizedQuantileRegressor(
        line(), 0.9, "uacqr-p", "base", "oob", random_state=0
    )
    assert_own_sizes(model.fit(data.X, data.y).predict_interval(data.X_test)[1], data)


@pytest.mark.parametrize(("spread", "expected"), [(0.3, 0), (0.5, 0.17), (1, 1)])
def test_the_division_sets_in_gradually(spread, expected):
    rng, codes = generator(0), np.arange(8000) % 20
    errors = rng.laplace(size=8000) * np.exp(spread * np.where(codes % 2, 1, -1))
    found = Magnitudes.of(np.zeros(8000), errors, [codes], [21], np.arange(8000))
    assert (0 if found is None else np.log(found.held_out).std()) == pytest.approx(
        expected, abs=0.05
    )


def test_a_clusters_own_errors_do_not_set_its_size():
    rng, clusters = generator(0), np.arange(2000) // 20
    errors = rng.lognormal(0, 2, 100)[clusters] * rng.normal(size=2000)
    assert Magnitudes.of(np.zeros(2000), errors, [clusters], [101], np.arange(2000)) is not None
    assert Magnitudes.of(rng.random(2000), errors, [clusters], [101], clusters) is None


def test_a_division_that_held_out_errors_do_not_reward_is_dropped(monkeypatch):
    def reversed_sizes(points, errors, **labels):
        found = estimate(points, errors, **labels)
        return replace(found, held_out=1 / found.held_out)

    estimate = Magnitudes.of
    monkeypatch.setattr(Magnitudes, "of", reversed_sizes)
    model = calibrated(FromColumns("forecast"), data=shops(follows_forecast=True), prefit=True)
    assert model.ensemble_._magnitudes is None


@pytest.mark.slow
def test_leaves_counted_in_windows_shift_a_shops_intervals_less_by_chance(monkeypatch):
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

    in_windows = [shifts(seed) for seed in range(4)]
    monkeypatch.setattr(ForestSettings, "with_leaves_of", lambda settings, *_: settings)
    assert over_seeds(lambda seed: in_windows[seed] / shifts(seed)).low < 0.7


def test_series_of_moderately_different_sizes_keep_small_leaves():
    rng, series = generator(0), np.arange(2400) // 120
    X = pd.DataFrame({"forecast": rng.normal(size=2400), "series": series.astype(str)})
    y = rng.normal(X["forecast"], np.geomspace(1, 20, 20)[series])
    model = ConformalizedQuantileRegressor(
        FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
    )
    model.conformalize(X, y, clusters=np.arange(2400) // 12)
    assert model.ensemble_._magnitudes is not None
    assert model.ensemble_.forest_.min_samples_leaf == 10
