"""Coverage of new clusters, with and without `clusters`, and intervals for their totals.

Each run takes at most 8,000 rows, split 40/40/20 by cluster. Each test cluster counts once.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import mapie.regression
import numpy as np
import pandas as pd

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRWarning,
)

from .common import (
    Record,
    geometric_mean,
    lightgbm,
    pivot,
    resume,
    row_measures,
    seeds,
    show,
    table_options,
)
from .field_tables import SOURCES, Rows, load, split_clusters

TABLES = ["exams", "wages", "visits", "beer"]
SHAPES = ["the user's split", "a trained model", "the 0.9 shape's split", "out of bag"]


def by_cluster(y: Any, lower: Any, upper: Any, clusters: Any) -> Record:
    """Return the coverage and the interval score, as means of the clusters' means."""
    return row_measures(y, lower, upper).groupby(clusters).mean().mean().to_dict()


def calibrated(shape: str, train: Rows, calibration: Rows, seed: int, *, aware: bool) -> Any:
    """Return the swap on LightGBM, in one of the `SHAPES`."""

    def labels(rows: Rows) -> Record:
        return {"clusters": rows.clusters} if aware else {}

    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    both = Rows(
        pd.concat([train.X, calibration.X], ignore_index=True),
        np.append(train.y, calibration.y),
        np.append(train.clusters, calibration.clusters),
    )
    if shape == "out of bag":
        cross = CrossConformalizedQuantileRegressor(
            booster, 0.9, "uacqr-p", "base", "oob", random_state=seed
        )
        return cross.fit_conformalize(both.X, both.y, **labels(both))
    if shape == "the 0.9 shape's split":
        older = MapieQuantileRegressor(booster, "uacqr-p", random_state=seed)
        return older.fit(both.X, both.y, **labels(both))
    model = ConformalizedQuantileRegressor(booster, method="uacqr-p", random_state=seed)
    if shape == "a trained model":
        model.set_params(estimator=lightgbm(seed).fit(train.X, train.y), prefit=True)
    else:
        model.fit(train.X, train.y, **labels(train))
    return model.conformalize(calibration.X, calibration.y, **labels(calibration))


def totals(model: Any, test: Rows) -> list[Record]:
    """Measure `predict_totals`, and beside it the sums of the rows' own bounds."""
    sums = pd.Series(test.y).groupby(test.clusters).sum()
    summed = pd.DataFrame(model.predict_interval(test.X)[1][:, :, 0]).groupby(test.clusters).sum()
    own = model.predict_totals(test.X, clusters=test.clusters)
    lower, upper, is_large = (
        own["lower_0.9"],
        own["upper_0.9"],
        own["n_rows"] > own["n_rows"].median(),
    )
    records = [
        {"method": "summed bounds", **by_cluster(sums, summed[0], summed[1], sums.index)},
        {"method": "totals", **by_cluster(sums, lower, upper, sums.index)},
    ]
    for name, rows in {"small clusters": ~is_large, "large clusters": is_large}.items():
        if rows.any():
            records.append(
                {
                    "method": name,
                    **by_cluster(sums[rows], lower[rows], upper[rows], sums.index[rows]),
                }
            )
    return records


def run(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    train, calibration, test = split_clusters(load(name, data_dir), seed)
    peer = mapie.regression.ConformalizedQuantileRegressor(
        lightgbm(seed, objective="quantile", alpha=0.5)
    )
    models = {"MAPIE": peer.fit(train.X, train.y).conformalize(calibration.X, calibration.y)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)  # Of the clusters that we leave out.
        for shape in SHAPES:
            models[f"{shape}, without"] = calibrated(shape, train, calibration, seed, aware=False)
            models[shape] = calibrated(shape, train, calibration, seed, aware=True)
        records = totals(models["the user's split"], test)
        for method, model in models.items():
            _, y_pis = getattr(model, "predict_interval", model.predict)(test.X)
            records.append(
                {"method": method, **by_cluster(test.y, *y_pis[:, :, 0].T, test.clusters)}
            )
    return [{"set": name, **record} for record in records]


def main() -> None:
    args = table_options(__doc__, TABLES, runs=10, others=SOURCES).parse_args()
    keys = [(name, seed) for seed in seeds(args) for name in args.sets]
    runs = resume(partial(run, args.data_dir), keys, args.out / "clusters", args.n_jobs)
    coverage, scores = pivot(runs, "coverage"), pivot(runs, "interval_score")
    coverage.loc["mean"] = coverage.mean()
    without = [f"{shape}, without" for shape in SHAPES]
    show("Coverage with clusters", coverage[["MAPIE", *SHAPES]])
    show("Coverage without", coverage[without])
    show("Interval score over MAPIE's", scores[[*SHAPES, without[0]]].div(scores["MAPIE"], axis=0))

    of_totals = coverage.reindex(
        columns=["summed bounds", "totals", "small clusters", "large clusters"]
    )
    ratios = scores["totals"] / scores["summed bounds"]
    ratios["mean"] = geometric_mean(ratios)
    show(
        "Totals: coverage, and the score over that of summed bounds", of_totals.assign(score=ratios)
    )


if __name__ == "__main__":
    main()
