"""Split conformal scores and intervals, checked against the paper's definitions in `paper.py`."""

import numpy as np
import pytest

from mapie_uacqr import ConformalizedQuantileRegressor, DCPScore, UACQRPScore, UACQRSScore
from tests.conformance import paper
from tests.helpers import (
    Data,
    Tabulated,
    calibrated,
    forest,
    generator,
    ignore_crossing,
    ignore_floors,
    row_numbers,
)

pytestmark = [ignore_crossing, ignore_floors]

CASES = {
    **{name: name for name in ("quantile", "cqr", "cqr-r", "cqr-m", "uacqr-s", "uacqr-p")},
    "dcp": DCPScore(paper.DCP_GRID),
    "uacqr-s iqr": UACQRSScore(spread="iqr"),
    "paper's uacqr-p": UACQRPScore(beyond="infinite"),
}
N_CALIB, N_TEST = 60, 40


def calibrate(name, step, noise, level):
    ensemble = Tabulated.awkward(N_CALIB + N_TEST, seed=int(noise), step=step)
    y = ensemble.centres.mean(axis=1) + noise * generator(1).normal(size=N_CALIB + N_TEST)
    y = np.round(y / step) * step if step else y
    model = ConformalizedQuantileRegressor(ensemble, level, True, CASES[name])
    return ensemble, y, model.conformalize(row_numbers(0, N_CALIB), y[:N_CALIB])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("step", [None, 0.5], ids=["continuous", "ties"])
@pytest.mark.parametrize(("noise", "alpha"), [(1.0, 0.2), (4.0, 0.1), (0.1, 0.5)])
def test_scores_and_intervals_follow_the_definition(name, step, noise, alpha):
    ensemble, y, model = calibrate(name, step, noise, 1 - alpha)
    span = model._state.calibration.fitted.span
    sets = [
        paper.nested_sets(name, ensemble, x, alpha, 2.0**-20 * span, span)
        for x in row_numbers(0, len(y))
    ]
    lower, upper = np.transpose([paper.scores(sets[i], y[i]) for i in range(N_CALIB)])
    expected = [lower, upper, np.maximum(lower, upper)]
    np.testing.assert_allclose(model.conformity_scores_, expected, rtol=1e-9, atol=1e-9)

    # Take the thresholds from the package's exact scores: at a jump of the family, a score found by
    # bisection could fall on either side.
    lower, upper, both = model.conformity_scores_
    for symmetric, sides, rate in [
        (True, (both, both), alpha),
        (False, (lower, upper), alpha / 2),
    ]:
        t_low, t_high = (paper.threshold(side, rate) for side in sides)
        ends = np.array([(low(t_low), high(t_high)) for low, high in sets[N_CALIB:]])
        found = model.predict_interval(row_numbers(N_CALIB, len(y)), symmetric_correction=symmetric)
        found, empty = found[1][..., 0], ends[:, 0] > ends[:, 1] + 1e-12
        np.testing.assert_allclose(found[~empty], ends[~empty], rtol=1e-9, atol=1e-9)
        assert (found[empty, 0] == found[empty, 1]).all()
        assert (found[empty, 0] <= ends[empty, 0] + 1e-9).all()
        assert (found[empty, 0] >= ends[empty, 1] - 1e-9).all()


# The test puts every target on one bound, which makes the model look biased.
@pytest.mark.filterwarnings("ignore:.* of the held-out targets")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("step", [None, 0.1, 1.0])
def test_a_target_is_inside_exactly_when_its_score_is_at_most_the_threshold(name, step):
    """Score a target on each bound, and a target one floating-point step outside that bound."""
    *_, model = calibrate(name, step, 1.0, 0.7)
    X = row_numbers(0, N_CALIB)
    threshold = paper.threshold(model.conformity_scores_[2], 0.3)
    lower, upper = model.predict_interval(X, symmetric_correction=True)[1][..., 0].T
    open_rows = (lower < upper) & np.isfinite(upper - lower)
    assert open_rows.sum() > N_CALIB / 2
    for bound, outwards in [(lower, -np.inf), (upper, np.inf)]:
        bound = np.where(open_rows, bound, 0)
        on = model.conformalize(X, bound).conformity_scores_[2]
        outside = model.conformalize(X, np.nextafter(bound, outwards)).conformity_scores_[2]
        assert (on[open_rows] <= threshold).all()
        assert (outside[open_rows] > threshold).all()


def test_extending_changes_uacqr_p_only_where_the_paper_is_infinite():
    X = row_numbers(N_CALIB, N_CALIB + N_TEST)
    for noise, finite in [(1.0, True), (6.0, False)]:
        ours, papers = (
            calibrate(name, None, noise, 0.8)[2].predict_interval(X)[1]
            for name in ("uacqr-p", "paper's uacqr-p")
        )
        assert np.isfinite(ours).all()
        assert np.array_equal(ours, papers) if finite else np.isinf(papers).all()


def test_uacqr_s_on_a_forest_follows_the_formula_at_a_negative_threshold():
    """The training rows are noisier than the calibration rows, so calibration narrows."""
    rng = generator(0)
    X, new = rng.uniform(0, 3, (600, 1)), np.array([[1.5], [30.0]])
    y = np.sin(2 * X[:, 0]) + rng.normal(size=600) * np.repeat([1, 0.5], 300)
    data = Data(X[:300], y[:300], X[300:], y[300:], new, None)
    model = calibrated(forest(min_samples_leaf=20), "uacqr-s", data)
    threshold = paper.threshold(model.conformity_scores_[2], 0.1)
    assert threshold < 0
    sets = [paper.nested_sets("uacqr-s", model.ensemble_, x, 0.1, min_scale=0) for x in new]
    expected = [(lower(threshold), upper(threshold)) for lower, upper in sets]
    np.testing.assert_allclose(model.predict_interval(new)[1][..., 0], expected)
