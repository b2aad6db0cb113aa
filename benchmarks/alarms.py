"""The false alarm rate and the cost of the checks for serial correlation and duplicate rows.

Rows are drawn without replacement from each table, so they are exchangeable. They are passed
shuffled, or sorted by their first numeric feature. The model is `MapieQuantileRegressor` with
UACQR-P on a quantile LightGBM. A `--data-dir` must hold the paper's tables, and those of
`benchmarks.field` in a subfolder `field`.
"""

import cProfile
import pstats
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mapie_uacqr import MapieQuantileRegressor, UACQRWarning

from .common import Record, lightgbm, pivot, run_or_resume, seeds, show, table_options
from .datasets import DATASETS, subsample
from .field_tables import SOURCES, load

N_ROWS = 3000
#: The file and the name of each function whose profiled time counts towards the checks.
CHECKS = [
    ("serial_correlation.py", "check_serial_correlation"),
    ("duplicates.py", "check"),
    ("duplicates.py", "from_sample"),
]


def draw(data_dir: Path | None, name: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return X and y of up to `N_ROWS` random rows of a table."""
    if name in SOURCES:
        X, y, _ = load(name, data_dir and data_dir / "field")
    else:
        X, y = subsample(name, data_dir, seed, 10**6)
    rows = np.random.default_rng(seed).permutation(len(y))[:N_ROWS]
    return pd.DataFrame(X).iloc[rows].reset_index(drop=True), y[rows]


def run(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    """Return, for each row order, whether `fit` warns and the checks' fraction of its time."""
    X, y = draw(data_dir, name, seed)
    by_feature = np.argsort(X.select_dtypes("number").iloc[:, 0].to_numpy(), kind="stable")
    records = []
    for order, rows in {"shuffled": np.arange(len(y)), "sorted": by_feature}.items():
        model = MapieQuantileRegressor(
            lightgbm(seed, objective="quantile"), "uacqr-p", random_state=seed
        )
        with warnings.catch_warnings(record=True) as caught, cProfile.Profile() as profile:
            warnings.simplefilter("always", UACQRWarning)
            model.fit(X.iloc[rows], y[rows])
        times = pstats.Stats(profile).stats
        in_checks = sum(
            cumulative
            for (file, _, function), (*_, cumulative, _) in times.items()
            if (Path(file).name, function) in CHECKS
        )
        records.append(
            {
                "set": name,
                "method": order,
                "alarm": float(any("Pass clusters" in str(each.message) for each in caught)),
                "time": in_checks / pstats.Stats(profile).total_tt,
            }
        )
    return records


def main() -> None:
    tables = [*DATASETS, *SOURCES]
    args = table_options(__doc__, tables, runs=10, others=tables).parse_args()
    keys = [(name, seed) for seed in seeds(args) for name in args.sets]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "alarms", args.n_jobs)
    show("Fraction of the fits that warn", pivot(runs, "alarm"))
    show("Fraction of a fit's time spent in the checks", pivot(runs, "time"))


if __name__ == "__main__":
    main()
