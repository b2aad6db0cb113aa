import math
from functools import cache

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    DCPScore,
    ParametricLinearEnsemble,
    ResidualEnsemble,
    UACQRSScore,
    UACQRWarning,
    compare_methods,
)
from tests.conformance import paper
from tests.helpers import (
    DATA,
    boosting,
    covers,
    forest,
    generator,
    make_data,
    no_warnings,
    over_seeds,
    widths,
)

SMALL = make_data(n_train=40, n_test=5)
SCORES = {
    **{name: name for name in ("cqr", "cqr-r", "cqr-m", "uacqr-s", "uacqr-p")},
    "dcp": DCPScore(paper.DCP_GRID),
    "uacqr-s iqr": UACQRSScore("iqr"),
}


def fitted(estimator, score="uacqr-p", data=DATA, level=0.9, **settings):
    model = CrossConformalizedQuantileRegressor(
        estimator, level, score, **{"random_state": 0} | settings
    )
    return model.fit_conformalize(data.X, data.y)


@cache
def bags_of(fitted_forest):
    trees = [estimator.tree_ for estimator in fitted_forest.estimators_]
    return list(zip(trees, fitted_forest.estimators_samples_, strict=True))


class SomeTrees:
    """The trees that did not draw one training row, read from their in-bag rows."""

    def __init__(self, fitted_forest, row):
        self.trees = [(tree, drawn) for tree, drawn in bags_of(fitted_forest) if row not in drawn]

    def _leaves(self, X):
        rows = np.float32(np.vstack([X, SMALL.X]))
        nodes = ((tree.apply(rows), drawn) for tree, drawn in self.trees)
        return [np.sort(SMALL.y[drawn[node[1:][drawn] == node[0]]]) for node, drawn in nodes]

    def predict_members(self, X, quantiles):
        leaves = self._leaves(X)
        return np.array(
            [[[leaf[math.ceil(q * len(leaf) - 1e-9) - 1] for leaf in leaves] for q in quantiles]]
        )

    def predict_quantiles(self, X, quantiles):
        values = np.sort(SMALL.y)
        cdf = np.mean(
            [leaf.searchsorted(values, "right") / len(leaf) for leaf in self._leaves(X)], axis=0
        )
        return np.array([[values[np.argmax(cdf >= q - 1e-9)] for q in quantiles]])


