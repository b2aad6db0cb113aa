"""Simulated coverage, checked against the paper's guarantees.

Marginal coverage must be at least 1 - alpha (the paper's coverage theorem), and exactly 1 - alpha
with randomized thresholds (its appendix). The tolerance is four standard errors of the mean over
1,500 trials. Each trial is a calibration group, so one call calibrates and tests all trials.
"""

from functools import cache

import numpy as np
import pytest

from mapie_uacqr import ConformalizedQuantileRegressor
from tests.helpers import (
    SCORES,
    Tabulated,
    covers,
    generator,
    ignore_crossing,
    ignore_floors,
    row_numbers,
    widths,
)

pytestmark = [ignore_crossing, ignore_floors]

N_TRIALS, N_TEST, POOL = 1500, 8, 2000
TARGETS = {
    "continuous": (None, lambda values: values),
    "whole numbers": (1.0, np.round),
    "70% zeros": (None, lambda values: np.maximum(values - 1, 0)),
}


@cache
def trials(method, target, n_calib, randomized):
    """Return a calibrated model, the test rows, and a mask of the trials without a zero spread."""
    step, shape = TARGETS[target]
    ensemble, rng = Tabulated.awkward(POOL, 0, step=step, transform=shape), generator(1)

    def draw(n_rows):
        X = row_numbers(0, POOL)[rng.integers(POOL, size=N_TRIALS * n_rows)]
        y = shape(ensemble.centres[X[:, 0]].mean(axis=1) + 1.5 * rng.normal(size=len(X)))
        return X, y, np.repeat(np.arange(N_TRIALS), n_rows)

    (X, y, trial), test = draw(n_calib), draw(N_TEST)
    model = ConformalizedQuantileRegressor(ensemble, 0.9, True, method, randomized, random_state=0)
    has_spread = (ensemble.scales.mean(axis=1) > 0) & (np.ptp(ensemble.centres, axis=1) > 0)
    all_have_spread = has_spread[X[:, 0]].reshape(N_TRIALS, n_calib).all(axis=1)
    return model.conformalize(X, y, groups=trial), test, all_have_spread


@cache
def simulate(method, target, n_calib, randomized, symmetric):
    """Return the mean coverage, and its tolerance."""
    model, (X, y, trial), all_have_spread = trials(method, target, n_calib, randomized)
    _, y_pis = model.predict_interval(X, symmetric_correction=symmetric, groups=trial)
    assert (y_pis[:, 0] <= y_pis[:, 1]).all()
    # The noise alone needs a width of 4.9. Trials with a calibration row of zero spread are left
    # out, because such a row can make the threshold arbitrarily large.
    assert np.median(widths(y_pis)[all_have_spread[trial]]) < 12
    per_trial = covers(y_pis, y).reshape(N_TRIALS, N_TEST).mean(axis=1)
    return per_trial.mean(), 4 * per_trial.std() / np.sqrt(N_TRIALS)


@pytest.mark.parametrize("method", SCORES, ids=str)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("randomized", "symmetric"),
    [(False, True), (True, True), pytest.param(False, False, marks=pytest.mark.slow)],
)
def test_coverage_is_at_least_the_level(method, target, randomized, symmetric):
    coverage, tolerance = simulate(method, target, 19, randomized, symmetric)
    assert coverage >= 0.9 - tolerance


@pytest.mark.parametrize("method", SCORES, ids=str)
@pytest.mark.parametrize(("n_calib", "symmetric"), [(19, True), (25, True), (25, False)])
def test_randomized_coverage_is_exactly_the_level(method, n_calib, symmetric):
    coverage, tolerance = simulate(method, "continuous", n_calib, True, symmetric)
    assert coverage == pytest.approx(0.9, abs=tolerance)


def test_the_tolerance_distinguishes_plain_thresholds_from_randomized_ones():
    coverage, tolerance = simulate("cqr", "continuous", 25, False, True)
    assert coverage > 0.9 + tolerance
