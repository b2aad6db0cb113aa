"""Measure the residual ensemble and cross-conformal calibration against the paper's best."""

import time
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import joblib
import numpy as np
import pandas as pd

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    ResidualEnsemble,
    compare_methods,
)

from . import paper
from .common import Record, pivot, resume, show, table_options
from .datasets import DATASETS, draw

#: Each setup's rows: a cross-conformal mode (None is a split) and a score.
SETUPS = {
    "split": [(None, "uacqr-p"), (None, "uacqr-s"), (None, "cqr")],
    "oob": [("plus", "uacqr-p"), ("base", "uacqr-p"), ("base", "uacqr-s"), ("base", "cqr")],
    "folds": [("plus", "uacqr-p"), ("plus", "cqr")],
}


class FittedOnce(ResidualEnsemble):
    """Reuses its fit when it is given the same rows and seed again, to save the benchmark time."""

    fits: ClassVar[dict[str, Any]] = {}

    def fit(self, X: np.ndarray, y: np.ndarray) -> "FittedOnce":
        key = joblib.hash((X, y, self.get_params()))
        if key not in self.fits:
            self.fits[key] = dict(vars(super().fit(X, y)))
        vars(self).update(self.fits[key])
        return self


def run(data_dir: Path | None, setup: str, name: str, seed: int) -> list[Record]:
    X, y, split = draw(name, data_dir, seed)
    FittedOnce.fits.clear()
    ensemble, seconds = FittedOnce(random_state=seed), np.nan
    if setup == "split":
        start = time.perf_counter()
        ensemble.fit(X[split[0]], y[split[0]])
        seconds = time.perf_counter() - start
    methods = {
        f"{setup} {mode or '40/40'}, {score}": (
            CrossConformalizedQuantileRegressor(
                ensemble, 0.9, score, mode, "oob" if setup == "oob" else 5
            )
            if mode
            else ConformalizedQuantileRegressor(ensemble, prefit=True, method=score)
        )
        for mode, score in SETUPS[setup]
    }
    result = compare_methods(X, y, methods=methods, split=split, random_state=seed, verbose=0)
    return result.runs.assign(set=name, fit_seconds=seconds).to_dict("records")


def main() -> None:
    parser = table_options(__doc__, DATASETS, runs=20)
    parser.add_argument("--setups", nargs="+", choices=SETUPS, default=["split", "oob"])
    args = parser.parse_args()
    keys = [(s, name, seed) for seed in range(args.runs) for s in args.setups for name in args.sets]
    runs = resume(partial(run, args.data_dir), keys, args.out / "residual", args.n_jobs)

    ratios = pivot(runs, "interval_score").div(paper.INTERVAL_SCORE.min(axis=1)[args.sets], axis=0)
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    show("Interval score over the paper's best", ratios.T)
    coverage = pivot(runs, "coverage")
    means = {name: pivot(runs, name).mean() for name in ("coverage", "correlation", "worst_third")}
    show(
        "Means over the sets",
        pd.DataFrame(means | {"lowest set": coverage.min(), "highest set": coverage.max()}),
    )
    show("Seconds to fit on 40% of the rows", runs.groupby("set")[["fit_seconds"]].median().T)


if __name__ == "__main__":
    main()
