"""UACQR-P's even narrowing, against a direct calculation."""

import numpy as np
import pytest

from mapie_uacqr import CrossConformalizedQuantileRegressor, UACQRPScore
from tests.conformance import paper
from tests.helpers import DATA, Tabulated, calibrated, forest, generator, intervals, row_numbers

N_ROWS = 200


def calibrate(noise, below):
    """Calibrate 20 members that disagree more in some rows, and whose intervals are 3.3 wide."""
    rng = generator(0)
    centres = rng.uniform(0.1, 1, (N_ROWS, 1)) * rng.normal(size=(N_ROWS, 20))
    ensemble, X = Tabulated(centres, np.ones((N_ROWS, 20))), row_numbers(0, N_ROWS)
    data = DATA._replace(X_calib=X, y_calib=noise * rng.normal(size=N_ROWS), X_test=X)
    found = intervals(ensemble, UACQRPScore(narrow_evenly_below=below), data, prefit=True)
    return np.sort(ensemble.predict_members(X, [0.05, 0.95])), data.y_calib, found[:, :, 0]


def test_members_that_over_cover_are_narrowed_as_by_cqr_from_the_chosen_order_statistic():
    members, y, found = calibrate(noise=0.6, below=0.7)
    lower, upper = members[:, 0, 20 - 14], members[:, 1, 14 - 1]
    margin = paper.threshold(np.maximum(lower - y, y - upper), 0.1)
    assert margin < 0
    np.testing.assert_allclose(found, np.column_stack([lower - margin, upper + margin]), atol=1e-9)


def test_members_that_under_cover_keep_the_papers_intervals():
    np.testing.assert_array_equal(calibrate(2.0, 0.5)[2], calibrate(2.0, 0)[2])


def test_it_is_on_for_the_default_forest_and_off_for_the_users():
    for estimator, below in [(None, 0.75), (forest(), 0)]:
        usual, stated = (
            calibrated(estimator, method).conformity_scores_
            for method in ("uacqr-p", UACQRPScore(narrow_evenly_below=below))
        )
        np.testing.assert_array_equal(usual, stated)
        # Among the members, the paper's scores are ranks.
        assert (np.median(usual[:2]) % 1 == 0) == (below == 0)


@pytest.mark.parametrize("below", [0.05, 0.75])
def test_out_of_bag_bounds_are_finite_also_for_rows_with_few_trees(below):
    score = UACQRPScore(narrow_evenly_below=below)
    model = CrossConformalizedQuantileRegressor(forest(), 0.5, score, cv="oob")
    y_pis = model.fit_conformalize(DATA.X, DATA.y).predict_interval(DATA.X_test)[1]
    assert np.isfinite(model.conformity_scores_).all()
    assert 0.5 < np.ptp(y_pis, axis=1).mean() < 3.5


@pytest.mark.parametrize("below", [-0.1, 70, "0.7", True, np.nan])
def test_an_invalid_quantile_is_refused(below):
    with pytest.raises(ValueError, match="narrow_evenly_below must be"):
        calibrated(forest(), UACQRPScore(narrow_evenly_below=below))
