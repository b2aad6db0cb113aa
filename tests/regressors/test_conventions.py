"""scikit-learn's conventions, on the three regressors."""

import warnings

import numpy as np
import pytest
import sklearn
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
)
from mapie_uacqr.utils.compat import input_support
from tests.helpers import DATA, calibrated, forest, generator

TINY = forest(n_estimators=3, min_samples_leaf=2)
SHARED = {
    "a column of targets is taken without a warning": ["supervised_y_2d"],
    "score is minus the interval score, and alpha is a level: no R2, and no penalty": [
        "regressors_train"
    ],
}
SPARSE = ["estimator_sparse_array", "estimator_sparse_matrix"]
PREDICTING = [
    *SPARSE,
    "estimators_pickle",
    "regressor_data_not_an_array",
    "regressors_int",
    "methods_sample_order_invariance",
    "fit_idempotent",
]
#: For each regressor, the scikit-learn checks that are expected to fail, keyed by the reason.
EXPECTED = {
    MapieQuantileRegressor(TINY, "cqr", alpha=0.5, random_state=0): {
        "as in MAPIE 0.9, predict returns points and intervals": PREDICTING,
        "as in MAPIE 0.9, cv is no splitter": [
            f"sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")
        ],
    },
    ConformalizedQuantileRegressor(TINY, 0.5, method="cqr"): {
        "as in MAPIE, fit's target is called y_train": ["fit_score_takes_y"],
        "as in MAPIE, conformalize must come between fit and predict": [
            *PREDICTING,
            "n_features_in_after_fitting",
            "estimators_dtypes",
            "dtype_object",
            "pipeline_consistency",
            "f_contiguous_array_estimator",
            "methods_subset_invariance",
            "dict_unchanged",
            "fit2d_predict1d",
        ],
    },
    CrossConformalizedQuantileRegressor(TINY, 0.5, "cqr", cv=2, random_state=0): {},
}


@pytest.mark.skipif(sklearn.__version__.startswith("1.5."), reason="the checks changed in 1.6")
@pytest.mark.parametrize("regressor", EXPECTED, ids=lambda each: type(each).__name__)
@pytest.mark.slow
def test_scikit_learns_estimator_checks_pass(regressor):
    reasons = SHARED | EXPECTED[regressor]
    expected = {f"check_{name}": why for why, names in reasons.items() for name in names}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(regressor, expected_failed_checks=expected, on_fail=None)
    assert sum(r["status"] == "passed" for r in results) > 25
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize(
    ("estimator", "allows_nan"),
    [
        (None, True),
        (forest(), True),
        (Ridge(), False),
        (make_pipeline(StandardScaler(), Ridge()), False),
        (make_pipeline(SimpleImputer(), Ridge()), True),
    ],
)
def test_tags_follow_the_model(estimator, allows_nan):
    assert input_support(MapieQuantileRegressor(estimator))["allow_nan"] == allows_nan


def test_a_feature_selector_accepts_missing_values():
    X = np.where(generator(0).random((150, 3)) < 0.1, np.nan, DATA.X)
    model = MapieQuantileRegressor(TINY, "cqr", random_state=0)
    selector = SequentialFeatureSelector(model, n_features_to_select=1, cv=2).fit(X, DATA.y)
    assert selector.get_support().tolist() == [True, False, False]


def test_score_takes_weights_also_through_routing():
    model, counts = calibrated(TINY), np.arange(60) % 3
    rows = np.repeat(np.arange(60), counts)
    expected = model.score(DATA.X_test[rows], DATA.y_test[rows])
    assert model.score(DATA.X_test, DATA.y_test, sample_weight=counts) == pytest.approx(expected)
    pipeline = make_pipeline(StandardScaler(), MapieQuantileRegressor(TINY, "cqr", random_state=0))
    plain = cross_val_score(pipeline, DATA.X, DATA.y, cv=2)
    with sklearn.config_context(enable_metadata_routing=True):
        np.testing.assert_array_equal(cross_val_score(pipeline, DATA.X, DATA.y, cv=2), plain)
