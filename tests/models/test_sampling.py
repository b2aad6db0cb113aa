"""Folds and resamples must not break a model that fits on the whole table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler
from xgboost import XGBRegressor

from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRWarning,
)
from mapie_uacqr.utils import jobs
from tests.helpers import (
    DATA,
    ENSEMBLES,
    boosting,
    calibrated,
    catboost,
    forest,
    generator,
    ignore_crossing,
    intervals,
    lightgbm,
    make_data,
    no_warnings,
    widths,
)

pytestmark = pytest.mark.usefixtures("small_defaults")

TOWNS = DATA.map(
    lambda X: pd.DataFrame({"x": X[:, 0], "town": ["rare", *np.resize(["p", "q"], len(X) - 1)]})
)
WEIGHTS = generator(0).uniform(0.2, 2, 150)


@pytest.mark.parametrize("encoder", [OneHotEncoder(), OrdinalEncoder()], ids=["one-hot", "ordinal"])
@pytest.mark.slow
def test_a_category_with_one_training_row_does_not_break_folds_or_resamples(encoder):
    front = make_column_transformer((encoder, ["town"]), remainder="passthrough")
    booster = make_pipeline(front, boosting())
    for estimator in (
        booster,
        make_pipeline(front, Ridge()),
        BootstrapEnsemble(booster, n_members=4),
    ):
        assert widths(intervals(estimator, data=TOWNS)).mean() < 8
    cross = CrossConformalizedQuantileRegressor(booster, cv=3).fit(TOWNS.X, TOWNS.y)
    assert widths(cross.predict_interval(TOWNS.X_test)[1]).mean() < 8


def test_a_fitted_and_unpickled_catboost_is_cloned_like_an_unfitted_one():
    fresh, used = (catboost(loss_function="Quantile", cat_features=["town"]) for _ in range(2))
    used = pickle.loads(pickle.dumps(used.fit(TOWNS.X, TOWNS.y)))
    for estimator in (used, make_pipeline(used)):
        np.testing.assert_allclose(
            intervals(estimator, "cqr", TOWNS), intervals(fresh, "cqr", TOWNS)
        )


@pytest.mark.parametrize("names", [[0, 1, 2], ["a b", "c", "d_e"]])
def test_column_names_that_a_trained_booster_altered_are_still_matched(names):
    data = DATA.map(lambda X: pd.DataFrame(X, columns=names))
    for trained in (
        lightgbm().fit(data.X, data.y),
        XGBRegressor(n_estimators=3).fit(data.X, data.y),
    ):
        with no_warnings():
            assert np.isfinite(intervals(trained, data=data, prefit=True)).all()
        with pytest.raises(ValueError, match="same order"):
            calibrated(trained, data=data.map(lambda X: X[names[::-1]]), prefit=True)


def weighted(estimator, X, y, weights, name="sample_weight"):
    model = ConformalizedQuantileRegressor(estimator, method="uacqr-s", random_state=0)
    return (
        model.fit(X, y, {name: weights}).conformalize(*DATA[2:4]).predict_interval(DATA.X_test)[1]
    )


@pytest.mark.parametrize("name", ENSEMBLES)
def test_rows_of_weight_zero_and_the_scale_of_weights_have_no_effect(name):
    X, y = np.vstack([DATA.X[:20], DATA.X]), np.append(np.full(20, 1e3), DATA.y)
    found = weighted(ENSEMBLES[name](), X, y, np.append(np.zeros(20), 1e3 * WEIGHTS))
    np.testing.assert_array_equal(found, weighted(ENSEMBLES[name](), DATA.X, DATA.y, WEIGHTS))


@pytest.mark.parametrize("cv", [3, "oob"])
def test_rows_of_weight_zero_have_no_effect_in_regressors_that_split_the_rows(cv):
    def run(X, y, weights):
        cross = CrossConformalizedQuantileRegressor(
            forest(max_samples=0.8), 0.9, "cqr", cv=cv, random_state=0
        )
        older = MapieQuantileRegressor(forest(), "cqr", random_state=0).fit(X, y, weights)
        return cross.fit(X, y, sample_weight=weights).predict_interval(DATA.X_test)[
            1
        ], older.predict(DATA.X_test)[1]

    weights = 10.0 * (np.arange(150) >= 30)
    np.testing.assert_array_equal(run(DATA.X, DATA.y, weights), run(DATA.X[30:], DATA.y[30:], None))


@pytest.mark.parametrize("last", [Ridge, forest, boosting])
@pytest.mark.slow
def test_weights_act_the_same_under_either_name_and_with_metadata_routing(last):
    pipeline = make_pipeline(StandardScaler(), last())
    expected = weighted(pipeline, DATA.X, DATA.y, WEIGHTS)
    prefixed = weighted(
        pipeline, DATA.X, DATA.y, WEIGHTS, f"{pipeline.steps[-1][0]}__sample_weight"
    )
    np.testing.assert_array_equal(prefixed, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        for model in (last(), last().set_fit_request(sample_weight=True)):
            routed = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model)
            np.testing.assert_array_equal(weighted(routed, DATA.X, DATA.y, WEIGHTS), expected)


def test_a_transformer_gets_the_weights_if_routing_sends_them():
    """From scikit-learn 1.10 on, `StandardScaler` requests sample weights by default."""
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), forest().set_fit_request(sample_weight=True))
        model = ConformalizedQuantileRegressor(pipeline, method="cqr")
        ours = model.fit(DATA.X, DATA.y, {"sample_weight": WEIGHTS}).ensemble_.estimator_
        try:
            pipeline.fit(DATA.X, DATA.y, sample_weight=WEIGHTS)
        except UnsetMetadataPassedError:
            pipeline.fit(DATA.X, DATA.y)
    np.testing.assert_allclose(ours[0].mean_, pipeline[0].mean_)


@pytest.mark.slow
def test_the_sklearn_configuration_reaches_workers_and_threads():
    data = make_data(n_test=1500).map(lambda X: pd.DataFrame(X, columns=list("abc")))
    pipeline = make_pipeline(
        StandardScaler(), make_column_transformer(("passthrough", ["a"])), Ridge()
    )
    with sklearn.config_context(transform_output="pandas"):
        np.testing.assert_allclose(
            intervals(pipeline, data=data, n_jobs=2), intervals(pipeline, data=data)
        )


@pytest.mark.parametrize("method", ["cqr", "uacqr-p"])
@ignore_crossing  # Quantiles cross in the last call, which lacks the offset.
def test_an_offset_follows_its_rows_through_splits_folds_and_chunks(method, monkeypatch):
    monkeypatch.setattr(jobs, "_MAX_ROWS_PER_CHUNK", 17)
    data, rng = make_data(400), generator(0)
    offset, later = 50 * rng.normal(size=400), 50 * rng.normal(size=60)
    booster = XGBRegressor(objective="reg:quantileerror", n_estimators=20, max_depth=2, n_jobs=1)
    model = MapieQuantileRegressor(booster, method, random_state=0)
    with no_warnings():
        points, y_pis = model.fit(data.X, data.y + offset, base_margin=offset).predict(
            data.X_test, base_margin=later
        )
    assert np.abs(points - later - 2 * data.X_test[:, 0]).mean() < 1
    assert widths(y_pis).mean() < 8
    with pytest.warns(UACQRWarning, match="base_margin"):
        model.predict(data.X_test)


def test_an_offset_that_prediction_cannot_apply_causes_a_warning():
    search = GridSearchCV(lightgbm(objective="quantile"), {"num_leaves": [2]}, cv=2)
    with pytest.warns(UACQRWarning, match="takes no init_score.*divide.*otherwise subtract"):
        MapieQuantileRegressor(search).fit(DATA.X, DATA.y, init_score=DATA.X[:, 0])
    model = ConformalizedQuantileRegressor(XGBRegressor(n_estimators=3), method="cqr")
    with pytest.warns(UACQRWarning, match="base_margin.*calibration rows have none"):
        model.fit(DATA.X, DATA.y, {"base_margin": DATA.X[:, 0]}).conformalize(*DATA[2:4])
