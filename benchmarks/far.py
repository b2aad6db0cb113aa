"""Coverage far from the training rows: in a gap or the tails of the most important feature.

Each run takes at most 3,000 rows. Among the features with more than six values, it finds the one
that a random forest ranks highest, and holds out its middle third or its outer tenths. The other
rows are split 65/35 into training and calibration. The baseline is MAPIE's CQR on LightGBM.
"""

from functools import partial
from pathlib import Path

import mapie.regression
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble

from .common import (
    Record,
    geometric_mean,
    lightgbm,
    measures,
    pivot,
    run_or_resume,
    seeds,
    show,
    table_options,
)
from .datasets import DATASETS, subsample

BASELINE = "MAPIE's CQR on LightGBM"


def most_important_feature(X: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Return the column with more than six values that a random forest ranks highest."""
    forest = RandomForestRegressor(30, min_samples_leaf=5, random_state=seed).fit(X, y)
    varied = [len(np.unique(column)) > 6 for column in X.T]
    return X[:, np.argmax(np.where(varied, forest.feature_importances_, -1))]


def far_rows(X: np.ndarray, y: np.ndarray, kind: str, seed: int) -> np.ndarray:
    """Return a mask of the test rows: the middle third for "gap", or else the outer tenths."""
    x = most_important_feature(X, y, seed)
    low, high = np.quantile(x, [1 / 3, 2 / 3] if kind == "gap" else [0.1, 0.9])
    return ((low <= x) & (x <= high)) == (kind == "gap")


def run(data_dir: Path | None, name: str, kind: str, seed: int) -> list[Record]:
    X, y = subsample(name, data_dir, seed, 3000)
    far = far_rows(X, y, kind, seed)
    near = np.flatnonzero(~far)
    train, calibration = ((X[rows], y[rows]) for rows in np.split(near, [int(0.65 * len(near))]))
    booster, ours = (
        lightgbm(seed, objective="quantile", alpha=0.5),
        partial(ConformalizedQuantileRegressor, random_state=seed),
    )
    ensemble = ResidualEnsemble(random_state=seed).fit(*train)
    models = {
        BASELINE: mapie.regression.ConformalizedQuantileRegressor(booster).fit(*train),
        **{
            f"ResidualEnsemble(), {m}": ours(ensemble, prefit=True, method=m)
            for m in ("uacqr-p", "uacqr-s", "cqr")
        },
        "quantile LightGBM, uacqr-p": ours(booster, method="uacqr-p").fit(*train),
        "trained LightGBM, uacqr-p": ours(
            lightgbm(seed).fit(*train), prefit=True, method="uacqr-p"
        ),
    }
    return [
        {
            "set": f"{name}, {kind}",
            "method": label,
            **measures(y[far], model.conformalize(*calibration).predict_interval(X[far])[1]),
        }
        for label, model in models.items()
    ]


def main() -> None:
    args = table_options(__doc__, DATASETS, runs=5).parse_args()
    keys = [(n, kind, seed) for seed in seeds(args) for n in args.sets for kind in ("gap", "tails")]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "far", args.n_jobs)
    coverage, scores = pivot(runs, "coverage"), pivot(runs, "interval_score")
    scores = scores.div(scores[BASELINE], axis=0)
    summary = {
        "mean coverage": coverage.mean(),
        "worst case": coverage.min(),
        "interval score / the baseline's": geometric_mean(scores),
        "arithmetic mean of that ratio": scores.mean(),
    }
    show("Rows far from the training rows", pd.DataFrame(summary))
    show("Coverage by case", coverage)
    show("Interval score relative to the baseline's, by case", scores)


if __name__ == "__main__":
    main()
