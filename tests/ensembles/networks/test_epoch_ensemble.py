"""Training and prediction with `EpochEnsemble`, and its default network and loss."""

import pickle
import random
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss
from skorch import NeuralNetRegressor
from skorch.callbacks import Callback, EarlyStopping
from torch import nn

from mapie_uacqr import EpochEnsemble, PinballLoss, QuantileMLP
from tests.helpers import DATA, calibrated, covers, intervals, make_data, widths

QUANTILES = [0.05, 0.95]


def module(n_outputs=2):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(
            nn.Linear(3, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, n_outputs)
        )


def net(**settings):
    return NeuralNetRegressor(
        module(), **{"optimizer": torch.optim.Adam, "lr": 0.03, "max_epochs": 20} | settings
    )


@pytest.mark.parametrize("estimator", [None, net()], ids=["default", "skorch"])
def test_snapshot_b_is_the_net_trained_for_b_epochs(estimator):
    def fit(epochs):
        # Turn scaling off: the choice between scaled and unscaled data can depend on the epochs.
        ensemble = EpochEnsemble(estimator, max_epochs=epochs, scaling=None, random_state=0)
        return ensemble.fit(DATA.X, DATA.y)

    members = fit(13).predict_members(DATA.X_test, QUANTILES)
    for epochs in (1, 4, 12, 13):
        np.testing.assert_array_equal(
            members[..., epochs - 1], fit(epochs).predict_quantiles(DATA.X_test, QUANTILES)
        )


def test_the_default_network_fits_data_in_any_units():
    data = make_data(400, 400, 1000).map(lambda X: 1e4 * X + 1e9, lambda y: 1e-3 * y + 5)
    points, y_pis = calibrated(EpochEnsemble(), data=data).predict_interval(data.X_test)
    assert np.corrcoef(points, data.X_test[:, 0])[0, 1] > 0.97
    assert np.ptp(y_pis, axis=1).mean() < 1e-3 * 5  # The true mean width is 3.9e-3.


@pytest.mark.parametrize(
    "estimator", [module(2), module(3), module(4), net(), QuantileMLP], ids=range(5)
)
def test_a_users_module_or_net_is_wrapped_and_not_modified(estimator, capsys):
    own = getattr(estimator, "module", estimator)
    before = deepcopy(own.state_dict()) if isinstance(own, nn.Module) else {}
    data = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    model = calibrated(estimator, data=data)
    points, y_pis = model.predict_interval(data.X_test)
    assert isinstance(model.ensemble_, EpochEnsemble)
    assert np.corrcoef(points, DATA.y_test)[0, 1] > 0.7
    assert covers(y_pis, DATA.y_test).mean() > 0.75
    assert widths(y_pis).mean() < 8
    assert all(torch.equal(value, own.state_dict()[name]) for name, value in before.items())
    assert capsys.readouterr().out == ""


def test_a_skorch_net_trains_on_all_rows_unless_it_validates():
    def rows_trained(estimator):
        history = EpochEnsemble(estimator).fit(DATA.X, DATA.y).net_.history
        return sum(history[-1, "batches", :, "train_batch_size"])

    assert rows_trained(net()) == 150
    assert rows_trained(net(callbacks=[EarlyStopping()])) == 120


def test_early_stopping_ends_training_but_ctrl_c_is_raised():
    stopped = EpochEnsemble(net(callbacks=[EarlyStopping(threshold=1, patience=3)]), random_state=0)
    assert len(stopped.fit(DATA.X, DATA.y).epochs_) == len(stopped.net_.history) < 20

    class CtrlC(Callback):
        def on_epoch_end(self, net, **kwargs):
            raise KeyboardInterrupt

    before = stopped.predict(DATA.X_test)
    with pytest.raises(KeyboardInterrupt):
        stopped.set_params(estimator=net(callbacks=[CtrlC()])).fit(DATA.X, DATA.y)
    np.testing.assert_array_equal(stopped.predict(DATA.X_test), before)


@pytest.mark.parametrize("seed", [None, 0])
def test_global_random_state_is_left_alone(seed):
    def state():
        return (
            random.getstate(),
            pickle.dumps(np.random.get_state()),  # noqa: NPY002
            torch.get_rng_state().tolist(),
        )

    before = state()
    intervals(EpochEnsemble(max_epochs=2), random_state=seed)
    assert state() == before


def test_prediction_never_changes_the_net():
    ensemble = EpochEnsemble(max_epochs=3).fit(DATA.X, DATA.y)
    before = deepcopy(ensemble.net_.module_.state_dict())
    ensemble.predict_members(DATA.X_test, QUANTILES)
    after = ensemble.net_.module_.state_dict()
    assert all(
        torch.equal(before[name], after[name]) and before[name].dtype == after[name].dtype
        for name in before
    )


@pytest.mark.parametrize("freeze", [False, True])
def test_batch_norm_can_be_frozen_after_the_first_epoch(freeze):
    """129 rows in batches of 64 also check that no batch is left with a single row."""
    ensemble = EpochEnsemble(module_params={"freeze_batch_norm": freeze}, max_epochs=3)
    first, _, last = ensemble.fit(DATA.X[:129], DATA.y[:129])._snapshots
    assert first["layers.1.running_mean"].any()
    assert torch.equal(first["layers.1.running_mean"], last["layers.1.running_mean"]) == freeze
    assert not torch.equal(first["layers.1.weight"], last["layers.1.weight"])


def test_the_device_is_honoured():
    seen = set()

    class Spy(nn.Linear):
        def forward(self, X):
            seen.add((X.device.type, self.weight.device.type))
            raise LookupError

    with pytest.raises(LookupError):
        EpochEnsemble(Spy(3, 2), device="meta").fit(DATA.X, DATA.y)
    assert seen == {("meta", "meta")}


def test_the_loss_is_pinball_plus_squared_error():
    output, y, weights = DATA.X, DATA.y, np.abs(DATA.X_calib[:, 0]).repeat(2)[:150]
    weights /= weights.mean()
    for target, w in [(y, None), (y[:, None], None), (np.column_stack([y, weights]), weights)]:
        expected = sum(
            mean_pinball_loss(y, output[:, j], alpha=q, sample_weight=w)
            for j, q in enumerate(QUANTILES)
        )
        expected += np.average((y - output[:, 2]) ** 2, weights=w)
        assert PinballLoss(QUANTILES)(
            torch.tensor(output), torch.tensor(target)
        ).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": module(1)}, "1 output"),
        ({"estimator": "mlp"}, "torch module or a skorch net"),
        ({"estimator": net(), "weight_decay": 0.1}, "own optimizer"),
        ({"max_epochs": 0}, "max_epochs"),
        ({"stride": 0}, "stride"),
        ({"scaling": "robust"}, "scaling"),
        ({"max_epochs": 10**10}, "max_snapshots"),
    ],
)
def test_invalid_settings_raise_an_error(settings, message):
    with pytest.raises(ValueError, match=message):
        clone(EpochEnsemble(**settings)).fit(DATA.X, DATA.y)
