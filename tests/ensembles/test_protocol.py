"""Ensembles that the user writes, following the public ensemble protocol."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mapie_uacqr import QuantileForestEnsemble
from tests.helpers import DATA, METHODS, calibrated, forest, intervals


class Own(BaseEstimator):
    """A user's ensemble that delegates to a quantile forest, so its results are known."""

    def __init__(self, quantiles=None):
        self.quantiles = quantiles

    def fit(self, X, y):
        self.inner_ = QuantileForestEnsemble(forest()).fit(X, y)
        return self

    def predict(self, X):
        return self.inner_.predict(X)

    def predict_quantiles(self, X, quantiles):
        return self.inner_.predict_quantiles(X, quantiles)

    def predict_members(self, X, quantiles):
        return self.inner_.predict_members(X, quantiles)


@pytest.mark.parametrize("method", METHODS)
def test_a_users_ensemble_works_unfitted_prefit_and_in_a_pipeline(method):
    expected = intervals(forest(), method)
    np.testing.assert_allclose(intervals(Own(), method), expected)
    np.testing.assert_allclose(intervals(Own().fit(DATA.X, DATA.y), method, prefit=True), expected)
    np.testing.assert_allclose(
        intervals(make_pipeline(FunctionTransformer(), Own()), method), expected
    )


def test_the_regressor_sets_the_quantiles_of_its_own_copy():
    own = Own()
    assert calibrated(own, confidence_level=[0.8, 0.5]).ensemble_.quantiles == (
        0.1,
        0.9,
        0.25,
        0.75,
        0.5,
    )
    assert vars(own) == {"quantiles": None}


@pytest.mark.parametrize(
    ("method", "unused"), [("cqr", "predict_members"), ("uacqr-p", "predict_quantiles")]
)
def test_a_method_requests_only_the_estimates_that_it_uses(method, unused):
    own = Own().fit(DATA.X, DATA.y)
    setattr(own, unused, lambda X, quantiles: pytest.fail(f"{unused} was called"))
    np.testing.assert_allclose(intervals(own, method, prefit=True), intervals(forest(), method))


def test_overriding_a_method_of_a_builtin_ensemble_takes_effect():
    class Shifted(QuantileForestEnsemble):
        def predict_members(self, X, quantiles):
            return super().predict_members(X, quantiles) + 100

    assert calibrated(Shifted(forest())).conformity_scores_[0].min() > 15


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("predict_members", lambda n: np.zeros((n, 2)), r"requires \(120, 2, n_members\)"),
        ("predict_quantiles", lambda n: np.zeros((2, n)), r"requires \(120, 2\)"),
        ("predict_members", lambda n: np.full((n, 2, 3), np.nan), "NaN or infinity"),
        ("predict_quantiles", lambda n: np.full((n, 2), np.inf), "NaN or infinity"),
        ("predict_spread", lambda n: -np.ones((n, 2)), "negative"),
    ],
)
def test_invalid_predictions_raise_an_error_that_names_the_problem(method, answer, message):
    own = Own().fit(DATA.X, DATA.y)
    setattr(own, method, lambda X, quantiles: answer(len(X)))
    with pytest.raises(ValueError, match=message):
        calibrated(own, "uacqr-s", prefit=True)
