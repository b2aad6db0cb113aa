"""The table of features, what is refused with what, and calls that cover every other pair.

A feature is one line. The docs and the tests' ids refer to it by its name.
"""

import random
from itertools import combinations, product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from quantile_forest import RandomForestQuantileRegressor
from scipy import sparse
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from mapie_uacqr import FromColumns, ParametricLinearEnsemble, ResidualEnsemble, UACQRPScore
from tests.helpers import METHODS, boosting, forest

NAMES = ["forecast", "a", "b"]


def ridge():
    return Ridge(1e-9, solver="lsqr", tol=1e-12)


def bayesian_ridge():
    """The default priors, start and stopping rule depend on the unit of y, and these do not."""
    priors = dict.fromkeys(["alpha_1", "alpha_2", "lambda_1", "lambda_2"], 0)
    return BayesianRidge(max_iter=30, tol=1e-30, lambda_init=1e-30, **priors)


def rooted(model):
    return TransformedTargetRegressor(model, func=np.sqrt, inverse_func=np.square)


def dense(model):
    return make_pipeline(FunctionTransformer(as_dense), model)


def as_dense(X):
    return X.toarray() if sparse.issparse(X) else np.asarray(X)


def frame(X):
    return pd.DataFrame(X, columns=NAMES, index=np.arange(len(X)) + 7)


def quantile_forest():
    return RandomForestQuantileRegressor(
        15, min_samples_leaf=12, max_samples_leaf=None, random_state=0
    )


class RidgeEnsemble:
    """A user's own ensemble."""

    def fit(self, X, y, sample_weight=None):
        self.members = [ridge().fit(X[start::5], y[start::5]) for start in range(5)]
        self.errors = y - self.predict(X)
        return self

    def predict(self, X):
        return self.members[0].predict(X)

    def predict_members(self, X, quantiles):
        points = np.column_stack([each.predict(X) for each in self.members])
        return points[:, None] + np.quantile(self.errors, quantiles)[:, None]

    def predict_quantiles(self, X, quantiles):
        return self.predict_members(X, quantiles).mean(axis=2)


def for_each_target(train):
    return lambda X, y, tails: (
        train(X, y, tails) if y.ndim == 1 else [train(X, each, tails) for each in y.T]
    )


#: Models for the regressor to fit, and functions that train one for a level's two quantiles.
UNTRAINED = {
    "forest": lambda: forest(min_samples_leaf=12),
    "booster": boosting,
    "point model": lambda: ResidualEnsemble(Ridge(), n_folds=2, n_estimators=20),
    "distribution": lambda: ResidualEnsemble(dense(bayesian_ridge()), n_folds=2, n_estimators=20),
    "linear ensemble": lambda: ParametricLinearEnsemble(n_members=15),
    "Pipeline": lambda: make_pipeline(StandardScaler(with_mean=False), forest(min_samples_leaf=12)),
    "own ensemble": RidgeEnsemble,
    "target transform": lambda: rooted(forest(min_samples_leaf=12)),
}
TRAINED = {
    "trained point model": lambda X, y, tails: ridge().fit(X, y),
    "trained transform": lambda X, y, tails: rooted(ridge()).fit(X, y),
    "trained forest": for_each_target(lambda X, y, tails: quantile_forest().fit(X, y)),
    "trained quantiles": for_each_target(
        lambda X, y, tails: [boosting(alpha=q).fit(X, y) for q in (*tails, 0.5)]
    ),
    "trained distribution": for_each_target(lambda X, y, tails: dense(bayesian_ridge()).fit(X, y)),
    "FromColumns": for_each_target(lambda X, y, tails: FromColumns(0)),
}
#: Each takes exactly one of its features. The first is the plainest.
FEATURES = {
    "regressor": {"split": None, "MAPIE 0.9": None, "folds": None, "oob": None, "several": None},
    "method": {name: name for name in (*reversed(METHODS), "auto")}
    | {"even narrowing": UACQRPScore(narrow_evenly_below=0.75)},
    "model": UNTRAINED | TRAINED,
    "target": {
        "real": lambda signal, noise: np.maximum(signal + noise, 0.01),
        "counts": lambda signal, noise: np.round(np.maximum(signal + noise, 0)),
        "zeros": lambda signal, noise: np.where(noise < -0.6, 0, signal + noise),
    },
    "errors": {"independent errors": False, "errors that jump along a column": True},
    "gaps": {"complete rows": False, "a missing feature": True},
    "weights": {"no weights": False, "weights": True},
    "levels": {
        "one level": [0.8],
        "a level of 0.9": [0.9],
        "a level of 0.95": [0.95],
        "several levels": [0.8, 0.5],
    },
    "groups": {"no groups": False, "groups": True},
    "clusters": {"no clusters": False, "clusters": True},
    "ratios": {"no ratios": False, "ratios": True},
    "range": {"default range": None, "given range": (0, None), "learned range": "auto"},
    "threshold": {"plain": False, "randomized": True},
    "result": dict.fromkeys(["interval", "each end", "shortest", "band", "quantiles", "totals"]),
    #: How far the targets have jumped since the calibration.
    "update": {"no update": None, "update": 0, "update after a jump": -4},
    "given": {"nothing given": False, "given intervals": True},
    "container": {
        "NumPy": np.asarray,
        "pandas": frame,
        "polars": lambda X: pl.DataFrame(X, schema=NAMES, orient="row"),
        "pyarrow": lambda X: pa.table(dict(zip(NAMES, X.T, strict=True))),
        "sparse": sparse.csr_matrix,
        "Dask": lambda X: dd.from_pandas(frame(X), 2),
    },
    "backend": {"no backend": None, "threads": "threading", "processes": "loky"},
    "pickle": {"pickled at the end": False, "pickled at each step": True},
}
PLAINEST = {kind: next(iter(features)) for kind, features in FEATURES.items()}
KIND_OF = {name: kind for kind, features in FEATURES.items() for name in features}

