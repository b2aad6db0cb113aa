"""Calibration of an already trained model of any library, with `prefit=True`."""

import pickle

import numpy as np
import pytest
import xgboost
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

from mapie_uacqr import MapieQuantileRegressor, UACQRWarning
from tests.conformance import paper
from tests.helpers import (
    DATA,
    METHODS,
    boosting,
    calibrated,
    catboost,
    covers,
    generator,
    intervals,
    lightgbm,
    make_data,
    no_warnings,
    widths,
)

LARGE = make_data(400, 800, 1000)


class Formula:
    def predict(self, X):
        return 2 * X[:, 0]


TRAINED = {
    "any object": Formula,
    "search": lambda: GridSearchCV(Ridge(), {"alpha": [0.1, 1]}, cv=2).fit(*LARGE[:2]),
    "native lightgbm": lambda: lightgbm().fit(*LARGE[:2]).booster_,
    "frozen": lambda: pytest.importorskip("sklearn.frozen").FrozenEstimator(
        Ridge().fit(*LARGE[:2])
    ),
}


@pytest.mark.parametrize("name", TRAINED)
def test_the_model_is_unchanged_and_the_widths_follow_the_noise(name):
    trained = TRAINED[name]()
    before = pickle.dumps(trained)
    with no_warnings():
        model = calibrated(trained, data=LARGE, prefit=True)
        points, y_pis = model.predict_interval(LARGE.X_test)
    assert pickle.dumps(trained) == before
    for found in (points, model.predict(LARGE.X_test)):
        np.testing.assert_array_equal(found, trained.predict(LARGE.X_test))
    assert np.corrcoef(widths(y_pis), LARGE.X_test[:, 1])[0, 1] > 0.7


@pytest.mark.parametrize("method", METHODS[1:])
def test_every_method_but_quantile_covers_in_the_mapie_0_interface(method):
    model = MapieQuantileRegressor(Formula(), method, "prefit", random_state=0).fit(*LARGE[2:4])
    y_pis = model.predict(LARGE.X_test)[1]
    assert covers(y_pis, LARGE.y_test).mean() == pytest.approx(0.9, abs=0.05)
    assert widths(y_pis).mean() < 5


@pytest.mark.usefixtures("small_defaults")
@pytest.mark.slow
def test_a_model_that_memorized_its_rows_still_covers():
    """On pure noise, coverage would fall if the error model's rows also set the threshold."""
    coverages, mean_widths = [], []
    for seed in range(40):
        noise = generator(seed + 99).normal(size=160)
        data = make_data(50, 110, 100, seed)._replace(y=noise[:50], y_calib=noise[50:])
        trained = KNeighborsRegressor(1).fit(data.X, data.y)
        y_pis = intervals(trained, "uacqr-s", data, prefit=True, random_state=seed)
        coverages.append(np.ptp(stats.norm.cdf(y_pis), axis=1).mean())
        mean_widths.append(widths(y_pis).mean())
    assert np.mean(coverages) == pytest.approx(51 / 56, abs=0.02)  # Three standard errors.
    # The error of a one-nearest-neighbour prediction alone needs a width of 4.7.
    assert np.mean(mean_widths) < 6


@pytest.mark.slow
def test_the_split_follows_the_seed_and_leaves_each_group_enough_rows():
    first, again, other = (intervals(Formula(), prefit=True, random_state=s) for s in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    model = calibrated(Formula(), data=LARGE, prefit=True)
    model.conformalize(*LARGE[2:4], groups=np.arange(800) < 20)
    assert model.n_calib_samples == 20 + 390
    assert np.isfinite(
        model.predict_interval(DATA.X[:2], symmetric_correction=False, groups=[True, False])[1]
    ).all()


def test_too_few_rows_give_a_constant_width_and_a_warning():
    data = make_data(n_calib=40)
    with pytest.warns(UACQRWarning, match="too few.*constant width"):
        y_pis = intervals(Formula(), data=data, prefit=True)
    threshold = paper.threshold(np.abs(data.y_calib - 2 * data.X_calib[:, 0]), 0.1)
    np.testing.assert_allclose(widths(y_pis), 2 * threshold)


def xgb(quantiles):
    model = xgboost.XGBRegressor(
        objective="reg:quantileerror",
        quantile_alpha=quantiles,
        n_estimators=20,
        max_depth=2,
        n_jobs=1,
    )
    return model.fit(*LARGE[:2])


@pytest.mark.parametrize("method", ["cqr", "uacqr-p"])
@pytest.mark.parametrize(
    "train",
    [
        lambda: xgb(np.array([0.05, 0.5, 0.95])),
        lambda: xgb(np.array([0.05, 0.5, 0.95])).get_booster(),
        lambda: catboost(loss_function="MultiQuantile:alpha=0.05,0.25,0.5,0.95").fit(*LARGE[:2]),
        lambda: np.array(
            [boosting(alpha=q).fit(*LARGE[:2]) for q in (0.05, 0.95, 0.5)] + [None], object
        )[:3],
    ],
    ids=["xgboost", "native xgboost", "catboost", "array"],
)
def test_quantiles_are_read_from_one_model_or_from_three(train, method):
    points, y_pis = calibrated(train(), method, LARGE, prefit=True).predict_interval(LARGE.X_test)
    assert np.mean(LARGE.y_test < points) == pytest.approx(0.5, abs=0.08)
    assert widths(y_pis).mean() < 5.5


def test_a_mean_and_a_variance_are_a_point_model():
    model = catboost(loss_function="RMSEWithUncertainty")
    assert widths(intervals(model)).mean() < 6
    model.fit(DATA.X, DATA.y)
    with no_warnings():
        points = calibrated(pickle.loads(pickle.dumps(model)), prefit=True).predict(DATA.X_test)
    np.testing.assert_array_equal(points, model.predict(DATA.X_test)[:, 0])


# The plausibility checks on the held-out targets warn of the same models.
@pytest.mark.filterwarnings("ignore:.* of the held-out targets")
def test_unsuitable_trained_models_give_a_warning_or_an_error():
    models = [boosting(alpha=q).fit(DATA.X, DATA.y) for q in (0.05, 0.5, 0.95)]
    with pytest.warns(UACQRWarning, match="wrong order"):
        calibrated(models, "quantile", prefit=True)
    with pytest.warns(UACQRWarning, match="predicts the quantile 0.95"):
        calibrated(models[2], prefit=True)
    with pytest.raises(ValueError, match="not fitted"):
        calibrated([models[0], models[2], boosting()], "quantile", prefit=True)
    with pytest.raises(ValueError, match="several targets, use MultiOutputConformalRegressor"):
        calibrated(Ridge().fit(DATA.X, DATA.X), prefit=True)


def test_the_warning_names_the_groups_if_they_leave_no_rows_to_learn_from():
    model = calibrated(Formula(), data=LARGE, prefit=True)
    with pytest.warns(UACQRWarning, match="groups are so small.*within each group"):
        model.conformalize(*LARGE[2:4], groups=np.arange(800) % 25)
