"""UACQR-P against baselines on eighty real tables: how often it gains, and how much it can lose.

Each run takes at most 3,000 rows, split 35/35/30, on one thread. Some targets have unusual
distributions, and some are exact functions of other columns. Means over tables would be dominated
by those, so this benchmark reports medians and counts.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    ResidualEnsemble,
    UACQRWarning,
)

from . import many_ensembles
from .common import (
    Record,
    lightgbm,
    measures,
    pivot,
    run_or_resume,
    seeds,
    show,
    table_options,
    worst_segment,
)
from .many_tables import FRESH_NAMES, NAMES, Rows, split

#: A function of the training rows and a seed. It fits a model, and returns a regressor that is
#: ready for `conformalize`.
Builder = Callable[[Rows, int], Any]


def _booster(seed: int) -> Any:
    return lightgbm(seed, objective="quantile", alpha=0.5)


def _ours(estimator: Any, train: Rows, seed: int) -> Any:
    return ConformalizedQuantileRegressor(estimator, method="uacqr-p", random_state=seed).fit(
        *train
    )


class _Frozen:
    """A prefit LightGBM whose error model uses all calibration rows, each scored out of bag."""

    def __init__(self, train: Rows, seed: int) -> None:
        frozen = FrozenEstimator(lightgbm(seed).fit(*train))
        self.regressor = CrossConformalizedQuantileRegressor(
            frozen, 0.9, "uacqr-p", "base", "oob", random_state=seed
        )

    def conformalize(self, X: pd.DataFrame, y: np.ndarray) -> Any:
        with warnings.catch_warnings():
            # The warning does not apply: the frozen model was trained on other rows.
            warnings.filterwarnings("ignore", "A frozen model")
            return self.regressor.fit_conformalize(X, y)


BUILDERS: dict[str, Builder] = {
    "MAPIE's CQR": lambda train, seed: mapie.regression.ConformalizedQuantileRegressor(
        _booster(seed)
    ).fit(*train),
    "quantile LightGBM": lambda train, seed: _ours(_booster(seed), train, seed),
    "the default forest": lambda train, seed: _ours(None, train, seed),
    "ResidualEnsemble()": lambda train, seed: _ours(ResidualEnsemble(), train, seed),
    "a constant width": lambda train, seed: mapie.regression.SplitConformalRegressor(
        lightgbm(seed).fit(*train)
    ),
    "trained LightGBM": lambda train, seed: ConformalizedQuantileRegressor(
        lightgbm(seed).fit(*train), prefit=True, method="uacqr-p", random_state=seed
    ),
    "frozen, out of bag": _Frozen,
}
#: For each model with UACQR-P, the baseline by whose figures its own are divided.
BASELINES = {
    "quantile LightGBM": "MAPIE's CQR",
    "trained LightGBM": "a constant width",
    "ResidualEnsemble()": "MAPIE's CQR",
    "the default forest": "MAPIE's CQR",
    "frozen, out of bag": "trained LightGBM",
}


def run(data_dir: Path | None, method: str, name: str, seed: int) -> list[Record]:
    train, calibration, (X, y) = split(name, data_dir, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UACQRWarning)
        start = time.process_time()
        y_pis = BUILDERS[method](train, seed).conformalize(*calibration).predict_interval(X)[1]
        seconds = time.process_time() - start
    ours = [str(each.message) for each in caught if each.category is UACQRWarning]
    found = {
        "seconds": seconds,
        "worst segment": worst_segment(X, y, y_pis),
        "warned": bool(ours),
        "crossed": any("quantiles cross" in message for message in ours),
    }
    return [{"set": name, "method": method, **found, **measures(y, y_pis)}]


def ratios_to_baselines(runs: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return each table's mean of measure `name` divided by the baseline's. 0 / 0 counts as 1."""
    means = pivot(runs, name)
    models = [model for model, baseline in BASELINES.items() if {model, baseline} <= set(means)]
    return (means[models] / means[[BASELINES[model] for model in models]].to_numpy()).fillna(1.0)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarize the interval scores, coverage, warnings and time, with a row for each model."""
    ratios = ratios_to_baselines(runs, "interval_score")
    columns = {
        "median score": ratios.median(),
        "fraction that gain": (ratios < 1).mean(),
        "worst": ratios.max(),
        "tables over 1.05": (ratios > 1.05).sum(),
        "tables over 1.1": (ratios > 1.1).sum(),
        "coverage": pivot(runs, "coverage").median(),
        "tables with crossing": (pivot(runs, "crossed") > 0).sum(),
        "with any warning": (pivot(runs, "warned") > 0).sum(),
        "time": ratios_to_baselines(runs, "seconds").median(),
    }
    return pd.DataFrame(columns).loc[ratios.columns]


def draw(ratios: pd.DataFrame, path: Path) -> None:
    """Plot the ratios of interval scores, with a row for each model and a dot for each table."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.8 + 0.6 * ratios.shape[1]), layout="constrained")
    axes, ticks = figure.subplots(), [0.125, 0.25, 0.5, 0.75, 1, 1.5, 2]
    for line, name in enumerate(ratios):
        values = ratios[name].dropna()
        heights = line + np.random.default_rng(0).uniform(-0.25, 0.25, len(values))
        colours = np.where(values < 1, "#0072B2", "#D55E00")
        axes.scatter(values.clip(ticks[0], ticks[-1]), heights, s=12, c=colours, alpha=0.7)
        axes.vlines(values.median(), line - 0.4, line + 0.4, color="black")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="UACQR-P's interval score / the baseline's (bar: median)")
    axes.set_xticks(ticks, [f"≤ {ticks[0]}", *map(str, ticks[1:-1]), f"≥ {ticks[-1]}"])
    axes.set_yticks(
        range(ratios.shape[1]),
        [f"{m}\n/ {BASELINES.get(m, 'CQR on the same fit')}" for m in ratios],
    )
    axes.minorticks_off()
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def compare_with_mapie(args: argparse.Namespace) -> pd.DataFrame:
    """Run and show the models that replace MAPIE code. Return their ratios of interval scores."""
    methods = dict.fromkeys(each for model in args.models for each in (BASELINES[model], model))
    keys = [(m, name, seed) for seed in seeds(args) for name in args.sets for m in methods]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "many", args.n_jobs)
    ratios = ratios_to_baselines(runs, "interval_score")
    show("Interval score and time relative to the baseline's", summary(runs))
    segments = pivot(runs, "worst segment")
    show("Coverage of the worst segment", segments.agg(["mean", "median", "min"]).T)
    show("The worst tables", ratios.loc[ratios.max(axis=1).nlargest(10).index])
    return ratios


