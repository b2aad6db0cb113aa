import numpy as np
import pandas as pd
import pytest

from mapie_uacqr import MapieQuantileRegressor, UACQRWarning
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
def test_labels_may_come_in_any_container(container):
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


def test_bad_groups():
    with pytest.raises(ValueError, match="conformalized per group"):
        grouped(label(DATA.X_calib)).predict_interval(DATA.X_test)
    with pytest.raises(ValueError, match="conformalized without groups"):
        grouped(None).predict_interval(DATA.X_test, groups=label(DATA.X_test))
    with pytest.raises(ValueError, match="missing labels"):
        grouped([None, "a"] * 60)
    with pytest.raises(ValueError, match="groups has 2"):
        grouped(["a", "b"])


def test_the_older_shape_ignores_groups_in_fit_and_uses_them_in_conformalize():
    model = MapieQuantileRegressor(forest(), "uacqr-p")
    with pytest.warns(UACQRWarning, match="ignores groups"):
        model.fit(DATA.X, DATA.y, groups=label(DATA.X), X_calib=DATA.X_calib, y_calib=DATA.y_calib)
    assert model.groups_ is None
    model.conformalize(DATA.X_calib, DATA.y_calib, groups=label(DATA.X_calib))
    expected = grouped(label(DATA.X_calib)).predict_interval(DATA.X_test, groups=label(DATA.X_test))
    np.testing.assert_array_equal(
        model.predict(DATA.X_test, groups=label(DATA.X_test))[1], expected[1]
    )
