"""Predictions from columns of X, against the trained models that made them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, UACQRWarning
from tests.helpers import DATA, boosting, calibrated, generator, intervals

pytestmark = pytest.mark.usefixtures("small_defaults")
THREE = [boosting(alpha=q).fit(DATA.X, DATA.y) for q in (0.05, 0.95, 0.5)]
NAMES = ["p5", "p95", "median"]
MADE = DATA.map(
    lambda X: pd.DataFrame({n: m.predict(X) for n, m in zip(NAMES, THREE, strict=True)})
)
QUANTILES = FromColumns("median", lower="p5", upper="p95")


@pytest.mark.parametrize("method", ["quantile", "cqr-m"])
def test_quantiles_give_what_their_models_give(method):
    np.testing.assert_array_equal(
        intervals(QUANTILES, method, MADE, prefit=True), intervals(THREE, method, prefit=True)
    )


@pytest.mark.parametrize("container", ["pandas", "polars", "numpy"])
def test_the_other_columns_are_features_of_the_errors(container):
    line = Ridge().fit(DATA.X, DATA.y)
    data = DATA._replace(
        X_calib=np.vstack([DATA.X_calib, DATA.X]), y_calib=np.append(DATA.y_calib, DATA.y)
    )
    data = data.map(lambda X: np.column_stack([X, line.predict(X)]))
    if container != "numpy":
        frame = pd.DataFrame if container == "pandas" else pl.DataFrame
        data = data.map(lambda X: frame(dict(zip(["a", "b", "c", "forecast"], X.T, strict=True))))
    model = calibrated(
        FromColumns(3 if container == "numpy" else "forecast"), data=data, prefit=True
    )
    y_pred, y_pis = model.predict_interval(data.X_test)
    np.testing.assert_array_equal(y_pred, line.predict(DATA.X_test))
    assert np.corrcoef(np.ptp(y_pis, axis=1)[:, 0], DATA.X_test[:, 1])[0, 1] > 0.6


def test_several_levels_and_swapped_columns():
    assert intervals(QUANTILES, data=MADE, prefit=True, confidence_level=[0.8, 0.9]).shape == (
        60,
        2,
        2,
    )
    with pytest.warns(UACQRWarning) as told:
        calibrated(FromColumns("median", lower="p95", upper="p5"), "cqr", MADE, prefit=True)
    assert "wrong order" in str(told[0].message)


def test_a_missing_column_or_value_is_named():
    model = calibrated(QUANTILES, "cqr", MADE, prefit=True)
    with pytest.raises(ValueError, match="'p95' of X contains NaN"):
        model.predict_interval(MADE.X_test.assign(p95=np.where(np.arange(60) == 7, np.nan, 9.0)))
    with pytest.raises(ValueError, match="p95"):
        model.predict_interval(MADE.X_test.drop(columns="p95"))
    with pytest.raises(ValueError, match="reads the column 'mean'"):
        calibrated(FromColumns("mean"), data=MADE, prefit=True)


def test_only_a_series_that_conformalize_never_got_is_called_unseen():
    rng, series = generator(0), np.repeat([f"series {n}" for n in range(60)], 12)
    X = pd.DataFrame({"forecast": rng.normal(size=720), "series": series})
    model = ConformalizedQuantileRegressor(
        FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
    )
    model.conformalize(X, rng.normal(X["forecast"]), clusters=series)
    assert model.n_calib_samples < len(X)
    for _, rows in X.groupby("series"):
        model.predict_interval(rows)
    with pytest.warns(UACQRWarning, match="mostly labels.*'series 60'"):
        model.predict_interval(X[:12].assign(series="series 60"))


def test_a_number_is_no_position_among_columns_that_numbers_name():
    steps = pd.DataFrame(DATA.X, columns=[1, 2, 3])
    np.testing.assert_array_equal(FromColumns(3).predict(steps), DATA.X[:, 2])
    with pytest.raises(ValueError, match="FromColumns reads the column 0"):
        FromColumns(0).predict(steps)


def test_it_can_end_a_pipeline():
    def made(X):
        return 2 * X[:, :1] + [0, -2, 2]

    reader = FromColumns(0, lower=1, upper=2)
    pipeline = make_pipeline(FunctionTransformer(made), reader).fit(DATA.X)
    expected = intervals(reader, "cqr", DATA.map(made), prefit=True)
    np.testing.assert_array_equal(intervals(pipeline, "cqr", prefit=True), expected)
