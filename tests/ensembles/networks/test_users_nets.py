"""Common kinds of user-written networks: their outputs, losses, callbacks and splits."""

import pickle

import numpy as np
import pytest
import torch
from skorch import NeuralNet, NeuralNetRegressor
from skorch.callbacks import EarlyStopping, InputShapeSetter
from skorch.dataset import Dataset, ValidSplit
from skorch.helper import predefined_split
from torch import nn

from mapie_uacqr import EpochEnsemble, PinballLoss, QuantileMLP, ResidualEnsemble
from tests.helpers import DATA, calibrated, intervals, patients, widths

FAST = {"max_epochs": 25, "lr": 0.05, "batch_size": 32, "optimizer": torch.optim.Adam, "verbose": 0}
FLOAT32_DATA = DATA.map(np.float32)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Flat(nn.Linear):
    def forward(self, X):
        return super().forward(X)[:, 0]


class MeanAndVariance(nn.Linear):
    def forward(self, X):
        mean, spread = super().forward(X).split(1, dim=1)
        return mean, nn.functional.softplus(spread)


class GaussianNet(NeuralNet):
    def get_loss(self, y_pred, y_true, *args, **kwargs):
        return self.criterion_(y_pred[0], y_true, y_pred[1])


@pytest.mark.parametrize(
    "make",
    [
        lambda: NeuralNetRegressor(nn.Linear(3, 1), **FAST),
        lambda: NeuralNetRegressor(Flat(3, 1), criterion=nn.L1Loss, **FAST),
        lambda: GaussianNet(MeanAndVariance(3, 2), nn.GaussianNLLLoss, **FAST),
        lambda: ResidualEnsemble(NeuralNetRegressor(nn.Linear(3, 1), **FAST), n_folds=2),
    ],
    ids=["column", "flat", "mean and variance", "wrapped"],
)
def test_a_net_with_one_output_gets_a_residual_ensemble(make):
    model = pickle.loads(pickle.dumps(calibrated(make())))
    assert isinstance(model.ensemble_, ResidualEnsemble)
    assert np.abs(model.predict(DATA.X_test) - 2 * DATA.X_test[:, 0]).mean() < 0.5


def test_a_trained_net_or_module_with_one_output_keeps_its_predictions():
    net = NeuralNetRegressor(nn.Linear(3, 1), **FAST).fit(
        FLOAT32_DATA.X, np.float32(DATA.y[:, None])
    )
    for trained in (net, net.module_):
        found = pickle.loads(pickle.dumps(calibrated(trained, prefit=True))).predict(DATA.X_test)
        np.testing.assert_allclose(found, net.predict(FLOAT32_DATA.X_test)[:, 0], rtol=1e-6)


def test_a_predefined_validation_set_is_scaled_like_the_training_rows():
    data = DATA.map(lambda X: np.float32(10 * X + 100), lambda y: np.float32(10 * y - 500))
    split = predefined_split(Dataset(data.X_test, data.y_test[:, None]))
    net = NeuralNetRegressor(
        nn.Linear(3, 3), train_split=split, callbacks=[EarlyStopping()], **FAST
    )
    ensemble = EpochEnsemble(net, random_state=0).fit(data.X, data.y)
    losses = np.array(ensemble.net_.history[:, "valid_loss"])
    assert losses.min() < 0.4
    assert losses[ensemble.epochs_[0] - 1] <= 1.1 * losses.min() < losses[0]


def test_an_output_transform_of_a_trained_net_is_applied():
    net = NeuralNet(
        nn.Linear(3, 3), PinballLoss([0.05, 0.95, 0.5]), predict_nonlinearity=torch.exp, **FAST
    )
    net.fit(FLOAT32_DATA.X, np.float32(DATA.y / 4))
    model = calibrated(net, "cqr", DATA.map(target=lambda y: np.exp(y / 4)), prefit=True)
    np.testing.assert_allclose(
        model.predict(DATA.X_test), net.predict(FLOAT32_DATA.X_test)[:, 2], rtol=1e-5
    )


def test_a_module_that_ends_in_a_positive_activation_can_reach_low_targets():
    module, data = nn.Sequential(nn.Linear(3, 3), nn.Softplus()), DATA.map(target=lambda y: y + 20)
    points = calibrated(NeuralNetRegressor(module, **FAST), data=data).predict(data.X_test)
    assert np.abs(points - 20 - 2 * data.X_test[:, 0]).mean() < 1


def test_modules_sized_by_a_callback_or_with_3d_input_give_narrow_intervals():
    class Sized(nn.Linear):
        def __init__(self, input_dim=1):
            super().__init__(input_dim, 3)

    assert (
        widths(intervals(NeuralNetRegressor(Sized, callbacks=[InputShapeSetter()], **FAST))).mean()
        < 7
    )
    convolution = nn.Sequential(nn.Conv1d(1, 4, 3), nn.Flatten(), nn.Linear(4, 3))
    sequences = DATA.map(lambda X: X[:, None, :])
    assert (
        widths(
            intervals(NeuralNetRegressor(convolution, **FAST), data=sequences, randomized=True)
        ).mean()
        < 7
    )


def test_a_net_validates_on_whole_clusters():
    rows = patients(30, 5, 0)
    net = NeuralNetRegressor(QuantileMLP, max_epochs=2, train_split=ValidSplit(0.2))
    fitted = EpochEnsemble(net, random_state=0).fit(rows.X, rows.y, clusters=rows.clusters).net_
    train, validation = fitted.train_split(Dataset(rows.X, rows.y))
    assert len(validation) == 30
    assert not set(rows.clusters[train.indices]) & set(rows.clusters[validation.indices])


def test_an_integer_parameter_does_not_set_the_inputs_dtype():
    class Counting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.calls = torch.nn.Parameter(torch.tensor(0), requires_grad=False)
            self.slopes = torch.nn.Parameter(torch.tensor([[2.0], [0], [0]]))

        def forward(self, rows):
            return rows.float() @ self.slopes

    points = calibrated(Counting(), "cqr", prefit=True).predict(DATA.X_test)
    np.testing.assert_allclose(points, 2 * DATA.X_test[:, 0], atol=1e-6)
