"""Targets that jump along one column, such as the numeric identifier of a place."""

import pickle

import numpy as np
import pytest
from scipy import signal
from sklearn.linear_model import Ridge

from mapie_uacqr import CrossConformalizedQuantileRegressor, ResidualEnsemble
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.error_model.adjacent import AdjacentRows, UnseenValues
from tests.helpers import (
    Data,
    calibrated,
    covers,
    generator,
    mean_over_seeds,
    swap_over_mapie,
    widths,
)

N_PLACES = 150


def places(seed, first_in_test=0):
    """Return data whose second column identifies a place, with a random effect for each place."""
    rng, parts = generator(seed), []
    levels = 3 * rng.normal(size=2 * N_PLACES)
    for n_rows, first in ((700, 0), (500, 0), (800, first_in_test)):
        place = first + rng.integers(N_PLACES, size=n_rows)
        X = np.column_stack([rng.normal(size=n_rows), place, rng.normal(size=n_rows)])
        parts += [X, 0.3 * X[:, 0] + levels[place] + 0.3 * rng.normal(size=n_rows)]
    return Data(*parts)


def small_ensemble():
    return ResidualEnsemble(Ridge(), n_folds=2, n_estimators=30, random_state=0)


def fit_adjacent_rows(X, errors, clusters=None):
    return AdjacentRows.fit(Sample(X, errors, clusters=clusters), errors, seed=0)


def test_a_row_gets_the_targets_of_the_three_nearest_rows():
    rng = generator(0)
    X, new = rng.uniform(0, 9, (400, 3)), rng.uniform(-1, 10, (50, 3))
    y = np.sin(5 * X[:, 2])
    distances = np.abs(new[:, 2:] - X[:, 2])
    nearest = ((y - y.mean()) / y.std())[np.argsort(distances)[:, :3]]
    expected = [nearest.min(axis=1), nearest.max(axis=1), nearest[:, 0], distances.min(axis=1)]
    np.testing.assert_allclose(fit_adjacent_rows(X, y).look_up(new, None).T, expected, atol=1e-3)


@pytest.mark.parametrize("n_columns", [3, 200])
def test_neither_sampling_variation_nor_row_order_selects_a_column(n_columns):
    def is_picked(seed):
        X = generator(seed).integers(25, size=(400, n_columns)).astype(float)
        return fit_adjacent_rows(X, np.sin(np.arange(400) / 60)) is not None

    assert sum(is_picked(seed) for seed in range(20)) <= 2


def test_a_clusters_own_rows_are_not_adjacent():
    X, y = places(0)[:2]
    place = X[:, 1].astype(int)
    assert fit_adjacent_rows(X, y).column == 1
    assert fit_adjacent_rows(X, y, clusters=place) is None


def test_a_training_row_never_gets_a_target_of_its_own_cluster():
    X, y = places(0)[:2]
    halves = (2 * X[:, 1] + np.arange(len(y)) % 2).astype(int)
    found = fit_adjacent_rows(X, y, clusters=halves)
    own = np.empty(len(y), dtype=np.float32)
    own[np.argsort(y)] = np.sort(found.targets)
    is_same = found.held_out_features[:, 2:3] == own
    assert is_same.any(axis=1).all()
    assert (is_same & (halves[:, None] != halves)).any(axis=1).all()


@pytest.mark.slow
def test_uacqr_p_clearly_beats_mapies_cqr_where_a_booster_misses_some_jumps():
    ratio, coverage = mean_over_seeds(lambda seed: swap_over_mapie(places(seed)))
    assert ratio < 0.5
    assert coverage > 0.87


def test_a_new_place_gets_wide_intervals_and_not_the_effect_of_the_nearest_place():
    def measure(seed):
        data = places(seed, first_in_test=N_PLACES)
        model = calibrated(small_ensemble(), data=data)
        known, new = (model.predict_interval(X)[1] for X in (data.X_calib, data.X_test))
        return widths(new).mean() / widths(known).mean(), covers(new, data.y_test).mean()

    wider, coverage = mean_over_seeds(measure)
    assert wider > 2.5
    assert coverage > 0.7


def fit_unseen_values(effects, rng):
    """Fit to eight rows for each even number, which has one of the `effects`, plus unit noise."""
    codes = rng.permutation(np.repeat(np.arange(len(effects)), 8))
    X, y = 2.0 * codes[:, None], effects[codes] + rng.normal(size=len(codes))
    return UnseenValues.fit(fit_adjacent_rows(X, y), Sample(X, y), y, y, seed=0)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_near_values_count_as_far_as_their_effects_are_correlated(correlation):
    """The effects are a first-order autoregression with variance 4."""
    rng = generator(0)
    shocks = 2 * np.sqrt(1 - correlation**2) * rng.normal(size=3000)
    found = fit_unseen_values(signal.lfilter([1], [1, -correlation], shocks), rng)
    expected = correlation / (7 / 8 + correlation / 8)  # One adjacent pair in eight is unequal.
    assert found.relative_correlation == pytest.approx(expected, abs=0.07)
    assert found.effect_variance == pytest.approx(4 * (1 - expected), rel=0.2)
    queries = np.array([[-1.0], [0], [1], [5998], [5999]])
    assert found.is_unseen(queries, None).tolist() == [True, False, True, False, True]


def test_a_column_without_ties_is_no_identifier():
    X = generator(0).uniform(0, 9, (200, 1))
    y = np.sin(5 * X[:, 0])
    assert UnseenValues.fit(fit_adjacent_rows(X, y), Sample(X, y), y, y, seed=0) is None


def test_new_places_between_the_known_ones_are_covered():
    """Known places have even numbers, and some are so rare that held-out rows lack them."""

    def coverage(seed):
        rng, parts = generator(seed), []
        levels = 3 * rng.normal(size=2 * N_PLACES)
        for n_rows, is_new in ((500, 0), (500, 0), (800, 1)):
            place = 2 * rng.integers(N_PLACES, size=n_rows) + is_new
            X = np.column_stack([rng.normal(size=n_rows), place])
            parts += [X, X[:, 0] + levels[place] + 0.3 * rng.normal(size=n_rows)]
        data = Data(*parts)
        y_pis = calibrated(small_ensemble(), data=data).predict_interval(data.X_test)[1]
        return covers(y_pis, data.y_test).mean()

    assert mean_over_seeds(coverage) > 0.85


def test_a_stored_model_gives_a_row_the_same_interval_in_any_batch():
    data = places(0)
    model = calibrated(small_ensemble(), data=data)
    assert model.ensemble_._error_model.target_forest.adjacent is not None
    some = pickle.loads(pickle.dumps(model)).predict_interval(data.X_test[::7])[1]
    np.testing.assert_array_equal(some, model.predict_interval(data.X_test)[1][::7])


@pytest.mark.slow
def test_out_of_bag_no_row_sees_its_own_target():
    def coverage(seed):
        data = places(seed)
        model = CrossConformalizedQuantileRegressor(
            small_ensemble(), 0.9, "uacqr-p", "base", "oob", random_state=seed
        )
        y_pis = model.fit_conformalize(data.X, data.y).predict_interval(data.X_test)[1]
        assert model.ensemble_._error_model.target_forest.adjacent.column == 1
        return covers(y_pis, data.y_test).mean()

    assert mean_over_seeds(coverage, n_seeds=8) > 0.89
