"""Follow a stream's errors by running means, and weigh those by their recent interval score.

An error is measured in two ways: from the middle of the row's own interval, in its half-widths,
and from the point, in the units of y. Each way has a running mean and a running size at several
memories, and each of those gives a candidate for a 90% interval. The first candidate is the
calibrated interval as it is. Calibration then sets the level of their blend, whatever it is worth.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mapie_uacqr.data.target.scale import winsorized, without_strays
from mapie_uacqr.estimates.adjustment import Outline
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The share of the targets that a candidate is to miss.
_MISSED = 0.1
_FEWEST_ROWS = 20
#: A target is wild from this many half-widths on, if no calibration row was as far out.
_WILD = 2.0
#: In mean absolute errors: a normal law's 90% half-width, and the skew that chance can show.
_NORMAL_SPREAD = 2.06
_SKEW_BY_CHANCE = 0.4
#: The first update goes through so many of the last calibration rows.
_MOST_REPLAYED = 300


@dataclass(frozen=True)
class Pace(Stored, stored_as="Pace"):
    """How fast a tracker follows. A memory counts rows, or clusters."""

    of_means: tuple[float, ...] = (8.0, 25.0, 100.0)
    of_sizes: tuple[float, ...] = (10.0, 20.0, 60.0)
    of_regrets: float = 150.0
    #: Means are judged as they stood about this long ago. Forecasts are seldom made from the very
    #: last error, and judged by that, a short memory would look better than it is.
    of_earlier: float = 4.0
    #: A candidate's weight falls by the factor e for this much regret.
    temperature: float = 2.5
    #: The lead of the calibrated interval, and the share of the largest weight that counts as none.
    head_start: float = 10.0
    negligible: float = 0.05
    #: So many rows of a batch may be wild by accident, as a day's readings of a broken meter are.
    most_accidents: float = 24.0
    #: The narrowest candidate, beside the interval of the calibration rows.
    least_size: float = 0.01
    missed: float = _MISSED


class Span(NamedTuple):
    """Intervals, by their centres and half-widths."""

    centre: Floats
    half_width: Floats


def _origins_and_units(outline: Outline, least_unit: float) -> tuple[Floats, Floats]:
    """Return what each way measures errors from, and in: shape (n_rows, 2, 1)."""
    origins = np.stack([outline.middle, outline.point], axis=1)
    units = np.stack([np.maximum(outline.half_width, least_unit), np.ones(len(origins))], axis=1)
    return origins[..., None], units[..., None]


def _shares(weights: Floats, memories: tuple[float, ...]) -> Floats:
    """Return each row's share in running means, the last row's most: (n_rows, 1, n_memories)."""
    kept, later = 1 - 1 / np.array(memories), weights.sum() - np.cumsum(weights)
    return (kept ** later[:, None] * (1 - kept ** weights[:, None]))[:, None]


@dataclass(frozen=True, kw_only=True)
class Tracker(Stored, stored_as="Tracker"):
    """One group's recent errors."""

    #: What stands in for a smaller half-width, as where a model's quantiles cross.
    least_unit: float
    #: The calibrated interval's half-width, in a row's own.
    reach: float
    #: How many half-widths from the blend's centre a target may lie before it is wild.
    farthest: float
    #: Shape (2, 1): the calibration errors' size, and in such sizes their 90% interval's distance
    #: from their mean, and its half-width.
    first_sizes: Floats
    offsets: Floats
    spreads: Floats
    #: Shape (2, n_memories).
    means: Floats
    earlier: Floats
    sizes: Floats
    #: How much worse each candidate has lately scored than the best.
    regrets: Floats
    #: Until the first update, the last calibration rows: their outlines, and then their targets. If
    #: they were in the order of time they show which memory pays, and otherwise they change little.
    history: Floats
    pace: Pace = field(default_factory=Pace)

    @classmethod
    def of(cls, outline: Outline, y: Floats, *, replays: bool) -> "Tracker | None":
        """Start from the calibration rows. None if they show no size of errors."""
        least_unit = float(np.quantile(outline.half_width, 0.1))
        origins, units = _origins_and_units(outline, least_unit)
        errors = ((y[:, None, None] - origins) / units)[np.isfinite(y)]
        if len(errors) < _FEWEST_ROWS:
            return None
        distances, pace = np.abs(errors[:, 0, 0]), Pace()
        reach = float(np.quantile(distances, 1 - _MISSED))
        low, high = np.quantile(errors, [_MISSED / 2, 1 - _MISSED / 2], axis=0)
        if not reach or (low == high).any():
            return None
        errors = np.apply_along_axis(winsorized, 0, errors)
        means = errors.mean(axis=0)
        sizes = np.abs(errors - means).mean(axis=0)
        n_memories, skews = len(pace.of_means), ((low + high) / 2 - means) / sizes
        history = np.column_stack([outline.middle, outline.half_width, outline.point, y])
        return cls(
            least_unit=least_unit,
            reach=reach,
            farthest=max(_WILD, without_strays(distances).max() / reach),
            first_sizes=sizes,
            offsets=skews - np.clip(skews, -_SKEW_BY_CHANCE, _SKEW_BY_CHANCE),
            spreads=np.maximum((high - low) / 2 / sizes, _NORMAL_SPREAD),
            means=means.repeat(n_memories, axis=1),
            earlier=means.repeat(n_memories, axis=1),
            sizes=sizes.repeat(n_memories, axis=1),
            regrets=np.zeros(1 + 2 * n_memories),
            history=history[-_MOST_REPLAYED:].copy() if replays else np.empty((0, 4)),
        )

    @property
    def _weights(self) -> Floats:
        regrets = self.regrets / self.farthest  # Those of a heavy tail vary more by chance.
        regrets[0] -= self.pace.head_start
        weights = np.exp((regrets.min() - regrets) / self.pace.temperature)
        weights = np.maximum(weights - self.pace.negligible, 0)
        return weights / weights.sum()

    @property
    def moves(self) -> bool:
        """Whether any candidate but the calibrated interval has weight."""
        return bool(self._weights[1:].any())

    @property
    def mostly_moves(self) -> bool:
        """Whether the calibrated interval has less than half of the weight."""
        return bool(self._weights[0] < 0.5)

    def decided(self, *, moves: bool) -> "Tracker":
        """Give the calibrated interval none of the weight, or all of it."""
        own, others = (np.inf, self.regrets[1:]) if moves else (0.0, self.regrets[1:] + np.inf)
        return replace(self, regrets=np.append(own, others))

    def calibrated(self, outline: Outline) -> Span:
        """Return about the 90% interval that rows get from calibration alone."""
        return Span(outline.middle, self.reach * np.maximum(outline.half_width, self.least_unit))

    def _candidates(self, outline: Outline, means: Floats) -> Span:
        """Return shape (n_rows, n_candidates)."""
        origins, units = _origins_and_units(outline, self.least_unit)
        shape = len(origins), means.size
        centres = (origins + units * (means + self.offsets * self.sizes)).reshape(shape)
        half_widths = (units * self.spreads * self.sizes).reshape(shape)
        own = self.calibrated(outline)
        return Span(
            np.column_stack([own.centre, centres]), np.column_stack([own.half_width, half_widths])
        )

    def blend(self, outline: Outline, *, in_hindsight: bool = False) -> Span:
        """Return the interval of new rows, or the one by which labelled rows are judged."""
        each = self._candidates(outline, self.earlier if in_hindsight else self.means)
        weights = self._weights
        return Span(*((part * weights).sum(axis=1) for part in each))

    def after(self, outline: Outline, y: Floats, weights: Floats) -> "Tracker":
        """Learn from further rows, in the order of time. Wild targets are pulled in."""
        tracker = self._with_replayed_regrets() if len(self.history) else self
        return Tracker._stepped(tracker, outline, y, weights)

    def _with_replayed_regrets(self) -> "Tracker":
        """Go through the history. Its running means are dropped: it may be sorted by site."""
        tracker = replayed = replace(self, history=self.history[:0].copy())
        for start in range(0, len(self.history), step := round(self.pace.of_earlier)):
            *columns, targets = self.history[start : start + step].T
            replayed = replayed.after(Outline(*columns), targets, np.ones(len(targets)))
        return replace(tracker, regrets=replayed.regrets)

    def _stepped(self, outline: Outline, y: Floats, weights: Floats) -> "Tracker":
        pace, blend = self.pace, self.blend(outline, in_hindsight=True)
        distances = np.nan_to_num(np.abs(y - blend.centre) / blend.half_width, posinf=self.farthest)
        falling = np.argsort(-distances)
        usual = distances[falling][np.cumsum(weights[falling]) > pace.most_accidents]
        pulled_to = usual.max(initial=np.sqrt(self.farthest))
        limit = np.where(distances > self.farthest, pulled_to, self.farthest) * blend.half_width
        y = np.clip(y, blend.centre - limit, blend.centre + limit)

        each = self._candidates(outline, self.earlier)
        beyond = np.maximum(np.abs(y[:, None] - each.centre) - each.half_width, 0)
        losses = (2 * each.half_width + 2 / pace.missed * beyond) / blend.half_width[:, None]
        losses = np.minimum(losses - losses.min(axis=1, keepdims=True), 2 / pace.missed)
        # All may have missed it alike, but only the running means can learn from it.
        losses[distances > self.farthest, 0] += 1
        shares = _shares(weights, (pace.of_regrets,))[:, 0]
        regrets = (1 - shares.sum()) * self.regrets + pace.of_regrets * (shares * losses).sum(0)

        origins, units = _origins_and_units(outline, self.least_unit)
        errors = (y[:, None, None] - origins) / units
        means = self.means + (_shares(weights, pace.of_means) * (errors - self.means)).sum(axis=0)
        changes = _shares(weights, pace.of_sizes) * (np.abs(errors - self.earlier) - self.sizes)
        return replace(
            self,
            means=means,
            earlier=means + (self.earlier - means) * (1 - 1 / pace.of_earlier) ** weights.sum(),
            sizes=np.maximum(self.sizes + changes.sum(axis=0), pace.least_size * self.first_sizes),
            regrets=regrets,
        )
