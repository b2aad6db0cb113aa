"""A wild target does not set the scale, and a floor that sets a cutoff is told."""

import numpy as np
import pytest

from mapie_uacqr import CrossConformalizedQuantileRegressor, UACQRWarning
from mapie_uacqr.targets.scale import span_of, without_strays
from tests.helpers import DATA, ENSEMBLES, calibrated, forest, lightgbm, make_data, widths

LARGE = make_data(300, 300, 300)


@pytest.mark.parametrize("typos", [[1e6], [-1e9], [999_999, 99_999, -9999]])
def test_strays_are_pulled_in_and_nothing_else(typos):
    y = np.append(typos, LARGE.y)
    expected = np.clip(y, LARGE.y.min(), LARGE.y.max())
    np.testing.assert_array_equal(without_strays(y), expected)
    assert span_of(y) == span_of(LARGE.y) == np.ptp(LARGE.y)


def test_a_heavy_tail_a_rare_value_and_a_small_population_are_no_strays():
    rng = np.random.default_rng(0)
    rare = np.where(np.arange(500) < 3, 50.0, 0)
    population = rng.normal(size=500) + 1000 * (np.arange(500) < 10)
    for y in (rng.lognormal(0, 2, 500), rare, population):
        np.testing.assert_array_equal(without_strays(y), y)


@pytest.mark.parametrize("typo", [999_999, -1e8])
@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        (None, "uacqr-p"),
        (ENSEMBLES["default residual"](), "uacqr-s"),
        (lightgbm(objective="quantile"), "uacqr-p"),
    ],
    ids=["forest", "residual", "booster"],
)
def test_a_mistyped_target_widens_neither_intervals_nor_quantiles(estimator, method, typo):
    model = calibrated(estimator, method, LARGE._replace(y=np.append(typo, LARGE.y[1:])))
    assert widths(model.predict_interval(LARGE.X_test)[1]).mean() < 6  # The noise needs 3.9.
    assert np.ptp(model.predict_quantiles(LARGE.X_test, [0.01, 0.99]), axis=1).mean() < 10


def closed_in_training():
    """Half of the shops sold nothing in training, and a third of those sell later."""
    opened = np.random.default_rng(0).random(300) < 1 / 3
    return LARGE._replace(
        y=np.where(LARGE.X[:, 2] > 0, LARGE.y + 10, 0),
        y_calib=np.where((LARGE.X_calib[:, 2] > 0) | opened, LARGE.y_calib + 10, 0),
    )


@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s", "cqr-r", "cqr-m", "dcp"])
def test_a_floor_that_decides_the_cutoff_is_told_and_the_advice_works(method):
    data = closed_in_training()
    model = calibrated(forest(), method, data)
    with pytest.warns(UACQRWarning, match="disagreement that is nearly zero.*'cqr'"):
        model.predict_interval(data.X_test)
    model.set_params(method="cqr").conformalize(*data[2:4])
    assert widths(model.predict_interval(data.X_test)[1]).mean() < 25


def test_across_folds_too():
    rare = np.random.default_rng(0).random(300) < 0.04
    y = np.where(LARGE.X[:, 2] > 0, LARGE.y + 10, rare)
    model = CrossConformalizedQuantileRegressor(forest(), 0.99, "uacqr-s", cv=3, random_state=0)
    with pytest.warns(UACQRWarning, match="disagreement that is nearly zero"):
        model.fit(LARGE.X, y).predict_interval(DATA.X_test)
