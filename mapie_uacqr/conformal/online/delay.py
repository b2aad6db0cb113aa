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

#: The longest delay that can be found, in calls of `update`, and the number of calls over which
#: the comparison is averaged. Each call adds about 300 bytes per group to the model.
MAX_DELAY = 1000
#: The shortest delay is chosen whose product of the two variances is within this factor of the
#: smallest. Near 1, sampling variation suggests long delays. A large factor overlooks real ones.
_TOLERANCE = 1.5
#: This is added to both variances, so that differences of under a percent decide nothing.
_MIN_VARIANCE = 1e-4


def _normal_width(rates: Floats) -> Floats:
    """Return the half-widths of a standard normal's central intervals at miscoverage `rates`."""
    return special.ndtri(1 - np.clip(rates, 0.002, 0.9) / 2)


@dataclass(frozen=True)
class Delay(Stored, stored_as="Delay"):
    """The delay of one group's targets, and the evidence for each possible delay k."""

    #: The delay, in calls of `update`.
    n_calls: int
    #: The working miscoverage rate of adaptive conformal inference, k calls ago.
    rates: Floats
    #: For each k, the running means of the two discrepancies and of their squares: shape (n, 2, 2).
    moments: Floats
    #: The number of calls that have had issued intervals, up to `MAX_DELAY`.
    n_compared: int

    @classmethod
    def unknown(cls) -> "Delay":
        """Return the state before the first call, with a delay of zero."""
        return cls(0, np.empty(0), np.zeros((1, 2, 2)), 0)

    def updated(
        self, rate: float, shifts: Floats | None = None, width_ratios: Floats | None = None
    ) -> "Delay":
        """Return the state after one more call, which starts at the working miscoverage `rate`.

        Entry k of `shifts` and `width_ratios` compares the issued intervals with the adjusted 90%
        intervals of k calls ago. They are None if the user has not passed the issued intervals.
        """
        rates = np.append(rate, self.rates[:MAX_DELAY])
        # A delay longer than the stream so far points to the first calibration, as the longest did.
        moments = self.moments[np.minimum(np.arange(len(rates)), len(self.moments) - 1)]
        if shifts is None or width_ratios is None or not width_ratios[0] > 0:
            return Delay(self.n_calls, rates, moments, self.n_compared)
        found = np.column_stack([shifts, np.log(width_ratios / _normal_width(rates))])
        n_compared = min(self.n_compared + 1, MAX_DELAY)
        moments = moments + (np.stack([found, found**2], axis=1) - moments) / n_compared
        variances = np.maximum(moments[:, 1] - moments[:, 0] ** 2, 0) + _MIN_VARIANCE
        misfit = variances.prod(axis=1)
        return Delay(
            int(np.argmax(misfit <= _TOLERANCE * misfit.min())), rates, moments, n_compared
        )
