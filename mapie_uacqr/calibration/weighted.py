"""Conformal quantiles of weighted scores (Tibshirani, Barber, Candès and Ramdas, 2019)."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..support.aliases import Floats
from ..support.notices import tell
from ..tables.labelled import as_column
from .cutoffs import UnboundedError, just_below


def as_ratios(ratios: ArrayLike, n_rows: int) -> Floats:
    """Validate one likelihood ratio for each row."""
    values = as_column(ratios, "likelihood_ratio", n_rows)
    if (values < 0).any():
        raise ValueError("likelihood_ratio has negative values. It is a ratio of two densities.")
    return values


def check_effective_rows(ratios: Floats, alpha: Fraction, whose: str) -> None:
    """Warn if a few rows carry nearly all the weight, so that the cutoff rests on those."""
    if not ratios.any():
        raise ValueError(f"likelihood_ratio is zero for every calibration row{whose}.")
    shares = ratios / ratios.max()
    effective = shares.sum() ** 2 / (shares**2).sum()
    if effective < min(5 / alpha, 0.8 * len(ratios)):
        tell(
            f"With this likelihood_ratio, the effective number of calibration rows{whose} is "
            f"{effective:.0f} of {len(ratios)}, so bounds will be unsteady or infinite. Add rows "
            "like the new population, or clip the ratios."
        )


class WeightedScores(NamedTuple):
    """One group's scores, sorted once. A new row's weight is a mass at infinity."""

    #: The distinct scores, ascending, and then infinity.
    values: Floats
    #: The weight below each of `values`, and then of all scores once more.
    below: Floats
    #: The weight that counts as one, so that sums of equal weights are exact.
    unit: float

    @classmethod
    def of(cls, scores: Floats, weights: Floats | None) -> "WeightedScores":
        """Sort scores. None weighs all alike."""
        values, positions = np.unique(scores, return_inverse=True)
        unit = 1.0 if weights is None else weights.max()
        mass = np.cumsum(np.bincount(positions, None if weights is None else weights / unit))
        return cls(np.append(values, np.inf), np.concatenate([[0.0], mass, mass[-1:]]), unit)

    def cutoffs(self, alpha: Fraction, weights: Floats, draws: Floats | None = None) -> Floats:
        """Return each new row's cutoff: the largest score whose p-value exceeds `alpha`.

        A draw is the share of the ties, and of the row's own weight, that the p-value counts.
        """
        share, own = 1 - alpha, weights / self.unit
        left_out = 0.0 if draws is None else 1 - draws
        # In multiples of the denominator, whole weights compare exactly.
        scale, below = float(share.denominator), self.below * float(share.denominator)
        needed = float(share.numerator) * (self.below[-1] + own) - left_out * own * scale
        at = np.searchsorted(below[1:-1], needed)
        admitted = below[at] + left_out * (below[at + 1] - below[at]) < needed
        cutoffs = np.where(admitted, self.values[at], just_below(self.values[at]))
        return np.where(needed > 0, cutoffs, -np.inf)

    def share_up_to(self, scores: Floats, weights: Floats) -> Floats:
        """Return, for each new row, the share of the weight at or below its score."""
        mass = self.below[np.searchsorted(self.values[:-1], scores, side="right")]
        return mass / (self.below[-1] + weights / self.unit)


def require_weight(scores: WeightedScores, alpha: Fraction, weights: Floats) -> None:
    """Raise if a new row outweighs the calibration rows, so that its cutoff would be infinite."""
    heaviest, total = weights.max(initial=0.0), scores.below[-1]
    if float((1 - alpha).numerator) * (total + heaviest / scores.unit) > total * alpha.denominator:
        raise UnboundedError(
            f"A new row's likelihood_ratio of {heaviest:g} is too large beside those of the "
            f"calibration rows, which add up to {total * scores.unit:g}: its bound would be "
            "infinite. Add calibration rows like it, clip the ratios, or ask for a lower level."
        )
