"""Data and small models that the tests share."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from scipy import stats
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge

import mapie_uacqr
from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    ParametricLinearEnsemble,
    QuantileForestEnsemble,
    ResidualEnsemble,
    UACQRSScore,
)

ROOT = Path(__file__).parent.parent
METHODS = ["quantile", "cqr", "cqr-r", "cqr-m", "dcp", "uacqr-s", "uacqr-p"]
SCORES = [*METHODS, UACQRSScore(spread="iqr")]
HAS_TORCH = find_spec("skorch") is not None
needs_torch = pytest.mark.skipif(not HAS_TORCH, reason="needs the torch extra")


def generator(seed):
    """Return a test's random generator. `pytest --seed N` changes the stream of every generator."""
    other = int(os.environ.get("UACQR_TEST_SEED", 0))
    return np.random.default_rng([seed, other] if other else seed)


def mostly_slow(values, *quick):
    """Return `values` as pytest parameters, all marked `slow` except those in `quick`."""
    return [
        each if each in quick else pytest.param(each, marks=pytest.mark.slow) for each in values
    ]


def mean_over_seeds(measure, n_seeds=4):
    """Return the mean of `measure(seed)` over seeds, elementwise if it returns several numbers."""
    return np.mean([measure(seed) for seed in range(n_seeds)], axis=0, dtype=float)


def coverage_error(level, n_calibration, n_test):
    """Return the standard error of the coverage of one calibration, on one test set."""
    return np.sqrt(level * (1 - level) * (1 / n_calibration + 1 / n_test))


class Data(NamedTuple):
    """The training, calibration and test rows of one data set."""

    X: np.ndarray
    y: np.ndarray
    X_calib: np.ndarray
    y_calib: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray

    def map(self, features=lambda X: X, target=lambda y: y):
        """Return a copy with `features` applied to each X, and `target` to each y."""
        return Data(*(f(part) for f, part in zip([features, target] * 3, self, strict=True)))


def make_data(n_train=150, n_calib=120, n_test=60, seed=0):
    """Simulate data with three features: the mean depends on the first, the noise on the second."""
    rng, parts = generator(seed), []
    for n in (n_train, n_calib, n_test):
        X = rng.uniform(-2, 2, (n, 3))
        parts += [X, 2 * X[:, 0] + (1.2 + 0.5 * X[:, 1]) * rng.normal(size=n)]
    return Data(*parts)


DATA = make_data()


def awkward(target, seed=0):
    """Simulate data with four features and a target such as counts or ratings.

    `target(signal, rng)` draws y, given a linear signal in the first two features.
    """
    rng, parts = generator(seed), []
    for n in (800, 800, 2000):
        X = rng.normal(size=(n, 4))
        parts += [X, np.float64(target(X[:, 0] + 0.5 * X[:, 1], rng))]
    return Data(*parts)


#: Samplers of discrete, zero-inflated or bounded targets, for `awkward`.
TARGETS = {
    "counts": lambda s, rng: rng.negative_binomial(2, 2 / (2 + np.exp(0.6 * s))),
    "claims": lambda s, rng: (rng.logistic(2 - s / 2) < 0) * rng.lognormal(1, 0.7, len(s)),
    "ratings": lambda s, rng: np.clip(np.round(rng.normal(3.8 + 0.7 * s)), 1, 5),
    "shares": lambda s, rng: np.clip(rng.normal(0.6 + 0.25 * s, 0.2), 0, 1),
}
AWKWARD = {name: awkward(target) for name, target in TARGETS.items()}


def forest(**settings):
    return RandomForestRegressor(
        **{"n_estimators": 15, "min_samples_leaf": 5, "random_state": 0} | settings
    )


def boosting(**settings):
    return GradientBoostingRegressor(
        **{
            "loss": "quantile",
            "n_estimators": 6,
            "max_depth": 2,
            "learning_rate": 0.6,
            "random_state": 0,
        }
        | settings
    )


ENSEMBLES = {
    "forest": lambda: QuantileForestEnsemble(forest(random_state=None), random_state=0),
    "bootstrap": lambda: BootstrapEnsemble(boosting(), n_members=3, random_state=0),
    "linear": lambda: ParametricLinearEnsemble(n_members=15, random_state=0),
    "residual": lambda: ResidualEnsemble(Ridge(), n_estimators=15, random_state=0),
    "default residual": lambda: ResidualEnsemble(n_folds=2, n_estimators=15, random_state=0),
}
if HAS_TORCH:
    # torch issues some warnings once in a process, so that a test's result would depend on others.
    import_module("torch").set_warn_always(True)
    ENSEMBLES["epoch"] = lambda: mapie_uacqr.EpochEnsemble(max_epochs=15, random_state=0)


def calibrated(estimator=None, method="uacqr-p", data=DATA, **settings):
    """Return a split regressor that is fitted, unless prefit, and calibrated on `data`."""
    model = ConformalizedQuantileRegressor(
        estimator, method=method, **{"random_state": 0} | settings
    )
    if not model.prefit:
        model.fit(data.X, data.y)
    return model.conformalize(data.X_calib, data.y_calib)


@cache
def fitted_once(name):
    """Return one of `ENSEMBLES`, fitted on `DATA`. Tests share the fit, and must not modify it."""
    return ENSEMBLES[name]().fit(DATA.X, DATA.y)


