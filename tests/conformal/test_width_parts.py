"""Epistemic uncertainty: its part of the interval width, and its role when UACQR-S narrows."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from mapie_uacqr import ParametricLinearEnsemble, ResidualEnsemble
from tests.helpers import Data, calibrated, generator, lightgbm, mean_over_seeds, widths


def truth(X):
    return 2 * np.sin(2 * X[:, 0]) + X[:, 1]


def test_the_epistemic_part_follows_the_true_error_more_than_the_noise():
    def correlations(seed):
        rng = generator(seed)
        X, new = rng.normal(size=(800, 3)), rng.uniform(-3, 3, (800, 3))
        y = rng.normal(truth(X), 0.2 + 0.4 * (X[:, 2] > 0))
        data = Data(X[:400], y[:400], X[400:], y[400:], None, None)
        model = calibrated(lightgbm(objective="quantile"), data=data)
        part = model.decompose_width(new).model[:, 0]
        assert (part > 0).all()
        errors = np.abs(model.predict(new) - truth(new))
        return [stats.spearmanr(part, each).statistic for each in (errors, new[:, 2] > 0)]

    with_errors, with_noise = mean_over_seeds(correlations)
    assert with_errors > 0.45
    assert with_errors > with_noise + 0.2


def noisier_training_data():
    """Return data with noisier training than calibration rows, so the threshold is negative."""
    rng = generator(0)
    X = rng.uniform(0, 3, (600, 1))
    y = np.sin(2 * X[:, 0]) + rng.normal(size=600) * np.repeat([1, 0.5], 300)
    return Data(X[:300], y[:300], X[300:], y[300:], np.array([[1.5], [30.0]]), None)


def narrowing(estimator):
    """Return by how much UACQR-S narrows the baseline interval of a central and a distant row."""
    model = calibrated(estimator, "uacqr-s", data := noisier_training_data())
    own = np.diff(model.ensemble_.predict_quantiles(data.X_test, [0.05, 0.95]))[:, 0]
    assert np.quantile(model.conformity_scores_[2], 0.9) < 0
    return np.maximum(own, 0) - widths(model.predict_interval(data.X_test)[1])


@pytest.mark.filterwarnings("ignore:The quantiles cross")
@pytest.mark.parametrize(
    "estimator", [ParametricLinearEnsemble(), ResidualEnsemble(Ridge(), n_estimators=30)]
)
def test_a_far_row_is_narrowed_no_more_than_a_central_one(estimator):
    near, far = narrowing(estimator)
    assert 0 <= far <= 1.5 * near
