"""The range of y, and whether y is integer-valued, as learned from the observed targets."""

import pickle

import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.data.target.limits import SeenTargets
from tests.helpers import (
    AWKWARD,
    Tabulated,
    calibrated,
    covers,
    forest,
    generator,
    lightgbm,
    row_numbers,
    widths,
)

# These tests extrapolate on purpose, so that the predictions reach the learned limits.
pytestmark = pytest.mark.filterwarnings("ignore:.*predicts well past")

COUNTS = AWKWARD["counts"]
FAR = 3 * COUNTS.X_test[:300]


def small():
    return ResidualEnsemble(Ridge(), n_folds=2, n_estimators=20, random_state=0)


def results(model, X=FAR):
    return model.predict_interval(X)[1], model.predict_quantiles(X, [0.02, 0.4, 0.6, 0.98])


@pytest.mark.parametrize(
    ("name", "y_range", "is_whole"),
    [
        ("counts", (0, None), True),
        ("claims", (0, None), False),
        ("ratings", (1, 5), True),
        ("shares", (0, 1), False),
    ],
)
def test_the_learned_range_is_reported_and_respected(name, y_range, is_whole):
    model = pickle.loads(pickle.dumps(calibrated(small(), data=AWKWARD[name])))
    assert (model.y_range_, model.whole_numbers_) == (y_range, is_whole)
    for values in (*results(model), model.predict(FAR)):
        assert y_range[0] <= values.min() < values.max() <= (y_range[1] or np.inf)
        assert (values % 1 == 0).all() == (is_whole and values.ndim > 1)
    assert (widths(results(model)[0]) >= 0).all()


@pytest.mark.parametrize(
    "estimator",
    [
        lightgbm(objective="quantile"),
        make_pipeline(StandardScaler(), small()),
        TransformedTargetRegressor(small(), func=np.log1p, inverse_func=np.expm1),
    ],
    ids=["booster", "pipeline", "transformed"],
)
def test_the_range_is_learned_by_default_in_every_interface(estimator):
    older = MapieQuantileRegressor(estimator, "uacqr-p", random_state=0).fit(COUNTS.X, COUNTS.y)
    cross = CrossConformalizedQuantileRegressor(
        estimator, 0.9, "uacqr-p", "base", "oob", None, 0, 0
    )
    for points, y_pis in (older.predict(FAR), cross.fit(*COUNTS[:2]).predict_interval(FAR)):
        assert min(points.min(), y_pis.min()) >= 0
        assert (y_pis % 1 == 0).all()


def test_a_prefit_models_point_predictions_are_not_clipped():
    trained = Ridge().fit(COUNTS.X, COUNTS.y)
    model = calibrated(trained, data=COUNTS, prefit=True)
    with pytest.warns(UACQRWarning, match="constant width"):
        few = calibrated(trained, data=COUNTS, prefit=True).conformalize(
            COUNTS.X[:40], COUNTS.y[:40]
        )
    for each in (model, few):
        points, y_pis = each.predict_interval(FAR)
        np.testing.assert_array_equal(points, trained.predict(FAR))
        assert points.min() < y_pis.min() == 0


def test_learning_the_range_can_be_turned_on_and_off():
    for estimator, method in [(forest(), "cqr-r"), (lightgbm(objective="quantile"), "quantile")]:
        plain, asked = (calibrated(estimator, method, COUNTS, y_range=r) for r in (None, "auto"))
        assert (plain.y_range_, plain.whole_numbers_) == ((None, None), False)
        assert (asked.y_range_, asked.whole_numbers_) == ((0, None), True)
        before, after = (m.predict_interval(COUNTS.X_test)[1] for m in (plain, asked))
        assert covers(after, COUNTS.y_test)[covers(before, COUNTS.y_test)].all()
        assert (widths(after) <= widths(before)).all()
    off = calibrated(small(), data=COUNTS, y_range=(None, None))
    y_pis = off.predict_interval(FAR)[1]
    assert y_pis.min() < 0
    assert (y_pis % 1).any()


