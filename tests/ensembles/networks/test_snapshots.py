"""Which epochs `EpochSnapshots` keeps, and the use of a prefit net as an ensemble."""

import pickle

import numpy as np
import pytest
import torch
from skorch import NeuralNetRegressor
from skorch.callbacks import Callback, Checkpoint, EarlyStopping, LRScheduler

from mapie_uacqr import EpochEnsemble, EpochSnapshots, PinballLoss, QuantileMLP
from tests.helpers import DATA, calibrated, ignore_floors

QUANTILES = [0.05, 0.95]


class Scripted(Callback):
    """A callback that records an artificial loss, which is lowest at epoch 4."""

    def on_epoch_end(self, net, **kwargs):
        epoch = len(net.history)
        net.history.record("scripted", 1 + abs(epoch - 4))
        net.history.record("scripted_best", epoch <= 4)


def train(*callbacks, max_epochs=12):
    net = NeuralNetRegressor(
        QuantileMLP(3, hidden_size=8),
        criterion=PinballLoss,
        callbacks=[Scripted(), *callbacks],
        max_epochs=max_epochs,
        verbose=0,
    )
    return net.fit(DATA.X.astype(np.float32), DATA.y.astype(np.float32)[:, None])


def assert_ends_with_the_final_net(net):
    members = EpochEnsemble.from_fitted(net).predict_members(DATA.X_test, QUANTILES)
    own = net.predict(DATA.X_test.astype(np.float32))[:, :2]
    np.testing.assert_allclose(members[..., -1], own, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "epochs"),
    [
        ({}, list(range(1, 13))),
        ({"burn_in": 9}, [10, 11, 12]),
        ({"burn_in": 2, "stride": 4}, [6, 10]),
        ({"max_snapshots": 4}, [4, 8, 12]),
        ({"max_snapshots": 1}, [8]),
    ],
)
def test_burn_in_stride_and_max_snapshots_select_the_epochs(settings, epochs):
    snapshots = EpochSnapshots(**settings)
    net = train(snapshots)
    assert snapshots.epochs_ == epochs
    assert len(snapshots.snapshots_) == len(epochs)
    net.initialize()
    assert snapshots.epochs_ == snapshots.snapshots_ == []


@pytest.mark.parametrize("order", [1, -1], ids=["before", "after"])
@pytest.mark.parametrize(("load_best", "last"), [(False, 6), (True, 4)])
def test_snapshots_end_at_the_final_net_after_early_stopping(order, load_best, last):
    snapshots = EpochSnapshots()
    net = train(*[snapshots, EarlyStopping("scripted", patience=2, load_best=load_best)][::order])
    assert snapshots.epochs_ == list(range(1, last + 1))
    assert_ends_with_the_final_net(net)


def test_snapshots_end_at_the_epoch_that_a_checkpoint_restores(tmp_path):
    snapshots = EpochSnapshots()
    net = train(snapshots, Checkpoint("scripted_best", dirname=tmp_path, load_best=True))
    assert snapshots.epochs_ == [1, 2, 3, 4]
    assert_ends_with_the_final_net(net)


def test_snapshots_fall_at_the_ends_of_cycles():
    snapshots = EpochSnapshots(stride=3, max_snapshots=3)
    net = train(LRScheduler(torch.optim.lr_scheduler.CosineAnnealingWarmRestarts, T_0=3), snapshots)
    rates = net.history[:, "event_lr"]
    assert [rates[epoch - 1] for epoch in snapshots.epochs_] == [min(rates)] * 2


@pytest.mark.filterwarnings("ignore:.* of the held-out targets")  # The net is undertrained.
@ignore_floors
def test_a_prefit_net_survives_pickling_and_further_training():
    snapshots = EpochSnapshots()
    net = train(snapshots)
    assert all(
        v.device.type == "cpu" and not v.requires_grad for v in snapshots.snapshots_[0].values()
    )
    model = calibrated(net, prefit=True)
    expected = model.predict_interval(DATA.X_test)[1]
    again = calibrated(pickle.loads(pickle.dumps(net)), prefit=True)
    net.partial_fit(torch.ones(20, 3), torch.ones(20, 1))
    for same in (model, again, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(same.predict_interval(DATA.X_test)[1], expected)


@pytest.mark.filterwarnings("ignore:.* of the held-out targets")  # The net is undertrained.
def test_a_prefit_net_is_limited_to_its_own_quantiles_and_snapshots():
    net = train()
    assert np.isfinite(calibrated(net, "cqr", prefit=True).predict_interval(DATA.X_test)[1]).all()
    # Without snapshots, half of the 120 calibration rows go to fitting an error model.
    assert calibrated(net, prefit=True).n_calib_samples == 60
    with pytest.raises(ValueError, match=r"has the quantiles \[0.05, 0.95\], but 0.1"):
        calibrated(net, "quantile", prefit=True, confidence_level=0.8)
    with pytest.warns(UserWarning, match="burn_in"):
        EpochEnsemble.from_fitted(train(EpochSnapshots(burn_in=50)))
