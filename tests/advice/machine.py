"""Messages and remedies for too little memory, a missing package and a damaged file."""

import pickle
import sys
from contextlib import contextmanager
from importlib import metadata
from unittest.mock import patch

import numpy as np
from matplotlib import pyplot
from sklearn.linear_model import QuantileRegressor

from mapie_uacqr import BootstrapEnsemble, ParametricLinearEnsemble, plot_bands
from mapie_uacqr.utils import memory
from tests.advice.calls import X, Y
from tests.helpers import calibrated, forest, intervals

MANY_ROWS = np.zeros((5000, 3))
LEVELS = [0.5, 0.6, 0.7, 0.8, 0.9]


@contextmanager
def small_machine():
    with patch.object(memory, "total_memory", lambda: 10**5):
        yield


@small_machine()
def fitted(estimator, level=0.9):
    return intervals(estimator, "cqr", confidence_level=level)


@small_machine()
def predicted(rows, level):
    return calibrated(forest(), confidence_level=level).predict_interval(rows)[1]


@small_machine()
def quantiles(rows, quantiles):
    return calibrated(forest()).predict_quantiles(rows, quantiles)


def refits(n_members):
    return BootstrapEnsemble(QuantileRegressor(alpha=0), n_members=n_members)


def plotted_without_matplotlib():
    with patch.dict(sys.modules, {pyplot.__name__: None}):
        plot_bands(np.column_stack([Y, Y]), X)


def plotted_with_the_extra():
    requirements = metadata.requires("mapie-uacqr")
    assert any(each.startswith("matplotlib") and '"plot"' in each for each in requirements)
    return plot_bands(np.column_stack([Y, Y]), X).get_ylim()


def loaded(damage):
    stored = pickle.dumps(calibrated(forest()))
    return pickle.loads(stored.replace(b"sizes", damage)).predict_interval(X)[1]


ADVICE = {
    "Lower n_estimators": (lambda: fitted(forest(n_estimators=100)), lambda: fitted(forest())),
    r"Lower n_members\.": (
        lambda: fitted(ParametricLinearEnsemble(n_members=10_000)),
        lambda: fitted(ParametricLinearEnsemble(n_members=10)),
    ),
    "Lower n_members, or ask for fewer levels": (
        lambda: fitted(refits(25), LEVELS),
        lambda: fitted(refits(2), LEVELS),
        lambda: fitted(refits(25)),
    ),
    "Predict fewer rows at a time, or ask for fewer levels": (
        lambda: predicted(MANY_ROWS, LEVELS),
        lambda: predicted(MANY_ROWS[:100], LEVELS),
        lambda: predicted(MANY_ROWS, 0.9),
    ),
    "Ask for fewer rows or quantiles": (
        lambda: quantiles(MANY_ROWS, LEVELS),
        lambda: quantiles(MANY_ROWS[:100], LEVELS),
        lambda: quantiles(MANY_ROWS, [0.9]),
    ),
    "Install the .* extra": (plotted_without_matplotlib, plotted_with_the_extra),
    "Restore the file, or fit the model again": (
        lambda: loaded(b"sxzes"),
        lambda: loaded(b"sizes"),
    ),
}
