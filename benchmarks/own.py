"""Models that predict their own uncertainty, and the epistemic part of `decompose_width`.

Each interval score is divided by that of the model's own intervals. Those of Chronos-2 are used as
they are. For the other models, they are the mean plus or minus the predicted standard deviation
times one conformally calibrated factor. The section "parts" checks on simulations whether the
epistemic part of the width follows the true error of the point predictions.
"""

import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.linear_model import BayesianRidge
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, ResidualEnsemble, UACQRWarning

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
from .pretrained import QUANTILES, forecasts
from .series_tables import PANELS

N_TRAIN, N_TEST, N_CALIBRATION = 300, 1000, (80, 400)
MODELS = {
    "CatBoost": lambda: CatBoostRegressor(
        300,
        loss_function="RMSEWithUncertainty",
        thread_count=1,
        verbose=False,
        allow_writing_files=False,
    ),
    "Gaussian process": lambda: GaussianProcessRegressor(
        1.0 * RBF(3.0) + WhiteKernel(0.1), normalize_y=True
    ),
    "Bayesian ridge": BayesianRidge,
}
#: For each simulation, three functions: the conditional mean of y, the standard deviation of the
#: noise, and a sampler of X that leaves some region with few rows.
SIMULATIONS = {
    "a sparse tail": (
        lambda X: 2 * np.sin(2 * X[:, 0]) + X[:, 1],
        lambda X: 0.3 * np.exp(0.5 * X[:, 2].clip(-2, 2)),
        lambda rng, n: rng.normal(size=(n, 3)),
    ),
    "a sparse half": (
        lambda X: 2 * np.sin(3 * X[:, 0]) * np.cos(X[:, 1]),
        lambda X: 0.1 + 0.2 * np.abs(X[:, 1]),
        lambda rng, n: rng.uniform(-3, 0, (n, 3)) + (rng.random((n, 1)) < 0.05) * [3, 0, 0],
    ),
    "a gap": (
        lambda X: X[:, 0] * np.sin(2 * X[:, 0]) + 2 * np.cos(2 * X[:, 0]) + X[:, 1] ** 2 / 2,
        lambda X: 0.2 + 0.4 * (X[:, 2] > 0),
        lambda rng, n: (
            rng.normal(size=(n, 3)) * [0.5, 1, 1] + rng.choice([-2, 2], (n, 1)) * [1, 0, 0]
        ),
    ),
}


def _ours(estimator: Any, seed: int, prefit: bool = True) -> Any:
    return ConformalizedQuantileRegressor(estimator, 0.9, prefit, "uacqr-p", random_state=seed)


