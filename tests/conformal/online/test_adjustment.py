"""The online location-scale adjustment, delayed targets, and the undercoverage warning."""

from copy import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    FromColumns,
    MultiOutputConformalRegressor,
    UACQRWarning,
)
from mapie_uacqr.conformal.online.tracker import CentralIntervals, Tracker
from mapie_uacqr.estimates.adjustment import Adjustment
from mapie_uacqr.regressors.lifecycle import state_of
from tests.helpers import (
    covers,
    generator,
    ignore_misses,
    mean_over_seeds,
    mostly_slow,
    no_warnings,
    widths,
)

pytestmark = [pytest.mark.usefixtures("small_defaults"), ignore_misses]
N_CALIBRATION = 600


def stream(n_rows, seed=0):
    """Return forecasts around 50 with their true 90% bounds, and targets with N(0, 1) noise."""
    rng = generator(seed)
    points = rng.uniform(40, 60, N_CALIBRATION + n_rows)
    return points[:, None] + [0, -1.645, 1.645], rng.normal(points)


def calibrated(X, y, method="uacqr-p"):
    trained = FromColumns(0) if method == "uacqr-p" else FromColumns(0, lower=1, upper=2)
    model = ConformalizedQuantileRegressor(trained, prefit=True, method=method, random_state=0)
    model.conformalize(X[:N_CALIBRATION], y[:N_CALIBRATION])
    return model, X[N_CALIBRATION:], y[N_CALIBRATION:]


def follow(model, X, y, batch, *, delay=0, passes_given=True, **options):
    """Predict and update in batches, with targets `delay` batches late. Return the intervals."""
    parts, given = [slice(start, start + batch) for start in range(0, len(y), batch)], []
    for now, rows in enumerate(parts):
        given.append(model.predict_interval(X[rows], **options)[1])
        if (known := now - delay) >= 0:
            own = given[known] if passes_given else None
            model.update(X[parts[known]], y[parts[known]], given=own)
    return np.vstack(given)


def accelerating(n_rows):
    """Return a quadratic drift, with which no moving average catches up."""
    return np.append(np.zeros(N_CALIBRATION), 3e-6 * np.arange(n_rows) ** 2)


@pytest.mark.parametrize("per_side", mostly_slow([False, True], False))
@pytest.mark.slow
def test_passing_the_issued_intervals_keeps_coverage_when_targets_are_delayed(per_side):
    X, y = stream(4000)
    model, X, y = calibrated(X, y + accelerating(4000), "cqr")
    options = {"allow_infinite_bounds": True, "symmetric_correction": not per_side, "delay": 5}
    given, current = (
        follow(copy(model), X, y, 40, passes_given=p, **options) for p in (True, False)
    )
    # Adaptive conformal inference compensates for all misses but those of the 200 delayed rows.
    assert covers(given, y).mean() > 0.9 - 200 / 4000
    assert covers(current, y).mean() < covers(given, y).mean() - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_several_targets_keep_the_marginal_or_joint_coverage_of_the_issued_intervals(joint):
    X, y = stream(4000)
    Y = y[:, None] + generator(1).normal(size=(len(y), 2)) + accelerating(4000)[:, None]
    model = MultiOutputConformalRegressor([FromColumns(0, lower=1, upper=2)] * 2, 0.9, True, "cqr")
    model.conformalize(X[:N_CALIBRATION], Y[:N_CALIBRATION])
    X, Y = X[N_CALIBRATION:], Y[N_CALIBRATION:]
    given = follow(model, X, Y, 50, delay=4, joint=joint, allow_infinite_bounds=True)[..., 0]
    inside = (given[..., 0] <= Y) & (given[..., 1] >= Y)
    held = inside.all(axis=1) if joint else inside[:, 0]
    assert held.mean() > 0.9 - 200 / 4000
    status = model.stream_status().set_index("target").loc["band" if joint else "y0"]
    assert status["recent_coverage"] == pytest.approx(held[-300:-200].mean())


def test_given_is_read_from_a_frame_or_without_its_last_axis_and_must_be_intervals():
    model, X, y = calibrated(*stream(50))
    y_pis, found = model.predict_interval(X)[1], []
    for given in (y_pis, y_pis[..., 0], model.predict_frame(X)):
        found.append(copy(model).update(X, y + 1, given=given).stream_status())
    assert all(status.equals(found[0]) for status in found)
    assert found[0]["recent_coverage"][0] == pytest.approx(covers(y_pis, y + 1).mean())
    for given in (y_pis[1:], y_pis[:, ::-1], np.nan * y_pis, "y_pis"):
        with pytest.raises(ValueError, match="given must hold"):
            model.update(X, y, given=given)


