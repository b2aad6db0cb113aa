"""`update` as a planner uses it: each target is known only when its time has come."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, UACQRWarning

from .common import Record, measures
from .pretrained import forecasts
from .series_tables import load, ridge, split_in_time

FEATURES = ["0.5", "step", "unique_id"]
N_BLOCKS = 5


def recent_errors(errors: np.ndarray, delay: int) -> np.ndarray:
    """Return the quantiles 0.045 and 0.955 of the last 100 errors that each row could know."""
    last = pd.Series(errors).rolling(100)
    return np.column_stack([last.quantile(q).shift(delay) for q in (0.045, 0.955)])


def follow(model: Any, X: np.ndarray, y: np.ndarray, delay: int) -> np.ndarray:
    """Predict row by row, and update with each row once `delay` rows have been predicted."""
    given = []
    for row in range(len(y)):
        given.append(model.predict_interval(X[[row]])[1])
        if (known := row + 1 - delay) >= 0:
            model.update(X[[known]], y[[known]], given=given[known])
    return np.vstack(given)


def run_series(data_dir: Path | None, name: str, step: str, seed: int) -> list[Record]:
    X, Y = (table.to_numpy() for table in load(name, data_dir))
    train, calibration, test = split_in_time(*Y.shape)
    delay = 1 if step == "first" else Y.shape[1]
    y = Y[:, delay - 1]
    model = ConformalizedQuantileRegressor(ridge(), method="uacqr-p", random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)  # They are right: these series drift.
        model.fit(X[train], y[train]).conformalize(X[calibration], y[calibration])
        points = model.predict(X)
        baseline = (points[:, None] + recent_errors(y - points, delay))[test, :, None]
        intervals = {"baseline": baseline, "update": follow(model, X[test], y[test], delay)}
    return [
        {"set": f"{name}, {step}", "method": label, **measures(y[test], y_pis)}
        for label, y_pis in intervals.items()
    ]


def _by_row(rows: pd.DataFrame) -> dict[str, Any]:
    return {"groups": rows["step"], "clusters": rows[["unique_id", "back"]]}


def _calibrated(rows: pd.DataFrame, seed: int) -> Any:
    model = ConformalizedQuantileRegressor(
        FromColumns("0.5"), prefit=True, method="uacqr-p", random_state=seed
    )
    return model.conformalize(rows[FEATURES], rows["y"], **_by_row(rows))


def run_panel(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    """The oldest blocks calibrate. Each later one is predicted, and then known."""
    table, records = forecasts(name, data_dir), []
    oldest = table["back"].max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        updated = _calibrated(table[table["back"] > oldest - N_BLOCKS], seed)
        for back in range(oldest - N_BLOCKS, -1, -1):
            block = table[table["back"] == back]
            X, y, sums = block[FEATURES], block["y"], block.groupby("unique_id")["y"].sum()
            anew = _calibrated(table[table["back"].between(back + 1, back + N_BLOCKS)], seed)
            for label, model in {"anew": anew, "update": updated}.items():
                _, y_pis = model.predict_interval(X, groups=block["step"])
                stock = model.predict_totals(X, block["unique_id"], quantiles=0.95)["quantile_0.95"]
                found = measures(y.to_numpy(), y_pis) | {"stock is enough": (sums <= stock).mean()}
                records.append({"set": name, "method": label, **found})
            updated.update(X, y, given=y_pis, **_by_row(block))
    return records
