"""Coverage where training rows are scarce: in an undersampled half, and for rare categories.

A table is split at the median of its most important feature. Each run draws up to 500 training and
500 calibration rows, of which 6% come from one half, and tests on the remaining rows of each half.
Each half is the scarce one in turn. The baseline is MAPIE's CQR on LightGBM.
"""

from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble

from .common import Record, lightgbm, measures, pivot, run_or_resume, seeds, show, table_options
from .datasets import DATASETS, subsample
from .far import BASELINE, most_important_feature

N_ROWS, SCARCE_FRACTION = 500, 0.06
#: The value of `--sets` that selects the simulation with rare categories.
RARE_CATEGORIES = "rare labels"
Rows = tuple[Any, np.ndarray]


def split_with_scarce_half(data_dir: Path | None, name: str, half: str, seed: int) -> list[Rows]:
    """Return the training rows, the calibration rows, and the test rows of each half.

    `half` is "lower" or "upper": the side of the most important feature's median that is
    undersampled. Its test rows come before those of the other half.
    """
    X, y = subsample(name, data_dir, seed, 4000)
    x = most_important_feature(X, y, seed)
    is_scarce = (x > np.median(x)) == (half == "upper")
    scarce, others = np.flatnonzero(is_scarce), np.flatnonzero(~is_scarce)
    n_rows = min(2 * N_ROWS, int(0.8 * len(others) / (1 - SCARCE_FRACTION)))
    n_scarce = round(SCARCE_FRACTION * n_rows)
    drawn = np.append(scarce[:n_scarce], others[: n_rows - n_scarce])
    train, calibration = np.array_split(np.random.default_rng(seed).permutation(drawn), 2)
    parts = train, calibration, scarce[n_scarce:][:600], others[n_rows - n_scarce :][:600]
    return [(X[rows], y[rows]) for rows in parts]


def simulate_rare_categories(seed: int) -> list[Rows]:
    """Simulate shops of unequal frequency, in the four parts of `split_with_scarce_half`.

    A test row counts as scarce if its shop has at most two training rows.
    """
    rng, n_shops = np.random.default_rng(seed), 300
    frequencies = 1 / np.arange(1, n_shops + 1)
    shop = rng.choice(n_shops, 6000, p=frequencies / frequencies.sum())
    X = pd.DataFrame(rng.normal(size=(6000, 3))).add_prefix("x")
    y = X["x0"].to_numpy() + 2 * rng.normal(size=n_shops)[shop] + rng.normal(size=6000)
    X["shop"] = pd.Categorical([f"shop {code}" for code in shop])
    test = np.arange(2000, 6000)
    is_scarce = np.bincount(shop[:1000], minlength=n_shops)[shop[test]] <= 2
    parts = np.arange(1000), np.arange(1000, 2000), test[is_scarce], test[~is_scarce]
    return [(X.iloc[rows], y[rows]) for rows in parts]


def run(data_dir: Path | None, name: str, half: str, seed: int) -> list[Record]:
    parts = (
        simulate_rare_categories(seed)
        if name == RARE_CATEGORIES
        else split_with_scarce_half(data_dir, name, half, seed)
    )
    train, calibration, scarce, others = parts
    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    ours = partial(ConformalizedQuantileRegressor, random_state=seed, prefit=True)
    fitted = {
        "quantile LightGBM": ours(booster, prefit=False, method="uacqr-p").fit(*train).ensemble_,
        "ResidualEnsemble()": ResidualEnsemble(random_state=seed).fit(*train),
        "trained LightGBM": lightgbm(seed).fit(*train),
    }
    models = {BASELINE: mapie.regression.ConformalizedQuantileRegressor(booster).fit(*train)}
    for label, estimator in fitted.items():
        models |= {f"{label}, {m}": ours(estimator, method=m) for m in ("uacqr-p", "cqr")}
    records = []
    predictors = {
        label: model.conformalize(*calibration).predict_interval for label, model in models.items()
    }
    shortest = partial(predictors["quantile LightGBM, uacqr-p"], minimize_interval_width=True)
    for label, predict in (predictors | {"quantile LightGBM, shortest": shortest}).items():
        on_scarce, on_others = (measures(y, predict(X)[1]) for X, y in (scarce, others))
        records.append({"set": name, "method": label, **on_scarce, "others": on_others["coverage"]})
    return records


def main() -> None:
    sets = [*DATASETS, RARE_CATEGORIES]
    args = table_options(__doc__, sets, runs=10, others=sets).parse_args()
    keys = [
        (name, half, seed)
        for seed in seeds(args)
        for name in args.sets
        for half in (["labels"] if name == RARE_CATEGORIES else ["lower", "upper"])
    ]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "scarce", args.n_jobs)
    scores = pivot(runs, "interval_score")
    tables = {
        "Coverage of the scarce rows": pivot(runs, "coverage"),
        "Coverage of the other rows": pivot(runs, "others"),
        "Interval score on the scarce rows, relative to the baseline's": scores.div(
            scores[BASELINE], axis=0
        ),
    }
    for title, table in tables.items():
        table.loc["mean of the tables"] = table.drop(index=RARE_CATEGORIES, errors="ignore").mean()
        show(title, table.rename(index={RARE_CATEGORIES: "rare categories"}).T)


if __name__ == "__main__":
    main()
