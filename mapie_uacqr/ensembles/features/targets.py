"""The scales on which models learn y, so that its units and its skew do not matter to a fit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: How far beyond the target's near end the logarithm's pole may lie, in standard deviations.
_MARGINS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 50.0)


@dataclass(frozen=True)
class Scaling(Stored, stored_as="Scaling"):
    """A shift and a factor, of a target or of each column. The default changes nothing."""

    centre: Any = 0.0
    spread: Any = 1.0

    def forward(self, values: Floats) -> Floats:
        """Standardize."""
        return (values - self.centre) / self.spread

    def inverse(self, values: Floats) -> Floats:
        """Map standardized values back."""
        return self.centre + self.spread * values


def scaling_of(y: Floats) -> Scaling:
    """Return the centre and the positive spread of the winsorized values."""
    y = winsorized(y)
    if not np.ptp(y):
        return Scaling(centre=float(y[0]), spread=abs(y[0]) or 1.0)
    return Scaling(centre=float(y.mean()), spread=float(y.std()))


def scaling_for_trees(y: Floats) -> Scaling:
    """Standardize a target only if trees cannot cope with its offset or its unit."""
    scaling = scaling_of(y)
    is_usual = abs(scaling.centre) < 1e4 * scaling.spread and 1e-4 < scaling.spread < 1e12
    return Scaling() if is_usual else scaling


def rounded(values: Floats) -> Floats:
    """Drop the last bits of standardized values. They depend on the units, and decide ties."""
    return np.round(values * 2.0**16) / 2.0**16


def _skew(values: Floats) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5)


@dataclass(frozen=True)
class Warp(Stored, stored_as="Warp"):
    """A standardized, shifted logarithm, or none. It follows any change of the units of y."""

    origin: float
    #: Negative if the long tail is the lower one.
    step: float
    #: None is no logarithm.
    margin: float | None = None
    centre: float = 0.0
    spread: float = 1.0
    #: The exponential can overshoot wildly, so it stops here.
    ceiling: float = math.inf

    @classmethod
    def linear(cls, y: Floats) -> "Warp":
        """Only standardize."""
        return cls(float(y.mean()), float(y.std())) if np.ptp(y) else cls(float(y[0]), 0.0)

    @classmethod
    def symmetric(cls, y: Floats) -> "Warp":
        """Choose the margin that leaves the least skew."""
        if not np.ptp(y):
            return cls.linear(y)
        origin, step = (
            (y.min(), y.std()) if _skew((y - y[0]) / y.std()) >= 0 else (y.max(), -y.std())
        )
        distance = rounded((y - origin) / step)
        margin = min(_MARGINS, key=lambda margin: abs(_skew(np.log(distance + margin))))
        logs, ceiling = np.log(distance + margin), np.log(1.5 * distance.max() + margin)
        return cls(origin, step, margin, logs.mean(), logs.std(), ceiling)

    def forward(self, y: Floats) -> Floats:
        """Map training targets."""
        z = rounded((y - self.origin) / (self.step or 1.0))
        return z if self.margin is None else (np.log(z + self.margin) - self.centre) / self.spread

    def inverse(self, z: Floats) -> Floats:
        """Map predictions back."""
        if self.margin is not None:
            z = np.exp(np.minimum(self.centre + self.spread * z, self.ceiling)) - self.margin
        return self.origin + self.step * z
