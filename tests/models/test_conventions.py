"""A trained model's outputs are read by what it declares, and never by the order of the values."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge, Ridge
from statsmodels.api import OLS

from mapie_uacqr import MultiOutputConformalRegressor, UACQRWarning
from mapie_uacqr.legacy.format_5 import migrate
from tests.helpers import DATA, calibrated, catboost, intervals, make_data, needs_torch, no_warnings

pytestmark = pytest.mark.usefixtures("small_defaults")
FEW = make_data(n_calib=80)
#: Too few rows to spare any from the threshold, so the intervals have the closed form `rescaled`.
FEWEST = FEW._replace(X_calib=FEW.X_calib[:24], y_calib=FEW.y_calib[:24])


def mean(X):
    return 2 * X[:, 0]


def std(X):
    return np.exp(0.3 * X[:, 1])


def normal_quantiles(X, levels):
    return stats.norm.ppf(levels, mean(X)[:, None], std(X)[:, None])


def model_of(predict, **attributes):
    return SimpleNamespace(predict=predict, **attributes)


def rescaled(mean, std, data=FEWEST):
    """Return the intervals mean ± t s, where t is the conformal quantile at 90%.

    The scale s lies halfway between `std` and its average over the calibration rows.
    """

    def scale(X):
        return (std(X) + std(data.X_calib).mean()) / 2

    scores = np.sort(np.abs(data.y_calib - mean(data.X_calib)) / scale(data.X_calib))
    half = scores[math.ceil(0.9 * (len(scores) + 1)) - 1] * scale(data.X_test)
    return np.column_stack([mean(data.X_test) - half, mean(data.X_test) + half])


class LikeTabPFN:
    def predict(self, X, *, output_type="mean", quantiles=None):
        return mean(X) if output_type == "mean" else list(normal_quantiles(X, quantiles).T)


class LikeTabICL:
    def predict(self, X, output_type="mean", alphas=None):
        return mean(X) if output_type == "mean" else normal_quantiles(X, alphas)


class NamedColumns:
    def predict(self, X):
        return pd.DataFrame({"df": 30.0, "scale": std(X), "loc": mean(X)})


class WithoutSomeMeans:
    def predict(self, X):
        return np.where(X[:, 0] > np.median(DATA.X[:, 0]), np.inf, mean(X))

    def pred_dist(self, X):
        return stats.norm(mean(X), std(X))


@pytest.mark.parametrize("kind", [LikeTabPFN, LikeTabICL, NamedColumns, WithoutSomeMeans])
def test_each_convention_gives_the_models_own_distribution(kind):
    with no_warnings():
        calibrated(kind(), data=FEW, prefit=True)
        model = pickle.loads(pickle.dumps(calibrated(kind(), data=FEWEST, prefit=True)))
    np.testing.assert_allclose(model.predict(FEW.X_test), mean(FEW.X_test))
    expected = rescaled(mean, std)
    for n_rows in (1, 13, 60):
        found = model.predict_interval(FEW.X_test[:n_rows])[1][..., 0]
        np.testing.assert_allclose(found, expected[:n_rows])


def test_plain_catboost_is_read_as_a_log_std_and_old_pickles_keep_their_reading():
    regressor = catboost(loss_function="RMSEWithUncertainty").fit(DATA.X, 100 * DATA.y)
    plain = type(regressor).__base__(regressor.get_params()).fit(DATA.X, 100 * DATA.y)
    data = FEWEST.map(target=lambda y: 100 * y)
    model = calibrated(plain, data=data, prefit=True)
    expected = rescaled(
        lambda X: plain.predict(X)[:, 0], lambda X: np.exp(plain.predict(X)[:, 1]), data
    )
    np.testing.assert_allclose(model.predict_interval(data.X_test)[1][..., 0], expected)
    old = model.ensemble_
    del old.convention
    vars(old).update(migrate(old, vars(old), 5))
    means, second = plain.predict(data.X_test).T
    found = old.predict_quantiles(data.X_test, [stats.norm.cdf(1)])[:, 0]
    np.testing.assert_allclose(found, means + np.sqrt(second))


@pytest.mark.parametrize(
    ("pred_dist", "reason"),
    [
        (lambda X: stats.norm(mean(X) + std(X), std(X)), "centre disagrees with predict"),
        (lambda X: stats.norm(mean(X), -std(X)), "not finite"),
        (lambda X: object(), "AttributeError.*ppf"),
    ],
)
def test_an_unusable_distribution_leaves_the_point_predictions_and_says_why(pred_dist, reason):
    with pytest.warns(UACQRWarning, match=f"Only the point predictions.*{reason}.*FromColumns"):
        found = intervals(model_of(mean, pred_dist=pred_dist), prefit=True)
    np.testing.assert_array_equal(found, intervals(model_of(mean), prefit=True))


@pytest.mark.parametrize("centre", ["mean", "median"])
@pytest.mark.filterwarnings("ignore:.* of the held-out targets")
def test_the_mean_and_the_median_of_a_skewed_distribution_both_agree_with_it(centre):
    def pred_dist(X):
        return stats.lognorm(2.5, scale=std(X))

    trained = model_of(lambda X: getattr(pred_dist(X), centre)(), pred_dist=pred_dist)
    assert calibrated(trained, data=FEW, prefit=True).ensemble_.traits.has_curve


@pytest.mark.parametrize(
    "trained",
    [
        model_of(lambda X: normal_quantiles(X, [0.05, 0.5, 0.95])),
        model_of(lambda X: normal_quantiles(X, [0.95, 0.05, 0.5])),
        model_of(lambda X: normal_quantiles(X, [0.95, 0.05])),
        model_of(
            lambda X: normal_quantiles(X, [0.95, 0.01, 0.5, 0.05]),
            quantiles_=[0.95, 0.01, 0.5, 0.05],
        ),
        model_of(mean, predict_quantiles=lambda X, *, quantiles: normal_quantiles(X, quantiles)),
    ],
    ids=["ascending", "shuffled", "pair", "declared", "by keyword"],
)
def test_quantile_outputs_give_the_intervals_of_one_model_for_each(trained):
    three = [model_of(lambda X, q=q: normal_quantiles(X, [q])) for q in (0.05, 0.95, 0.5)]
    np.testing.assert_allclose(*(intervals(m, "cqr", prefit=True) for m in (trained, three)))


@pytest.mark.parametrize("method", ["cqr", "uacqr-p"])
@pytest.mark.parametrize("shift", [-50, -np.median(mean(DATA.X)) + 1, 50])
def test_an_undeclared_mean_and_spread_get_a_warning_wherever_y_lies(method, shift):
    trained = model_of(lambda X: np.column_stack([mean(X) + shift, std(X)]))
    with pytest.warns(UACQRWarning) as caught:
        calibrated(trained, method, DATA.map(target=lambda y: y + shift), prefit=True)
    assert all("mean and a spread" in str(w.message) for w in caught)
    assert "FromColumns('mean', std='sd')" in str(caught[0].message)


@needs_torch
@pytest.mark.parametrize("in_skorch", [False, True])
def test_a_net_of_a_mean_and_a_log_variance_must_declare_them(in_skorch):
    import skorch
    import torch

    net = torch.nn.Linear(3, 2)
    net.weight.data = torch.tensor([[2.0, 0, 0], [0, 0.5, 0]])
    net.bias.data = torch.tensor([50.0, 0])
    data = DATA.map(np.float32, lambda y: y + 50)
    trained = skorch.NeuralNet(net, torch.nn.MSELoss).initialize() if in_skorch else net
    with pytest.warns(UACQRWarning, match="mean and a spread or variance.*FromColumns"):
        calibrated(trained, data=data, prefit=True)
    declared = skorch.NeuralNet(net, torch.nn.GaussianNLLLoss).initialize()
    points = calibrated(declared, data=data, prefit=True).predict(data.X_test)
    np.testing.assert_allclose(points, 50 + mean(data.X_test), rtol=1e-5)


@pytest.mark.parametrize(
    "trained",
    [
        [model_of(mean)] * 5,
        [object()] * 3,
        object(),
        model_of(lambda X: np.tile(mean(X), (7, 1)).T),
        model_of(lambda X: X["mean"]),
        model_of(mean, predict_quantiles=lambda X, quantiles: mean(X)),
    ],
)
def test_a_refusal_shows_how_to_declare_the_outputs(trained):
    with pytest.raises(ValueError, match=r"FromColumns\('mean'"):
        calibrated(trained, "cqr", prefit=True)


@pytest.mark.parametrize("levels", [[0.5], [0.05, 0.5, 0.95]])
def test_a_model_that_squeezes_its_output_predicts_one_row(levels):
    trained = model_of(lambda X: normal_quantiles(X, levels).squeeze())
    model = calibrated(trained, "cqr", prefit=True)
    one, two = (model.predict_interval(DATA.X_test[:n])[1] for n in (1, 2))
    np.testing.assert_allclose(one, two[:1])


def test_each_target_of_a_gaussian_process_has_its_own_std_and_noise():
    def fit(y):
        process = GaussianProcessRegressor(RBF(3), alpha=0.2, optimizer=None, normalize_y=True)
        return process.fit(DATA.X, y)

    def two_targets(y):
        return np.column_stack([y, -10 * y])

    Y, found = two_targets(DATA.y), []
    for trained in (fit(Y), [fit(y) for y in Y.T]):
        model = MultiOutputConformalRegressor(trained, 0.9, True, "uacqr-p", random_state=0)
        model.conformalize(FEW.X_calib, two_targets(FEW.y_calib))
        found.append(model.predict_interval(FEW.X_test)[1])
    np.testing.assert_allclose(*found, atol=1e-6)


def named(X):
    return pd.DataFrame(X, columns=["a", "b", "c"])


# The model itself warns in scikit-learn 1.5, which cannot read the column names of polars 2.
@pytest.mark.filterwarnings("ignore:X does not have valid feature names, but BayesianRidge")
def test_a_bayesian_ridge_keeps_its_std_on_a_polars_frame():
    trained = BayesianRidge().fit(named(DATA.X), DATA.y)
    in_polars = FEW.map(lambda X: pl.DataFrame(named(X).to_dict("list")))
    found = (intervals(trained, data=data, prefit=True) for data in (in_polars, FEW.map(named)))
    np.testing.assert_allclose(*found)


def test_reordered_columns_are_refused_through_statsmodels_and_views_of_outputs():
    quantiles = Ridge().fit(named(DATA.X), DATA.y[:, None] + [-3, 3])
    for trained in (OLS(DATA.y, named(DATA.X)).fit(), quantiles):
        model = calibrated(trained, "cqr", DATA.map(named), prefit=True)
        assert list(model.ensemble_.feature_names_in_) == ["a", "b", "c"]
        with pytest.raises(ValueError, match="order"):
            calibrated(trained, "cqr", DATA.map(lambda X: named(X)[["c", "b", "a"]]), prefit=True)


@needs_torch
def test_nets_that_take_columns_by_name_or_squeeze_their_quantiles():
    import skorch
    import torch

    class ByName(torch.nn.Linear):
        def forward(self, c, b, a):
            return 2 * a

    class Squeezing(torch.nn.Linear):
        def forward(self, X):
            return (2 * X[:, :1] + torch.tensor([-2.0, 2.0, 0.0])).squeeze()

    for module, data in ((ByName, DATA.map(named)), (Squeezing, DATA)):
        net = skorch.NeuralNet(module(3, 1), torch.nn.MSELoss).initialize()
        points = calibrated(net, "cqr", data, prefit=True).predict(data.X_test[:1])
        np.testing.assert_allclose(points, mean(DATA.X_test[:1]), rtol=1e-5)
