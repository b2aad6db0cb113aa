"""CDF values and quantiles for discrete targets, and for targets with point masses."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge

from mapie_uacqr import FromColumns, ParametricLinearEnsemble, ResidualEnsemble
from mapie_uacqr.conformal.thresholds.ties import TurnbullSettings, impute_normal_scores
from mapie_uacqr.estimates.ends import Ends
from tests.helpers import (
    AWKWARD,
    TARGETS,
    Data,
    awkward,
    calibrated,
    coverage_error,
    forest,
    generator,
    ignore_means,
    lightgbm,
    mean_over_seeds,
    mostly_slow,
)

# A forest predicts the mean, which triggers a warning if most targets have one value.
pytestmark = ignore_means

TABLES = AWKWARD | {
    "halves": AWKWARD["ratings"].map(target=lambda y: y / 2),
    "spike": awkward(lambda s, rng: (rng.random(len(s)) < 0.6) * rng.normal(s)),
}
MODELS = {
    "forest": lambda data: calibrated(forest(), data=data),
    "residual": lambda data: calibrated(
        ResidualEnsemble(Ridge(), n_folds=2, n_estimators=20), data=data
    ),
    "three boosters": lambda data: calibrated(lightgbm(objective="quantile"), "quantile", data),
    "linear": lambda data: calibrated(ParametricLinearEnsemble(n_members=5), "cqr", data),
    "trained": lambda data: calibrated(Ridge().fit(*data[:2]), data=data, prefit=True),
    "transformed": lambda data: calibrated(
        TransformedTargetRegressor(forest(), func=np.arcsinh, inverse_func=np.sinh), "cqr", data
    ),
}
QUANTILES = np.arange(1, 20) / 20


@cache
def fitted(model, table):
    return MODELS[model](TABLES[table])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("table", mostly_slow(TABLES, "claims", "ratings", "spike"))
def test_the_cdf_is_calibrated_at_point_masses_and_inverts_the_quantiles(model, table):
    data, regressor = TABLES[table], fitted(model, table)
    # A prefit model's residual forest was fitted on half of the calibration rows.
    X, y = (data.X_test, data.y_test) if model == "trained" else (data.X_calib, data.y_calib)
    values, counts = np.unique(data.y_calib, return_counts=True)
    for value in values[counts > 30]:
        up_to, below = (regressor.predict_cdf(X, v).mean() for v in (value, value - 1e-9))
        error = coverage_error(0.5, regressor.n_calib_samples, len(data.y_test))
        assert up_to == pytest.approx(np.mean(y <= value), abs=3 * error)
        assert below == pytest.approx(np.mean(y < value), abs=3 * error)

    X, step = X[:50], 1 / regressor.n_calib_samples
    found = regressor.predict_quantiles(X, QUANTILES)
    assert (np.diff(found) >= 0).all()
    for quantile, column in zip(QUANTILES[::3], found.T[::3], strict=True):
        is_point_mass = np.isin(column, values[counts > 30])
        at = np.where(is_point_mass, column, column + 1e-9)
        assert (regressor.predict_cdf(X, at) >= quantile - step).all()
        assert (regressor.predict_cdf(X, column - 1e-9) <= quantile + step).all()


@pytest.mark.parametrize("model", sorted(set(MODELS) - {"trained"}))
@pytest.mark.parametrize("table", TABLES)
def test_each_quantile_is_a_valid_one_sided_bound(model, table):
    data = TABLES[table]
    found = fitted(model, table).predict_quantiles(data.X_calib, QUANTILES)
    for quantile, column in zip(QUANTILES, found.T, strict=True):
        held = data.y_calib <= column + 1e-12 if quantile >= 0.5 else data.y_calib >= column - 1e-12
        assert held.sum() >= 801 * max(quantile, 1 - quantile)
    assert np.ptp(found, axis=1).mean() < 1.5 * np.ptp(np.quantile(data.y, [0.05, 0.95]))


def test_the_probability_of_zero_is_closer_to_the_truth_than_a_constant():
    def relative_error(seed):
        data = awkward(lambda s, rng: TARGETS["claims"](2 * s, rng), seed)
        truth = stats.logistic.cdf(2 - (data.X_test[:, 0] + 0.5 * data.X_test[:, 1]))
        errors = MODELS["residual"](data).predict_cdf(data.X_test, 0) - truth
        return np.abs(errors).mean() / np.abs(truth - truth.mean()).mean()

    assert mean_over_seeds(relative_error) < 0.8


@pytest.mark.parametrize("estimator", [None, Ridge()], ids=["forest", "residual"])
def test_a_high_quantile_of_a_mostly_zero_target_is_valid_and_moderate(estimator):
    def claims(signal, rng):
        probability = np.where(signal > 0.5, 0.7, 0.04)
        return (rng.random(len(signal)) < probability) * rng.uniform(0, 100, len(signal))

    data = awkward(claims)
    limits = calibrated(estimator, data=data).predict_quantiles(data.X_test, 0.99)[:, 0]
    assert np.mean(data.y_test <= limits) > 0.99 - 3.5 * coverage_error(0.99, 800, 2000)
    assert limits.max() < 2.5 * data.y.max()


def test_imputed_normal_scores_have_the_distribution_of_the_uncensored_ones():
    rng = generator(0)
    hidden, offsets = rng.normal(0.5, 0.7, 4000), rng.random(4000)
    lower = np.floor(hidden - offsets) + offsets
    ranges = Ends(lower, lower + 1)
    found = impute_normal_scores(ranges, None, TurnbullSettings())
    assert ((ranges.lower < found) & (found < ranges.upper)).all()
    assert stats.ks_2samp(found, hidden).statistic < 0.04
    order = rng.permutation(4000)
    np.testing.assert_array_equal(
        impute_normal_scores(Ends(lower[order], lower[order] + 1), None, TurnbullSettings()),
        found[order],
    )


def test_imputation_is_the_same_within_a_group_and_with_equal_ratios():
    data, model = TABLES["counts"], MODELS["residual"](TABLES["counts"])
    X, ones = data.X_test[:100], np.ones(100)
    expected = model.conformalize(data.X_calib[:400], data.y_calib[:400]).predict_cdf(X, 1)
    model.conformalize(*data[2:4], groups=np.arange(800) // 400, likelihood_ratio=np.full(800, 3))
    found = model.predict_cdf(X, 1, groups=0 * ones, likelihood_ratio=3 * ones)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_structural_zeros_do_not_distort_the_quantiles_of_other_rows():
    """A shop is closed on half of the days."""

    def coverage(seed):
        rng, forecast = generator(seed), generator(seed + 9).uniform(50, 200, 4000)
        forecast[::2] = 0
        X, y = forecast[:, None], forecast * rng.normal(1, 0.15, 4000)
        model = calibrated(FromColumns(0), data=Data(*[X[:1400], y[:1400]] * 3), prefit=True)
        lower, upper = model.predict_quantiles(X[1401::2], [0.1, 0.9]).T
        return np.mean((lower <= y[1401::2]) & (y[1401::2] <= upper))

    assert mean_over_seeds(coverage, 3) == pytest.approx(0.8, abs=0.06)
