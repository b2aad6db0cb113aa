import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

from mapie_uacqr import ResidualEnsemble
from tests.helpers import DATA, ENSEMBLES, calibrated, covers, forest, intervals, make_data, messy


def test_a_member_is_one_folds_prediction_plus_an_out_of_fold_residual():
    ensemble = ResidualEnsemble(DecisionTreeRegressor(), n_folds=5, n_estimators=10)
    ensemble.fit(DATA.X, DATA.y)
    models = [fold[0] for fold in ensemble.estimators_]
    # A full tree has no error on the rows it saw, so exactly one fold errs on each row.
    errors = np.array([DATA.y - model.predict(DATA.X) for model in models])
    assert (np.count_nonzero(errors, axis=0) == 1).all()
    points = np.column_stack([model.predict(DATA.X_test) for model in models])
    found = ensemble.predict_members(DATA.X_test, [0.95])[:, 0] - np.tile(points, 2)
    pooled = ensemble.predict_quantiles(DATA.X_test, [0.95])[:, 0] - points.mean(axis=1)
    for residuals in (found, pooled):
        assert np.abs(residuals[..., None] - errors.sum(axis=0)).min(axis=-1).max() < 1e-9
    np.testing.assert_allclose(ensemble.predict(DATA.X_test), points.mean(axis=1))


def test_widths_follow_the_noise_and_beat_a_plain_forests():
    data = make_data(n_train=400, n_calib=400, n_test=1000).map(target=np.asarray)
    ours, plain = (calibrated(model, data=data) for model in (Ridge(), forest(max_features=1)))
    width = np.ptp(ours.predict_interval(data.X_test)[1], axis=1)[:, 0]
    assert np.corrcoef(width, data.X_test[:, 1])[0, 1] > 0.7
    assert ours.score(data.X_test, data.y_test) > plain.score(data.X_test, data.y_test)


def test_a_list_is_blended_towards_the_better_model():
    ensemble = ResidualEnsemble([DummyRegressor(), LinearRegression()], random_state=0).fit(
        DATA.X, DATA.y
    )
    np.testing.assert_allclose(ensemble.blend_[:, 2], 1, atol=0.1)
    assert (ensemble.blend_[:, 1:] >= 0).all()


@pytest.mark.parametrize(
    "model", [LinearRegression(), XGBRegressor(n_estimators=5)], ids=["linear", "xgboost"]
)
def test_plain_models_are_wrapped_for_every_method_but_quantile(model):
    for method in ("cqr", "dcp", "uacqr-p"):
        assert isinstance(calibrated(model, method).ensemble_, ResidualEnsemble)
    with pytest.raises(ValueError, match=r"(not supported|set the loss/objective).*'uacqr-p'"):
        calibrated(model, "quantile")


def test_the_default_reads_a_messy_table_without_a_warning():
    clean = make_data(400, 300, 500)
    data = clean.map(messy)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        points, y_pis = calibrated(ENSEMBLES["default residual"](), data=data).predict_interval(
            data.X_test
        )
    assert np.corrcoef(points, clean.X_test[:, 0])[0, 1] > 0.93
    assert np.corrcoef(np.ptp(y_pis, axis=1)[:, 0], clean.X_test[:, 1])[0, 1] > 0.5
    assert covers(y_pis, data.y_test).mean() > 0.85


def test_text_columns_are_read_alike_from_any_container():
    def rows(X):
        return [["up" if a > 0 else "down", b if c > -1 else None] for a, b, c in X]

    expected = intervals(ENSEMBLES["default residual"](), data=DATA.map(rows))
    for container in (
        lambda X: pd.DataFrame(rows(X)),
        lambda X: pd.DataFrame(rows(X)).astype({0: "category"}),
        lambda X: pl.DataFrame(rows(X), orient="row"),
    ):
        found = intervals(ENSEMBLES["default residual"](), data=DATA.map(container))
        np.testing.assert_array_equal(found, expected)


def test_a_text_pipeline_as_the_point_model():
    data = DATA.map(lambda X: [f"about n{round(x) + 2}" for x in X[:, 0]])
    points = calibrated(make_pipeline(TfidfVectorizer(), Ridge()), data=data).predict(data.X_test)
    assert np.corrcoef(points, DATA.X_test[:, 0])[0, 1] > 0.9