def compare_with_cqr(args: argparse.Namespace) -> pd.DataFrame:
    """Run and show the forests and networks. Return UACQR-P's ratios of interval scores."""
    keys = [
        (ensemble, name, seed)
        for seed in seeds(args)
        for ensemble in args.ensembles
        for name in many_ensembles.tables_for(ensemble, args.sets)
    ]
    job = partial(many_ensembles.run, args.data_dir)
    runs = run_or_resume(job, keys, args.out / "many ensembles", args.n_jobs)
    for method in many_ensembles.METHODS[1:]:
        ratios = many_ensembles.ratios_to_cqr(runs, method)
        show(f"Interval score of {method} over CQR's", many_ensembles.describe(ratios))
    medians = {name: pivot(runs, name).median() for name in ("coverage", "worst segment")}
    show("Median coverage", pd.DataFrame(medians))
    if {"default forest", "earlier default"} <= set(args.ensembles):
        show("The default over the earlier one", many_ensembles.against_earlier_default(runs))
    return many_ensembles.ratios_to_cqr(runs, "uacqr-p")


def main() -> None:
    parser = table_options(__doc__, NAMES, runs=3, others=NAMES)
    parser.add_argument("--models", nargs="*", choices=BASELINES, default=list(BASELINES))
    ensembles = list(many_ensembles.ENSEMBLES)
    parser.add_argument("--ensembles", nargs="*", choices=ensembles, default=ensembles)
    parser.add_argument("--figures", type=Path, help="a folder for the picture")
    parser.add_argument("--fresh", action="store_true", help="use the tables never tuned on")
    args = parser.parse_args()
    args.sets = FRESH_NAMES if args.fresh else args.sets
    ratios = [compare_with_mapie(args)] if args.models else []
    ratios += [compare_with_cqr(args)] if args.ensembles else []
    if args.figures:
        draw(pd.concat(ratios, axis=1), args.figures / ("fresh.png" if args.fresh else "many.png"))


if __name__ == "__main__":
    main()
