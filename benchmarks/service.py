"""Calibrated quantiles against those of crepes, and `update` on streams with and without drift."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from mapie_uacqr import ConformalizedQuantileRegressor, ResidualEnsemble, plot_rolling

from .common import (
    Record,
    geometric_mean,
    measures,
    pivot,
    run_or_resume,
    seeds,
    show,
    table_options,
)
from .datasets import DATASETS, DOWNLOADS, draw, load

QUANTILES = np.arange(1, 20) / 20
#: For each kind of drift, a function from time, between 0 and 1, to the shift of the target and the
#: factor on its noise.
DRIFTS = {
    "none": lambda time: (0 * time, 1),
    "abrupt": lambda time: (3.0 * (time > 0.3), 1 + (time > 0.3)),
    "slow": lambda time: (3 * time, 1 + time),
}


def recommended(seed: int) -> ConformalizedQuantileRegressor:
    """Return the recommended regressor: UACQR-P on a `ResidualEnsemble`."""
    return ConformalizedQuantileRegressor(ResidualEnsemble(), method="uacqr-p", random_state=seed)


def crepes_quantiles(
    train: Any, calibration: Any, X: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """Return the `QUANTILES` from crepes, for each of two difficulty estimators.

    They come from a conformal predictive system around a random forest.
    """
    from crepes import ConformalPredictiveSystem
    from crepes.extras import DifficultyEstimator

    forest = RandomForestRegressor(oob_score=True, random_state=seed).fit(*train)
    sources = {
        "variance": {"learner": forest},
        "neighbours": {"residuals": train[1] - forest.oob_prediction_},
    }
    found = {}
    for label, source in sources.items():
        difficulty = DifficultyEstimator().fit(train[0], scaler=True, **source)
        residuals = calibration[1] - forest.predict(calibration[0])
        system = ConformalPredictiveSystem().fit(residuals, sigmas=difficulty.apply(calibration[0]))
        found[f"crepes, {label}"] = system.predict(
            forest.predict(X), sigmas=difficulty.apply(X), higher_percentiles=list(100 * QUANTILES)
        )
    return found


def quantiles(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    """Return each method's pinball loss, and the fraction of targets at or below each quantile."""
    X, y, split = draw(name, data_dir, seed)
    train, calibration, (X, y) = ((X[rows], y[rows]) for rows in split)
    model = recommended(seed).fit(*train).conformalize(*calibration)
    found = {
        "calibrated": model.predict_quantiles(X, QUANTILES),
        "uncalibrated": model.ensemble_.predict_quantiles(X, QUANTILES),
        **crepes_quantiles(train, calibration, X, seed),
    }
    errors = {method: y[:, None] - values for method, values in found.items()}
    return [
        {
            "set": name,
            "method": method,
            "pinball": np.mean(e * (QUANTILES - (e < 0))),
            "below": np.mean(e <= 0, axis=0).tolist(),
        }
        for method, e in errors.items()
    ]


def predict_stream(model: Any, X: np.ndarray, y: np.ndarray, batch: int) -> dict[str, np.ndarray]:
    """Return a stream's intervals without updates, and with an update after each batch."""
    without_updates, updated = model.predict_interval(X)[1], []
    for start in range(0, len(y), batch):
        updated.append(model.predict_interval(X[start : start + batch])[1])
        model.update(X[start : start + batch], y[start : start + batch])
    return {"no updates": without_updates, "update": np.vstack(updated)}


def simulated(drift: str, batch: int, seed: int) -> list[Record]:
    """Fit on 1,000 rows, calibrate on 1,000, and measure the intervals of 4,000 drifting rows."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (6000, 3))
    shift, factor = DRIFTS[drift](np.clip(np.arange(-2000, 4000) / 4000, 0, 1))
    y = 2 * X[:, 0] + shift + factor * (1.2 + 0.5 * X[:, 1]) * rng.normal(size=6000)
    model = recommended(seed).fit(X[:1000], y[:1000]).conformalize(X[1000:2000], y[1000:2000])
    return [
        {
            "drift": drift,
            "batch": batch,
            "method": method,
            "width": np.ptp(y_pis, axis=1).mean(),
            **measures(y[2000:], y_pis),
        }
        for method, y_pis in predict_stream(model, X[2000:], y[2000:], batch).items()
    ]


def bike_stream(data_dir: Path | None) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the intervals and targets of the bike table's later hours, updating every 24 rows.

    The model is fitted on the first 30% of the hours, and calibrated on the next 15%.
    """
    X, y = load("bike", data_dir)
    first, start = int(0.3 * len(y)), int(0.45 * len(y))
    model = recommended(0).fit(X[:first], y[:first]).conformalize(X[first:start], y[first:start])
    return predict_stream(model, X[start:], y[start:], 24), y[start:]


def bike(data_dir: Path | None, folder: Path) -> None:
    """Report and plot the coverage on the bike table in time order."""
    found, y = bike_stream(data_dir)
    show("Bike", pd.DataFrame({method: measures(y, y_pis) for method, y_pis in found.items()}).T)
    hours = pd.read_csv((data_dir or DOWNLOADS) / DATASETS["bike"].file, parse_dates=["datetime"])[
        "datetime"
    ][-len(y) :]
    hits = pd.DataFrame({m: (p[:, 0, 0] <= y) & (y <= p[:, 1, 0]) for m, p in found.items()})
    show("Coverage by month", hits.groupby(hours.dt.strftime("%Y-%m").to_numpy()).mean().T)
    top, _ = plot_rolling(found, y, window=336, time=hours.rename("hour"))
    top.figure.savefig(folder / "stream.png", dpi=110)


def main() -> None:
    parser = table_options(__doc__, DATASETS, runs=5)
    parts = ["quantiles", "streams", "bike"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--figures", type=Path, help="where to draw; default: --out")
    args = parser.parse_args()
    if "quantiles" in args.parts:
        keys = [(name, seed) for seed in seeds(args) for name in args.sets]
        runs = run_or_resume(
            partial(quantiles, args.data_dir), keys, args.out / "quantiles", args.n_jobs
        )
        losses = pivot(runs, "pinball")
        for baseline in losses.filter(like="crepes"):
            ratios = losses.div(losses[baseline], axis=0)
            ratios.loc["geometric mean"] = geometric_mean(ratios)
            show(f"Pinball loss relative to {baseline}", ratios.T)
        below = {m: np.mean(list(own["below"]), axis=0) for m, own in runs.groupby("method")}
        show(
            "Fraction of the targets at or below each quantile",
            pd.DataFrame(below, index=QUANTILES).T,
        )
    if "streams" in args.parts:
        keys = [
            (drift, batch, seed)
            for seed in seeds(args)
            for drift in DRIFTS
            for batch in (1, 24, 500)
        ]
        runs = run_or_resume(simulated, keys, args.out / "streams", args.n_jobs)
        runs["stream"] = runs["drift"] + ", " + runs["batch"].astype(str) + " at a time"
        runs.loc[runs["method"] == "no updates", "stream"] = runs["drift"] + ", no updates"
        show(
            "Simulated streams",
            runs.groupby("stream")[["coverage", "width", "interval_score"]].mean(),
        )
    if "bike" in args.parts:
        (folder := args.figures or args.out).mkdir(parents=True, exist_ok=True)
        bike(args.data_dir, folder)


if __name__ == "__main__":
    main()
