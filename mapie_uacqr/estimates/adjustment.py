"""The location-scale adjustment by which `update` shifts and rescales each row's intervals.

A bound b of a row becomes

    new_centre + (b - old_centre) * scale.

The package `conformal.online` estimates the new centre and the scale from recent residuals.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats, Ints


@dataclass(frozen=True)
class CentralIntervals:
    """A central 90% interval and a point prediction for each row.

    All arrays have shape (n_rows,), and are on the model's scale: that of the transformed target,
    if there is a target transform.
    """

    #: The midpoint of each interval.
    centre: Floats
    half_width: Floats
    #: The point prediction, which differs from the midpoint if the distribution is skewed.
    point: Floats

    def take(self, rows: Ints) -> "CentralIntervals":
        """Return the intervals and point predictions of the selected rows."""
        return CentralIntervals(self.centre[rows], self.half_width[rows], self.point[rows])


@dataclass(frozen=True)
class Adjustment:
    """A location-scale map for each row, which takes `old_centre` to `new_centre`.

    Like a target transform, it has two directions. `inverse` maps a bound of the unadjusted
    interval to the adjusted one, and `forward` maps a target back so that the unadjusted nested
    family can score it.
    """

    old_centre: Floats
    new_centre: Floats
    #: The factor by which each row's distances from the centre are multiplied.
    scale: Floats
    #: Whether the map applies to each row. For other rows it is exactly the identity.
    is_adjusted: Bools
    #: A target further than this from `new_centre` is an outlier, and is scored as if it lay at
    #: `clip_distance`. Its true score would give huge bounds whenever adaptive conformal inference
    #: selects the largest score as the threshold.
    outlier_distance: Floats | float = math.inf
    #: The distance from `new_centre` at which an outlier is scored. It is at most
    #: `outlier_distance`.
    clip_distance: Floats | float = math.inf
    #: A point mass at the lower end of y's range, or -inf. The map leaves that value fixed, so a
    #: bound that rests on it stays there.
    lowest: float = -math.inf
    #: A point mass at the upper end of y's range, or inf. The map leaves that value fixed.
    highest: float = math.inf
    #: Whether y takes only integer values, in which case `forward` rounds its results.
    is_integer: bool = False
    #: The adjustment at full strength, in which the unadjusted interval has no weight. It is set
    #: only for labelled rows in `update`, and gives their adjusted normal scores.
    full_strength: "Adjustment | None" = None

    def is_outlier(self, y: Floats) -> Bools:
        """Return whether each target is finite and beyond `outlier_distance` from `new_centre`."""
        return np.isfinite(y) & (np.abs(y - self.new_centre) > self.outlier_distance)

    def without_point_masses(self) -> "Adjustment":
        """Return this adjustment without its fixed point masses and its rounding to integers.

        Quantiles and CDF values use this form, because their continuity correction already handles
        tied targets.
        """
        return replace(self, lowest=-math.inf, highest=math.inf, is_integer=False)

    def forward(self, y: Floats) -> Floats:
        """Map targets to the unadjusted scale, on which their conformity scores are computed.

        The adjusted interval contains `y` exactly when the unadjusted interval contains the result,
        except that outliers are clipped first.
        """
        with np.errstate(over="ignore"):
            clipped = np.clip(
                y, self.new_centre - self.clip_distance, self.new_centre + self.clip_distance
            )
            y = np.where(self.is_outlier(y), clipped, y)
            unadjusted = self.old_centre + (y - self.new_centre) / self.scale
        if self.is_integer:
            unadjusted = np.round(unadjusted)
        for limit in filter(math.isfinite, (self.lowest, self.highest)):
            unadjusted = np.where(y >= limit, np.maximum(unadjusted, limit), unadjusted)
            unadjusted = np.where(y <= limit, np.minimum(unadjusted, limit), unadjusted)
        return np.where(self.is_adjusted, unadjusted, y)

    def inverse(self, bounds: Floats) -> Floats:
        """Map unadjusted bounds to adjusted ones, ignoring point masses and rounding."""
        with np.errstate(over="ignore"):
            adjusted = self.new_centre + (bounds - self.old_centre) * self.scale
        return np.where(self.is_adjusted, adjusted, bounds)
