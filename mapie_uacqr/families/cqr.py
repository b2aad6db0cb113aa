"""Conformalized quantile regression, and its variants that scale by the noise."""

from fractions import Fraction

import numpy as np

from ..estimates.requests import Estimates, Request
from ..support.aliases import Floats
from ..support.settings import tails
from .base import Rule, scale_floor, uncrossed
from .sides import Family, ScaledSide


def baseline(estimates: Estimates, alpha: Fraction) -> tuple[Floats, Floats]:
    """Return the isotonized baseline interval."""
    low, high = tails(alpha)
    return uncrossed(estimates.baseline[low], estimates.baseline[high])


def scaled_family(
    lower: Floats, upper: Floats, down: Floats | float, up: Floats | float, floor: float = 0.0
) -> Family:
    """Return the family [lower - t * down, upper + t * up]."""
    return Family(
        ScaledSide(-lower, np.maximum(down, floor)),
        ScaledSide(upper, np.maximum(up, floor)),
        lambda: (lower + upper) / 2,
    )


class CQR(Rule, stored_as="CQR"):
    """CQR: move both ends of the baseline interval by the same amount in every row."""

    name = "cqr"
    needs_unit = False

    def family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        return scaled_family(*baseline(estimates, alpha), 1.0, 1.0)


class MapieCQR(CQR, stored_as="MapieCQR"):
    """CQR as MAPIE computes it, which leaves crossed estimates as they are."""

    name = "quantile"
    follows_mapie = True

    def family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        low, high = tails(alpha)
        return scaled_family(estimates.baseline[low], estimates.baseline[high], 1.0, 1.0)


class CQRr(Rule, stored_as="CQRr"):
    """CQR-r: move both ends in proportion to the width of the baseline interval."""

    name = "cqr-r"

    def family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        lower, upper = baseline(estimates, alpha)
        return scaled_family(lower, upper, upper - lower, upper - lower, scale_floor(unit))


class CQRm(Rule, stored_as="CQRm"):
    """CQR-m: move each end in proportion to its distance from the median."""

    name = "cqr-m"

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(baseline=(*tails(alpha), 0.5))

    def family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        lower, upper = baseline(estimates, alpha)
        median = np.clip(estimates.baseline[0.5], lower, upper)
        return scaled_family(lower, upper, median - lower, upper - median, scale_floor(unit))
