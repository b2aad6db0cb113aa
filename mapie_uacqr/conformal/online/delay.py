"""Find how many calls of `update` lie between a row's prediction and the arrival of its target.

The user passes the intervals that the rows were issued. For each k, they are compared with the
intervals that the calibration would have given k calls ago, by the difference of their midpoints
and the log ratio of their widths. The delay is the k for which those two vary least over the calls.
Their means are ignored, because the comparison is with an approximation of the earlier intervals.

While the calibration barely changes, all k fit alike, and the delay is taken to be zero. It then
does not matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The longest detectable delay of the targets, in calls of `update`. The delay is also estimated
#: from about this many recent calls. Each call up to this number adds about 300 bytes per group to
#: the model.
MAX_DELAY = 1000
#: A delay k has a small misfit if the issued intervals differ by a nearly constant shift and scale
#: from those of k calls of `update` ago. The shortest delay within this factor of the least misfit
#: is chosen. Near 1, noise suggests long delays, and a large factor overlooks real ones.
_TOLERANCE = 1.5
#: This is added to the variances of the midpoint differences and log width ratios between issued
#: and earlier intervals, so that variations of under a percent do not decide the estimated delay.
_MIN_VARIANCE = 1e-4


def _normal_width(rates: Floats) -> Floats:
    """Return the half-widths of a standard normal's central intervals at miscoverage `rates`."""
    return special.ndtri(1 - np.clip(rates, 0.002, 0.9) / 2)


@dataclass(frozen=True)
class Delay(Stored, stored_as="Delay"):
    """An estimate of how many calls of `update` after prediction one group's targets arrive."""

    #: The delay, in calls of `update`.
    n_calls: int
    #: Entry k is the miscoverage rate that adaptive conformal inference used k calls ago.
    rates: Floats
    #: For each possible delay k, the running first and second moments (axis 1) of the midpoint
    #: difference and log width ratio (axis 2) between the intervals that the user was issued and
    #: those of k calls ago: shape (n_delays, 2, 2).
    moments: Floats
    #: The number of calls of `update` in which the user passed the intervals that were issued,
    #: capped at `MAX_DELAY`.
    n_compared: int

    def updated(
        self, rate: float, shifts: Floats | None = None, width_ratios: Floats | None = None
    ) -> "Delay":
        """Return the estimate of the delay after one more call of `update`.

        `rate` is the miscoverage rate of adaptive conformal inference before this call. Entry k of
        `shifts` and of `width_ratios` is the difference in midpoints and the ratio of widths
        between the intervals that the user was issued and the drift-adjusted 90% intervals of k
        calls ago. Both are None if the user did not pass the issued intervals.
        """
        rates = np.append(rate, self.rates[:MAX_DELAY])
        # Each call makes one longer delay possible. It inherits the moments of the longest so far,
        # because in all earlier calls both would have referred to the initial calibration.
        moments = self.moments[np.minimum(np.arange(len(rates)), len(self.moments) - 1)]
        if shifts is None or width_ratios is None or not width_ratios[0] > 0:
            return Delay(self.n_calls, rates, moments, self.n_compared)
        found = np.column_stack([shifts, np.log(width_ratios / _normal_width(rates))])
        n_compared = min(self.n_compared + 1, MAX_DELAY)
        moments = moments + (np.stack([found, found**2], axis=1) - moments) / n_compared
        variances = np.maximum(moments[:, 1] - moments[:, 0] ** 2, 0) + _MIN_VARIANCE
        misfit = variances.prod(axis=1)
        n_calls = int(np.argmax(misfit <= _TOLERANCE * misfit.min()))
        return Delay(n_calls, rates, moments, n_compared)


#: Until `update` has been called, the targets are assumed to arrive without delay.
NO_DELAY = Delay(n_calls=0, rates=np.empty(0), moments=np.zeros((1, 2, 2)), n_compared=0)
