"""Time, size, memory and score on large tables, over those of MAPIE's CQR on LightGBM.

Each job fits, calibrates on a quarter as many rows, and predicts, in a process of its own. The
simulated tables have 20 features and uneven noise. Run it on an idle machine.
"""

import pickle
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble

from .common import Record, lightgbm, measures, options, quietly_on_one_thread, resume, show
from .field_tables import Rows, load, split_rows

N_TEST = 50_000
SIZES = [20_000, 200_000, 1_000_000]
RARE = ["a rare region", "rare labels", "nonzero in 1%"]
MODELS = ["the swap", "ResidualEnsemble()"]


def simulated(kind: str, n_rows: int, rng: np.random.Generator) -> Rows:
    """Draw rows. Their `clusters` mark the rare ones."""
    X = rng.normal(size=(n_rows, 20))
    signal = 2 * np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + 0.5 * X[:, 3]
    noise = (0.3 + np.abs(X[:, 4]) + (X[:, 5] > 1)) * rng.normal(size=n_rows)
    table, is_rare = pd.DataFrame(X, copy=False).add_prefix("x"), X[:, 6] > 2.6
    if kind == "a rare region":  # One row in 200.
        return Rows(table, signal + np.where(is_rare, 6, 1) * noise, is_rare)
    if kind == "rare labels":  # Ten labels, each with one row in 2,000.
        labels = np.where(is_rare, rng.integers(10, size=n_rows), rng.integers(10, 60, n_rows))
        table["x6"] = pd.Categorical(labels, categories=range(60))
        return Rows(table, signal + np.where(is_rare, 6 * noise + labels, noise), is_rare)
    if kind == "nonzero in 1%":
        is_risky = X[:, 6] > 1.9
        is_nonzero = rng.random(n_rows) < np.where(is_risky, 0.25, 0.003)
        return Rows(table, is_nonzero * np.exp(0.3 * signal + 0.3 * noise), is_risky)
    return Rows(table, signal + noise, is_rare)


def regressor(model: str, train: Rows, seed: int) -> Any:
    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    if model == "MAPIE":
        return mapie.regression.ConformalizedQuantileRegressor(booster)
    estimators = {
        "the swap": booster,
        "the swap, two cores": booster,
        "the swap, no limit": ResidualEnsemble(
            booster, n_folds=4, n_estimators=48, min_samples_leaf=10, max_samples=None
        ),
        "ResidualEnsemble()": ResidualEnsemble(),
        "ResidualEnsemble(), two cores": ResidualEnsemble(),
    }
    ours = partial(ConformalizedQuantileRegressor, method="uacqr-p", random_state=seed)
    if model == "a trained model":
        return ours(lightgbm(seed).fit(train.X, train.y), prefit=True)
    return ours(estimators[model], n_jobs=2 if "two cores" in model else None)


def job(data_dir: Path | None, table: str, n_rows: int, model: str, seed: int) -> Record:
    rng = np.random.default_rng(seed)
    if table == "claims":
        train, calibration, test = split_rows(load(table, data_dir), seed, n_rows)
    else:
        sizes = [n_rows // 4, n_rows] if model == "a trained model" else [n_rows, n_rows // 4]
        test, train, calibration = (simulated(table, size, rng) for size in (N_TEST, *sizes))
    with quietly_on_one_thread():
        fitted, start = regressor(model, train, seed), time.perf_counter()
        if model != "a trained model":
            fitted.fit(train.X, train.y)
        _, y_pis = fitted.conformalize(calibration.X, calibration.y).predict_interval(test.X)
    record = {
        "time": time.perf_counter() - start,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        "MB": len(pickle.dumps(fitted)) / 1e6,
        **measures(test.y, y_pis),
    }
    get_reusable_executor().shutdown()  # Idle workers would keep this process for minutes.
    if table in RARE:
        of_rare = measures(test.y[test.clusters], y_pis[test.clusters])
        record |= {f"{name}, rare rows": value for name, value in of_rare.items()}
    return record


def run(data_dir: Path | None, table: str, n_rows: int, model: str, seed: int) -> list[Record]:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        found = process.submit(job, data_dir, table, n_rows, model, seed).result()
    return [{"table": f"{table}, {n_rows:,} rows", "model": model, **found}]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--seed", type=int, default=0, help="settings were chosen on 100")
    args = parser.parse_args()
    middle = sorted(args.sizes)[len(args.sizes) // 2]
    cases = [("uneven", n, m) for n in args.sizes for m in ("MAPIE", *MODELS, "a trained model")]
    cases += [("uneven", middle, f"{model}, two cores") for model in MODELS]
    cases += [("claims", 163_212, model) for model in ("MAPIE", *MODELS)]
    cases += [(kind, middle, m) for kind in RARE for m in ("MAPIE", "the swap")]
    cases += [(kind, middle, "the swap, no limit") for kind in ("uneven", *RARE)]
    keys = [(*case, args.seed) for case in cases]
    runs = resume(partial(run, args.data_dir), keys, args.out / "large", n_jobs=1)
    for table, rows in runs.groupby("table", sort=False):
        figures = rows.drop(columns="table").set_index("model").dropna(axis=1)
        relative = [name for name in figures if name.startswith(("time", "memory", "interval"))]
        figures[relative] /= figures.loc["MAPIE", relative]
        show(f"{table}: time, peak memory and score are over MAPIE's", figures)


if __name__ == "__main__":
    main()
