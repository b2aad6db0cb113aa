"""The effect of swapping MAPIE's regressor for ours, on a quantile booster or a prefit model.

Each run takes at most 6,000 rows, split 40/40/20, on one thread. The baseline is MAPIE's own
regressor on the same model.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import pandas as pd
from catboost import CatBoostRegressor
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from xgboost import XGBRegressor

from mapie_uacqr import ConformalizedQuantileRegressor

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
from .datasets import DATASETS, paper_split, subsample

QUANTILES = (0.05, 0.95, 0.5)
BOOSTERS = {
    "lightgbm": lambda q, seed: lightgbm(seed, objective="quantile", alpha=q),
    "histogram": lambda q, seed: HistGradientBoostingRegressor(
        loss="quantile", quantile=q, random_state=seed
    ),
    "gradient": lambda q, seed: GradientBoostingRegressor(
        loss="quantile", alpha=q, random_state=seed
    ),
    "xgboost": lambda q, seed: XGBRegressor(
        objective="reg:quantileerror", quantile_alpha=q, n_jobs=1, random_state=seed
    ),
    "catboost": lambda q, seed: CatBoostRegressor(
        loss_function=f"Quantile:alpha={q}",
        thread_count=1,
        random_seed=seed,
        verbose=False,
        allow_writing_files=False,
    ),
}
#: The choices of `--models`. "trained" is a prefit LightGBM for the mean, and "trained-three" a
#: list of three prefit LightGBM quantile models.
MODELS = [*BOOSTERS, "trained", "trained-three"]


def run(data_dir: Path | None, model: str, name: str, seed: int) -> list[Record]:
    X, y = subsample(name, data_dir, seed, 6000)
    train, calibration, test = ((X[rows], y[rows]) for rows in paper_split(len(y)))
    records = []

    def measure(method: str, build: Any) -> Any:
        start = time.perf_counter()
        regressor = build()
        _, y_pis = regressor.conformalize(*calibration).predict_interval(test[0])
        seconds = time.perf_counter() - start
        records.append(
            {
                "model": model,
                "set": name,
                "method": method,
                "seconds": seconds,
                **measures(test[1], y_pis),
            }
        )
        return regressor

    def fit_quantile_models(booster: str) -> list[Any]:
        return [BOOSTERS[booster](q, seed).fit(*train) for q in QUANTILES]

    def mapie_cqr(models: list[Any]) -> Any:
        # MAPIE fits neither XGBoost nor CatBoost, so it gets the three quantile models prefit.
        return mapie.regression.ConformalizedQuantileRegressor(models, prefit=True)

    def ours(estimator: Any, method: str, prefit: bool = True) -> Any:
        regressor = ConformalizedQuantileRegressor(
            estimator, 0.9, prefit, method, random_state=seed
        )
        return regressor if prefit else regressor.fit(*train)

    if model in BOOSTERS:
        measure("MAPIE", lambda: mapie_cqr(fit_quantile_models(model)))
        fitted = measure("uacqr-p", partial(ours, BOOSTERS[model](0.5, seed), "uacqr-p", False))
        found = shortest_measures(fitted, *test)
        records.append({"model": model, "set": name, "method": "shortest", **found})
        for method in ("uacqr-s", "cqr"):
            measure(method, partial(ours, fitted.ensemble_, method))
        return records
    if model == "trained":
        trained = lightgbm(seed).fit(*train)
        measure("MAPIE", partial(mapie.regression.SplitConformalRegressor, trained))
    else:
        trained = fit_quantile_models("lightgbm")
        measure("MAPIE", partial(mapie_cqr, trained))
    for method in ("uacqr-p", "uacqr-s", "cqr"):
        measure(method, partial(ours, trained, method))
    return records


def main() -> None:
    parser = table_options(__doc__, DATASETS, runs=10)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    args = parser.parse_args()
    keys = [
        (model, name, seed) for seed in seeds(args) for model in args.models for name in args.sets
    ]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "swap", args.n_jobs)
    for model, own in runs[runs["method"] == "shortest"].groupby("model", sort=False):
        show(f"The shortest intervals of {model}, relative to equal tails", shortest_table(own))
    runs, summary, by_set = runs[runs["method"] != "shortest"], {}, {}
    for model, own in runs.groupby("model", sort=False):
        scores, times = (pivot(own, measure) for measure in ("interval_score", "seconds"))
        scores, times = (table.div(table["MAPIE"], axis=0) for table in (scores, times))
        by_set[model], coverage = scores["uacqr-p"], pivot(own, "coverage").mean()
        summary[model] = {
            **geometric_mean(scores.drop(columns="MAPIE")),
            "uacqr-p, worst set": scores["uacqr-p"].max(),
            "uacqr-s, worst set": scores["uacqr-s"].max(),
            "coverage": coverage["uacqr-p"],
            "MAPIE's coverage": coverage["MAPIE"],
            "time": geometric_mean(times["uacqr-p"]),
            "time, worst set": times["uacqr-p"].max(),
        }
    show("Interval score and time relative to MAPIE's", pd.DataFrame(summary).T)
    show("UACQR-P's interval score relative to MAPIE's, by set", pd.DataFrame(by_set).T)


if __name__ == "__main__":
    main()
