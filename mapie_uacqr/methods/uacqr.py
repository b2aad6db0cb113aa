"""Uncertainty-aware CQR (Rossellini, Barber and Willett, 2024)."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mapie_uacqr.estimates.members import Members
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Rule, uncrossed
from mapie_uacqr.methods.cqr import baseline, scaled_family
from mapie_uacqr.methods.sides import BentSide, Family, LadderSide
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.settings import check_choice, tails


def _members(estimates: Estimates, alpha: Fraction) -> tuple[Members, Members]:
    """Return the members' lower and upper estimates, isotonized member by member."""
    lower, upper = (estimates.members[q] for q in tails(alpha))
    values = uncrossed(lower.values, upper.values)
    return lower.with_values(values.lower), upper.with_values(values.upper)


@dataclass(frozen=True)
class UACQRS(Rule, stored_as="UACQRS"):
    """UACQR-S: move each end in proportion to the members' disagreement about it."""

    name = "uacqr-s"

    spread: str = "std"

    def __post_init__(self) -> None:
        check_choice("spread", self.spread, ("std", "iqr"))

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        if has_spread and self.spread == "std":
            return Request(baseline=tails(alpha), spread=tails(alpha))
        return Request(baseline=tails(alpha), members=tails(alpha))

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        if estimates.spread:
            down, up = (estimates.spread[q] for q in tails(alpha))
        else:
            down, up = (
                side.std() if self.spread == "std" else side.iqr()
                for side in _members(estimates, alpha)
            )
        return scaled_family(baseline(estimates, alpha), down=down, up=up, floor=floor)

    def for_unbounded_spread(self, span: float) -> Rule:
        return EvenlyNarrowing(self.spread, step=span / 32)


@dataclass(frozen=True)
class EvenlyNarrowing(UACQRS, stored_as="EvenlyNarrowingUACQRS"):
    """UACQR-S that narrows by the size of a row's errors, and not most where it knows least."""

    #: How far the largest rows' ends move inwards for each unit of t. It changes no interval.
    step: float = 1.0

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        family = super().family(estimates, alpha, floor)
        steps = self.step if estimates.sizes is None else self.step * estimates.sizes
        start = baseline(estimates, alpha)
        inwards = scaled_family(start, down=steps, up=steps)
        return replace(
            family,
            lower=BentSide(inwards.lower, family.lower),
            upper=BentSide(inwards.upper, family.upper),
        )


@dataclass(frozen=True)
class UACQRP(Rule, stored_as="UACQRP"):
    """UACQR-P: report a calibrated percentile of the members' estimates of each end."""

    name = "uacqr-p"

    beyond: str = "extend"

    def __post_init__(self) -> None:
        check_choice("beyond", self.beyond, ("extend", "infinite"))

    @property
    def may_be_infinite(self) -> bool:
        return self.beyond == "infinite"

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(members=tails(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return (n_members + 1) // 2

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        lower, upper = _members(estimates, alpha)
        least = floor if self.beyond == "extend" else None

        def centre() -> Floats:
            # An order statistic, unlike a midpoint, commutes with increasing transforms of y.
            return np.sort(np.hstack([lower.values, upper.values]))[:, lower.total - 1]

        return Family(LadderSide(lower.negated(), least), LadderSide(upper, least), centre)
