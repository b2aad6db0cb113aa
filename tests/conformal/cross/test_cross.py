"""Cross-conformal calibration: coverage, leakage, settings and warnings.

The comparisons with the definitions and with MAPIE are in tests/conformance.
"""

import joblib
import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import GroupKFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    ParametricLinearEnsemble,
    ResidualEnsemble,
    UACQRWarning,
    compare_methods,
)
from tests.helpers import (
    DATA,
    boosting,
    forest,
    generator,
    make_data,
    mean_over_seeds,
    no_warnings,
    widths,
)


def fitted(estimator, score="uacqr-p", data=DATA, level=0.9, **settings):
    model = CrossConformalizedQuantileRegressor(
        estimator, level, score, **{"random_state": 0} | settings
    )
    return model.fit_conformalize(data.X, data.y)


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
@pytest.mark.slow
def test_models_that_memorize_still_cover_pure_noise(estimator, cv, method, score):
    """Both models memorize, so coverage would fall if a row's own model had seen that row."""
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
    # The noise alone needs a width of 3.3. Predicting by a neighbour doubles the error variance.
    assert np.mean(mean_widths) < 8


@pytest.mark.parametrize("cv", [3, "oob"])
@pytest.mark.parametrize("method", ["plus", "minmax", "base"])
def test_a_level_with_too_few_rows_is_infinite_and_leaves_other_levels_unchanged(cv, method):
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
def test_invalid_settings_are_refused(estimator, settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(estimator, **settings)


@pytest.mark.parametrize(
    "estimator",
    [forest(n_estimators=30), ResidualEnsemble(KNeighborsRegressor(), n_folds=3, n_estimators=30)],
    ids=["forest", "residual"],
)
@pytest.mark.parametrize("method", ["plus", "minmax"])
@pytest.mark.parametrize("level", [0.3, 0.9, 0.99])
def test_out_of_bag_bounds_of_a_batch_equal_those_of_single_rows(estimator, method, level):
    """A batch uses the fast search of `KthBound`, and a single row computes all n bounds."""
    model = fitted(estimator, data=make_data(300), level=level, cv="oob", method=method)
    rows = 1.5 * DATA.X_test[:30]
    alone = np.vstack([model.predict_interval(row[None])[1] for row in rows])
    np.testing.assert_allclose(model.predict_interval(rows)[1], alone, rtol=1e-12)


def test_a_row_is_scored_only_by_models_that_held_it_out():
    """Fully grown trees fit their training rows exactly, so a leak would give scores of zero."""
    data = DATA._replace(y=generator(0).normal(size=150))
    splitter = ShuffleSplit(4, test_size=0.3, random_state=0)
    with pytest.warns(UACQRWarning, match="proof of coverage does not cover"):
        model = fitted(forest(min_samples_leaf=1, bootstrap=False), "cqr", data, cv=splitter)
    held_out = {row for _, test in splitter.split(data.X) for row in test}
    assert model.n_calib_samples == len(held_out) < 150
    assert (model.conformity_scores_[2] != 0).all()


def test_ignored_groups_and_a_second_fit_give_warnings():
    model, groups = CrossConformalizedQuantileRegressor(forest(), cv=2), np.arange(150) // 10
    with pytest.warns(UACQRWarning, match="ignores groups.*GroupKFold"):
        model.fit_conformalize(DATA.X, DATA.y, groups)
    with pytest.warns(UACQRWarning, match="already called"):
        model.set_params(cv=GroupKFold(2)).fit_conformalize(DATA.X, DATA.y, groups)
    with no_warnings():
        model.reset().fit_conformalize(DATA.X, DATA.y, groups)


@pytest.mark.slow
def test_a_frozen_model_gives_a_warning():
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


@pytest.mark.slow
def test_a_booster_calibrates_out_of_bag():
    def measure(seed):
        data = make_data(seed=seed)
        y_pis = fitted(boosting(), "cqr", data, cv="oob").predict_interval(data.X_test)[1]
        # Coverage under the true distribution of `make_data` varies less than a count of hits.
        truth = stats.norm(2 * data.X_test[:, :1], 1.2 + 0.5 * data.X_test[:, 1:2])
        return np.diff(truth.cdf(y_pis[..., 0])).mean(), widths(y_pis).mean()

    coverage, width = mean_over_seeds(measure, 6)
    assert coverage > 0.87
    assert width < 6  # The noise alone needs a width of 3.9, and ignoring X about 8.5.
