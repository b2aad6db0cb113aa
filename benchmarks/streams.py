"""`update` with delayed feedback: each target becomes known only once its time has passed."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, UACQRWarning

from .common import Record, measures
from .pretrained import forecasts
from .series_tables import load, ridge, split_in_time

FEATURES = ["0.5", "step", "unique_id"]
#: The number of blocks of forecasts in a calibration set.
N_BLOCKS = 5


def rolling_error_quantiles(errors: np.ndarray, delay: int) -> np.ndarray:
    """Return for each row the 0.045 and 0.955 quantiles of the last 100 errors known by then."""
    last = pd.Series(errors).rolling(100)
    return np.column_stack([last.quantile(q).shift(delay) for q in (0.045, 0.955)])


def predict_stream(model: Any, X: np.ndarray, y: np.ndarray, delay: int) -> np.ndarray:
    """Predict row by row, and update with each row once `delay` rows have been predicted."""
    given = []
    for row in range(len(y)):
        given.append(model.predict_interval(X[[row]])[1])
        if (known := row + 1 - delay) >= 0:
            model.update(X[[known]], y[[known]], given=given[known])
    return np.vstack(given)


def run_series(data_dir: Path | None, name: str, step: str, seed: int) -> list[Record]:
    """Compare `update` with rolling error quantiles, for a series' first or last forecast step."""
    X, Y = (table.to_numpy() for table in load(name, data_dir))
    train, calibration, test = split_in_time(*Y.shape)
    delay = 1 if step == "first" else Y.shape[1]
    y = Y[:, delay - 1]
    model = ConformalizedQuantileRegressor(ridge(), method="uacqr-p", random_state=seed)
    with warnings.catch_warnings():
        # The warnings are correct, and expected: these series drift.
        warnings.simplefilter("ignore", UACQRWarning)
        model.fit(X[train], y[train]).conformalize(X[calibration], y[calibration])
        points = model.predict(X)
        baseline = (points[:, None] + rolling_error_quantiles(y - points, delay))[test, :, None]
        intervals = {"baseline": baseline, "update": predict_stream(model, X[test], y[test], delay)}
    return [
        {"set": f"{name}, {step}", "method": label, **measures(y[test], y_pis)}
        for label, y_pis in intervals.items()
    ]


#: For each kind of simulated error, a function from standard normal noise and the hour to errors.
ERRORS = {
    "independent": lambda noise, hours: noise,
    "a cycle of 120 rows": lambda noise, hours: noise + 3 * np.sin(2 * np.pi * hours / 120),
    "AR(1), with 0.95": lambda noise, hours: signal.lfilter([1], [1, -0.95], noise),
    "a lasting shift of six standard deviations": lambda noise, hours: noise + 6 * (hours >= 0),
}


def run_simulated(errors: str, delay: int, seed: int) -> list[Record]:
    """Compare `update` with no updates on 240 days of hourly rows, whose targets come late.

    The 60 days before them are the calibration rows. `delay` is in rows, and each batch is a day.
    """
    rng, hours = np.random.default_rng(seed), np.arange(-1440, 5760)
    X = rng.uniform(50, 150, (len(hours), 1))
    y = X[:, 0] + ERRORS[errors](rng.normal(size=len(hours)), hours)
    model = ConformalizedQuantileRegressor(
        FromColumns(0), prefit=True, method="uacqr-p", random_state=seed
    )
    days, given = np.flatnonzero(hours >= 0).reshape(-1, 24), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        left_alone = model.conformalize(X[hours < 0], y[hours < 0]).predict_interval(X[hours >= 0])
        for today, rows in enumerate(days):
            given.append(model.predict_interval(X[rows])[1])
            if (known := today - delay // 24) >= 0:
                model.update(X[days[known]], y[days[known]], given=given[known])
    return [
        {"set": errors, "delay": delay, "method": label, **measures(y[hours >= 0], y_pis)}
        for label, y_pis in {"no updates": left_alone[1], "update": np.vstack(given)}.items()
    ]


def _groups_and_clusters(rows: pd.DataFrame) -> dict[str, Any]:
    return {"groups": rows["step"], "clusters": rows[["unique_id", "back"]]}


def _calibrated(rows: pd.DataFrame, seed: int) -> Any:
    model = ConformalizedQuantileRegressor(
        FromColumns("0.5"), prefit=True, method="uacqr-p", random_state=seed
    )
    return model.conformalize(rows[FEATURES], rows["y"], **_groups_and_clusters(rows))


def run_panel(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    """Compare `update` with recalibration on the latest blocks, for a panel of series.

    The oldest blocks are the first calibration set. Each later block is predicted, and then its
    targets become known.
    """
    table, records = forecasts(name, data_dir), []
    oldest = table["back"].max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        updated = _calibrated(table[table["back"] > oldest - N_BLOCKS], seed)
        for back in range(oldest - N_BLOCKS, -1, -1):
            block = table[table["back"] == back]
            X, y, sums = block[FEATURES], block["y"], block.groupby("unique_id")["y"].sum()
            recalibrated = _calibrated(
                table[table["back"].between(back + 1, back + N_BLOCKS)], seed
            )
            for label, model in {"recalibrated": recalibrated, "update": updated}.items():
                _, y_pis = model.predict_interval(X, groups=block["step"])
                upper_bound = model.predict_totals(X, block["unique_id"], quantiles=0.95)[
                    "quantile_0.95"
                ]
                found = measures(y.to_numpy(), y_pis) | {
                    "total within its 95% bound": (sums <= upper_bound).mean()
                }
                records.append({"set": name, "method": label, **found})
            updated.update(X, y, given=y_pis, **_groups_and_clusters(block))
    return records
