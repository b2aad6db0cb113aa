"""Compare the max-rank thresholds with a brute-force version of full conformal prediction."""

import math
from fractions import Fraction

import numpy as np
import pytest

from mapie_uacqr.regressors.multioutput.ranks import MaxRankScores
from tests.helpers import generator

ALPHA = Fraction(1, 10)


def joint_thresholds(scores, clusters, alpha):
    return MaxRankScores(scores, clusters).threshold(alpha)


def draw(rng, n_rows, *, step=None):
    """Return scores for three targets: two are correlated, and the third has heavy tails."""
    shared = rng.normal(size=n_rows)
    scores = np.column_stack(
        [shared, shared + rng.normal(0, 0.5, n_rows), rng.standard_cauchy(n_rows)]
    )
    return scores if step is None else np.round(scores / step)


def is_admitted(scores):
    """Return whether full conformal prediction with the max-rank order accepts the last row."""
    depths = (scores[None] >= scores[:, None]).sum(axis=1) - 1
    keys = [
        (-row.min(), own[row == row.min()].max()) for row, own in zip(depths, scores, strict=True)
    ]
    return sum(key >= keys[-1] for key in keys) > ALPHA * len(keys)


@pytest.mark.parametrize("n_rows", [9, 14, 40])
@pytest.mark.parametrize("step", [None, 0.5])
def test_every_row_that_full_conformal_prediction_admits_is_inside(n_rows, step):
    rng, inside = generator(0), []
    for _ in range(150):
        scores = draw(rng, n_rows + 1, step=step)
        thresholds = joint_thresholds(scores[:-1], None, ALPHA)
        inside.append((scores[-1] <= thresholds).all())
        assert np.isfinite(thresholds).all()
        assert inside[-1] or not is_admitted(scores)
    assert not all(inside)


@pytest.mark.parametrize("n_rows", [29, 59, 200])
def test_no_threshold_is_above_bonferronis(n_rows):
    rng, rank = generator(0), math.ceil((1 - ALPHA / 3) * (n_rows + 1))
    for _ in range(30):
        scores = rng.normal(size=(n_rows, 3)) * [1, 1000, 0.001]
        assert (joint_thresholds(scores, None, ALPHA) <= np.sort(scores, axis=0)[rank - 1]).all()


def test_a_heavy_tail_does_not_widen_the_other_targets():
    scores = draw(generator(0), 1000)
    misses = (scores > joint_thresholds(scores, None, ALPHA)).sum(axis=0)
    assert np.ptp(misses) <= 1


def test_eight_rows_are_too_few_and_copies_within_a_cluster_count_once():
    scores = draw(generator(0), 50)
    assert np.isinf(joint_thresholds(scores[:8], None, ALPHA)).all()
    copies = np.repeat(np.arange(50), 2 ** (np.arange(50) % 4))
    np.testing.assert_array_equal(
        joint_thresholds(scores[copies], copies, ALPHA), joint_thresholds(scores, None, ALPHA)
    )
