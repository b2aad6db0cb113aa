"""Make a call that has some features, from the fit to its result."""

import pickle
from contextlib import nullcontext
from typing import NamedTuple

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd

import mapie_uacqr as mu
from mapie_uacqr.utils.user_warnings import collect_warnings
from tests.helpers import generator
from tests.pairs.features import FEATURES, KIND_OF, TRAINED

N_TRAIN, N_CALIBRATION, N_UPDATE, N_TEST, N_TARGETS, CLUSTER = 240, 720, 900, 1200, 2, 2
WINDOW = 200


class Rows(NamedTuple):
    X: np.ndarray
    #: With a column for each target, if there are several.
    y: np.ndarray
    groups: np.ndarray
    clusters: np.ndarray
    likelihood_ratio: np.ndarray

    def take(self, rows):
        return Rows(*(each[rows] for each in self))


class Call:
    """Each kind of feature is an attribute, with its value in the table. `unit` multiplies y."""

    def __init__(self, names, unit=1.0):
        self.names, self.unit = names, unit
        for name in names:
            value = FEATURES[KIND_OF[name]][name]
            setattr(
                self, KIND_OF[name], name if KIND_OF[name] in ("regressor", "result") else value
            )
        self.is_cross, self.is_trained = self.regressor in ("folds", "oob"), names & set(TRAINED)
        n_test = N_TEST // 4 if self.regressor == "oob" else N_TEST  # Each visits all scored rows.
        self.test = self.draw(n_test, seed=9, shift=0.5 * self.ratios, jump=self.update or 0)
        if self.gaps:
            self.test.X[::10, 1] = np.nan

    def draw(self, n_rows, seed, shift=0.0, jump=0, spread=1.0):
        """The noise is skewed, grows with a feature, and is larger in one of two hidden groups."""
        rng, clusters = generator(seed), np.arange(n_rows) // CLUSTER
        X = rng.normal(size=(n_rows, 3)) + np.array([0, shift, 0])
        X[:, 0] = 10 + 2 * X[:, 0].clip(-2, 2)
        noise = (rng.gamma(4, size=(n_rows, N_TARGETS)) - 4) / 2
        if self.clusters:
            noise = 0.7 * (noise + rng.normal(size=(n_rows, 1))[clusters])
        if self.errors:
            X[:, 2] = np.round(20 * X[:, 2].clip(-1.5, 1.5)) / 20
            noise = 0.7 * noise + np.sin(1000 * X[:, 2:])
        groups = rng.random(n_rows)[clusters] < 0.5
        noise *= spread * (np.exp(0.3 * X[:, 1].clip(-2, 2)) * (1 + groups * self.groups))[:, None]
        y = self.unit * self.target(X[:, :1] + jump, noise).clip(0)
        X[:, 0] *= self.unit if "FromColumns" in self.names else 1
        y = y if self.regressor == "several" else y[:, 0]
        labels = np.where(groups, "loud", "quiet")
        return Rows(X, y, labels, clusters + 10_000 * seed, np.exp(0.5 * X[:, 1]))

    def table(self, X):
        """Return X for a step that needs it in memory."""
        return dask.compute(self.container(X))[0] if "Dask" in self.names else self.container(X)

    def by_row(self, rows, *names):
        has = {"groups": self.groups, "clusters": self.clusters, "likelihood_ratio": self.ratios}
        return {name: getattr(rows, name) for name in names if has[name]}

    def unfitted(self, training):
        X = self.table(training.X)
        X = X.to_pandas() if "pyarrow" in self.names else X
        if "trained forest" in self.names and "sparse" in self.names:  # It takes the length of X.
            X = training.X
        tails = [round(0.5 + side * self.levels[0] / 2, 9) for side in (-1, 1)]
        estimator = self.model(X, training.y, tails) if self.is_trained else self.model()
        settings = {"y_range": self.range, "random_state": 0, "n_jobs": self.backend and 2}
        settings |= {"randomized": True} if self.threshold else {}
        if self.regressor == "MAPIE 0.9":
            alpha, cv = [round(1 - level, 9) for level in self.levels], self.is_trained and "prefit"
            return mu.MapieQuantileRegressor(estimator, self.method, cv or None, alpha, **settings)
        settings |= {"prefit": True} if self.is_trained else {}
        if self.is_cross:
            cv = 3 if self.regressor == "folds" else "oob"
            return mu.CrossConformalizedQuantileRegressor(
                estimator, self.levels, self.method, cv=cv, **settings
            )
        if self.regressor == "several":
            return mu.MultiOutputConformalRegressor(
                estimator, self.levels, method=self.method, **settings
            )
        return mu.ConformalizedQuantileRegressor(
            estimator, self.levels, method=self.method, **settings
        )

    def steps(self, training):
        """Yield each method's name with its rows and options. Calibration must replace another."""
        weights = {"sample_weight": np.arange(len(training.y)) % 5} if self.weights else {}
        everything = "groups", "clusters", "likelihood_ratio"
        if self.is_cross:
            yield "fit", training, self.by_row(training, "groups", "clusters") | weights
        elif not self.is_trained:
            weights = weights if self.regressor == "MAPIE 0.9" else {"fit_params": weights}
            yield "fit", training, self.by_row(training, "clusters") | weights
        if not self.is_cross:
            quiet, rows = self.draw(N_CALIBRATION, 2, spread=0.3), self.draw(N_CALIBRATION, 3)
            with collect_warnings():  # The model does not fit these rows.
                yield "conformalize", quiet, self.by_row(quiet, *everything)
            yield "conformalize", rows, self.by_row(rows, *everything)
        if self.update is not None:
            stream = self.draw(N_UPDATE, 4, jump=self.update)
            for rows in map(stream.take, np.split(np.arange(N_UPDATE), 9)):
                yield "update", rows, self.by_row(rows, "groups", "clusters") | {"window": WINDOW}

    def calibrated(self):
        training = self.draw(N_CALIBRATION if self.is_cross else N_TRAIN, seed=1)
        model = self.unfitted(training)
        with joblib.parallel_config(self.backend, n_jobs=2) if self.backend else nullcontext():
            for method, rows, options in self.steps(training):
                if method == "update" and self.given:
                    options["given"] = self.issued(model, rows)
                    if self.result == "totals":
                        issued = model.predict_totals(self.table(rows.X), rows.clusters)
                        options |= {"given_totals": issued, "complete": True}
                getattr(model, method)(self.table(rows.X), rows.y, **options)
                model = pickle.loads(pickle.dumps(model)) if self.pickle else model
        return model

    def issued(self, model, rows):
        """Return the intervals that a user would act on."""
        is_of_rows = self.result not in ("quantiles", "totals")
        bounds = self.predict(model, rows, self.result if is_of_rows else "interval")
        return bounds if self.regressor == "several" else bounds[:, 0]

    def predict(self, model, rows, result=None):
        """Return bounds of shape (n_rows or n_clusters, n_targets, 2, n_levels)."""
        result = result or self.result
        if isinstance(model, mu.MultiOutputConformalRegressor) and result not in (
            "interval",
            "band",
        ):
            return np.hstack([self.predict(each, rows, result) for each in model.regressors_])
        X, options = self.container(rows.X), self.by_row(rows, "groups", "likelihood_ratio")
        if "Dask" in self.names:
            index = self.table(rows.X).index
            options = {n: dd.from_pandas(pd.Series(v, index), 2) for n, v in options.items()}
        if result == "totals":
            totals = model.predict_totals(X, rows.clusters).to_numpy()[:, 2:]
            return totals.reshape(len(totals), 1, -1, 2).swapaxes(2, 3)
        if result == "quantiles":
            tails = [round(0.5 + side * each / 2, 9) for side in (-1, 1) for each in self.levels]
            found = model.predict_quantiles(X, tails, **options)
        elif self.regressor == "MAPIE 0.9":
            flags = {"each end": {"symmetry": False}, "shortest": {"optimize_beta": True}}
            flags["band"] = {"joint": True}
            _, found = model.predict(X, **flags.get(result, {}), **options)
        else:
            flags = {"each end": {"symmetric_correction": False}, "band": {"joint": True}}
            flags["shortest"] = {"minimize_interval_width": True}
            _, found = model.predict_interval(X, **flags.get(result, {}), **options)
        return dask.compute(found)[0].reshape(len(rows.y), -1, 2, len(self.levels))
