"""skorch's checkpoints, loaded weights, compilation, devices and subclasses."""

import gc
import pickle
import tempfile

import numpy as np
import pytest
import torch
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNetRegressor
from skorch.callbacks import Checkpoint, LoadInitState, TrainEndCheckpoint
from torch import nn

from mapie_uacqr import (
    EpochEnsemble,
    EpochSnapshots,
    MultiOutputConformalRegressor,
    PinballLoss,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.ensembles.networks.modules import PointLoss
from mapie_uacqr.ensembles.networks.point import PointNet
from tests.helpers import DATA, calibrated, intervals

X, Y = np.float32(DATA.X), np.float32(DATA.y)[:, None]
QUANTILES = [0.05, 0.95, 0.5]


def net(*callbacks, n_outputs=3, kind=NeuralNetRegressor, **settings):
    torch.manual_seed(0)
    defaults = {"optimizer": torch.optim.Adam, "lr": 0.1, "max_epochs": 10, "batch_size": 32}
    defaults |= {"train_split": None, "verbose": 0, "callbacks": list(callbacks)}
    return kind(nn.Linear(3, n_outputs), **defaults | settings)


def quantile_net(*callbacks, **settings):
    return net(EpochSnapshots(), *callbacks, criterion=PinballLoss(QUANTILES), **settings)


def at_epoch_4(model):
    return len(model.history) == 4


def predictions(estimator, ensemble=EpochEnsemble, **fit_params):
    return ensemble(estimator, random_state=0).fit(X, DATA.y, **fit_params).predict(DATA.X_test)


@pytest.mark.parametrize(
    ("n_outputs", "wrap"),
    [
        (3, lambda model: model),
        (1, lambda model: ResidualEnsemble(model, n_folds=2)),
        (1, lambda model: ResidualEnsemble(GridSearchCV(model, {"lr": [0.1]}, cv=2), n_folds=2)),
    ],
    ids=["quantiles", "one output", "search"],
)
def test_a_fit_neither_reads_nor_writes_the_users_checkpoints(n_outputs, wrap, tmp_path):
    saving = Checkpoint("train_loss_best", dirname=tmp_path)
    callbacks = [("saving", saving), LoadInitState(saving), TrainEndCheckpoint(dirname=tmp_path)]
    net(*callbacks, n_outputs=n_outputs).fit(X, -Y.repeat(n_outputs, axis=1))
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    resuming = net(*callbacks, n_outputs=n_outputs, callbacks__saving__monitor=None)
    with pytest.warns(UACQRWarning, match="without its Checkpoint and LoadInitState and Train"):
        found = intervals(wrap(resuming), random_state=0)
    np.testing.assert_array_equal(found, intervals(wrap(net(n_outputs=n_outputs)), random_state=0))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    assert resuming.callbacks == callbacks


def test_the_best_epoch_is_restored_from_temporary_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    saving = Checkpoint(at_epoch_4, dirname=tmp_path / "mine", load_best=True)
    ensemble = EpochEnsemble(net(saving), scaling=None, random_state=0).fit(X, DATA.y)
    stored = pickle.dumps(ensemble)
    del ensemble
    gc.collect()
    assert not list(tmp_path.iterdir())
    expected = EpochEnsemble(net(max_epochs=4), scaling=None, random_state=0).fit(X, DATA.y)
    np.testing.assert_array_equal(
        pickle.loads(stored).predict_members(X, [0.05]), expected.predict_members(X, [0.05])
    )


@pytest.mark.parametrize("with_history", [True, False])
def test_epochs_after_a_loaded_checkpoint_are_not_members(with_history, tmp_path):
    saving = Checkpoint(at_epoch_4, dirname=tmp_path)
    trained = quantile_net(saving).fit(X, Y)
    trained.load_params(
        **{"checkpoint": saving} if with_history else {"f_params": tmp_path / "params.pt"}
    )
    assert EpochEnsemble.from_fitted(trained).epochs_ == [1, 2, 3, 4]
    if with_history:
        trained.partial_fit(X, Y, epochs=2)
        assert EpochEnsemble.from_fitted(trained).epochs_ == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("files", [["f_params"], ["f_params", "f_history"]])
def test_a_net_with_loaded_weights_is_treated_like_one_without_snapshots(files, tmp_path):
    paths = {name: tmp_path / name for name in files}
    quantile_net().fit(X, Y).save_params(**paths)
    loaded, plain = quantile_net().initialize(), net(criterion=PinballLoss(QUANTILES)).initialize()
    loaded.load_params(**paths)
    plain.load_params(**paths)
    with pytest.warns(UACQRWarning, match="load_params hold no snapshots"):
        found = intervals(loaded, prefit=True, random_state=0)
    np.testing.assert_array_equal(found, intervals(plain, prefit=True, random_state=0))


class InOtherUnits(NeuralNetRegressor):
    def predict_proba(self, X):
        return 500 + 100 * super().predict_proba(X)


class MedianOnly(NeuralNetRegressor):
    def predict(self, X):
        return super().predict(X)[:, 2]


def test_a_subclass_keeps_its_predictions_and_its_snapshots_unless_it_alters_the_outputs():
    trained = quantile_net(kind=InOtherUnits).fit(X, Y)
    with pytest.warns(UACQRWarning, match="not used, because its class overrides"):
        model = calibrated(trained, data=DATA.map(target=lambda y: 500 + 100 * y), prefit=True)
    np.testing.assert_allclose(model.predict(X), trained.predict(X)[:, 2], rtol=1e-5)
    selecting = calibrated(quantile_net(kind=MedianOnly).fit(X, Y), prefit=True)
    assert selecting.ensemble_.epochs_ == list(range(1, 11))


@pytest.mark.parametrize("prefit", [True, False])
def test_snapshots_of_a_net_with_one_output_give_a_warning(prefit):
    model = net(EpochSnapshots(), n_outputs=1)
    model = model.fit(X, Y) if prefit else model
    with pytest.warns(UACQRWarning, match="EpochSnapshots are not used"):
        calibrated(model, prefit=prefit)


def test_snapshots_of_a_net_with_an_output_for_each_target_give_a_warning():
    trained = net(EpochSnapshots(), n_outputs=2).fit(X, np.hstack([Y, -Y]))
    model = MultiOutputConformalRegressor(trained, method="uacqr-p", prefit=True)
    with pytest.warns(UACQRWarning, match="not used, because it has one output for each target"):
        model.conformalize(DATA.X_calib, np.column_stack([DATA.y_calib, -DATA.y_calib]))


def test_snapshots_of_a_wrapped_net_give_a_warning():
    wrapped = TransformedTargetRegressor(quantile_net(), func=lambda y: y, check_inverse=False)
    wrapped.set_params(inverse_func=lambda y: y).fit(X, Y)
    with pytest.warns(UACQRWarning, match="not used, because it is inside another estimator"):
        calibrated(wrapped, prefit=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From torch's own imports.
@pytest.mark.parametrize(("n_outputs", "ensemble"), [(3, EpochEnsemble), (1, PointNet)])
@pytest.mark.parametrize(
    "settings",
    [
        {"device": None},
        pytest.param({"compile": True, "compile__backend": "eager"}, marks=pytest.mark.slow),
    ],
    ids=["no device", "compiled"],
)
def test_how_a_net_is_run_does_not_change_its_fit(settings, n_outputs, ensemble):
    found, expected = (
        predictions(net(n_outputs=n_outputs, **each), ensemble, sample_weight=1 + (X[:, 0] > 0))
        for each in (settings, {})
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("reduction", "expected"), [("sum", 14.0), ("mean", 7.0)])
def test_sample_weights_keep_the_reduction_of_a_loss(reduction, expected):
    loss = PointLoss(nn.MSELoss(reduction=reduction))
    targets_and_weights = torch.tensor([[1.0, 2.0], [2.0, 3.0]])
    assert loss(torch.zeros(2, 1), targets_and_weights) == expected
    assert loss.criterion.reduction == reduction
