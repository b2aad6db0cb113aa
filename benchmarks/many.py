"""The swap on eighty real tables: how often it gains, and how much it can lose.

Each run takes at most 3,000 rows, split 35/35/30, on one thread. Some targets are odd, and some
follow exactly from other columns, so this reports medians and counts.
"""

import time
import warnings
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.evaluation.metrics import compute_metrics

from .common import Record, lightgbm, measures, pivot, resume, seeds, show, table_options
from .many_tables import NAMES, Rows, split

#: Trains what needs it, and returns a regressor that is ready to be calibrated.
Builder = Callable[[Rows, int], Any]


def _booster(seed: int) -> Any:
    return lightgbm(seed, objective="quantile", alpha=0.5)


def _ours(estimator: Any, train: Rows, seed: int, method: str = "uacqr-p") -> Any:
    return ConformalizedQuantileRegressor(estimator, method=method, random_state=seed).fit(*train)


def _forest(method: str, max_features: Any, train: Rows, seed: int) -> Any:
    forest = RandomForestRegressor(min_samples_leaf=5, max_features=max_features, random_state=seed)
    return _ours(forest, train, seed, method)


class _Frozen:
    """A trained model whose forest learns from all calibration rows, and scores them out of bag."""

    def __init__(self, train: Rows, seed: int) -> None:
        frozen = FrozenEstimator(lightgbm(seed).fit(*train))
        self.regressor = CrossConformalizedQuantileRegressor(
            frozen, 0.9, "uacqr-p", "base", "oob", random_state=seed
        )

    def conformalize(self, X: pd.DataFrame, y: np.ndarray) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A frozen model")  # It has not seen these rows.
            return self.regressor.fit_conformalize(X, y)


BUILDERS: dict[str, Builder] = {
    "MAPIE's CQR": lambda train, seed: mapie.regression.ConformalizedQuantileRegressor(
        _booster(seed)
    ).fit(*train),
    "quantile LightGBM": lambda train, seed: _ours(_booster(seed), train, seed),
    "ResidualEnsemble()": lambda train, seed: _ours(ResidualEnsemble(), train, seed),
    "a constant width": lambda train, seed: mapie.regression.SplitConformalRegressor(
        lightgbm(seed).fit(*train)
    ),
    "trained LightGBM": lambda train, seed: ConformalizedQuantileRegressor(
        lightgbm(seed).fit(*train), prefit=True, method="uacqr-p", random_state=seed
    ),
    "frozen, out of bag": _Frozen,
    "forest, CQR": partial(_forest, "cqr", 1.0),
    "forest": partial(_forest, "uacqr-p", 1.0),
    "sqrt forest, CQR": partial(_forest, "cqr", "sqrt"),
    "sqrt forest": partial(_forest, "uacqr-p", "sqrt"),
}
#: Each model with UACQR-P, and what it is divided by.
PEERS = {
    "quantile LightGBM": "MAPIE's CQR",
    "trained LightGBM": "a constant width",
    "ResidualEnsemble()": "MAPIE's CQR",
    "frozen, out of bag": "trained LightGBM",
    "forest": "forest, CQR",
    "sqrt forest": "sqrt forest, CQR",
}


def _as_numbers(X: pd.DataFrame) -> pd.DataFrame:
    """Give scikit-learn's forests the codes of labels."""
    return X.apply(lambda column: column.cat.codes if column.dtype == "category" else column)


def worst_segment(X: pd.DataFrame, y: np.ndarray, y_pis: np.ndarray) -> float:
    """Return what `compare_methods` reports: picked on half of the rows, measured on the others."""
    return compute_metrics(X, y, y_pis, Fraction(1, 10))["worst_segment"]


