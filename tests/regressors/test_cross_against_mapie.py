"""Cross-conformal CQR against MAPIE 1.6's class."""

import mapie.conformity_scores
import mapie.regression
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold

from mapie_uacqr import CrossConformalizedQuantileRegressor
from tests.helpers import DATA, boosting

THEIRS = getattr(mapie.regression, "CrossConformalizedQuantileRegressor", None)
pytestmark = pytest.mark.skipif(THEIRS is None, reason="this MAPIE has no cross-conformal CQR")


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
def test_modes_levels_and_scores(method, level, score):
    score = getattr(mapie.conformity_scores, score)
    assert_conforms(
        {
            "estimator": boosting(),
            "method": method,
            "confidence_level": level,
            "conformity_score": score,
        }
    )


def test_the_defaults():
    assert_conforms({})


def test_leave_one_out():
    assert_conforms({"cv": -1}, n_rows=25)


@pytest.mark.parametrize("aggregate", ["mean", "median", "pinball_weighted_mean"])
def test_groups_weights_and_points(aggregate):
    fit = {"groups": np.arange(150) % 7, "fit_params": {"sample_weight": np.arange(150) % 3}}
    assert_conforms(
        {"estimator": boosting(), "cv": GroupKFold(3)},
        fit,
        {"aggregate_point_predictions": aggregate},
    )


@pytest.mark.parametrize("method", ["plus", "base"])
@pytest.mark.parametrize("refit", [True, False])
def test_a_central_estimator(method, refit):
    central = Ridge().fit(DATA.X_calib, DATA.y_calib)
    assert_conforms(
        {
            "estimator": boosting(),
            "method": method,
            "central_estimator": central,
            "fit_central_estimator": refit,
        }
    )
