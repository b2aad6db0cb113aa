"""Targets that are not a point plus a residual: a second forest, and point masses."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import CrossConformalizedQuantileRegressor, ResidualEnsemble
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.ensembles.error_model.forest_settings import (
    ForestSettings,
    on_y,
    unexplained_share,
)
from mapie_uacqr.ensembles.error_model.mixture import Candidates, Judged, best_mix
from mapie_uacqr.ensembles.error_model.target_forest import Guide
from tests.conformance import paper
from tests.helpers import (
    AWKWARD,
    TARGETS,
    awkward,
    calibrated,
    covers,
    generator,
    ignore_means,
    lightgbm,
    make_data,
    over_seeds,
    swap_over_mapie,
    widths,
)


def small():
    return ResidualEnsemble(Ridge(), n_folds=2, n_estimators=30, random_state=0)


@pytest.mark.parametrize("name", AWKWARD)
def test_the_swap_beats_mapies_cqr(name):
    ratio, coverage = over_seeds(lambda seed: swap_over_mapie(awkward(TARGETS[name], seed)))
    assert ratio.low < 1
    assert coverage.high > 0.89


def test_the_forest_on_y_has_weight_only_where_residuals_blur_the_target():
    rng = generator(0)
    X = rng.normal(size=(600, 3))
    line = X @ [5, 3, 1] + 0.1 * rng.normal(size=600)
    two_modes = 10 * (X[:, 0] + rng.logistic(size=600) > 0) + 0.3 * rng.normal(size=600)
    assert small().fit(X, line)._noise.direct is None
    ensemble = small().fit(X, two_modes)
    assert ensemble._noise.direct_weight > 0.6
    middle = X[np.abs(X[:, 0]) < 1]
    ends = ensemble.predict_members(middle, [0.05, 0.95]).mean(axis=2)
    assert np.abs(ends - [-0.4, 10.4]).mean() < 0.5


@pytest.mark.parametrize("weights", [None, 1 + np.arange(800) % 3], ids=["equal", "weighted"])
def test_both_forests_draw_the_same_rows(weights):
    noise = small().fit(*AWKWARD["ratings"][:2], weights)._noise
    np.testing.assert_array_equal(
        noise.forest.estimators_samples_, noise.direct.forest.estimators_samples_
    )


def test_a_training_rows_guide_is_the_line_of_all_other_rows():
    data = make_data(40)
    guide = Guide.of(data.X, data.y[:, None], Splitter.of(len(data.y), None))
    design = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    for row in range(40):
        line = Ridge(9, fit_intercept=False).fit(np.delete(design, row, 0), np.delete(data.y, row))
        assert guide.held_out[row, 0] == pytest.approx(line.predict(design[[row]])[0], abs=1e-4)


def test_an_estimate_moves_onto_a_pile_only_if_that_is_its_nearest_target():
    point_masses = PointMasses.of(np.array([0.0] * 20 + [2.0] * 20 + [3.0, 3.5, 9.0]))
    estimates = np.array([-0.1, 0.9, 1.1, 2.4, 2.6, 8.0, 20.0])
    assert point_masses.snapped(estimates).tolist() == [-0.1, 0, 2, 2, 2.6, 8, 20]


@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s", "cqr", "cqr-r", "dcp"])
@pytest.mark.parametrize("name", ["ratings", "counts", "claims"])
def test_a_target_is_inside_exactly_when_its_score_allows(name, method):
    data = AWKWARD[name]
    model = calibrated(small(), method, data)
    y_pis, scores = model.predict_interval(data.X_calib)[1], model.conformity_scores_[2]
    is_point = widths(y_pis) == 0  # An empty interval is reported as a point, which can hit.
    is_allowed = scores <= paper.threshold(scores, 0.1)
    np.testing.assert_array_equal(covers(y_pis, data.y_calib)[~is_point], is_allowed[~is_point])
    assert covers(y_pis, data.y_calib)[is_allowed].all()
    assert is_point.mean() < 0.5


@ignore_means
def test_an_end_that_cannot_miss_does_not_hand_its_misses_to_the_other():
    """The lower end rests on zero. Unless it is randomized, the upper stays near its quantile."""
    data = AWKWARD["claims"]
    plain, exact = (calibrated(small(), data=data, randomized=r) for r in (False, True))
    assert 0.92 < covers(plain.predict_interval(data.X_test)[1], data.y_test).mean() < 0.97
    assert plain.score(*data[4:]) > exact.score(*data[4:])


@pytest.mark.parametrize(("mode", "cv"), [("plus", "oob"), ("base", "oob"), ("plus", 2)])
@pytest.mark.parametrize("method", ["uacqr-p", "cqr"])
@pytest.mark.slow
def test_across_rows_it_does_as_well_as_a_split(mode, cv, method):
    data = AWKWARD["ratings"]
    model = CrossConformalizedQuantileRegressor(small(), 0.9, method, mode, cv, random_state=0)
    X, y = data.X_test[:300], data.y_test[:300]
    model.fit(data.X, data.y)
    assert covers(model.predict_interval(X)[1], y).mean() > 0.88
    assert -model.score(X, y) < -1.08 * calibrated(small(), method, data).score(X, y)


@pytest.mark.parametrize(
    "estimator", [None, lightgbm(objective="quantile")], ids=["forest", "boost"]
)
def test_ends_that_cross_on_our_own_trees_give_an_interval_in_silence(estimator):
    """Most targets are exact, so calibration narrows until the ends of those rows cross."""
    data = awkward(lambda s, rng: np.sign(s) + (np.abs(s) > 1.5) * rng.normal(size=len(s)) / 9)
    data = data._replace(y=data.y + generator(0).normal(size=800) * (data.X[:, 2] > 0))
    model = calibrated(estimator, "cqr" if estimator is None else "uacqr-s", data)
    y_pis = model.predict_interval(data.X_test)[1]
    assert (widths(y_pis) >= 0).all()
    assert covers(y_pis, data.y_test).mean() > 0.86


@pytest.mark.parametrize(("noise", "of_residuals", "of_y"), [(0.1, 3, 7), (30, 6, 20)])
def test_leaves_are_small_where_the_model_explains_much(noise, of_residuals, of_y):
    rng = generator(0)
    y = rng.normal(size=600)
    unexplained = unexplained_share(y + noise * rng.normal(size=600), noise * rng.normal(size=600))
    forest = ForestSettings(8).on_residuals(y[:, None], unexplained, rows_worth_one=1, seed=0)
    assert forest.min_samples_leaf == of_residuals
    assert on_y(forest, 600, unexplained).min_samples_leaf == of_y


@pytest.mark.parametrize(("n_clusters", "is_used"), [(400, True), (2, False)])
def test_among_rows_that_share_their_luck_the_forest_on_y_must_gain_clearly(n_clusters, is_used):
    """It is right for the first half of the rows, and a little worse for the others."""
    zeros, is_first = np.zeros(400), np.arange(400) < 200
    candidates = Candidates(zeros + 1, zeros + 1, np.where(is_first, 0.0, 1.2), own=None)
    clusters = np.arange(400) * n_clusters // 400
    rows = Judged(zeros, zeros + 1, clusters, (-np.inf, np.inf))
    assert best_mix({0.95: candidates}, rows, starts_from_own=False).direct > 0
    wary = best_mix({0.95: candidates}, rows._replace(share_luck=True), starts_from_own=False)
    assert (wary.direct > 0) == is_used


def test_where_the_forest_on_y_fades_the_leaves_get_the_weight_that_suits_them_alone():
    zeros = np.zeros(100)
    # The leaves alone are best, and beside the forest on y the common law evens its error out.
    candidates = Candidates(of_leaves=zeros + 1, common=zeros + 9, direct=zeros - 7 / 9, own=None)
    rows = Judged(zeros, zeros + 1, np.arange(100), (-np.inf, np.inf))
    mix = best_mix({0.95: candidates}, rows, starts_from_own=False)
    assert (mix.direct, mix.leaf, mix.leaf_alone) == (0.9, 0.25, 1.0)