def run_chronos(data_dir: Path | None, name: str, back: int, seed: int) -> list[Record]:
    """Measure Chronos-2's own intervals and the calibrated ones on one block of a panel.

    `back` counts the test block from the end, starting at 0. The blocks just before it, three fewer
    than the panel has, are the calibration set.
    """
    table, columns = forecasts(name, data_dir), [*map(str, QUANTILES), "step", "unique_id"]
    past = table[table["back"].between(back + 1, back + table["back"].max() - 2)]
    test = table[table["back"] == back]
    model = _ours(FromColumns("0.5", quantiles={q: str(q) for q in QUANTILES}), seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        windows = past[["unique_id", "back"]]
        model.conformalize(past[columns], past["y"], groups=past["step"], clusters=windows)
        _, y_pis = model.predict_interval(test[columns], groups=test["step"])
    intervals = {"own": test[["0.05", "0.95"]].to_numpy()[..., None], "ours": y_pis}
    y = test["y"].to_numpy()
    return [{"set": name, "method": m, **measures(y, each)} for m, each in intervals.items()]


def _mean_and_deviation(model: Any, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(model, CatBoostRegressor):
        means, variances = model.predict(X).T
        return means, np.sqrt(variances)
    return model.predict(X, return_std=True)


def run_tables(data_dir: Path | None, kind: str, name: str, seed: int) -> list[Record]:
    """Measure a model's own intervals and UACQR-P's, for each size of calibration set."""
    X, y = subsample(name, data_dir, seed, N_TRAIN + max(N_CALIBRATION) + N_TEST)
    X, test, records = StandardScaler().fit(X[:N_TRAIN]).transform(X), slice(700, None), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = MODELS[kind]().fit(X[:N_TRAIN], y[:N_TRAIN])
    means, deviations = _mean_and_deviation(model, X)
    most_uncertain = deviations[test] >= np.quantile(deviations[test], 0.8)
    for n_rows in N_CALIBRATION:
        rows = slice(N_TRAIN, N_TRAIN + n_rows)
        factor = np.sort((np.abs(y - means) / deviations)[rows])[math.ceil(0.9 * (n_rows + 1)) - 1]
        intervals = {
            "own": (means[:, None] + factor * np.outer(deviations, [-1, 1]))[test, :, None],
            "ours": _ours(model, seed).conformalize(X[rows], y[rows]).predict_interval(X[test])[1],
        }
        for method, y_pis in intervals.items():
            coverage = measures(y[test][most_uncertain], y_pis[most_uncertain])["coverage"]
            case = {"model": f"{kind}, {n_rows} rows", "set": name, "method": method}
            records.append(case | measures(y[test], y_pis) | {"most uncertain fifth": coverage})
    return records


def run_parts(simulation: str, kind: str, seed: int) -> list[Record]:
    """Rank-correlate the width's epistemic part with the true error and the noise.

    The test rows are uniform over the range of the training rows, so that many lie where training
    rows are scarce.
    """
    (truth, deviation, draw), rng = SIMULATIONS[simulation], np.random.default_rng(seed)
    X = draw(rng, 1000)
    y = rng.normal(truth(X), deviation(X))
    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    model = _ours(booster if kind == "booster" else ResidualEnsemble(), seed, prefit=False)
    model.fit(X[:500], y[:500]).conformalize(X[500:], y[500:])
    new = rng.uniform(X.min(axis=0), X.max(axis=0), (1000, 3))
    part, errors = model.decompose_width(new).model[:, 0], np.abs(model.predict(new) - truth(new))
    correlations = {
        "with the true error": stats.spearmanr(part, errors).statistic,
        "with the noise": stats.spearmanr(part, deviation(new)).statistic,
    }
    return [
        {
            "model": kind,
            "simulation": simulation,
            **correlations,
            "fraction of zeros": np.mean(part == 0),
        }
    ]


def _ratios_to_own(runs: pd.DataFrame) -> pd.Series:
    scores = pivot(runs, "interval_score")
    return scores["ours"] / scores["own"]


def main() -> None:
    parser, sections = table_options(__doc__, DATASETS, runs=3), ["chronos", "tables", "parts"]
    parser.add_argument("--sections", nargs="+", choices=sections, default=sections)
    args = parser.parse_args()
    if "chronos" in args.sections:
        keys = [(name, back, seed) for seed in seeds(args) for name in PANELS for back in range(3)]
        runs = run_or_resume(
            partial(run_chronos, args.data_dir), keys, args.out / "chronos", args.n_jobs
        )
        show(
            "Chronos-2: coverage, and score",
            pivot(runs, "coverage").assign(score=_ratios_to_own(runs)),
        )
    if "tables" in args.sections:
        keys = [(kind, name, seed) for seed in seeds(args) for kind in MODELS for name in args.sets]
        runs = run_or_resume(
            partial(run_tables, args.data_dir), keys, args.out / "own", args.n_jobs
        )
        rows = {
            model: {
                "score": geometric_mean(_ratios_to_own(own)),
                "worst table": _ratios_to_own(own).max(),
                **pivot(own, "most uncertain fifth").mean().add_prefix("most uncertain fifth, "),
            }
            for model, own in runs.groupby("model")
        }
        show("Models with a standard deviation", pd.DataFrame(rows).T)
    if "parts" in args.sections:
        kinds = "booster", "ResidualEnsemble()"
        keys = [
            (simulation, kind, seed)
            for seed in seeds(args)
            for simulation in SIMULATIONS
            for kind in kinds
        ]
        runs = run_or_resume(run_parts, keys, args.out / "parts", args.n_jobs)
        show(
            "Rank correlations of the width's epistemic part",
            runs.groupby(["model", "simulation"]).mean(),
        )


if __name__ == "__main__":
    main()
