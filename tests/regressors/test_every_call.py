"""Every public call that takes rows runs every input check that applies to it."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRWarning,
)
from tests.helpers import DATA, forest

X, Y, X_CALIB, Y_CALIB, X_NEW, Y_NEW = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
MAPIE_1, MAPIE_0_9, CROSS = (
    ConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    CrossConformalizedQuantileRegressor,
)
#: For each public call, a function of y that returns the positional arguments after X.
ARGUMENTS = {
    "predict": lambda y: (),
    "predict_interval": lambda y: (),
    "predict_frame": lambda y: (),
    "decompose_width": lambda y: (),
    "predict_quantiles": lambda y: ([0.1, 0.9],),
    "predict_totals": lambda y: (np.arange(len(y)),),
    "predict_cdf": lambda y: (y,),
    "score": lambda y: (y,),
    "update": lambda y: (y,),
    "conformalize": lambda y: (y,),
}


def calls(*, without=(), only=ARGUMENTS, kinds=(MAPIE_1, MAPIE_0_9, CROSS)):
    found = [(k, name) for k in kinds for name in only if hasattr(k, name) and name not in without]
    return pytest.mark.parametrize(("kind", "name"), found)


@cache
def fitted_once(kind):
    if kind is CROSS:
        return CROSS(forest(n_estimators=4), conformity_score="cqr", cv=2).fit(X, Y)
    return kind(forest(n_estimators=4), method="cqr", random_state=0).fit(X, Y)


def calibrated(kind, name, n_rows=120, **options):
    model = copy.copy(fitted_once(kind))
    if kind is CROSS:
        return model
    if name == "predict_totals":
        options["clusters"] = np.arange(n_rows)
    return model.conformalize(X_CALIB[:n_rows], Y_CALIB[:n_rows], **options)


def call(model, name, X=X_NEW, y=Y_NEW, **options):
    return getattr(model, name)(X, *ARGUMENTS[name](y), **options)


def is_point_call(kind, name):
    return name == "predict" and kind is not MAPIE_0_9


@pytest.mark.parametrize("kind", [MAPIE_1, MAPIE_0_9, CROSS])
def test_no_public_call_is_left_out(kind):
    public = {name for name in dir(kind) if name[0] != "_" and callable(getattr(kind, name))}
    others = {name for name in public if name.startswith(("set_", "get_", "fit", "reset"))}
    assert public - others <= {*ARGUMENTS, "stream_status"}


@calls(only=["stream_status"])
def test_stream_status_needs_a_calibrated_model(kind, name):
    assert len(getattr(calibrated(kind, name), name)()) == 1
    with pytest.raises(NotFittedError):
        getattr(clone(fitted_once(kind)), name)()


@calls()
def test_an_ordinary_call_is_silent_and_other_columns_are_refused(kind, name):
    call(model := calibrated(kind, name), name)
    with pytest.raises(ValueError, match="same order"):
        call(model, name, X_NEW[list("cba")])
    with pytest.warns(UACQRWarning, match="read by position"):
        call(model, name, X_NEW.to_numpy())
    with pytest.raises(NotFittedError):
        call(clone(model), name)


@calls(without=["conformalize"])
def test_a_changed_setting_warns(kind, name):
    with pytest.warns(UACQRWarning, match="y_range changed"):
        call(calibrated(kind, name).set_params(y_range="auto"), name)


@calls(without=["conformalize", "update"], kinds=[MAPIE_1, MAPIE_0_9])
def test_too_few_calibration_rows_are_reported_except_for_point_predictions(kind, name):
    model = calibrated(kind, name, n_rows=3)
    if is_point_call(kind, name):
        assert np.isfinite(call(model, name)).all()
    else:
        with (
            pytest.warns(UACQRWarning, match="Too few")
            if name == "predict_cdf"
            else pytest.raises(ValueError, match="Too few calibration")
        ):
            call(model, name)


@calls(without=["conformalize", "update", "predict_totals", "predict"], kinds=[MAPIE_1, MAPIE_0_9])
def test_likelihood_ratios_and_groups_must_match_the_calibration(kind, name):
    model = calibrated(kind, name, likelihood_ratio=np.ones(120), groups=np.zeros(120))
    call(model, name, likelihood_ratio=np.ones(60), groups=np.zeros(60))
    with pytest.raises(ValueError, match="with a likelihood_ratio"):
        call(model, name, groups=np.zeros(60))
    with pytest.raises(ValueError, match=r"Group 1\.0 was not seen"):
        call(model, name, likelihood_ratio=np.ones(60), groups=np.ones(60))
    with (
        pytest.warns(UACQRWarning, match="too large")
        if name == "predict_cdf"
        else pytest.raises(ValueError, match="too large")
    ):
        call(model, name, likelihood_ratio=np.full(60, 1e6), groups=np.zeros(60))


@calls(only=["conformalize", "update"])
def test_reused_training_rows_warn(kind, name):
    with pytest.warns(UACQRWarning, match="were training rows"):
        call(calibrated(kind, name), name, X, Y)


@calls(only=["conformalize", "update", "score", "predict_cdf"])
def test_misaligned_targets_warn_and_missing_targets_raise(kind, name):
    model = calibrated(kind, name)
    with pytest.warns(UACQRWarning, match="X and y have the same index in different orders"):
        call(model, name, y=pd.Series(Y_NEW, X_NEW.index[::-1]))
    call(model, name, y=pd.Series(Y_NEW, X_NEW.index + 7))
    with pytest.raises(ValueError, match="y contains NaN"):
        call(model, name, y=np.append(Y_NEW[1:], np.nan))


@pytest.mark.parametrize("column", ["y", "sample_weight", "clusters"])
@pytest.mark.parametrize("kind", [MAPIE_0_9, CROSS])
def test_fit_warns_of_any_argument_whose_index_is_in_another_order(kind, column):
    columns = {"y": Y, "sample_weight": np.ones(150), "clusters": np.arange(150)}
    columns[column] = pd.Series(columns[column], X.index[::-1])
    with pytest.warns(UACQRWarning, match=f"X and {column} have the same index"):
        clone(fitted_once(kind)).fit(X, **columns)
