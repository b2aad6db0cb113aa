"""Uncertainty-aware CQR (Rossellini, Barber and Willett, 2024)."""

from fractions import Fraction
from typing import Any

import numpy as np

from .._estimates import Estimates, Request
from .._members import Members
from .._settings import check_choice, tails
from .._typing import Floats
from .base import IntervalScore, scale_floor, uncrossed
from .cqr import baseline, scaled_family
from .sides import Family, LadderSide


def _members(estimates: Estimates, alpha: Fraction) -> tuple[Members, Members]:
    """Return the members' lower and upper estimates, isotonized member by member."""
    lower, upper = (estimates.members[q] for q in tails(alpha))
    low, high = uncrossed(lower.values, upper.values)
    return lower.with_values(low), upper.with_values(high)


class UACQRSScore(IntervalScore):
    """UACQR-S: move each end in proportion to the members' disagreement about it.

    Parameters
    ----------
    spread : {"std", "iqr"}, default="std"
        The members' standard deviation or interquartile range. With "std", an ensemble
        that has `predict_spread` supplies its own standard errors instead.
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.
    """

    _name = "uacqr-s"

    def __init__(self, spread: str = "std", *, ensemble: Any = None) -> None:
        super().__init__(ensemble=ensemble)
        self.spread = spread

    def _validate(self) -> None:
        check_choice("spread", self.spread, ("std", "iqr"))

    def _request(self, alpha: Fraction, has_spread: bool) -> Request:
        if has_spread and self.spread == "std":
            return Request(baseline=tails(alpha), spread=tails(alpha))
        return Request(baseline=tails(alpha), members=tails(alpha))

    def _family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        if estimates.spread:
            down, up = (estimates.spread[q] for q in tails(alpha))
        else:
            down, up = (
                side.std() if self.spread == "std" else side.iqr()
                for side in _members(estimates, alpha)
            )
        return scaled_family(*baseline(estimates, alpha), down, up, scale_floor(unit))


class UACQRPScore(IntervalScore):
    """UACQR-P: report a calibrated percentile of the members' estimates of each end.

    Parameters
    ----------
    beyond : {"extend", "infinite"}, default="extend"
        What to do when the outermost members cover too few calibration rows. "extend"
        widens past them in proportion to the members' standard deviation. "infinite"
        is the paper's rule, and gives infinite bounds. Otherwise the two agree.
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.
    """

    _name = "uacqr-p"

    def __init__(self, beyond: str = "extend", *, ensemble: Any = None) -> None:
        super().__init__(ensemble=ensemble)
        self.beyond = beyond

    def _validate(self) -> None:
        check_choice("beyond", self.beyond, ("extend", "infinite"))

    def _request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(members=tails(alpha))

    def _family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        lower, upper = _members(estimates, alpha)
        floor = scale_floor(unit) if self.beyond == "extend" else None

        def centre() -> Floats:
            # An order statistic, unlike a midpoint, commutes with increasing transforms of y.
            return np.sort(np.hstack([lower.values, upper.values]))[:, lower.total - 1]

        return Family(LadderSide(lower.negated(), floor), LadderSide(upper, floor), centre)
