"""Any X that the user's model accepts also works through the regressors."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.feature_extraction import FeatureHasher
from sklearn.linear_model import Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    UACQRWarning,
)
from tests.helpers import (
    DATA,
    ENSEMBLES,
    calibrated,
    forest,
    generator,
    intervals,
    lightgbm,
    needs_torch,
)

pytestmark = pytest.mark.usefixtures("small_defaults")

FRAMES = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
NESTED = {
    "arrays": lambda X: pd.DataFrame({"vector": list(X)}),
    "polars arrays": lambda X: pl.DataFrame({"vector": X}),
    "polars lists": lambda X: pl.DataFrame({"vector": X.tolist()}),
    "pyarrow": lambda X: pa.table({"vector": X.tolist()}),
    "pyarrow in pandas": lambda X: pa.table({"vector": X.tolist()}).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "text": lambda X: pd.read_csv(io.StringIO(pd.DataFrame({"v": X.tolist()}).to_csv(index=False))),
}


def tokens(X):
    return [["word"] * int(5 + 2 * x) + ["end"] for x in X[:, 0]]


@pytest.mark.parametrize("prefit", [False, True])
def test_rows_may_be_lists_of_unequal_length(prefit):
    data = DATA.map(tokens)
    pipeline = make_pipeline(FeatureHasher(8, input_type="string"), Ridge()).fit(data.X, data.y)
    model = calibrated(pipeline, data=data, prefit=prefit)
    points, y_pis = model.predict_interval(data.X_test)
    np.testing.assert_allclose(points, pipeline.predict(data.X_test), atol=0.2)
    np.testing.assert_allclose(model.predict_interval(data.X_test[:1])[1], y_pis[:1])


@pytest.mark.parametrize("nest", NESTED.values(), ids=NESTED)
def test_the_default_models_read_each_number_of_a_vector(nest):
    np.testing.assert_array_equal(intervals(data=DATA.map(nest)), intervals())


def test_the_residual_ensemble_reads_a_vector_too():
    found = intervals(ENSEMBLES["default residual"](), data=DATA.map(NESTED["arrays"]))
    np.testing.assert_allclose(found, intervals(ENSEMBLES["default residual"]()))


@pytest.mark.parametrize("last", [forest, Ridge])
def test_nested_columns_that_the_model_ignores_change_nothing(last):
    def with_nested(X):
        records = [{"x": float(x), "tags": ["a"]} for x in X["c"]]
        return pl.from_pandas(X).with_columns(record=pl.Series(records), vector=X.to_numpy())

    pipeline = make_pipeline(FunctionTransformer(lambda X: X[list("abc")].to_numpy()), last())
    data = FRAMES.map(with_nested)
    np.testing.assert_allclose(
        calibrated(pipeline, data=data).predict(data.X_test),
        calibrated(pipeline, data=FRAMES).predict(FRAMES.X_test),
    )


def test_pyarrow_times_with_missing_values_match_numpy_times():
    def with_times(X):
        wait = pd.Series(pd.to_timedelta(np.round(99 * X[:, 0]), "h")).mask(X[:, 2] > 1.5)
        return pd.DataFrame({"when": pd.Timestamp("2020-01-01") + wait, "wait": wait})

    data = DATA.map(with_times)
    arrow = data.map(lambda X: pa.Table.from_pandas(X).to_pandas(types_mapper=pd.ArrowDtype))
    np.testing.assert_array_equal(intervals(data=arrow), intervals(data=data))


def test_integer_categories_that_later_arrive_as_numbers_warn():
    data = FRAMES.map(lambda X: X.assign(a=pd.Categorical(100 + np.round(X["a"]).astype(int))))
    model = calibrated(forest(), data=data)
    with pytest.warns(UACQRWarning, match="'a' held numbered categories at fit, and holds numbers"):
        model.predict(data.X_test.astype(float))


class Resampling(Pipeline):
    """A Pipeline whose first step resamples the rows during training, as in imbalanced-learn."""

    def fit(self, X, y):
        self.steps[-1][1].fit(*self.steps[0][1].fit_resample(X, y))
        return self

    def predict(self, X):
        return self.steps[-1][1].predict(X)


class EverySecond:
    def fit_resample(self, X, y):
        return X[::2], y[::2]


def resampling(last):
    return Resampling([("drop", EverySecond()), ("model", last)])


@pytest.mark.parametrize("last", [forest, ENSEMBLES["linear"]])
def test_a_pipeline_step_may_drop_training_rows(last):
    fewer = DATA._replace(X=DATA.X[::2], y=DATA.y[::2])
    np.testing.assert_allclose(intervals(resampling(last())), intervals(last(), data=fewer))


STEPS = {
    "lag": lambda X: X.assign(lag=X["a"].shift(1, fill_value=0)),
    "rolling mean": lambda X: X.assign(a=X["a"].rolling(2, min_periods=1).mean()),
    "rank in the batch": lambda X: X.rank(),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("way", ["fit", "prefit", 2, "oob"])
def test_a_pipeline_whose_predictions_depend_on_other_rows_warns(step, way):
    pipeline = make_pipeline(FunctionTransformer(step), Ridge())
    X, y = FRAMES.X, FRAMES.y + 3 * FRAMES.X["a"].shift(1, fill_value=0).to_numpy()
    if isinstance(way, str) and way != "oob":
        model = calibrated(forest(), data=FRAMES).set_params(estimator=pipeline)
        pipeline.fit(X, y) if way == "prefit" else model.fit(X, y)
        act, rows = model.set_params(prefit=way == "prefit").conformalize, FRAMES[2:4]
    else:
        act, rows = CrossConformalizedQuantileRegressor(pipeline, 0.9, "cqr", cv=way).fit, (X, y)
    with pytest.warns(UACQRWarning) as caught:
        act(*rows)
    assert any("depends on other rows" in str(each.message) for each in caught)


def test_random_predictions_are_not_mistaken_for_dependence_on_other_rows():
    class Dropout:
        rng = generator(0)

        def predict(self, X):
            return 2 * X[:, 0] + 0.3 * self.rng.normal(size=len(X))

    assert np.isfinite(intervals(Dropout(), prefit=True)).all()


@pytest.mark.parametrize("estimator", [lightgbm(objective="quantile"), Ridge(), forest(), None])
def test_a_shift_of_the_calibration_targets_warns_for_every_model(estimator):
    with pytest.warns(UACQRWarning) as caught:
        calibrated(estimator, data=DATA._replace(y_calib=DATA.y_calib + 4))
    assert "above the model's point predictions" in str(caught[0].message)


@needs_torch
@pytest.mark.parametrize("prefit", [False, True])
def test_a_network_receives_integer_codes_unchanged(prefit):
    import skorch
    import torch

    torch.manual_seed(0)
    data = DATA.map(lambda X: np.round(2 * X[:, :1] + 4).astype(int))
    module = torch.nn.Sequential(torch.nn.EmbeddingBag(9, 1))
    net = skorch.NeuralNetRegressor(module, max_epochs=25, lr=0.9, train_split=None, verbose=0)
    if prefit:
        net.fit(data.X, np.float32(data.y[:, None]))
    points = calibrated(net, data=data, prefit=prefit).predict(data.X_test)
    assert np.abs(points - 2 * DATA.X_test[:, 0]).mean() < 0.7


@pytest.mark.parametrize("prefit", [False, True])
def test_a_list_of_dicts_gives_the_same_intervals_as_a_frame(prefit):
    frames = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    records = frames.map(lambda X: X[list("cab")].to_dict("records"))._replace(X=frames.X)
    model = Ridge().fit(*frames[:2]) if prefit else forest()
    found, expected = (intervals(model, data=rows, prefit=prefit) for rows in (records, frames))
    np.testing.assert_allclose(found, expected)


def test_a_prefit_model_may_take_histories_of_unequal_length():
    histories = DATA.map(lambda X: [[0.0] * (at % 4) + list(row) for at, row in enumerate(X)])
    latest = FunctionTransformer(lambda rows: np.array([row[-3:] for row in rows]))
    trained = make_pipeline(latest, Ridge()).fit(*histories[:2])
    found = calibrated(trained, data=histories, prefit=True).predict(histories.X_test)
    np.testing.assert_allclose(found, Ridge().fit(*DATA[:2]).predict(DATA.X_test))


@pytest.mark.parametrize("series", [np.arange(8008) // 8, np.arange(8008) % 1001])
def test_lagged_features_within_many_short_series_warn(series):
    X = pd.DataFrame({"series": series, "x": generator(0).normal(size=8008)})
    lag = FunctionTransformer(lambda rows: rows.groupby("series").shift(1).fillna(0))
    y = 3 * lag.transform(X).x + generator(1).normal(size=8008)
    model = ConformalizedQuantileRegressor(make_pipeline(lag, Ridge()).fit(X, y), 0.9, True, "cqr")
    with pytest.warns(UACQRWarning, match="depends on other rows"):
        model.conformalize(X, y)


def test_a_y_range_with_a_limit_per_row_is_refused():
    with pytest.raises(ValueError, match=r"Invalid y_range.*two numbers"):
        calibrated(forest(), y_range=(np.zeros(150), None))


def test_metadata_routing_passes_weights_to_the_cross_conformal_fit():
    weights = np.arange(150) % 2
    y = DATA.y + 99 * (weights == 0)
    with sklearn.config_context(enable_metadata_routing=True):
        model = CrossConformalizedQuantileRegressor(forest(), 0.9, "cqr", cv=2, random_state=0)
        routed = make_pipeline(model.set_fit_request(sample_weight=True))
        routed.fit(DATA.X, y, sample_weight=weights)
    assert np.abs(routed.predict(DATA.X_test) - DATA.y_test).mean() < 3
