"""An increasing map from the target to the scale on which a model works."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats
from mapie_uacqr.utils.bisection import last_admitted
from mapie_uacqr.utils.user_warnings import keeping_filters

#: A transformer is trusted up to this many ranges of the target away from its values.
_TRUSTED_SPANS = 1000.0
_TRUSTED_SPANS_IF_BOUNDED = 1.0


def _transform(transformers: Sequence[Any], values: Floats, inverse: bool = False) -> Floats:
    column = values.reshape(-1, 1)
    for transformer in reversed(transformers) if inverse else transformers:
        column = np.asarray(
            (transformer.inverse_transform if inverse else transformer.transform)(column)
        )
    return np.asarray(column, dtype=np.float64).reshape(values.shape)


def _edge(
    transformers: Sequence[Any], start: float, step: float, rise: float
) -> tuple[float, bool]:
    """Walk away from `start`, while the transformed value moves in the direction of `rise`.

    Return where to stop using the transformers, and whether they are defined beyond it.
    """
    origin, far, way = np.array([start]), np.array([start + _TRUSTED_SPANS * step]), np.sign(step)
    first = _transform(transformers, origin)

    def defined(values: Floats) -> Bools:
        with suppress(ValueError):
            z = _transform(transformers, values)
            return np.isfinite(z) & (rise * (z - first) >= 0)
        return np.zeros(1, dtype=bool)

    if not defined(far)[0]:
        return way * last_admitted(lambda v: defined(way * v), way * origin, way * far)[0], False
    further = _transform(transformers, 2 * _transform(transformers, far) - first, inverse=True)
    if not way * (further - far)[0] > 0:  # It nears a limit, where bounds would explode.
        far = origin + _TRUSTED_SPANS_IF_BOUNDED * step
    back = _transform(transformers, _transform(transformers, far), inverse=True)
    return (back if defined(back)[0] else far)[0], True


@dataclass(frozen=True)
class Link(Stored, stored_as="Link"):
    """Fitted transformers of the target, made increasing and defined for every number.

    Past the end of its domain, as below zero for a logarithm, the link is infinite. Where a
    transformer levels off, as a `QuantileTransformer` does, the link goes on in a straight line.
    """

    transformers: tuple[Any, ...]
    #: -1 if the transformers turn the order round.
    sign: float
    #: The targets between which the transformers are used, and their images.
    edges: Floats
    images: Floats
    #: The link's slope below and above the edges.
    slopes: Floats

    @classmethod
    def of(cls, transformers: Sequence[Any], y: Floats) -> "Link":
        """Explore the transformers around some values that they accept."""
        with np.errstate(all="ignore"), keeping_filters(), warnings.catch_warnings():
            # They are tried past their limits on purpose. Other threads' warnings must still show.
            warnings.filterwarnings("ignore", module="sklearn|scipy|numpy")
            z = _transform(transformers, np.unique(y))
            sign = -1.0 if z[-1] < z[0] else 1.0
            if not np.isfinite(z).all() or (sign * np.diff(z) < -1e-6 * np.ptp(z)).any():
                raise ValueError(
                    "The transform of the target must be finite, and keep or reverse the order of "
                    "the targets. Check func or transformer in TransformedTargetRegressor."
                )
            span = span_of(y)
            lowest, goes_down = _edge(transformers, y.min(), step=-span, rise=-sign)
            highest, goes_up = _edge(transformers, y.max(), step=span, rise=sign)
            edges, goes_on = np.array([lowest, highest]), [goes_down, goes_up]
            slopes = np.where(goes_on, span_of(_transform(transformers, y)) / span, np.inf)
            return cls(
                tuple(transformers), sign, edges, sign * _transform(transformers, edges), slopes
            )

    def forward(self, y: Floats) -> Floats:
        """Map targets to the model's scale."""
        inside = np.clip(np.nan_to_num(y, nan=self.edges[1]), *self.edges)
        with np.errstate(all="ignore"):
            beyond = np.where(y == inside, 0.0, (y - inside) * self.slopes[(y > inside) * 1])
            return self.sign * _transform(self.transformers, inside) + beyond if y.size else y

    def inverse(self, z: Floats) -> Floats:
        """Map back, up to rounding."""
        inside = np.clip(z, *self.images)
        with np.errstate(all="ignore"):
            beyond = np.nan_to_num(
                (z - inside) / self.slopes[(z > inside) * 1], posinf=np.inf, neginf=-np.inf
            )
            y = _transform(self.transformers, self.sign * inside, inverse=True) if z.size else z
        return np.clip(y, *self.edges) + beyond
