"""Helpers that build a model and return its intervals, shared by the `ADVICE` tables."""

import numpy as np

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ResidualEnsemble,
)
from tests.helpers import DATA, forest, intervals

X, Y = DATA[:2]
GROUPS = np.arange(150) // 5
POSITIVE = DATA.map(target=lambda y: np.exp(y / 3))
TEXT = DATA.map(lambda X: np.where(X > 0, "up", "down").astype(object))


def small_ensemble(model=None):
    """Return a `ResidualEnsemble` around `model` that is quick to fit."""
    return ResidualEnsemble(model, n_folds=2, n_estimators=5)


def trained(model, data=DATA, method="cqr"):
    """Fit `model`, calibrate it as prefit, and return the test intervals."""
    return intervals(model.fit(data.X, data.y), method, data, prefit=True)


def cross_intervals(estimator=None, cv="oob", rows=DATA, score="cqr", method="base", **options):
    """Fit a cross-conformal regressor, and return the intervals of five training rows."""
    model = CrossConformalizedQuantileRegressor(
        forest() if estimator is None else estimator, 0.9, score, method, cv, random_state=0
    )
    return model.fit(*rows[:2], **options).predict_interval(rows[0][:5])[1]


def mapie_quantile_intervals(estimator, X=X, y=Y, **options):
    """Fit `MapieQuantileRegressor` with CQR, and return the intervals of the rows `X`."""
    model = MapieQuantileRegressor(estimator, "cqr", random_state=0)
    return model.fit(X, y, **options).predict(X)[1]
