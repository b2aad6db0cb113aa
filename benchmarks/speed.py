"""Speed and memory, as ratios within one run. Use an otherwise idle machine.

The baseline is scikit-learn's random forest alone, fitting 18,000 rows of the table "bio" and
predicting 18,000 calibration and 9,000 test rows. Each time is the best of several interleaved
repeats.
"""

import multiprocessing
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
from mapie.regression import ConformalizedQuantileRegressor as MapieCQR
from quantile_forest import RandomForestQuantileRegressor
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

import mapie_uacqr
from mapie_uacqr import ConformalizedQuantileRegressor

from .common import options, show
from .datasets import load

QUANTILES = [0.05, 0.95, 0.5]
TREES = {"n_estimators": 100, "min_samples_leaf": 5, "max_features": "sqrt", "random_state": 0}

#: A row of a printed table: what was measured, the measured figure, and the figure aimed for.
Row = tuple[str, str, str]


class Job(NamedTuple):
    """The training, calibration and test rows that are timed, and the number of threads."""

    X: np.ndarray
    y: np.ndarray
    X_calib: np.ndarray
    y_calib: np.ndarray
    X_test: np.ndarray
    n_jobs: int

    @classmethod
    def from_table(cls, X: np.ndarray, y: np.ndarray, n_rows: int, n_jobs: int) -> "Job":
        """Take `n_rows` rows each for training and calibration, and half as many for the test."""
        train, calib, test = np.split(np.arange(n_rows * 5 // 2), [n_rows, 2 * n_rows])
        return cls(X[train], y[train], X[calib], y[calib], X[test], n_jobs)

    def forest(self, kind: type = RandomForestRegressor, **settings: Any) -> Any:
        return kind(**TREES | settings, n_jobs=self.n_jobs)

    def run_plain(self, model: Any, **predict_params: Any) -> Any:
        """Fit a copy of `model`, predict the calibration and test rows, and return the copy."""
        model = clone(model).fit(self.X, self.y)
        for X in (self.X_calib, self.X_test):
            model.predict(X, **predict_params)
        return model

    def run_conformal(self, model: Any) -> Any:
        """Fit and calibrate a conformal regressor, predict the test intervals, and return it."""
        model.fit(self.X, self.y).conformalize(self.X_calib, self.y_calib)
        model.predict_interval(self.X_test)
        return model

    def run_ours(self, estimator: Any, method: str) -> Any:
        return self.run_conformal(ConformalizedQuantileRegressor(estimator, method=method))


def ratios(
    baseline: Callable[[], Any], *others: Callable[[], Any], repeats: int = 3
) -> list[float]:
    """Return the best time of each call in `others`, divided by the best time of `baseline`."""
    best = np.full(1 + len(others), np.inf)
    for _ in range(repeats):
        for position, call in enumerate((baseline, *others)):
            start = time.perf_counter()
            call()
            best[position] = min(best[position], time.perf_counter() - start)
    return list(best[1:] / best[0])


def forests(job: Job) -> Iterator[Row]:
    forest = job.forest()
    targets = {
        "uacqr-p": "1.35",
        "uacqr-s": "1.6",
        "cqr": "1.6",
        "cqr-r": "1.6",
        "cqr-m": "1.6",
        "dcp": "",
    }
    calls = [partial(job.run_ours, forest, method) for method in targets]
    for method, ratio in zip(targets, ratios(partial(job.run_plain, forest), *calls), strict=True):
        yield f"{method} / baseline", f"{ratio:.2f}", targets[method]

    plain, row = job.run_plain(forest).set_params(n_jobs=None), job.X_test[:1]
    for method in ("uacqr-p", "uacqr-s"):
        model = job.run_ours(forest, method)
        (ratio,) = ratios(
            partial(plain.predict, row), partial(model.predict_interval, row), repeats=100
        )
        yield f"one row, {method} / the forest's `predict`", f"{ratio:.2f}", "1"
    yield (
        "pickle / the forest's",
        f"{len(pickle.dumps(model)) / len(pickle.dumps(plain)):.2f}",
        "1.6",
    )


class OneQuantile(NamedTuple):
    """One quantile of a fitted quantile forest, as a model for MAPIE's list of prefit models."""

    forest: Any
    quantile: float

    def fit(self) -> None:
        raise TypeError("The forest is fitted already.")

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.forest.predict(X, quantiles=self.quantile)

    @property
    def n_features_in_(self) -> int:
        return self.forest.n_features_in_


def quantile_forests(job: Job) -> Iterator[Row]:
    def with_mapie(forest: Any) -> Any:
        forest = clone(forest).fit(job.X, job.y)
        model = MapieCQR([OneQuantile(forest, q) for q in QUANTILES], prefit=True)
        model.conformalize(job.X_calib, job.y_calib).predict_interval(job.X_test)
        return model

    for kept in (1, None):
        forest = job.forest(RandomForestQuantileRegressor, max_samples_leaf=kept)
        own, ours, mapie = ratios(
            partial(job.run_plain, job.forest()),
            partial(job.run_plain, forest, quantiles=QUANTILES),
            partial(job.run_ours, forest, "uacqr-p"),
            partial(with_mapie, forest),
            repeats=2,
        )
        name = f"quantile-forest (`max_samples_leaf={kept}`)"
        yield f"uacqr-p on {name} / that model", f"{ours / own:.2f}", "1.25"
        yield f"MAPIE + {name} / baseline", f"{mapie:.2f}", ""
        size = len(pickle.dumps(with_mapie(forest))) / len(
            pickle.dumps(job.run_plain(job.forest()))
        )
        yield f"pickle of MAPIE + {name} / the forest's", f"{size:.2f}", ""


def scaling(job: Job) -> Iterator[Row]:
    X, y = np.vstack([job.X, job.X_calib]), np.concatenate([job.y, job.y_calib])
    X, y = np.vstack([X, job.X_test]), np.concatenate([y, y[: len(job.X_test)]])
    cases = {
        "leaves of 5": (y, {}),
        "leaves of 200": (y, {"min_samples_leaf": 200}),
        "leaves of 5% of the rows": (y, {"min_samples_leaf": 0.05}),
        "70% zeros": (np.where(y > np.quantile(y, 0.7), y, 0), {}),
    }
    methods = ("uacqr-p", "uacqr-s")
    for name, (target, settings) in cases.items():
        found = []
        for n_rows in (len(job.y) // 10, len(job.y)):
            sized, forest = Job.from_table(X, target, n_rows, job.n_jobs), job.forest(**settings)
            calls = [partial(sized.run_ours, forest, method) for method in methods]
            found.append(ratios(partial(sized.run_plain, forest), *calls, repeats=5))
        for method, few, many in zip(methods, *found, strict=True):
            yield (
                f"{method} / baseline at 1× → 10× the rows, {name}",
                f"{few:.2f} → {many:.2f}",
                "no growth",
            )


def _peak_and_time(stored: bytes, X: np.ndarray) -> tuple[float, float]:
    """Measure a pickled model's intervals for a million rows. Call this in a fresh process.

    Return the peak memory in MB beyond the model, input and output, and the time relative to that
    for 100,000 rows.
    """
    model, process, done = pickle.loads(stored), psutil.Process(), threading.Event()
    X = np.resize(X, (1_000_000, X.shape[1]))
    model.predict_interval(X[:10])
    before = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.002):
            peak = max(peak, process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    tenth, whole = (partial(model.predict_interval, X[:n]) for n in (len(X) // 10, len(X)))
    (ratio,) = ratios(tenth, whole, repeats=1)
    done.set()
    watcher.join()
    return (peak - before - 3 * 8 * len(X)) / 1e6, ratio


def memory(job: Job) -> Iterator[Row]:
    boosting = HistGradientBoostingRegressor(loss="quantile", max_iter=20)
    ensembles = [
        mapie_uacqr.QuantileForestEnsemble(job.forest()),
        mapie_uacqr.ResidualEnsemble(n_jobs=job.n_jobs),
        mapie_uacqr.BootstrapEnsemble(boosting, n_jobs=job.n_jobs),
        mapie_uacqr.ParametricLinearEnsemble(),
        mapie_uacqr.EpochEnsemble(max_epochs=20),
    ]
    for ensemble in ensembles:
        stored = pickle.dumps(job.run_ours(ensemble, "uacqr-s"))
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            megabytes, ratio = pool.apply(_peak_and_time, (stored, job.X_test))
        name = f"1,000,000 rows, `{type(ensemble).__name__}`"
        yield f"{name}: MB beyond model, input and output", f"{megabytes:.0f}", "300"
        yield f"{name}: time / that of 100,000", f"{ratio:.1f}", "10"


def networks(job: Job) -> Iterator[Row]:
    import torch

    def plain_loop(X: np.ndarray, y: np.ndarray, batch_size: int) -> None:
        X, y = (torch.tensor((a - a.mean(0)) / a.std(0), dtype=torch.float32) for a in (X, y))
        module = mapie_uacqr.QuantileMLP(X.shape[1], len(QUANTILES))
        loss, optimizer = mapie_uacqr.PinballLoss(QUANTILES), torch.optim.Adam(module.parameters())
        for _ in range(10):
            for rows in torch.randperm(len(y)).split(batch_size):
                optimizer.zero_grad()
                loss(module(X[rows]), y[rows]).backward()
                optimizer.step()

    for batch_size, n_rows in ((2, 200), (128, 12_800)):
        X, y = job.X[:n_rows], job.y[:n_rows]
        ensemble = mapie_uacqr.EpochEnsemble(max_epochs=10, batch_size=batch_size)
        (ratio,) = ratios(
            partial(plain_loop, X, y, batch_size), partial(ensemble.fit, X, y), repeats=5
        )
        yield f"`EpochEnsemble` / a plain loop, batches of {batch_size}", f"{ratio:.2f}", "1.25"


def against_mapie(job: Job) -> Iterator[Row]:
    model = HistGradientBoostingRegressor(loss="quantile", random_state=0)
    (ratio,) = ratios(
        lambda: job.run_conformal(MapieCQR(model)),
        partial(job.run_ours, model, "quantile"),
        repeats=7,
    )
    yield '`method="quantile"` / MAPIE, on histogram boosting', f"{ratio:.2f}", "1.05"


def default_forest(job: Job) -> Iterator[Row]:
    """Compare the default forest with a random forest on 20,000 rows, and time `method="auto"`."""
    X, y = np.vstack([job.X, job.X_calib]), np.append(job.y, job.y_calib)
    large = job._replace(X=X[:20_000], y=y[:20_000], X_calib=X[20_000:], y_calib=y[20_000:])
    models = {}

    def run(name: str, estimator: Any) -> None:
        models[name] = large.run_ours(estimator, "uacqr-p")

    earlier = partial(run, "earlier", RandomForestRegressor(min_samples_leaf=5))
    (ratio,) = ratios(earlier, partial(run, "default", None), repeats=1)
    yield "the default forest's time / a random forest's", f"{ratio:.2f}", "1"
    sizes = [len(pickle.dumps(model)) for model in models.values()]
    yield "its pickle / a random forest's", f"{sizes[1] / sizes[0]:.2f}", "1.5"
    errors = [np.std(model.predict(large.X_calib) - large.y_calib) for model in models.values()]
    yield "its prediction error / a random forest's", f"{errors[1] / errors[0]:.2f}", "1"
    small = Job.from_table(X, y, 1000, job.n_jobs)
    for each in (small, large):
        (ratio,) = ratios(*(partial(each.run_ours, None, m) for m in ("uacqr-p", "auto")))
        yield f'"auto" / "uacqr-p", on {len(each.y)} rows', f"{ratio:.2f}", "1.25"


SECTIONS = {
    section.__name__: section
    for section in (
        forests,
        quantile_forests,
        scaling,
        memory,
        networks,
        against_mapie,
        default_forest,
    )
}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    args = parser.parse_args()
    X, y = load("bio", args.data_dir)
    order = np.random.default_rng(0).permutation(len(y))
    job = Job.from_table(X[order], y[order], 18_000, args.n_jobs)
    for name in args.sections:
        table = pd.DataFrame(SECTIONS[name](job), columns=["what", "measured", "target"])
        show(f"{name}, n_jobs={args.n_jobs}", table.set_index("what"))


if __name__ == "__main__":
    main()
