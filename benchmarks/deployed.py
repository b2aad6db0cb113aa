"""Coverage on the rows that a model meets after deployment, on the eighty tables.

The training and calibration rows are exchangeable. The test rows differ from them in one of three
ways: half of them lack a feature, they have new identifiers, or they come later in the file.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mapie_uacqr import UACQRWarning

from .common import Record, measures, run_or_resume, seeds, show, table_options
from .many import BASELINES, BUILDERS
from .many_tables import NAMES, Rows, cut, load

MODELS = ["quantile LightGBM", "trained LightGBM"]
#: A run counts as failed if it covers this much less than MAPIE does.
SHORTFALL = 0.1


def _hold_out(X: pd.DataFrame, y: np.ndarray, is_test: np.ndarray) -> list[Rows]:
    """Test on the marked rows, and halve the others into training and calibration rows."""
    parts = (*np.array_split(np.flatnonzero(~is_test), 2), np.flatnonzero(is_test))
    return [(X.iloc[rows], y[rows]) for rows in parts]


def missing_feature(X: pd.DataFrame, y: np.ndarray, seed: int) -> list[Rows] | None:
    """In every second test row, blank the complete numeric feature most rank-correlated with y."""
    train, calibration, (X_test, y_test) = cut(X, y)
    ranks = train[0].select_dtypes("number").dropna(axis=1).rank()
    strengths = ranks.loc[:, ranks.nunique() > 1].corrwith(pd.Series(train[1], ranks.index)).abs()
    if strengths.dropna().empty:
        return None
    X_test = X_test.copy()
    X_test.loc[X_test.index[::2], strengths.idxmax()] = np.nan
    return [train, calibration, (X_test, y_test)]


def new_identifiers(X: pd.DataFrame, y: np.ndarray, seed: int) -> list[Rows] | None:
    """Test on 30% of the values of the first numeric feature that could be an identifier.

    Such a feature has at least 40 values, three rows per value on average, and no value in more
    than a tenth of the rows.
    """
    for _, feature in X.select_dtypes("number").items():
        counts = feature.sort_index().value_counts(sort=False)
        if 40 <= len(counts) <= len(X) / 3 and counts.max() <= len(X) / 10:
            rng = np.random.default_rng(seed)
            new = rng.choice(counts.index, int(0.3 * len(counts)), replace=False)
            return _hold_out(X, y, feature.isin(new).to_numpy())
    return None


def later_rows(X: pd.DataFrame, y: np.ndarray, seed: int) -> list[Rows] | None:
    """Test on the last tenth of the file, unless the file is sorted by the target."""
    position = pd.Series(X.index).rank() - 1
    if abs(position.corr(pd.Series(y), method="spearman")) > 0.9:
        return None
    return _hold_out(X, y, (position >= 0.9 * len(X)).to_numpy())


SHIFTS: dict[str, Callable[[pd.DataFrame, np.ndarray, int], list[Rows] | None]] = {
    "missing feature": missing_feature,
    "new identifiers": new_identifiers,
    "later rows": later_rows,
}


def run(data_dir: Path | None, shift: str, method: str, name: str, seed: int) -> list[Record]:
    if (parts := SHIFTS[shift](*load(name, data_dir, seed), seed)) is None:
        return []
    train, calibration, (X, y) = parts
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UACQRWarning)
        y_pis = BUILDERS[method](train, seed).conformalize(*calibration).predict_interval(X)[1]
    found = {"warned": any(each.category is UACQRWarning for each in caught), **measures(y, y_pis)}
    return [{"shift": shift, "set": name, "seed": seed, "method": method, **found}]


def summary(runs: pd.DataFrame, model: str) -> pd.DataFrame:
    """Compare one model with its MAPIE counterpart, with a row for each kind of test rows."""
    by_run = runs.set_index(["method", "shift", "set", "seed"])
    ours, theirs = by_run.loc[model], by_run.loc[BASELINES[model]]
    failed = ours["coverage"] < theirs["coverage"] - SHORTFALL
    ratios = (ours["interval_score"] / theirs["interval_score"]).fillna(1.0)

    def by_shift(values: pd.Series, statistic: str) -> pd.Series:
        return values.groupby("shift", sort=False).agg(statistic)

    columns = {
        "runs": by_shift(failed, "size"),
        "coverage": by_shift(ours["coverage"], "mean"),
        "MAPIE's coverage": by_shift(theirs["coverage"], "mean"),
        "median score / MAPIE's": by_shift(ratios, "median"),
        "over 0.1 below MAPIE": by_shift(failed, "sum"),
        "of those, without a warning": by_shift(failed & ~ours["warned"], "sum"),
    }
    return pd.DataFrame({name: column.astype(object) for name, column in columns.items()})


def main() -> None:
    parser = table_options(__doc__, NAMES, runs=1, others=NAMES)
    parser.add_argument("--shifts", nargs="+", choices=SHIFTS, default=list(SHIFTS))
    args = parser.parse_args()
    methods = [each for model in MODELS for each in (BASELINES[model], model)]
    keys = [
        (shift, method, name, seed)
        for seed in seeds(args)
        for shift in args.shifts
        for name in args.sets
        for method in methods
    ]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "deployed", args.n_jobs)
    for model in MODELS:
        show(f"{model}, against {BASELINES[model]}", summary(runs, model))


if __name__ == "__main__":
    main()
