"""`FromColumns` gives the same intervals as the trained models that made its predictions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, UACQRWarning
from tests.helpers import DATA, boosting, calibrated, generator, intervals, no_warnings

pytestmark = pytest.mark.usefixtures("small_defaults")
QUANTILE_MODELS = [boosting(alpha=q).fit(DATA.X, DATA.y) for q in (0.05, 0.95, 0.5)]
NAMES = ["p5", "p95", "median"]
PREDICTIONS = DATA.map(
    lambda X: pd.DataFrame({n: m.predict(X) for n, m in zip(NAMES, QUANTILE_MODELS, strict=True)})
)
QUANTILES = FromColumns("median", lower="p5", upper="p95")


@pytest.mark.parametrize("method", ["quantile", "cqr-m"])
def test_quantile_columns_give_the_same_intervals_as_their_models(method):
    np.testing.assert_array_equal(
        intervals(QUANTILES, method, PREDICTIONS, prefit=True),
        intervals(QUANTILE_MODELS, method, prefit=True),
    )


@pytest.mark.parametrize("container", ["pandas", "polars", "numpy"])
def test_the_other_columns_are_features_of_the_error_model(container):
    linear_model = Ridge().fit(DATA.X, DATA.y)
    data = DATA._replace(
        X_calib=np.vstack([DATA.X_calib, DATA.X]), y_calib=np.append(DATA.y_calib, DATA.y)
    )
    data = data.map(lambda X: np.column_stack([X, linear_model.predict(X)]))
    if container != "numpy":
        frame = pd.DataFrame if container == "pandas" else pl.DataFrame
        data = data.map(lambda X: frame(dict(zip(["a", "b", "c", "forecast"], X.T, strict=True))))
    model = calibrated(
        FromColumns(3 if container == "numpy" else "forecast"), data=data, prefit=True
    )
    y_pred, y_pis = model.predict_interval(data.X_test)
    np.testing.assert_array_equal(y_pred, linear_model.predict(DATA.X_test))
    assert np.corrcoef(np.ptp(y_pis, axis=1)[:, 0], DATA.X_test[:, 1])[0, 1] > 0.6


def test_several_levels_work_and_swapped_columns_cause_a_warning():
    assert intervals(
        QUANTILES, data=PREDICTIONS, prefit=True, confidence_level=[0.8, 0.9]
    ).shape == (
        60,
        2,
        2,
    )
    with pytest.warns(UACQRWarning) as caught:
        calibrated(FromColumns("median", lower="p95", upper="p5"), "cqr", PREDICTIONS, prefit=True)
    assert "wrong order" in str(caught[0].message)


def test_a_missing_column_or_value_is_named():
    model = calibrated(QUANTILES, "cqr", PREDICTIONS, prefit=True)
    with (
        pytest.warns(UACQRWarning, match="1 of 60 rows have missing values.*'p95'"),
        pytest.raises(ValueError, match="'p95' of X contains NaN"),
    ):
        model.predict_interval(
            PREDICTIONS.X_test.assign(p95=np.where(np.arange(60) == 7, np.nan, 9.0))
        )
    with pytest.raises(ValueError, match="p95"):
        model.predict_interval(PREDICTIONS.X_test.drop(columns="p95"))
    with pytest.raises(ValueError, match="reads the column 'mean'"):
        calibrated(FromColumns("mean"), data=PREDICTIONS, prefit=True)


def test_only_a_series_absent_from_conformalize_is_reported_as_unseen():
    rng, series = generator(0), np.repeat([f"series {n}" for n in range(60)], 12)
    X = pd.DataFrame({"forecast": rng.normal(size=720), "series": series})
    model = ConformalizedQuantileRegressor(
        FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
    )
    model.conformalize(X, rng.normal(X["forecast"]), clusters=series)
    assert model.n_calib_samples < len(X)
    for _, rows in X.groupby("series"):
        model.predict_interval(rows)
    with pytest.warns(UACQRWarning, match="mostly categories.*'series 60'"):
        model.predict_interval(X[:12].assign(series="series 60"))


def test_an_integer_is_a_name_if_the_columns_have_integer_names():
    steps = pd.DataFrame(DATA.X, columns=[1, 2, 3])
    np.testing.assert_array_equal(FromColumns(3).predict(steps), DATA.X[:, 2])
    with pytest.raises(ValueError, match="FromColumns reads the column 0"):
        FromColumns(0).predict(steps)


def test_from_columns_can_be_the_last_step_of_a_pipeline():
    def add_predictions(X):
        return 2 * X[:, :1] + [0, -2, 2]

    reader = FromColumns(0, lower=1, upper=2)
    pipeline = make_pipeline(FunctionTransformer(add_predictions), reader).fit(DATA.X)
    expected = intervals(reader, "cqr", DATA.map(add_predictions), prefit=True)
    np.testing.assert_array_equal(intervals(pipeline, "cqr", prefit=True), expected)


def test_an_integer_name_that_is_another_columns_position_causes_a_warning():
    steps = pd.DataFrame(DATA.X, columns=[1, 2, 3])
    with pytest.warns(UACQRWarning, match="named 2, at position 1.*would read the column 3"):
        np.testing.assert_array_equal(FromColumns(2).predict(steps), DATA.X[:, 1])
    with no_warnings():
        FromColumns(2).predict(pd.DataFrame(DATA.X))
