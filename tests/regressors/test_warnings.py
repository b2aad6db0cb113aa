"""Calls that would silently invalidate the result give a warning that points at the user's line."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mapie_uacqr import (
    BootstrapEnsemble,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRSScore,
    UACQRWarning,
    compare_methods,
    plot_bands,
)
from tests.helpers import (
    DATA,
    METHODS,
    Data,
    boosting,
    calibrated,
    covers,
    forest,
    generator,
    intervals,
    lightgbm,
    make_data,
    messy,
    no_warnings,
    widths,
)


@pytest.mark.parametrize("n_leaked", [4, 30, 120])
def test_training_rows_in_the_calibration_set_warn_with_their_proportion(n_leaked):
    leaked = generator(0).permutation(150)[:n_leaked]
    X, y = np.vstack([DATA.X_calib, DATA.X[leaked]]), np.append(DATA.y_calib, DATA.y[leaked])
    model = calibrated(forest())
    for each in (model, calibrated(model.ensemble_, prefit=True)):
        with pytest.warns(UACQRWarning, match="% of the calibration rows") as caught:
            each.conformalize(np.float32(X), y)
        reported = int(re.search(r"(\d+)%", str(caught[0].message)).group(1))
        # The reported percentage is only an estimate.
        assert reported == pytest.approx(100 * n_leaked / len(y), abs=1.5)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("step", [4, 1, 0.4])
def test_coincidental_duplicates_in_discrete_data_do_not_warn(step):
    for seed in range(10):
        data = make_data(300, 300, seed=seed).map(*[lambda values: np.round(values / step)] * 2)
        with no_warnings():
            calibrated(forest(n_estimators=2), data=data)


@pytest.mark.parametrize(
    "change",
    [
        {"confidence_level": 0.5},
        {"method__spread": "iqr"},
        {"estimator__max_depth": 2},
        {"estimator": Ridge()},
        {"y_range": (-99, 99)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_setting_changed_after_calibration_warns_until_the_next_fit(change):
    model, name = calibrated(forest(), UACQRSScore()), next(iter(change)).partition("__")[0]
    with no_warnings():
        model.set_params(n_jobs=2, confidence_level=0.9).predict_interval(DATA.X_test)
    with pytest.warns(UACQRWarning, match=f"{name} changed"):
        model.set_params(**change).predict_interval(DATA.X_test)
    with no_warnings():
        model.set_params(n_jobs=None).fit(DATA.X, DATA.y).conformalize(*DATA[2:4]).predict_interval(
            DATA.X_test
        )


def test_groups_that_the_split_ignores_warn():
    with pytest.warns(UACQRWarning, match="ignores groups"):
        MapieQuantileRegressor(forest()).fit(DATA.X, DATA.y, groups=np.arange(150) % 5)


@pytest.mark.slow
def test_crossing_linear_quantiles_warn_once_even_with_threads():
    model = calibrated(QuantileRegressor(alpha=0), "quantile", n_jobs=2)
    with pytest.warns(UACQRWarning, match="cross in 2000 of 2000 rows") as caught:
        model.predict_interval(np.tile([0, -30.0, 0], (2000, 1)))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_warning_from_a_worker_reaches_the_users_line():
    model = CrossConformalizedQuantileRegressor(
        BootstrapEnsemble(boosting(max_depth=1), n_members=2, resample=False), cv=2, n_jobs=2
    )
    with pytest.warns(UACQRWarning, match="all the same") as caught:
        model.fit_conformalize(DATA.X, DATA.y)
    # joblib may add a warning that it replaced a worker. `pytest.warns` fails on any other.
    assert [each.filename for each in caught if each.category is UACQRWarning] == [__file__]


def test_the_users_model_gets_x_as_given_and_a_changed_column_type_warns():
    data = DATA.map(
        lambda X: pd.DataFrame({"store": np.where(X[:, 0] > 0, "7", "8"), "ratio": np.inf})
    )
    front = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["store"]))
    with no_warnings():
        model = calibrated(make_pipeline(front, Ridge()), data=data)
        model.predict_interval(data.X_test.astype({"store": "category"}))
    with pytest.warns(UACQRWarning, match="'store' held text at fit, and holds numbers"):
        model.predict_interval(data.X_test.assign(store=pd.Series([7] * 60, dtype=object)))


@pytest.mark.parametrize("method", ["quantile", "uacqr-p"])
def test_the_default_estimator_takes_a_messy_table(method):
    data = make_data(300, 200, 400).map(messy)
    with no_warnings():
        points = calibrated(None, method, data).predict(data.X_test)
    assert np.corrcoef(points, data.y_test)[0, 1] > 0.7


def test_three_repeated_records_in_a_large_table_do_not_warn():
    data = make_data(1000, 1000)
    X, y = np.vstack([data.X_calib, data.X[:3]]), np.append(data.y_calib, data.y[:3])
    with no_warnings():
        calibrated(forest(n_estimators=2), data=data).conformalize(X, y)


@pytest.mark.slow
def test_out_of_bag_category_encoding_excludes_the_rows_own_target():
    """With about three rows per category and a pure-noise y, leakage would lower the coverage."""
    coverages, mean_widths = [], []
    for rng in map(np.random.default_rng, range(5)):
        X = pd.DataFrame({"label": [f"l{i}" for i in rng.integers(150, size=900)]})
        y = rng.normal(size=900)
        model = CrossConformalizedQuantileRegressor(None, 0.9, "cqr", "base", "oob", random_state=0)
        y_pis = model.fit(X[:400], y[:400]).predict_interval(X[400:])[1]
        coverages.append(covers(y_pis, y[400:]).mean())
        mean_widths.append(widths(y_pis).mean())
    assert np.mean(coverages) > 0.86
    assert np.abs(np.subtract(coverages, 0.9)).max() < 0.06
    assert np.mean(mean_widths) < 4.5  # The noise alone needs 3.3.


def test_duration_targets_are_converted_to_one_unit_and_may_not_be_missing():
    data = DATA.map(target=lambda y: pd.Series(np.round(1e3 * y).astype("m8[s]")))
    mixed = Data(*data[:3], data.y_calib.dt.as_unit("ms"), *data[4:])
    np.testing.assert_allclose(intervals(forest(), data=mixed), intervals(forest(), data=data))
    with pytest.raises(ValueError, match="y contains NaN"):
        calibrated(forest()).fit(data.X, data.y.mask(DATA.y > 3))


@pytest.mark.parametrize("method", METHODS[1:])
def test_higher_levels_contain_lower_ones_by_widening_alone(method):
    levels = [0.85, 0.9, 0.8]
    y_pis = intervals(boosting(), method, confidence_level=levels)[..., [2, 0, 1]]
    assert (np.diff(y_pis[:, 0]) <= 0).all()
    assert (np.diff(y_pis[:, 1]) >= 0).all()
    np.testing.assert_array_equal(
        y_pis[..., :1], intervals(boosting(), method, confidence_level=0.8)
    )


def test_an_error_names_only_remedies_that_the_function_takes():
    model = calibrated(forest(), data=make_data(n_calib=5))
    with pytest.raises(ValueError, match="allow_infinite_bounds"):
        model.predict_interval(DATA.X)
    for call in (
        lambda: model.score(DATA.X, DATA.y),
        lambda: model.decompose_width(DATA.X),
        lambda: plot_bands(model, DATA.X),
        lambda: compare_methods(
            DATA.X, DATA.y, forest(), groups=np.arange(150) < 9, random_state=0, verbose=0
        ),
    ):
        with pytest.raises(ValueError, match="calibration rows") as error:
            call()
        assert "allow_infinite_bounds" not in str(error.value)


@pytest.mark.parametrize(
    ("estimator", "factor", "offset"),
    [(None, 1e-12, 0), (lightgbm(objective="quantile"), 1, 1.7e9)],
)
def test_a_target_beyond_the_models_numerical_precision_warns(estimator, factor, offset):
    with pytest.warns(UACQRWarning, match="Standardize"):
        calibrated(estimator, "quantile", DATA.map(target=lambda y: offset + factor * y))
