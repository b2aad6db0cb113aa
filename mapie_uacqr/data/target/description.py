"""The values that the target can take, as given and as learned, and its unit of time."""

import math
import reprlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.data.tables.validation import as_column, labelled, ticks_per
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.user_warnings import tell

#: A smaller share of a batch's points may lie past a learned limit by chance.
_SHARE_PAST_A_LIMIT = 0.01


def _given_range(y_range: Any) -> tuple[float, float]:
    if (
        isinstance(y_range, list | tuple | np.ndarray)
        and np.iterable(y_range)
        and len(y_range) == 2
    ):
        lower, upper = y_range
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        if isinstance(lower, Real) and isinstance(upper, Real) and lower < upper:
            return float(lower), float(upper)
    raise ValueError(
        f"Invalid y_range: {reprlib.repr(y_range)}. Pass 'auto', or two numbers (lower, upper) "
        "with lower < upper, and None for an open end, as in (0, None)."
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
    #: How far a point may lie below and above the learned limits before it contradicts them.
    leeway: tuple[float, float] = (math.inf, math.inf)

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
        is_learned = isinstance(y_range, str) or (y_range is None and by_default)
        is_given = math.isfinite(self.lower) or math.isfinite(self.upper)
        return replace(
            self,
            seen=seen,
            learns_range=is_learned,
            learns_whole=is_learned or (is_given and by_default),
            keeps_points=keeps_points,
        )

    def after(self, y: Floats) -> "Target":
        """Lift what was learned and these targets contradict."""
        return self if self.seen is None else replace(self, seen=self.seen.after(y))

    def without(self, properties: Collection[str]) -> "Target":
        """Lift these properties of the `SeenTargets`."""
        return self if self.seen is None else replace(self, seen=self.seen.without(properties))

    def with_leeway(self, y: Floats, points: Floats) -> "Target":
        """Allow points twice as far past the limits as these went, and a mean error further."""
        error = float(np.abs(winsorized(y - points)).mean())
        below, above = max(self.lowest - points.min(), 0), max(points.max() - self.highest, 0)
        return replace(self, leeway=(2 * below + error, 2 * above + error))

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
        """The bin of each value on which targets tie. Point masses have one under any `y_range`."""
        if self.seen is None:
            return Bins()
        lowest, highest = self._rounded(self.lowest, self.highest)
        return Bins(
            point_masses=self.seen.point_masses,
            span=self.seen.span,
            is_whole=self.is_whole,
            lowest=lowest,
            highest=highest,
        )

    def _rounded(self, lowest: float, highest: float) -> tuple[float, float]:
        return (np.ceil(lowest), np.floor(highest)) if self.is_whole else (lowest, highest)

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

    def check_limits(self, points: Floats) -> None:
        """Warn if the model's own points lie clearly past a limit that was only learned."""
        if not self.learns_range:
            return
        below, above = self.leeway
        for limit, is_past in (
            (self.lowest, points < self.lowest - below),
            (self.highest, points > self.highest + above),
        ):
            if is_past.sum() > _SHARE_PAST_A_LIMIT * len(points):
                tell(
                    f"In {is_past.mean():.0%} of these rows the model predicts well past "
                    f"{limit:g}, a limit that was learned from the targets, and at which results "
                    "are cut off. If y can pass it, set y_range=(None, None) and calibrate again. "
                    "If not, pass that limit in y_range."
                )

    def clipped(self, values: Floats, n_rows: Any = 1) -> Floats:
        """Move bounds or quantiles of a sum of `n_rows` targets into its range.

        An infinite bound says that calibration knows nothing, so only a given range moves it.
        """
        lowest, highest = self._rounded(self.lowest, self.highest)
        inside = np.clip(values, n_rows * lowest, n_rows * highest)
        lower, upper = self._rounded(self.lower, self.upper)
        return np.clip(np.where(np.isinf(values), values, inside), n_rows * lower, n_rows * upper)

    def possible_points(self, points: Floats) -> Floats:
        """Move points into the range, in place. They are means or medians, and not rounded."""
        self.check_limits(points)
        if self.keeps_points:
            return np.clip(points, self.lower, self.upper, out=points)
        return np.clip(points, self.lowest, self.highest, out=points)

    def possible_intervals(self, intervals: Floats, n_rows: Any = 1) -> Floats:
        """Shrink intervals to the possible values in them. No interval becomes empty."""
        intervals = self.clipped(intervals, n_rows)
        if self.is_whole:
            lower, upper = np.ceil(intervals[:, 0]), np.floor(intervals[:, 1])
            empty = lower > upper
            middle = (intervals[:, 0][empty] + intervals[:, 1][empty]) / 2
            lower[empty] = upper[empty] = np.round(middle)
            intervals[:, 0], intervals[:, 1] = lower + 0.0, upper + 0.0  # No negative zero.
        return intervals
