"""Conformalized quantile regression, and its variants that scale by the noise."""

from fractions import Fraction

import numpy as np

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Rule, uncrossed
from mapie_uacqr.methods.sides import Family, ScaledSide
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.settings import tails


def baseline(estimates: Estimates, alpha: Fraction) -> Ends[Floats]:
    """Return the isotonized baseline interval."""
    low, high = tails(alpha)
    return uncrossed(estimates.baseline[low], estimates.baseline[high])


def scaled_family(
    start: Ends[Floats], *, down: Floats | float = 1.0, up: Floats | float = 1.0, floor: float = 0.0
) -> Family:
    """Return the family [lower - t * down, upper + t * up]."""
    return Family(
        lower=ScaledSide(-start.lower, np.maximum(down, floor)),
        upper=ScaledSide(start.upper, np.maximum(up, floor)),
        centre=lambda: (start.lower + start.upper) / 2,
    )


class CQR(Rule, stored_as="CQR"):
    """CQR: move both ends of the baseline interval by the same amount in every row."""

    name = "cqr"
    needs_span = False

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        return scaled_family(baseline(estimates, alpha))


class MapieCQR(CQR, stored_as="MapieCQR"):
    """CQR as MAPIE computes it, which leaves crossed estimates as they are."""

    name = "quantile"
    follows_mapie = True

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        low, high = tails(alpha)
        return scaled_family(Ends(estimates.baseline[low], estimates.baseline[high]))


class CQRr(Rule, stored_as="CQRr"):
    """CQR-r: move both ends in proportion to the width of the baseline interval."""

    name = "cqr-r"

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        start = baseline(estimates, alpha)
        width = start.upper - start.lower
        return scaled_family(start, down=width, up=width, floor=floor)


class CQRm(Rule, stored_as="CQRm"):
    """CQR-m: move each end in proportion to its distance from the median."""

    name = "cqr-m"

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(baseline=(*tails(alpha), 0.5))

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        start = baseline(estimates, alpha)
        median = np.clip(estimates.baseline[0.5], start.lower, start.upper)
        down, up = median - start.lower, start.upper - median
        return scaled_family(start, down=down, up=up, floor=floor)
