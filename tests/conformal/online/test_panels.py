"""`update` with clusters, and one-sided bounds on totals."""

from copy import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, UACQRWarning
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


def test_clusters_of_one_row_each_update_their_totals():
    def single_rows(n_rows, seed, shift=0.0):
        return windows(n_rows, seed, shift).query("step == 1")

    model, rows = calibrated(single_rows(200, 0), by_step=False), single_rows(80, 1, shift=3)
    before = totals(model, rows)
    assert (totals(update(model, rows), rows)["upper_0.9"] > before["upper_0.9"] + 1).all()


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


def orders(n_orders, seed):
    """Draw clusters of one to eight rows, which share an error. `step` numbers their rows."""
    rng = generator(seed)
    order = np.repeat(np.arange(n_orders), rng.integers(1, 9, n_orders))
    rows = pd.DataFrame(
        {"window": order + 1000 * seed, "forecast": rng.uniform(40, 60, len(order))}
    )
    y = rng.normal(rows["forecast"] + rng.normal(size=n_orders)[order])
    return rows.assign(y=y, step=rows.groupby("window").cumcount())


def test_clusters_of_unequal_sizes_come_whole_or_are_declared_complete():
    model, rows = calibrated(orders(150, 0), by_step=False), orders(40, 1)
    rows["is_last"] = ~rows["window"].duplicated(keep="last")
    rows = rows.sort_values(["is_last", "window"])
    whole, declared, undeclared = (
        update(copy(model), rows.sort_index(), gamma=0),
        copy(model),
        copy(model),
    )
    for _, part in rows.groupby("is_last"):
        update(declared, part, complete=part["is_last"], gamma=0)
        update(undeclared, part, gamma=0)
    pd.testing.assert_frame_equal(totals(declared, rows), totals(whole, rows))
    assert declared.stream_status().iloc[-1][["group", "n_seen"]].tolist() == ["totals", 40]
    with pytest.warns(UACQRWarning, match="same cluster in several calls.*complete="):
        totals(undeclared, rows)


def test_totals_are_judged_by_the_bounds_that_were_issued():
    model, rows = calibrated(windows(200, 0)), windows(60, 1)
    assert "totals" not in model.stream_status()["group"].tolist()
    issued = totals(model, rows)
    assert (
        update(copy(model), rows, given_totals=issued).stream_status()["recent_coverage"].iloc[-1]
        > 0.7
    )
    with pytest.warns(UACQRWarning, match="intervals for totals covered 0%"):
        status = update(model, rows, given_totals=issued + 50).stream_status().iloc[-1]
    assert (status.group, status.recent_coverage, status.is_failing) == ("totals", 0, True)


def test_bad_arguments_for_totals_are_refused():
    model, rows = calibrated(windows(100, 0)), windows(4, 1)
    for options, message in [
        ({"given_totals": totals(model, rows)[1:]}, "given_totals lacks"),
        ({"given_totals": totals(model, rows).to_numpy()}, "a frame from predict_totals"),
        ({"complete": rows["step"]}, "True or False"),
    ]:
        with pytest.raises(ValueError, match=message):
            update(model, rows, **options)
    rows = windows(100, 2)
    model.conformalize(rows[["forecast"]], rows["y"])
    with pytest.raises(ValueError, match="need clusters in conformalize"):
        update(model, rows, complete=True)


@pytest.mark.slow
def test_totals_of_a_growing_panel_keep_their_level_when_targets_are_late():
    model, issued, covered = calibrated(windows(300, 0), by_step=False), [], []
    weeks = [windows(30, week, shift=0.2 * week) for week in range(1, 41)]
    for week, rows in enumerate(weeks):
        found, sums = totals(model, rows), rows.groupby("window")["y"].sum()
        issued.append({"given": model.predict_frame(rows[["forecast"]]), "given_totals": found})
        covered.append(sums.between(found["lower_0.9"], found["upper_0.9"]).mean())
        if week >= 2:
            update(model, weeks[week - 2], **issued[week - 2])
    assert np.mean(covered[10:]) > 0.87
