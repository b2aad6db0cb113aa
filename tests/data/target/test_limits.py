"""A limit of y is learned only with enough evidence, and is dropped or reported if contradicted."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import ResidualEnsemble, UACQRWarning
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.point_masses import PointMasses
from tests.helpers import (
    DATA,
    awkward,
    calibrated,
    covers,
    generator,
    make_data,
    mean_over_seeds,
    widths,
)


def small():
    return ResidualEnsemble(Ridge(), n_folds=2, n_estimators=20, random_state=0)


@pytest.mark.parametrize(
    ("counts", "highest"),
    [
        ([950, 68], np.inf),  # Geometric decay predicts 4.9 targets at the next value.
        ([950, 69], 1),
        ([1, 4], np.inf),
        ([1, 5], 1),
        ([20, 60, 150, 130, 40], 4),  # A rating whose top is rarer than the value below it.
        ([200, 120, 50, 20, 8], np.inf),
    ],
)
def test_a_limit_needs_counts_that_stop_abruptly(counts, highest):
    y = np.repeat(np.arange(len(counts), dtype=float), counts)
    assert (SeenTargets.from_targets(y).highest, SeenTargets.from_targets(-y).lowest) == (
        highest,
        -highest,
    )


def test_a_rare_count_is_seldom_taken_for_an_upper_limit():
    rng = generator(0)
    tops = [SeenTargets.from_targets(1.0 * rng.poisson(0.05, 1000)).highest for _ in range(300)]
    assert np.isfinite(tops).mean() < 0.01


@pytest.mark.parametrize(("n_clusters", "is_limit"), [(4, False), (5, True)])
def test_a_cluster_counts_once_for_a_limit(n_clusters, is_limit):
    y = np.repeat(np.append(np.full(n_clusters, 9.0), np.linspace(-1, 1, 40)), 8)
    seen = SeenTargets.from_targets(y, np.arange(len(y)) // 8)
    assert (seen.highest == 9) == is_limit
    assert seen.point_masses.values.tolist() == [9] * is_limit


@pytest.mark.parametrize(("count", "n_masses"), [(19, 0), (20, 1)])
def test_a_point_mass_needs_two_percent_of_the_targets(count, n_masses):
    assert (
        len(PointMasses.from_targets(np.append(np.zeros(count), 1 + np.arange(1000 - count))))
        == n_masses
    )


def test_bounds_are_valid_ratings_even_if_the_top_rating_is_rare():
    data = awkward(lambda s, rng: np.clip(np.round(rng.normal(3.1 + 0.5 * s, 0.8)), 1, 5))
    assert np.mean(data.y == 5) < 0.4 * np.mean(data.y == 4)
    model = calibrated(small(), data=data)
    assert model.y_range_ == (1, 5)
    assert set(model.predict_interval(data.X_test)[1].ravel()) == {1, 2, 3, 4, 5}


SUMMER = DATA.map(target=lambda y: y + 12)
CALLS = {
    "predict": lambda model, X: model.predict(X),
    "predict_interval": lambda model, X: model.predict_interval(X),
    "predict_quantiles": lambda model, X: model.predict_quantiles(X, 0.5),
    "predict_cdf": lambda model, X: model.predict_cdf(X, 1),
    "predict_totals": lambda model, X: model.predict_totals(X, np.arange(len(X))),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("prefit", [False, True])
def test_point_predictions_past_a_learned_limit_warn(call, prefit):
    model = calibrated(Ridge().fit(*SUMMER[:2]) if prefit else small(), data=SUMMER, prefit=prefit)
    model.conformalize(*SUMMER[2:4], clusters=np.arange(120))
    call(model, SUMMER.X_test)
    with pytest.warns(UACQRWarning, match="well past 0, a limit that was learned.*y_range"):
        call(model, SUMMER.X_test - [8, 0, 0])


@pytest.mark.parametrize(
    ("point", "count", "n_warnings"), [(-4.9, 9, 0), (-5.1, 1, 0), (-5.1, 2, 1)]
)
def test_the_limit_warning_needs_enough_predictions_far_enough_out(
    point, count, n_warnings, recwarn
):
    target = Target().with_seen_targets(
        SeenTargets.from_targets(np.arange(9.0)), "auto", by_default=False
    )
    target = target.with_leeway(y=np.array([0.0, 3.0]), points=np.array([-2.0, 3.0]))
    target.check_limits(np.append(np.full(count, point), np.ones(100 - count)))
    assert len(recwarn) == n_warnings


def test_likelihood_ratios_drop_a_lower_limit_that_no_target_attains():
    model = calibrated(small(), data=SUMMER)
    assert model.y_range_ == (0, None)
    model.conformalize(*SUMMER[2:4], likelihood_ratio=np.ones(120))
    assert model.y_range_ == (None, None)


@pytest.mark.parametrize(("y_range", "lowest"), [(None, -np.inf), ((0, None), 0)])
def test_only_a_given_limit_moves_an_infinite_bound(y_range, lowest):
    data = awkward(lambda s, rng: np.maximum(rng.normal(s + 1), 0))
    model, X = calibrated(small(), data=data, y_range=y_range), data.X_test[:5]
    model.conformalize(data.X_calib[:8], data.y_calib[:8], clusters=np.arange(8))
    found = [
        model.predict_interval(X, allow_infinite_bounds=True)[1][:, 0, 0],
        model.predict_quantiles(X, 0.01, allow_infinite_bounds=True)[:, 0],
        model.predict_totals(X, np.arange(5), allow_infinite_bounds=True)["lower_0.9"],
    ]
    assert (np.array(found) == lowest).all()


@pytest.mark.parametrize("y_range", [(None, None), (-20, 20)])
def test_quantiles_and_cdf_ignore_a_learned_limit_if_y_range_is_given(y_range):
    capped = make_data(400, 400).map(target=lambda y: np.minimum(y, 3.5))
    model, X = calibrated(small(), data=capped, y_range=y_range), np.array([[7.0, 0, 0]])
    assert model.predict_quantiles(X, 0.5)[0, 0] > 9
    assert model.predict_cdf(X, 3.5)[0] < 0.5


@pytest.mark.slow
def test_the_interval_of_a_count_contains_its_extrapolated_point_prediction():
    def weight(seed):
        data = awkward(lambda s, rng: rng.poisson(np.maximum(2 + s / 2, 0)), seed)
        model = calibrated(small(), data=data)
        points, y_pis = model.predict_interval(np.outer([10, 30, 100], [1, 0.5, 0, 0]))
        assert points[-1] > 50
        assert covers(y_pis, points).all()
        return model.ensemble_._error_model.target_forest_weight

    assert max(map(weight, range(4))) >= 0.3  # The target forest has weight for some seeds.


@pytest.mark.slow
def test_the_width_changes_gradually_with_the_fraction_of_zeros():
    """The training targets are noisier than later ones, so calibration has to narrow intervals."""

    def measure(seed):
        data, found = make_data(400, 300, 300, seed), []
        noisy = data._replace(y=data.y + 3 * generator(9 + seed).normal(size=400))
        for n_zeros in (7, 8, 39, 40):  # Zero is a point mass from 8 of 400 targets on.
            shifted = noisy.map(
                target=lambda y, n=n_zeros: np.maximum(y - np.sort(noisy.y)[n - 1], 0)
            )
            found.append(
                widths(calibrated(small(), "cqr", shifted).predict_interval(data.X_test)[1]).mean()
            )
        return max(found), *np.divide(found[::2], found[1::2])

    widest, *steps = mean_over_seeds(measure, n_seeds=12)
    assert widest < 6  # The noise of the training targets would need a width of 10.
    np.testing.assert_allclose(steps, 1, atol=0.03)
