"""Outliers do not set the scale of y, and a threshold driven by near-zero spreads warns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    UACQRWarning,
)
from mapie_uacqr.data.target.scale import clip_isolated_outliers, robust_range
from tests.helpers import (
    ENSEMBLES,
    Data,
    calibrated,
    covers,
    forest,
    generator,
    intervals,
    lightgbm,
    make_data,
    mostly_slow,
    widths,
)

LARGE = make_data(300, 300, 300)


@pytest.mark.parametrize("typos", [[1e6], [-1e9], [999_999, 99_999, -9999]])
def test_only_isolated_outliers_are_clipped(typos):
    y = np.append(typos, LARGE.y)
    expected = np.clip(y, LARGE.y.min(), LARGE.y.max())
    np.testing.assert_array_equal(clip_isolated_outliers(y), expected)
    assert robust_range(y) == robust_range(LARGE.y) == np.ptp(LARGE.y)


def test_a_heavy_tail_a_rare_value_and_a_small_population_are_not_clipped():
    rng = generator(0)
    rare = np.where(np.arange(500) < 3, 50.0, 0)
    population = rng.normal(size=500) + 1000 * (np.arange(500) < 10)
    for y in (rng.lognormal(0, 2, 500), rare, population):
        np.testing.assert_array_equal(clip_isolated_outliers(y), y)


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
    with pytest.warns(UACQRWarning, match="1 target.* extreme outliers that no feature explains"):
        model = calibrated(estimator, method, LARGE._replace(y=np.append(typo, LARGE.y[1:])))
    assert widths(model.predict_interval(LARGE.X_test)[1]).mean() < 6  # The oracle width is 3.9.
    assert np.ptp(model.predict_quantiles(LARGE.X_test, [0.01, 0.99]), axis=1).mean() < 10


@pytest.mark.parametrize(
    ("gap", "count", "is_outlier"), [(9.9, 6, False), (10.1, 6, True), (99, 7, False)]
)
def test_outliers_must_be_few_and_beyond_a_wide_gap(gap, count, is_outlier):
    y = np.append(np.repeat([0.0, 1.0], [200, 200 - count]), np.full(count, 1 + gap))
    assert clip_isolated_outliers(y).max() == (1 if is_outlier else 1 + gap)


def test_a_few_positive_values_among_zeros_are_not_clipped():
    y = np.append(np.zeros(994), [0.01, 5, 6, 7, 8, 9])
    np.testing.assert_array_equal(clip_isolated_outliers(y), y)


@pytest.mark.parametrize("count", [10, 14, 17])
@pytest.mark.parametrize("marked_by", ["flag", "category"])
@pytest.mark.parametrize(
    "estimator", mostly_slow([None, ENSEMBLES["default residual"]()], None), ids=["forest", "blend"]
)
def test_a_small_segment_that_a_feature_explains_is_learned(estimator, marked_by, count):
    rng, is_large = generator(0), np.arange(1000) < count
    marks = (
        is_large if marked_by == "flag" else np.where(is_large, "w", rng.choice(["a", "b"], 1000))
    )
    X = pd.DataFrame({"a": rng.normal(size=1000), "kind": marks})
    model = ConformalizedQuantileRegressor(estimator, method="cqr", random_state=0)
    model.fit(X, 50 + 3 * X["a"] + 500 * is_large + rng.normal(size=1000))
    assert model.ensemble_.predict(X[:count]).mean() > 350


@pytest.mark.slow
def test_a_segment_that_a_trained_model_has_missed_is_covered():
    def add(X, y):
        return np.column_stack([X, np.arange(len(y)) % 72 == 0]), y + 500 * (
            np.arange(len(y)) % 72 == 0
        )

    rows = make_data(300, 3000, 1500)
    trained = Ridge().fit(np.column_stack([rows.X, np.zeros(300)]), rows.y)
    data = Data(None, None, *add(*rows[2:4]), *add(*rows[4:]))
    y_pis = intervals(trained, data=data, prefit=True)
    assert covers(y_pis, data.y_test)[::72].mean() > 0.7
    assert np.median(widths(y_pis)) < 6


def closed_in_training():
    """Return data in which half of the shops sell nothing in training, but some do later."""
    opened = generator(0).random(300) < 1 / 3
    return LARGE._replace(
        y=np.where(LARGE.X[:, 2] > 0, LARGE.y + 10, 0),
        y_calib=np.where((LARGE.X_calib[:, 2] > 0) | opened, LARGE.y_calib + 10, 0),
    )


@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s", "cqr-r", "cqr-m", "dcp"])
def test_a_threshold_driven_by_near_zero_spreads_warns_and_the_advice_works(method):
    data = closed_in_training()
    model = calibrated(forest(), method, data)
    with pytest.warns(UACQRWarning, match="disagreement that is nearly zero.*'cqr'"):
        model.predict_interval(data.X_test)
    model.set_params(method="cqr").conformalize(*data[2:4])
    assert widths(model.predict_interval(data.X_test)[1]).mean() < 25


@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s"])
def test_a_target_that_was_capped_in_training_alone_warns(method):
    rng = generator(0)
    X = rng.uniform(-1, 1, (1200, 2))
    y = 2 * X[:, 0] + 0.3 * rng.normal(size=1200)
    data = Data(X[:400], y[:400].clip(max=0), X[400:800], y[400:800], X[800:], y[800:])
    with pytest.warns(UACQRWarning, match="capped or constant in training"):
        calibrated(forest(), method, data).predict_interval(data.X_test)


def test_near_zero_spreads_warn_in_cross_conformal_too():
    """Nonzero targets are isolated among zeros, so members trained without one all predict zero."""
    half = np.arange(300) % 2
    X = np.column_stack([half, np.arange(300)])
    y = np.where(half, LARGE.y + 10, np.arange(300) % 40 == 20)
    model = CrossConformalizedQuantileRegressor(forest(), 0.99, "uacqr-s", cv=3, random_state=0)
    with pytest.warns(UACQRWarning, match="disagreement that is nearly zero"):
        model.fit(X, y).predict_interval(X)
