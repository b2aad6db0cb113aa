"""Transformations of y that keep its units and its skewness from affecting a model's fit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The candidate shifts c in log(d + c), where d is the distance of y from the end of its short
#: tail, in standard deviations. A small shift removes strong skewness but stretches the values near
#: that end. The largest shift is almost linear, and suits a symmetric y.
_MARGINS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 50.0)


@dataclass(frozen=True)
class Scaling(Stored, stored_as="Scaling"):
    """The standardization (value - centre) / spread, of y or of each column of a matrix.

    The default is the identity.
    """

    centre: Any = 0.0
    spread: Any = 1.0

    def forward(self, values: Floats) -> Floats:
        """Return the standardized values."""
        return (values - self.centre) / self.spread

    def inverse(self, values: Floats) -> Floats:
        """Return standardized values in their original units."""
        return self.centre + self.spread * values


def robust_scaling(y: Floats) -> Scaling:
    """Return the standardization by the mean and standard deviation of the winsorized values.

    The spread is always positive: for constant values it is their absolute value, or 1 for zeros.
    """
    y = winsorized(y)
    if not np.ptp(y):
        return Scaling(centre=float(y[0]), spread=abs(y[0]) or 1.0)
    return Scaling(centre=float(y.mean()), spread=float(y.std()))


def scaling_for_trees(y: Floats) -> Scaling:
    """Return the identity, or a standardization if y's location or scale is extreme.

    Tree libraries lose precision when the mean of y is huge relative to its standard deviation, or
    when the standard deviation is tiny or huge.
    """
    scaling = robust_scaling(y)
    is_usual = abs(scaling.centre) < 1e4 * scaling.spread and 1e-4 < scaling.spread < 1e12
    return Scaling() if is_usual else scaling


def round_standardized(values: Floats) -> Floats:
    """Round standardized values to multiples of 2^-16.

    Their last bits depend on the original units, and would break ties between a tree's candidate
    splits differently after a change of units.
    """
    return np.round(values * 2.0**16) / 2.0**16


def _skewness(values: Floats) -> float:
    """Return the sample skewness: the third central moment over the cubed standard deviation."""
    centred = values - values.mean()
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5)


@dataclass(frozen=True)
class Warp(Stored, stored_as="Warp"):
    """A standardizing transformation of y, with an optional shifted logarithm to reduce skewness.

    With d = (y - origin) / step, the transformed value is (log(d + margin) - centre) / spread, or d
    itself if `margin` is None. The transformed values do not depend on the units of y.
    """

    #: The value subtracted from y first. Before a logarithm it is the minimum of a right-skewed y
    #: or the maximum of a left-skewed y. Without a logarithm it is the mean.
    origin: float
    #: The divisor of y - origin: the standard deviation of y, negated if a logarithm is to be taken
    #: of a left-skewed y.
    step: float
    #: The shift c in log((y - origin) / step + c). None means that no logarithm is taken.
    margin: float | None = None
    centre: float = 0.0
    spread: float = 1.0
    #: A model's prediction of the log-transformed y is capped at this value before it is
    #: transformed back, so that its exponential cannot land far beyond the training targets.
    ceiling: float = math.inf

    @classmethod
    def linear(cls, y: Floats) -> "Warp":
        """Return the transformation that only standardizes y, without a logarithm."""
        return cls(float(y.mean()), float(y.std())) if np.ptp(y) else cls(float(y[0]), 0.0)

    @classmethod
    def least_skewed(cls, y: Floats) -> "Warp":
        """Return the shifted logarithm, from a fixed grid of shifts, that leaves y least skewed."""
        if not np.ptp(y):
            return cls.linear(y)
        origin, step = (
            (y.min(), y.std()) if _skewness((y - y[0]) / y.std()) >= 0 else (y.max(), -y.std())
        )
        distance = round_standardized((y - origin) / step)
        margin = min(_MARGINS, key=lambda margin: abs(_skewness(np.log(distance + margin))))
        logs, ceiling = np.log(distance + margin), np.log(1.5 * distance.max() + margin)
        return cls(origin, step, margin, logs.mean(), logs.std(), ceiling)

    def forward(self, y: Floats) -> Floats:
        """Return y standardized, after a shifted logarithm if this transformation has one.

        Meant for the training targets: other values may be outside the logarithm's domain.
        """
        z = round_standardized((y - self.origin) / (self.step or 1.0))
        return z if self.margin is None else (np.log(z + self.margin) - self.centre) / self.spread

    def inverse(self, z: Floats) -> Floats:
        """Return predictions of the transformed target in the units of y."""
        if self.margin is not None:
            z = np.exp(np.minimum(self.centre + self.spread * z, self.ceiling)) - self.margin
        return self.origin + self.step * z
