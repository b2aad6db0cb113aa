"""`ResidualEnsemble` with split and cross-conformal calibration, against the paper's best score.

Split calibration also gets two measures of conditional coverage, which need covmetrics.
"""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import joblib
import numpy as np
import pandas as pd
from mapie.metrics import conditional
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.preprocessing import scale

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    ResidualEnsemble,
    compare_methods,
)

from . import paper
from .common import Record, geometric_mean, pivot, run_or_resume, seeds, show, table_options
from .datasets import DATASETS, draw

#: For each setup, the regressors to compare, as pairs of a cross-conformal method (None for split
#: calibration) and a conformity score.
SETUPS = {
    "split": [(None, "uacqr-p"), (None, "uacqr-s"), (None, "cqr")],
    "oob": [("plus", "uacqr-p"), ("base", "uacqr-p"), ("base", "cqr")],
    "folds": [("plus", "uacqr-p"), ("plus", "cqr")],
}


class FittedOnce(ResidualEnsemble):
    """An ensemble that reuses an earlier fit to the same rows and settings, to save time."""

    fits: ClassVar[dict[str, Any]] = {}

    def fit(self, X: np.ndarray, y: np.ndarray) -> "FittedOnce":
        key = joblib.hash((X, y, self.get_params()))
        if key not in self.fits:
            self.fits[key] = dict(vars(super().fit(X, y)))
        vars(self).update(self.fits[key])
        return self


def worst_slab(x: np.ndarray, y: np.ndarray, y_intervals: np.ndarray) -> float:
    """Return the worst-slab coverage, over slabs that hold at least a fifth of the rows."""
    return conditional.worst_slab_coverage(
        scale(x), y, y_intervals=y_intervals, delta=0.2, n_directions=50
    )


def excess_risk(x: np.ndarray, y: np.ndarray, y_intervals: np.ndarray) -> float:
    """Return how much better a classifier predicts which rows are covered than the constant 0.9."""
    settings = {"n_estimators": 20, "min_samples_leaf": 20, "random_state": 0}
    return conditional.excess_risk_target_coverage(
        x, y, 0.9, y_intervals=y_intervals, model_cls=ExtraTreesClassifier, model_kwargs=settings
    )


def run(data_dir: Path | None, setup: str, name: str, seed: int) -> list[Record]:
    X, y, split = draw(name, data_dir, seed)
    FittedOnce.fits.clear()
    ensemble, cv = FittedOnce(random_state=seed), "oob" if setup == "oob" else 5
    methods = {
        f"{setup} {mode or '40/40'}, {score}": (
            CrossConformalizedQuantileRegressor(ensemble, 0.9, score, mode, cv)
            if mode
            else ConformalizedQuantileRegressor(ensemble, method=score)
        )
        for mode, score in SETUPS[setup]
    }
    metrics = [worst_slab, excess_risk] if setup == "split" else []
    result = compare_methods(
        X, y, methods=methods, split=split, random_state=seed, verbose=0, metrics=metrics
    )
    return result.runs.assign(set=name).to_dict("records")


def main() -> None:
    parser = table_options(__doc__, DATASETS, runs=20)
    parser.add_argument("--setups", nargs="+", choices=SETUPS, default=list(SETUPS))
    args = parser.parse_args()
    keys = [(s, name, seed) for seed in seeds(args) for s in args.setups for name in args.sets]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "residual", args.n_jobs)

    ratios = pivot(runs, "interval_score").div(paper.INTERVAL_SCORE.min(axis=1)[args.sets], axis=0)
    ratios.loc["geometric mean"] = geometric_mean(ratios)
    show("Interval score relative to the paper's best", ratios.T)
    coverage = pivot(runs, "coverage")
    extremes = {"lowest set": coverage.min(), "highest set": coverage.max()}
    show("Coverage", pd.DataFrame({"mean": coverage.mean(), **extremes}))
    if "split" in args.setups:
        names = ["worst_slab", "excess_risk", "worst_third"]
        each = runs.dropna(subset="worst_slab").groupby("method", sort=False)[names]
        show(
            "Conditional coverage",
            each.mean().map("{:.4f}".format) + each.sem().map(" ± {:.4f}".format),
        )


if __name__ == "__main__":
    main()
