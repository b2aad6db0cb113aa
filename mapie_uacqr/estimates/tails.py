"""A model's own lower and upper quantile, continued to all other quantiles."""

from typing import NamedTuple

import numpy as np

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Floats


def quantile_of(overall: Floats, quantile: float) -> float:
    """Look a quantile up among some that are evenly spaced from 0 to 1."""
    return float(overall[round(quantile * (len(overall) - 1))])


class OwnTails(NamedTuple):
    """Between the two tails the residuals' common law is stretched, and past them it is shifted."""

    quantiles: Ends[float]
    #: Shape (n_rows, 1): how far each tail lies above the point, and the residuals' scale.
    distances: Ends[Floats]
    scale: Floats
    #: The scaled residuals' quantiles, evenly spaced from 0 to 1.
    overall: Floats
    weight: float

    @classmethod
    def of(
        cls,
        quantiles: Ends[float],
        distances: Floats,
        scale: Floats,
        overall: Floats,
        weight: float,
    ) -> "OwnTails":
        """Take a column of distances for each tail. None may lie on the wrong side of the point."""
        ends = Ends(np.minimum(distances[:, :1], 0), np.maximum(distances[:, 1:], 0))
        return cls(quantiles, ends, scale, overall, weight)

    def at(self, quantile: float) -> Floats:
        """Return how far a quantile lies above the point, times the weight."""
        common = quantile_of(self.overall, quantile)
        result = self.scale * common
        for sign, own, distance in (
            (-1, self.quantiles.lower, self.distances.lower),
            (1, self.quantiles.upper, self.distances.upper),
        ):
            end = quantile_of(self.overall, own)
            if sign * quantile >= sign * own:
                share = 1.0
            else:
                share = max(common / end, 0.0) if sign * end > 0 else 0.0
            result = result + share * (distance - self.scale * end)
        return self.weight * result


def factor_for(errors: Floats, distances: Floats) -> float:
    """Return the factor under which 90% tails, at these distances from the point, hold as many."""
    room = np.where(errors < 0, -distances[:, 0], distances[:, 1])
    needed = np.divide(np.abs(errors), room, out=np.where(errors == 0, 0, np.inf), where=room > 0)
    factor = np.quantile(needed, 0.9, method="higher")
    return float(factor) if 0 < factor < np.inf else 1.0
