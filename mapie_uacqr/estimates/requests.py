"""What scores ask of ensembles, and what ensembles hand back."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..support.aliases import Floats
from .members import Members


def _union(*groups: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(dict.fromkeys(quantile for group in groups for quantile in group))


@dataclass(frozen=True)
class Request:
    """The quantiles for which each kind of estimate is wanted."""

    point: bool = False
    baseline: tuple[float, ...] = ()
    members: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()

    def __or__(self, other: "Request") -> "Request":
        return Request(
            self.point or other.point,
            _union(self.baseline, other.baseline),
            _union(self.members, other.members),
            _union(self.spread, other.spread),
        )

    @property
    def quantiles(self) -> tuple[float, ...]:
        """All quantiles named, each once."""
        return _union(self.baseline, self.members, self.spread)


@dataclass
class Estimates:
    """The answer to a `Request` for some rows, keyed by quantile."""

    point: Floats | None = None
    baseline: dict[float, Floats] = field(default_factory=dict)
    members: dict[float, Members] = field(default_factory=dict)
    spread: dict[float, Floats] = field(default_factory=dict)

    def quantile_arrays(self) -> Iterator[Floats]:
        """Yield every array of quantile estimates."""
        yield from self.baseline.values()
        yield from (members.values for members in self.members.values())

    def checked(self, model: object) -> "Estimates":
        """Return these estimates, or raise if `model` gave unusable ones."""
        points = [] if self.point is None else [self.point]
        for array in (*points, *self.quantile_arrays(), *self.spread.values()):
            if not np.isfinite(array).all():
                raise ValueError(
                    f"The model ({type(model).__name__}) predicted NaN or infinity. Check X for "
                    "values that it cannot handle, and that its training converged."
                )
        if any((spread < 0).any() for spread in self.spread.values()):
            raise ValueError("predict_spread gave negative values. Return standard errors.")
        return self


def unit_of(lowest: float, highest: float) -> float:
    """Return a positive length in the units of y, from the range of some values of y."""
    return float(highest - lowest or abs(highest) or 1.0)