@pytest.mark.parametrize(("shift", "factor"), [(8, 1), (0, 4), (-8, 0.25)])
def test_intervals_quantiles_and_cdf_follow_a_drift_but_point_predictions_do_not(shift, factor):
    X, y = stream(1400)
    model, X, y = calibrated(X, y)
    y = X[:, 0] + shift + factor * (y - X[:, 0])
    follow(model, X[:1000], y[:1000], 40)
    X, noise = X[1000:], stats.norm(shift, factor)
    points, y_pis = model.predict_interval(X)
    np.testing.assert_array_equal(points, X[:, 0])
    shortest = model.predict_interval(X, minimize_interval_width=True)[1]
    for ends in (y_pis[..., 0], shortest[..., 0], model.predict_quantiles(X, [0.05, 0.95])):
        found = (ends - points[:, None]).mean(axis=0)
        assert found == pytest.approx(noise.ppf([0.05, 0.95]), abs=0.8 * factor)
    assert model.predict_cdf(X, points + shift).mean() == pytest.approx(0.5, abs=0.2)


@pytest.mark.slow
def test_a_quantile_does_not_count_a_shift_twice_when_the_adjustment_starts_late():
    """If the shift is counted twice, about 0.45 of the targets lie above the 0.9 quantile."""

    def fraction_above(seed):
        X, y = stream(3000, seed)
        is_sold = generator(seed + 100).random(len(y)) < 0.7  # The zeros make the intervals wide.
        model, X, y = calibrated(X, y * is_sold)
        y = np.maximum(y - 22, 0)
        for rows in np.split(np.arange(2000), 50):
            model.update(X[rows], y[rows], window=200)
            if state_of(model).calibration.online_adjustment.trackers[0].weight > 0.5:
                break
        return np.mean(y[2000:] > model.predict_quantiles(X[2000:], [0.9])[:, 0])

    assert mean_over_seeds(fraction_above, n_seeds=8) < 0.2


@pytest.mark.slow
def test_the_simultaneous_band_follows_each_targets_shift():
    X, y = stream(1000)
    Y = y[:, None] + generator(1).normal(size=(len(y), 2))
    model = MultiOutputConformalRegressor(
        [FromColumns(0)] * 2, 0.9, True, "uacqr-p", random_state=0
    )
    before = model.conformalize(X[:600], Y[:600]).predict_interval(X, joint=True)[1]
    follow(model, X[600:], Y[600:] + np.array([10, -10]), 50, joint=True)
    moved = (model.predict_interval(X, joint=True)[1] - before).mean(axis=0)[..., 0]
    np.testing.assert_allclose(moved, [[10, 10], [-10, -10]], atol=2)


@pytest.mark.slow
def test_without_a_drift_the_interval_score_is_at_most_one_percent_worse():
    def ratio(seed):
        model, X, y = calibrated(*stream(1500, seed), "cqr")
        left_alone = interval_score(model.predict_interval(X)[1], y)
        return interval_score(follow(model, X, y, 50), y) / left_alone

    assert mean_over_seeds(ratio, n_seeds=8) < 1.01


@pytest.mark.parametrize(("rows", "value"), [(slice(100, 101), 1e6), (slice(120, 144), 0)])
def test_a_spike_or_a_day_of_zeros_does_not_inflate_later_bounds(rows, value):
    model, X, y = calibrated(*stream(480))
    y[240:] += 4  # The jump drives the threshold up to the largest stored score.
    y[rows] = value
    assert (
        np.abs(follow(model, X, y, 24)[..., 0] - X[:, :1]).max() < 35
    )  # A zero is 40 or more away.


@pytest.mark.parametrize("method", ["cqr-r", "cqr-m"])
def test_a_few_rows_of_zero_width_do_not_inflate_bounds_after_a_jump(method):
    X, y = stream(480)
    X[::50, 1:] = X[::50, :1]
    model, X, y = calibrated(X, y, method)
    y[120:] += 6
    assert np.abs(follow(model, X, y, 24)[..., 0] - X[:, :1]).max() < 35


@pytest.mark.parametrize("key", [lambda errors: errors, lambda errors: -np.abs(errors)])
def test_sorted_calibration_rows_are_not_taken_for_a_drift(key):
    X, y = stream(2000)
    order = np.argsort(key((y - X[:, 0])[:N_CALIBRATION]))
    X[:N_CALIBRATION], y[:N_CALIBRATION] = X[order], y[order]
    model, X, y = calibrated(X, y, "cqr")
    for row in (0, (y - X[:, 0]).argmax(), np.abs(y - X[:, 0]).argmin()):
        y_pis = copy(model).update(X[[row]], y[[row]]).predict_interval(X)[1]
        assert covers(y_pis, y).mean() > 0.84


