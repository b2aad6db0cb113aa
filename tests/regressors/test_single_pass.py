"""A public call checks its input, and reads each column and runs each model only once."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    MultiOutputConformalRegressor,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.data.column_types.categories import Categories
from tests.helpers import DATA, ENSEMBLES, calibrated, forest, make_data, messy

FRAMES = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
CALLS = {
    "predict": lambda model, X, y: model.predict(X),
    "predict_interval": lambda model, X, y: model.predict_interval(X),
    "predict_quantiles": lambda model, X, y: model.predict_quantiles(X, [0.5]),
    "predict_cdf": lambda model, X, y: model.predict_cdf(X, y),
    "decompose_width": lambda model, X, y: model.decompose_width(X),
    "score": lambda model, X, y: model.score(X, y),
    "update": lambda model, X, y: model.update(X, y),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_call_checks_the_columns_and_the_settings(call):
    model = calibrated(forest(), data=FRAMES)
    with pytest.raises(ValueError, match="same order"):
        call(model, FRAMES.X_test[list("cba")], FRAMES.y_test)
    with pytest.warns(UACQRWarning, match="confidence_level changed"):
        call(model.set_params(confidence_level=0.5), FRAMES.X_test, FRAMES.y_test)


def test_an_update_with_training_rows_warns():
    with pytest.warns(UACQRWarning, match="were training rows"):
        calibrated(forest()).update(DATA.X, DATA.y)


@pytest.mark.parametrize("kind", ["forest", "linear", "residual", "out of bag"])
def test_a_column_of_text_is_parsed_once_in_a_call(kind, monkeypatch):
    data = make_data().map(messy)
    if kind == "out of bag":
        model = CrossConformalizedQuantileRegressor(None, 0.9, "cqr", cv="oob").fit(data.X, data.y)
    else:
        estimator = ENSEMBLES["default residual"]() if kind == "residual" else None
        model = calibrated(estimator, "quantile" if kind == "linear" else "cqr", data)
    parsed, read = [], Categories.read
    monkeypatch.setattr(Categories, "read", lambda self, c: parsed.append(c.name) or read(self, c))
    model.predict_interval(data.X_test)
    assert parsed == ["sign", "note", "size"]


@pytest.mark.parametrize(("cv", "n_models"), [(3, 6), ("oob", 2)])
def test_the_cross_conformal_regressor_runs_each_point_model_once(cv, n_models, monkeypatch):
    ensemble = ResidualEnsemble(Ridge(), n_folds=2, n_estimators=20, random_state=0)
    model = CrossConformalizedQuantileRegressor(ensemble, 0.9, "uacqr-p", cv=cv).fit(DATA.X, DATA.y)
    expected, calls, predict = model.predict(DATA.X_test), [], Ridge.predict
    monkeypatch.setattr(Ridge, "predict", lambda self, X: calls.append(self) or predict(self, X))
    np.testing.assert_array_equal(model.predict_interval(DATA.X_test)[0], expected)
    assert len(calls) == len(set(calls)) == n_models


def two_targets():
    ensemble = ResidualEnsemble(Ridge(), n_folds=2, n_estimators=20, random_state=0)
    model = MultiOutputConformalRegressor(ensemble, method="uacqr-p", y_range=(None, None))
    model.fit(DATA.X, np.outer(DATA.y, [1, -2]))
    return model.conformalize(DATA.X_calib, np.outer(DATA.y_calib, [1, -2]))


def test_the_band_runs_each_point_model_once(monkeypatch):
    model, calls, predict = two_targets(), [], Ridge.predict
    monkeypatch.setattr(Ridge, "predict", lambda self, X: calls.append(self) or predict(self, X))
    model.predict_interval(DATA.X_test, joint=True)
    assert len(calls) == len(set(calls)) == 4


def test_the_band_keeps_its_ensemble_when_one_regressor_is_refitted():
    model = two_targets()
    _, before = model.predict_interval(DATA.X_test, joint=True)
    refitted = model.regressors_[0].fit(DATA.X, DATA.y + 100)
    refitted.conformalize(DATA.X_calib, DATA.y_calib + 100)
    _, band = model.predict_interval(DATA.X_test, joint=True)
    np.testing.assert_array_equal(band[:, 0, 1], refitted.predict_interval(DATA.X_test)[1][:, 1])
    assert (band[:, 0, 0] < before[:, 0, 1]).all()
