"""Checks on the likelihood ratios of weighted conformal prediction under covariate shift.

A row's likelihood ratio is the density of its features in the new population divided by their
density in the calibration population.
"""

from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.thresholds.quantile import SortedScores, UnboundedError
from mapie_uacqr.data.tables.validation import as_column
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.user_warnings import warn_user


def as_ratios(ratios: ArrayLike, n_rows: int) -> Floats:
    """Return the user's likelihood ratios as one finite, non-negative float per row, or raise."""
    values = as_column(ratios, "likelihood_ratio", n_rows)
    if (values < 0).any():
        raise ValueError("likelihood_ratio has negative values. It is a ratio of two densities.")
    return values


def check_effective_sample_size(ratios: Floats, alpha: Fraction, group_suffix: str) -> None:
    """Warn if a few calibration rows carry so much weight that the threshold is unstable.

    The warning needs Kish's effective sample size, (sum w)^2 / sum w^2, to be below both 5 / alpha
    and 80% of the rows. Ratios that are all zero raise an error. `group_suffix` names the group in
    the messages.
    """
    if not ratios.any():
        raise ValueError(f"likelihood_ratio is zero for every calibration row{group_suffix}.")
    relative = ratios / ratios.max()
    effective = relative.sum() ** 2 / (relative**2).sum()
    if effective < min(5 / alpha, 0.8 * len(ratios)):
        warn_user(
            f"With this likelihood_ratio, the effective number of calibration rows{group_suffix} "
            f"is {effective:.0f} of {len(ratios)}, so bounds will be unstable or infinite. Add "
            "rows like the new population, or clip the ratios."
        )


def require_enough_weight(scores: SortedScores, alpha: Fraction, ratios: Floats | float) -> None:
    """Raise if a new row's likelihood ratio is so large that its threshold is infinite.

    That happens when the calibration rows hold less than 1 - alpha of the total weight of
    themselves and the new row.
    """
    level, largest = 1 - alpha, np.max(ratios, initial=0.0)
    total_with_new_row = scores.total + largest / scores.reference
    if float(level.numerator) * total_with_new_row > scores.total * level.denominator:
        raise UnboundedError(
            f"A new row's likelihood_ratio of {largest:g} is too large beside those of the "
            f"calibration rows, which add up to {scores.total * scores.reference:g}: its bound "
            "would be infinite. Add calibration rows like it, clip the ratios, or ask for a lower "
            "level."
        )
