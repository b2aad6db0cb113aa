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

#: The warning about overlapping windows requires that more than this fraction of the targets recur
#: in other windows, beyond those expected by chance. A lower value also flags clusters that are
#: long blocks of windows and overlap only at their edges. A higher one misses windows that share
#: half of their targets.
_MIN_FRACTION = 1 / 3
#: The warning about overlapping windows requires that the number of targets that recur in other
#: windows exceed its expectation under independence by this many standard errors. Fewer give false
#: alarms on a handful of clusters, and more miss short backtests.
_MIN_STANDARD_ERRORS = 4.0
#: To detect overlapping windows, sequences of up to this many successive targets are compared,
#: because single values of a discrete target often tie by chance. A lower limit misses the overlap
#: if the target has few distinct values, and a higher one costs time.
_MAX_RUN_LENGTH = 6


def _ties_within(values: Ints, strata: Ints) -> Ints:
    """Return, for each row, the number of other rows with the same value in the same stratum."""
    cells, _ = pd.factorize(values * (strata.max() + 1) + strata)
    return np.bincount(cells)[cells] - 1


def _repeat_beyond_chance(values: Ints, clusters: Ints, positions: Ints) -> bool:
    """Return whether values recur at shifted positions more than they would in i.i.d. clusters.

    `positions` holds each row's index within its cluster. Ties between different clusters at
    different positions are tested against the rate of ties at equal positions. Their excess must be
    both significant and a large fraction of the rows.
    """
    n_at_position = np.bincount(positions)[positions]
    # The rate of chance ties is estimated from rows with the same position in different clusters,
    # so drop the positions that occur in only one cluster.
    is_shared = n_at_position > 1
    if not is_shared.any():
        return False
    values, clusters, positions = values[is_shared], clusters[is_shared], positions[is_shared]
    n_at_position = n_at_position[is_shared]
    ties, at_same_position = np.bincount(values)[values] - 1, _ties_within(values, positions)
    elsewhere = ties - at_same_position - _ties_within(values, clusters)
    # A row can tie with `odds` times as many rows at other within-cluster positions as at its own.
    # So `odds * at_same_position` estimates how many ties at other positions are due to chance.
    odds = (len(values) - n_at_position) / (n_at_position - 1)
    # Weight each row by the inverse of its number of ties, so that frequent values do not dominate.
    weights = (ties > 0) / np.maximum(ties, 1)
    excess = float(weights @ (elsewhere - odds * at_same_position))
    standard_error = float(np.sqrt(2 * weights @ odds))
    return excess > max(_MIN_FRACTION * len(values), _MIN_STANDARD_ERRORS * standard_error)


def are_overlapping_windows(y: Floats, clusters: Ints) -> bool:
    """Return whether the clusters share targets at a lag, as overlapping windows of a series do.

    `clusters` has each row's cluster, numbered from 0. A cluster's rows must be in time order.
    """
    order = np.argsort(clusters, kind="stable")
    y, clusters = y[order], clusters[order]
    steps = np.diff(y)[np.diff(clusters) == 0]
    # Independent countdowns, such as the remaining lifetimes of machines, are also shifted copies
    # of each other. So skip the test if y is monotone, in the same direction, within every cluster.
    if (steps >= 0).all() or (steps <= 0).all():
        return False
    positions = np.arange(len(y)) - clusters.searchsorted(clusters)
    # `runs[i]` is an integer code for the `length` successive targets that end at row `rows[i]`.
    # Equal sequences get equal codes.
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
