"""Interval score, time, size and memory on large tables, against MAPIE's CQR on LightGBM.

Each job fits, calibrates and predicts in a process of its own. The simulated tables have 20
features and heteroscedastic noise. Run this benchmark on an idle machine.
"""

import pickle
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import mapie.regression
import pandas as pd
from joblib.externals.loky import get_reusable_executor

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble

from .common import (
    Record,
    geometric_mean,
    lightgbm,
    measures,
    options,
    quietly_on_one_thread,
    run_or_resume,
    show,
)
from .field_tables import Rows
from .large_tables import RARE, split

#: The settings of the larger LightGBM.
LARGER = {"n_estimators": 400, "num_leaves": 63, "learning_rate": 0.08, "min_child_samples": 50}
#: For each of our models, the MAPIE model by whose figures its own are divided.
BASELINES = {
    "LightGBM": "MAPIE",
    "a trained LightGBM": "MAPIE",
    "the larger LightGBM": "MAPIE on the larger",
    "ResidualEnsemble()": "MAPIE on the larger",
}
MAIN = ["LightGBM", "the larger LightGBM", "ResidualEnsemble()"]
SIZES = [5_000, 20_000, 50_000, 99_999, 100_000, 200_000]


class Case(NamedTuple):
    table: str
    #: The number of training rows. None means 70% of a real table.
    n_rows: int | None
    model: str


REAL = [("claims", None), ("flights", None), ("flights with dep_delay", None)]
SECTIONS = {
    "tables": [
        Case(*table, model) for table in [*REAL, ("heteroscedastic", 200_000)] for model in MAIN
    ],
    "sizes": [
        Case(table, n_rows, "LightGBM")
        for table in ("heteroscedastic", "flights with dep_delay")
        for n_rows in SIZES
    ],
    "million": [
        Case("heteroscedastic", 1_000_000, model)
        for model in ("LightGBM", "ResidualEnsemble()", "a trained LightGBM")
    ],
    "rare": [Case(table, 200_000, "LightGBM") for table in RARE],
}


def regressor(model: str, train: Rows, seed: int) -> Any:
    booster = lightgbm(
        seed, objective="quantile", alpha=0.5, **(LARGER if "larger" in model else {})
    )
    if model.startswith("MAPIE"):
        return mapie.regression.ConformalizedQuantileRegressor(booster)
    ours = partial(ConformalizedQuantileRegressor, method="uacqr-p", random_state=seed)
    if model == "a trained LightGBM":
        return ours(lightgbm(seed).fit(train.X, train.y), prefit=True)
    estimator = ResidualEnsemble() if model.startswith("ResidualEnsemble") else booster
    return ours(estimator)


def job(data_dir: Path | None, table: str, n_rows: int | None, model: str, seed: int) -> Record:
    """Fit, calibrate and predict, and return the time, peak memory, pickle size and measures."""
    train, calibration, test = split(table, n_rows, seed, data_dir)
    with quietly_on_one_thread():
        fitted, start = regressor(model, train, seed), time.perf_counter()
        if model != "a trained LightGBM":
            fitted.fit(train.X, train.y)
        _, y_pis = fitted.conformalize(calibration.X, calibration.y).predict_interval(test.X)
    record = {
        "time": time.perf_counter() - start,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        "MB": len(pickle.dumps(fitted)) / 1e6,
        **measures(test.y, y_pis),
    }
    # Idle joblib workers would keep this process alive for minutes.
    get_reusable_executor().shutdown()
    if table in RARE:
        on_rare_rows = measures(test.y[test.clusters], y_pis[test.clusters])
        record |= {f"{name}, rare rows": value for name, value in on_rare_rows.items()}
    return record


def run(
    data_dir: Path | None, table: str, n_rows: int | None, model: str, seed: int
) -> list[Record]:
    """Run `job` in a fresh process, so that its peak memory is not that of an earlier job."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        found = process.submit(job, data_dir, table, n_rows, model, seed).result()
    return [{"case": str(Case(table, n_rows, model)), **found}]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0], help="the defaults were tuned on seed 100"
    )
    args = parser.parse_args()
    for section in args.sections:
        cases = SECTIONS[section]
        theirs = [case._replace(model=BASELINES[case.model]) for case in cases]
        keys = [(*case, seed) for case in dict.fromkeys(theirs + cases) for seed in args.seeds]
        with joblib.parallel_config("threading"):  # Each run starts a process of its own.
            runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "large", args.n_jobs)
        means = runs.groupby("case").mean()
        figures = means.loc[list(map(str, cases))]
        relative = [name for name in figures if name.startswith(("time", "memory", "interval"))]
        figures[relative] /= means.loc[list(map(str, theirs)), relative].to_numpy()
        figures.index = pd.Index([", ".join(str(part) for part in case if part) for case in cases])
        show(f"{section}: time, peak memory and score are relative to MAPIE's", figures)
        if section == "tables":
            by_model = figures[relative].groupby([case.model for case in cases], sort=False)
            show("Geometric means over the tables", by_model.apply(geometric_mean))


if __name__ == "__main__":
    main()
