"""Cross-conformal CQR, checked against MAPIE 1.6's `CrossConformalizedQuantileRegressor`.

Point predictions and bounds must agree to 1e-9. The tests are skipped on an older MAPIE.
"""

import mapie.conformity_scores
import mapie.regression
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GroupKFold,
    LeavePGroupsOut,
    PredefinedSplit,
    ShuffleSplit,
    TimeSeriesSplit,
)

from mapie_uacqr import CrossConformalizedQuantileRegressor, UACQRWarning
from tests.helpers import DATA, boosting

THEIRS = getattr(mapie.regression, "CrossConformalizedQuantileRegressor", None)
pytestmark = pytest.mark.skipif(THEIRS is None, reason="this MAPIE has no cross-conformal CQR")
BOOSTING = boosting(n_estimators=3)


def assert_conforms(settings, fit=None, predict=None, n_rows=150):
    ours, theirs = (
        cls(**{"random_state": 1} | settings).fit_conformalize(
            DATA.X[:n_rows], DATA.y[:n_rows], **fit or {}
        )
        for cls in (CrossConformalizedQuantileRegressor, THEIRS)
    )
    found, expected = (
        model.predict_interval(DATA.X_test, **predict or {}) for model in (ours, theirs)
    )
    for one, other in [
        *zip(found, expected, strict=True),
        (ours.predict(DATA.X_test, **predict or {}), expected[0]),
    ]:
        np.testing.assert_allclose(one, other, rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", ["plus", "minmax", "base"])
@pytest.mark.parametrize("level", [0.9, [0.8, 0.95]])
@pytest.mark.parametrize("score", ["AbsoluteQuantileRegressionScore", "QuantileRegressionScore"])
def test_every_mode_level_and_score_matches_mapie(method, level, score):
    score = getattr(mapie.conformity_scores, score)
    assert_conforms(
        {
            "estimator": BOOSTING,
            "method": method,
            "confidence_level": level,
            "conformity_score": score,
        }
    )


def test_the_defaults_match_mapie():
    assert_conforms({})


def test_leave_one_out_matches_mapie():
    assert_conforms({"cv": -1}, n_rows=25)


@pytest.mark.parametrize("aggregate", ["mean", "median", "pinball_weighted_mean"])
def test_groups_weights_and_aggregated_predictions_match_mapie(aggregate):
    fit = {"groups": np.arange(150) % 7, "fit_params": {"sample_weight": np.arange(150) % 3}}
    assert_conforms(
        {"estimator": BOOSTING, "cv": GroupKFold(3)},
        fit,
        {"aggregate_point_predictions": aggregate},
    )


@pytest.mark.parametrize("method", ["plus", "base"])
@pytest.mark.parametrize("refit", [True, False])
def test_a_central_estimator_matches_mapie(method, refit):
    central = Ridge().fit(DATA.X_calib, DATA.y_calib)
    assert_conforms(
        {
            "estimator": BOOSTING,
            "method": method,
            "central_estimator": central,
            "fit_central_estimator": refit,
        }
    )


# MAPIE warns of the rows that no fold holds out.
@pytest.mark.filterwarnings("ignore:WARNING. at least one point:UserWarning")
@pytest.mark.filterwarnings("ignore:Mean of empty slice:RuntimeWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in divide:RuntimeWarning")
@pytest.mark.parametrize("method", ["plus", "minmax", "base"])
@pytest.mark.parametrize(
    "cv",
    [
        TimeSeriesSplit(3),
        ShuffleSplit(4, test_size=0.4, random_state=0),
        PredefinedSplit(np.arange(150) % 3 - 1),
        LeavePGroupsOut(2),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_splitters_that_do_not_hold_each_row_out_once_warn_and_match_mapie(cv, method):
    fit = {"groups": np.arange(150) % 4} if isinstance(cv, LeavePGroupsOut) else {}
    with pytest.warns(UACQRWarning, match="exactly once"):
        assert_conforms({"estimator": BOOSTING, "cv": cv, "method": method}, fit)


@pytest.mark.parametrize("central", [None, Ridge()])
def test_the_fitted_attributes_match_mapie(central):
    ours, theirs = (
        cls(BOOSTING, [0.9, 0.8], cv=3, random_state=0, central_estimator=central)
        for cls in (CrossConformalizedQuantileRegressor, THEIRS)
    )

    def attributes(model):
        return model.alpha, model.quantiles, model.is_fitted, model.is_conformalized

    np.testing.assert_equal(attributes(ours), attributes(theirs))
    for model in (ours, theirs):
        model.fit_conformalize(DATA.X, DATA.y)
    np.testing.assert_equal(attributes(ours), attributes(theirs))
    for key in theirs.quantiles:
        np.testing.assert_allclose(ours.pinball_losses[key], theirs.pinball_losses[key])
        found, expected = (
            [
                each.predict(DATA.X_test)
                for each in (
                    *m.estimators_[key]["lower"],
                    *m.estimators_[key]["upper"],
                    *m.central_estimators_,
                )
            ]
            for m in (ours, theirs)
        )
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("method", ["plus", "minmax", "base"])
def test_minimize_interval_width_matches_mapie(method):
    score, y = mapie.conformity_scores.QuantileRegressionScore, np.exp(DATA.y / 4)
    settings = {"confidence_level": [0.8, 0.9], "method": method, "cv": 3, "random_state": 1}
    ours, theirs = (
        cls(BOOSTING, conformity_score=score, **settings).fit_conformalize(DATA.X, y)
        for cls in (CrossConformalizedQuantileRegressor, THEIRS)
    )
    found, expected = (
        model.predict_interval(DATA.X_test, minimize_interval_width=True)[1]
        for model in (ours, theirs)
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert not np.allclose(found, ours.predict_interval(DATA.X_test)[1])
