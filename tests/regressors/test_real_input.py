"""Ordinary input in another container or dtype gives the same intervals."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from quantile_forest import RandomForestQuantileRegressor
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mapie_uacqr import CrossConformalizedQuantileRegressor, MapieQuantileRegressor
from mapie_uacqr.utils import jobs
from tests.helpers import DATA, ENSEMBLES, METHODS, calibrated, forest, intervals, make_data

pytestmark = pytest.mark.usefixtures("small_defaults")

INTEGER_DATA = DATA.map(lambda X: np.round(20 * X), np.round)
MODELS = {
    **ENSEMBLES,
    "quantile forest": lambda: RandomForestQuantileRegressor(8, min_samples_leaf=5),
}


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def odd_index(values):
    return (np.arange(len(values))[::-1] // 2).astype(str)


CONTAINERS = {
    "lists": (np.ndarray.tolist, np.ndarray.tolist),
    "pandas": (
        lambda X: pd.DataFrame(X, odd_index(X), list("abc")),
        lambda y: pd.Series(y, -np.arange(len(y))),
    ),
    "nullable": (
        lambda X: pd.DataFrame(X, dtype="Int64"),
        lambda y: pd.DataFrame(y, dtype="Float64"),
    ),
    "polars": (lambda X: pl.DataFrame(X, orient="row"), pl.Series),
    "integers": (lambda X: X.astype(np.int16), lambda y: y.astype(np.int8)),
    "float32": (
        lambda X: np.asfortranarray(X, np.float32),
        lambda y: y.astype(np.float32)[:, None],
    ),
    "read-only": (read_only, read_only),
    "sparse": (sparse.coo_matrix, np.asarray),
    "sparse array": (sparse.csc_array, np.asarray),
}


@cache
def expected(name):
    return intervals(MODELS[name](), "uacqr-s", INTEGER_DATA, randomized=True)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_and_dtype_gives_the_same_intervals(name, container):
    if container.startswith("sparse") and name in ("residual", "bootstrap"):
        pytest.skip("Ridge and gradient boosting themselves fit sparse input differently")
    if container == "float32" and name == "residual":
        pytest.skip("Ridge itself computes in float32")
    found = intervals(
        MODELS[name](), "uacqr-s", INTEGER_DATA.map(*CONTAINERS[container]), randomized=True
    )
    np.testing.assert_allclose(found, expected(name), rtol=1e-9, atol=1e-9)


def split_by_the_regressors(data):
    older = MapieQuantileRegressor(forest(), "uacqr-p", random_state=0).fit(data.X, data.y)
    cross = [
        CrossConformalizedQuantileRegressor(
            forest(), 0.9, "uacqr-p", cv=cv, random_state=0
        ).fit_conformalize(data.X, data.y)
        for cv in (2, "oob")
    ]
    return [older.predict(data.X_test)[1], *(m.predict_interval(data.X_test)[1] for m in cross)]


@pytest.fixture(scope="module")
def from_arrays():
    return split_by_the_regressors(INTEGER_DATA)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_works_in_the_regressors_that_split_rows_themselves(container, from_arrays):
    found = split_by_the_regressors(INTEGER_DATA.map(*CONTAINERS[container]))
    np.testing.assert_array_equal(found, from_arrays)


# The warning is expected, because a forest's point predictions are means.
@pytest.mark.filterwarnings("ignore:Most targets are one value")
@pytest.mark.parametrize("name", MODELS)
def test_booleans_are_read_as_zero_and_one(name):
    flags = DATA.map(lambda X: X > 0, lambda y: y > 0)
    numbers = flags.map(np.float64, np.float64)
    np.testing.assert_allclose(
        *(intervals(MODELS[name](), data=data) for data in (flags, numbers)), atol=1e-9
    )


@pytest.mark.parametrize(
    "level",
    [
        np.float32(0.9),
        np.float64(0.9),
        np.array(0.9),
        np.array([0.9], np.float32),
        (0.9,),
        pd.Series([0.9]),
    ],
)
def test_confidence_levels_may_be_numpy_or_pandas_values(level):
    np.testing.assert_array_equal(intervals(forest(), confidence_level=level), intervals(forest()))


@pytest.mark.parametrize("name", ["forest", "default residual"])
def test_missing_values_give_the_same_intervals_in_every_container(name):
    gaps = DATA.map(lambda X: np.where(np.abs(X) < 0.2, np.nan, X))
    found = intervals(ENSEMBLES[name](), data=gaps)
    assert np.isfinite(found).all()
    for container in (
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pl.DataFrame(X, orient="row", nan_to_null=True),
    ):
        np.testing.assert_array_equal(intervals(ENSEMBLES[name](), data=gaps.map(container)), found)


def test_encoding_categories_in_a_pipeline_matches_encoding_them_first():
    data = DATA.map(
        lambda X: pd.DataFrame({"sign": np.where(X[:, 0] > 0, "up", "down"), "x": X[:, 1]})
    )
    encoder = make_column_transformer((OneHotEncoder(), ["sign"]), remainder="passthrough")
    encoded = data.map(encoder.fit(data.X).transform)
    np.testing.assert_array_equal(
        intervals(make_pipeline(encoder, forest()), data=data), intervals(forest(), data=encoded)
    )


@pytest.mark.parametrize("name", MODELS)
def test_intervals_do_not_depend_on_batch_or_chunk_size(name, monkeypatch):
    model = calibrated(MODELS[name](), "uacqr-s")
    _, whole = model.predict_interval(DATA.X_test)
    assert model.predict_interval(DATA.X_test[:0])[1].shape == (0, 2, 1)
    np.testing.assert_allclose(model.predict_interval(DATA.X_test[:1])[1], whole[:1], rtol=1e-10)
    monkeypatch.setattr(jobs, "_MAX_ROWS_PER_CHUNK", 17)
    model.conformalize(DATA.X_calib, DATA.y_calib)
    np.testing.assert_allclose(model.predict_interval(DATA.X_test)[1], whole, rtol=1e-10)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("value", [0.0, 3.7])
def test_a_constant_target_is_predicted_even_with_a_constant_column(name, value):
    data = make_data(60, 30, 20).map(lambda X: X * [1, 1, 0], lambda y: np.full(len(y), value))
    y_pis = intervals(MODELS[name](), data=data)
    np.testing.assert_allclose(y_pis, value, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_covers_a_constant_target_exactly(method):
    assert (intervals(forest(), method, DATA.map(target=lambda y: 0 * y + 0.1)) == 0.1).all()


@pytest.mark.parametrize("name", MODELS)
def test_inputs_are_never_modified(name):
    data, params = DATA.map(np.copy, np.copy), {"sample_weight": np.arange(150.0)}
    model = calibrated(MODELS[name](), data=data).fit(data.X, data.y, params)
    model.conformalize(data.X_calib, data.y_calib).predict_interval(data.X_test)
    for found, original in zip(
        (*data, params["sample_weight"]), (*DATA, np.arange(150)), strict=True
    ):
        np.testing.assert_array_equal(found, original)
