"""Intervals widen where training rows are scarce, by an amount fitted to held-out errors."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression, Ridge

from mapie_uacqr import ResidualEnsemble
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.error_model.epistemic import (
    EpistemicUncertainty,
    HeldOutErrors,
    _maximize_posterior,
)
from mapie_uacqr.ensembles.error_model.neighbours import Neighbours, SearchSettings
from tests.helpers import (
    Data,
    calibrated,
    covers,
    generator,
    lightgbm,
    make_data,
    mean_over_seeds,
    widths,
)


def wave(x, seed):
    rng = generator(seed)
    return np.column_stack([x, rng.normal(size=len(x))]), np.sin(2 * x) + 0.15 * rng.normal(
        size=len(x)
    )


def around_a_gap(n, seed):
    rng = generator(seed)
    return wave(rng.uniform(1, 4, n) * rng.choice([-1, 1], n), seed + 1)


MODELS = {
    "default": lambda data: ResidualEnsemble(n_folds=3, n_estimators=30).fit(data.X, data.y),
    "booster": lambda data: calibrated(lightgbm(objective="quantile"), data=data).ensemble_,
    "trained": lambda data: lightgbm().fit(data.X, data.y),
}


@cache
def fitted_around_a_gap(name, seed):
    parts = (around_a_gap(n, 10 * seed + 2 * k) for k, n in enumerate((500, 500, 200)))
    data = Data(*(each for part in parts for each in part))
    return MODELS[name](data), data


@pytest.mark.usefixtures("small_defaults")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s"])
@pytest.mark.slow
def test_a_gap_and_a_tail_are_covered_and_count_as_epistemic_uncertainty(name, method):
    def measure(seed, x):
        fitted, data = fitted_around_a_gap(name, seed)
        model, (X, y) = calibrated(fitted, method, data, prefit=True), wave(x, 9)
        usual = widths(model.predict_interval(data.X_test)[1]).mean()
        y_pis, (noise, epistemic) = model.predict_interval(X)[1], model.decompose_width(X)
        assert usual < 0.9  # The noise alone needs 0.5.
        assert widths(y_pis).mean() < 6  # The wave itself spans 2.
        return (
            widths(y_pis).mean() / usual,
            covers(y_pis, y).mean(),
            noise.mean() / usual,
            epistemic.mean() / noise.mean(),
        )

    for x in (np.linspace(-0.6, 0.6, 200), np.linspace(4.5, 4.5 + np.pi, 200)):
        growth, coverage, noise, epistemic = mean_over_seeds(lambda seed, x=x: measure(seed, x))
        assert growth > 3
        assert coverage > 0.6
        assert noise < 1.5
        assert epistemic > 2


@pytest.mark.usefixtures("small_defaults")
@pytest.mark.slow
def test_an_unusual_combination_of_values_and_an_unknown_category_widen_the_interval():
    """The target is nonlinear, because a linear prediction model is trusted to extrapolate."""

    def growth(seed):
        rng = generator(seed)
        a, kind = rng.uniform(-2, 2, 800), rng.choice(["u", "v", "w"], 800)
        X = pd.DataFrame({"a": a, "b": a + 0.1 * rng.normal(size=800), "kind": kind})
        y = (np.sin(X.a + X.b) + (kind == "u") + 0.1 * rng.normal(size=800)).to_numpy()
        data = Data(X[:400], y[:400], X[400:], y[400:], X, y)
        model = calibrated(ResidualEnsemble(n_folds=3, n_estimators=30), data=data)
        rows = pd.DataFrame({"a": 1.5, "b": [1.5, -1.5, 1.5], "kind": ["u", "u", "new"]})
        usual, *others = widths(model.predict_interval(rows)[1])
        return np.log(others / usual)

    assert mean_over_seeds(growth).min() > np.log(3)


def test_a_feature_that_does_not_matter_widens_little_however_far_it_goes():
    model = calibrated(lightgbm(objective="quantile"), data=(data := make_data(400)))
    usual, irrelevant, main = (
        widths(model.predict_interval(data.X_test + np.array(shift))[1]).mean()
        for shift in (0, [0, 0, 1000], [9, 0, 0])
    )
    assert irrelevant < 1.3 * usual < main / 2


@pytest.mark.parametrize("n_rows", [1, 7, 10, 200])
def test_a_features_distance_is_that_to_its_ten_nearest_values(n_rows):
    rng = generator(n_rows)
    rows, X = rng.uniform(0, 3, (n_rows, 3)).round(1), rng.uniform(0, 3, (50, 3))
    found = Neighbours(rows, np.ones(3), SearchSettings(max_extrapolation=3.0)).squared_distances(X)
    expected = np.sort((X[:, None] - rows) ** 2, axis=1)[:, :10].mean(axis=1)
    np.testing.assert_allclose(found[:, :3], expected, atol=1e-12)


def fit_epistemic_model(X, errors, clusters=None):
    points, sizes = np.sin(3 * X[:, 0]), np.full(len(X), 0.08)
    held_out = HeldOutErrors(np.arange(len(X)), points, errors, sizes, np.ones(len(X)))
    sample = Sample(X, errors, clusters=clusters)
    return EpistemicUncertainty.fit(sample, held_out, has_categories=False, seed=0), points, sizes


def test_the_floor_on_predicted_errors_ignores_a_common_factor_on_the_error_scales():
    """The scale s(x) is defined only up to a constant. Every tenth row is predicted no error."""
    rng, rows = generator(0), np.arange(300)
    X, scales = rng.normal(size=(300, 1)), rng.uniform(0.5, 2, 300)
    errors, sizes = rng.normal(0, 0.1 * scales), 0.08 * scales * (rows % 10 > 0)

    def coefficients(factor):
        held_out = HeldOutErrors(rows, np.sin(3 * X[:, 0]), errors, sizes, factor * scales)
        sample = Sample(X, errors)
        return EpistemicUncertainty.fit(sample, held_out, has_categories=False, seed=0).coefficients

    np.testing.assert_allclose(coefficients(16), coefficients(1))


def epistemic_std_of_scarce_rows(factor, rng):
    """Return the mean epistemic std in a sparse region whose errors are `factor` times larger."""
    X = np.append(rng.uniform(-1, 0, 950), rng.uniform(0, 5, 50))[:, None]
    model, *_ = fit_epistemic_model(
        X, 0.1 * rng.normal(size=1000) * np.where(X[:, 0] > 0.2, factor, 1)
    )
    new = rng.uniform(0.2, 5, (200, 1))
    return model.widening(new, np.sin(3 * new[:, 0]), np.full(200, 0.08), None).epistemic_std.mean()


@pytest.mark.slow
def test_held_out_errors_set_the_size_of_the_epistemic_uncertainty():
    rng = generator(0)
    small, large = (
        np.array([epistemic_std_of_scarce_rows(k, rng) for _ in range(20)]) for k in (1, 5)
    )
    assert small.mean() < 0.1  # Less than the noise.
    assert large.mean() == pytest.approx(np.sqrt(0.5**2 - 0.1**2), abs=4 * stats.sem(large))


def test_one_gross_error_does_not_widen_the_other_rows():
    """The error is 10,000 times the noise, and lies in the most remote row."""
    rng = generator(0)
    X, errors = rng.normal(size=(400, 3)), 0.1 * rng.normal(size=400)
    errors[np.linalg.norm(X, axis=1).argmax()] = 1000
    model, points, sizes = fit_epistemic_model(X, errors)
    assert np.median(model.widening(X, points, sizes, np.arange(400)).amounts) < 0.03


def test_small_errors_along_some_features_lower_the_coefficient_of_an_untested_one():
    """The last distance is zero in every held-out row, and its prior median is one."""
    rng, ones = generator(0), np.ones(400)
    terms = np.column_stack([rng.exponential(size=(400, 6)), np.zeros((400, 2))])
    held_out = HeldOutErrors(np.arange(400), ones, rng.laplace(0, 1e-3, 400), 1e-3 * ones, ones)
    *_, untested, of_categories = _maximize_posterior(terms, held_out, ones, np.ones(8))
    assert untested < 0.01
    assert of_categories > 0.3


def test_a_training_row_is_no_neighbour_of_itself_or_of_its_cluster():
    rng = generator(0)
    X, clusters = np.repeat(rng.normal(size=(40, 2)), 12, axis=0), np.repeat(np.arange(40), 12)
    model, points, sizes = fit_epistemic_model(X, 0.1 * rng.normal(size=480), clusters)
    assert model.widening(X, points, sizes, None).epistemic_std.max() < 1e-6
    assert model.widening(X, points, sizes, np.arange(480)).epistemic_std.min() > 1e-4


def with_a_sparse_half(n_rows, fraction, rng):
    X = rng.uniform(0, 3, (n_rows, 3))
    X[rng.random(n_rows) < fraction, 0] *= -1
    return X, 2 * np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.normal(size=n_rows)


@pytest.mark.parametrize("prefit", [False, True])
@pytest.mark.slow
def test_a_sparse_half_is_covered_and_has_more_epistemic_uncertainty(prefit):
    """Without the epistemic widening, the sparse half's coverage is 0.4 to 0.8."""

    def measure(seed):
        rng, sizes = generator(seed), ((400, 0.06), (400, 0.06), (800, 0.5))
        data = Data(*(part for size in sizes for part in with_a_sparse_half(*size, rng)))
        booster = lightgbm().fit(data.X, data.y) if prefit else lightgbm(objective="quantile")
        model, is_sparse = calibrated(booster, data=data, prefit=prefit), data.X_test[:, 0] < 0
        is_covered = covers(model.predict_interval(data.X_test)[1], data.y_test)
        _, epistemic = model.decompose_width(data.X_test)
        assert epistemic[is_sparse].mean() > 3 * epistemic[~is_sparse].mean()
        return is_covered[is_sparse].mean(), is_covered[~is_sparse].mean()

    sparse, dense = mean_over_seeds(measure)
    assert sparse > 0.87
    assert dense > 0.86


