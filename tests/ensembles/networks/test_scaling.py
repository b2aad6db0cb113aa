"""A user's net fits about as well inside an ensemble as when skorch trains it directly."""

import numpy as np
import pytest
import torch
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNetRegressor
from skorch.callbacks import EpochScoring, LRScheduler
from torch import nn

from mapie_uacqr import EpochEnsemble, ResidualEnsemble
from tests.helpers import DATA, calibrated, generator

CODES = generator(0).integers(4, size=150)
X, Y = np.float32(np.column_stack([CODES, DATA.X])), np.float32(DATA.y + 10 + 3 * (CODES % 2))


class Positive(nn.Linear):
    def forward(self, rows):
        return nn.functional.softplus(super().forward(rows))


class AboutTen(nn.Linear):
    def forward(self, rows):
        return 11 + 9 * torch.tanh(super().forward(rows) / 9)


class Embedded(nn.Module):
    def __init__(self, n_features, n_outputs):
        super().__init__()
        self.codes, self.linear = nn.Embedding(4, n_outputs), nn.Linear(n_features - 1, n_outputs)

    def forward(self, rows):
        return self.codes(rows[:, 0].long()) + self.linear(rows[:, 1:])


def net(module, n_outputs=1, **settings):
    torch.manual_seed(0)
    defaults = {
        "max_epochs": 25,
        "lr": 0.4,
        "optimizer": torch.optim.Adam,
        "verbose": 0,
        "batch_size": 64,
    }
    return NeuralNetRegressor(module(4, n_outputs), **defaults | settings)


@pytest.mark.parametrize("module", [Positive, AboutTen, Embedded])
def test_a_module_that_needs_unscaled_data_still_fits_well(module):
    own = net(module).fit(X, Y[:, None]).predict(X)[:, 0]
    for ensemble in (
        ResidualEnsemble(net(module), n_folds=2, n_estimators=3),
        EpochEnsemble(net(module, 3)),
    ):
        ours = ensemble.set_params(random_state=0).fit(X, Y).predict(X)
        assert np.abs(ours - Y).mean() < 1.3 * np.abs(own - Y).mean()


class AscendingPinballLoss(nn.Module):
    def forward(self, output, target):
        errors = target - output
        return (errors * (torch.tensor([0.05, 0.5, 0.95]) - (errors < 0).float())).mean()


def test_outputs_are_read_in_the_order_that_the_users_loss_gave_them():
    ensemble = EpochEnsemble(
        net(nn.Linear, 3, criterion=AscendingPinballLoss, lr=0.1), random_state=0
    ).fit(X, Y)
    assert ensemble.quantiles_ == (0.05, 0.5, 0.95)
    assert np.mean(ensemble.predict(X) > Y) == pytest.approx(0.5, abs=0.12)


def test_a_per_batch_schedule_keeps_the_default_validation_split():
    cycle = LRScheduler(
        torch.optim.lr_scheduler.OneCycleLR, step_every="batch", max_lr=0.2, total_steps=10
    )
    fitted = EpochEnsemble(net(nn.Linear, 3, max_epochs=5, callbacks=[cycle]), random_state=0).fit(
        X, Y
    )
    assert fitted.net_.history[:, "train_batch_count"] == [2] * 5


def test_a_scoring_callback_does_not_read_the_weights_as_a_target():
    scored = net(nn.Linear, lr=0.1, callbacks=[EpochScoring("r2", on_train=True)])
    ensemble = ResidualEnsemble(scored, n_folds=2, n_estimators=3, random_state=0).fit(
        X, Y, np.linspace(1, 2, 150)
    )
    assert ensemble.estimators_[0][0].net_.history[-1, "r2"] > 0.5


def test_the_seed_reaches_a_net_inside_a_search():
    lazy = NeuralNetRegressor(
        nn.Linear,
        module__in_features=3,
        module__out_features=1,
        max_epochs=2,
        verbose=0,
        train_split=None,
    )
    search = ResidualEnsemble(GridSearchCV(lazy, {"lr": [0.1]}, cv=2), n_folds=2, n_estimators=3)
    np.testing.assert_array_equal(*(calibrated(search).predict(DATA.X_test) for _ in range(2)))
