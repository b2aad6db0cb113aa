"""Overlapping backtest windows, which repeat each other's targets, are merged into blocks."""

import numpy as np
import pandas as pd
import pytest

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns
from mapie_uacqr.data.target.windows import merge_overlapping_windows
from tests.helpers import covers, generator

pytestmark = pytest.mark.usefixtures("small_defaults")


def backtest(series, n_steps, stride):
    """Return a frame with one row per forecast step: its series, start, step, target and window."""
    starts = range(0, series.shape[1] - n_steps + 1, stride)
    keys = pd.MultiIndex.from_product([range(len(series)), starts, range(n_steps)])
    rows = keys.to_frame(index=False, name=["series", "start", "step"])
    return rows.assign(y=series[rows.series, rows.start + rows.step], window=rows.index // n_steps)


def test_windows_that_overlap_join_into_blocks_of_one_series():
    rows = backtest(generator(0).normal(size=(5, 200)), n_steps=6, stride=1)
    blocks = rows.assign(block=merge_overlapping_windows(rows.y.to_numpy(), rows.window.to_numpy()))
    assert (blocks.groupby("block").series.nunique() == 1).all()
    assert blocks.groupby("y").block.nunique().mean() < 1.4
    assert blocks.block.nunique() >= 50


@pytest.mark.parametrize("target", ["continuous", "counts"])
def test_windows_that_do_not_overlap_are_not_merged(target):
    rng = generator(0)
    series = rng.normal(size=(20, 120)) if target == "continuous" else rng.poisson(3, (20, 120))
    rows = backtest(series.astype(float), n_steps=6, stride=6)
    np.testing.assert_array_equal(
        merge_overlapping_windows(rows.y.to_numpy(), rows.window.to_numpy()), rows.window
    )


def test_a_target_that_recurs_in_many_windows_is_not_a_limit():
    rng, sizes = generator(0), np.geomspace(20, 900, 60)
    rows = backtest(sizes[:, None] * rng.normal(1, 0.05, (60, 30)), n_steps=10, stride=1)
    model = ConformalizedQuantileRegressor(
        FromColumns(0), prefit=True, method="uacqr-p", random_state=0
    )
    model.conformalize(sizes[rows.series, None], rows.y, clusters=rows.window)
    assert covers(model.predict_interval([[1400.0]])[1], 1400).all()
