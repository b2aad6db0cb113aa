"""Calibrate a pretrained forecaster, starting from its own quantiles.

It needs `pip install chronos-forecasting`, and downloads amazon/chronos-bolt-tiny (35 MB).
"""

import numpy as np
import pandas as pd
import torch
from chronos import BaseChronosPipeline

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns

N_SHOPS, N_DAYS, N_STEPS, N_WINDOWS = 200, 150, 3, 6
DECILES = {decile / 10: f"p{decile}0" for decile in range(1, 10)}

rng = np.random.default_rng(0)
logs = rng.normal(4, 1, (N_SHOPS, 1)) + rng.normal(0, 0.03, (N_SHOPS, N_DAYS)).cumsum(axis=1)
sales = np.exp(logs + 0.2 * (np.arange(N_DAYS) % 7 > 4) + rng.normal(0, 0.1, logs.shape))
forecaster = BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-tiny")


def forecast(day: int) -> pd.DataFrame:
    """Return a row for each shop and step from this day on."""
    deciles, _ = forecaster.predict_quantiles(torch.tensor(sales[:, :day]), N_STEPS, list(DECILES))
    rows = pd.DataFrame(deciles.flatten(0, 1).numpy(), columns=list(DECILES.values()))
    shop, step = np.divmod(np.arange(len(rows)), N_STEPS)
    return rows.assign(shop=shop, day=day, step=step + 1, y=sales[shop, day + step])


days = N_DAYS - N_STEPS * np.arange(N_WINDOWS + 1, 0, -1)
backtest, future = pd.concat(map(forecast, days[:-1]), ignore_index=True), forecast(days[-1])

# The model gives only deciles. Its tails are extrapolated for the 95% interval.
columns = [*DECILES.values(), "step"]
model = ConformalizedQuantileRegressor(
    FromColumns("p50", quantiles=DECILES), [0.8, 0.95], True, "uacqr-p", random_state=0
)
windows = backtest[["shop", "day"]]
model.conformalize(backtest[columns], backtest["y"], groups=backtest["step"], clusters=windows)
future = future.join(model.predict_frame(future[columns], groups=future["step"]))

for name, lower, upper in [
    ("its own 80%", "p10", "p90"),
    ("calibrated 80%", "lower_0.8", "upper_0.8"),
    ("calibrated 95%", "lower_0.95", "upper_0.95"),
]:
    print(f"{name}: covers {future['y'].between(future[lower], future[upper]).mean():.0%}")
