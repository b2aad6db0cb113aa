"""Let a continuous distribution speak of targets that tie.

Each value that several targets share stands for a bin of a continuous axis, as a rating does in
an ordered probit model. The chance of the value is that of its bin. Other values keep their
place, as far as those bins leave it to them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats


class _Anchors(NamedTuple):
    """Points of a map that runs straight between them, and is the identity outside."""

    targets: Floats
    places: Floats


def _mapped(values: Floats, old: Floats, new: Floats) -> Floats:
    inside = (old[0] <= values) & (values <= old[-1])
    return np.where(inside, np.interp(values, old, new), values)


@dataclass(frozen=True, kw_only=True)
class Bins(Stored, stored_as="Steps"):
    """The default has no ties, and leaves every value where it is."""

    point_masses: PointMasses = NO_POINT_MASSES
    #: The range of the targets without their outliers.
    span: float = 1.0
    #: Whether each whole number has a bin, and no other value is possible.
    is_whole: bool = False
    #: The ends of the possible values. Their bins go on to infinity.
    lowest: float = -math.inf
    highest: float = math.inf
    #: Whether the model's own quantiles tie on the point masses, so that half the bin will do.
    is_halved: bool = False
    #: The least that the distribution's tails move for each unit of z-score.
    least_slope: float = 0.0
    #: A point mass gets its share of this many spans on each side: about the bin that has such a
    #: chance in the middle of a normal law.
    per_share: float = 0.2
    #: A mass at an open end of the targets holds what is predicted up to this many spans beyond.
    past_an_end: float = 0.45
    #: The values beside the outermost bins give way over this many times their half-width.
    fade: float = 3.0

    @cached_property
    def _anchors(self) -> _Anchors | None:
        """Where each point mass's bin starts and stops, between two points that stay in place."""
        if not (masses := self.point_masses):
            return None
        values, own = masses.values, 0.5 if self.is_whole else 0.0
        least = self.per_share * self.span * masses.shares / (2 if self.is_halved else 1)
        below, above = masses.room_below, masses.room_above
        is_open = np.isinf([[self.lowest], [self.highest]])
        outer_below, outer_above = np.where(is_open, self.past_an_end * self.span, 2 * least)
        down = np.where(below > 0, np.maximum(below, least * (above > 0)), outer_below)
        up = np.where(above > 0, np.maximum(above, least * (below > 0)), outer_above)
        halfway = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
        starts = np.maximum(values - np.maximum(down, own), halfway[:-1])
        stops = np.minimum(values + np.maximum(up, own), halfway[1:])
        before = values - own if self.is_whole else np.nextafter(values, -np.inf)
        first = min(values[0] - self.fade * (values[0] - starts[0]), before[0])
        last = values[-1] + self.fade * (stops[-1] - values[-1])
        return _Anchors(
            targets=np.concatenate(
                [[first], np.column_stack([before, values + own]).ravel(), [last]]
            ),
            places=np.concatenate([[first], np.column_stack([starts, stops]).ravel(), [last]]),
        )

    def with_limits_of(self, other: "Bins") -> "Bins":
        """Return these bins after later targets, which may have lifted a limit."""
        return replace(self, is_whole=other.is_whole, lowest=other.lowest, highest=other.highest)

    def _placed(self, values: Floats) -> Floats:
        if self._anchors is None:
            return values
        return _mapped(values, self._anchors.targets, self._anchors.places)

    def stop_of(self, y: Floats) -> Floats:
        """Return where the bins of the possible values up to `y` stop."""
        stops = self._placed(np.floor(y) + 0.5 if self.is_whole else y)
        return np.where(y >= self.highest, np.inf, np.where(y < self.lowest, -np.inf, stops))

    def start_of(self, y: Floats) -> Floats:
        """Return where the bin of each target starts. Without one, that is its stop."""
        if self.is_whole:
            below = y - 0.5
        else:
            below = np.where(np.isin(y, self.point_masses.values), np.nextafter(y, -np.inf), y)
        return np.where(y <= self.lowest, -np.inf, self._placed(below))

    def value_at(self, places: Floats) -> Floats:
        """Return the value in whose bin each place lies. A bin holds its stop."""
        anchors, values = self._anchors, places
        if anchors is not None:
            values = _mapped(places, anchors.places, anchors.targets)
        if self.is_whole:
            values = np.ceil(values - 0.5) + 0.0  # No negative zero.
        if anchors is not None:
            # Among starts and stops in turn, a place inside a bin has an odd number before it.
            mass, is_inside = np.divmod(anchors.places[1:-1].searchsorted(places), 2)
            values = np.where(is_inside, self.point_masses.values.take(mass, mode="clip"), values)
        return np.where(np.isinf(places), places, np.clip(values, self.lowest, self.highest))