def linear_trend(seed):
    rng, days = generator(seed), np.arange(1500.0)
    X = np.column_stack([days, rng.normal(size=1500)])
    y = 0.05 * days + X[:, 1] + rng.normal(size=1500)
    return Data(X[:600], y[:600], X[600:1000], y[600:1000], X[1000:], y[1000:])


@pytest.mark.filterwarnings("ignore::mapie_uacqr.UACQRWarning")  # These rows are a time series.
@pytest.mark.parametrize("prefit", [False, True])
@pytest.mark.slow
def test_a_linear_model_that_extrapolates_well_is_about_as_narrow_as_in_mapie(prefit):
    def measure(seed):
        data = linear_trend(seed)
        linear = Ridge().fit(data.X, data.y)
        # MAPIE's constant width: twice the 361st smallest of the 400 absolute errors.
        theirs = 2 * np.sort(np.abs(data.y_calib - linear.predict(data.X_calib)))[360]
        model = calibrated(linear if prefit else Ridge(), data=data, prefit=prefit)
        _, y_pis = model.predict_interval(data.X_test)
        return widths(y_pis).mean() / theirs, covers(y_pis, data.y_test).mean()

    ratio, coverage = mean_over_seeds(measure)
    # With a prefit model, the error model is fitted and calibrated on the same days, so no
    # calibration row shows that extrapolating is safe.
    assert ratio < (2 if prefit else 1.2)
    assert coverage > 0.88


