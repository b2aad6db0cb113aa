"""Messages and remedies for the values and the shapes of X and y."""

import io

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge

from mapie_uacqr import ConformalizedQuantileRegressor
from tests.advice.calls import POSITIVE, X, Y, mapie_quantile_intervals, small_ensemble
from tests.helpers import DATA, calibrated, forest, intervals

DAYS = pd.Series(pd.Timestamp("2023-01-01") + pd.to_timedelta(np.arange(150), "D"))
CITIES = np.resize(["Lyon", "Orléans"], 150)
SIZES = np.resize(["Big", "big"], 150)
FRAMES = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
GAPS = np.where(np.arange(150) < 3, np.nan, Y)


def fit_and_predict_column(at_fit, later):
    """Fit the default model with a column of values `at_fit`, and predict for the values `later`.

    The table also has a text column of cities.
    """
    model = ConformalizedQuantileRegressor().fit(
        pd.DataFrame({"city": CITIES, "column": at_fit}), Y
    )
    return model.ensemble_.predict(pd.DataFrame({"city": "Lyon", "column": later}))


def intervals_for(rows, data=DATA):
    return calibrated(forest(), data=data).predict_interval(rows)[1]


def in_another_order(fix):
    frame = pd.DataFrame(X).sort_values(2)
    return mapie_quantile_intervals(forest(), frame, fix(pd.Series(Y), frame))


def lazy(rows):
    return dask.dataframe.from_pandas(rows, npartitions=2)


def lazily_by_group(container):
    model = calibrated(forest(), data=FRAMES)
    model.conformalize(*FRAMES[2:4], groups=np.arange(120) % 2)
    groups = container(pd.Series(np.arange(60) % 2))
    return model.predict_interval(lazy(FRAMES.X_test), groups=groups)[1].compute()


def with_outlier(estimator, y):
    return intervals(estimator, data=POSITIVE._replace(y=y))


def predict_below_zero(y_range):
    model = calibrated(
        small_ensemble(Ridge()), data=DATA.map(target=lambda y: y + 12), y_range=y_range
    )
    return model.predict_interval(DATA.X_test - [8, 0, 0])[1]


