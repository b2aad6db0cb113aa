"""After `update`, intervals shift and stretch with the recent errors, and late targets count."""

from copy import copy

import numpy as np
import pytest
from scipy import stats

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    FromColumns,
    MultiOutputConformalRegressor,
    UACQRWarning,
)
from mapie_uacqr.conformal.online.tracker import Tracker
from mapie_uacqr.estimates.adjustment import Move, Outline
from mapie_uacqr.regressors.lifecycle import state_of
from tests.helpers import (
    covers,
    generator,
    ignore_misses,
    mostly_slow,
    no_warnings,
    over_seeds,
    widths,
)

pytestmark = [pytest.mark.usefixtures("small_defaults"), ignore_misses]
N_CALIBRATION = 600


def stream(n_rows, seed=0):
    """Forecasts around 50 with their true 90% bounds, and targets with a noise of 1."""
    rng = generator(seed)
    points = rng.uniform(40, 60, N_CALIBRATION + n_rows)
    return points[:, None] + [0, -1.645, 1.645], rng.normal(points)


def calibrated(X, y, method="uacqr-p"):
    trained = FromColumns(0) if method == "uacqr-p" else FromColumns(0, lower=1, upper=2)
    model = ConformalizedQuantileRegressor(trained, prefit=True, method=method, random_state=0)
    model.conformalize(X[:N_CALIBRATION], y[:N_CALIBRATION])
    return model, X[N_CALIBRATION:], y[N_CALIBRATION:]


def follow(model, X, y, batch, *, delay=0, passes_given=True, **options):
    """Return the intervals as they were given. Targets come `delay` batches late."""
    parts, given = [slice(start, start + batch) for start in range(0, len(y), batch)], []
    for now, rows in enumerate(parts):
        given.append(model.predict_interval(X[rows], **options)[1])
        if (known := now - delay) >= 0:
            own = given[known] if passes_given else None
            model.update(X[parts[known]], y[parts[known]], given=own)
    return np.vstack(given)


def accelerating(n_rows):
    """A drift that no running mean catches up with."""
    return np.append(np.zeros(N_CALIBRATION), 3e-6 * np.arange(n_rows) ** 2)


@pytest.mark.parametrize("per_side", mostly_slow([False, True], False))
def test_the_given_intervals_keep_the_level_at_a_delay_that_todays_do_not(per_side):
    X, y = stream(4000)
    model, X, y = calibrated(X, y + accelerating(4000), "cqr")
    options = {"allow_infinite_bounds": True, "symmetric_correction": not per_side, "delay": 5}
    given, todays = (
        follow(copy(model), X, y, 40, passes_given=p, **options) for p in (True, False)
    )
    # The level's shift is the sum of the excess misses, of which 200 rows' are still on their way.
    assert covers(given, y).mean() > 0.9 - 200 / 4000
    assert covers(todays, y).mean() < covers(given, y).mean() - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_several_targets_keep_the_level_of_the_kind_that_was_given(joint):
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
def test_every_result_follows_the_errors_and_the_points_stay(shift, factor):
    X, y = stream(1400)
    model, X, y = calibrated(X, y)
    y = X[:, 0] + shift + factor * (y - X[:, 0])
    follow(model, X[:1000], y[:1000], 40)
    X, law = X[1000:], stats.norm(shift, factor)
    points, y_pis = model.predict_interval(X)
    np.testing.assert_array_equal(points, X[:, 0])
    shortest = model.predict_interval(X, minimize_interval_width=True)[1]
    for ends in (y_pis[..., 0], shortest[..., 0], model.predict_quantiles(X, [0.05, 0.95])):
        found = (ends - points[:, None]).mean(axis=0)
        assert found == pytest.approx(law.ppf([0.05, 0.95]), abs=0.8 * factor)
    assert model.predict_cdf(X, points + shift).mean() == pytest.approx(0.5, abs=0.2)


def test_a_quantile_does_not_count_a_shift_twice_when_the_intervals_begin_to_move_late():
    def share_above(seed):
        X, y = stream(3000, seed)
        is_sold = generator(seed + 100).random(len(y)) < 0.7  # The zeros make the intervals wide.
        model, X, y = calibrated(X, y * is_sold)
        y = np.maximum(y - 22, 0)
        for rows in np.split(np.arange(2000), 50):
            model.update(X[rows], y[rows], window=200)
            if state_of(model).calibration.following.trackers[0].mostly_moves:
                break
        return np.mean(y[2000:] > model.predict_quantiles(X[2000:], [0.9])[:, 0])

    assert over_seeds(share_above, n_seeds=8).low < 0.1


