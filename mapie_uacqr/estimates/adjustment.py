"""Where each row's interval lies, and a map that shifts and stretches it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.utils.aliases import Bools, Floats, Ints


@dataclass(frozen=True)
class Outline:
    """Each row's own 90% interval before calibration, and its point, on the model's scale."""

    middle: Floats
    half_width: Floats
    point: Floats

    def take(self, rows: Ints) -> "Outline":
        """Select rows."""
        return Outline(self.middle[rows], self.half_width[rows], self.point[rows])


@dataclass(frozen=True)
class Move:
    """It takes each row's `middle` to its `centre`, and stretches everything around that."""

    middle: Floats
    centre: Floats
    stretch: Floats
    #: The other rows stay as they are, to the last bit.
    is_moved: Bools
    #: A target further than this from the centre is wild, and is scored as if it lay that far. Its
    #: own score would blow up the bounds once the level asks for the largest.
    farthest: Floats | float = math.inf
    pulled_to: Floats | float = math.inf
    #: Point masses at the two ends of the targets. A bound that rests on one must not leave it.
    lowest: float = -math.inf
    highest: float = math.inf
    is_whole: bool = False
    #: For labelled rows, the move if the calibrated interval had no weight in it.
    in_full: "Move | None" = None

    def is_wild(self, y: Floats) -> Bools:
        """Tell which targets `forward` pulls in."""
        return np.isfinite(y) & (np.abs(y - self.centre) > self.farthest)

    def of_places(self) -> "Move":
        """Return this move for places on a quantile curve, whose bins see to the ties."""
        return replace(self, lowest=-math.inf, highest=math.inf, is_whole=False)

    def forward(self, y: Floats) -> Floats:
        """Return the target that the unmoved interval holds just if the moved one holds `y`."""
        with np.errstate(over="ignore"):
            tame = np.clip(y, self.centre - self.pulled_to, self.centre + self.pulled_to)
            y = np.where(self.is_wild(y), tame, y)
            back = self.middle + (y - self.centre) / self.stretch
        if self.is_whole:
            back = np.round(back)
        for limit in filter(math.isfinite, (self.lowest, self.highest)):
            back = np.where(y >= limit, np.maximum(back, limit), back)
            back = np.where(y <= limit, np.minimum(back, limit), back)
        return np.where(self.is_moved, back, y)

    def inverse(self, bounds: Floats) -> Floats:
        """Move bounds, up to rounding."""
        with np.errstate(over="ignore"):
            moved = self.centre + (bounds - self.middle) * self.stretch
        return np.where(self.is_moved, moved, bounds)
