"""Distributional conformal prediction (DCP; Chernozhukov, Wüthrich and Zhu, 2021)."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.sides import Family, OrderStatisticSide
from mapie_uacqr.utils.settings import as_quantiles

# The default levels a of the intervals [q(x, a), q(x, 1 - a)] among which DCP chooses. The grid is
# dense in the tail, where thresholds usually fall. A coarser grid over-covers, because the interval
# grows in whole grid steps. A finer one is slower, because some models need one fit per quantile.
_DEFAULT_GRID = (
    0.0025,
    0.005,
    *(percent / 100 for percent in (*range(1, 10), *range(10, 20, 2), *range(20, 51, 5))),
)


@dataclass(frozen=True)
class DCP(Method, stored_as="DCP"):
    """DCP: calibrate which pair of quantiles [q(x, a), q(x, 1 - a)] to report.

    The paper indexes the family by the level a, so that the intervals shrink as a grows. Here the
    parameter t counts outwards along a grid of levels 0.5 >= a_1 > a_2 > ... > a_m:

        q_lo(x, t) = q(x, a_t)
        q_hi(x, t) = q(x, 1 - a_t),   for t = 1, ..., m

    Each row's estimates are sorted first, so they cannot cross. For t > m, each end moves on by the
    standard deviation of the m estimates on its side per unit of t.
    """

    name = "dcp"

    #: The lower quantile levels, each in (0, 0.5]. Level a is paired with 1 - a.
    grid: Sequence[float] = _DEFAULT_GRID

    def _lower_levels(self) -> list[float]:
        return sorted(set(self.grid))

    def __post_init__(self) -> None:
        # Copy the grid into a tuple, so that later changes to the caller's list have no effect.
        object.__setattr__(self, "grid", as_quantiles(self.grid))
        if self._lower_levels()[-1] > 0.5:
            raise ValueError("grid lists the lower quantiles only: each must be in (0, 0.5].")

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        levels = self._lower_levels()
        return Request(baseline=tuple(sorted({*levels, *(1 - q for q in levels)})))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return sum(quantile >= float(alpha / 2) for quantile in self._lower_levels())

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        quantiles, n_pairs = self.request(alpha, False).baseline, len(self._lower_levels())
        grid = np.sort(np.column_stack([estimates.baseline[q] for q in quantiles]), axis=1)
        return Family(
            OrderStatisticSide(RowMembers(-grid[:, :n_pairs]), min_scale),
            OrderStatisticSide(RowMembers(grid[:, -n_pairs:]), min_scale),
            lambda: np.median(grid, axis=1),
        )
