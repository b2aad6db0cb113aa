"""A continuity correction, by which a continuous distribution describes a target with ties.

The target is treated as a coarsened version of a continuous latent variable, as in an ordered
probit model. Each point mass, and each integer of an integer-valued target, corresponds to a bin on
the latent axis:

    P(Y = y) = F(upper_edge(y)) - F(lower_edge(y)),

where F is the predicted continuous CDF. Values between the point masses are mapped linearly onto
the gaps between the bins, and values far outside them are unchanged.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats


class _Knots(NamedTuple):
    """The knots of the piecewise linear map from target values to the latent axis.

    Outside the first and last knot, the map is the identity.
    """

    targets: Floats
    latent: Floats


def _interpolate(values: Floats, old: Floats, new: Floats) -> Floats:
    """Interpolate `values` from the knots `old` to `new`. Values outside `old` are unchanged."""
    inside = (old[0] <= values) & (values <= old[-1])
    return np.where(inside, np.interp(values, old, new), values)


@dataclass(frozen=True, kw_only=True)
class Bins(Stored, stored_as="Steps"):
    """The map between target values and their bins on a continuous latent axis.

    With the default arguments there are no bins, and the map is the identity.
    """

    point_masses: PointMasses = NO_POINT_MASSES
    #: The robust range of y, that is, its range without outliers. Bin widths are multiples of it.
    span: float = 1.0
    #: Whether y takes only integer values, each of which has a bin.
    is_whole: bool = False
    #: The lowest and highest possible values of y. Their bins extend to minus and plus infinity.
    lowest: float = -math.inf
    highest: float = math.inf
    #: Whether the minimum width of a point mass's bin is halved. That suffices for a model whose
    #: predicted quantiles are training targets, and so already fall exactly on the point masses.
    halves_min_width: bool = False
    #: Minimum slope of the predicted quantile function in its tails, in units of y per z-score.
    min_slope: float = 0.0
    #: A point mass that holds a fraction p of the targets has a bin of minimum half-width p * span
    #: times this factor. The default gives roughly the bin of probability p at the centre of a
    #: normal distribution. Narrower bins understate the probability of the point mass, and wider
    #: bins take probability from nearby values.
    half_width_factor: float = 0.2
    #: If the smallest or largest observed target is a point mass and y has no limit on that side,
    #: its bin extends outward by this multiple of `span`. A small value puts quantiles beyond the
    #: point mass, and a large one holds real extrapolation back at the point mass.
    open_end_width: float = 0.45
    #: The map returns to the identity at this multiple of the distance from an outermost point mass
    #: to its bin's outer edge. It must exceed 1. A value near 1 squeezes the neighbouring values
    #: together, and a large one distorts distant values.
    transition_factor: float = 3.0

    @cached_property
    def _knots(self) -> _Knots | None:
        """The knots of the map to the latent axis, or None if there are no point masses.

        They are the lower and upper edge of each point mass's bin, plus one fixed point at each
        end.
        """
        if not (masses := self.point_masses):
            return None
        values, integer_half_width = masses.values, 0.5 if self.is_whole else 0.0
        min_half_width = (
            self.half_width_factor
            * self.span
            * masses.fractions
            / (2 if self.halves_min_width else 1)
        )
        below, above = masses.half_gap_below, masses.half_gap_above
        is_open = np.isinf([[self.lowest], [self.highest]])
        outer_below, outer_above = np.where(
            is_open, self.open_end_width * self.span, 2 * min_half_width
        )
        down = np.where(below > 0, np.maximum(below, min_half_width * (above > 0)), outer_below)
        up = np.where(above > 0, np.maximum(above, min_half_width * (below > 0)), outer_above)
        halfway = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
        lower_edges = np.maximum(values - np.maximum(down, integer_half_width), halfway[:-1])
        upper_edges = np.minimum(values + np.maximum(up, integer_half_width), halfway[1:])
        before = values - integer_half_width if self.is_whole else np.nextafter(values, -np.inf)
        first = min(values[0] - self.transition_factor * (values[0] - lower_edges[0]), before[0])
        last = values[-1] + self.transition_factor * (upper_edges[-1] - values[-1])
        return _Knots(
            targets=np.concatenate(
                [[first], np.column_stack([before, values + integer_half_width]).ravel(), [last]]
            ),
            latent=np.concatenate(
                [[first], np.column_stack([lower_edges, upper_edges]).ravel(), [last]]
            ),
        )

    def with_limits_of(self, other: "Bins") -> "Bins":
        """Return these bins with the limits of `other`, and its restriction to integers if any.

        This is needed when later targets have violated a learned limit.
        """
        return replace(self, is_whole=other.is_whole, lowest=other.lowest, highest=other.highest)

    def _to_latent(self, values: Floats) -> Floats:
        """Map values from the scale of y to the latent axis."""
        if self._knots is None:
            return values
        return _interpolate(values, self._knots.targets, self._knots.latent)

    def upper_edge(self, y: Floats) -> Floats:
        """Return the latent value u for each `y` such that P(Y <= y) = F(u), for a latent CDF F.

        If `y` has a bin, u is the bin's upper edge.
        """
        upper_edges = self._to_latent(np.floor(y) + 0.5 if self.is_whole else y)
        return np.where(y >= self.highest, np.inf, np.where(y < self.lowest, -np.inf, upper_edges))

    def lower_edge(self, y: Floats) -> Floats:
        """Return the lower edge of each target's bin on the latent axis.

        For a target without a bin, the lower and upper edges coincide.
        """
        if self.is_whole:
            below = y - 0.5
        else:
            below = np.where(np.isin(y, self.point_masses.values), np.nextafter(y, -np.inf), y)
        return np.where(y <= self.lowest, -np.inf, self._to_latent(below))

    def to_target_values(self, latent: Floats) -> Floats:
        """Map latent values back to values of y. Each bin includes its upper edge."""
        knots, values = self._knots, latent
        if knots is not None:
            values = _interpolate(latent, knots.latent, knots.targets)
        if self.is_whole:
            values = np.ceil(values - 0.5) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
        if knots is not None:
            # Lower and upper edges alternate, so a latent value is inside a bin exactly when an odd
            # number of edges lie below it.
            mass, is_inside = np.divmod(knots.latent[1:-1].searchsorted(latent), 2)
            values = np.where(is_inside, self.point_masses.values.take(mass, mode="clip"), values)
        return np.where(np.isinf(latent), latent, np.clip(values, self.lowest, self.highest))
