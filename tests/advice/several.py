"""Messages and remedies for several targets, and for precomputed predictions (`FromColumns`)."""

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso, MultiTaskLasso, Ridge

from mapie_uacqr import FromColumns, MultiOutputConformalRegressor
from tests.advice.calls import X, Y
from tests.helpers import DATA, forest, intervals

TWO_TARGETS = DATA.map(target=lambda y: np.column_stack([y, y + np.arange(len(y)) % 3]))
PRECOMPUTED = DATA.map(lambda X: 2 * X[:, :1] + [0, -2, 2])
DEVIATIONS = DATA.map(lambda X: np.column_stack([2 * X[:, 0], 1.2 + 0.5 * X[:, 1]]))
LOG_VARIANCES = DEVIATIONS.map(lambda X: np.column_stack([X[:, 0], 2 * np.log(X[:, 1])]))


class Outputs:
    def predict(self, X):
        return X


def multioutput_intervals(estimator=None, data=TWO_TARGETS, **settings):
    model = MultiOutputConformalRegressor(
        forest() if estimator is None else estimator, method="cqr", **settings
    )
    if not model.prefit:
        model.fit(*data[:2])
    return model.conformalize(*data[2:4]).predict_interval(data.X_test)[1]


def framed(names):
    model = MultiOutputConformalRegressor(forest(), method="cqr")
    model.fit(TWO_TARGETS.X, pd.DataFrame(TWO_TARGETS.y, columns=names)).conformalize(
        *TWO_TARGETS[2:4]
    )
    return model.predict_frame(TWO_TARGETS.X_test).to_numpy()


def updated(**options):
    model = MultiOutputConformalRegressor(forest(), method="cqr").fit(*TWO_TARGETS[:2])
    return (
        model.conformalize(*TWO_TARGETS[2:4])
        .update(*TWO_TARGETS[4:], **options)
        .predict(TWO_TARGETS.X_test)
    )


def from_columns(*point, prefit=True, **ends):
    return intervals(FromColumns(*point, **ends), "cqr", PRECOMPUTED, prefit=prefit)


ADVICE = {
    "For several targets, use MultiOutputConformalRegressor": (
        lambda: intervals(forest(), data=TWO_TARGETS),
        multioutput_intervals,
    ),
    "For a single target, use ConformalizedQuantileRegressor": (
        lambda: multioutput_intervals(data=DATA),
        lambda: intervals(forest()),
    ),
    "Pass the same targets, in the same order": (
        lambda: multioutput_intervals(
            data=TWO_TARGETS._replace(y_calib=TWO_TARGETS.y_calib[:, :1])
        ),
        multioutput_intervals,
    ),
    "Pass a list with one for each": (
        lambda: multioutput_intervals([forest()]),
        lambda: multioutput_intervals([forest()] * 2),
    ),
    "Pass a model with an output for each, or a list of models": (
        lambda: multioutput_intervals(Ridge().fit(X, Y), prefit=True),
        lambda: multioutput_intervals(Ridge().fit(*TWO_TARGETS[:2]), prefit=True),
        lambda: multioutput_intervals([Ridge().fit(X, y) for y in TWO_TARGETS.y.T], prefit=True),
    ),
    "Fit it yourself and use prefit=True, or pass a model of one target": (
        lambda: multioutput_intervals(MultiTaskLasso()),
        lambda: multioutput_intervals(MultiTaskLasso().fit(*TWO_TARGETS[:2]), prefit=True),
        lambda: multioutput_intervals(Lasso()),
    ),
    "Pass X as a table with that column": (lambda: from_columns(3), lambda: from_columns(0)),
    "joint is ignored without given": (lambda: updated(joint=True), updated),
    "Give each target a name of its own": (
        lambda: framed(["a", "a"]),
        lambda: framed(["a", "b"]),
    ),
    "Pass both lower and upper, or none": (
        lambda: from_columns(0, lower=1),
        lambda: from_columns(0, lower=1, upper=2),
    ),
    "Pass just quantiles, std, or both ends": (
        lambda: from_columns(0, lower=1, upper=2, quantiles={0.9: 2}),
        lambda: from_columns(0, lower=1, upper=2),
        lambda: from_columns(0, quantiles={0.9: 2}),
        lambda: intervals(FromColumns(0, std=1), data=DEVIATIONS, prefit=True),
    ),
    "Pass a dict from each quantile to its column": (
        lambda: from_columns(0, quantiles=[0.1, 0.9]),
        lambda: from_columns(0, quantiles={0.1: 1, 0.9: 2}),
    ),
    "Convert a log-variance v with exp": (
        lambda: intervals(FromColumns(0, std=1), data=LOG_VARIANCES, prefit=True),
        lambda: intervals(FromColumns(0, std=1), data=DEVIATIONS, prefit=True),
    ),
    "but they cross on.*To declare what a model's outputs mean": (
        lambda: intervals(Outputs(), data=LOG_VARIANCES, prefit=True),
        lambda: intervals(FromColumns(0, std=1), data=DEVIATIONS, prefit=True),
    ),
    "nothing to fit: use prefit=True": (
        lambda: from_columns(0, prefit=False),
        lambda: from_columns(0),
    ),
}
