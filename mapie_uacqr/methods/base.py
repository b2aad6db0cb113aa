"""The base class of the conformal methods, and the isotonization of crossed quantiles."""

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
from mapie_uacqr.utils.settings import equal_tail_quantiles


def isotonize(lower: Floats, upper: Floats) -> Ends[Floats]:
    """Isotonize a lower and an upper quantile: where they cross, both become their average."""
    crossed = lower > upper
    if not crossed.any():
        return Ends(lower, upper)
    middle = (lower + upper) / 2
    return Ends(np.where(crossed, middle, lower), np.where(crossed, middle, upper))


@dataclass(frozen=True)
class Method(Stored, ABC):
    """A conformal method: the estimates that it needs, and the nested family that it builds."""

    #: The method's name in settings, tables and plots.
    name: ClassVar[str]
    #: Whether the conformity score divides by a width or a spread that can be zero. Such a score
    #: has no units, and its divisor is kept above a minimum that is derived from the span, a robust
    #: estimate of the range of y.
    needs_span: ClassVar[bool] = True
    #: Whether the method reproduces MAPIE's CQR, with MAPIE's defaults: linear quantile regression,
    #: and in the MAPIE 1.x interface a separate threshold for each end.
    follows_mapie: ClassVar[bool] = False

    @property
    def may_be_infinite(self) -> bool:
        """Whether the method's settings make an infinite bound a valid result, and not an error."""
        return False

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        """Return which quantile estimates the method needs at the miscoverage rate `alpha`.

        `has_spread` says whether the ensemble supplies standard errors of its quantiles.
        """
        return Request(baseline=equal_tail_quantiles(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        """Return the t at which the nested interval C_t(x) is the ensemble's uncalibrated one."""
        return 0.0

    def for_unbounded_spread(self, span: float) -> "Method":
        """Return the variant of the method for ensembles whose spread can grow without bound.

        The spread is the epistemic uncertainty g(x) by which UACQR-S scales. A standard error, for
        example, keeps growing with the distance from the training rows, so a negative threshold
        would collapse distant intervals. Other methods are returned unchanged. `span` is a robust
        estimate of the range of y.
        """
        return self

    def for_ensemble(self, default: float, span: float) -> "Method":
        """Return the method with the settings that depend on the ensemble or on the scale of y.

        Only UACQR-P has such settings. `default` is the ensemble's value for `narrow_evenly_below`:
        the fraction of the B members such that, for t below that fraction of B, all rows' intervals
        narrow by the same amount. Zero keeps the paper's family. `span` is the range of y without
        outliers.
        """
        return self

    @abstractmethod
    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        """Return each row's nested family of intervals for the miscoverage rate `alpha`.

        `min_scale` is the smallest width or spread that a conformity score may divide by.
        """
