"""Extend a model's own lower and upper quantile, its "tails", to every other quantile level.

The shape in between and beyond is borrowed from the marginal distribution of scaled residuals. On
each side of the point prediction, that distribution is stretched to pass through the model's
quantile. Beyond the model's quantile it is shifted instead, so that the stretch is not amplified.
"""

from typing import NamedTuple

import numpy as np

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Floats


def look_up_quantile(quantiles: Floats, level: float) -> float:
    """Look up the `level` quantile in a table of quantiles at evenly spaced levels from 0 to 1.

    The nearest entry is returned, without interpolation.
    """
    return float(quantiles[round(level * (len(quantiles) - 1))])


class OwnTails(NamedTuple):
    """A quantile function for each row that passes through a model's lower and upper quantile.

    Its shape elsewhere comes from the pooled distribution of the model's standardized residuals.
    """

    #: The two quantile levels that the model estimates, such as 0.05 and 0.95.
    levels: Ends[float]
    #: The model's lower and upper quantile minus its point prediction, each of shape (n_rows, 1).
    distances: Ends[Floats]
    #: The estimated size of each row's prediction error, of shape (n_rows, 1). Residuals are
    #: standardized by dividing by it.
    scale: Floats
    #: The quantiles, at evenly spaced levels from 0 to 1, of all rows' residuals after each is
    #: divided by its row's estimated error scale.
    marginal_quantiles: Floats
    #: The weight of this quantile function in a weighted average with other quantile estimates.
    weight: float

    @classmethod
    def from_distances(
        cls,
        levels: Ends[float],
        distances: Floats,
        scale: Floats,
        marginal_quantiles: Floats,
        weight: float,
    ) -> "OwnTails":
        """Build each row's quantile function from a model's lower and upper quantile estimates.

        `distances`, of shape (n_rows, 2), has those estimates minus the point prediction, and
        `levels` their quantile levels. An estimate on the wrong side of the point prediction is
        moved onto it. Other quantiles follow `marginal_quantiles`, the quantiles of the residuals
        after division by each row's error `scale`. `weight` multiplies all results.
        """
        ends = Ends(np.minimum(distances[:, :1], 0), np.maximum(distances[:, 1:], 0))
        return cls(levels, ends, scale, marginal_quantiles, weight)

    def weighted_offset(self, level: float) -> Floats:
        """Return each row's `level` quantile minus its point prediction, times `weight`.

        The result, of shape (n_rows, 1), is one term of a weighted average of quantile estimates.
        """
        marginal = look_up_quantile(self.marginal_quantiles, level)
        result = self.scale * marginal
        for sign, tail_level, distance in (
            (-1, self.levels.lower, self.distances.lower),
            (1, self.levels.upper, self.distances.upper),
        ):
            marginal_tail = look_up_quantile(self.marginal_quantiles, tail_level)
            if sign * level >= sign * tail_level:
                fraction = 1.0
            else:
                fraction = max(marginal / marginal_tail, 0.0) if sign * marginal_tail > 0 else 0.0
            result = result + fraction * (distance - self.scale * marginal_tail)
        return self.weight * result


def fit_spread_factor(errors: Floats, distances: Floats) -> float:
    """Return the factor that stretches intervals around their point predictions to 90% coverage.

    `errors` are the targets minus the point predictions, and `distances`, of shape (n_rows, 2), the
    intervals' ends minus the point predictions. Return 1 if no finite, positive factor does that.
    """
    half_widths = np.where(errors < 0, -distances[:, 0], distances[:, 1])
    if_no_width = np.where(errors == 0, 0, np.inf)
    needed = np.divide(np.abs(errors), half_widths, out=if_no_width, where=half_widths > 0)
    factor = np.quantile(needed, 0.9, method="higher")
    return float(factor) if 0 < factor < np.inf else 1.0
