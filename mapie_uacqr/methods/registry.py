"""The conformal methods, keyed by the name that users pass as `method`."""

from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from operator import or_

from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.cqr import CQR, CQRm, CQRr, MapieCQR
from mapie_uacqr.methods.dcp import DCP
from mapie_uacqr.methods.sides import Family
from mapie_uacqr.methods.uacqr import UACQRP, UACQRS


@dataclass(frozen=True)
class Auto(Method, stored_as="Auto"):
    """A placeholder for whichever candidate method scores best on held-out rows.

    It asks the ensemble for everything that any candidate needs. `conformal/selection.py` replaces
    it by the winner before calibration.
    """

    name = "auto"

    @property
    def candidates(self) -> tuple[Method, ...]:
        """The methods to choose from. The first wins ties, and is used if rows are too few."""
        return UACQRP(), UACQRS(), CQR()

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return reduce(or_, (each.request(alpha, has_spread) for each in self.candidates))

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        raise TypeError("'auto' has no nested family of its own.")


METHODS: dict[str, type[Method]] = {
    method.name: method for method in (MapieCQR, CQR, CQRr, CQRm, DCP, UACQRS, UACQRP, Auto)
}
