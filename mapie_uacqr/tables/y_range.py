"""The values that the target can take, as given and as learned, and its unit of time."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..storage.format import Stored
from ..support.aliases import Floats, Table
from ..targets.bins import Bins
from ..targets.limits import SeenTargets
from .labelled import as_column, labelled, ticks_per


def _given_range(y_range: Any) -> tuple[float, float]:
    if isinstance(y_range, list | tuple | np.ndarray) and np.shape(y_range) == (2,):
        lower, upper = y_range
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        if isinstance(lower, Real) and isinstance(upper, Real) and lower < upper:
            return float(lower), float(upper)
    raise ValueError(
        f"Invalid y_range: {y_range!r}. Pass 'auto', or (lower, upper) with lower < upper, and "
        "None for an open end, as in (0, None)."
    )


@dataclass(frozen=True, kw_only=True)
class Target(Stored, stored_as="Target"):
    """Reads later targets as the first ones were read, and keeps predictions to possible values."""

    #: The range that the user gave.
    lower: float = -math.inf
    upper: float = math.inf
    #: That of the training targets, if they are durations or dates.
    time_unit: str | None = None
    #: None before calibration, and in a model from an earlier release.
    seen: SeenTargets | None = None
    #: Whether the limits and the whole numbers that were `seen` hold for predictions.
    learns_range: bool = False
    learns_whole: bool = False
    #: Whether the points are a trained model's own, which only a given range moves.
    keeps_points: bool = False

    @classmethod
    def of(cls, y_range: Any, time_unit: str | None) -> "Target":
        """Validate the setting `y_range`. Nothing is learned yet."""
        if y_range is None or (isinstance(y_range, str) and y_range == "auto"):
            return cls(time_unit=time_unit)
        lower, upper = _given_range(y_range)
        return cls(lower=lower, upper=upper, time_unit=time_unit)

    def learning(
        self, seen: SeenTargets, y_range: Any, *, by_default: bool, keeps_points: bool = False
    ) -> "Target":
        """Return this target with what `y_range`, or else the ensemble's default, has it learn."""
        if isinstance(y_range, str):
            learns_range = learns_whole = True
        elif y_range is None:
            learns_range = learns_whole = by_default
        else:
            is_off = self.lower == -math.inf and self.upper == math.inf
            learns_range, learns_whole = False, by_default and not is_off
        return replace(
            self,
            seen=seen,
            learns_range=learns_range,
            learns_whole=learns_whole,
            keeps_points=keeps_points,
        )

    def after(self, y: Floats) -> "Target":
        """Lift what was learned and these targets contradict."""
        return self if self.seen is None else replace(self, seen=self.seen.after(y))

    @property
    def lowest(self) -> float:
        """The lowest possible value, given or learned."""
        if self.seen is None or not self.learns_range:
            return self.lower
        return max(self.seen.lowest, 0.0 if self.seen.none_negative else -math.inf)

    @property
    def highest(self) -> float:
        """The highest possible value, given or learned."""
        return self.seen.highest if self.seen is not None and self.learns_range else self.upper

    @property
    def is_whole(self) -> bool:
        """Whether only whole numbers are possible."""
        return self.seen is not None and self.learns_whole and self.seen.all_whole

    @property
    def bins(self) -> Bins:
        """How targets tie. PointMasses count under any `y_range`, as a chance must be right there."""
        if self.seen is None:
            return Bins()
        return Bins(
            point_masses=self.seen.point_masses,
            span=self.seen.span,
            is_whole=self.is_whole,
            lowest=self.seen.lowest,
            highest=self.seen.highest,
        )

    def labelled(self, X: Any, y: ArrayLike) -> tuple[Table, Floats]:
        """Validate features and a target, which must lie in the given range."""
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
        """Move bounds or quantiles into the range, and onto its whole numbers, in place."""
        if self.is_whole:
            return np.clip(values, np.ceil(self.lowest), np.floor(self.highest), out=values)
        return np.clip(values, self.lowest, self.highest, out=values)

    def possible_points(self, points: Floats) -> Floats:
        """Move points into the range, in place. They are means or medians, and not rounded."""
        if self.keeps_points:
            return np.clip(points, self.lower, self.upper, out=points)
        return np.clip(points, self.lowest, self.highest, out=points)

    def possible_intervals(self, intervals: Floats) -> Floats:
        """Shrink intervals to the possible values in them, in place. No interval becomes empty."""
        return self.whole_intervals(self.clipped(intervals))

    def whole_intervals(self, intervals: Floats) -> Floats:
        """Shrink intervals to the whole numbers in them, in place, if only those are possible."""
        if self.is_whole:
            lower, upper = np.ceil(intervals[:, 0]), np.floor(intervals[:, 1])
            empty = lower > upper
            middle = (intervals[:, 0][empty] + intervals[:, 1][empty]) / 2
            lower[empty] = upper[empty] = np.round(middle)
            intervals[:, 0], intervals[:, 1] = lower + 0.0, upper + 0.0  # No negative zero.
        return intervals
