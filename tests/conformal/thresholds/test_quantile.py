import math
from fractions import Fraction

import numpy as np
import pytest

from mapie_uacqr import ConformalizedQuantileRegressor
from mapie_uacqr.conformal.thresholds.adaptive import shifted_alpha
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from tests.conformance import paper
from tests.helpers import Tabulated, generator, row_numbers

ZERO = Tabulated(np.zeros((400, 2)), np.zeros((400, 2)))


def half_width(level, n_rows, **options):
    """Return the threshold, which equals its rank: the model predicts 0 and y is 1, ..., n."""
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
@pytest.mark.filterwarnings("ignore:.* of the held-out targets")  # The targets are artificial.
def test_the_rank_is_exact(level, alpha):
    for n_rows in (9, 10, 19, 24, 29, 49, 99):
        assert half_width(level, n_rows) == paper.threshold(range(1, n_rows + 1), alpha)


@pytest.mark.parametrize("weight", [1.0, 0.1, 7.0])
def test_equal_weights_give_the_exact_rank_also_at_a_shifted_miscoverage_rate(weight):
    rng = generator(0)
    for n_scores in (*range(1, 60), 99, 199, 499, 9999):
        scores = rng.permutation(n_scores) + 1.0
        found = SortedScores.from_scores(scores, Weights.from_ratios(np.full(n_scores, weight)))
        for alpha in (Fraction(1, 10), Fraction(1, 3), Fraction(1, 20), Fraction(7, 1000)):
            rank = math.ceil((1 - alpha) * (n_scores + 1))
            assert found.threshold(alpha, weight) == (rank if rank <= n_scores else np.inf)
            for shift in (1e-19, -1e-19, 0.05, rng.normal(0, 0.1)) if rank <= n_scores else ():
                exact = math.ceil((1 - alpha - Fraction(shift)) * (n_scores + 1))
                rate = shifted_alpha(alpha, shift, n_scores)
                assert found.threshold(rate, weight) == np.clip(exact, 1, n_scores)


@pytest.mark.parametrize(("symmetric", "needed"), [(True, 9), (False, 19)])
def test_too_few_rows_raise_or_give_infinite_bounds(symmetric, needed):
    assert half_width(0.9, needed, symmetric_correction=symmetric) == needed
    with pytest.raises(ValueError, match=f"at least {needed}, and there are {needed - 1}"):
        half_width(0.9, needed - 1, symmetric_correction=symmetric)
    options = {"symmetric_correction": symmetric, "allow_infinite_bounds": True}
    assert half_width(0.9, needed - 1, **options) == np.inf


@pytest.mark.parametrize("seed", range(20))
def test_randomized_thresholds_invert_the_smoothed_conformal_p_value(seed):
    rng = generator(seed)
    scores = rng.integers(1, 8, rng.integers(3, 30)).astype(float)
    alpha, draws = Fraction(int(rng.integers(1, 20)), 20), rng.random(200)
    thresholds = SortedScores.from_scores(scores).threshold(alpha, draws=draws)
    for score in np.arange(0.5, 9, 0.5):
        p_value = ((scores > score).sum() + draws * ((scores == score).sum() + 1)) / (
            len(scores) + 1
        )
        np.testing.assert_array_equal(score <= thresholds, p_value > float(alpha))
