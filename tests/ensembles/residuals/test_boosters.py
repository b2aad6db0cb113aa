"""UACQR on a quantile boosting model that the user passes without an ensemble wrapper."""

import numpy as np
import pytest
from lightgbm import early_stopping
from sklearn.datasets import make_friedman1

from tests.helpers import DATA, Data, calibrated, intervals, lightgbm

BOOSTER = lightgbm(objective="quantile")


@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s"])
def test_uacqr_has_a_better_interval_score_than_mapies_cqr(method):
    X, y = make_friedman1(2400, noise=0.5, random_state=0)
    data = Data(*(part[rows] for rows in np.split(np.arange(2400), 3) for part in (X, y)))
    booster = lightgbm(objective="quantile", n_estimators=80)
    ours, theirs = (-calibrated(booster, m, data).score(*data[4:]) for m in (method, "quantile"))
    assert ours < 0.9 * theirs


def test_each_member_has_a_model_for_each_quantile():
    ensemble = calibrated(BOOSTER).ensemble_
    members = ensemble.predict_members(DATA.X_test, ensemble.quantiles_)
    assert ensemble.quantiles_ == (0.05, 0.95, 0.5)
    assert len(ensemble.estimators_) == ensemble.n_members == members.shape[2]
    found = [model.predict(DATA.X_test) for model in ensemble.estimators_[7]]
    np.testing.assert_array_equal(found, members[:, :, 7].T)


@pytest.mark.filterwarnings("ignore:The argument 'eval_set' is deprecated")
def test_settings_and_early_stopping_reach_the_booster():
    model = calibrated(lightgbm(objective="quantile", n_estimators=500, max_depth=2))
    params = {
        "eval_set": [(DATA.X_test, DATA.y_test)],
        "callbacks": [early_stopping(3, verbose=False)],
    }
    for booster in model.fit(DATA.X, DATA.y, params).ensemble_.boosters_:
        assert (booster.max_depth, booster.get_params()["alpha"]) == (2, 0.5)
        assert 0 < booster.best_iteration_ < 100


def test_a_huge_offset_of_y_barely_changes_the_intervals():
    moved = intervals(BOOSTER, data=DATA.map(target=lambda y: y + 1.7e9)) - 1.7e9
    assert np.abs(moved - intervals(BOOSTER)).mean() < 0.3
