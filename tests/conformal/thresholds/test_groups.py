import numpy as np
import pandas as pd
import polars as pl
import pytest

from mapie_uacqr import MapieQuantileRegressor, UACQRWarning
from mapie_uacqr.conformal.thresholds.groups import Groups
from tests.helpers import DATA, METHODS, calibrated, forest


def label(X):
    return np.where(X[:, 1] > 0.5, "noisy", "calm")


def grouped(groups, method="uacqr-p"):
    return calibrated(forest(), method).conformalize(DATA.X_calib, DATA.y_calib, groups=groups)


@pytest.mark.parametrize("method", METHODS)
def test_each_group_is_calibrated_as_if_alone(method):
    model = grouped(label(DATA.X_calib), method)
    _, found = model.predict_interval(DATA.X_test, groups=label(DATA.X_test))
    for name in ("noisy", "calm"):
        own, rows = label(DATA.X_calib) == name, label(DATA.X_test) == name
        model.conformalize(DATA.X_calib[own], DATA.y_calib[own])
        np.testing.assert_array_equal(found[rows], model.predict_interval(DATA.X_test[rows])[1])


@pytest.mark.parametrize(
    "container",
    [list, pd.Categorical, lambda g: pd.Series(g, index=-np.arange(len(g))), pd.DataFrame],
)
def test_group_labels_may_come_in_any_container(container):
    expected = grouped(label(DATA.X_calib)).predict_interval(DATA.X_test, groups=label(DATA.X_test))
    model = grouped(container(label(DATA.X_calib)))
    found = model.predict_interval(DATA.X_test, groups=container(label(DATA.X_test)))
    np.testing.assert_array_equal(found[1], expected[1])


@pytest.mark.parametrize(
    ("name", "message"),
    [("rare", "rows in group 'rare'.*at least 9"), ("new", "'new' was not seen")],
)
def test_a_small_or_unseen_group_is_named_or_gets_infinite_bounds(name, message):
    model = grouped(["rare"] * 5 + ["common"] * 115)
    assert np.isfinite(model.predict_interval(DATA.X_test[:1], groups=["common"])[1]).all()
    with pytest.raises(ValueError, match=message):
        model.predict_interval(DATA.X_test[:2], groups=["common", name])
    _, y_pis = model.predict_interval(DATA.X_test[:2], False, True, groups=["common", name])
    assert np.isfinite(y_pis[0]).all()
    assert y_pis[1, :, 0].tolist() == [-np.inf, np.inf]


def test_a_group_must_be_large_enough_for_the_highest_confidence_level():
    """Five rows are enough for 50%, whereas 90% needs nine."""
    model = calibrated(forest(), confidence_level=[0.5, 0.9])
    model.conformalize(DATA.X_calib, DATA.y_calib, groups=["rare"] * 5 + ["common"] * 115)
    with pytest.raises(ValueError, match=r"group 'rare'.* 0\.9 needs at least 9, and there are 5"):
        model.predict_interval(DATA.X_test[:1], groups=["rare"])


def test_invalid_or_inconsistent_groups_are_rejected():
    with pytest.raises(ValueError, match="conformalized per group"):
        grouped(label(DATA.X_calib)).predict_interval(DATA.X_test)
    with pytest.raises(ValueError, match="conformalized without groups"):
        grouped(None).predict_interval(DATA.X_test, groups=label(DATA.X_test))
    with pytest.raises(ValueError, match="missing labels"):
        grouped([None, "a"] * 60)
    with pytest.raises(ValueError, match="groups has 2"):
        grouped(["a", "b"])


def test_mapie_quantile_regressor_ignores_groups_in_fit_and_uses_them_in_conformalize():
    model = MapieQuantileRegressor(forest(), "uacqr-p")
    with pytest.warns(UACQRWarning, match="ignores groups"):
        model.fit(DATA.X, DATA.y, groups=label(DATA.X), X_calib=DATA.X_calib, y_calib=DATA.y_calib)
    assert model.groups_ is None
    model.conformalize(DATA.X_calib, DATA.y_calib, groups=label(DATA.X_calib))
    expected = grouped(label(DATA.X_calib)).predict_interval(DATA.X_test, groups=label(DATA.X_test))
    np.testing.assert_array_equal(
        model.predict(DATA.X_test, groups=label(DATA.X_test))[1], expected[1]
    )


DAYS = (np.arange(120) % 3 + 1).astype("timedelta64[D]")


@pytest.mark.parametrize("times", [DAYS, np.datetime64("2020-01-01") + DAYS])
def test_dates_and_durations_match_as_group_labels_in_any_unit_and_container(times):
    kind = times.dtype.name.partition("[")[0]
    nanoseconds, microseconds = times.astype(f"{kind}[ns]"), times.astype(f"{kind}[us]")
    forms = [nanoseconds, pd.Series(nanoseconds), pl.Series(microseconds), times.tolist()]
    for first in forms:
        known, codes = Groups.from_labels(first, 120)
        for later in forms:
            extended, again = known.extended(later, 120)
            assert len(extended.labels) == 3
            np.testing.assert_array_equal(again, codes)
