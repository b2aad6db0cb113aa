"""Small tables: ways to use 100 or 300 rows, beside MAPIE's CV+, on every second of the eighty.

Every candidate gets the same rows. A split regressor calibrates on half of them. The other rows of
the table, up to 300, are the test rows.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from mapie.regression import CrossConformalRegressor
from sklearn.ensemble import RandomForestRegressor

import mapie_uacqr as mu

from .common import Record, measures, pivot, run_or_resume, seeds, show, table_options
from .many_ensembles import as_numbers, describe
from .many_tables import NAMES, load

SIZES = (100, 300)
N_TEST = 300
BASELINE = "MAPIE's CV+ on a random forest"


def _split(X: Any, y: Any, seed: int) -> Any:
    model = mu.ConformalizedQuantileRegressor(method="uacqr-p", random_state=seed)
    return model.fit(X[::2], y[::2]).conformalize(X[1::2], y[1::2])


def _out_of_bag(estimator: Any, X: Any, y: Any, seed: int) -> Any:
    model = mu.CrossConformalizedQuantileRegressor(
        estimator, conformity_score="uacqr-p", cv="oob", random_state=seed
    )
    return model.fit_conformalize(X, y)


def _mapie(X: Any, y: Any, seed: int) -> Any:
    forest = RandomForestRegressor(random_state=seed)
    return CrossConformalRegressor(forest, cv=5, random_state=seed).fit_conformalize(X, y)


CANDIDATES: dict[str, Callable[[Any, Any, int], Any]] = {
    BASELINE: _mapie,
    "the default forest, split": _split,
    "the default forest, out of bag": partial(_out_of_bag, None),
    "ResidualEnsemble(), out of bag": partial(_out_of_bag, mu.ResidualEnsemble()),
}


def run(data_dir: Path | None, size: int, method: str, name: str, seed: int) -> list[Record]:
    X, y = load(name, data_dir, seed)
    X, test = as_numbers(X) if method == BASELINE else X, slice(size, size + N_TEST)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UACQRWarning)
        y_pis = CANDIDATES[method](X[:size], y[:size], seed).predict_interval(X[test])[1]
    return [{"set": name, "size": size, "method": method, **measures(y[test], y_pis)}]


def main() -> None:
    args = table_options(__doc__, NAMES[::2], runs=1, others=NAMES).parse_args()
    keys = [
        (size, method, name, seed)
        for seed in seeds(args)
        for name in args.sets
        for size in SIZES
        for method in CANDIDATES
    ]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "small", args.n_jobs)
    for size, own in runs.groupby("size"):
        scores = pivot(own, "interval_score")
        table = describe(scores.div(scores[BASELINE], axis=0).fillna(1.0))
        coverage = pd.DataFrame({"mean coverage": pivot(own, "coverage").mean()})
        show(f"{size} rows: interval score over MAPIE's", table.join(coverage))


if __name__ == "__main__":
    main()
