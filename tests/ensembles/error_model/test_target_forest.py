"""The target forest, point masses and mixture weights: y is not a prediction plus a residual."""

from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import CrossConformalizedQuantileRegressor, ResidualEnsemble
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.ensembles.error_model.forest_settings import (
    ForestSettings,
    make_target_forest,
    unexplained_fraction,
)
from mapie_uacqr.ensembles.error_model.mixture import (
    Components,
    RowWeights,
    ValidationRows,
    select_weights,
)
from mapie_uacqr.ensembles.error_model.target_forest import RidgeFeatures
from mapie_uacqr.ensembles.forests.placement import Placement, SecondForest
from mapie_uacqr.estimates.requests import Request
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
    mean_over_seeds,
    swap_over_mapie,
    widths,
)


def small_ensemble():
    return ResidualEnsemble(Ridge(), n_folds=2, n_estimators=30, random_state=0)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_uacqr_p_matches_or_beats_mapies_cqr_on_targets_with_point_masses(name):
    ratio, coverage = mean_over_seeds(lambda seed: swap_over_mapie(awkward(TARGETS[name], seed)))
    # On claims the gain is only about 1.5%, which four seeds cannot resolve.
    assert ratio < (1.02 if name == "claims" else 1)
    assert coverage > 0.89


def test_the_target_forest_has_weight_for_a_bimodal_target_but_not_for_a_linear_one():
    rng = generator(0)
    X = rng.normal(size=(600, 3))
    linear = X @ [5, 3, 1] + 0.1 * rng.normal(size=600)
    two_modes = 10 * (X[:, 0] + rng.logistic(size=600) > 0) + 0.3 * rng.normal(size=600)
    assert small_ensemble().fit(X, linear)._error_model.target_forest is None
    ensemble = small_ensemble().fit(X, two_modes)
    assert ensemble._error_model.target_forest_weight > 0.6
    middle = X[np.abs(X[:, 0]) < 1]
    ends = ensemble.predict_members(middle, [0.05, 0.95]).mean(axis=2)
    assert np.abs(ends - [-0.4, 10.4]).mean() < 0.5


@pytest.mark.parametrize("weights", [None, 1 + np.arange(800) % 3], ids=["equal", "weighted"])
def test_both_forests_draw_the_same_rows(weights):
    noise = small_ensemble().fit(*AWKWARD["ratings"][:2], weights)._error_model
    np.testing.assert_array_equal(
        noise.forest.estimators_samples_, noise.target_forest.forest.estimators_samples_
    )


def test_a_training_rows_ridge_feature_is_its_leave_one_out_prediction():
    data = make_data(40)
    ridge = RidgeFeatures.fit(data.X, data.y[:, None], Splitter.from_clusters(len(data.y), None))
    design = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    for row in range(40):
        linear = Ridge(9, fit_intercept=False).fit(
            np.delete(design, row, 0), np.delete(data.y, row)
        )
        assert ridge.held_out_predictions[row, 0] == pytest.approx(
            linear.predict(design[[row]])[0], abs=1e-4
        )


def test_an_estimate_moves_onto_a_point_mass_only_if_that_is_its_nearest_target():
    point_masses = PointMasses.from_targets(np.array([0.0] * 20 + [2.0] * 20 + [3.0, 3.5, 9.0]))
    estimates = np.array([-0.1, 0.9, 1.1, 2.4, 2.6, 8.0, 20.0])
    assert point_masses.snapped(estimates).tolist() == [-0.1, 0, 2, 2, 2.6, 8, 20]


@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s", "cqr", "cqr-r", "dcp"])
@pytest.mark.parametrize("name", ["ratings", "counts", "claims"])
def test_a_target_is_inside_exactly_when_its_score_allows(name, method):
    data = AWKWARD[name]
    model = calibrated(small_ensemble(), method, data)
    y_pis, scores = model.predict_interval(data.X_calib)[1], model.conformity_scores_[2]
    is_point = widths(y_pis) == 0  # An empty interval is reported as a point, which can hit.
    is_allowed = scores <= paper.threshold(scores, 0.1)
    np.testing.assert_array_equal(covers(y_pis, data.y_calib)[~is_point], is_allowed[~is_point])
    assert covers(y_pis, data.y_calib)[is_allowed].all()
    assert is_point.mean() < 0.5


@ignore_means
def test_miscoverage_unused_at_a_point_mass_is_not_moved_to_the_other_end():
    """The lower end rests on zero. Without randomization, the upper end is not narrowed for it."""
    data = AWKWARD["claims"]
    plain, exact = (calibrated(small_ensemble(), data=data, randomized=r) for r in (False, True))
    assert 0.92 < covers(plain.predict_interval(data.X_test)[1], data.y_test).mean() < 0.97
    assert plain.score(*data[4:]) > exact.score(*data[4:])