OUTLIER = np.append(400, POSITIVE.y[1:])
ADVICE = {
    "extreme outliers.*Correct or drop them.*with a logarithm": (
        lambda: with_outlier(None, OUTLIER),
        lambda: with_outlier(None, POSITIVE.y),
        lambda: with_outlier(
            TransformedTargetRegressor(small_ensemble(), func=np.log, inverse_func=np.exp), OUTLIER
        ),
    ),
    "predicts well past.*set y_range.*pass that limit": (
        lambda: predict_below_zero(None),
        lambda: predict_below_zero((None, None)),
        lambda: predict_below_zero((0, None)),
    ),
    "Pass vectors of that length": (
        lambda: fit_and_predict_column(list(X), [[1.0, 2.0]]),
        lambda: fit_and_predict_column(list(X), [[1.0, 2.0, 3.0]]),
    ),
    "holds records.*Give each number a column of its own, or summarize": (
        lambda: fit_and_predict_column([[1.0] * (1 + row % 3) for row in range(150)], [[1.0]]),
        lambda: fit_and_predict_column([1 + row % 3 for row in range(150)], [1]),
    ),
    "Pass one entry of .* for each row": (
        lambda: mapie_quantile_intervals(forest(), X, Y[:-1]),
        lambda: mapie_quantile_intervals(forest(), X, Y),
    ),
    "Pass at least one row": (
        lambda: calibrated(forest()).fit(X[:0], Y[:0]),
        lambda: calibrated(forest()).fit(X[:1], Y[:1]).ensemble_.predict(X),
    ),
    "Drop those rows": (
        lambda: mapie_quantile_intervals(forest(), X, GAPS),
        lambda: mapie_quantile_intervals(forest(), X[3:], GAPS[3:]),
    ),
    r"pass .*loc\[X.index\].*to_numpy": (
        lambda: in_another_order(lambda y, X: y),
        lambda: in_another_order(lambda y, X: y.loc[X.index]),
        lambda: in_another_order(lambda y, X: y.to_numpy()),
    ),
    "Reshape your data to one row per sample": (
        lambda: intervals(small_ensemble(), data=DATA.map(lambda X: X[:, :0])),
        lambda: intervals(small_ensemble(), data=DATA.map(lambda X: X[:, :1])),
    ),
    "Reshape your data: .*for one row": (
        lambda: intervals_for(X[0]),
        lambda: intervals_for(X[0].reshape(1, -1)),
    ),
    "features as input. Pass the columns that it was fitted on": (
        lambda: intervals_for(X[:, :2]),
        lambda: intervals_for(X),
    ),
    "Pass the training columns, with the same names and in the same order": (
        lambda: intervals_for(FRAMES.X_test[list("cba")], FRAMES),
        lambda: intervals_for(FRAMES.X_test[list("abc")], FRAMES),
    ),
    "Restore the values, or fit on rows that lack them too": (
        lambda: intervals_for(FRAMES.X_test.assign(a=np.nan), FRAMES),
        lambda: intervals(forest(), data=FRAMES.map(lambda X: X.assign(a=X["a"].mask(X["b"] > 1)))),
        lambda: intervals_for(FRAMES.X_test, FRAMES),
    ),
    "Convert it back": (
        lambda: intervals_for(FRAMES.X_test.astype(str), FRAMES),
        lambda: intervals_for(FRAMES.X_test.astype(str).astype(float), FRAMES),
    ),
    r"needs it in memory: X.compute\(\)": (
        lambda: mapie_quantile_intervals(forest(), lazy(FRAMES.X)),
        lambda: mapie_quantile_intervals(forest(), lazy(FRAMES.X).compute()),
    ),
    "X can only be a DataFrame. Convert it": (
        lambda: intervals_for(dask.array.from_array(X)),
        lambda: intervals_for(dask.array.from_array(X).to_dask_dataframe()).compute(),
    ),
    "must be a Series partitioned like X": (
        lambda: lazily_by_group(np.array),
        lambda: lazily_by_group(lazy),
    ),
    "contains infinity. Replace it by a number, or by NaN": (
        lambda: fit_and_predict_column(Y, [np.inf]),
        lambda: fit_and_predict_column(Y, [1e9, 0]),
        lambda: fit_and_predict_column(GAPS, [np.nan]),
    ),
    "Correct it, or pass NaN": (
        lambda: fit_and_predict_column(GAPS, ["one", 2]),
        lambda: fit_and_predict_column(GAPS, [1, 2]),
        lambda: fit_and_predict_column(GAPS, [np.nan, 2]),
    ),
    r"as with read_csv\(decimal=": (
        lambda: fit_and_predict_column(Y, ["1,234"]),
        lambda: fit_and_predict_column(
            Y, pd.read_csv(io.StringIO("a\n1,234"), sep=";", decimal=",")["a"]
        ),
    ),
    "is not one, so it counts as missing. Use pandas.to_datetime": (
        lambda: fit_and_predict_column(DAYS, ["2023 day 45"]),
        lambda: fit_and_predict_column(DAYS, pd.to_datetime(["2023 day 45"], format="%Y day %j")),
    ),
    r"Convert the column with pandas.to_datetime\(format=": (
        lambda: fit_and_predict_column(DAYS, ["03/02/2023"]),
        lambda: fit_and_predict_column(DAYS, pd.to_datetime(["03/02/2023"], format="%d/%m/%Y")),
    ),
    "Use tz_localize": (
        lambda: fit_and_predict_column(DAYS.dt.tz_localize("Asia/Tokyo"), DAYS),
        lambda: fit_and_predict_column(
            DAYS.dt.tz_localize("Asia/Tokyo"), DAYS.dt.tz_localize("Asia/Tokyo")
        ),
    ),
    r"pandas.to_timedelta\(unit=": (
        lambda: fit_and_predict_column(DAYS - DAYS[0], [3]),
        lambda: fit_and_predict_column(DAYS - DAYS[0], pd.to_timedelta([3], unit="D")),
    ),
    "could be any of.*Spell it as at fit": (
        lambda: fit_and_predict_column(SIZES, ["BIG"]),
        lambda: fit_and_predict_column(SIZES, ["Big"]),
    ),
    "looks misspelled.*Spell it as at fit": (
        lambda: fit_and_predict_column(CITIES, ["Lyon", "Lyon", "Orleans"]),
        lambda: fit_and_predict_column(CITIES, ["Lyon", "Lyon", "Orléans"]),
    ),
    "Spell them as at fit, or fit again with them": (
        lambda: fit_and_predict_column(CITIES, ["69", "45"] * 5),
        lambda: fit_and_predict_column(CITIES, CITIES),
        lambda: fit_and_predict_column(np.resize(["Lyon", "69", "45"], 150), ["69", "45"] * 5),
    ),
    "Fit again on rows that have some": (
        lambda: fit_and_predict_column(np.nan, Y),
        lambda: fit_and_predict_column(GAPS, Y),
    ),
}
