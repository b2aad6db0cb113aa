"""The thresholds of the two ends at one confidence level, on scores that equal their ranks."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from mapie_uacqr.conformal.thresholds.adaptive import AlphaShift
from mapie_uacqr.conformal.thresholds.level import ThresholdFloor
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.estimates.ends import Ends

#: The scores 1, ..., 199, whose conformal quantile at the rate alpha is ceil(200 (1 - alpha)).
RANKS = np.arange(1.0, 200)[:, None]


@pytest.mark.parametrize(("neutral_index", "expected"), [(100, 180), (185, 185), (198, 190)])
def test_a_floor_raises_the_threshold_to_the_neutral_index_or_that_of_the_smaller_rate(
    neutral_index, expected
):
    """The threshold is 180 at the nominal rate of 10%, and 190 at half of that rate."""
    scored = ScoredRows.from_scores((Fraction(1, 10),), Ends(RANKS, RANKS))
    floor = ThresholdFloor(neutral_index, alpha_fraction=Fraction(1, 2))
    found = scored.thresholds(1, allow_infinite=False, floors=[floor])
    assert found.lower.item() == found.upper.item() == expected


def test_with_misses_at_one_end_only_each_end_gets_half_of_the_shifted_rate():
    """The shifted rate is 0.25 - 0.125, and half of it gives the rank ceil(187.5) = 188."""
    scored = ScoredRows.from_scores((Fraction(1, 4),), Ends(lower=-RANKS, upper=RANKS))
    shifted = replace(scored, shifts={0: [AlphaShift(both=-0.125)]})
    found = shifted.thresholds(1, allow_infinite=False)
    assert (found.lower.item(), found.upper.item()) == (188 - 200, 188)
