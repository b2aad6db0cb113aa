"""`BootstrapEnsemble` and per-quantile models, with each supported quantile regressor."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

from mapie_uacqr import BootstrapEnsemble, MapieQuantileRegressor, ResidualEnsemble, UACQRWarning
from tests.helpers import (
    DATA,
    boosting,
    calibrated,
    covers,
    generator,
    intervals,
    make_data,
    widths,
)


class Subclass(LGBMRegressor):
    pass


class Constant(RegressorMixin, BaseEstimator):
    """A regressor that predicts one marginal quantile of y, and stores its `fit` arguments."""

    def __init__(self, level=0.5):
        self.level = level

    def fit(self, X, y, sample_weight=None, tags=None):
        self.X_, self.y_, self.weights_, self.tags_ = X, y, sample_weight, tags
        return self

    def predict(self, X, shift=0):
        return np.full(len(X), np.quantile(self.y_, self.level) + shift)


FAST = {"learning_rate": 0.3, "n_estimators": 30}
MODELS = [
    QuantileRegressor(alpha=0),
    boosting(),
    HistGradientBoostingRegressor(loss="quantile", max_iter=20, learning_rate=0.3, max_depth=2),
    LGBMRegressor(objective="quantile", num_leaves=4, **FAST),
    Subclass(objective="quantile", num_leaves=4, **FAST),
    XGBRegressor(objective="reg:quantileerror", max_depth=2, **FAST),
    CatBoostRegressor(loss_function="Quantile:alpha=0.3", depth=2, **FAST),
    make_pipeline(StandardScaler(), CatBoostRegressor(objective="Quantile", depth=2, **FAST)),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_every_library_fits_the_right_quantiles_without_printing_or_writing(
    model, capfd, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    data = make_data(n_train=500, n_test=1000)
    ensemble = BootstrapEnsemble(model, [0.2, 0.8], n_members=2, random_state=0).fit(data.X, data.y)
    below = (data.y_test[:, None] < ensemble.predict_quantiles(data.X_test, [0.2, 0.8])).mean(
        axis=0
    )
    np.testing.assert_allclose(below, [0.2, 0.8], atol=0.13)
    plain = calibrated(model, "cqr")
    assert not isinstance(plain.ensemble_, BootstrapEnsemble | ResidualEnsemble)
    y_pis = plain.predict_interval(data.X_test)[1]
    assert covers(y_pis, data.y_test).mean() > 0.8
    assert widths(y_pis).mean() < 8
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "model",
    [
        HistGradientBoostingRegressor(
            loss="quantile", max_iter=20, categorical_features="from_dtype"
        ),
        LGBMRegressor(objective="quantile", **FAST),
        XGBRegressor(objective="reg:quantileerror", enable_categorical=True, **FAST),
        CatBoostRegressor(loss_function="Quantile", cat_features=["kind"], **FAST),
    ],
    ids=lambda model: type(model).__name__,
)
def test_categorical_columns_reach_the_model(model):
    kinds = pd.CategoricalDtype(["low", "high"])
    data = DATA.map(
        lambda X: pd.DataFrame(
            {"kind": pd.Categorical(np.where(X[:, 0] > 0, "high", "low"), dtype=kinds)}
        )
    )
    points, _ = calibrated(BootstrapEnsemble(model, n_members=2), data=data).predict_interval(
        data.X_test
    )
    assert points[DATA.X_test[:, 0] > 0].min() > points[DATA.X_test[:, 0] < 0].max() + 1


@pytest.mark.parametrize(("aggregate", "function"), [("mean", np.mean), ("median", np.median)])
def test_bootstrap_samples_keep_features_targets_and_weights_aligned(aggregate, function):
    ensemble = BootstrapEnsemble(
        Constant(), quantile_param="level", n_members=5, aggregate=aggregate
    )
    ensemble.fit(DATA.y[:, None], DATA.y, np.abs(DATA.y), tags=list(DATA.y))
    for low, high, _ in ensemble.estimators_:
        assert (low.level, high.level) == (0.05, 0.95)
        assert len(np.unique(low.y_)) < len(low.y_) == len(DATA.y)
        for same in (high.y_, low.X_[:, 0], low.tags_, np.copysign(low.weights_, low.y_)):
            np.testing.assert_array_equal(same, low.y_)
    members = ensemble.predict_members([[0]], [0.95])
    np.testing.assert_allclose(ensemble.predict_quantiles([[0]], [0.95]), function(members, axis=2))


@pytest.mark.parametrize("model", [boosting(subsample=0.5), MODELS[6]], ids=["sklearn", "catboost"])
def test_members_without_resampling_differ_and_are_reproducible(model):
    ensemble = BootstrapEnsemble(model, n_members=3, resample=False, random_state=0)
    first, second = (
        clone(ensemble).fit(DATA.X, DATA.y).predict_members(DATA.X_test, [0.5]) for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)
    assert first.std(axis=2).mean() > 0.01


def test_a_class_registered_in_quantile_estimator_params_is_fitted_per_quantile(monkeypatch):
    entry = {"loss_name": "level", "alpha_name": "level"}
    monkeypatch.setitem(MapieQuantileRegressor.quantile_estimator_params, "Constant", entry)
    model = MapieQuantileRegressor(Constant()).fit(DATA.X, DATA.y, tags="passed on")
    assert [(e.level, e.tags_) for e in model.estimators_] == [
        (q, "passed on") for q in (0.05, 0.95, 0.5)
    ]
    np.testing.assert_allclose(
        model.predict(DATA.X_test, shift=1)[1], model.predict(DATA.X_test)[1] + 1
    )


def test_a_prefit_list_of_triples_is_an_ensemble_and_one_triple_is_not():
    ensemble = BootstrapEnsemble(boosting(), n_members=5, random_state=0).fit(DATA.X, DATA.y)
    np.testing.assert_allclose(
        *(intervals(e, prefit=True) for e in (ensemble, ensemble.estimators_))
    )
    assert calibrated(ensemble.estimators_[0], prefit=True).n_calib_samples == 60
    with pytest.raises(ValueError, match=r"has only one.*Fit again"):
        calibrated(boosting(), "cqr").set_params(method="uacqr-p").conformalize(*DATA[2:4])


def test_verbose_shows_a_progress_bar(capsys):
    calibrated(BootstrapEnsemble(boosting(), n_members=2), verbose=1)
    assert "Members: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": Constant()}, "quantile_param"),
        ({"estimator": Constant(), "quantile_param": "tau"}, "no such parameter.*level"),
        ({"estimator": QuantileRegressor(), "resample": False}, "no random_state"),
        ({"n_members": 1}, "n_members"),
        ({"aggregate": "mode"}, "'mean', 'median'"),
    ],
)
def test_invalid_settings_raise_an_error(settings, message):
    with pytest.raises(ValueError, match=message):
        BootstrapEnsemble(**settings).fit(DATA.X, DATA.y)


def test_early_stopping_does_not_validate_on_copies_of_its_training_rows():
    noise = generator(0).normal(size=(400, 4))
    model = HistGradientBoostingRegressor(loss="quantile", early_stopping=True, min_samples_leaf=2)
    ensemble = BootstrapEnsemble(model, [0.5], n_members=3, random_state=0).fit(
        noise[:, 1:], noise[:, 0]
    )
    assert max(member.n_iter_ for (member,) in ensemble.estimators_) < 40


@pytest.mark.parametrize("name", ["seed", "random_seed", "bagging_seed"])
def test_a_seed_under_another_name_is_replaced(name):
    model = LGBMRegressor(
        objective="quantile", subsample=0.5, subsample_freq=1, **FAST, **{name: 1}
    )
    ensemble = BootstrapEnsemble(model, [0.5], n_members=2, resample=False).fit(DATA.X, DATA.y)
    assert ensemble.predict_members(DATA.X_test, [0.5]).std(axis=2).mean() > 0.01


def test_identical_members_without_resampling_raise_a_warning():
    with pytest.warns(UACQRWarning, match="resample=True"):
        BootstrapEnsemble(MODELS[3], [0.5], n_members=2, resample=False).fit(DATA.X, DATA.y)