def interval_score(y_pis, y):
    beyond = np.maximum(y_pis[:, 0, 0] - y, 0) + np.maximum(y - y_pis[:, 1, 0], 0)
    return np.mean(widths(y_pis) + 20 * beyond)


@pytest.mark.parametrize("per_side", mostly_slow([False, True], False))
@pytest.mark.parametrize("delay", [0, 2, 9])
def test_the_delay_is_found_from_the_issued_intervals(delay, per_side):
    model, X, y = calibrated(*stream(1200), "cqr")
    y += 4 * np.sin(np.arange(1200) / 150) ** 2
    follow(model, X, y, 30, delay=delay, symmetric_correction=not per_side)
    found = state_of(model).calibration.delay
    assert found == pytest.approx(delay, abs=delay / 4)
    assert state_of(model.update(X[:30], y[:30], gamma=0)).calibration.delay == found


def test_the_band_shows_each_target_its_delay():
    X, y = stream(900)
    Y = y[:, None] + generator(1).normal(size=(len(y), 2))
    model = MultiOutputConformalRegressor([FromColumns(0, lower=1, upper=2)] * 2, 0.9, True, "cqr")
    model.conformalize(X[:600], Y[:600])
    follow(model, X[600:], Y[600:] + np.arange(900)[:, None] ** 2 / 3e4, 45, delay=4, joint=True)
    delays = [state_of(each).calibration.online_adjustment.delay for each in model.regressors_]
    assert delays == pytest.approx([4, 4], abs=1)


@pytest.mark.filterwarnings("ignore:.* of the held-out targets lie")
@pytest.mark.parametrize(("delay", "limit"), [(0, 0.9), (12, 1.1)])
def test_a_cycle_is_followed_only_if_the_targets_come_in_time(delay, limit):
    X, y = stream(1200)
    model, X, y = calibrated(X, y + 5 * np.sin(2 * np.pi * np.arange(1800) / 300), "cqr")
    left_alone = interval_score(model.predict_interval(X)[1], y)
    assert interval_score(follow(model, X, y, 12, delay=delay), y) < limit * left_alone


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "delay"), [(100, 7), (25, 28)])
def test_coverage_does_not_swing_when_targets_come_a_week_late(batch, delay):
    def lowest_coverage(seed):
        model, X, y = calibrated(*stream(8000, seed), "cqr")
        covered = covers(follow(model, X, y, batch, delay=delay), y)
        return np.convolve(covered, np.ones(500) / 500, "valid").min()

    # With a step that ignores the delay, it is about 0.74.
    assert mean_over_seeds(lowest_coverage, n_seeds=3) > 0.82


def test_a_lasting_change_in_a_minority_of_targets_reaches_intervals_and_quantiles():
    model, X, y = calibrated(*stream(4000), "cqr")
    rng = generator(1)
    y += (rng.random(4000) < 0.15) * rng.normal(30, 2, 4000)
    assert covers(follow(model, X, y, 100), y)[2000:].mean() > 0.88
    assert np.mean(y <= model.predict_quantiles(X, [0.99])[:, 0]) > 0.97


def test_a_growth_by_a_factor_shifts_large_forecasts_more_than_small_ones():
    rng = generator(0)
    X = rng.uniform(1, 20, (1600, 1)) ** 2 + [0, -20, 20]
    model, X, _ = calibrated(X, rng.normal(X[:, 0], 12), "cqr")
    follow(model, X, rng.normal(1.5 * X[:, 0], 12), 50)
    X = np.add.outer([50.0, 350.0], [0, -20, 20])
    small, large = model.predict_interval(X)[1].mean(axis=(1, 2)) - X[:, 0]
    assert large > 2 * small > 0


def test_updates_are_equivariant_to_the_units_of_y():
    X, y = stream(300)
    y[N_CALIBRATION:] += 5
    found = [
        follow(*calibrated(u * X + s, u * y + s, "cqr"), 30) for u, s in ((1, 0), (1e-9, 1e-6))
    ]
    np.testing.assert_allclose((found[1] - 1e-6) / 1e-9, found[0], rtol=1e-6)


def test_an_adjusted_bound_that_rests_on_zero_stays_there():
    rng = generator(0)
    X = rng.uniform(1, 2, (2000, 1))
    y = (rng.random(2000) < 0.6) * rng.gamma(4, X[:, 0])
    model, X, y = calibrated(X, y)
    y_pis = follow(model, X, 3 * y, 50)[-400:]
    assert (y_pis[:, 0] == 0).all()
    assert y_pis[:, 1, 0].mean() == pytest.approx(3 * 1.5 * stats.gamma(4).ppf(1 - 0.05 / 0.6), 0.3)


