"""Check the likelihood ratios by which rows are weighed for a shifted population."""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.thresholds.quantile import SortedScores, UnboundedError
from mapie_uacqr.data.tables.validation import as_column
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.user_warnings import tell


def as_ratios(ratios: ArrayLike, n_rows: int) -> Floats:
    """Validate one likelihood ratio for each row."""
    values = as_column(ratios, "likelihood_ratio", n_rows)
    if (values < 0).any():
        raise ValueError("likelihood_ratio has negative values. It is a ratio of two densities.")
    return values


def check_effective_rows(ratios: Floats, alpha: Fraction, whose: str) -> None:
    """Warn if a few rows carry nearly all the weight, so that the threshold rests on those."""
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


def require_weight(scores: SortedScores, alpha: Fraction, ratios: Floats | float) -> None:
    """Raise if a new row outweighs the calibration rows, so that its threshold would be infinite."""
    level, largest = 1 - alpha, np.max(ratios, initial=0.0)
    with_own = scores.total + largest / scores.reference
    if float(level.numerator) * with_own > scores.total * level.denominator:
        raise UnboundedError(
            f"A new row's likelihood_ratio of {largest:g} is too large beside those of the "
            f"calibration rows, which add up to {scores.total * scores.reference:g}: its bound "
            "would be infinite. Add calibration rows like it, clip the ratios, or ask for a lower "
            "level."
        )
