"""UACQR-P against MAPIE's CQR on LightGBM, for counts, zero-inflated and bounded targets.

Each run takes at most 8,000 rows, split 40/40/20, on one thread.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble

from .common import (
    Record,
    geometric_mean,
    lightgbm,
    measures,
    pivot,
    run_or_resume,
    seeds,
    shortest_measures,
    shortest_table,
    show,
    table_options,
)
from .field_tables import SOURCES, load, split_rows

#: The tables whose target has point masses.
WITH_POINT_MASSES = ["visits", "claims", "exams", "tobacco", "spending"]
MODELS = ["quantile LightGBM", "ResidualEnsemble()", "a trained LightGBM"]


def run(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    """Return the measures of MAPIE's CQR and of each of `MODELS`, on one split of a table."""
    train, calibration, test = split_rows(load(name, data_dir), seed)
    records = []

    def measure(method: str, regressor: Any, *, must_fit: bool) -> Any:
        start = time.perf_counter()
        if must_fit:
            regressor.fit(train.X, train.y)
        _, y_pis = regressor.conformalize(calibration.X, calibration.y).predict_interval(test.X)
        seconds = time.perf_counter() - start
        is_impossible = ((y_pis < 0) | (y_pis > SOURCES[name].highest)).any(axis=(1, 2))
        found = {"seconds": seconds, "impossible": np.mean(is_impossible)}
        records.append({"set": name, "method": method, **found, **measures(test.y, y_pis)})
        return regressor

    def ours(estimator: Any, method: str, *, prefit: bool) -> Any:
        return ConformalizedQuantileRegressor(estimator, 0.9, prefit, method, random_state=seed)

    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    measure("MAPIE", mapie.regression.ConformalizedQuantileRegressor(booster), must_fit=True)
    estimators = [booster, ResidualEnsemble(), lightgbm(seed).fit(train.X, train.y)]
    for model, estimator in zip(MODELS, estimators, strict=True):
        is_trained = model == "a trained LightGBM"
        fitted = measure(
            model, ours(estimator, "uacqr-p", prefit=is_trained), must_fit=not is_trained
        )
        found = shortest_measures(fitted, test.X, test.y)
        records.append({"set": name, "method": f"{model}, shortest", **found})
        # With the same seed, a prefit model gets the same error model, so only the method differs.
        same = estimator if is_trained else fitted.ensemble_
        measure(f"{model}, CQR", ours(same, "cqr", prefit=True), must_fit=False)
    return records


def ratios_to_mapie(runs: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Return each table's mean of `measure` divided by MAPIE's.

    Two further rows summarize the tables whose target has point masses.
    """
    means = pivot(runs, measure)
    ratios = means.div(means.pop("MAPIE"), axis=0)
    with_masses = ratios[ratios.index.isin(WITH_POINT_MASSES)]
    ratios.loc["geometric mean, with point masses"] = geometric_mean(with_masses)
    ratios.loc["worst, with point masses"] = with_masses.max()
    return ratios


def main() -> None:
    args = table_options(
        __doc__, [*WITH_POINT_MASSES, "beer", "salaries"], runs=10, others=SOURCES
    ).parse_args()
    keys = [(name, seed) for seed in seeds(args) for name in args.sets]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "field", args.n_jobs)
    for model in MODELS:
        shortest = shortest_table(runs[runs["method"] == f"{model}, shortest"])
        show(f"Shortest intervals of {model}: width and score relative to equal tails", shortest)
    runs = runs[~runs["method"].str.endswith("shortest")]
    show("Interval score relative to MAPIE's", ratios_to_mapie(runs, "interval_score"))
    show("Coverage", pivot(runs, "coverage")[["MAPIE", *MODELS]])
    show("Intervals that leave the possible range", pivot(runs, "impossible")[["MAPIE", *MODELS]])
    show("Time relative to MAPIE's", ratios_to_mapie(runs, "seconds")[MODELS])


if __name__ == "__main__":
    main()
