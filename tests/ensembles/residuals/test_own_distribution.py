"""A model's own standard deviation is kept when it is good, and does little harm when it is not."""

import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import BayesianRidge, LinearRegression

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    FromColumns,
    ResidualEnsemble,
    UACQRWarning,
)
from tests.conformance import paper
from tests.helpers import DATA, covers, generator, no_warnings, widths

pytestmark = pytest.mark.usefixtures("small_defaults")

#: For a standard normal u: the model's standard deviation, and the true one.
STDS = {
    "right": lambda u: (np.exp(u), np.exp(u)),
    "noise": lambda u: (np.exp(u), np.ones(len(u))),
    "partly zero": lambda u: (np.maximum(0.8 + u, 0), np.exp(0.3 * u)),
    "zero": lambda u: (0 * u, np.ones(len(u))),
}


def forecasts(kind, n_rows, seed):
    """Return columns of a predicted mean and std, the targets, and their true std."""
    means, u, noise = generator(seed).normal(size=(3, n_rows))
    given, true = STDS[kind](u)
    return np.column_stack([means, given]), means + true * noise, true


def calibrate(X, y, seed=0):
    model = ConformalizedQuantileRegressor(FromColumns(0, std=1), 0.9, True, "uacqr-p")
    return model.set_params(random_state=seed).conformalize(X, y)


@pytest.mark.parametrize(
    ("kind", "n_rows", "max_ratio"),
    [
        ("right", 90, 0.7),
        ("noise", 90, 1.1),
        ("partly zero", 90, 1.05),
        ("zero", 90, 1.001),
        ("partly zero", 22, 1.15),
    ],
)
def test_with_few_rows_the_score_is_near_or_below_that_of_a_constant_width(kind, n_rows, max_ratio):
    ratios, (X_test, y_test, _) = [], forecasts(kind, 1000, 99)
    for seed in range(20):
        X, y, _ = forecasts(kind, n_rows, seed)
        half = paper.threshold(np.abs(y - X[:, 0]), 0.1)
        constant = np.mean(2 * half + 20 * np.maximum(np.abs(y_test - X_test[:, 0]) - half, 0))
        with no_warnings():
            ratios.append(-calibrate(X, y, seed).score(X_test, y_test) / constant)
    assert np.mean(ratios) < max_ratio


def test_the_rows_that_set_the_threshold_do_not_choose_the_shape_of_the_widths():
    X, y, _ = forecasts("noise", 90, 0)
    model = calibrate(X, y)
    rows = model._conformalize(X, y, None).scored_rows
    assert len(rows) == 60
    changed = y.copy()
    changed[rows] = X[rows, 0] + 100 * X[rows, 1] * (y - X[:, 0])[rows]
    with pytest.warns(UACQRWarning, match="Intervals are up to"):
        inflated = calibrate(X, changed).predict_interval(X)[1]
    ratios = widths(inflated) / widths(model.predict_interval(X)[1])
    np.testing.assert_allclose(ratios, ratios[0])


def smooth(n_rows, seed):
    X = generator(seed).uniform(size=(n_rows, 2))
    return X, np.sin(6 * X[:, 0]) + X[:, 1] ** 2


class HiddenStd(GaussianProcessRegressor):
    def predict(self, X):
        return super().predict(X)


def process(kind=GaussianProcessRegressor):
    return kind(Matern(1.0, nu=2.5), optimizer=None, normalize_y=True)


def test_a_gaussian_process_keeps_its_mean_and_std_when_it_is_fitted():
    model = ConformalizedQuantileRegressor(process(), method="uacqr-p", random_state=0)
    model.fit(*smooth(100, 0)).conformalize(*smooth(200, 1))
    X, _ = smooth(300, 2)
    means, stds = process().fit(*smooth(100, 0)).predict(X, return_std=True)
    points, y_pis = model.predict_interval(X)
    np.testing.assert_allclose(points, means)
    assert stats.spearmanr(widths(y_pis), stds).statistic > 0.8


@pytest.mark.parametrize("cv", [3, "oob"])
@pytest.mark.slow
def test_a_gaussian_process_keeps_its_std_in_cross_conformal_calibration(cv):
    (X, y), found, losses = smooth(300, 2), [], []
    for estimator in (process(), process(HiddenStd)):
        model = CrossConformalizedQuantileRegressor(estimator, 0.9, "uacqr-p", cv=cv)
        model.set_params(random_state=0).fit_conformalize(*smooth(150, 0))
        found.append(model.predict_interval(X)[1])
        losses.append(-model.score(X, y))
    assert covers(found[0], y).mean() > 0.82
    stds = process().fit(*smooth(150, 0)).predict(X, return_std=True)[1]
    with_std, without_std = (stats.spearmanr(widths(each), stds).statistic for each in found)
    assert with_std > without_std + 0.1
    assert losses[0] < losses[1]
    # Out of bag, the ratio of the mean widths varies from 0.7 to 1.1 between samples.
    if cv != "oob":
        assert widths(found[0]).mean() < 0.8 * widths(found[1]).mean()


class WithoutStd(LinearRegression):
    def predict(self, X, return_std=False):
        if return_std:
            raise NotImplementedError
        return super().predict(X)


def test_a_distribution_that_cannot_be_read_leaves_a_point_model():
    ensemble = ResidualEnsemble(BayesianRidge(), n_estimators=10, random_state=0).fit(*DATA[:2])
    with pytest.warns(UACQRWarning, match="distribution is ignored.*NotImplementedError"):
        ensemble.set_params(estimator=WithoutStd()).fit(*DATA[:2])
    plain = ResidualEnsemble(LinearRegression(), n_estimators=10, random_state=0).fit(*DATA[:2])
    np.testing.assert_array_equal(*(e.predict_quantiles(DATA.X, [0.1]) for e in (ensemble, plain)))
