"""The set of values that the target can take, as given by the user or learned from the data."""

import math
import reprlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.data.tables.validation import as_column, time_unit_factor, validate_X_y
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.user_warnings import warn_user

#: The user is warned if more than this fraction of a batch's point predictions lie well outside the
#: range of y inferred from the observed targets. A smaller value warns of a few unusual rows, and a
#: larger one lets a wrongly inferred range go unnoticed.
_MAX_FRACTION_PAST_LIMIT = 0.01


def _given_range(y_range: Any) -> tuple[float, float]:
    """Validate a `y_range` pair and return it as floats, with None replaced by infinity."""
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
    """The possible values of y, used to validate later targets and to restrict predictions.

    The restrictions are a range that the user gave, or limits learned from the observed targets,
    and optionally that y is an integer.
    """

    #: The lower and upper limits that the user gave in `y_range`. Infinite if not given.
    lower: float = -math.inf
    upper: float = math.inf
    #: The dtype name of the training targets if they are durations or dates, otherwise None.
    time_unit: str | None = None
    #: The sign, integrality, limits, point masses and scale of the observed targets. None before
    #: calibration, and in a model stored by an earlier release.
    seen: SeenTargets | None = None
    #: Whether predictions are clipped to limits of y inferred from the observed targets, such as
    #: zero if none was negative.
    learns_range: bool = False
    #: Whether interval bounds are rounded to integers when all observed targets are integers.
    learns_whole: bool = False
    #: Whether point predictions come from a model that the user trained. They are then clipped only
    #: to the user's `y_range`, and not to a range inferred from the observed targets.
    keeps_points: bool = False
    #: How far a point prediction may lie below and above the range of y inferred from the observed
    #: targets, in units of y, before it counts towards a warning that the range is wrong.
    leeway: tuple[float, float] = (math.inf, math.inf)

    @classmethod
    def from_y_range(cls, y_range: Any, time_unit: str | None) -> "Target":
        """Return y's possible values from the user's `y_range` alone, before any y is seen."""
        if y_range is None or (isinstance(y_range, str) and y_range == "auto"):
            return cls(time_unit=time_unit)
        lower, upper = _given_range(y_range)
        return cls(lower=lower, upper=upper, time_unit=time_unit)

    def with_seen_targets(
        self, seen: SeenTargets, y_range: Any, *, by_default: bool, keeps_points: bool = False
    ) -> "Target":
        """Return a copy that records the range and integrality of the observed targets, `seen`.

        With `y_range="auto"`, predictions are then clipped to the inferred range, and interval
        bounds are rounded if all targets are integers. `by_default` makes `y_range=None` act as
        "auto", and turns on the rounding for an explicit `y_range`. `keeps_points` exempts point
        predictions from clipping to the inferred range.
        """
        is_learned = isinstance(y_range, str) or (y_range is None and by_default)
        is_given = math.isfinite(self.lower) or math.isfinite(self.upper)
        return replace(
            self,
            seen=seen,
            learns_range=is_learned,
            learns_whole=is_learned or (is_given and by_default),
            keeps_points=keeps_points,
        )

    def updated_with(self, y: Floats) -> "Target":
        """Return a copy that drops each inferred property of y that the new targets `y` violate.

        The properties are being non-negative, being an integer, and a lower or an upper limit.
        """
        return self if self.seen is None else replace(self, seen=self.seen.updated_with(y))

    def without(self, properties: Collection[str]) -> "Target":
        """Return a copy that no longer assumes the named properties of y.

        The names are "none_negative", "all_whole" (integers), and the limits "lowest" and
        "highest".
        """
        return self if self.seen is None else replace(self, seen=self.seen.without(properties))

    def with_leeway(self, y: Floats, points: Floats) -> "Target":
        """Return a copy that records how far predictions may leave y's range without a warning.

        The range is the one inferred from the observed targets, and `points` are point predictions
        for the calibration targets `y`. On each side, the tolerance is twice the predictions'
        largest excess over the limit, plus their mean absolute winsorized error.
        """
        error = float(np.abs(winsorized(y - points)).mean())
        below, above = max(self.lowest - points.min(), 0), max(points.max() - self.highest, 0)
        return replace(self, leeway=(2 * below + error, 2 * above + error))

    @property
    def lowest(self) -> float:
        """The lowest possible y, from the user's `y_range` or inferred from the data, or -inf."""
        if self.seen is None or not self.learns_range:
            return self.lower
        return max(self.seen.lowest, 0.0 if self.seen.none_negative else -math.inf)

    @property
    def highest(self) -> float:
        """The highest possible y, from the user's `y_range` or inferred from the data, or inf."""
        return self.seen.highest if self.seen is not None and self.learns_range else self.upper

    @property
    def is_whole(self) -> bool:
        """Whether y is restricted to integers."""
        return self.seen is not None and self.learns_whole and self.seen.all_whole

    @property
    def bins(self) -> Bins:
        """The continuity correction, which treats each tied value of y as an interval around it.

        Values that many targets equal exactly are corrected whatever the user's `y_range` is.
        """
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
        """Return the two limits, rounded inward if y is restricted to integers."""
        return (np.ceil(lowest), np.floor(highest)) if self.is_whole else (lowest, highest)

    def validate_X_y(self, X: Any, y: ArrayLike) -> tuple[Table, Floats]:
        """Validate and return X and y. Raise if a target is outside the user's `y_range`."""
        X, y = validate_X_y(X, y, self.time_unit)
        if len(outside := np.flatnonzero((y < self.lower) | (y > self.upper))):
            raise ValueError(
                f"y is outside y_range=({self.lower:g}, {self.upper:g}) in {len(outside)} row(s), "
                f"first with {y[outside[0]]:.15g} in row {outside[0]}. Correct them, or widen "
                "y_range."
            )
        return X, y

    def validate_cdf_values(self, y: ArrayLike, n_rows: int) -> Floats:
        """Validate the values of y at which a CDF is evaluated, and return shape (n_rows,).

        `y` is a scalar or has one value per row, and may be infinite.
        """
        values = np.full(n_rows, y) if np.ndim(y) == 0 else y
        return as_column(values, "y", n_rows, finite=False) * time_unit_factor(
            self.time_unit, values
        )

    def check_limits(self, points: Floats) -> None:
        """Warn if many point predictions lie well outside the range of y inferred from data."""
        if not self.learns_range:
            return
        below, above = self.leeway
        for limit, is_past in (
            (self.lowest, points < self.lowest - below),
            (self.highest, points > self.highest + above),
        ):
            if is_past.sum() > _MAX_FRACTION_PAST_LIMIT * len(points):
                warn_user(
                    f"In {is_past.mean():.0%} of these rows the model predicts well past "
                    f"{limit:g}, a limit that was learned from the targets, and at which results "
                    "are cut off. If y can pass it, set y_range=(None, None) and calibrate again. "
                    "If not, pass that limit in y_range."
                )

    def clipped(self, values: Floats, n_rows: Any = 1) -> Floats:
        """Clip interval bounds or quantiles to the possible range of a sum of `n_rows` targets.

        An infinite bound signals too little calibration data. It is therefore clipped only to a
        `y_range` that the user gave, and not to a range inferred from the observed targets.
        """
        lowest, highest = self._rounded(self.lowest, self.highest)
        inside = np.clip(values, n_rows * lowest, n_rows * highest)
        lower, upper = self._rounded(self.lower, self.upper)
        return np.clip(np.where(np.isinf(values), values, inside), n_rows * lower, n_rows * upper)

    def clip_predictions(self, points: Floats) -> Floats:
        """Clip point predictions to the range of y in place, and return them.

        They are means or medians, so they are not rounded to integers. The user is warned if many
        lie well outside a range that was inferred from the observed targets.
        """
        self.check_limits(points)
        if self.keeps_points:
            return np.clip(points, self.lower, self.upper, out=points)
        return np.clip(points, self.lowest, self.highest, out=points)

    def restrict_intervals(self, intervals: Floats, n_rows: Any = 1) -> Floats:
        """Clip intervals for a sum of `n_rows` targets to its range, and round them if required.

        For an integer target, the bounds are rounded inward. An interval that contains no integer
        becomes the single integer nearest to its midpoint. Axis 1 of `intervals` is (lower, upper).
        """
        intervals = self.clipped(intervals, n_rows)
        if self.is_whole:
            lower, upper = np.ceil(intervals[:, 0]), np.floor(intervals[:, 1])
            empty = lower > upper
            middle = (intervals[:, 0][empty] + intervals[:, 1][empty]) / 2
            lower[empty] = upper[empty] = np.round(middle)
            # Add 0.0 so that an interval bound that was rounded to -0.0 is shown as 0.0.
            intervals[:, 0], intervals[:, 1] = lower + 0.0, upper + 0.0
        return intervals
