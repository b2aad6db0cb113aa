"""Warn of clusters that are overlapping windows of a time series, as in a backtest.

Such windows repeat each other's targets, at different positions within the windows. Among
independent and identically distributed clusters, the Cauchy-Schwarz inequality makes a repeat at
different positions no more likely than one at the same position, however often the targets tie. So
repeats at the same position bound how many are expected by chance.
"""

import numpy as np
import pandas as pd

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.user_warnings import warn_user

#: Overlap is reported if it accounts for more than this fraction of the targets. A smaller value
#: also reports long blocks of windows, which overlap only at their edges. A larger one misses
#: windows that share half of their targets.
_MIN_FRACTION = 1 / 3
#: The repeats must exceed those expected by chance by this many standard errors. Fewer give false
#: alarms on a handful of clusters, and more miss short backtests.
_MIN_STANDARD_ERRORS = 4.0
#: Runs of up to this many successive targets are compared, because single counts or ratings tie too
#: often to show an overlap. Shorter runs miss it in small counts, and longer ones cost time.
_MAX_RUN_LENGTH = 6


def _ties_within(values: Ints, strata: Ints) -> Ints:
    """Return, for each row, the number of other rows with the same value in the same stratum."""
    cells, _ = pd.factorize(values * (strata.max() + 1) + strata)
    return np.bincount(cells)[cells] - 1


def _repeat_beyond_chance(values: Ints, clusters: Ints, positions: Ints) -> bool:
    """Return whether many values recur in other clusters at other positions, beyond chance."""
    n_at_position = np.bincount(positions)[positions]
    # A position that only one cluster reaches says nothing about the rate of ties by chance.
    is_shared = n_at_position > 1
    if not is_shared.any():
        return False
    values, clusters, positions = values[is_shared], clusters[is_shared], positions[is_shared]
    n_at_position = n_at_position[is_shared]
    ties, at_same_position = np.bincount(values)[values] - 1, _ties_within(values, positions)
    elsewhere = ties - at_same_position - _ties_within(values, clusters)
    # This ratio compares the numbers of other rows at other positions and at a row's own position.
    odds = (len(values) - n_at_position) / (n_at_position - 1)
    # Dividing by a row's ties counts each repeated row once, so common values cannot dominate.
    weights = (ties > 0) / np.maximum(ties, 1)
    excess = float(weights @ (elsewhere - odds * at_same_position))
    standard_error = float(np.sqrt(2 * weights @ odds))
    return excess > max(_MIN_FRACTION * len(values), _MIN_STANDARD_ERRORS * standard_error)


def are_overlapping_windows(y: Floats, clusters: Ints) -> bool:
    """Return whether the clusters repeat each other's targets at shifted positions.

    `clusters` has each row's cluster, numbered from 0. A cluster's rows must be in time order.
    """
    order = np.argsort(clusters, kind="stable")
    y, clusters = y[order], clusters[order]
    steps = np.diff(y)[np.diff(clusters) == 0]
    # Independent countdowns, such as the remaining lives of machines, are shifted copies of each
    # other too. So clusters whose targets only rise or only fall are not tested.
    if (steps >= 0).all() or (steps <= 0).all():
        return False
    positions = np.arange(len(y)) - clusters.searchsorted(clusters)
    # `runs` numbers the distinct sequences of `length` successive targets that end at `rows`.
    runs = values = pd.factorize(y)[0]
    rows = np.arange(len(y))
    for length in range(1, _MAX_RUN_LENGTH + 1):
        if not len(runs) or runs.max() + 1 == len(runs):
            break
        if _repeat_beyond_chance(runs, clusters[rows], positions[rows]):
            return True
        can_grow = positions[rows] >= length
        rows = rows[can_grow]
        runs, _ = pd.factorize(runs[can_grow] * len(y) + values[rows - length])
    return False


def check_overlapping_windows(sample: Sample) -> None:
    """Warn if the sample's clusters look like overlapping windows of a time series."""
    if sample.clusters is not None and are_overlapping_windows(
        sample.y, pd.factorize(sample.clusters)[0]
    ):
        warn_user(
            "The clusters repeat each other's targets, as overlapping windows of a backtest do. "
            "They are then not independent, so the intervals may be too narrow. Pass blocks of "
            "successive windows as clusters, each at least three times as long as the forecast "
            "horizon, or use windows that do not overlap."
        )
