"""Approximate each row's quantile function by interpolating a few estimated quantiles.

The interpolation is linear in z = Φ⁻¹(q), the standard normal quantile of the level q, so a normal
distribution is reproduced exactly from any two of its quantiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mapie_uacqr.utils.aliases import Floats

#: The standard normal quantiles at 0.05 and 0.95, which delimit a central 90% interval.
_INTERVAL_Z = np.array([-1.645, 1.645])


def z_scores(quantiles: Sequence[float]) -> Floats:
    """Return the standard normal quantile Φ⁻¹(q) of each quantile level q.

    Levels are clipped to [1e-6, 1 - 1e-6], so that 0 and 1 give finite values too.
    """
    return special.ndtri(np.clip(quantiles, 1e-6, 1 - 1e-6))


class QuantileCurve(NamedTuple):
    """Each row's quantile function Q(p), as a piecewise linear function of z = Φ⁻¹(p).

    If the model was fitted on a transform of y, these are quantiles of the transformed y.
    """

    #: Each row's estimated quantiles in ascending order, of shape (n_rows, n_knots).
    knots: Floats
    #: Φ⁻¹(q) for each quantile level q at which quantiles were estimated, in ascending order.
    z_values: Floats

    def quantiles_at_z(self, z: Floats) -> Floats:
        """Return each row's quantiles at the levels Φ(z), of shape (n_rows, len(z)).

        Quantiles are interpolated linearly between the knots, and extrapolated linearly beyond.
        """
        if len(self.z_values) == 1:
            return np.repeat(self.knots, len(z), axis=1)
        right = np.clip(self.z_values.searchsorted(z), 1, len(self.z_values) - 1)
        fractions = (z - self.z_values[right - 1]) / np.diff(self.z_values)[right - 1]
        start, stop = self.knots[:, right - 1], self.knots[:, right]
        return np.where(start == stop, start, (1 - fractions) * start + fractions * stop)

    def central_interval(self) -> Floats:
        """Return each row's 0.05 and 0.95 quantiles, of shape (n_rows, 2)."""
        return self.quantiles_at_z(_INTERVAL_Z)

    def tail_slope(self, min_slope: float, relative_scales: Floats | None) -> Floats:
        """Return the slope of each row's quantile function Q(p) in its tails, against Φ⁻¹(p).

        It is the slope from the lowest estimated quantile to the highest, but at least `min_slope`
        times the row's entry in `relative_scales` (its error scale relative to the noisiest rows,
        from 0 to 1). The full `min_slope` applies if there are no relative scales, and in rows with
        tied quantiles, where a small estimated scale is not reliable.
        """
        has_no_ties = (np.diff(self.knots, axis=1) > 0).all(axis=1)
        floors = (
            min_slope
            if relative_scales is None
            else min_slope * np.where(has_no_ties, relative_scales, 1)
        )
        return np.maximum(np.ptp(self.knots, axis=1) / (np.ptp(self.z_values) or 1.0), floors)
