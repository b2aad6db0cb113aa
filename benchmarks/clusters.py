"""Coverage of new clusters, with and without `clusters`, and intervals for their totals.

Each run takes at most 8,000 rows, split 40/40/20 by cluster. All test clusters have equal weight.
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
    row_measures,
    run_or_resume,
    seeds,
    show,
    table_options,
)
from .field_tables import SOURCES, Rows, load, split_clusters

TABLES = ["exams", "wages", "visits", "beer"]
#: The ways in which the rows are divided between training and calibration.
SETUPS = ["the user's split", "a trained model", "MapieQuantileRegressor's split", "out of bag"]


def cluster_measures(y: Any, lower: Any, upper: Any, clusters: Any) -> Record:
    """Return the coverage and the interval score, as means of the clusters' means."""
    return row_measures(y, lower, upper).groupby(clusters).mean().mean().to_dict()


def calibrated(
    setup: str, train: Rows, calibration: Rows, seed: int, *, with_clusters: bool
) -> Any:
    """Return a calibrated UACQR-P regressor on LightGBM, for one of the `SETUPS`."""

    def cluster_options(rows: Rows) -> Record:
        return {"clusters": rows.clusters} if with_clusters else {}

    booster = lightgbm(seed, objective="quantile", alpha=0.5)
    both = Rows(
        pd.concat([train.X, calibration.X], ignore_index=True),
        np.append(train.y, calibration.y),
        np.append(train.clusters, calibration.clusters),
    )
    if setup == "out of bag":
        cross = CrossConformalizedQuantileRegressor(
            booster, 0.9, "uacqr-p", "base", "oob", random_state=seed
        )
        return cross.fit_conformalize(both.X, both.y, **cluster_options(both))
    if setup == "MapieQuantileRegressor's split":
        regressor = MapieQuantileRegressor(booster, "uacqr-p", random_state=seed)
        return regressor.fit(both.X, both.y, **cluster_options(both))
    model = ConformalizedQuantileRegressor(booster, method="uacqr-p", random_state=seed)
    if setup == "a trained model":
        model.set_params(estimator=lightgbm(seed).fit(train.X, train.y), prefit=True)
    else:
        model.fit(train.X, train.y, **cluster_options(train))
    return model.conformalize(calibration.X, calibration.y, **cluster_options(calibration))


def measure_totals(model: Any, test: Rows) -> list[Record]:
    """Measure the intervals of `predict_totals`, and those from summing the rows' bounds."""
    sums = pd.Series(test.y).groupby(test.clusters).sum()
    summed = pd.DataFrame(model.predict_interval(test.X)[1][:, :, 0]).groupby(test.clusters).sum()
    predicted = model.predict_totals(test.X, clusters=test.clusters)
    lower, upper, is_large = (
        predicted["lower_0.9"],
        predicted["upper_0.9"],
        predicted["n_rows"] > predicted["n_rows"].median(),
    )
    records = [
        {"method": "summed bounds", **cluster_measures(sums, summed[0], summed[1], sums.index)},
        {"method": "totals", **cluster_measures(sums, lower, upper, sums.index)},
    ]
    for name, rows in {"small clusters": ~is_large, "large clusters": is_large}.items():
        if rows.any():
            records.append(
                {
                    "method": name,
                    **cluster_measures(sums[rows], lower[rows], upper[rows], sums.index[rows]),
                }
            )
    return records


def run(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    """Return the measures of every setup, of MAPIE's CQR and of the totals, on one split."""
    train, calibration, test = split_clusters(load(name, data_dir), seed)
    baseline = mapie.regression.ConformalizedQuantileRegressor(
        lightgbm(seed, objective="quantile", alpha=0.5)
    )
    models = {"MAPIE": baseline.fit(train.X, train.y).conformalize(calibration.X, calibration.y)}
    with warnings.catch_warnings():
        # The fits without `clusters` are rightly warned of dependent rows.
        warnings.simplefilter("ignore", UACQRWarning)
        for setup in SETUPS:
            models[f"{setup}, without"] = calibrated(
                setup, train, calibration, seed, with_clusters=False
            )
            models[setup] = calibrated(setup, train, calibration, seed, with_clusters=True)
        records = measure_totals(models["the user's split"], test)
        for method, model in models.items():
            _, y_pis = getattr(model, "predict_interval", model.predict)(test.X)
            records.append(
                {"method": method, **cluster_measures(test.y, *y_pis[:, :, 0].T, test.clusters)}
            )
    return [{"set": name, **record} for record in records]


def main() -> None:
    args = table_options(__doc__, TABLES, runs=10, others=SOURCES).parse_args()
    keys = [(name, seed) for seed in seeds(args) for name in args.sets]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "clusters", args.n_jobs)
    coverage, scores = pivot(runs, "coverage"), pivot(runs, "interval_score")
    coverage.loc["mean"] = coverage.mean()
    without = [f"{setup}, without" for setup in SETUPS]
    show("Coverage with clusters", coverage[["MAPIE", *SETUPS]])
    show("Coverage without clusters", coverage[without])
    show(
        "Interval score relative to MAPIE's",
        scores[[*SETUPS, without[0]]].div(scores["MAPIE"], axis=0),
    )

    totals_coverage = coverage.reindex(
        columns=["summed bounds", "totals", "small clusters", "large clusters"]
    )
    ratios = scores["totals"] / scores["summed bounds"]
    ratios["mean"] = geometric_mean(ratios)
    show(
        "Totals: coverage, and interval score relative to summed bounds",
        totals_coverage.assign(score=ratios),
    )


if __name__ == "__main__":
    main()
