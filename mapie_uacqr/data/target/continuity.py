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
    """The knots of a piecewise linear map that stretches each point mass of y into an interval.

    `targets` are values of y, and `latent` are their images, on which a continuous CDF can be
    evaluated. Outside the first and last knot, the map is the identity.
    """

    targets: Floats
    latent: Floats


def _interpolate(values: Floats, old: Floats, new: Floats) -> Floats:
    """Interpolate `values` from the knots `old` to `new`. Values outside `old` are unchanged."""
    inside = (old[0] <= values) & (values <= old[-1])
    return np.where(inside, np.interp(values, old, new), values)


@dataclass(frozen=True, kw_only=True)
class Bins(Stored, stored_as="Steps"):
    """A continuity correction, which lets a continuous distribution describe a y with ties.

    As in an ordered probit model, y is a coarsened version of a continuous latent variable. Each
    tied value of y (a point mass or an integer) stands for an interval of that variable, its bin.
    With the default arguments there are no bins, and the two variables are equal.
    """

    point_masses: PointMasses = NO_POINT_MASSES
    #: The range of y without outliers. It sets the scale of the intervals into which the continuity
    #: correction stretches y's point masses.
    span: float = 1.0
    #: Whether y takes only integer values, so that k stands for the interval k ± 0.5.
    is_whole: bool = False
    #: The lowest and highest possible values of y. Any predicted probability beyond one of them is
    #: assigned to that value.
    lowest: float = -math.inf
    highest: float = math.inf
    #: A point mass of y gets the probability that the model's continuous distribution gives to an
    #: interval around it. If True, that interval's minimum width is halved. This suits a model
    #: whose quantiles are training targets, and so already fall exactly on the point masses.
    halves_min_width: bool = False
    #: Lower limit on the slope of a predicted quantile function Q(p) against Φ⁻¹(p) in its tails,
    #: in units of y. It keeps the tails from being flat when a row's predicted quantiles coincide.
    min_slope: float = 0.0
    #: A point mass of y gets the probability that the model's continuous distribution gives to an
    #: interval around it. The interval's half-width is at least this factor * p * (y's range
    #: without outliers), where p is the fraction of targets at the point mass. The default gives a
    #: probability of about p at the centre of a normal distribution. A smaller factor understates
    #: the point mass, and a larger one overstates it.
    half_width_factor: float = 0.2
    #: If the smallest or largest observed target is a point mass but y could lie beyond it,
    #: predicted quantiles that pass it by up to this multiple of y's range without outliers are set
    #: equal to it. A small value puts quantiles where no target was seen, and a large one blocks
    #: real extrapolation.
    open_end_width: float = 0.45
    #: The continuity correction stretches each point mass of y into an interval, which shifts the
    #: nearby values of y too. Beyond the outermost point mass, the shift fades to zero at this
    #: multiple of the distance from the point mass to its interval's outer end. It must exceed 1. A
    #: value near 1 squeezes the nearby values together, and a large one distorts distant values.
    transition_factor: float = 3.0

    @cached_property
    def _knots(self) -> _Knots | None:
        """The knots of the piecewise linear map that stretches y's point masses into intervals.

        They are the two ends of each interval, plus a point on either side beyond which the map is
        the identity. None if y has no point masses.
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
        """Return a copy that takes y's range, and whether y is an integer, from `other`.

        This is needed when new targets fall outside the range inferred from earlier ones.
        """
        return replace(self, is_whole=other.is_whole, lowest=other.lowest, highest=other.highest)

    def _to_latent(self, values: Floats) -> Floats:
        """Map values of y to a continuous scale on which each point mass fills an interval."""
        if self._knots is None:
            return values
        return _interpolate(values, self._knots.targets, self._knots.latent)

    def upper_edge(self, y: Floats) -> Floats:
        """Return, for each `y`, the u at which the model's continuous CDF F gives P(Y <= y).

        This is a continuity correction: for an integer target, u is typically y + 0.5.
        """
        upper_edges = self._to_latent(np.floor(y) + 0.5 if self.is_whole else y)
        return np.where(y >= self.highest, np.inf, np.where(y < self.lowest, -np.inf, upper_edges))

    def lower_edge(self, y: Floats) -> Floats:
        """Return, for each `y`, the u at which the model's continuous CDF F gives P(Y < y).

        This is a continuity correction: for an integer target, u is typically y - 0.5. Where y has
        no ties, the same u also gives P(Y <= y).
        """
        if self.is_whole:
            below = y - 0.5
        else:
            below = np.where(np.isin(y, self.point_masses.values), np.nextafter(y, -np.inf), y)
        return np.where(y <= self.lowest, -np.inf, self._to_latent(below))

    def to_target_values(self, latent: Floats) -> Floats:
        """Map quantiles of the model's continuous distribution to values that y can take.

        This undoes the continuity correction: each point mass or integer of y stands for an
        interval (a, b], and every value in that interval is mapped to it.
        """
        knots, values = self._knots, latent
        if knots is not None:
            values = _interpolate(latent, knots.latent, knots.targets)
        if self.is_whole:
            # Round to integers, and add 0.0 so that a result of -0.0 becomes 0.0.
            values = np.ceil(values - 0.5) + 0.0
        if knots is not None:
            # Each point mass of y stands for an interval, and values inside it are set exactly to
            # the point mass. The intervals are disjoint, so a value is inside one when an odd
            # number of their endpoints lie below it.
            mass, is_inside = np.divmod(knots.latent[1:-1].searchsorted(latent), 2)
            values = np.where(is_inside, self.point_masses.values.take(mass, mode="clip"), values)
        return np.where(np.isinf(latent), latent, np.clip(values, self.lowest, self.highest))
