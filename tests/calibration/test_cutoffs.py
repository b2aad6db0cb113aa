from fractions import Fraction

import numpy as np
import pytest

from mapie_uacqr import ConformalizedQuantileRegressor
from mapie_uacqr.calibration.cutoffs import Cutoffs
from tests import reference
from tests.helpers import Tabulated, row_numbers

ZERO = Tabulated(np.zeros((400, 2)), np.zeros((400, 2)))


def half_width(level, n_rows, **options):
    """With a model that says zero and the targets 1..n, the cutoff is its own rank."""
    model = ConformalizedQuantileRegressor(ZERO, level, True, "cqr")
    model.conformalize(row_numbers(0, n_rows), np.arange(1, n_rows + 1))
    return model.predict_interval([[0]], **options)[1][0, 1, 0]


@pytest.mark.parametrize(
    ("level", "alpha"),
    [
        (0.9, 0.1),
        (1 - 0.1, 0.1),
        (np.float32(0.9), 0.1),
        (0.7, 0.3),
        (0.1 + 0.2, 0.7),
        (0.56, 0.44),
    ],
)
def test_the_rank_is_exact(level, alpha):
    for n_rows in (9, 10, 19, 24, 29, 49, 99):
        assert half_width(level, n_rows) == reference.cutoff(range(1, n_rows + 1), alpha)


@pytest.mark.parametrize(("symmetric", "needed"), [(True, 9), (False, 19)])
def test_too_few_rows(symmetric, needed):
    assert half_width(0.9, needed, symmetric_correction=symmetric) == needed
    with pytest.raises(ValueError, match=f"at least {needed}, and there are {needed - 1}"):
        half_width(0.9, needed - 1, symmetric_correction=symmetric)
    options = {"symmetric_correction": symmetric, "allow_infinite_bounds": True}
    assert half_width(0.9, needed - 1, **options) == np.inf


@pytest.mark.parametrize("seed", range(20))
def test_randomized_cutoffs_are_the_smoothed_conformal_p_value(seed):
    rng = np.random.default_rng(seed)
    scores = rng.integers(1, 8, rng.integers(3, 30)).astype(float)
    alpha, draws = Fraction(int(rng.integers(1, 20)), 20), rng.random(200)
    cutoffs = Cutoffs.of([scores], alpha).for_rows(np.zeros(200, dtype=int), draws)
    for score in np.arange(0.5, 9, 0.5):
        p_value = ((scores > score).sum() + draws * ((scores == score).sum() + 1)) / (
            len(scores) + 1
        )
        np.testing.assert_array_equal(score <= cutoffs, p_value > float(alpha))
