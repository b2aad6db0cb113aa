"""Messages and remedies for neural networks."""

import pickle

import numpy as np
import torch
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from skorch import NeuralNetRegressor
from skorch.callbacks import LoadInitState, TrainEndCheckpoint
from torch import nn

from mapie_uacqr import EpochEnsemble, EpochSnapshots, PinballLoss
from tests.advice.calls import POSITIVE, X, Y, mapie_quantile_intervals, small_ensemble
from tests.advice.machine import small_machine
from tests.advice.several import TWO_TARGETS, multioutput_intervals
from tests.helpers import intervals

QUANTILES = [0.05, 0.95, 0.5]


def module(n_outputs=3, width=16):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, width), nn.ReLU(), nn.Linear(width, n_outputs))


def trained_two_output_module():
    linear = LinearRegression().fit(*TWO_TARGETS[:2])
    trained = nn.Linear(3, 2)
    trained.load_state_dict(
        {"weight": torch.tensor(linear.coef_), "bias": torch.tensor(linear.intercept_)}
    )
    return trained


def net(n_outputs=3, **settings):
    defaults = {"optimizer": torch.optim.Adam, "lr": 0.1, "max_epochs": 15, "train_split": None}
    return NeuralNetRegressor(module(n_outputs), verbose=0, **defaults | settings)


def trained_net(y=Y, **settings):
    model = net(criterion=PinballLoss(QUANTILES), callbacks=[EpochSnapshots()], **settings)
    return model.fit(np.float32(X), np.float32(y)[:, None])


def members(estimator=None, n_rows=150, **settings):
    ensemble = EpochEnsemble(estimator, **{"max_epochs": 4, "random_state": 0} | settings)
    return ensemble.fit(X[:n_rows], Y[:n_rows]).predict_members(X, QUANTILES[:2])


@small_machine()
def wide_net_members(**settings):
    return members(module(width=1500), **settings)


def weighted(estimator):
    return mapie_quantile_intervals(estimator, sample_weight=np.arange(150) % 2 + 1)


def reloaded_net(**settings):
    loaded = net(criterion=PinballLoss(QUANTILES), **settings).initialize()
    loaded.module_.load_state_dict(trained_net().module_.state_dict())
    return loaded


class Shifted(NeuralNetRegressor):
    def predict(self, X):
        return super().predict(X) + 0.1


def shifted_net():
    settings = net(criterion=PinballLoss(QUANTILES)).get_params(deep=False)
    return Shifted(**settings).fit(np.float32(X), np.float32(Y)[:, None])


ADVICE = {
    "Use prefit=True, or pass an untrained net": (
        lambda: intervals(trained_net()),
        lambda: intervals(trained_net(), prefit=True),
        lambda: intervals(net()),
    ),
    "Remove such callbacks, or train the net yourself": (
        lambda: intervals(net(callbacks=[LoadInitState(TrainEndCheckpoint())])),
        lambda: intervals(net()),
        lambda: intervals(trained_net(), prefit=True),
    ),
    "Remove the callback, or pass a plain skorch net": (
        lambda: intervals(small_ensemble(net(1, callbacks=[EpochSnapshots()]))),
        lambda: intervals(small_ensemble(net(1))),
        lambda: intervals(net(3, callbacks=[EpochSnapshots()])),
    ),
    "Store the whole net with pickle, or remove the callback": (
        lambda: intervals(reloaded_net(callbacks=[EpochSnapshots()]), prefit=True),
        lambda: intervals(pickle.loads(pickle.dumps(trained_net())), prefit=True),
        lambda: intervals(reloaded_net(), prefit=True),
    ),
    "Pass the net itself with prefit=True, or set its predict_nonlinearity": (
        lambda: EpochEnsemble.from_fitted(shifted_net()),
        lambda: intervals(shifted_net(), prefit=True),
        lambda: EpochEnsemble.from_fitted(trained_net(predict_nonlinearity=torch.exp)).predict(X),
    ),
    "Set lr_decay=1 for a constant rate": (
        lambda: members(lr_decay=0),
        lambda: members(lr_decay=1),
    ),
    "train it yourself and use prefit=True. Otherwise wrap it in EpochEnsemble": (
        lambda: multioutput_intervals(module(2)),
        lambda: multioutput_intervals(trained_two_output_module(), prefit=True),
        lambda: multioutput_intervals(EpochEnsemble(net(), max_epochs=5), random_state=0),
    ),
    "Train it first, or use prefit=False": (
        lambda: intervals(net(), prefit=True),
        lambda: intervals(trained_net(), prefit=True),
        lambda: intervals(net()),
    ),
    "Pass more rows": (lambda: members(n_rows=1), lambda: members(n_rows=2)),
    "Or use it as the point model of a ResidualEnsemble": (
        lambda: members(module(1)),
        lambda: members(module(3)),
        lambda: intervals(small_ensemble(net(1))),
    ),
    "It may omit a final median, or add a mean": (
        lambda: members(module(5)),
        *(lambda n=n: members(module(n)) for n in (2, 3, 4)),
    ),
    "Set weight_decay and lr_decay on the skorch net's own optimizer": (
        lambda: members(net(), weight_decay=0.1),
        lambda: members(net(optimizer__weight_decay=0.1)),
    ),
    "Lower burn_in or stride": (
        lambda: members(burn_in=3, stride=3),
        lambda: members(burn_in=0, stride=3),
        lambda: members(burn_in=3, stride=1),
    ),
    "Set max_snapshots, or raise stride or burn_in": (
        wide_net_members,
        lambda: wide_net_members(max_snapshots=2),
        lambda: wide_net_members(stride=2),
        lambda: wide_net_members(burn_in=2),
    ),
    "wrap it in TransformedTargetRegressor, or pass it prefit": (
        lambda: intervals(net(predict_nonlinearity=torch.exp), data=POSITIVE),
        lambda: intervals(
            TransformedTargetRegressor(net(), func=np.log, inverse_func=np.exp), data=POSITIVE
        ),
        lambda: intervals(
            trained_net(np.log(POSITIVE.y), predict_nonlinearity=torch.exp),
            data=POSITIVE,
            prefit=True,
        ),
    ),
    "sample_weight needs the criterion PinballLoss, or none": (
        lambda: weighted(net(criterion=nn.L1Loss)),
        lambda: weighted(net(criterion=PinballLoss)),
        lambda: weighted(net()),
    ),
    "sample_weight needs the criterion MSELoss": (
        lambda: weighted(small_ensemble(net(1, criterion=nn.PoissonNLLLoss))),
        lambda: weighted(small_ensemble(net(1, criterion=nn.HuberLoss))),
    ),
}
