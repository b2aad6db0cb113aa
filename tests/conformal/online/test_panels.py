"""`update` with clusters, and one-sided bounds on totals."""

from copy import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns
from tests.helpers import generator, ignore_misses, mean_over_seeds

pytestmark = [pytest.mark.usefixtures("small_defaults"), ignore_misses]


def windows(n_windows, seed, shift=0.0):
    """Draw forecast windows of three steps, with independent normal errors of variance 1."""
    rng, rows = generator(seed), pd.DataFrame({"step": np.tile([1, 2, 3], n_windows)})
    rows["window"] = [f"{seed}-{each}" for each in np.arange(len(rows)) // 3]
    rows["forecast"] = rng.uniform(40, 60, len(rows))
    return rows.assign(y=rng.normal(rows["forecast"] + shift))


def calibrated(rows, by_step=True):
    model = ConformalizedQuantileRegressor(
        FromColumns("forecast"), prefit=True, method="uacqr-p", random_state=0
    )
    groups = rows["step"] if by_step else None
    return model.conformalize(rows[["forecast"]], rows["y"], groups=groups, clusters=rows["window"])


def update(model, rows, **options):
    groups = rows["step"] if model.groups_ else None
    X, y = rows[["forecast"]], rows["y"]
    return model.update(X, y, groups=groups, clusters=rows["window"], **options)


def totals(model, rows, **options):
    return model.predict_totals(rows[["forecast"]], rows["window"], **options)


def test_a_cluster_counts_once_however_many_rows_it_has():
    model, rows = calibrated(windows(200, 0), by_step=False), windows(40, 1, shift=2)
    repeated = pd.concat([*[rows[:3]] * 200, rows[3:]])
    few, many = (update(copy(model), each) for each in (rows, repeated))
    pd.testing.assert_frame_equal(few.stream_status(), many.stream_status())
    assert few.stream_status()["n_seen"][0] == 40
    X = rows[["forecast"]]
    np.testing.assert_allclose(few.predict_interval(X)[1], many.predict_interval(X)[1], atol=0.1)


def test_gamma_zero_equals_recalibrating_on_the_last_clusters():
    rng = generator(0)
    clusters = np.sort(rng.integers(150, size=600))
    X, y, later = (
        rng.normal(size=(600, 1)) + np.array([0, -1, 1]),
        rng.normal(size=600),
        clusters > 70,
    )
    model = ConformalizedQuantileRegressor(FromColumns(0, lower=1, upper=2), 0.9, True, "cqr")
    model.conformalize(X[~later], y[~later], clusters=clusters[~later])
    model.update(X[later], y[later], clusters=clusters[later], window=100, gamma=0)
    found, last = model.predict_interval(X)[1], clusters >= np.unique(clusters)[-100]
    model.conformalize(X[last], y[last], clusters=clusters[last])
    np.testing.assert_array_equal(found, model.predict_interval(X)[1])


def test_totals_wait_until_a_window_is_complete():
    model, rows = calibrated(windows(200, 0)), windows(80, 1, shift=3)
    before, at_once = totals(model, rows), totals(update(copy(model), rows), rows)
    for step in (1, 2):
        update(model, rows[rows["step"] == step])
    pd.testing.assert_frame_equal(totals(model, rows), before)
    pd.testing.assert_frame_equal(totals(update(model, rows[rows["step"] == 3]), rows), at_once)
    assert (at_once["upper_0.9"] > before["upper_0.9"]).all()


def test_totals_follow_a_shift_and_keep_their_point_prediction():
    model, new = calibrated(windows(200, 0)), windows(100, 99, shift=4)
    before = totals(model, new)
    for seed in range(1, 16):
        update(model, windows(50, seed, shift=4))
    found = totals(model, new, quantiles=0.95)
    pd.testing.assert_series_equal(found["prediction"], before["prediction"])
    above = found.iloc[:, 2:].sub(new.groupby("window")["forecast"].sum(), axis=0).mean()
    # The interval is still wide, to make up for the misses of the first batches.
    assert above[["lower_0.9", "upper_0.9"]].mean() == pytest.approx(12, abs=1.3)
    assert above["quantile_0.95"] == pytest.approx(stats.norm(12, 3**0.5).ppf(0.95), abs=1.3)


@pytest.mark.slow
def test_quantiles_of_totals_are_calibrated():
    def fractions_below(seed):
        new = windows(1500, seed + 100)
        sums = new.groupby("window")["y"].sum()
        found = totals(calibrated(windows(300, seed)), new, quantiles=[0.95, 0.2])
        assert list(found)[-2:] == ["quantile_0.95", "quantile_0.2"]
        return (sums <= found["quantile_0.95"]).mean(), (sums < found["quantile_0.2"]).mean()

    upper, lower = mean_over_seeds(fractions_below, 8)
    assert upper == pytest.approx(0.95, abs=0.025)
    assert lower == pytest.approx(0.2, abs=0.045)


def test_a_quantile_needs_enough_clusters():
    model, rows = calibrated(windows(100, 0)), windows(2, 1)
    with pytest.raises(ValueError, match=r"clusters: the quantile 0\.99 needs at least 99"):
        totals(model, rows, quantiles=0.99)
    found = totals(model, rows, quantiles=[0.01, 0.99], allow_infinite_bounds=True)
    assert found.iloc[0, -2:].tolist() == [-np.inf, np.inf]
