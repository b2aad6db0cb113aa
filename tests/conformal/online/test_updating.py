"""`update`: a sliding window, and adaptive conformal inference."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import ConformalizedQuantileRegressor, FromColumns, MultiOutputConformalRegressor
from mapie_uacqr.conformal.online.adjustment import OnlineAdjustment
from mapie_uacqr.conformal.online.updating import UpdateOptions, update_scores
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.estimates.ends import Ends
from tests.conformance import paper
from tests.helpers import (
    DATA,
    METHODS,
    calibrated,
    covers,
    forest,
    generator,
    ignore_crossing,
    ignore_misses,
    make_data,
    widths,
)

pytestmark = ignore_misses
STREAM = make_data(n_test=2400, seed=1)[4:]
TIME = np.linspace(0, 1, 2400)


def follow(model, X, y, batch, **options):
    """Predict each batch and then update with it. Return the predicted intervals."""
    found = []
    for rows in (slice(start, start + batch) for start in range(0, len(y), batch)):
        found.append(model.predict_interval(X[rows])[1])
        model.update(X[rows], y[rows], **options)
    return np.vstack(found)


def test_single_row_updates_match_gibbs_and_candes_on_a_window(monkeypatch):
    # Turn the online adjustment off, so that only the window and the miscoverage rate adapt.
    monkeypatch.setattr(OnlineAdjustment, "from_calibration", lambda *_: None)
    model, (X, y) = calibrated(forest(), "cqr"), DATA[4:]
    low, high = model.ensemble_.predict_quantiles(X, [0.05, 0.95]).T
    scores, alpha, y = list(model.conformity_scores_[2]), 0.1, 1.3 * y
    for row, found in enumerate(follow(model, X, y, 1, window=100, gamma=0.0137)):
        threshold = min(paper.threshold(scores, round(alpha, 9)), max(scores))
        np.testing.assert_allclose(found[:, 0], [low[row] - threshold, high[row] + threshold])
        scores = [*scores, max(low[row] - y[row], y[row] - high[row])][-100:]
        alpha += 0.0137 * (0.1 - (scores[-1] > threshold))


@pytest.mark.parametrize(("n_outliers", "expected"), [(0, 99), (3, 96), (15, 90)])
def test_the_working_rate_falls_only_until_the_outliers_alone_are_missed(n_outliers, expected):
    """The scores are 1 to 99. After 99 misses, the working rate is below zero."""
    scores = Ends(*np.tile(np.arange(1.0, 100)[:, None], (2, 1, 1)))
    old = ScoredRows.from_scores((Fraction(1, 10),), scores)
    options = UpdateOptions(missed=np.ones((99, 1), bool), window=99, gamma=0.5)
    new = update_scores(old, scores, options, is_outlier=np.arange(99) >= 99 - n_outliers)
    assert new.thresholds(1, allow_infinite=False).upper == expected
    assert new.thresholds(1, allow_infinite=True).upper == np.inf


@pytest.mark.filterwarnings("ignore:.* of the held-out targets lie")  # y is shifted on purpose.
@pytest.mark.parametrize("method", METHODS)
def test_gamma_zero_equals_recalibrating_on_the_window(method):
    model, (X, y) = calibrated(forest(), method, confidence_level=[0.9, 0.7]), STREAM
    model.update(X[:50], y[:50] + 5, gamma=0).update(X[50:200], y[50:200] + 5, window=170, gamma=0)
    found = model.predict_interval(DATA.X_test)[1], model.predict_quantiles(DATA.X_test, [0.3, 0.9])
    model.conformalize(X[30:200], y[30:200] + 5)
    np.testing.assert_array_equal(found[0], model.predict_interval(DATA.X_test)[1])
    np.testing.assert_array_equal(found[1], model.predict_quantiles(DATA.X_test, [0.3, 0.9]))


@ignore_crossing
@pytest.mark.parametrize("batch", [12, 100])
@pytest.mark.parametrize("shift", [6 * (TIME > 0.2), 6 * TIME], ids=["abrupt", "slow"])
@pytest.mark.slow
def test_the_defaults_follow_a_drift_and_widen_only_the_end_that_misses(batch, shift):
    model, X, y = calibrated(forest(), "uacqr-s"), STREAM[0], STREAM[1] + shift
    before = model.predict_interval(X)[1]
    y_pis = follow(model, X, y, batch)
    assert covers(before, y).mean() < 0.6
    assert covers(y_pis, y).mean() == pytest.approx(0.9, abs=0.025)
    assert np.isfinite(y_pis).all()
    assert np.median(widths(y_pis)) < widths(before).mean() + 2 * shift.max()
    assert y_pis[-500:, 0].mean() > before[-500:, 0].mean()
    assert model.n_calib_samples == 500


@pytest.mark.slow
def test_without_a_drift_updates_widen_intervals_by_under_five_percent():
    data = make_data(n_calib=2000)
    model = calibrated(Ridge().fit(data.X, data.y), data=data, prefit=True)
    before = widths(model.predict_interval(STREAM[0])[1]).mean()
    assert widths(follow(model, *STREAM, 40)).mean() < 1.05 * before


def test_bounds_become_infinite_only_if_allowed():
    model = calibrated(forest()).update(DATA.X_test, DATA.y_test + 50)
    assert np.isfinite(model.predict_interval(DATA.X)[1]).all()
    assert np.isinf(model.predict_interval(DATA.X, allow_infinite_bounds=True)[1]).all()


def test_each_group_has_its_own_window_and_a_new_one_can_join():
    model = calibrated(forest()).conformalize(*DATA[2:4], groups=["a", "b"] * 60)

    def intervals_for(label):
        return model.predict_interval(DATA.X, groups=[label] * 150)[1]

    a, b = intervals_for("a"), intervals_for("b")
    model.update(DATA.X_test, DATA.y_test + 5, groups=["b", "c"] * 30, window=70)
    np.testing.assert_array_equal(intervals_for("a"), a)
    assert (intervals_for("b")[:, 1] > b[:, 1]).all()
    assert np.isfinite(intervals_for("c")).all()
    assert (model.groups_, model.n_calib_samples) == (("a", "b", "c"), 60 + 70 + 30)


def test_a_pickled_model_continues_identically_and_a_failed_update_changes_nothing():
    model, (X, y) = calibrated(forest(), randomized=True), STREAM
    follow(model, X[:200], y[:200] + 2, 20)
    stored = pickle.loads(pickle.dumps(model))
    for options in (
        {"window": 3},
        {"window": 1.5},
        {"gamma": -1},
        {"gamma": "1"},
        {"groups": y[:9]},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            model.update(X[:9], y[:9], **options)
    with pytest.raises(ValueError, match="y contains NaN"):
        model.update(X[:2], [1, np.nan])
    np.testing.assert_array_equal(
        *(follow(each, X[200:400], y[200:400], 20) for each in (model, stored))
    )


@pytest.mark.slow
def test_threads_may_predict_and_update_at_once():
    model, (X, y) = calibrated(forest()), STREAM

    def work(row):
        return model.update(X[row : row + 1], y[row : row + 1]).predict_interval(DATA.X_test)[1]

    with ThreadPoolExecutor(6) as pool:
        assert np.isfinite(list(pool.map(work, range(60)))).all()
    assert model.n_calib_samples == 180


def test_many_calibration_rows_leave_gradually_unless_a_window_is_given():
    data = make_data(n_calib=900, n_test=400)
    model = calibrated(forest(), data=data)
    assert model.update(data.X_test[:1], data.y_test[:1]).n_calib_samples == 899
    assert model.update(data.X_test[1:], data.y_test[1:]).n_calib_samples == 500
    model.conformalize(data.X_calib, data.y_calib)
    assert model.update(data.X_test[:1], data.y_test[:1], window=100).n_calib_samples == 100


@pytest.mark.filterwarnings("ignore:.*held-out targets lie")
def test_updates_never_push_the_lower_bound_past_a_point_mass_at_zero():
    rng, X = generator(0), np.tile([0.0, 3.0, 1.0], (100, 1))

    def draw():
        return rng.exponential(size=100) * (rng.random(100) < 0.7)

    model = ConformalizedQuantileRegressor(FromColumns(2, lower=0, upper=1), prefit=True)
    model.conformalize(X, draw())
    assert all(model.update(X, draw()).predict_interval(X[:1])[1][0, 0] <= 0 for _ in range(40))


def test_an_empty_batch_changes_nothing():
    model = calibrated(forest())
    before = pickle.dumps(model)
    model.update(DATA.X_test[:0], DATA.y_test[:0], given=np.empty((0, 2, 1)))
    assert pickle.dumps(model) == before
    several = MultiOutputConformalRegressor(Ridge(), method="cqr").fit(DATA.X, DATA.X)
    several.conformalize(DATA.X_calib, DATA.X_calib).update(DATA.X[:0], DATA.X[:0])
    assert not several.stream_status()["n_seen"].any()


def test_one_row_can_be_a_series_or_a_dict():
    data = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    model, row = calibrated(forest(), data=data), data.X_test.iloc[0]
    scores = [
        copy(model).update(each, data.y_test[:1]).conformity_scores_
        for each in (data.X_test[:1], row, dict(row))
    ]
    np.testing.assert_array_equal(scores[1:], [scores[0]] * 2)