@pytest.mark.filterwarnings("ignore::mapie_uacqr.UACQRWarning")
@pytest.mark.slow
def test_update_takes_back_a_widening_that_later_rows_do_not_need():
    def width(seed):
        data = linear_trend(seed)
        model = calibrated(Ridge().fit(data.X, data.y), data=data, prefit=True)
        for start in range(0, 400, 20):
            model.update(data.X_test[start : start + 20], data.y_test[start : start + 20])
        return widths(model.predict_interval(data.X_test[400:])[1]).mean()

    assert mean_over_seeds(width, n_seeds=24) < 3.8  # The noise alone needs 3.3.


@pytest.mark.parametrize("prefit", [True, False])
def test_a_nearly_exact_linear_model_is_trusted_to_extrapolate(prefit):
    odometer = generator(0).normal(50, 3, 901).cumsum()
    X, y = odometer[:-1, None], odometer[1:]
    data = Data(X[:300], y[:300], X[300:600], y[300:600], X[600:], y[600:])
    linear = LinearRegression().fit(data.X, data.y)
    y_pis = calibrated(linear, data=data, prefit=prefit).predict_interval(data.X_test)[1]
    assert widths(y_pis).mean() < 2.2 * 3.29 * 3


def test_columns_that_only_count_time_widen_later_rows_little():
    def widening(seed):
        rng, hour = generator(seed), np.arange(1800)
        X = np.column_stack([rng.normal(size=(1800, 3)), hour, hour // 24, hour // 168])
        y = 2 * np.sin(2 * X[:, 0]) + X[:, 1] + rng.normal(size=1800)
        ensemble = ResidualEnsemble(lightgbm(), n_folds=2, n_estimators=30, random_state=seed)
        ensemble.fit(X[:800], y[:800])
        later = X[1000:]
        earlier = np.column_stack([later[:, :3], X[:800, 3:]])
        ends = [ensemble.predict_quantiles(rows, [0.05, 0.95]) for rows in (later, earlier)]
        return np.diff(ends[0]).mean() / np.diff(ends[1]).mean()

    assert mean_over_seeds(widening) < 1.15


@pytest.mark.slow
def test_memory_does_not_grow_with_the_square_of_the_columns():
    X = generator(0).normal(size=(240, 3000))
    data = Data(X[:100], X[:100, 0], X[100:], X[100:, 0], X, X[:, 0])
    trained = Ridge().fit(data.X, data.y)
    tracemalloc.start()
    try:
        calibrated(trained, data=data, prefit=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 3000**2