def test_only_the_point_masses_at_the_ends_of_the_range_are_held_fixed():
    """Ratings from 1 to 5 have five point masses, of which the middle three may be shifted."""
    rng = generator(0)
    X = rng.uniform(2, 4, (N_CALIBRATION + 1, 1))
    model, X, y = calibrated(X, np.clip(np.round(rng.normal(X[:, 0])), 1, 5))
    adjustment = state_of(model.update(X, y)).calibration.online_adjustment
    assert (adjustment.lowest, adjustment.highest) == (1, 5)


def test_an_adjustment_never_reverses_the_order_of_targets():
    y, ones = np.linspace(-3, 12, 151).round(1), np.ones(151)
    adjustment = Adjustment(
        2 * ones, 4 * ones, 0.7 * ones, ones > 0, lowest=0, highest=9, is_integer=True
    )
    assert (np.diff(adjustment.forward(y)) >= 0).all()
    assert adjustment.forward(y)[np.isin(y, [0, 9])].tolist() == [0, 9]


def test_moving_means_after_a_batch_equal_those_from_one_row_at_a_time():
    y = generator(0).normal(size=230)
    intervals = CentralIntervals(0 * y, 0 * y + 1.645, 0 * y)
    tracker = Tracker.from_calibration(intervals.take(np.arange(200)), y[:200])
    rows, spans = np.arange(200, 230), np.array([10, 30, 100])
    expected = np.array([pd.Series(y[:200]).ewm(alpha=1 / span).mean()[199] for span in spans])
    for value in y[rows].clip(-2, 2):
        expected += (value - expected) / spans
    found = tracker.updated(intervals.take(rows), y[rows].clip(-2, 2), np.ones(30))
    np.testing.assert_allclose(found.states[0, 0, 4:7], expected)


@pytest.mark.parametrize("noise", [stats.uniform(-1, 2), stats.norm(), stats.laplace()])
def test_a_candidate_of_the_right_scale_covers_90_percent_whatever_the_residuals_shape(noise):
    y, rows = noise.rvs(8000, random_state=generator(0)), np.arange(4000)
    intervals = CentralIntervals(0 * y, 0 * y + 1, 0 * y).take(rows)
    tracker, half_widths = Tracker.from_calibration(intervals, y[rows]), []
    for batch in np.split(rows, 40):
        tracker = tracker.updated(intervals.take(batch), 1.5 * y[4000 + batch], np.ones(100))
        half_widths.append(tracker.states[0, 1, 6])
    assert np.mean(half_widths[5:]) == pytest.approx(1.5 * noise.ppf(0.95), rel=0.07)


def test_a_large_calibration_set_with_periodic_noise_is_sampled_fairly():
    y = generator(0).normal(size=20_000) * np.tile([1, 5], 10_000)
    tracker = Tracker.from_calibration(CentralIntervals(0 * y, 0 * y + 1, 0 * y), y)
    assert tracker.states[0, 1, 0] == pytest.approx(np.quantile(np.abs(y), 0.9), rel=0.05)


def test_undercoverage_warns_once_per_alarm_and_shows_in_the_status():
    model, X, y = calibrated(*stream(400), "cqr")
    assert model.stream_status().iloc[0, 1:].fillna(-1).tolist() == [0.9, 0, -1, 0.1, False]
    with no_warnings(), pytest.raises(UACQRWarning):
        model.update(X[:50], y[:50] + 2.5)
    with pytest.warns(UACQRWarning, match=r"0.9 intervals covered \d+% of the last 50 rows"):
        model.update(X[:50], y[:50] + 2.5)
    with no_warnings():
        status = model.update(X[50:60], y[50:60] + 9).stream_status().iloc[0]
    assert (status.n_seen, status.is_failing, status.aimed_miss_rate) == (60, True, 0)
    follow(model, X[60:], y[60:], 34)
    assert not model.stream_status()["is_failing"][0]


@pytest.mark.slow
@pytest.mark.parametrize("n_steps", [1, 6])
def test_at_most_one_stationary_stream_in_twenty_raises_a_false_alarm(n_steps):
    """With several steps, forecasts overlap and their residuals are serially correlated."""

    def is_warned(seed):
        X, y = stream(10_000, seed)
        errors = np.convolve(y - X[:, 0], np.ones(n_steps) / np.sqrt(n_steps), "same")
        model, X, y = calibrated(X, X[:, 0] + errors, "cqr")
        parts = np.split(np.arange(10_000), 200)
        return any(model.update(X[p], y[p]).stream_status()["is_failing"][0] for p in parts)

    # At a false alarm rate of 0.05, more than 4 of 20 streams warn with probability 1 / 400.
    assert sum(map(is_warned, range(20))) <= 4


def test_a_day_of_zeros_does_not_move_the_intervals():
    model, X, y = calibrated(*stream(480))
    y[120:144] = 0
    assert np.abs(follow(model, X, y, 24)[..., 0] - X[:, :1]).max() < 8
