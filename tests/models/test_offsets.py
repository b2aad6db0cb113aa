"""Offsets and exposures reach the model in every call, for counts proportional to an exposure."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from catboost import CatBoost
from sklearn.model_selection import GridSearchCV
from xgboost import DMatrix, XGBRegressor

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.utils import jobs
from tests.helpers import catboost, covers, generator, lightgbm, widths

pytestmark = pytest.mark.usefixtures("small_defaults")

RNG = generator(0)
X = pd.DataFrame({"a": RNG.normal(size=2000), "one": 1.0})
EXPOSURE = pd.Series(np.exp(RNG.uniform(0, 4, 2000)))
MEANS = (EXPOSURE * np.exp(0.3 * X["a"])).to_numpy()
Y = RNG.poisson(MEANS).astype(float)
TRAIN, CALIB, TEST = slice(600), slice(600, 1400), slice(1400, None)
BOOSTERS = {
    "init_score": lambda: lightgbm(objective="poisson", n_estimators=60),
    "base_margin": lambda: XGBRegressor(
        objective="count:poisson", n_estimators=30, max_depth=2, n_jobs=1
    ),
    "baseline": lambda: catboost(loss_function="Poisson"),
}


def params(name, rows):
    return {name: EXPOSURE[rows] if name == "exposure" else np.log(EXPOSURE[rows])}


@cache
def calibrated(name, prefit):
    if name == "exposure":
        model = sm.GLM(Y[TRAIN], X[TRAIN], sm.families.Poisson(), **params(name, TRAIN)).fit()
    else:
        model = BOOSTERS[name]()
        if prefit:
            model.fit(X[TRAIN], Y[TRAIN], **params(name, TRAIN))
    model = ConformalizedQuantileRegressor(model, 0.9, prefit, "uacqr-p", random_state=0)
    if not prefit:
        model.fit(X[TRAIN], Y[TRAIN], params(name, TRAIN))
    return model.conformalize(X[CALIB], Y[CALIB], params(name, CALIB))


def assert_exposure_is_used(points, y_pis):
    assert np.median(np.abs(points / MEANS[TEST] - 1)) < 0.08
    assert covers(y_pis, Y[TEST]).mean() > 0.86
    # Poisson noise alone needs a mean width of 10.5. Ignoring the exposure would need 50.
    assert widths(y_pis).mean() < 14


@pytest.mark.parametrize(
    ("name", "prefit"),
    [("exposure", True), *((name, p) for name in BOOSTERS for p in (True, False))],
)
def test_offsets_work_prefit_or_not_and_across_chunks(name, prefit, monkeypatch):
    model = calibrated(name, prefit)
    monkeypatch.setattr(jobs, "_MAX_ROWS_PER_CHUNK", 250)
    assert_exposure_is_used(*model.predict_interval(X[TEST], predict_params=params(name, TEST)))


def test_every_prediction_method_takes_offsets():
    model, own = calibrated("exposure", True), {"predict_params": params("exposure", TEST)}
    points, y_pis = model.predict_interval(X[TEST], **own)
    np.testing.assert_array_equal(model.predict(X[TEST], **own), points)
    assert np.mean(Y[TEST] <= model.predict_quantiles(X[TEST], 0.8, **own)[:, 0]) < 0.9
    assert model.predict_cdf(X[TEST], 2 * MEANS[TEST] + 3, **own).mean() > 0.95
    assert model.score(X[TEST], Y[TEST], **own) > -18
    np.testing.assert_allclose(sum(model.decompose_width(X[TEST], **own))[:, 0], widths(y_pis))

    lazy = dd.from_pandas(X[TEST].assign(exposure=EXPOSURE[TEST]), npartitions=2)
    found = model.predict(lazy[["a", "one"]], predict_params={"exposure": lazy["exposure"]})
    np.testing.assert_allclose(found.compute(scheduler="sync"), points)
    same_for_all = model.predict(X[TEST], predict_params={"exposure": 2.0})
    np.testing.assert_allclose(same_for_all, 2 * points / EXPOSURE[TEST])

    copy = ConformalizedQuantileRegressor(**model.get_params(deep=False))
    copy.conformalize(X[CALIB], Y[CALIB], params("exposure", CALIB))
    assert_exposure_is_used(
        *copy.update(X[TEST], Y[TEST], window=1000, **own).predict_interval(X[TEST], **own)
    )


@pytest.mark.slow
def test_the_mapie_0_9_and_cross_conformal_interfaces_take_offsets():
    older = MapieQuantileRegressor(
        calibrated("exposure", True).estimator, "uacqr-p", "prefit", random_state=0
    )
    older.fit(X[CALIB], Y[CALIB], **params("exposure", CALIB))
    assert_exposure_is_used(*older.predict(X[TEST], **params("exposure", TEST)))
    for cv in (2, "oob"):
        model = CrossConformalizedQuantileRegressor(
            BOOSTERS["init_score"](), 0.9, "uacqr-p", "base", cv, random_state=0
        )
        model.fit_conformalize(X[CALIB], Y[CALIB], fit_params=params("init_score", CALIB))
        assert_exposure_is_used(
            *model.predict_interval(X[TEST], predict_params=params("init_score", TEST))
        )


def test_a_missing_or_unusable_offset_is_reported():
    model = calibrated("init_score", True)
    with pytest.warns(UACQRWarning, match="init_score for each row.*predict_params"):
        model.predict(X[TEST])
    with pytest.raises(ValueError, match="X has 600 rows and init_score has 800"):
        model.predict(X[TEST], predict_params=params("init_score", CALIB))
    search = GridSearchCV(BOOSTERS["init_score"](), {"num_leaves": [2]}, cv=2).fit(
        X[TRAIN], Y[TRAIN]
    )
    with pytest.raises(ValueError, match="pass best_estimator_"):
        MapieQuantileRegressor(search, "cqr", "prefit").fit(
            X[CALIB], Y[CALIB], **params("init_score", CALIB)
        )


def test_an_offset_may_be_a_pyarrow_column():
    def column(rows):
        return {"init_score": pa.table(params("init_score", rows))["init_score"]}

    model = ConformalizedQuantileRegressor(
        BOOSTERS["init_score"](), method="uacqr-p", random_state=0
    )
    model.fit(X[TRAIN], Y[TRAIN], column(TRAIN)).conformalize(X[CALIB], Y[CALIB], column(CALIB))
    assert_exposure_is_used(*model.predict_interval(X[TEST], predict_params=column(TEST)))


@pytest.mark.slow
def test_an_offset_reaches_each_model_of_a_blend():
    blend = ResidualEnsemble([BOOSTERS["init_score"]()] * 2, n_folds=3, n_estimators=20)
    model = CrossConformalizedQuantileRegressor(blend, 0.9, "uacqr-p", "base", 2, random_state=0)
    model.fit_conformalize(X[:1400], Y[:1400], fit_params=params("init_score", slice(1400)))
    assert_exposure_is_used(
        *model.predict_interval(X[TEST], predict_params=params("init_score", TEST))
    )


def prefit_predictions(trained, name, **more):
    model = ConformalizedQuantileRegressor(trained, prefit=True, method="cqr")
    model.conformalize(X[CALIB], Y[CALIB], params(name, CALIB) | more)
    return model.predict(X[TEST], predict_params=params(name, TEST))


def test_dart_adds_the_base_margin_as_xgboost_does():
    dart = BOOSTERS["base_margin"]().set_params(booster="dart", rate_drop=0.1)
    booster = dart.fit(X[TRAIN], Y[TRAIN], **params("base_margin", TRAIN)).get_booster()
    expected = booster.predict(DMatrix(X[TEST], **params("base_margin", TEST)))
    for trained in (dart, booster):
        np.testing.assert_allclose(prefit_predictions(trained, "base_margin"), expected, rtol=1e-5)


def test_a_native_catboost_model_that_predicts_counts_is_scaled_by_the_exposure():
    settings = BOOSTERS["baseline"]().get_params()
    trained = CatBoost(settings).fit(X[TRAIN], Y[TRAIN], **params("baseline", TRAIN))
    np.testing.assert_allclose(
        prefit_predictions(trained, "baseline", prediction_type="Exponent"),
        np.exp(trained.predict(X[TEST])) * EXPOSURE[TEST],
    )
