"""What the benchmarks share: their options, resumable runs, and Markdown tables."""

import argparse
import json
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lightgbm import LGBMRegressor
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mapie_uacqr.evaluation.metrics import compute_metrics

from .datasets import DATASETS

Record = dict[str, Any]
#: Column names for the coverage within each third of the test rows, ordered by interval width.
THIRDS = ["narrow third", "middle third", "wide third"]


def options(description: str | None, *, data: bool = True) -> argparse.ArgumentParser:
    """Return a parser with the options that all benchmarks take."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("--data-dir", type=Path, help="default: download the files")
    out = Path(__file__).parent / "runs"
    parser.add_argument("--out", type=Path, default=out, help="where finished runs are kept")
    parser.add_argument("--n-jobs", type=int, default=1)
    return parser


def table_options(
    description: str | None,
    sets: Iterable[str],
    runs: int,
    others: Iterable[str] = (*DATASETS, "cbc"),
) -> argparse.ArgumentParser:
    """Return a parser for a benchmark that repeats runs on several tables.

    `sets` is the default of `--sets`, `others` holds all of its choices, and `runs` is the default
    of `--runs`.
    """
    parser = options(description)
    parser.add_argument("--sets", nargs="+", choices=list(others), default=list(sets))
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument(
        "--first-seed",
        type=int,
        default=0,
        help="the defaults were tuned on seeds from 100 upwards",
    )
    return parser


def seeds(args: argparse.Namespace) -> range:
    """Return the seed of each run."""
    return range(args.first_seed, args.first_seed + args.runs)


@contextmanager
def quietly_on_one_thread() -> Iterator[None]:
    """Use one native thread, and silence MAPIE's log and the warnings of crossing quantiles."""
    logging.disable(logging.INFO)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The quantiles cross|X does not have valid feature")
        yield


def lightgbm(seed: int, **settings: Any) -> Any:
    """Return LightGBM with its defaults, on one thread."""
    return LGBMRegressor(n_jobs=1, verbose=-1, random_state=seed, **settings)


def row_measures(y: Any, lower: Any, upper: Any) -> pd.DataFrame:
    """Return whether each row is covered, and the interval score of its 90% interval."""
    missed_by = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return pd.DataFrame(
        {"coverage": missed_by == 0, "interval_score": upper - lower + 20 * missed_by}
    )


def measures(y: np.ndarray, y_pis: np.ndarray) -> Record:
    """Return the coverage and the interval score of 90% intervals."""
    lower, upper = y_pis[:, :, 0].T
    return row_measures(y, lower, upper).mean(skipna=False).to_dict()


def worst_segment(X: pd.DataFrame, y: np.ndarray, y_pis: np.ndarray) -> float:
    """Return the coverage of the worst segment of rows, as `compare_methods` reports it.

    The segment is selected on half of the rows, and its coverage is measured on the other half.
    """
    return compute_metrics(X, y, y_pis, Fraction(1, 10))["worst_segment"]


def shortest_measures(regressor: Any, X: Any, y: np.ndarray) -> Record:
    """Return the width, coverage and interval score of a regressor's shortest 90% intervals.

    The record also has the coverage in each third of the rows by width, and the width and interval
    score of the equal-tailed intervals.
    """
    equal_tails = regressor.predict_interval(X)[1]
    y_pis = regressor.predict_interval(X, minimize_interval_width=True)[1]
    rows, widths = row_measures(y, *y_pis[:, :, 0].T), np.ptp(y_pis, axis=1)[:, 0]
    thirds = np.array_split(np.argsort(widths, kind="stable"), 3)
    return {
        "width": widths.mean(),
        "width of equal tails": np.ptp(equal_tails, axis=1).mean(),
        "score of equal tails": measures(y, equal_tails)["interval_score"],
        **rows.mean().to_dict(),
        **{
            name: rows["coverage"].iloc[part].mean()
            for name, part in zip(THIRDS, thirds, strict=True)
        },
    }


def shortest_table(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarize one model's `shortest_measures`, with a row for each data set.

    Width and interval score are relative to those of the equal-tailed intervals.
    """
    means = runs.groupby("set", sort=False).mean(numeric_only=True)
    table = means[["coverage", *THIRDS]].assign(
        width=means["width"] / means["width of equal tails"],
        interval_score=means["interval_score"] / means["score of equal tails"],
    )
    return pd.concat([table, table.agg(["mean", "median", "max"])])


def geometric_mean(values: Any) -> Any:
    """Return the geometric mean of each column."""
    return np.exp(np.log(values).mean(axis=0))


def _run_once(job: Callable[..., list[Record]], path: Path, key: tuple[Any, ...]) -> None:
    """Write the records of `job(*key)` to `path`, which appears only once they are complete."""
    partial = path.with_suffix(".partial")
    with quietly_on_one_thread():
        partial.write_text(json.dumps(job(*key)))
    partial.replace(path)


def run_or_resume(
    job: Callable[..., list[Record]], keys: list[tuple[Any, ...]], folder: Path, n_jobs: int
) -> pd.DataFrame:
    """Call `job(*key)` for each key that has no file in `folder` yet. Return all records."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {key: folder / f"{'-'.join(map(str, key))}.json" for key in keys}
    calls = [delayed(_run_once)(job, path, key) for key, path in paths.items() if not path.exists()]
    list(tqdm(Parallel(n_jobs, return_as="generator")(calls), total=len(calls), desc=folder.name))
    return pd.DataFrame([row for path in paths.values() for row in json.loads(path.read_text())])


def pivot(runs: pd.DataFrame, measure: str, statistic: str = "mean") -> pd.DataFrame:
    """Aggregate a measure over runs, with a row for each data set and a column for each method."""
    return runs.pivot_table(measure, "set", "method", statistic, sort=False, dropna=False)


def format_means(
    runs: pd.DataFrame, measure: str, paper: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return a table of "mean ± standard error", with the paper's figure in brackets if known."""
    text = pivot(runs, measure).map("{:.3f}".format)
    text += pivot(runs, measure, "sem").map(" ± {:.3f}".format)
    if paper is not None:
        known = paper.reindex_like(text).map(" ({:.3f})".format, na_action="ignore")
        text += known.astype(object).fillna("")
    return text


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown."""
    rows = [[table.index.name or "", *table.columns], ["---"] * (1 + table.shape[1])]
    rows += [[label, *row] for label, row in table.iterrows()]
    print(f"\n### {title}\n")
    for row in rows:
        print(f"| {' | '.join(f'{c:.3f}' if isinstance(c, float) else str(c) for c in row)} |")
