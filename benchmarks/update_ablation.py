"""Ablation of `update`: turn off one component at a time, and keep all the others.

The streams are the first and the last forecast step of the six series, the bike table, and a
simulated stream with a day of faulty targets. Each interval score is divided by that of the full
method, so a ratio above 1 means that the component helps.
"""

import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, UACQRWarning
from mapie_uacqr.conformal.online import tracker
from mapie_uacqr.conformal.online.delay import Delay
from mapie_uacqr.conformal.online.tracker import Tracker

from . import service, streams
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
from .series_tables import SOURCES

#: The label of the run in which no component is turned off.
FULL_METHOD = "none"
KINDS, SPANS = np.array(tracker._KINDS), tracker._SPANS  # noqa: SLF001


def _without_candidates(is_dropped: np.ndarray) -> Any:
    """Return a patch that drops some candidate intervals, but never the unadjusted one."""
    kept = ~is_dropped | np.isinf(SPANS)
    return patch.multiple(tracker, _KINDS=list(KINDS[kept]), _SPANS=SPANS[kept])


#: For each component, a function that returns a context manager within which it is off.
ABLATIONS = {
    FULL_METHOD: nullcontext,
    "the whole adjustment": lambda: patch.object(Tracker, "from_calibration", lambda *_: None),
    "a shift in half-widths": partial(_without_candidates, KINDS == 0),
    "a constant shift": partial(_without_candidates, KINDS == 1),
    "growth by a factor": partial(_without_candidates, KINDS == 2),
    **{f"the span {s:g}": partial(_without_candidates, s == SPANS) for s in np.unique(SPANS)[:-1]},
    "finding the delay": lambda: patch.object(Delay, "updated", lambda delay, *_: delay),
    "leaving out gross outliers": lambda: patch.object(tracker, "_CHANGE_FRACTION", 0.0),
    "keeping outliers from the threshold": lambda: patch.object(
        Tracker, "are_outliers", lambda _, intervals, y: np.zeros(len(y), dtype=bool)
    ),
}


def _after_faulty_day(seed: int) -> Record:
    """Measure the 20 days that follow a day of zeros, in a stream of targets around 100."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(50, 150, (1104, 1))
    y = rng.normal(X[:, 0])
    y[600:624] = 0
    model = ConformalizedQuantileRegressor(
        FromColumns(0), prefit=True, method="uacqr-p", random_state=seed
    )
    found = service.predict_stream(model.conformalize(X[:600], y[:600]), X[600:], y[600:], 24)
    return measures(y[624:], found["update"][24:])


def run(data_dir: Path | None, name: str, component: str, seed: int) -> list[Record]:
    """Return the coverage and the interval score of one table's streams, with one component off."""
    with ABLATIONS[component](), warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        if name in SOURCES:
            runs = [streams.run_series(data_dir, name, step, seed) for step in ("first", "last")]
            return [updated | {"method": component} for _, updated in runs]
        if name == "bike":
            found, y = service.bike_stream(data_dir)
            return [{"set": name, "method": component, **measures(y, found["update"])}]
        return [{"set": name, "method": component, **_after_faulty_day(seed)}]


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarize the ratios of interval scores, with a row for each component."""
    scores = pivot(runs, "interval_score")
    ratios = scores.div(scores.pop(FULL_METHOD), axis=0)
    is_series = ratios.index.str.endswith(("first", "last"))
    series = {"series: mean": geometric_mean(ratios[is_series]), "highest": ratios[is_series].max()}
    return pd.DataFrame(series).join(ratios[~is_series].T).rename_axis("component turned off")


def main() -> None:
    names = [*SOURCES, "bike", "faulty day"]
    args = table_options(__doc__, names, runs=1, others=names).parse_args()
    keys = [(name, part, seed) for seed in seeds(args) for part in ABLATIONS for name in args.sets]
    job, folder = partial(run, args.data_dir), args.out / "update_ablation"
    show(
        "Interval score relative to the full method",
        summary(run_or_resume(job, keys, folder, args.n_jobs)),
    )


if __name__ == "__main__":
    main()