def test_the_band_follows_too():
    X, y = stream(1000)
    Y = y[:, None] + generator(1).normal(size=(len(y), 2))
    model = MultiOutputConformalRegressor(
        [FromColumns(0)] * 2, 0.9, True, "uacqr-p", random_state=0
    )
    before = model.conformalize(X[:600], Y[:600]).predict_interval(X, joint=True)[1]
    follow(model, X[600:], Y[600:] + np.array([10, -10]), 50, joint=True)
    moved = (model.predict_interval(X, joint=True)[1] - before).mean(axis=0)[..., 0]
    np.testing.assert_allclose(moved, [[10, 10], [-10, -10]], atol=2)


def test_without_a_drift_the_score_is_at_most_one_percent_worse():
    def ratio(seed):
        model, X, y = calibrated(*stream(1500, seed), "cqr")
        scores = []
        for y_pis in (model.predict_interval(X)[1], follow(model, X, y, 50)):
            beyond = np.maximum(y_pis[:, 0, 0] - y, 0) + np.maximum(y - y_pis[:, 1, 0], 0)
            scores.append(np.mean(widths(y_pis) + 20 * beyond))
        return scores[1] / scores[0]

    assert over_seeds(ratio).low < 1.01


@pytest.mark.parametrize(("rows", "value"), [(slice(100, 101), 1e6), (slice(120, 144), 0)])
def test_a_spike_or_a_day_of_zeros_does_not_blow_up_later_bounds(rows, value):
    model, X, y = calibrated(*stream(480))
    y[240:] += 4  # The level then asks for the largest scores.
    y[rows] = value
    assert np.abs(follow(model, X, y, 24)[..., 0] - X[:, :1]).max() < 35  # Zero is 40 off.


@pytest.mark.parametrize("method", ["cqr-r", "cqr-m"])
def test_a_few_rows_without_a_width_do_not_blow_up_bounds_after_a_jump(method):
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
    assert covers(model.update(X[:1], y[:1]).predict_interval(X)[1], y).mean() > 0.84


def test_units_change_nothing():
    X, y = stream(300)
    y[N_CALIBRATION:] += 5
    found = [
        follow(*calibrated(u * X + s, u * y + s, "cqr"), 30) for u, s in ((1, 0), (1e-9, 1e-6))
    ]
    np.testing.assert_allclose((found[1] - 1e-6) / 1e-9, found[0], rtol=1e-6)


def test_a_moved_bound_that_rests_on_zero_stays_there():
    rng = generator(0)
    X = rng.uniform(1, 2, (2000, 1))
    y = (rng.random(2000) < 0.6) * rng.gamma(4, X[:, 0])
    model, X, y = calibrated(X, y)
    y_pis = follow(model, X, 3 * y, 50)[-400:]
    assert (y_pis[:, 0] == 0).all()
    assert y_pis[:, 1, 0].mean() == pytest.approx(3 * 1.5 * stats.gamma(4).ppf(1 - 0.05 / 0.6), 0.3)


def test_a_move_never_reverses_the_order_of_targets():
    y, ones = np.linspace(-3, 12, 151).round(1), np.ones(151)
    move = Move(2 * ones, 4 * ones, 0.7 * ones, ones > 0, lowest=0, highest=9, is_whole=True)
    assert (np.diff(move.forward(y)) >= 0).all()
    assert move.forward(y)[np.isin(y, [0, 9])].tolist() == [0, 9]


def test_running_means_take_a_batch_as_they_take_its_rows():
    y = generator(0).normal(size=230)
    outline = Outline(0 * y, 0 * y + 1.645, 0 * y)
    tracker = Tracker.of(outline.take(np.arange(200)), y[:200], replays=False)
    rows = np.arange(200, 230)
    expected = np.repeat(y[:200].mean(), 3)
    for value in y[rows].clip(-2, 2):
        expected += (value - expected) / tracker.pace.of_means
    found = tracker.after(outline.take(rows), y[rows].clip(-2, 2), np.ones(30))
    np.testing.assert_allclose(found.means[1], expected)


def test_too_many_misses_are_told_once_for_a_spell_and_shown():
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
def test_at_most_one_steady_stream_in_twenty_is_warned_of(n_steps):
    """The errors of overlapping forecasts come in runs."""

    def is_warned(seed):
        X, y = stream(10_000, seed)
        errors = np.convolve(y - X[:, 0], np.ones(n_steps) / np.sqrt(n_steps), "same")
        model, X, y = calibrated(X, X[:, 0] + errors, "cqr")
        parts = np.split(np.arange(10_000), 200)
        return any(model.update(X[p], y[p]).stream_status()["is_failing"][0] for p in parts)

    # Of 20 streams that each have a chance of 0.05, more than four warn in one run of 400.
    assert sum(map(is_warned, range(20))) <= 4
