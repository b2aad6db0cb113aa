"""Coverage where the data ran out: on a gap or the tails of the most important feature.

Each run takes at most 3,000 rows. Of the features with more than six values, it finds the one that
a random forest ranks highest, and holds out its middle third or its outer tenths. The other rows
are split 65/35 into training and calibration. The peer is MAPIE's CQR on LightGBM.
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
    resume,
    seeds,
    show,
    table_options,
)
from .datasets import DATASETS, at_most

PEER = "MAPIE's CQR on LightGBM"


def strongest_feature(X: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Return the column with more than six values that a random forest ranks highest."""
    forest = RandomForestRegressor(30, min_samples_leaf=5, random_state=seed).fit(X, y)
    varied = [len(np.unique(column)) > 6 for column in X.T]
    return X[:, np.argmax(np.where(varied, forest.feature_importances_, -1))]


def far_rows(X: np.ndarray, y: np.ndarray, kind: str, seed: int) -> np.ndarray:
    """Mark the rows to hold out."""
    x = strongest_feature(X, y, seed)
    low, high = np.quantile(x, [1 / 3, 2 / 3] if kind == "gap" else [0.1, 0.9])
    return ((low <= x) & (x <= high)) == (kind == "gap")


def run(data_dir: Path | None, name: str, kind: str, seed: int) -> list[Record]:
    X, y = at_most(name, data_dir, seed, 3000)
    far = far_rows(X, y, kind, seed)
    near = np.flatnonzero(~far)
    train, calibration = ((X[rows], y[rows]) for rows in np.split(near, [int(0.65 * len(near))]))
    booster, ours = (
        lightgbm(seed, objective="quantile", alpha=0.5),
        partial(ConformalizedQuantileRegressor, random_state=seed),
    )
    ensemble = ResidualEnsemble(random_state=seed).fit(*train)
    models = {
        PEER: mapie.regression.ConformalizedQuantileRegressor(booster).fit(*train),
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
    runs = resume(partial(run, args.data_dir), keys, args.out / "far", args.n_jobs)
    coverage, scores = pivot(runs, "coverage"), pivot(runs, "interval_score")
    scores = scores.div(scores[PEER], axis=0)
    summary = {
        "mean coverage": coverage.mean(),
        "worst case": coverage.min(),
        "interval score / the peer's": geometric_mean(scores),
        "the same, arithmetic mean": scores.mean(),
    }
    show("Far rows", pd.DataFrame(summary))
    show("Coverage by case", coverage)
    show("Interval score over the peer's, by case", scores)


if __name__ == "__main__":
    main()
