"""The location-scale adjustment by which `update` shifts and rescales each row's estimates.

The package `conformal.online` estimates the new centre and the scale from recent residuals.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats


@dataclass(frozen=True)
class Adjustment:
    """The shift and rescaling of each row's interval by which online updating follows drift.

    `inverse` maps a bound b to new_centre + (b - old_centre) * scale. `forward` maps a target the
    opposite way, so that its conformity score can be computed from the original estimates.
    """

    old_centre: Floats
    new_centre: Floats
    #: The factor by which online updating multiplies the width of each row's interval.
    scale: Floats
    #: Whether each row's interval is shifted and rescaled. The others are left exactly as they are.
    is_adjusted: Bools
    #: The point masses at the two ends of y's range, or -inf and inf. An interval bound that rests
    #: on one of them stays there when the interval is shifted and rescaled.
    lowest: float = -math.inf
    highest: float = math.inf
    #: Whether y takes only integer values. Targets are then rounded after the shift and rescaling
    #: of their intervals is undone on them.
    is_integer: bool = False

    def without_point_masses(self) -> "Adjustment":
        """Return the plain shift and rescaling, with no special handling of tied values of y.

        The copy neither holds point masses at the ends of y's range fixed nor rounds to integers.
        Predicted quantiles and CDF values use it, because they correct for ties themselves.
        """
        return replace(self, lowest=-math.inf, highest=math.inf, is_integer=False)

    def forward(self, y: Floats) -> Floats:
        """Undo, on the targets, the shift and rescaling that online updating applies to intervals.

        The shifted and rescaled interval contains `y` exactly when the original interval contains
        the result. Conformity scores use the result.
        """
        with np.errstate(over="ignore"):
            unadjusted = self.old_centre + (y - self.new_centre) / self.scale
        if self.is_integer:
            unadjusted = np.round(unadjusted)
        for limit in filter(math.isfinite, (self.lowest, self.highest)):
            unadjusted = np.where(y >= limit, np.maximum(unadjusted, limit), unadjusted)
            unadjusted = np.where(y <= limit, np.minimum(unadjusted, limit), unadjusted)
        return np.where(self.is_adjusted, unadjusted, y)

    def inverse(self, bounds: Floats) -> Floats:
        """Shift and rescale interval bounds: new_centre + (bounds - old_centre) * scale."""
        with np.errstate(over="ignore"):
            adjusted = self.new_centre + (bounds - self.old_centre) * self.scale
        return np.where(self.is_adjusted, adjusted, bounds)
