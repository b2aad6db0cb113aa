"""This package's conformity scores inside MAPIE's own, unmodified regressors."""

import copy
import pickle

import mapie.regression
import numpy as np
import pandas as pd
import pytest
from mapie.conformity_scores import BaseRegressionScore
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from mapie_uacqr import (
    CQRmScore,
    CQRrScore,
    CQRScore,
    DCPScore,
    QuantileForestEnsemble,
    UACQRPScore,
    UACQRSScore,
)
from mapie_uacqr.utils.compat import MAPIE_0
from tests.helpers import DATA, ENSEMBLES, calibrated, forest, intervals

FITTED = QuantileForestEnsemble(forest()).fit(DATA.X, DATA.y)


def split(ensemble, score, levels=(0.9,), data=DATA):
    if MAPIE_0:
        model = mapie.regression.MapieRegressor(ensemble, cv="prefit", conformity_score=score)
        return model.fit(data.X_calib, data.y_calib)
    model = mapie.regression.SplitConformalRegressor(ensemble, list(levels), score, prefit=True)
    return model.conformalize(data.X_calib, data.y_calib)


def predict(model, levels=(0.9,), X=DATA.X_test):
    return (
        model.predict(X, alpha=[1 - level for level in levels])
        if MAPIE_0
        else model.predict_interval(X)
    )


@pytest.mark.parametrize(
    "score", [CQRScore, CQRrScore, CQRmScore, DCPScore, UACQRSScore, UACQRPScore]
)
@pytest.mark.parametrize("levels", [[0.9], [0.8, 0.95]])
def test_the_intervals_equal_those_of_our_regressor(score, levels):
    assert issubclass(score, BaseRegressionScore)
    points, y_pis = predict(split(FITTED, score(ensemble=FITTED), levels), levels)
    np.testing.assert_array_equal(points, FITTED.predict(DATA.X_test))
    np.testing.assert_array_equal(
        y_pis, intervals(FITTED, score(), prefit=True, confidence_level=levels)
    )


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", ENSEMBLES)
def test_every_ensemble_gives_our_intervals_on_a_data_frame(name):
    data = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    ensemble = ENSEMBLES[name]().fit(data.X, data.y)
    found = predict(split(ensemble, UACQRPScore(ensemble=ensemble), data=data), X=data.X_test)
    np.testing.assert_array_equal(found[1], intervals(ensemble, data=data, prefit=True))


def test_one_score_serves_two_regressors_and_survives_copies():
    score, data = UACQRSScore(ensemble=FITTED), DATA.map(np.copy)
    first = split(FITTED, score, [0.8], data)
    split(FITTED, score, data=DATA.map(target=lambda y: 3 * y))
    data.X_calib[:] = 0
    expected = intervals(FITTED, "uacqr-s", prefit=True, confidence_level=0.8)
    for same in (pickle.loads(pickle.dumps(first)), copy.deepcopy(first), first):
        np.testing.assert_array_equal(predict(same, [0.8])[1], expected)


def cross(method):
    ensemble = clone(FITTED).fit(DATA.X, DATA.y)
    score = UACQRPScore(ensemble=ensemble)
    if MAPIE_0:
        model = mapie.regression.MapieRegressor(ensemble, method, cv=3, conformity_score=score)
        return predict(model.fit(DATA.X, DATA.y))
    if method == "naive":
        model = mapie.regression.TimeSeriesRegressor(
            ensemble, "enbpi", cv=3, conformity_score=score
        )
        return model.fit(DATA.X, DATA.y).predict(DATA.X_test, confidence_level=0.9)
    model = mapie.regression.CrossConformalRegressor(ensemble, 0.9, score, method, cv=3)
    return predict(model.fit_conformalize(DATA.X, DATA.y))


@pytest.mark.filterwarnings("ignore:.*were training rows")
@pytest.mark.parametrize("method", ["plus", "minmax", "base", "naive"])
def test_refitting_in_mapie_is_refused(method):
    with pytest.raises(ValueError, match="guarantee"):
        cross(method)


def test_other_misuse_is_refused():
    with pytest.raises(ValueError, match=r"UACQRPScore\(ensemble=...\)"):
        split(FITTED, UACQRPScore())
    with pytest.raises(ValueError, match="not fitted"):
        split(FITTED, UACQRPScore(ensemble=clone(FITTED)))
    model = split(FITTED, UACQRPScore(ensemble=FITTED))
    narrowest = (
        (lambda: model.predict(DATA.X_test, alpha=0.1, optimize_beta=True))
        if MAPIE_0
        else (lambda: model.predict_interval(DATA.X_test, minimize_interval_width=True))
    )
    with pytest.raises(ValueError, match="minimize_interval_width"):
        narrowest()


@pytest.mark.parametrize("kind", ["own encoder", "default", "in a pipeline"])
def test_named_text_columns_give_our_intervals(kind):
    """MAPIE 1.6 first calls the model on an array of zeros, which has no names and no text."""
    data = DATA.map(lambda X: pd.DataFrame({"side": np.where(X[:, 0] > 0, "up", "down")}))
    encoder = make_column_transformer((OneHotEncoder(), ["side"]))
    estimator = {
        "own encoder": make_pipeline(encoder, forest()),
        "default": None,
        "in a pipeline": make_pipeline(encoder, QuantileForestEnsemble(forest())),
    }[kind]
    ours = calibrated(estimator, data=data)
    score = UACQRPScore(ensemble=ours.ensemble_)
    if MAPIE_0:
        theirs = mapie.regression.MapieRegressor(
            ours.ensemble_, cv="prefit", conformity_score=score
        )
        _, found = theirs.fit(*data[2:4]).predict(data.X_test, alpha=0.1)
    else:
        theirs = mapie.regression.SplitConformalRegressor(ours.ensemble_, conformity_score=score)
        _, found = theirs.conformalize(*data[2:4]).predict_interval(data.X_test)
    np.testing.assert_array_equal(found, ours.predict_interval(data.X_test)[1])


def test_a_users_own_row_of_zeros_is_predicted():
    zeros = np.zeros((2, 3))
    assert FITTED.predict(zeros[:1])[0] == FITTED.predict(zeros)[0] != 0