@pytest.mark.parametrize(("mode", "cv"), [("plus", "oob"), ("base", "oob"), ("plus", 2)])
@pytest.mark.parametrize("method", ["uacqr-p", "cqr"])
@pytest.mark.slow
def test_cross_calibration_does_as_well_as_split_calibration(mode, cv, method):
    data = AWKWARD["ratings"]
    model = CrossConformalizedQuantileRegressor(
        small_ensemble(), 0.9, method, mode, cv, random_state=0
    )
    X, y = data.X_test[:300], data.y_test[:300]
    model.fit(data.X, data.y)
    assert covers(model.predict_interval(X)[1], y).mean() > 0.88
    assert -model.score(X, y) < -1.08 * calibrated(small_ensemble(), method, data).score(X, y)


@pytest.mark.parametrize(
    "estimator", [None, lightgbm(objective="quantile")], ids=["forest", "boost"]
)
def test_crossed_ends_of_the_built_in_forests_give_an_interval_without_a_warning(estimator):
    """Most targets are exact, so calibration narrows until the ends of those rows cross."""
    data = awkward(lambda s, rng: np.sign(s) + (np.abs(s) > 1.5) * rng.normal(size=len(s)) / 9)
    data = data._replace(y=data.y + generator(0).normal(size=800) * (data.X[:, 2] > 0))
    model = calibrated(estimator, "cqr" if estimator is None else "uacqr-s", data)
    y_pis = model.predict_interval(data.X_test)[1]
    assert (widths(y_pis) >= 0).all()
    assert covers(y_pis, data.y_test).mean() > 0.86


@pytest.mark.parametrize(("noise", "residual_leaf", "target_leaf"), [(0.1, 3, 7), (30, 6, 20)])
def test_leaves_are_small_where_the_model_explains_much(noise, residual_leaf, target_leaf):
    rng = generator(0)
    y = rng.normal(size=600)
    unexplained = unexplained_fraction(
        y + noise * rng.normal(size=600), noise * rng.normal(size=600)
    )
    forest = ForestSettings(8).make_residual_forest(
        y[:, None], unexplained, design_effect=1, seed=0
    )
    assert forest.min_samples_leaf == residual_leaf
    assert make_target_forest(forest, 600, unexplained).min_samples_leaf == target_leaf


@pytest.mark.parametrize(("n_clusters", "is_used"), [(400, True), (2, False)])
def test_with_shared_period_effects_the_target_forest_must_gain_clearly(n_clusters, is_used):
    """The target forest is exact for half of the rows, and slightly worse for the other half."""
    zeros, is_first = np.zeros(400), np.arange(400) < 200
    components = Components(zeros + 1, zeros + 1, np.where(is_first, 0.0, 1.2), own=None)
    clusters = np.arange(400) * n_clusters // 400
    rows = ValidationRows(zeros, zeros + 1, clusters, (-np.inf, np.inf))
    assert select_weights({0.95: components}, rows, has_own_distribution=False).target_forest > 0
    in_panel = select_weights(
        {0.95: components}, rows._replace(shares_period_effects=True), has_own_distribution=False
    )
    assert (in_panel.target_forest > 0) == is_used


def test_the_fallback_leaf_weight_is_the_best_one_without_the_target_forest():
    zeros = np.zeros(100)
    # Alone, the residual forest beats the marginal distribution. In a mixture with the target
    # forest, the marginal distribution's positive bias cancels that forest's negative bias.
    components = Components(
        residual_forest=zeros + 1, marginal=zeros + 9, target_forest=zeros - 7 / 9, own=None
    )
    rows = ValidationRows(zeros, zeros + 1, np.arange(100), (-np.inf, np.inf))
    weights = select_weights({0.95: components}, rows, has_own_distribution=False)
    assert (weights.target_forest, weights.leaf, weights.fallback_leaf) == (0.9, 0.25, 1.0)


def test_prediction_uses_the_same_mixture_as_the_search_for_its_weights():
    point, scale, in_leaf, target, own_quantile = generator(0).uniform(1, 2, (5, 20))
    leaf, target_forest, own, marginal = 0.75, 0.4, 0.3, 1.7
    components = Components(point + scale * in_leaf, point + scale * marginal, target, own_quantile)
    weights = RowWeights.from_proximity(
        *np.ones((2, 20)),
        leaf=leaf,
        fallback_leaf=0.25,
        target_forest=(1 - own) * target_forest,
        own=own,
    )

    def table_of(quantiles):
        return SimpleNamespace(pooled=lambda *_: quantiles[:, None])

    leaves = np.zeros((20, 1), dtype=int)
    placement = Placement(
        table_of(in_leaf),
        leaves,
        offsets=weights.point_term(point[:, None]),
        scale=weights.leaf_coefficient(scale[:, None]),
        marginal_term=lambda _: weights.marginal_term(marginal),
        second_forest=SecondForest(table_of(target), leaves, weights.target_forest),
        own_term=lambda _: own * (own_quantile - point)[:, None],
    )
    found = placement.estimates(Request(baseline=(0.95,))).baseline[0.95]
    of_residuals = leaf * components.residual_forest + (1 - leaf) * components.marginal
    expected = (1 - own) * ((1 - target_forest) * of_residuals + target_forest * target)
    np.testing.assert_allclose(found, expected + own * own_quantile)
    np.testing.assert_allclose(np.diag(weights.average(components)), found)
