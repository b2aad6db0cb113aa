"""Linear quantile regression: its coefficients, standard errors and ensemble members."""

import numpy as np
import pytest
import statsmodels.api as sm

from mapie_uacqr import ParametricLinearEnsemble
from tests.helpers import DATA, calibrated, make_data


@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.9])
def test_coefficients_and_standard_errors_agree_with_statsmodels(quantile):
    data = make_data(n_train=2000)
    ours = ParametricLinearEnsemble([quantile]).fit(data.X, data.y)
    theirs = sm.QuantReg(data.y, sm.add_constant(data.X)).fit(quantile)
    design = sm.add_constant(data.X_test)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", design, theirs.cov_params(), design))
    np.testing.assert_allclose([ours.intercept_[0], *ours.coef_[0]], theirs.params, atol=1e-3)
    np.testing.assert_allclose(
        ours.predict_quantiles(data.X_test, [quantile])[:, 0], design @ theirs.params, atol=1e-2
    )
    # The fit interpolates four rows. In statsmodels their residuals have arbitrary signs, whereas
    # we count each as half positive and half negative, so the standard errors differ slightly.
    np.testing.assert_allclose(
        ours.predict_spread(data.X_test, [quantile])[:, 0], errors, rtol=0.03
    )


def test_members_are_draws_from_the_sampling_distribution():
    ensemble = ParametricLinearEnsemble(n_members=5000, random_state=0).fit(DATA.X, DATA.y)
    members, spread, baseline = (
        method(DATA.X_test, [0.95])
        for method in (
            ensemble.predict_members,
            ensemble.predict_spread,
            ensemble.predict_quantiles,
        )
    )
    np.testing.assert_allclose(members.std(axis=2), spread, rtol=0.05)
    assert (np.abs(members.mean(axis=2) - baseline) < 0.1 * spread).all()


def test_uacqr_s_scales_by_the_standard_error():
    model = calibrated(ParametricLinearEnsemble(n_members=2), "uacqr-s")
    upper = model.predict_interval(DATA.X_test)[1][:, 1]
    ensemble = model.ensemble_
    steps = (upper - ensemble.predict_quantiles(DATA.X_test, [0.95])) / ensemble.predict_spread(
        DATA.X_test, [0.95]
    )
    np.testing.assert_allclose(steps, np.sort(model.conformity_scores_[2])[108], atol=1e-9)


def test_a_duplicated_column_does_not_change_the_standard_errors():
    doubled = DATA.map(lambda X: X[:, [0, 1, 2, 0]])
    plain, twice = (
        ParametricLinearEnsemble().fit(d.X, d.y).predict_spread(d.X_test, [0.05])
        for d in (DATA, doubled)
    )
    np.testing.assert_allclose(twice, plain, rtol=1e-6)
