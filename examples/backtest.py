"""Calibrate mlforecast's backtest of many series, and compare with its own conformal intervals.

It needs `pip install mlforecast lightgbm`. mlforecast holds pandas below 3.
"""

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.target_transforms import LocalStandardScaler
from mlforecast.utils import PredictionIntervals

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns

N_SHOPS, N_DAYS, N_STEPS, N_WINDOWS = 80, 200, 7, 6

# The daily sales of shops whose sizes differ by orders of magnitude.
rng = np.random.default_rng(0)
shop, day = np.divmod(np.arange(N_SHOPS * N_DAYS), N_DAYS)
drift = rng.normal(0, 0.03, (N_SHOPS, N_DAYS)).cumsum(axis=1).ravel()
logs = (
    rng.normal(5, 1.5, N_SHOPS)[shop] + drift + 0.2 * (day % 7 > 4) + rng.normal(0, 0.05, len(day))
)
sales = pd.DataFrame({"unique_id": [f"shop {each}" for each in shop], "ds": day, "y": np.exp(logs)})
past = sales[sales["ds"] < N_DAYS - N_STEPS]

forecaster = MLForecast(
    {"forecast": LGBMRegressor(verbose=-1, random_state=0)},
    freq=1,
    lags=[1, 2, 3, 7],
    target_transforms=[LocalStandardScaler()],
)
backtest = forecaster.cross_validation(past, n_windows=N_WINDOWS, h=N_STEPS, refit=False)
backtest["step"] = backtest["ds"] - backtest["cutoff"]

# Each step is calibrated separately. Errors within a window are correlated, so it is a cluster.
columns = ["forecast", "step", "unique_id"]
model = ConformalizedQuantileRegressor(
    FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
)
windows = backtest[["unique_id", "cutoff"]]
model.conformalize(backtest[columns], backtest["y"], groups=backtest["step"], clusters=windows)

forecaster.fit(past, prediction_intervals=PredictionIntervals(n_windows=N_WINDOWS, h=N_STEPS))
future = forecaster.predict(N_STEPS, level=[90]).merge(sales)
future["step"] = future["ds"] - past["ds"].max()
future = future.join(model.predict_frame(future[columns], groups=future["step"]))

for name, lower, upper in [
    ("mlforecast", "forecast-lo-90", "forecast-hi-90"),
    ("mapie-uacqr", "lower_0.9", "upper_0.9"),
]:
    coverage = future["y"].between(future[lower], future[upper]).mean()
    print(f"{name}: covers {coverage:.0%}, mean width {(future[upper] - future[lower]).mean():.0f}")
