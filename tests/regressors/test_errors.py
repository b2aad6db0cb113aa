"""Invalid input raises an error that names the cause, and leaves a fitted model unchanged."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import (
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    DCPScore,
    MapieQuantileRegressor,
    ParametricLinearEnsemble,
    ResidualEnsemble,
    UACQRPScore,
    UACQRSScore,
)
from mapie_uacqr.utils import memory
from tests.helpers import DATA, ENSEMBLES, boosting, calibrated, forest, make_data

pytestmark = pytest.mark.usefixtures("small_defaults")

X, y = DATA.X, DATA.y


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "uacqr"}, "'uacqr'. Choose one of 'quantile', 'cqr', .*'uacqr-p'"),
        ({"method": UACQRSScore("mad")}, "'std', 'iqr'"),
        ({"method": UACQRPScore("clip")}, "'extend', 'infinite'"),
        ({"method": DCPScore([0.1, 0.9])}, r"\(0, 0.5\]"),
        *[
            ({"confidence_level": bad}, "confidence_level.*between 0 and 1")
            for bad in (0, 1, 90, -0.1, np.nan, "0.9", None, [0.9, 1.2])
        ],
        ({"confidence_level": []}, "empty"),
        (
            {"estimator": LinearRegression(), "method": "quantile"},
            "LinearRegression cannot give quantiles",
        ),
        ({"estimator": GradientBoostingRegressor(), "method": "quantile"}, "loss='quantile'"),
        ({"estimator": RandomForestClassifier()}, "is a classifier"),
        ({"estimator": RandomForestRegressor}, "not the class"),
        ({"estimator": "forest"}, "fit and predict"),
        ({"estimator": [boosting()] * 3}, "prefit=True"),
        ({"estimator": [boosting()] * 2, "prefit": True}, "3 different estimators"),
        ({"estimator": [boosting()] * 3, "prefit": True, "method": "cqr"}, "not fitted"),
        ({"estimator": forest(), "prefit": True}, "not fitted"),
        (
            {"estimator": LinearRegression().fit(X, y), "prefit": True, "method": "quantile"},
            "prefit=False",
        ),
        ({"estimator": forest().fit(X, X), "prefit": True}, "several targets"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_settings_raise_with_the_reason(settings, message):
    with pytest.raises(ValueError, match=message):
        calibrated(**settings)


@pytest.mark.parametrize("step", ["fit", "conformalize"])
@pytest.mark.parametrize(
    ("X_bad", "y_bad", "message"),
    [
        (X, np.where(y > 3, np.nan, y), "y contains NaN or infinity"),
        (X, np.where(y > 3, np.inf, y), "y contains NaN or infinity"),
        (X, pd.array([None, *y[1:]], "Float64"), "y contains NaN"),
        (X, y[:-1], "X has 150 rows and y has 149"),
        (X, X[:, :2], "several targets, use MultiOutputConformalRegressor"),
        (X, ["a"] * 150, "y must hold real numbers"),
        (X, None, "y is None"),
        (X[:0], y[:0], "0 sample"),
        (np.where(X > 1.9, np.inf, X), y[::-1], "infinity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_rows_leave_the_model_as_it_was(step, X_bad, y_bad, message):
    model = calibrated(forest())
    before = model.predict_interval(DATA.X_test)[1]
    with pytest.raises(ValueError, match=message):
        getattr(model, step)(X_bad, y_bad)
    np.testing.assert_array_equal(model.predict_interval(DATA.X_test)[1], before)


@pytest.mark.parametrize(
    "weights", [np.zeros(150), -np.ones(150), np.ones(3), np.full(150, np.nan)]
)
def test_invalid_weights_raise(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        MapieQuantileRegressor().fit(X, y, weights)


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.parametrize("names", [list("abc"), [0, 1, 2]])
def test_columns_that_differ_from_the_fit_raise(name, names):
    data = DATA.map(lambda X: pd.DataFrame(X, columns=names))
    model, frame = calibrated(ENSEMBLES[name](), data=data), data.X_test
    for wrong, message in [
        (frame[names[::-1]], "same order"),
        (frame.set_axis([*names[:2], "z"], axis=1), "unseen at fit time:\n- z"),
        (DATA.X_test[:, :2], "X has 2 features"),
        (DATA.X_test[0], "Reshape"),
    ]:
        for predict in (model.predict_interval, model.predict, model.ensemble_.predict):
            with pytest.raises(ValueError, match=message):
                predict(wrong)


def test_calls_out_of_order_raise():
    model = ConformalizedQuantileRegressor(forest())
    with pytest.raises(NotFittedError, match="call fit before calling conformalize"):
        model.conformalize(X, y)
    with pytest.raises(NotFittedError, match="call conformalize before calling predict_interval"):
        model.fit(X, y).predict_interval(X)
    with pytest.raises(ValueError, match="must be skipped"):
        model.set_params(prefit=True).fit(X, y)
    with pytest.raises(NotFittedError, match="call fit before calling predict"):
        MapieQuantileRegressor().predict(X)
    with pytest.raises(NotFittedError, match="call fit_conformalize"):
        CrossConformalizedQuantileRegressor().predict_interval(X)
    with pytest.raises(ValueError, match="both X_calib and y_calib"):
        MapieQuantileRegressor().fit(X, y, X_calib=X)
    with pytest.raises(ValueError, match="Invalid cv"):
        MapieQuantileRegressor(cv=5).fit(X, y)


@pytest.mark.parametrize(
    "name", ["update", "predict_quantiles", "predict_cdf", "predict_totals", "stream_status"]
)
def test_the_cross_conformal_regressor_refuses_the_calls_of_the_split_regressor(name):
    model = CrossConformalizedQuantileRegressor()
    assert not hasattr(model, name)
    message = f"{name} needs held-out calibration rows.*split regressor, ConformalizedQuantile"
    with pytest.raises(ValueError, match=message):
        getattr(model, name)


def test_other_missing_attributes_of_the_cross_conformal_regressor_keep_their_errors():
    model = CrossConformalizedQuantileRegressor()
    with pytest.raises(NotFittedError, match="call fit_conformalize before calling ensembles_"):
        _ = model.ensembles_
    with pytest.raises(AttributeError, match="has no attribute 'updat'"):
        _ = model.updat


@pytest.mark.parametrize("kind", [MapieQuantileRegressor, CrossConformalizedQuantileRegressor])
@pytest.mark.parametrize("step", ["fit", "predict"])
def test_an_interrupt_leaves_the_earlier_model(kind, step, monkeypatch):
    """Interrupting the estimator's `predict` stops the regressor's `fit` during calibration."""
    model = kind(boosting()).fit(X, y)
    before = model.score(DATA.X_test, DATA.y_test)

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(GradientBoostingRegressor, step, interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(X[:, :2], 100 * y)
    assert model.score(DATA.X_test, DATA.y_test) == before


@pytest.mark.parametrize("name", ENSEMBLES)
def test_threads_may_predict_at_once(name):
    model = calibrated(ENSEMBLES[name](), "uacqr-s", randomized=True)
    parts = [make_data(seed=seed).X_test for seed in range(12)]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(model.predict_interval, parts))
    for part, (_, y_pis) in zip(parts, found, strict=True):
        np.testing.assert_array_equal(y_pis, model.predict_interval(part)[1])


@pytest.mark.parametrize(
    ("ensemble", "setting"),
    [
        (BootstrapEnsemble(n_members=10**11), "n_members"),
        (ParametricLinearEnsemble(n_members=10**13), "n_members"),
        (ResidualEnsemble(n_estimators=10**11), "n_estimators"),
        (forest(n_estimators=10**11), "n_estimators"),
    ],
    ids=range(4),
)
def test_a_fit_that_cannot_fit_in_memory_is_refused(ensemble, setting):
    with pytest.raises(MemoryError, match=f"GiB.*Lower {setting}"):
        calibrated(ensemble)


def test_memory_is_checked_once_the_array_sizes_are_known(monkeypatch):
    model = calibrated(forest())
    monkeypatch.setattr(memory, "total_memory", lambda: 10**5)
    with pytest.raises(MemoryError, match="Lower n_members"):
        calibrated(BootstrapEnsemble(boosting(), n_members=20))
    with pytest.raises(MemoryError, match="fewer rows"):
        model.ensemble_.predict_members(np.zeros((1000, 3)), [0.1, 0.9])
    with pytest.raises(MemoryError, match="fewer levels"):
        model.predict_interval(np.zeros((10_000, 3)))