def test_without_a_learned_range_intervals_are_affine_equivariant():
    plain, moved = (
        calibrated(small(), data=data, y_range=(None, None)).predict_interval(FAR)[1]
        for data in (COUNTS, COUNTS.map(target=lambda y: 0.37 * y - 5))
    )
    np.testing.assert_allclose((moved + 5) / 0.37, plain, atol=1e-6)


def test_a_given_range_overrides_the_learned_one():
    model = calibrated(small(), data=AWKWARD["ratings"], y_range=(-3, None))
    assert (model.y_range_, model.whole_numbers_) == ((-3, None), True)


@pytest.mark.parametrize("step", ["conformalize", "update"])
@pytest.mark.parametrize(
    ("odd", "y_range", "is_whole"),
    [(0, (0, 5), True), (-1, (None, 5), True), (6, (1, None), True), (2.5, (1, 5), False)],
)
def test_a_target_that_violates_a_learned_limit_removes_it(step, odd, y_range, is_whole):
    data = AWKWARD["ratings"]
    model = calibrated(small(), data=data)
    getattr(model, step)(data.X_test[:200], np.append(odd, data.y_test[1:200]))
    assert (model.y_range_, model.whole_numbers_) == (y_range, is_whole)
    model.update(data.X_test[200:250], data.y_test[200:250])
    assert (model.y_range_, model.whole_numbers_) == (y_range, is_whole)
    assert np.isfinite(results(model)[1]).all()


def test_the_training_targets_count_also_for_a_prefit_ensemble():
    ensemble = small().fit(COUNTS.X, np.append(-0.5, COUNTS.y[1:]))
    model = calibrated(ensemble, data=COUNTS, prefit=True)
    assert (model.y_range_, model.whole_numbers_) == ((None, None), False)


# The warning is expected, because the targets are shifted on purpose.
@pytest.mark.filterwarnings("ignore:.* of the held-out targets lie")
def test_no_interval_is_empty_and_levels_stay_nested():
    target = Target().with_seen_targets(
        SeenTargets.from_targets(np.arange(9.0)), "auto", by_default=False
    )
    given = np.array([[2.2, 2.9], [2.2, 3], [-3, -1], [-np.inf, np.inf], [1.9, 4.1]])
    found = target.restrict_intervals(given[..., None])[..., 0]
    assert found.tolist() == [[3, 3], [3, 3], [0, 0], [-np.inf, np.inf], [2, 4]]
    model = calibrated(small(), "cqr", COUNTS.map(target=lambda y: y + np.arange(len(y)) % 12))
    model.set_params(confidence_level=[0.02, 0.05, 0.1]).conformalize(*COUNTS[2:4])
    y_pis = model.predict_interval(COUNTS.X_test)[1]
    assert (np.diff(y_pis[:, 0]) <= 0).all()
    assert (np.diff(y_pis[:, 1]) >= 0).all()


@pytest.mark.parametrize("negative_rate", [0.01, 0.05, 0.2])
@pytest.mark.slow
def test_a_learned_floor_costs_at_most_one_over_the_number_of_targets(negative_rate):
    """Negative targets are rare and inside the model's interval, so 19 rows may show none."""
    ensemble = Tabulated(np.zeros((19, 2)), np.ones((19, 2)))
    rng, coverages, mean_widths, X = generator(0), [], [], row_numbers(0, 19)

    def draw(n):
        return np.where(rng.random(n) < negative_rate, -0.1, rng.uniform(0, 3, n))

    model, new = MapieQuantileRegressor(ensemble, "cqr", "prefit", y_range="auto"), draw(20_000)
    for _ in range(300):
        lower, upper = model.fit(X, draw(19)).predict(X[:1])[1][0, :, 0]
        coverages.append(np.mean((lower <= new) & (new <= upper)))
        mean_widths.append(upper - lower)
    cost = negative_rate * (1 - negative_rate) ** 19
    assert cost < 1 / 20
    assert np.mean(coverages) == pytest.approx(0.9 - cost, abs=0.012)  # Three standard errors.
    assert np.mean(mean_widths) < 6
