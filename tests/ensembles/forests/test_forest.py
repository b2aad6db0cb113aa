"""`QuantileForestEnsemble`, compared with exact weighted quantiles and with quantile-forest."""

import random
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder

from mapie_uacqr import QuantileForestEnsemble, UACQRWarning
from tests.helpers import DATA, calibrated, forest, generator, intervals, make_data, no_warnings

QUANTILES = [0.0, 0.05, 0.15, 0.5, 0.95, 1.0]
KINDS = [
    RandomForestRegressor,
    ExtraTreesRegressor,
    RandomForestQuantileRegressor,
    ExtraTreesQuantileRegressor,
]
WEIGHTS = generator(0).integers(1, 4, len(DATA.y))


def weighted_quantile(values, weights, quantile):
    """Invert the weighted empirical distribution function, in exact arithmetic."""
    needed, reached = Fraction(str(quantile)) * sum(weights), 0
    for value, weight in sorted(zip(values, weights, strict=True)):
        reached += weight
        if weight and reached >= needed:
            return value


def leaf_weights(fitted, X, x, weights=None):
    """Yield, for each tree, the weight of each training row in the leaf of x."""
    for tree, drawn in zip(fitted.estimators_, fitted.estimators_samples_, strict=True):
        in_bag = np.bincount(drawn, minlength=len(X))
        # Depending on its version, scikit-learn draws by weight, or weighs each draw.
        if weights is not None and not (tree.tree_.weighted_n_node_samples % 1 == 0).all():
            in_bag = in_bag * weights
        yield [int(w) for w in in_bag * (tree.apply(X) == tree.apply(x[None])[0])]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("settings", [{}, {"bootstrap": True, "max_samples": 0.6}], ids=str)
def test_members_are_the_quantiles_of_each_trees_in_bag_rows(kind, weights, settings):
    y = DATA.y.round()
    model = kind(4, min_samples_leaf=6, random_state=0, **settings)
    ensemble = QuantileForestEnsemble(model).fit(DATA.X, y, weights)
    for x, found in zip(
        DATA.X_test[:8], ensemble.predict_members(DATA.X_test[:8], QUANTILES), strict=True
    ):
        leaves = list(leaf_weights(ensemble.forest_, DATA.X, x, weights))
        assert found.tolist() == [[weighted_quantile(y, w, q) for w in leaves] for q in QUANTILES]


def test_a_text_column_is_refused_with_the_remedy():
    X = [[*row, "red"] for row in DATA.X]
    with pytest.raises(ValueError, match=r"only numbers.*'red'.*ResidualEnsemble"):
        QuantileForestEnsemble(forest()).fit(X, DATA.y)


def test_with_missing_values_every_leaf_holds_training_targets():
    """With NaNs, `apply` of scikit-learn 1.5 sends no training row to some of the leaves."""
    X = np.where(generator(0).random(DATA.X.shape) < 0.2, np.nan, DATA.X)
    ensemble = QuantileForestEnsemble(forest(min_samples_leaf=1)).fit(X, DATA.y)
    members = ensemble.predict_members(X, QUANTILES)
    assert np.isin(members, DATA.y).all()
    for x, found in zip(X[:20], members, strict=False):
        for tree, w in enumerate(leaf_weights(ensemble.forest_, X, x)):
            expected = [weighted_quantile(DATA.y, w, q) for q in QUANTILES]
            assert not any(w) or found[:, tree].tolist() == expected
    restored = QuantileForestEnsemble.from_fitted(ensemble.forest_, X, DATA.y)
    np.testing.assert_array_equal(restored.predict_members(X, QUANTILES), members)
    with pytest.raises(ValueError, match="not the rows"):
        QuantileForestEnsemble.from_fitted(ensemble.forest_, X[::-1], DATA.y[::-1])


@pytest.mark.parametrize("leaf", [1, 5, 30, 300])
@pytest.mark.parametrize(
    "shape", [np.asarray, np.round, lambda y: np.maximum(y - 1.5, 0), lambda y: y**3]
)
def test_the_baseline_is_meinshausens_quantile_at_any_leaf_size(leaf, shape):
    data = make_data(n_train=1200, n_test=5).map(target=shape)
    ensemble = QuantileForestEnsemble(forest(n_estimators=4, min_samples_leaf=leaf)).fit(
        data.X, data.y
    )
    for x in data.X_test:
        leaves = np.array(list(leaf_weights(ensemble.forest_, data.X, x)))
        rows, totals = np.flatnonzero(leaves.any(axis=0)), leaves.sum(axis=1).tolist()
        mixture = [sum(map(Fraction, leaves[:, i].tolist(), totals)) for i in rows]
        expected = [weighted_quantile(data.y[rows], mixture, q) for q in QUANTILES]
        assert ensemble.predict_quantiles(x[None], QUANTILES)[0].tolist() == expected
        assert [ensemble.predict_quantiles(x[None], [q])[0, 0] for q in QUANTILES] == expected


