"""Overlapping backtest windows, which repeat each other's targets, give a warning."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    FromColumns,
    UACQRWarning,
)
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.windows import are_overlapping_windows
from tests.helpers import covers, forest, generator

pytestmark = pytest.mark.usefixtures("small_defaults")


def backtest(series, steps, stride=1):
    """Return a frame with one row per forecast step: its series, start, step, target and window."""
    starts = range(0, series.shape[1] - max(steps), stride)
    keys = pd.MultiIndex.from_product([range(len(series)), starts, steps])
    rows = keys.to_frame(index=False, name=["series", "start", "step"])
    y = series[rows.series, rows.start + rows.step].astype(float)
    return rows.assign(y=y, window=rows.index // len(steps))


def overlap(y, clusters):
    return are_overlapping_windows(np.asarray(y, dtype=float), pd.factorize(clusters)[0])


def from_columns():
    return ConformalizedQuantileRegressor(FromColumns(0), 0.9, True, "uacqr-p", random_state=0)


@pytest.mark.parametrize("steps", [range(6), [7, 14, 21], [7, 14], [1, 7, 28]], ids=str)
def test_overlap_is_found_with_any_steps_and_with_interleaved_windows(steps):
    rows = backtest(generator(0).normal(size=(2, 100)), steps)
    for each in (rows, rows.sort_values("step")):
        assert overlap(each.y, each.window)


@pytest.mark.parametrize("target", ["continuous", "counts"])
def test_only_windows_that_overlap_are_reported_and_not_their_blocks(target):
    rng = generator(0)
    series = rng.normal(size=(20, 120)) if target == "continuous" else rng.poisson(3, (20, 120))
    apart, rows = backtest(series, range(7), stride=7), backtest(series, range(7))
    assert not overlap(apart.y, apart.window)
    assert overlap(rows.y, rows.window)
    assert not overlap(rows.y, 100 * rows.series + rows.start // 21)


@pytest.mark.parametrize("sizes", [[8] * 300 + [300], [2] * 50, [200] * 3, range(1, 40)], ids=len)
def test_independent_clusters_of_ratings_counts_or_countdowns_are_not_reported(sizes):
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    positions = np.arange(len(clusters)) - clusters.searchsorted(clusters)
    for seed in range(10):
        rng = generator(seed)
        effects = rng.normal(size=len(sizes))[clusters]
        for y in (
            np.clip(np.round(rng.normal(3 + effects)), 1, 5),
            rng.poisson(np.exp(1 + effects)),
            rng.poisson(30 / (1 + positions)),
            rng.integers(300, 400, len(sizes))[clusters] - positions,
        ):
            assert not overlap(y, clusters)


def test_memory_is_linear_in_the_rows():
    clusters = np.repeat(np.arange(3001), [8] * 3000 + [6000])
    y = generator(0).poisson(3, len(clusters))
    tracemalloc.start()
    overlap(y, clusters)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 300 * len(y)


@pytest.mark.parametrize("cv", [3, "oob"])
def test_the_cross_conformal_regressor_warns(cv):
    rows = backtest(generator(0).normal(size=(1, 80)), range(4))
    model = CrossConformalizedQuantileRegressor(forest(), 0.9, "uacqr-p", cv=cv, random_state=0)
    with pytest.warns(UACQRWarning, match="overlapping windows"):
        model.fit_conformalize(rows[["start", "step"]], rows.y, clusters=rows.window)


def test_the_split_of_the_calibration_rows_does_not_depend_on_y():
    rows = backtest(generator(0).normal(size=(2, 100)), range(6))
    X = generator(1).normal(0, 0.1, (len(rows), 1))
    with pytest.warns(UACQRWarning, match="overlapping windows"):
        model = from_columns().conformalize(X, rows.y, clusters=rows.window)
    other = from_columns().conformalize(X, generator(2).normal(size=len(X)), clusters=rows.window)
    assert model.n_calib_samples == other.n_calib_samples == len(rows) / 2


@pytest.mark.slow
def test_a_target_that_recurs_in_many_windows_is_not_a_limit():
    rng, sizes = generator(0), np.geomspace(20, 900, 60)
    rows = backtest(sizes[:, None] * rng.normal(1, 0.05, (60, 30)), range(10))
    with pytest.warns(UACQRWarning, match="overlapping windows"):
        model = from_columns().conformalize(sizes[rows.series, None], rows.y, clusters=rows.window)
    assert covers(model.predict_interval([[1400.0]])[1], 1400).all()


def test_a_real_limit_is_still_learned_from_overlapping_windows():
    rows = backtest(np.minimum(generator(0).normal(size=(2, 100)), 1), range(6))
    assert overlap(rows.y, rows.window)
    assert SeenTargets.from_targets(rows.y.to_numpy(), rows.window.to_numpy()).highest == 1
