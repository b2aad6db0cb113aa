"""Quantile forecasts of the two panels of series by the pretrained model amazon/chronos-2."""

from pathlib import Path

import numpy as np
import pandas as pd

from .images import DOWNLOADS
from .series_tables import PANELS, load_panel

QUANTILES = [0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
N_BLOCKS = {"beer": 10, "M4": 15}
#: The name of each panel in the cached file of forecasts.
STORED_AS = {"beer": "beer", "M4": "hourly"}
MAX_PAST_VALUES = 240


def forecast_block(name: str, back: int, data_dir: Path | None) -> pd.DataFrame:
    """Forecast one block of steps of each series. This needs the package chronos-forecasting.

    `back` counts the blocks from the end of the series, starting at 0.
    """
    from chronos import BaseChronosPipeline

    table, _, n_steps, _ = load_panel(name, data_dir)
    from_end = table.groupby("unique_id").cumcount(ascending=False)
    past = table[from_end >= (back + 1) * n_steps].groupby("unique_id")["y"]
    model = BaseChronosPipeline.from_pretrained("amazon/chronos-2")
    histories = [values.to_numpy(np.float32)[-MAX_PAST_VALUES:] for _, values in past]
    found, _ = model.predict_quantiles(histories, n_steps, QUANTILES)
    block = table[from_end // n_steps == back].reset_index(drop=True)
    steps = block.groupby("unique_id").cumcount() + 1
    block = block.assign(panel=STORED_AS[name], back=back, step=steps)
    quantiles = pd.DataFrame(np.vstack([each[0] for each in found]), columns=map(str, QUANTILES))
    return pd.concat([block.drop(columns="ds"), quantiles], axis=1)


def forecasts(name: str, data_dir: Path | None) -> pd.DataFrame:
    """Return a panel's forecasts, with a row for each series, block and step, cached on disk."""
    path = (data_dir or DOWNLOADS) / "chronos.parquet"
    if not path.exists():
        keys = [(panel, back) for panel in PANELS for back in range(N_BLOCKS[panel])]
        pd.concat([forecast_block(*key, data_dir) for key in keys]).to_parquet(path)
    table = pd.read_parquet(path)
    return table[table["panel"] == STORED_AS[name]].reset_index(drop=True)