def intervals(estimator=None, method="uacqr-p", data=DATA, **settings):
    """Calibrate a split regressor, and return its test intervals: shape (n_rows, 2, n_levels)."""
    return calibrated(estimator, method, data, **settings).predict_interval(data.X_test)[1]


#: Marks that silence one expected warning each, for tests with deliberately degenerate data.
ignore_crossing = pytest.mark.filterwarnings("ignore:The quantiles cross")
ignore_means = pytest.mark.filterwarnings("ignore:Most targets are one value")
ignore_misses = pytest.mark.filterwarnings("ignore:Recent misses are far too many")
ignore_gaps = pytest.mark.filterwarnings("ignore:.*have missing values in columns")
ignore_floors = pytest.mark.filterwarnings("ignore:Intervals are up to")


def covers(y_pis, y):
    """Return whether each target lies in its interval at the first confidence level."""
    return (y_pis[:, 0, 0] <= y) & (y <= y_pis[:, 1, 0])


class Tabulated:
    """A user-defined ensemble that looks its estimates up in arrays, by the row number in X.

    A member's q-quantile is `centre + z(q) * scale`, where z is the standard normal quantile
    function. It is rounded to a multiple of `step`, if given, and passed through `transform`.
    """

    def __init__(self, centres, scales, step=None, transform=lambda values: values):
        self.centres, self.scales, self.step, self.transform = centres, scales, step, transform

    @classmethod
    def awkward(cls, n_rows, seed, n_members=6, **options):
        """Return an ensemble whose rows include crossed quantiles, ties and zero widths."""
        rng = generator(seed)
        centres = rng.normal(size=(n_rows, 1)) + 0.7 * rng.normal(size=(n_rows, n_members))
        scales = rng.normal(0.8, 0.6, (n_rows, n_members))
        agree, flat = rng.random((2, n_rows)) < 0.05
        centres[agree], scales[agree] = centres[agree, :1], scales[agree, :1]
        scales[flat] = 0
        scales[rng.random(n_rows) < 0.05] *= -1
        return cls(centres, scales, **options)

    def _values(self, X, quantiles, pick):
        rows, z = np.asarray(X)[:, 0].astype(int), stats.norm.ppf(quantiles)[:, None]
        values = pick(self.centres[rows, None] + z * self.scales[rows, None])
        return self.transform(np.round(values / self.step) * self.step if self.step else values)

    def predict_members(self, X, quantiles):
        return self._values(X, quantiles, lambda values: values)

    def predict_quantiles(self, X, quantiles):
        return self._values(X, quantiles, lambda values: values.mean(axis=2))

    def predict(self, X):
        return self.predict_quantiles(X, [0.5])[:, 0]


def row_numbers(start, stop):
    """Return an X for `Tabulated`: one column with the row numbers from `start` to `stop` - 1."""
    return np.arange(start, stop)[:, None]


def run_python(*arguments, cwd=ROOT):
    """Run a fresh interpreter, and return what it printed."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def messy(X):
    """Recode the features of `make_data` as categories, dates, text and missing values."""
    rng = generator(len(X))
    return pd.DataFrame(
        {
            "sign": np.where(X[:, 0] > 0, "up", "down"),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.abs(X[:, 0]) * 100, "D"),
            "note": [
                f"case {rng.integers(10**6)} is {'loud' if x > 0 else 'quiet'}" for x in X[:, 1]
            ],
            "gaps": pd.array(np.where(rng.random(len(X)) < 0.3, np.nan, X[:, 2]), "Float64"),
            "empty": np.nan,
            "size": pd.Categorical(rng.choice(["s", "m", f"only in {len(X)}", None], len(X))),
        }
    )


@contextmanager
def no_warnings():
    """Turn every `UACQRWarning` into an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", mapie_uacqr.UACQRWarning)
        yield


def lightgbm(**settings):
    return LGBMRegressor(
        **{"n_estimators": 30, "learning_rate": 0.2, "num_leaves": 6, "n_jobs": 1, "verbose": -1}
        | settings
    )


def catboost(**settings):
    return CatBoostRegressor(
        **{
            "iterations": 30,
            "learning_rate": 0.3,
            "depth": 2,
            "verbose": False,
            "allow_writing_files": False,
            "thread_count": 1,
        }
        | settings
    )


def swap_over_mapie(data):
    """Return UACQR-P's interval score divided by that of MAPIE's CQR, and UACQR-P's coverage.

    Both methods use the same quantile LightGBM.
    """
    booster = lightgbm(objective="quantile")
    ours, theirs = (calibrated(booster, method, data) for method in ("uacqr-p", "quantile"))
    coverage = covers(ours.predict_interval(data.X_test)[1], data.y_test).mean()
    return ours.score(*data[4:]) / theirs.score(*data[4:]), coverage


def widths(y_pis):
    return y_pis[:, 1, 0] - y_pis[:, 0, 0]


class Visits(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    clusters: np.ndarray


def patients(n_patients, n_visits, seed, jitter=0.02):
    """Simulate clustered rows: a patient's visits have similar features and share most noise."""
    rng = generator(seed)
    who = np.repeat(np.arange(n_patients), n_visits)
    X = rng.normal(size=(n_patients, 4))[who] + jitter * rng.normal(size=(len(who), 4))
    y = 2 * X[:, 0] + rng.normal(size=n_patients)[who] + 0.2 * rng.normal(size=len(who))
    return Visits(X, y, who + 10_000 * seed)