def test_pooled_quantiles_are_exact_with_a_few_huge_leaves_among_small_ones():
    """The mean leaf is too small for an index, so huge leaves use only the bracketing search."""
    rng = generator(0)
    X = np.concatenate([np.zeros(600), rng.uniform(1, 2, 600)])[:, None]
    y = rng.normal(size=1200)
    ensemble = QuantileForestEnsemble(forest(min_samples_leaf=1, bootstrap=False)).fit(X, y)
    for quantile in QUANTILES:
        found = ensemble.predict_quantiles(X[[0, -1]], [quantile])[:, 0]
        assert found.tolist() == [weighted_quantile(y[:600], [1] * 600, quantile), y[-1]]


def test_the_baseline_agrees_with_quantile_forest_up_to_its_interpolation():
    """With a single split at the same place in every tree, both forests weight the rows alike."""
    X = np.sign(DATA.X[:, :1])
    for settings in ({"bootstrap": False}, {"n_estimators": 1}):
        ours = QuantileForestEnsemble(forest(**settings)).fit(X, DATA.y)
        own = {"n_estimators": 15, "min_samples_leaf": 5, "random_state": 0} | settings
        theirs = RandomForestQuantileRegressor(max_samples_leaf=None, **own)
        theirs.fit(X, DATA.y)
        lower, upper = (
            theirs.predict(X, QUANTILES, interpolation=i, weighted_quantile=False)
            for i in ("lower", "higher")
        )
        found = ours.predict_quantiles(X, QUANTILES)
        assert ((lower <= found) & (found <= upper)).all()


def test_the_baseline_is_close_to_quantile_forests_on_a_real_forest():
    data, settings = (
        make_data(n_train=800),
        {"n_estimators": 40, "min_samples_leaf": 15, "random_state": 0},
    )
    theirs = RandomForestQuantileRegressor(max_samples_leaf=None, **settings).fit(data.X, data.y)
    ours = QuantileForestEnsemble(forest(**settings)).fit(data.X, data.y)
    for quantile in (0.05, 0.5, 0.95):
        lower, upper = theirs.predict(
            data.X_test, [quantile - 0.025, quantile + 0.025], weighted_leaves=True
        ).T
        found = ours.predict_quantiles(data.X_test, [quantile])[:, 0]
        assert ((lower <= found) & (found <= upper)).all()


def test_point_predictions_and_baselines_match_the_forests_own_predict():
    ensemble = QuantileForestEnsemble(forest()).fit(DATA.X, DATA.y)
    np.testing.assert_allclose(
        ensemble.predict(DATA.X_test), forest().fit(DATA.X, DATA.y).predict(DATA.X_test)
    )
    model = RandomForestQuantileRegressor(
        10, min_samples_leaf=5, default_quantiles=[0.1, 0.2], random_state=0
    )
    ensemble, own = (
        QuantileForestEnsemble(model).fit(DATA.X, DATA.y),
        clone(model).fit(DATA.X, DATA.y),
    )
    np.testing.assert_array_equal(ensemble.predict(DATA.X_test), own.predict(DATA.X_test, 0.5))
    found = ensemble.predict_quantiles(DATA.X_test, QUANTILES, interpolation="lower")
    np.testing.assert_array_equal(found, own.predict(DATA.X_test, QUANTILES, interpolation="lower"))


