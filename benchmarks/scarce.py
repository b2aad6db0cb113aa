"""Coverage where rows are scarce: in a thin half of a table, and for rare labels.

A table is split at the median of its strongest feature. Each run draws up to 500 training and 500
calibration rows, of which 6% come from one half, and tests on the other rows of each half. Each
half is the scarce one in turn. The peer is MAPIE's CQR on LightGBM.
"""

from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble

from .common import Record, lightgbm, measures, pivot, resume, seeds, show, table_options
from .datasets import DATASETS, at_most
from .far import PEER, strongest_feature

N_ROWS, SCARCE_SHARE = 500, 0.06
LABELS = "rare labels"
Rows = tuple[Any, np.ndarray]


def thin_half(data_dir: Path | None, name: str, half: str, seed: int) -> list[Rows]:
    """Return the training and the calibration rows, and scarce and other test rows."""
    X, y = at_most(name, data_dir, seed, 4000)
    x = strongest_feature(X, y, seed)
    is_scarce = (x > np.median(x)) == (half == "upper")
    scarce, others = np.flatnonzero(is_scarce), np.flatnonzero(~is_scarce)
    n_rows = min(2 * N_ROWS, int(0.8 * len(others) / (1 - SCARCE_SHARE)))
    n_scarce = round(SCARCE_SHARE * n_rows)
    drawn = np.append(scarce[:n_scarce], others[: n_rows - n_scarce])
    train, calibration = np.array_split(np.random.default_rng(seed).permutation(drawn), 2)
    parts = train, calibration, scarce[n_scarce:][:600], others[n_rows - n_scarce :][:600]
    return [(X[rows], y[rows]) for rows in parts]


def rare_labels(seed: int) -> list[Rows]:
    """Simulate shops of unequal frequency. A label is scarce with at most two training rows."""
    rng, n_labels = np.random.default_rng(seed), 300
    chances = 1 / np.arange(1, n_labels + 1)
    shop = rng.choice(n_labels, 6000, p=chances / chances.sum())
    X = pd.DataFrame(rng.normal(size=(6000, 3))).add_prefix("x")
    y = X["x0"].to_numpy() + 2 * rng.normal(size=n_labels)[shop] + rng.normal(size=6000)
    X["shop"] = pd.Categorical([f"shop {code}" for code in shop])
    test = np.arange(2000, 6000)
    is_scarce = np.bincount(shop[:1000], minlength=n_labels)[shop[test]] <= 2
    parts = np.arange(1000), np.arange(1000, 2000), test[is_scarce], test[~is_scarce]
    return [(X.iloc[rows], y[rows]) for rows in parts]


def run(data_dir: Path | None, name: str, half: str, seed: int) -> list[Record]:
    parts = rare_labels(seed) if name == LABELS else thin_half(data_dir, name, half, seed)
    train, calibration, scarce, others = parts
    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    ours = partial(ConformalizedQuantileRegressor, random_state=seed, prefit=True)
    fitted = {
        "quantile LightGBM": ours(booster, prefit=False, method="uacqr-p").fit(*train).ensemble_,
        "ResidualEnsemble()": ResidualEnsemble(random_state=seed).fit(*train),
        "trained LightGBM": lightgbm(seed).fit(*train),
    }
    models = {PEER: mapie.regression.ConformalizedQuantileRegressor(booster).fit(*train)}
    for label, estimator in fitted.items():
        models |= {f"{label}, {m}": ours(estimator, method=m) for m in ("uacqr-p", "cqr")}
    records = []
    predictors = {
        label: model.conformalize(*calibration).predict_interval for label, model in models.items()
    }
    shortest = partial(predictors["quantile LightGBM, uacqr-p"], minimize_interval_width=True)
    for label, predict in (predictors | {"quantile LightGBM, shortest": shortest}).items():
        thin, dense = (measures(y, predict(X)[1]) for X, y in (scarce, others))
        records.append({"set": name, "method": label, **thin, "others": dense["coverage"]})
    return records


def main() -> None:
    sets = [*DATASETS, LABELS]
    args = table_options(__doc__, sets, runs=10, others=sets).parse_args()
    keys = [
        (name, half, seed)
        for seed in seeds(args)
        for name in args.sets
        for half in (["labels"] if name == LABELS else ["lower", "upper"])
    ]
    runs = resume(partial(run, args.data_dir), keys, args.out / "scarce", args.n_jobs)
    scores = pivot(runs, "interval_score")
    tables = {
        "Coverage of the scarce rows": pivot(runs, "coverage"),
        "Coverage of the other rows": pivot(runs, "others"),
        "Interval score on the scarce rows, over the peer's": scores.div(scores[PEER], axis=0),
    }
    for title, table in tables.items():
        table.loc["mean of the tables"] = table.drop(index=LABELS, errors="ignore").mean()
        show(title, table.T)


if __name__ == "__main__":
    main()
