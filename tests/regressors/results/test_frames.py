import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from mapie_uacqr import CrossConformalizedQuantileRegressor, MapieQuantileRegressor
from tests.helpers import DATA, calibrated, forest

NAMED = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
COLUMNS = ["prediction", "lower_0.8", "upper_0.8", "lower_0.975", "upper_0.975"]
INTERFACES = {
    "1.x": (
        lambda: calibrated(forest(), data=NAMED, confidence_level=[0.8, 0.975]),
        "symmetric_correction",
    ),
    "0.9": (
        lambda: MapieQuantileRegressor(forest(), "cqr", alpha=[0.2, 0.025]).fit(
            *NAMED[:2], X_calib=NAMED.X_calib, y_calib=NAMED.y_calib
        ),
        "symmetry",
    ),
    "cross": (
        lambda: CrossConformalizedQuantileRegressor(forest(), [0.8, 0.975], "cqr", cv=2).fit(
            *NAMED[:2]
        ),
        "symmetric_correction",
    ),
}


@pytest.mark.parametrize("interface", INTERFACES)
def test_predict_frame_matches_the_arrays_and_the_container_of_x(interface):
    make, option = INTERFACES[interface]
    model, options = make(), {option: False}
    X = NAMED.X_test.set_axis(np.arange(60) // 2 + 100)
    points, y_pis = getattr(model, "predict_interval", model.predict)(X, **options)
    values = np.column_stack([points, y_pis[:, :, 0], y_pis[:, :, 1]])
    expected = pd.DataFrame(values, X.index, COLUMNS)
    pd.testing.assert_frame_equal(model.predict_frame(X, **options), expected)
    assert model.predict_frame(pl.DataFrame(X.to_dict("list")), **options).equals(
        pl.DataFrame(expected.to_dict("list"))
    )

    rows = dd.from_pandas(X, npartitions=3)
    lazy = model.predict_frame(rows, **options)
    assert (list(lazy.columns), lazy.divisions) == (COLUMNS, rows.divisions)
    pd.testing.assert_frame_equal(lazy.compute(scheduler="sync"), expected)


def test_an_array_gets_pandas_and_groups_follow_their_rows():
    model = calibrated(forest(), confidence_level=np.float32(0.9))
    model.conformalize(DATA.X_calib, DATA.y_calib, groups=DATA.X_calib[:, 1] > 0)
    frame = model.predict_frame(DATA.X_test, groups=DATA.X_test[:, 1] > 0)
    assert list(frame) == ["prediction", "lower_0.9", "upper_0.9"]
    assert frame.index.equals(pd.RangeIndex(60))
    rows = dd.from_pandas(pd.DataFrame(DATA.X_test), npartitions=2)
    lazy = model.predict_frame(rows, groups=rows[1] > 0)
    pd.testing.assert_frame_equal(lazy.compute(scheduler="sync"), frame)
