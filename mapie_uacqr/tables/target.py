"""What is known about the target beyond its values: its range, and its unit of time."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..storage.format import Stored
from ..support.aliases import Floats, Table
from .labelled import as_column, labelled, ticks_per


@dataclass(frozen=True)
class Target(Stored, stored_as="Target"):
    """Reads later targets as the first ones were read, and keeps predictions in range."""

    lower: float = -math.inf
    upper: float = math.inf
    #: That of the training targets, if they are durations or dates.
    time_unit: str | None = None

    @classmethod
    def of(cls, y_range: Any, time_unit: str | None) -> "Target":
        """Validate the setting `y_range`."""
        ends = (None, None) if y_range is None else y_range
        if isinstance(ends, list | tuple | np.ndarray) and np.shape(ends) == (2,):
            lower, upper = (
                sign * math.inf if end is None else end
                for sign, end in zip((-1, 1), ends, strict=True)
            )
            if isinstance(lower, Real) and isinstance(upper, Real) and lower < upper:
                return cls(float(lower), float(upper), time_unit)
        raise ValueError(
            f"Invalid y_range: {y_range!r}. Pass (lower, upper) with lower < upper, and None for "
            "an open end, as in (0, None)."
        )

    def labelled(self, X: Any, y: ArrayLike) -> tuple[Table, Floats]:
        """Validate features and a target, which must lie in the range."""
        X, y = labelled(X, y, self.time_unit)
        if len(outside := np.flatnonzero((y < self.lower) | (y > self.upper))):
            raise ValueError(
                f"y is outside y_range=({self.lower:g}, {self.upper:g}) in {len(outside)} row(s), "
                f"first with {y[outside[0]]:.15g} in row {outside[0]}. Correct them, or widen "
                "y_range."
            )
        return X, y

    def thresholds(self, y: ArrayLike, n_rows: int) -> Floats:
        """Validate one value of the target, or one for each row. Infinity will do too."""
        values = np.full(n_rows, y) if np.ndim(y) == 0 else y
        return as_column(values, "y", n_rows, finite=False) * ticks_per(self.time_unit, values)

    def clipped(self, values: Floats) -> Floats:
        """Move predictions into the range, in place."""
        return np.clip(values, self.lower, self.upper, out=values)
