"""Conformalized quantile regression (CQR), and its variants that scale by aleatoric uncertainty.

The notation is that of `mapie_uacqr.methods`. In every family here, t is any real number.
"""

from fractions import Fraction

import numpy as np

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Method, isotonize
from mapie_uacqr.methods.sides import Family, ScaledSide
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.settings import equal_tail_quantiles


def baseline_interval(estimates: Estimates, alpha: Fraction) -> Ends[Floats]:
    """Return the baseline interval [q(x, a_lo), q(x, a_hi)] of each row, isotonized."""
    low, high = equal_tail_quantiles(alpha)
    return isotonize(estimates.baseline[low], estimates.baseline[high])


def scaled_family(
    base: Ends[Floats],
    *,
    lower_scale: Floats | float = 1.0,
    upper_scale: Floats | float = 1.0,
    min_scale: float = 0.0,
) -> Family:
    """Return the nested family [base.lower - t * lower_scale, base.upper + t * upper_scale].

    A scale below `min_scale` is raised to `min_scale`.
    """
    return Family(
        lower=ScaledSide(-base.lower, np.maximum(lower_scale, min_scale)),
        upper=ScaledSide(base.upper, np.maximum(upper_scale, min_scale)),
        centre=lambda: (base.lower + base.upper) / 2,
    )


class CQR(Method, stored_as="CQR"):
    """CQR (Romano, Patterson and Candès, 2019): widen every baseline interval equally.

    q_lo(x, t) = q(x, a_lo) - t
    q_hi(x, t) = q(x, a_hi) + t
    """

    name = "cqr"
    needs_span = False

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        return scaled_family(baseline_interval(estimates, alpha))


class MapieCQR(CQR, stored_as="MapieCQR"):
    """CQR as MAPIE computes it: crossed baseline quantiles are not isotonized."""

    name = "quantile"
    follows_mapie = True

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        low, high = equal_tail_quantiles(alpha)
        return scaled_family(Ends(estimates.baseline[low], estimates.baseline[high]))


class CQRr(Method, stored_as="CQRr"):
    """CQR-r (Sesia and Candès, 2020): widen in proportion to the baseline interval's width.

    q_lo(x, t) = q(x, a_lo) - t * w(x)
    q_hi(x, t) = q(x, a_hi) + t * w(x),   where w(x) = q(x, a_hi) - q(x, a_lo)
    """

    name = "cqr-r"

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        base = baseline_interval(estimates, alpha)
        width = base.upper - base.lower
        return scaled_family(base, lower_scale=width, upper_scale=width, min_scale=min_scale)


class CQRm(Method, stored_as="CQRm"):
    """CQR-m (Kivaranovic et al., 2020): scale each end's move by its distance from the median.

        q_lo(x, t) = q(x, a_lo) - t * (q(x, 0.5) - q(x, a_lo))
        q_hi(x, t) = q(x, a_hi) + t * (q(x, a_hi) - q(x, 0.5))

    An estimated median that lies outside the baseline interval is clipped to that interval.
    """

    name = "cqr-m"

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(baseline=(*equal_tail_quantiles(alpha), 0.5))

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        base = baseline_interval(estimates, alpha)
        median = np.clip(estimates.baseline[0.5], base.lower, base.upper)
        lower_scale, upper_scale = median - base.lower, base.upper - median
        return scaled_family(
            base, lower_scale=lower_scale, upper_scale=upper_scale, min_scale=min_scale
        )
