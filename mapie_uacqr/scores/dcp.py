"""Distributional conformal prediction."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .._estimates import Estimates, Request
from .._members import RowMembers
from .._settings import as_quantiles
from .base import IntervalScore, scale_floor
from .sides import Family, LadderSide

# Dense in the tails, where cutoffs fall, and no denser: some models need a fit per quantile.
_GRID = (
    0.0025,
    0.005,
    *(percent / 100 for percent in (*range(1, 10), *range(10, 20, 2), *range(20, 51, 5))),
)


class DCPScore(IntervalScore):
    """DCP: calibrate which pair of quantiles to report.

    Index t = 1 is the innermost pair of the grid, and each whole step moves one pair
    outwards. Past the outermost pair, each end moves on by the standard deviation of
    its half of the grid's estimates.

    Parameters
    ----------
    grid : sequence of float, default=None
        The lower quantiles, each in (0, 0.5]. Quantile q is paired with 1 - q.
        The default has 23, from 0.0025 to 0.5.
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.
    """

    _name = "dcp"

    def __init__(self, grid: Sequence[float] | None = None, *, ensemble: Any = None) -> None:
        super().__init__(ensemble=ensemble)
        self.grid = grid

    def _lower_half(self) -> list[float]:
        return sorted(set(as_quantiles(_GRID if self.grid is None else self.grid)))

    def _validate(self) -> None:
        if self._lower_half()[-1] > 0.5:
            raise ValueError("grid lists the lower quantiles only: each must be in (0, 0.5].")

    def _request(self, alpha: Fraction, has_spread: bool) -> Request:
        half = self._lower_half()
        return Request(baseline=tuple(sorted({*half, *(1 - q for q in half)})))

    def _family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        quantiles, n_pairs = self._request(alpha, False).baseline, len(self._lower_half())
        grid = np.sort(np.column_stack([estimates.baseline[q] for q in quantiles]), axis=1)
        return Family(
            LadderSide(RowMembers(-grid[:, :n_pairs]), scale_floor(unit)),
            LadderSide(RowMembers(grid[:, -n_pairs:]), scale_floor(unit)),
            lambda: np.median(grid, axis=1),
        )
