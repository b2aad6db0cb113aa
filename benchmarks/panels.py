"""Panels of many series: UACQR-P on mlforecast's backtest, against its own conformal intervals."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns

from .common import Record, lightgbm, measures
from .series_tables import load_panel

FEATURES = ["forecast", "step", "unique_id"]


class Forecasts(NamedTuple):
    #: The forecasts and actual values of the backtest windows, which precede the test block.
    backtest: pd.DataFrame
    #: The forecasts and actual values of the test block, with mlforecast's own 90% bounds.
    test: pd.DataFrame


@cache
def forecasts(data_dir: Path | None, name: str, block: int) -> Forecasts:
    """Forecast one block of steps of each series from all earlier values. Block 0 is the last."""
    from mlforecast import MLForecast
    from mlforecast.target_transforms import LocalStandardScaler
    from mlforecast.utils import PredictionIntervals

    table, season, n_steps, n_windows = load_panel(name, data_dir)
    from_end = table.groupby("unique_id").cumcount(ascending=False)
    past = table[from_end >= (block + 1) * n_steps]
    forecaster = MLForecast(
        {"forecast": lightgbm(0)},
        freq=1,
        lags=[1, 2, 3, season],
        target_transforms=[LocalStandardScaler()],
    )
    backtest = forecaster.cross_validation(past, n_windows=n_windows, h=n_steps, refit=False)
    forecaster.fit(past, prediction_intervals=PredictionIntervals(n_windows=n_windows, h=n_steps))
    test = forecaster.predict(n_steps, level=[90]).merge(table, on=["unique_id", "ds"])
    return Forecasts(
        backtest.assign(step=backtest["ds"] - backtest["cutoff"]),
        test.assign(step=test.groupby("unique_id").cumcount() + 1),
    )


def our_intervals(backtest: pd.DataFrame, test: pd.DataFrame, seed: int) -> np.ndarray:
    """Calibrate on the backtest, with a group for each step, and return the test's intervals."""
    model = ConformalizedQuantileRegressor(
        FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=seed
    )
    windows = backtest[["unique_id", "cutoff"]]
    model.conformalize(backtest[FEATURES], backtest["y"], groups=backtest["step"], clusters=windows)
    return model.predict_interval(test[FEATURES], groups=test["step"])[1]


def run(data_dir: Path | None, name: str, block: int, seed: int) -> list[Record]:
    backtest, test = forecasts(data_dir, name, block)
    intervals = {
        "mlforecast": test[["forecast-lo-90", "forecast-hi-90"]].to_numpy()[..., None],
        "ours": our_intervals(backtest, test, seed),
    }
    y = test["y"].to_numpy()
    return [
        {"set": name, "method": label, **measures(y, y_pis)} for label, y_pis in intervals.items()
    ]
