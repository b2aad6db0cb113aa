"""Records and single rows reach the user's model with the column types of its training table."""

import json

import numpy as np
import pandas as pd
import pytest

from mapie_uacqr import MultiOutputConformalRegressor
from tests.helpers import DATA, calibrated, generator, intervals, make_data, widths

pytestmark = pytest.mark.usefixtures("small_defaults")


def typed(X):
    return pd.DataFrame(
        {
            "size": X[:, 0].astype(np.float32),
            "town": pd.Categorical(np.where(X[:, 1] > 0, "Lyon", "Nice"), ["Nice", "Lyon"]),
            "store": pd.Categorical(np.where(X[:, 2] > 0, 7, 3), [3, 7]),
            "count": np.round(X[:, 2]).astype(int),
            "open": X[:, 1] > 1,
            "day": pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
            + pd.to_timedelta(np.round(9 * X[:, 1]), "D"),
        }
    )


TABLE = DATA.map(typed)
ROW = TABLE.X_test[3:4]


class Picky:
    """A model that needs exactly the training types."""

    def predict(self, X):
        pd.testing.assert_series_equal(X.dtypes, TABLE.X.dtypes)
        assert list(X["town"].cat.categories) == ["Nice", "Lyon"]
        return 2.0 * X["size"].to_numpy() + X["town"].cat.codes.to_numpy()


@pytest.mark.parametrize(
    "row",
    [
        ROW.to_dict("records"),
        json.loads(ROW.to_json(orient="records", date_format="iso")),
        dict(reversed(ROW.to_dict("records")[0].items())),
        ROW.iloc[0],
        ROW.iloc[0].to_frame().T,
    ],
    ids=["records", "JSON", "dict", "Series", "transposed Series"],
)
def test_a_row_gives_the_interval_of_the_typed_frame(row):
    model = calibrated(Picky(), data=TABLE, prefit=True)
    np.testing.assert_allclose(model.predict_frame(row), model.predict_frame(ROW))
    np.testing.assert_allclose(model.decompose_width(row), model.decompose_width(ROW))
    several = MultiOutputConformalRegressor([Picky(), Picky()], prefit=True, method="cqr")
    several.conformalize(TABLE.X_calib, np.column_stack([TABLE.y_calib] * 2))
    np.testing.assert_allclose(
        several.predict_frame(row, joint=True), several.predict_frame(ROW, joint=True)
    )


def test_a_series_keeps_its_label_and_the_users_frame_its_types():
    model, untyped = calibrated(Picky(), data=TABLE, prefit=True), ROW.astype(object)
    assert list(model.predict_frame(ROW.iloc[0]).index) == [3]
    model.predict(untyped)
    assert (untyped.dtypes == np.dtype(object)).all()


def test_measurements_keep_their_values_beside_a_detection_limit():
    data = make_data(400, 200, 200).map(lambda X: np.round(X[:, :1].clip(-1), 3))
    noise = generator(0).normal(0, 0.2, 600)
    data = data._replace(
        y=3 * data.X[:, 0] + noise[200:], y_calib=3 * data.X_calib[:, 0] + noise[:200]
    )
    text = data.map(lambda X: np.where(X == -1, "<-1", X.astype(str)))
    assert widths(intervals(data=text)).mean() < 1.5 * widths(intervals(data=data)).mean()