def rescaled(sets, n_rungs, total):
    """The documented index of an out-of-bag ladder: rung j of m stands at j (B + 1) / (m + 1)."""

    def own(t):
        return (
            n_rungs + t - total
            if t > total
            else min(t * (n_rungs + 1) / (total + 1) + 1e-12, n_rungs)
        )

    return [lambda t, side=side: side(own(t)) for side in sets]


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("cv", ["folds", "oob"])
def test_plus_and_minmax_follow_their_definitions(name, cv):
    splitter = KFold(4) if cv == "folds" else cv
    plus, minmax = (
        fitted(
            forest(n_estimators=30, min_samples_leaf=3),
            SCORES[name],
            SMALL,
            0.8,
            cv=splitter,
            method=m,
        )
        for m in ("plus", "minmax")
    )

    def sets(row, x):
        # The rows of a fold share its model.
        return sets_of(row if cv == "oob" else row // 10 * 10, tuple(x))

    @cache
    def sets_of(row, x):
        trained = SMALL.y if cv == "oob" else np.delete(SMALL.y, np.arange(10) + row // 10 * 10)
        own = SomeTrees(plus.ensemble_.forest_, row) if cv == "oob" else plus.ensembles_[row // 10]
        found = paper.nested_sets(name, own, np.array(x), 0.2, 2.0**-20 * np.ptp(trained))
        return rescaled(found, len(own.trees), 30) if (cv, name) == ("oob", "uacqr-p") else found

    scores = plus.conformity_scores_[2]
    literal = [max(paper.scores(sets(i, SMALL.X[i]), SMALL.y[i])) for i in range(40)]
    np.testing.assert_allclose(scores, literal, rtol=1e-8, atol=1e-8)
    threshold = paper.threshold(scores, 0.2)
    for x in SMALL.X_test:
        each = [sets(i, x) for i in range(40)]
        lows, highs = np.transpose(
            [(low(r), high(r)) for (low, high), r in zip(each, scores, strict=True)]
        )
        expected = -paper.threshold(-lows, 0.2), paper.threshold(highs, 0.2)
        np.testing.assert_allclose(plus.predict_interval([x])[1].ravel(), expected, rtol=1e-7)
        widest = min(low(threshold) for low, _ in each), max(high(threshold) for _, high in each)
        np.testing.assert_allclose(minmax.predict_interval([x])[1].ravel(), widest, rtol=1e-7)


@pytest.mark.parametrize("cv", [3, "oob"])
def test_base_applies_the_threshold_to_a_model_of_all_rows(cv):
    model = fitted(forest(), "cqr", cv=cv, method="base")
    threshold = paper.threshold(model.conformity_scores_[2], 0.1)
    points, y_pis = model.predict_interval(DATA.X_test)
    np.testing.assert_allclose(points, forest().fit(DATA.X, DATA.y).predict(DATA.X_test))
    expected = model.ensemble_.predict_quantiles(DATA.X_test, [0.05, 0.95]) + np.array(
        [-threshold, threshold]
    )
    np.testing.assert_allclose(y_pis[..., 0], expected)


@pytest.mark.parametrize(
    "estimator",
    [
        forest(n_estimators=25, min_samples_leaf=1),
        ResidualEnsemble(KNeighborsRegressor(1), n_folds=3, n_estimators=25, min_samples_leaf=3),
    ],
    ids=["forest", "residual"],
)
@pytest.mark.parametrize("cv", [pytest.param(3, marks=pytest.mark.slow), "oob"])
@pytest.mark.parametrize(
    ("method", "score"), [("plus", "uacqr-p"), ("minmax", "cqr"), ("base", "uacqr-s")]
)
def test_coverage_on_pure_noise(estimator, cv, method, score):
    """Both models memorize, so a row's own target in its score would sink the coverage."""
    coverages, mean_widths = [], []
    for seed in range(10):
        data = make_data(n_train=100, n_test=30, seed=seed)
        data = data._replace(y=generator(100 + seed).normal(size=100))
        _, y_pis = fitted(estimator, score, data, cv=cv, method=method).predict_interval(
            data.X_test
        )
        coverages.append(np.ptp(stats.norm.cdf(y_pis), axis=1).mean())
        mean_widths.append(widths(y_pis).mean())
    assert np.mean(coverages) > 0.9 - 0.03  # Three standard errors.
    assert np.mean(mean_widths) < 8  # The noise alone needs 3.3, and a neighbour's doubles it.


@pytest.mark.parametrize("cv", [3, "oob"])
@pytest.mark.parametrize("method", ["plus", "minmax", "base"])
def test_levels_sides_threads_and_too_few_rows(cv, method):
    with joblib.parallel_config(backend="threading"):
        model = fitted(forest(), level=[0.9, 0.999], cv=cv, method=method, n_jobs=2)
    with pytest.raises(ValueError, match="at least 999"):
        model.predict_interval(DATA.X_test)
    alone = fitted(forest(), cv=cv, method=method)
    for symmetric in (True, False):
        _, y_pis = model.predict_interval(
            DATA.X_test, allow_infinite_bounds=True, symmetric_correction=symmetric
        )
        np.testing.assert_array_equal(
            y_pis[..., :1], alone.predict_interval(DATA.X_test, symmetric_correction=symmetric)[1]
        )
        assert (y_pis[..., 1] == [-np.inf, np.inf]).all()
    np.testing.assert_allclose(
        sum(alone.decompose_width(DATA.X_test)),
        np.ptp(alone.predict_interval(DATA.X_test)[1], axis=1),
    )


@pytest.mark.parametrize(
    "last",
    [forest(), ResidualEnsemble(KNeighborsRegressor(), n_estimators=15)],
    ids=["forest", "residual"],
)
def test_out_of_bag_pipelines_may_not_look_at_the_target(last):
    scaled = DATA.map(StandardScaler().fit(DATA.X).transform)
    found = fitted(make_pipeline(StandardScaler(), last), cv="oob").predict_interval(DATA.X_test)
    np.testing.assert_allclose(
        found[1], fitted(last, data=scaled, cv="oob").predict_interval(scaled.X_test)[1]
    )
    with pytest.raises(ValueError, match="leak"):
        fitted(make_pipeline(SelectKBest(f_regression, k=1), last), cv="oob")


@pytest.mark.parametrize(
    ("estimator", "settings", "message"),
    [
        (ParametricLinearEnsemble(), {"cv": "oob"}, "needs a forest"),
        (ExtraTreesRegressor(), {"cv": "oob"}, "bootstrap=True"),
        (forest(), {"cv": "split"}, "Invalid cv"),
        (forest(), {"cv": 1}, "Invalid cv"),
        (forest(), {"cv": [(np.arange(99), np.arange(90, 150))]}, "hold rows out"),
        (forest(), {"method": "uacqr-p"}, "goes in conformity_score"),
    ],
)
def test_bad_settings(estimator, settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(estimator, **settings)


@pytest.mark.parametrize(
    "estimator",
    [forest(n_estimators=30), ResidualEnsemble(KNeighborsRegressor(), n_folds=3, n_estimators=30)],
    ids=["forest", "residual"],
)
@pytest.mark.parametrize("method", ["plus", "minmax"])
@pytest.mark.parametrize("level", [0.3, 0.9, 0.99])
def test_out_of_bag_a_batch_is_searched_to_the_bounds_that_single_rows_compute(
    estimator, method, level
):
    """Few rows compute every training row's bound, which the test of the definitions checks."""
    model = fitted(estimator, data=make_data(300), level=level, cv="oob", method=method)
    rows = 1.5 * DATA.X_test[:30]
    alone = np.vstack([model.predict_interval(row[None])[1] for row in rows])
    np.testing.assert_allclose(model.predict_interval(rows)[1], alone, rtol=1e-12)


def test_a_row_is_scored_only_by_models_that_held_it_out():
    """One nearest neighbour has no error on its own rows, and the target is noise."""
    data = DATA._replace(y=generator(0).normal(size=150))
    splitter = ShuffleSplit(4, test_size=0.3, random_state=0)
    with pytest.warns(UACQRWarning, match="proof of coverage does not cover"):
        model = fitted(forest(min_samples_leaf=1, bootstrap=False), "cqr", data, cv=splitter)
    held_out = {row for _, test in splitter.split(data.X) for row in test}
    assert model.n_calib_samples == len(held_out) < 150
    assert (model.conformity_scores_[2] != 0).all()


def test_groups_that_the_splitter_ignores_and_a_second_fit_are_told():
    model, groups = CrossConformalizedQuantileRegressor(forest(), cv=2), np.arange(150) // 10
    with pytest.warns(UACQRWarning, match="ignores groups.*GroupKFold"):
        model.fit_conformalize(DATA.X, DATA.y, groups)
    with pytest.warns(UACQRWarning, match="already called"):
        model.set_params(cv=GroupKFold(2)).fit_conformalize(DATA.X, DATA.y, groups)
    with no_warnings():
        model.reset().fit_conformalize(DATA.X, DATA.y, groups)


def test_a_frozen_model_is_told():
    frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator(forest().fit(DATA.X, DATA.y))
    for estimator in (
        frozen,
        make_pipeline(StandardScaler(), frozen),
        ResidualEnsemble([frozen], n_estimators=5),
    ):
        with pytest.warns(UACQRWarning, match="frozen"):
            fitted(estimator, cv=2)
    with pytest.warns(UACQRWarning, match="frozen"):
        compare_methods(DATA.X, DATA.y, frozen, "cqr", n_repeats=1, verbose=0)


def test_a_booster_calibrates_out_of_bag():
    def measure(seed):
        data = make_data(seed=seed)
        y_pis = fitted(boosting(), "cqr", data, cv="oob").predict_interval(data.X_test)[1]
        return covers(y_pis, data.y_test).mean(), widths(y_pis).mean()

    coverage, width = over_seeds(measure)
    assert coverage.high > 0.87
    assert width.low < 5.5
