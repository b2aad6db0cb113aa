import logging

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    QuantileForestEnsemble,
    UACQRSScore,
)
from tests.helpers import (
    DATA,
    ENSEMBLES,
    METHODS,
    boosting,
    calibrated,
    forest,
    ignore_crossing,
    intervals,
)


@pytest.mark.parametrize("method", METHODS)
def test_both_interfaces_agree_and_several_levels_match_separate_fits(method):
    model = MapieQuantileRegressor(forest(), method, alpha=[0.1, 0.3])
    model.fit(DATA.X, DATA.y, X_calib=DATA.X_calib, y_calib=DATA.y_calib)
    assert model.conformity_scores_.shape == (3, 120, 2)
    for symmetric in (True, False):
        alone = [
            calibrated(forest(), method, confidence_level=level).predict_interval(
                DATA.X_test, symmetric_correction=symmetric
            )[1]
            for level in (0.9, 0.7)
        ]
        if method != "quantile":  # The higher level is widened to hold the lower one.
            alone[0] = np.stack([np.minimum(*alone)[:, 0], np.maximum(*alone)[:, 1]], axis=1)
        np.testing.assert_array_equal(
            model.predict(DATA.X_test, symmetry=symmetric)[1], np.dstack(alone)
        )


@pytest.mark.parametrize("method", METHODS)
def test_only_quantile_defaults_to_a_threshold_per_side(method):
    model = calibrated(forest(), method)
    expected = model.predict_interval(DATA.X_test, symmetric_correction=method != "quantile")
    np.testing.assert_array_equal(model.predict_interval(DATA.X_test)[1], expected[1])


def test_each_method_has_its_default_estimator_in_any_spelling():
    assert isinstance(calibrated(method="QUANTILE").single_estimator_, QuantileRegressor)
    model = calibrated(method="UACQR_P")
    assert isinstance(model.ensemble_, QuantileForestEnsemble)
    expected = model.ensemble_.predict_quantiles(DATA.X_test, [0.05, 0.95, 0.5])
    np.testing.assert_array_equal(
        np.transpose([e.predict(DATA.X_test) for e in model.estimators_]), expected
    )
    np.testing.assert_array_equal(
        model.predict(DATA.X_test), model.predict_interval(DATA.X_test)[0]
    )


def test_cqr_on_boosting_fits_three_models(monkeypatch):
    fits, kind = [], type(boosting())
    monkeypatch.setattr(kind, "fit", lambda self, X, y, fit=kind.fit: fits.append(fit(self, X, y)))
    calibrated(boosting(), "cqr")
    assert [model.alpha for model in fits] == [0.05, 0.95, 0.5]


@pytest.mark.filterwarnings("ignore:.* of the held-out targets")  # The shift is made up.
def test_fit_params_and_predict_params_reach_the_model():
    seen = []

    class Spy(QuantileRegressor):
        def fit(self, X, y, note=None):
            seen.append(note)
            return super().fit(X, y)

        def predict(self, X, shift=0):
            return super().predict(X) + shift

    model = ConformalizedQuantileRegressor(Spy()).fit(DATA.X, DATA.y, {"note": "hello"})
    plain = model.conformalize(DATA.X_calib, DATA.y_calib).predict_interval(DATA.X_test)
    shifted = model.conformalize(DATA.X_calib, DATA.y_calib, {"shift": 5}).predict_interval(
        DATA.X_test
    )
    assert seen == ["hello"] * 3
    np.testing.assert_allclose(shifted[0], plain[0] + 5)
    np.testing.assert_allclose(shifted[1], plain[1])  # Calibration takes the shift out again.


def test_fitting_again_starts_afresh_and_conformalizing_again_replaces():
    model = calibrated(forest(), "cqr", DATA.map(target=np.exp)).fit(DATA.X, DATA.y)
    with pytest.raises(ValueError, match="call conformalize before"):
        model.predict_interval(DATA.X_test)
    model.conformalize(DATA.X_test, DATA.y_test).set_params(method="uacqr-p", confidence_level=0.8)
    found = model.conformalize(DATA.X_calib, DATA.y_calib).predict_interval(DATA.X_test)[1]
    np.testing.assert_array_equal(found, intervals(forest(), confidence_level=0.8))


def test_the_regressor_can_be_cloned_and_tuned_by_grid_search():
    model = MapieQuantileRegressor(forest(), UACQRSScore("iqr"), random_state=0)
    assert "UACQRSScore(spread='iqr')" in repr(clone(model))
    grid = {"estimator__min_samples_leaf": [500, 10], "method__spread": ["std", "iqr"]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(DATA.X, DATA.y)
    assert search.best_params_["estimator__min_samples_leaf"] == 10
    assert search.predict(DATA.X_test)[1].shape == (60, 2, 1)
    assert not hasattr(model, "ensemble_")
    assert not hasattr(model.estimator, "estimators_")


def test_arguments_without_effect_warn():
    with pytest.warns(UserWarning, match="minimize_interval_width does nothing"):
        calibrated(forest(), "quantile").predict_interval(DATA.X_test, minimize_interval_width=True)
    model = MapieQuantileRegressor(forest()).fit(DATA.X, DATA.y)
    for flag, value in {"optimize_beta": True, "ensemble": True, "alpha": 0.5}.items():
        with pytest.warns(UserWarning, match=f"{flag}.* does nothing"):
            found = model.predict(DATA.X_test, **{flag: value})
        np.testing.assert_array_equal(found[1], model.predict(DATA.X_test)[1])


@pytest.mark.parametrize("name", ENSEMBLES)
def test_nothing_is_printed_logged_or_warned(name, capfd, caplog):
    root = logging.getLogger()
    with caplog.at_level(logging.DEBUG):
        before = root.level, list(root.handlers)
        intervals(ENSEMBLES[name](), randomized=True)
        assert (root.level, root.handlers) == before
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@ignore_crossing
def test_the_width_splits_into_noise_and_epistemic_uncertainty():
    model = calibrated(ENSEMBLES["linear"](), "uacqr-p", confidence_level=[0.9, 0.5])
    noise, epistemic = model.decompose_width(DATA.X_test)
    width = np.ptp(model.predict_interval(DATA.X_test)[1], axis=1)
    members = model.ensemble_.predict_members(DATA.X_test, [0.05, 0.95])
    deviation = np.diff(members, axis=1)[:, 0].clip(0).mean(axis=1) / 3.2897073
    np.testing.assert_allclose(noise + epistemic, width)
    np.testing.assert_allclose(
        epistemic[:, 0] / noise[:, 0], members.mean(axis=1).std(axis=1) / deviation
    )
    assert np.corrcoef(noise[:, 0], DATA.X_test[:, 1])[0, 1] > 0.8
    assert epistemic.min() >= 0
