"""A row's whole distribution, from a few of its quantiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mapie_uacqr.utils.aliases import Floats


def z_scores(quantiles: Sequence[float]) -> Floats:
    """Return each quantile as a normal deviation, which is finite for 0 and 1 too."""
    return special.ndtri(np.clip(quantiles, 1e-6, 1 - 1e-6))


class Curve(NamedTuple):
    """Some quantiles of each row, on the model's scale."""

    #: Shape (n_rows, n_knots), ascending.
    knots: Floats
    #: Each knot's quantile, as a normal deviation.
    marks: Floats

    def at(self, deviations: Floats) -> Floats:
        """Run straight between the knots, and on past them: shape (n_rows, n_deviations)."""
        if len(self.marks) == 1:
            return np.repeat(self.knots, len(deviations), axis=1)
        right = np.clip(self.marks.searchsorted(deviations), 1, len(self.marks) - 1)
        shares = (deviations - self.marks[right - 1]) / np.diff(self.marks)[right - 1]
        start, stop = self.knots[:, right - 1], self.knots[:, right]
        return np.where(start == stop, start, (1 - shares) * start + shares * stop)

    def slope(self, least: float, sizes: Floats | None) -> Floats:
        """Return how far each row's tails move for a normal deviation.

        The least is that of the largest rows. Knots that tie say nothing of a row's size.
        """
        is_known = (np.diff(self.knots, axis=1) > 0).all(axis=1)
        floors = least if sizes is None else least * np.where(is_known, sizes, 1)
        return np.maximum(np.ptp(self.knots, axis=1) / (np.ptp(self.marks) or 1.0), floors)
