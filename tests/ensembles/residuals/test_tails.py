"""The tail quantiles that a booster fits on a large table, tested by lowering the row limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mapie_uacqr import ConformalizedQuantileRegressor, CrossConformalizedQuantileRegressor
from mapie_uacqr.ensembles.residuals import boosters
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.tails import OwnTails
from tests.helpers import calibrated, covers, generator, lightgbm, make_data, widths

LARGE = make_data(6000, 3000, 3000)
BOOSTER = lightgbm(objective="quantile", n_estimators=60, num_leaves=8)


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    monkeypatch.setattr(boosters, "_MIN_ROWS_FOR_TAILS", 6000)
    monkeypatch.setattr(boosters, "_N_HELD_OUT_ROWS", 1000)


@pytest.mark.slow
def test_switching_from_folds_to_fitted_tails_barely_changes_the_interval_score():
    fewer = LARGE._replace(X=LARGE.X[1:], y=LARGE.y[1:])
    folds, tails = (calibrated(BOOSTER, data=data) for data in (fewer, LARGE))
    assert (len(folds.ensemble_.boosters_), len(tails.ensemble_.boosters_)) == (3, 1)
    assert tails.score(*LARGE[4:]) == pytest.approx(folds.score(*LARGE[4:]), rel=0.03)


@pytest.mark.slow
def test_the_documented_attributes_and_levels_requested_after_the_fit_work():
    model = pickle.loads(pickle.dumps(calibrated(BOOSTER, data=LARGE)))
    ensemble, X = model.ensemble_, LARGE.X_test
    (median,) = ensemble.boosters_
    np.testing.assert_array_equal(median.predict(X), model.predict(X))
    assert median.get_params()["alpha"] == 0.5
    member = ensemble.predict_members(X, [0.95])[:, 0, 3]
    np.testing.assert_array_equal(ensemble.estimators_[3][1].predict(X), member)

    quantiles = [0.01, 0.05, 0.25, 0.5, 0.8, 0.95, 0.99]
    assert (np.diff(ensemble.predict_quantiles(X, quantiles)) > 0).all()
    found = model.predict_quantiles(X, quantiles)
    np.testing.assert_allclose((LARGE.y_test[:, None] <= found).mean(axis=0), quantiles, atol=0.03)
    later = ConformalizedQuantileRegressor(ensemble, 0.5, True, "uacqr-p")
    _, y_pis = later.conformalize(*LARGE[2:4]).predict_interval(X)
    assert np.abs(widths(y_pis) / (1.35 * (1.2 + 0.5 * X[:, 1])) - 1).mean() < 0.2


@pytest.mark.parametrize("method", ["base", "plus"])
@pytest.mark.slow
def test_out_of_bag_calibrates_on_the_held_out_rows(method):
    cross = CrossConformalizedQuantileRegressor(
        BOOSTER, 0.9, "uacqr-p", method, "oob", random_state=0
    )
    assert cross.fit(LARGE.X, LARGE.y).n_calib_samples == 1000
    _, y_pis = cross.predict_interval(LARGE.X_test[:1500])
    assert 0.87 < covers(y_pis, LARGE.y_test[:1500]).mean() < 0.94


@pytest.mark.slow
def test_the_boosters_tails_get_more_weight_when_their_held_out_loss_is_low():
    """Stumps find a thin noisy region where the forest has few rows, while deep trees overfit."""

    def weight(num_leaves, seed):
        rng = generator(seed)
        X = rng.uniform(size=(6000, 6))
        y = np.where(X[:, 0] > 0.97, 8, 1) * rng.normal(size=6000)
        booster = lightgbm(objective="quantile", num_leaves=num_leaves, learning_rate=0.5)
        return (
            boosters.BoosterEnsemble(booster, random_state=0)
            .fit(X, y)
            ._error_model.own_quantile_weight
        )

    stumps, deep = ([weight(num_leaves, seed) for seed in range(3)] for num_leaves in (2, 200))
    assert np.mean(stumps) > np.mean(deep) + 0.3


@pytest.mark.slow
def test_rare_and_unseen_categories_are_covered():
    def coverage(seed):
        rng = generator(seed)
        shops = np.where(
            rng.random(10_000) < 0.1, rng.integers(20, 5000, 10_000), rng.integers(20, size=10_000)
        )
        X = pd.DataFrame({"x": rng.normal(size=10_000), "shop": pd.Categorical(shops)})
        y = X["x"].to_numpy() + 3 * rng.normal(size=5000)[shops] + rng.normal(size=10_000)
        model = ConformalizedQuantileRegressor(BOOSTER, method="uacqr-p", random_state=0)
        model.fit(X[:6000], y[:6000]).conformalize(X[6000:7000], y[6000:7000])
        _, y_pis = model.predict_interval(X[7000:])
        return covers(y_pis, y[7000:])[shops[7000:] >= 20].mean()

    assert np.mean([coverage(seed) for seed in range(8)]) > 0.85


@pytest.mark.parametrize(("rows_per_cluster", "n_boosters"), [(2, 1), (500, 3)])
def test_clusters_stay_whole_and_few_clusters_fall_back_to_cross_fitting(
    rows_per_cluster, n_boosters, monkeypatch
):
    monkeypatch.setattr(boosters, "_N_HELD_OUT_ROWS", 2000)
    clusters = np.arange(6000) // rows_per_cluster
    ensemble = boosters.BoosterEnsemble(BOOSTER).fit(LARGE.X, LARGE.y, clusters=clusters)
    assert len(ensemble.boosters_) == n_boosters
    assert not np.ptp(ensemble._folds.reshape(-1, rows_per_cluster), axis=1).any()


def test_other_quantiles_are_stretched_between_the_tails_and_shifted_past_them():
    overall = stats.norm.ppf(np.linspace(0, 1, 1001).clip(1e-4, 1 - 1e-4))
    distances = Ends(np.array([[-1.0]]), np.array([[6.0]]))
    tails = OwnTails(Ends(0.05, 0.95), distances, np.array([[2.0]]), overall, weight=0.5)
    z75, z95, z99 = stats.norm.ppf([0.75, 0.95, 0.99])
    expected = [-1 - 2 * (z99 - z95), -1, -z75 / z95, 0, 6 * z75 / z95, 6, 6 + 2 * (z99 - z95)]
    found = [tails.weighted_offset(q).item() for q in (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)]
    np.testing.assert_allclose(found, 0.5 * np.array(expected), atol=1e-12)