CROSS, UPDATES = ["folds", "oob"], ["update", "update after a jump"]
POINT_MODELS = ["trained point model", "trained transform", "FromColumns"]
NEED_COMPLETE_ROWS = [
    *("booster", "point model", "linear ensemble", "own ensemble", "trained point model"),
    *("trained transform", "trained quantiles", "trained distribution", "distribution"),
]
NOT_BAGGED = ["split", "MAPIE 0.9", "folds", "several"]
NO_MEMBERS = ["cqr", "cqr-r", "cqr-m", "dcp"]
#: The first two cells of each row of the table in the docs. Then the message, and the features: a
#: call that has one of each list is refused, or warned of.
REFUSED = {
    ("the cross-conformal class", "a trained model, calibration per group, ratios, `randomized`"): [
        ("unexpected keyword", CROSS, [*TRAINED, "ratios", "randomized"]),
        ("ignores groups|cannot keep groups", CROSS, ["groups"]),
    ],
    ("the cross-conformal class", "quantiles, totals, `update`"): [
        ("needs held-out calibration rows", CROSS, ["quantiles", "totals", *UPDATES]),
    ],
    ("the cross-conformal class", '`"auto"`'): [("every row sets it", CROSS, ["auto"])],
    ('`cv="oob"`', 'an ensemble without trees, or a booster under `"quantile"`'): [
        ("no out-of-bag members", ["oob"], ["linear ensemble", "own ensemble"]),
        ("no out-of-bag members", ["oob"], ["booster"], ["quantile"]),
    ],
    ("the band", "a single target, `randomized`"): [
        ("joint", ["band"], ["split", "MAPIE 0.9", *CROSS]),
        ("not randomized", ["band"], ["randomized"]),
    ],
    ("ratios", "clusters, totals, `update`, several targets"): [
        ("cannot be combined", ["ratios"], ["clusters", "totals", *UPDATES]),
        ("unexpected keyword", ["ratios"], ["several"]),
    ],
    ("totals", "no clusters, Dask"): [
        ("Totals need clusters", ["totals"], ["no clusters"]),
        ("needs it in memory", ["totals"], ["Dask"]),
    ],
    ("the shortest interval", '`"quantile"`, a model that has only some quantiles'): [
        ("does nothing|symmetrical", ["shortest"], ["quantile"]),
        ("needs a whole distribution", ["shortest"], ["linear ensemble", "own ensemble"]),
        ("needs a whole distribution", ["shortest"], ["booster"], NO_MEMBERS, NOT_BAGGED),
        ("needs a whole distribution", ["shortest"], ["trained quantiles"], NO_MEMBERS[:3]),
    ],
    ("a list of trained quantile models", "a level that it lacks"): [
        ("provided 5 different estimators", ["trained quantiles"], ["several levels"]),
    ],
    ("a missing feature", "a model that does not accept missing values"): [
        ("NaN", ["a missing feature"], [*NEED_COMPLETE_ROWS, "sparse"]),
    ],
    ('`"quantile"`', "a trained point model"): [
        ("cannot give quantiles", ["quantile"], POINT_MODELS),
    ],
}
REFUSALS = [refusal for row in REFUSED.values() for refusal in row]


def is_refused(names):
    return any(all(not names.isdisjoint(each) for each in lists) for _, *lists in REFUSALS)


def completed(names, choose):
    """Give some features one of each other kind, or return None if all ways are refused."""
    if is_refused(names):
        return None
    lacking = [kind for kind, features in FEATURES.items() if names.isdisjoint(features)]
    lacking.sort(
        key=lambda kind: all(is_refused(names | {n}) for n in FEATURES[kind]), reverse=True
    )
    if not lacking:
        return names
    ways = (completed(names | {n}, choose) for n in choose(names, FEATURES[lacking[0]]))
    return next(filter(None, ways), None)


def pairs_in(names):
    return set(combinations(sorted(names), 2))


def covering_calls():
    """Return calls that have every pair that is not refused. The first have the most new pairs."""
    rng, calls = random.Random(0), []
    left = {pair for pair in pairs_in(KIND_OF) if KIND_OF[pair[0]] != KIND_OF[pair[1]]}

    def most_new_first(names, features):
        def n_new(name):
            return sum((min(name, other), max(name, other)) in left for other in names)

        return sorted(rng.sample(list(features), len(features)), key=n_new, reverse=True)

    while left:
        pair = rng.choice(sorted(left))
        if call := completed(set(pair), most_new_first):
            calls.append(call)
        left -= pairs_in(call or pair)
    return calls


def plainest_with(names):
    """Return the plainest call that has these features, and what they need."""
    needed = {"totals": "clusters", "band": "several"}
    call = PLAINEST | {KIND_OF[needed[n]]: needed[n] for n in names if n in needed}
    return set((call | {KIND_OF[name]: name for name in names}).values())


def calls_after_a_jump():
    """Return each result on a smooth target, where no tie can hide a width that is amiss."""
    calls = (
        plainest_with([result, "update after a jump", "FromColumns"])
        for result in FEATURES["result"]
    )
    return [call for call in calls if not is_refused(call)]


def refused_calls():
    """Yield each refusal's message, each way to provoke it, and the plainest call that does."""
    for message, *lists in REFUSALS:
        for names in product(*lists):
            yield message, names, plainest_with(names)
