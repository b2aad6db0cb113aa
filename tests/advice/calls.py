"""Short ways to a set of intervals, which the tables of advice share."""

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


def small(model=None):
    return ResidualEnsemble(model, n_folds=2, n_estimators=5)


def trained(model, data=DATA, method="cqr"):
    return intervals(model.fit(data.X, data.y), method, data, prefit=True)


def cross(estimator=None, cv="oob", rows=DATA, score="cqr", method="base", **options):
    model = CrossConformalizedQuantileRegressor(
        forest() if estimator is None else estimator, 0.9, score, method, cv, random_state=0
    )
    return model.fit(*rows[:2], **options).predict_interval(rows[0][:5])[1]


def older(estimator, X=X, y=Y, **options):
    model = MapieQuantileRegressor(estimator, "cqr", random_state=0)
    return model.fit(X, y, **options).predict(X)[1]
