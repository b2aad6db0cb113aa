"""What scores ask of ensembles, and what ensembles hand back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mapie_uacqr.estimates.adjustment import Move
from mapie_uacqr.estimates.curve import Curve
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.members import Members
from mapie_uacqr.utils.aliases import Bools, Floats


def _union(*groups: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(dict.fromkeys(quantile for group in groups for quantile in group))


@dataclass(frozen=True)
class Request:
    """The quantiles for which each kind of estimate is wanted."""

    point: bool = False
    baseline: tuple[float, ...] = ()
    members: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()
    #: A stand-in for the baseline, which an ensemble of trees gives cheaply.
    curve: tuple[float, ...] = ()
    #: Leave out the widening where training rows are scarce.
    noise_only: bool = False

    def __or__(self, other: "Request") -> "Request":
        return Request(
            point=self.point or other.point,
            baseline=_union(self.baseline, other.baseline),
            members=_union(self.members, other.members),
            spread=_union(self.spread, other.spread),
            curve=_union(self.curve, other.curve),
            noise_only=self.noise_only or other.noise_only,
        )

    @property
    def quantiles(self) -> tuple[float, ...]:
        """All quantiles named, each once."""
        return _union(self.baseline, self.members, self.spread)


#: The request for the points alone.
POINTS = Request(point=True)


@dataclass
class Estimates:
    """The answer to a `Request` for some rows, keyed by quantile."""

    point: Floats | None = None
    baseline: dict[float, Floats] = field(default_factory=dict)
    members: dict[float, Members] = field(default_factory=dict)
    spread: dict[float, Floats] = field(default_factory=dict)
    curve: dict[float, Floats] = field(default_factory=dict)
    #: If the model works on another scale, the map to it. All but the point are on that scale.
    link: Link | None = None
    #: How large each row's errors are beside the largest rows', from 0 to 1, if that is known.
    sizes: Floats | None = None
    #: The distribution that a trained model has of its own.
    own: Curve | None = None
    #: Of the model's error, as a standard deviation. None leaves that to the members' spread.
    doubt: Floats | None = None
    #: What a stream's recent errors make of every interval, on the model's scale.
    move: Move | None = None

    @property
    def points(self) -> Floats:
        """The point predictions, of a request that asked for them."""
        assert self.point is not None
        return self.point

    def typical(self, quantile: float) -> Floats:
        """Return the baseline, or if that was not asked for, the members' mean."""
        if quantile in self.baseline:
            return self.baseline[quantile]
        return self.members[quantile].values.mean(axis=-1)

    def in_units_of_y(self, values: Floats) -> Floats:
        """Map quantile estimates back to the target's scale."""
        return values if self.link is None else self.link.inverse(values)

    def on_scale(self, y: Floats) -> Floats:
        """Map targets to the scale of the quantile estimates."""
        return y if self.link is None else self.link.forward(y)

    def is_wild(self, y: Floats) -> Bools:
        """Tell which targets the move pulls in."""
        if self.move is None:
            return np.zeros(len(y), dtype=bool)
        return self.move.is_wild(self.on_scale(y))

    def quantile_arrays(self) -> Iterator[Floats]:
        """Yield every array of quantile estimates."""
        yield from self.baseline.values()
        yield from self.curve.values()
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


def mean_of(each: Sequence[Estimates]) -> Estimates:
    """Average several models' quantile estimates of the same rows, on the first one's scale."""
    first = each[0]
    if len(each) == 1:
        return first

    def mean(pick: Callable[[Estimates], Floats]) -> Floats:
        if first.link is None:
            return np.mean([pick(e) for e in each], axis=0)
        return np.mean([first.on_scale(e.in_units_of_y(pick(e))) for e in each], axis=0)

    result = Estimates(link=first.link, sizes=first.sizes)
    n_members = min((m.total for e in each for m in e.members.values()), default=0)
    for q in first.baseline:
        result.baseline[q] = mean(lambda e, q=q: e.baseline[q])  # type: ignore[misc]
    for q in first.curve:
        result.curve[q] = mean(lambda e, q=q: e.curve[q])  # type: ignore[misc]
    for q in first.spread:
        result.spread[q] = np.mean([e.spread[q] for e in each], axis=0)
    for q, members in first.members.items():
        # Rank by rank: averaging unrelated members would cancel their disagreement.
        ranked = mean(lambda e, q=q: np.sort(e.members[q].values[:, :n_members]))  # type: ignore[misc]
        result.members[q] = members.with_values(ranked)
    return result
