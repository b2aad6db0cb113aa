"""Which values y can take, as far as the targets seen so far show it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..storage.format import Stored
from ..support.aliases import Floats, Ints
from .point_masses import FEWEST_ON_A_MASS, PointMasses
from .scale import span_of

#: An end is a limit if this share of the targets lies on it, or more than on the next value.
_SHARE_ON_A_LIMIT = 0.01


def _is_limit(counts: Ints) -> bool:
    """Tell whether targets gather on the first of their distinct values."""
    if counts[0] < FEWEST_ON_A_MASS:
        return False
    return bool(counts[0] >= _SHARE_ON_A_LIMIT * counts.sum() or counts[0] > counts[1])


@dataclass(frozen=True, kw_only=True)
class SeenTargets(Stored, stored_as="SeenTargets"):
    """The first targets set each property. A later one that contradicts it lifts it for good."""

    none_negative: bool
    all_whole: bool
    #: The ends on which the targets gather. Infinite where they do not.
    lowest: float
    highest: float
    point_masses: PointMasses
    span: float

    @classmethod
    def of(cls, y: Floats) -> "SeenTargets":
        """Learn from the first targets."""
        distinct, counts = np.unique(y, return_counts=True)
        return cls(
            none_negative=bool(distinct[0] >= 0),
            all_whole=bool((distinct == np.round(distinct)).all()),
            lowest=float(distinct[0]) if _is_limit(counts) else -math.inf,
            highest=float(distinct[-1]) if _is_limit(counts[::-1]) else math.inf,
            point_masses=PointMasses.of(y),
            span=span_of(y),
        )

    def after(self, y: Floats) -> "SeenTargets":
        """Return what still holds with these targets too."""
        return replace(
            self,
            none_negative=self.none_negative and bool(y.min() >= 0),
            all_whole=self.all_whole and bool((y == np.round(y)).all()),
            lowest=self.lowest if y.min() >= self.lowest else -math.inf,
            highest=self.highest if y.max() <= self.highest else math.inf,
        )
