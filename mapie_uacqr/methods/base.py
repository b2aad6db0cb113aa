"""What the engine needs from a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.sides import Family
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.settings import tails


def uncrossed(lower: Floats, upper: Floats) -> Ends[Floats]:
    """Isotonize two estimates: where they cross, both become their average."""
    crossed = lower > upper
    if not crossed.any():
        return Ends(lower, upper)
    middle = (lower + upper) / 2
    return Ends(np.where(crossed, middle, lower), np.where(crossed, middle, upper))


@dataclass(frozen=True)
class Rule(Stored, ABC):
    """A conformal method: the estimates that it needs, and the family that it builds from them."""

    #: The method's name in settings, tables and plots.
    name: ClassVar[str]
    #: Whether the family divides by a scale that can be zero, and so needs the span of y.
    needs_span: ClassVar[bool] = True
    #: Whether the defaults are MAPIE's: a linear model, and one threshold per side in MAPIE 1.x.
    follows_mapie: ClassVar[bool] = False

    @property
    def may_be_infinite(self) -> bool:
        """Whether its settings ask for infinite bounds where the estimates give none."""
        return False

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        """Return the estimates needed, from an ensemble with or without standard errors."""
        return Request(baseline=tails(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        """Return the index t at which the family is the ensemble's own interval at this level."""
        return 0.0

    def for_unbounded_spread(self, span: float) -> "Rule":
        """Return the rule for an ensemble whose spread has no bound, and targets of this span."""
        return self

    @abstractmethod
    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        """Build the family. `floor` stands in for a spread or a width of zero."""
