"""Distributional conformal prediction."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.methods.sides import Family, LadderSide
from mapie_uacqr.utils.settings import as_quantiles

# Dense in the tails, where thresholds fall, and no denser: some models need a fit per quantile.
_GRID = (
    0.0025,
    0.005,
    *(percent / 100 for percent in (*range(1, 10), *range(10, 20, 2), *range(20, 51, 5))),
)


@dataclass(frozen=True)
class DCP(Rule, stored_as="DCP"):
    """DCP: calibrate which pair of quantiles to report."""

    name = "dcp"

    #: The lower quantiles.
    grid: Sequence[float] = _GRID

    def _lower_half(self) -> list[float]:
        return sorted(set(self.grid))

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", as_quantiles(self.grid))  # The caller cannot change it.
        if self._lower_half()[-1] > 0.5:
            raise ValueError("grid lists the lower quantiles only: each must be in (0, 0.5].")

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        half = self._lower_half()
        return Request(baseline=tuple(sorted({*half, *(1 - q for q in half)})))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return sum(quantile >= float(alpha / 2) for quantile in self._lower_half())

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        quantiles, n_pairs = self.request(alpha, False).baseline, len(self._lower_half())
        grid = np.sort(np.column_stack([estimates.baseline[q] for q in quantiles]), axis=1)
        return Family(
            LadderSide(RowMembers(-grid[:, :n_pairs]), floor),
            LadderSide(RowMembers(grid[:, -n_pairs:]), floor),
            lambda: np.median(grid, axis=1),
        )
