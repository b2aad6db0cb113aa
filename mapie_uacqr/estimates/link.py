"""Turn fitted transformers of the target into an increasing map g on the whole real line.

A model inside a `TransformedTargetRegressor` estimates quantiles of g(y), on what this package
calls the model's scale. Because g is increasing, an interval [a, b] for g(y) is the interval
[g⁻¹(a), g⁻¹(b)] for y, with the same coverage.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats
from mapie_uacqr.utils.bisection import largest_accepted
from mapie_uacqr.utils.user_warnings import preserve_warning_filters

#: How far beyond the observed targets the user's transform of y is used, in multiples of y's range
#: without outliers. Further out, it is continued linearly. Too small a value would replace the
#: transform where interval bounds still fall, and too large a value risks overflow.
_MAX_EXTRAPOLATION = 1000.0
#: How far beyond the observed targets a transform of y that levels off is used before it is
#: continued linearly, in multiples of y's range without outliers. With too large a value, inverting
#: the nearly flat transform would turn a small error into a huge interval bound. With too small a
#: value, the transform would be replaced where it is still informative.
_MAX_EXTRAPOLATION_IF_BOUNDED = 1.0


def _transform(transformers: Sequence[Any], values: Floats, inverse: bool = False) -> Floats:
    """Apply the transformers in order, or invert them in reverse order, keeping the shape."""
    column = values.reshape(-1, 1)
    for transformer in reversed(transformers) if inverse else transformers:
        column = np.asarray(
            (transformer.inverse_transform if inverse else transformer.transform)(column)
        )
    return np.asarray(column, dtype=np.float64).reshape(values.shape)


def _find_edge(
    transformers: Sequence[Any], start: float, step: float, z_direction: float
) -> tuple[float, bool]:
    """Return the most extreme y at which to use y's transformers, and if they are defined beyond.

    The search begins at `start`, the smallest or largest observed target. `step` is y's range
    without outliers, negated for a search downwards. The transformers count as defined where their
    value is finite and has not moved against `z_direction` (+1 or -1) from its value at `start`.
    """
    origin, far, y_direction = (
        np.array([start]),
        np.array([start + _MAX_EXTRAPOLATION * step]),
        np.sign(step),
    )
    first = _transform(transformers, origin)

    def defined(values: Floats) -> Bools:
        with suppress(ValueError):
            z = _transform(transformers, values)
            return np.isfinite(z) & (z_direction * (z - first) >= 0)
        return np.zeros(1, dtype=bool)

    if not defined(far)[0]:
        return y_direction * largest_accepted(
            lambda v: defined(y_direction * v), y_direction * origin, y_direction * far
        )[0], False
    further = _transform(transformers, 2 * _transform(transformers, far) - first, inverse=True)
    # If a value beyond the transform of `far` does not invert to a y beyond `far`, the transform
    # has levelled off. Then use it only close to the observed targets, since inverting a nearly
    # flat transform would give huge interval bounds.
    if not y_direction * (further - far)[0] > 0:
        far = origin + _MAX_EXTRAPOLATION_IF_BOUNDED * step
    round_trip = _transform(transformers, _transform(transformers, far), inverse=True)
    return (round_trip if defined(round_trip)[0] else far)[0], True


@dataclass(frozen=True)
class Link(Stored, stored_as="Link"):
    """An increasing map g(y) on all real numbers, built from the user's transformers of y.

    Beyond the transformers' domain, as below zero for a logarithm, g is infinite. Where a
    transformer levels off, as a `QuantileTransformer` does, g continues linearly.
    """

    transformers: tuple[Any, ...]
    #: +1 if the transformers of y are increasing, and -1 if they decrease and must be negated.
    sign: float
    #: The lowest and the highest y at which the user's transform of y is used. Beyond them, it is
    #: continued linearly.
    edges: Floats
    #: The transformed values of the lowest and the highest y at which y's transformers are used.
    images: Floats
    #: The slopes with which the transform of y is continued below and above the range in which it
    #: is used. A slope is infinite if the transform's domain ends there, as at zero for a log.
    slopes: Floats

    @classmethod
    def from_transformers(cls, transformers: Sequence[Any], y: Floats) -> "Link":
        """Extend fitted transformers of y to an increasing map on the whole real line.

        Their domain is found by searching outwards from the observed targets `y`.
        """
        with np.errstate(all="ignore"), preserve_warning_filters(), warnings.catch_warnings():
            # Silence warnings, since finding the transformers' domain means evaluating them outside
            # it. Silence only those of the numerical libraries, because Python's warning filters
            # also apply to other threads.
            warnings.filterwarnings("ignore", module="sklearn|scipy|numpy")
            z = _transform(transformers, np.unique(y))
            sign = -1.0 if z[-1] < z[0] else 1.0
            if not np.isfinite(z).all() or (sign * np.diff(z) < -1e-6 * np.ptp(z)).any():
                raise ValueError(
                    "The transform of the target must be finite, and keep or reverse the order of "
                    "the targets. Check func or transformer in TransformedTargetRegressor."
                )
            span = robust_range(y)
            lowest, defined_below = _find_edge(transformers, y.min(), step=-span, z_direction=-sign)
            highest, defined_above = _find_edge(transformers, y.max(), step=span, z_direction=sign)
            edges, defined_beyond = np.array([lowest, highest]), [defined_below, defined_above]
            slopes = np.where(
                defined_beyond, robust_range(_transform(transformers, y)) / span, np.inf
            )
            return cls(
                tuple(transformers), sign, edges, sign * _transform(transformers, edges), slopes
            )

    def forward(self, y: Floats) -> Floats:
        """Return g(y): the targets mapped to the scale on which the model was fitted."""
        inside = np.clip(np.nan_to_num(y, nan=self.edges[1]), *self.edges)
        with np.errstate(all="ignore"):
            beyond = np.where(y == inside, 0.0, (y - inside) * self.slopes[(y > inside) * 1])
            return self.sign * _transform(self.transformers, inside) + beyond if y.size else y

    def inverse(self, z: Floats) -> Floats:
        """Map transformed targets `z`, as the model predicts them, back to the units of y."""
        inside = np.clip(z, *self.images)
        with np.errstate(all="ignore"):
            beyond = np.nan_to_num(
                (z - inside) / self.slopes[(z > inside) * 1], posinf=np.inf, neginf=-np.inf
            )
            y = _transform(self.transformers, self.sign * inside, inverse=True) if z.size else z
        return np.clip(y, *self.edges) + beyond
