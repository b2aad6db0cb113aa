"""Models and tables from other libraries behave inside this package as they do on their own."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
import xgboost as xgb
from catboost import CatBoost
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import QuantileTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from mapie_uacqr import CrossConformalizedQuantileRegressor, ResidualEnsemble, UACQRWarning
from tests.helpers import (
    DATA,
    boosting,
    calibrated,
    catboost,
    forest,
    intervals,
    lightgbm,
    make_data,
)

pytestmark = pytest.mark.usefixtures("small_defaults")

LARGE = make_data(400, 100, 400)
NAMED = DATA.map(lambda X: pd.DataFrame(X, columns=["a b", "c", "d"]))


def xgboost(quantiles, **settings):
    return xgb.XGBRegressor(
        objective="reg:quantileerror",
        quantile_alpha=quantiles,
        n_estimators=25,
        max_depth=2,
        n_jobs=1,
        **settings,
    )


def generic_catboost(loss):
    return CatBoost(catboost(loss_function=loss).get_params())


def fraction_below(model, data=LARGE):
    return np.mean(data.y_test < model.predict(data.X_test))


LARGE_OFFSET = 1e7
MODELS = {
    "pruned forest": lambda: forest(ccp_alpha=300.0),
    "forest that splits for a gain": lambda: forest(min_impurity_decrease=300.0),
    "pruned tree": lambda: DecisionTreeRegressor(ccp_alpha=600.0),
    "XGBoost with its own start": lambda: xgboost(0.5, base_score=LARGE_OFFSET, learning_rate=0.15),
    "LightGBM": lambda: lightgbm(objective="quantile", alpha=0.5),
    "gradient boosting": lambda: boosting(alpha=0.5),
    "CatBoost": lambda: catboost(loss_function="Quantile"),
    "generic CatBoost": lambda: generic_catboost("RMSE"),
    "generic CatBoost of a quantile": lambda: generic_catboost("Quantile:alpha=0.5"),
}


@pytest.mark.parametrize("name", MODELS)
def test_point_predictions_are_as_good_as_the_models_own_on_a_target_far_from_zero(name):
    data, alone = LARGE.map(target=lambda y: LARGE_OFFSET + 100 * y), MODELS[name]()
    alone.fit(data.X, data.y)
    own, ours = (
        np.abs(m.predict(data.X_test) - data.y_test).mean()
        for m in (alone, calibrated(MODELS[name](), data=data))
    )
    assert ours < 1.15 * own


@pytest.mark.parametrize("method", ["cqr", "uacqr-p"])
def test_each_candidate_model_of_a_search_is_set_to_the_quantile(method):
    candidates = [lightgbm(objective="quantile", n_estimators=15), boosting(alpha=0.9)]
    search = GridSearchCV(Pipeline([("model", candidates[0])]), {"model": candidates}, cv=2)
    assert fraction_below(calibrated(search, method, LARGE)) == pytest.approx(0.5, abs=0.1)
    assert candidates[1].alpha == 0.9
    with pytest.raises(ValueError, match=r"A candidate of the search.*Ridge"):
        calibrated(search.set_params(param_grid={"model": [Ridge()]}), method)


def test_a_loaded_model_without_a_median_has_it_interpolated(tmp_path):
    trained, loaded = xgboost([0.05, 0.25, 0.75, 0.95]).fit(*LARGE[:2]), xgb.XGBRegressor()
    trained.save_model(tmp_path / "model.json")
    loaded.load_model(tmp_path / "model.json")
    points = calibrated(loaded, "cqr", LARGE, prefit=True).predict(LARGE.X_test)
    np.testing.assert_allclose(
        points, trained.predict(LARGE.X_test)[:, 1:3].mean(axis=1), atol=1e-5
    )


def test_a_native_linear_booster_keeps_its_predictions():
    booster = xgb.train({"booster": "gblinear", "nthread": 1}, xgb.DMatrix(*DATA[:2]), 20)
    points = calibrated(booster, "cqr", prefit=True).predict(DATA.X_test)
    np.testing.assert_array_equal(points, booster.predict(xgb.DMatrix(DATA.X_test)))


class Validating(BaseEstimator):
    def fit(self, X, y, sample_weight=None, X_val=None):
        self.centre_, self.is_weighted_ = X_val.mean(), sample_weight is not None
        return self

    def predict(self, X):
        return 2 * X[:, 0]


@pytest.mark.skipif(sklearn.__version__.startswith("1.5."), reason="transform_input came in 1.6")
@pytest.mark.parametrize("wrapped", [True, False])
def test_a_pipeline_keeps_transforming_its_validation_rows_beside_weights(wrapped):
    data = DATA.map(lambda X: X + 1000)
    with sklearn.config_context(enable_metadata_routing=True):
        last = Validating().set_fit_request(X_val=True, sample_weight=True)
        last = ResidualEnsemble(last, n_folds=2, n_estimators=5) if wrapped else last
        pipeline = Pipeline(
            [("scale", StandardScaler()), ("model", last)], transform_input=["X_val"]
        )
        model = calibrated(forest()).set_params(estimator=pipeline)
        ensemble = model.fit(
            *data[:2], {"X_val": data.X_test, "sample_weight": np.linspace(1, 2, 150)}
        ).ensemble_
    fitted = (
        ensemble.estimator_[-1].estimators_[0][0] if wrapped else ensemble.estimators_[0][0][-1]
    )
    assert abs(fitted.centre_) < 1
    assert fitted.is_weighted_


def test_the_seed_reaches_every_random_step():
    # The transformer cannot be inverted beyond the range of its subsample, hence
    # check_inverse=False.
    ranks = QuantileTransformer(n_quantiles=20, subsample=50)
    ranked = TransformedTargetRegressor(forest(), transformer=ranks, check_inverse=False)
    np.testing.assert_array_equal(intervals(ranked), intervals(ranked))
    tuned = GridSearchCV(Ridge(), {"alpha": np.linspace(0.1, 9, 8)}, cv=KFold(2, shuffle=True))
    for central in (forest(random_state=None), tuned):
        model = CrossConformalizedQuantileRegressor(
            forest(n_estimators=3), cv=2, random_state=0, central_estimator=central
        )
        np.testing.assert_array_equal(
            *(clone(model).fit(*DATA[:2]).predict(DATA.X_test) for _ in range(2))
        )
    assert tuned.cv.random_state is None


def test_reordered_columns_are_refused_for_a_native_booster_and_in_pyarrow():
    booster = lgb.train({"num_threads": 1, "verbose": -1}, lgb.Dataset(*NAMED[:2]), 20)
    calibrated(booster, "cqr", NAMED, prefit=True)
    with pytest.raises(ValueError, match="same order"):
        calibrated(booster, "cqr", NAMED.map(lambda X: X[["d", "c", "a b"]]), prefit=True)
    arrow = NAMED.map(pa.Table.from_pandas)
    model = calibrated(forest(), data=arrow)
    np.testing.assert_array_equal(model.predict_interval(arrow.X_test)[1], intervals(forest()))
    with pytest.raises(ValueError, match="same order"):
        model.predict(arrow.X_test.select([2, 1, 0]))


def test_pyarrow_dates_give_the_same_intervals_as_pandas_dates():
    days = DATA.map(
        lambda X: pd.DataFrame({"day": pd.to_datetime(np.round(19000 + 99 * X[:, 0]), unit="D")})
    )
    arrow = days.map(lambda X: X.assign(day=X["day"].dt.date.astype("date32[pyarrow]")))
    np.testing.assert_array_equal(intervals(data=arrow), intervals(data=days))


@pytest.mark.parametrize(("estimator", "empty"), [(forest(), np.nan), (None, None), (None, "n/a")])
def test_an_empty_column_causes_a_warning_only_if_it_was_complete_at_fit(estimator, empty):
    data = NAMED.map(lambda X: X.assign(d=X["d"].where(X["d"] > 0)))
    model = calibrated(estimator, data=data)
    model.predict(data.X_test.assign(d=empty))
    with pytest.warns(UACQRWarning, match="missing values in columns that had none at fit: 'c'"):
        model.predict(data.X_test.assign(c=empty))