def run(data_dir: Path | None, method: str, name: str, seed: int) -> list[Record]:
    parts = split(name, data_dir, seed)
    if "forest" in method:
        parts = [(_as_numbers(X), y) for X, y in parts]
    train, calibration, (X, y) = parts
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UACQRWarning)
        start = time.perf_counter()
        y_pis = BUILDERS[method](train, seed).conformalize(*calibration).predict_interval(X)[1]
        seconds = time.perf_counter() - start
    ours = [str(each.message) for each in caught if each.category is UACQRWarning]
    found = {
        "seconds": seconds,
        "worst segment": worst_segment(X, y, y_pis),
        "warned": bool(ours),
        "crossed": any("quantiles cross" in message for message in ours),
    }
    return [{"set": name, "method": method, **found, **measures(y, y_pis)}]


def over_peers(runs: pd.DataFrame, name: str) -> pd.DataFrame:
    """Divide each table's mean by that of the peer. Two that are both exact are equal."""
    means = pivot(runs, name)
    models = [model for model, peer in PEERS.items() if {model, peer} <= set(means)]
    return (means[models] / means[[PEERS[model] for model in models]].to_numpy()).fillna(1.0)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each model."""
    ratios = over_peers(runs, "interval_score")
    columns = {
        "median score": ratios.median(),
        "share that gain": (ratios < 1).mean(),
        "worst": ratios.max(),
        "tables over 1.05": (ratios > 1.05).sum(),
        "tables over 1.1": (ratios > 1.1).sum(),
        "coverage": pivot(runs, "coverage").median(),
        "tables with crossing": (pivot(runs, "crossed") > 0).sum(),
        "with any warning": (pivot(runs, "warned") > 0).sum(),
        "time": over_peers(runs, "seconds").median(),
    }
    return pd.DataFrame(columns).loc[ratios.columns]


def over_default_forest(runs: pd.DataFrame) -> pd.DataFrame:
    """Tell a better interval from a worse baseline."""
    scores = pivot(runs, "interval_score").filter(like="forest")
    ratios = scores.div(scores["forest"], axis=0).fillna(1.0)
    return pd.DataFrame({"median score": ratios.median(), "tables over 1.1": (ratios > 1.1).sum()})


def draw(ratios: pd.DataFrame, path: Path) -> None:
    """Show each table as a dot, in a line for each model."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.8 + 0.6 * ratios.shape[1]), layout="constrained")
    axes, ticks = figure.subplots(), [0.125, 0.25, 0.5, 0.75, 1, 1.5, 2]
    for line, (_, values) in enumerate(ratios.items()):
        heights = line + np.random.default_rng(0).uniform(-0.25, 0.25, len(values))
        colours = np.where(values < 1, "#0072B2", "#D55E00")
        axes.scatter(values.clip(ticks[0], ticks[-1]), heights, s=12, c=colours, alpha=0.7)
        axes.vlines(values.median(), line - 0.4, line + 0.4, color="black")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="UACQR-P's interval score / the other's (bar: median)")
    axes.set_xticks(ticks, [f"≤ {ticks[0]}", *map(str, ticks[1:-1]), f"≥ {ticks[-1]}"])
    axes.set_yticks(range(ratios.shape[1]), [f"{m}\n/ {PEERS[m]}" for m in ratios])
    axes.minorticks_off()
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = table_options(__doc__, NAMES, runs=3, others=NAMES)
    parser.add_argument("--models", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--figures", type=Path, help="a folder for the picture")
    args = parser.parse_args()
    methods = dict.fromkeys(each for model in args.models for each in (PEERS[model], model))
    keys = [(m, name, seed) for seed in seeds(args) for name in args.sets for m in methods]
    runs = resume(partial(run, args.data_dir), keys, args.out / "many", args.n_jobs)
    ratios = over_peers(runs, "interval_score")
    show("Interval score and time over the peer's", summary(runs))
    segments = pivot(runs, "worst segment")
    show("Coverage of the worst segment", segments.agg(["mean", "median", "min"]).T)
    show("The worst tables", ratios.loc[ratios.max(axis=1).nlargest(10).index])
    if {"forest", "sqrt forest"} <= set(args.models):
        show("The forests over the default one with UACQR-P", over_default_forest(runs))
    if args.figures:
        draw(ratios, args.figures / "many.png")


if __name__ == "__main__":
    main()
