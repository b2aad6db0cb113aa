"""The default point models, compared with scikit-learn's implementations."""

import numpy as np
import pytest
from scipy import optimize
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from mapie_uacqr.ensembles.point_models import gaussian_process
from mapie_uacqr.ensembles.point_models.packed_trees import (
    PackedTrees,
    boosting_nodes,
    forest_nodes,
)
from tests.helpers import DATA, generator, make_data, mean_over_seeds


@pytest.mark.parametrize(
    ("model", "nodes"),
    [
        (HistGradientBoostingRegressor(max_iter=40, min_samples_leaf=2), boosting_nodes),
        (ExtraTreesRegressor(40, random_state=0), forest_nodes),
    ],
)
def test_packed_trees_predict_what_the_model_does(model, nodes):
    """This also detects changes to the private scikit-learn attributes in `boosting_nodes`."""
    data = make_data(n_test=2500).map(np.float32)
    rows, expected, sums = np.vstack([data.X, data.X_test]), [], []
    for target in (data.y, np.zeros(150)):
        expected.append(model.fit(data.X, target).predict(rows))
        sums.append(nodes(model))
    np.testing.assert_allclose(PackedTrees.from_nodes(sums).predict(rows).T, expected, atol=1e-5)


def test_the_gradient_of_the_log_posterior_matches_finite_differences():
    def part(index):
        return lambda logs: gaussian_process.negative_log_posterior(
            logs, DATA.X[:40], DATA.y[:40], 2.0
        )[index]

    logs = np.array([0.3, -1.0, -0.5, 0.2, -2.0])
    np.testing.assert_allclose(
        part(1)(logs), optimize.approx_fprime(logs, part(0)), rtol=1e-3, atol=1e-4
    )


def test_the_gaussian_process_without_a_fold_matches_scikit_learn_on_the_other_rows():
    y, folds = DATA.y / DATA.y.std(), np.arange(150) % 3
    fitted = gaussian_process.GaussianProcess.fit(DATA.X, y, np.ones(150), folds, 0)
    lengths, noise = gaussian_process._tune_hyperparameters(DATA.X, y)
    theirs = GaussianProcessRegressor(
        Matern(np.sqrt(3) / lengths, nu=1.5), alpha=noise, optimizer=None
    )
    theirs.fit(DATA.X[folds != 1], y[folds != 1])
    np.testing.assert_allclose(
        fitted.predict(DATA.X_test)[:, 1], theirs.predict(DATA.X_test), atol=0.01
    )


def test_an_irrelevant_feature_gets_a_longer_length_scale():
    def log_ratio(seed):
        data = make_data(seed=seed)
        inverse_lengths, _ = gaussian_process._tune_hyperparameters(data.X, data.y / data.y.std())
        return np.log(inverse_lengths[0] / inverse_lengths[2])  # The third feature is irrelevant.

    assert mean_over_seeds(log_ratio, 6) > np.log(2)


def test_a_wide_table_does_not_stall_the_hyperparameter_search():
    """y has no noise, and the search starts at a noise-to-signal variance ratio of 0.08."""
    rng = generator(0)
    hidden = rng.normal(size=(150, 2))
    X, y = hidden @ rng.normal(size=(2, 300)), np.sin(hidden[:, 0])
    assert gaussian_process._tune_hyperparameters(X / X.std(axis=0), y / y.std())[1] < 0.005