@pytest.mark.parametrize("weights", [None, 1 + WEIGHTS], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("kind", KINDS[2:])
def test_a_prefit_quantile_forest_works_from_its_stored_targets(kind, weights):
    """This also detects changes to the undocumented attributes in `table_from_stored`."""
    model = kind(10, min_samples_leaf=5, max_samples_leaf=None, random_state=0)
    expected = QuantileForestEnsemble(model).fit(DATA.X, DATA.y, weights)
    with no_warnings():
        found = calibrated(model.fit(DATA.X, DATA.y, weights), prefit=True).ensemble_
    np.testing.assert_array_equal(
        *(e.predict_members(DATA.X_test, QUANTILES) for e in (found, expected))
    )


@pytest.mark.parametrize(
    ("kind", "message"), [(KINDS[0], "only the mean"), (KINDS[2], "max_samples_leaf=None")]
)
def test_a_prefit_forest_that_lost_targets_warns_and_can_get_them_back(kind, message):
    model = make_pipeline(StandardScaler(), kind(10, min_samples_leaf=5, random_state=0))
    expected = intervals(model)
    with pytest.warns(UserWarning, match=message):
        assert np.isfinite(intervals(model.fit(DATA.X, DATA.y), prefit=True)).all()
    restored = QuantileForestEnsemble.from_fitted(model, DATA.X, DATA.y)
    np.testing.assert_array_equal(intervals(restored, prefit=True), expected)
    with pytest.raises(ValueError, match="not the rows"):
        QuantileForestEnsemble.from_fitted(model, DATA.X[::-1], DATA.y[::-1])


def test_a_prefit_forest_with_pure_leaves_has_lost_nothing():
    model = forest(min_samples_leaf=1)
    expected = intervals(model)
    with no_warnings():
        np.testing.assert_allclose(intervals(model.fit(DATA.X, DATA.y), prefit=True), expected)


@pytest.mark.parametrize("key", ["sample_weight", "randomforestregressor__sample_weight"])
def test_weights_reach_a_forest_in_a_pipeline(key):
    found = QuantileForestEnsemble(make_pipeline("passthrough", forest())).fit(
        DATA.X, DATA.y, **{key: WEIGHTS}
    )
    expected = QuantileForestEnsemble(forest()).fit(DATA.X, DATA.y, WEIGHTS)
    np.testing.assert_array_equal(
        *(e.predict_members(DATA.X_test, [0.9]) for e in (found, expected))
    )


def test_leaves_hold_the_right_targets_behind_a_cross_fitting_transformer():
    X = pd.DataFrame({"kind": DATA.X[:, 0].round().astype(str)})
    model = make_pipeline(TargetEncoder(), forest(min_samples_leaf=1))
    ensemble = QuantileForestEnsemble(model).fit(X, DATA.y)
    # The mean of a leaf's quantile function is the leaf's mean.
    means = ensemble.predict_members(X[:20], np.linspace(0.0005, 0.9995, 1000)).mean(axis=(1, 2))
    np.testing.assert_allclose(means, ensemble.predict(X[:20]), atol=0.01)


def test_quantile_forest_does_not_reseed_python():
    state = random.getstate()
    QuantileForestEnsemble(RandomForestQuantileRegressor(3)).fit(DATA.X, DATA.y)
    assert random.getstate() == state


def test_a_model_that_is_not_a_forest_is_refused():
    with pytest.raises(ValueError, match=r"got Ridge. Use BootstrapEnsemble"):
        QuantileForestEnsemble(Ridge()).fit(DATA.X, DATA.y)


def test_from_fitted_warns_if_the_training_rows_cannot_be_rebuilt():
    X = pd.DataFrame({"kind": (np.arange(150) % 20).astype(str)})
    trained = make_pipeline(TargetEncoder(), forest()).fit(X, DATA.y)
    with pytest.warns(UACQRWarning, match="cannot be rebuilt.*TargetEncoder"):
        ensemble = QuantileForestEnsemble.from_fitted(trained, X, DATA.y)
    np.testing.assert_allclose(ensemble.predict(X), trained.predict(X))


@pytest.mark.parametrize("kind", KINDS[::2])
@pytest.mark.parametrize(("factor", "offset"), [(1, 1.7e9), (1e-12, 0)])
def test_a_huge_offset_or_a_tiny_unit_changes_nothing(kind, factor, offset):
    model = kind(10, min_samples_leaf=8, random_state=0)
    moved = intervals(model, "cqr", DATA.map(target=lambda y: offset + factor * y))
    assert np.median(np.abs((moved - offset) / factor - intervals(model, "cqr"))) < 1e-4


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (3, -50)])
def test_the_default_forest_is_equivariant_to_the_units_of_y(factor, shift):
    found = intervals(data=DATA.map(target=lambda y: factor * y + shift))
    np.testing.assert_allclose((found - shift) / factor, intervals(), atol=1e-9)


@pytest.mark.skipif("categorical_features" not in forest().get_params(), reason="needs 1.10")
@pytest.mark.filterwarnings("ignore:X does not have valid.*RandomForest")  # Raised in its fit.
@pytest.mark.parametrize("categories", [[130, 110, 120, 100, 140], list("dbcae")])
@pytest.mark.parametrize("way", ["plain", "verbose", "clusters", "fitted"])
def test_a_forest_with_native_categorical_splits_is_supported(categories, way):
    column = np.take(categories, np.round(DATA.X[:, 0]).astype(int))
    X = pd.DataFrame({"b": DATA.X[:, 1], "a": column})
    X, model = X.astype({"a": "category"}), forest(categorical_features="from_dtype")
    if way == "fitted":
        ensemble = QuantileForestEnsemble.from_fitted(model.fit(X, DATA.y), X, DATA.y)
    else:
        clusters = np.arange(150) // 2 if way == "clusters" else None
        ensemble = QuantileForestEnsemble(model, verbose=way == "verbose")
        ensemble.fit(X, DATA.y, clusters=clusters)
    np.testing.assert_allclose(ensemble.predict(X), ensemble.forest_.predict(X))
    assert np.abs(ensemble.predict_quantiles(X, [0.5])[:, 0] - DATA.y).mean() < 1.1


@pytest.mark.parametrize("settings", [{}, {"max_samples_leaf": None}, {"monotonic_cst": [1, 0, 0]}])
def test_the_fitted_quantile_forest_predicts_in_the_units_of_y(settings):
    model = RandomForestQuantileRegressor(5, min_samples_leaf=5, random_state=0, **settings)
    ensemble = QuantileForestEnsemble(model).fit(DATA.X, 1e7 + DATA.y)
    points = ensemble.forest_.predict(DATA.X_test)
    np.testing.assert_array_equal(points, ensemble.predict(DATA.X_test))
    assert np.abs(points - 1e7 - DATA.y_test).mean() < 1.7
