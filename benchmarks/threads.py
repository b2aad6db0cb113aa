"""What `n_jobs=2` does to the time, when every library keeps its default number of threads.

Each figure is the best time with `n_jobs=2` over the best time without it, in interleaved repeats.
Starting the workers, which each import the libraries once, is therefore not counted.
Use an otherwise idle machine. The other benchmarks run each library on one thread.
"""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from xgboost import XGBRegressor

import mapie_uacqr as mu

from .common import options, show
from .speed import ratios

N_ROWS = 15_000
X, Y = make_friedman1(N_ROWS, noise=1.0, random_state=0)
TRAIN, CALIBRATION, TEST = np.split(np.arange(N_ROWS), [N_ROWS * 2 // 5, N_ROWS * 4 // 5])


def _network() -> Any:
    from skorch import NeuralNetRegressor
    from torch import nn

    module = nn.Sequential(nn.Linear(X.shape[1], 128), nn.ReLU(), nn.Linear(128, 1))
    return NeuralNetRegressor(module, max_epochs=10, batch_size=256, lr=0.001, verbose=0)


MODELS: dict[str, Callable[[], Any]] = {
    "LightGBM": lambda: LGBMRegressor(objective="quantile", verbose=-1),
    "XGBoost": lambda: XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.5),
    "CatBoost": lambda: CatBoostRegressor(
        loss_function="Quantile", iterations=100, verbose=False, allow_writing_files=False
    ),
    "histogram boosting": lambda: HistGradientBoostingRegressor(loss="quantile", quantile=0.5),
    "forest": lambda: RandomForestRegressor(30, min_samples_leaf=5, max_features="sqrt"),
    "torch": lambda: mu.ResidualEnsemble(_network(), n_folds=2),
}


def _split_job(regressor: Any, y: np.ndarray) -> Any:
    regressor.fit(X[TRAIN], y[TRAIN]).conformalize(X[CALIBRATION], y[CALIBRATION])
    regressor.predict_interval(X[TEST])
    return regressor


def split(model: Any, n_jobs: int | None) -> Callable[[], Any]:
    regressor = mu.ConformalizedQuantileRegressor(model, method="uacqr-p", n_jobs=n_jobs)
    return partial(_split_job, regressor, Y)


def folds(model: Any, n_jobs: int | None) -> Callable[[], Any]:
    regressor = mu.CrossConformalizedQuantileRegressor(model, 0.9, "uacqr-p", cv=2, n_jobs=n_jobs)
    return lambda: regressor.fit_conformalize(X[TRAIN], Y[TRAIN]).predict_interval(X[TEST[:300]])


def comparison(model: Any, n_jobs: int | None) -> Callable[[], Any]:
    settings = {"methods": ["uacqr-p"], "n_repeats": 2, "n_jobs": n_jobs, "verbose": 0}
    return partial(mu.compare_methods, X[TRAIN], Y[TRAIN], model, **settings)


def several_targets(model: Any, n_jobs: int | None) -> Callable[[], Any]:
    regressor = mu.MultiOutputConformalRegressor(model, method="uacqr-p", n_jobs=n_jobs)
    return partial(_split_job, regressor, np.column_stack([Y, Y + X[:, 0]]))


def prediction(model: Any, n_jobs: int | None) -> Callable[[], Any]:
    return partial(split(model, n_jobs)().predict_interval, X)


def trained_model(model: Any, n_jobs: int | None) -> Callable[[], Any]:
    trained = clone(model).fit(X[TRAIN], Y[TRAIN])
    regressor = mu.ConformalizedQuantileRegressor(trained, 0.9, True, "uacqr-p", n_jobs=n_jobs)
    return lambda: regressor.conformalize(X[CALIBRATION], Y[CALIBRATION]).predict_interval(X)


JOBS = [split, folds, comparison, several_targets, prediction, trained_model]


def main() -> None:
    parser = options(__doc__, data=False)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    table = pd.DataFrame(index=args.models)
    for name in args.models:
        for job in JOBS[:-1] if name == "forest" else JOBS:
            alone, shared = (job(MODELS[name](), n_jobs) for n_jobs in (None, 2))
            (ratio,) = ratios(alone, shared, repeats=args.repeats)
            table.loc[name, job.__name__.replace("_", " ")] = ratio
    show("Time with n_jobs=2 over the time without it (target: at most 1.1)", table)


if __name__ == "__main__":
    main()
