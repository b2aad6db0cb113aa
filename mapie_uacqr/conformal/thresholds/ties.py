"""Impute one normal score for each calibration row whose target is discrete or on a point mass.

A row's normal score is Phi^-1(F(y | x)), where F is its predicted distribution. Where F jumps at y,
the normal score is only known to lie in a range: a target at a point mass of zero, for example,
only bounds it from above. The ranges are interval-censored observations of one distribution, which
is estimated by Turnbull's self-consistency algorithm (1976). Each row then gets a value from that
distribution, restricted to its range. The coverage guarantee of a calibrated quantile holds for any
choice of values within the ranges.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: Multiples of this number, modulo 1, spread evenly over [0, 1). They replace random draws when
#: interval-censored scores are imputed, so that the result is deterministic.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class TurnbullSettings(Stored, stored_as="Turnbull"):
    """Settings of Turnbull's estimator of a distribution from interval-censored observations."""

    #: The number of EM iterations for the distribution of interval-censored scores, starting from
    #: the standard normal. With too few the estimate stays at that start. With too many it
    #: concentrates on a few points.
    n_iterations: int = 60
    #: The EM algorithm starts from a standard normal on a grid, mixed with this fraction of a
    #: uniform so that censoring intervals far in the tails have positive probability. A large
    #: fraction discards the normal start.
    uniform_fraction: float = 0.1
    #: The distribution is estimated on a grid of the censoring intervals' ends, plus this many
    #: points on [-4, 4]. With too few, rows that share an interval all get the same imputed value.
    #: More points only cost time.
    n_cuts: int = 99


def _cell_midpoints(edges: Floats) -> Floats:
    """Return the midpoint of each cell between consecutive `edges`.

    An infinite edge is first replaced by a value 2 beyond all finite edges and zero.
    """
    finite = edges[np.isfinite(edges)]
    closed = np.clip(edges, finite.min(initial=0.0) - 2, finite.max(initial=0.0) + 2)
    return (closed[:-1] + closed[1:]) / 2


def impute_normal_scores(
    ranges: Ends[Floats], weights: Floats | None, settings: TurnbullSettings
) -> Floats:
    """Return one score Phi^-1(F(y | x)) per row, imputed where it is interval-censored.

    `ranges` holds each score's limits, which differ where the predicted CDF F jumps at y. `weights`
    are the rows' weights, or None for equal weights. The result is deterministic, and reordering
    the rows only exchanges the values of rows with equal ranges and weights.
    """
    is_tied = ranges.lower < ranges.upper
    if not is_tied.any():
        return ranges.upper
    weights = np.ones(len(is_tied)) if weights is None else weights / weights.max()
    tied = np.flatnonzero(is_tied)
    tied = tied[np.lexsort((weights[tied], ranges.upper[tied], ranges.lower[tied]))]
    edges = np.unique([ranges.lower[tied], ranges.upper[tied]])
    cuts = np.linspace(-4, 4, settings.n_cuts)
    edges = np.union1d(edges, cuts[(edges[0] < cuts) & (cuts < edges[-1])])
    first, stop = edges.searchsorted(ranges.lower[tied]), edges.searchsorted(ranges.upper[tied])
    # The scores' distribution is estimated on a grid by EM. Exactly known scores add the same
    # weight to their grid cells in every iteration, so sum those weights once.
    cells = edges.searchsorted(ranges.upper[~is_tied])
    known = np.bincount(cells, weights[~is_tied], len(edges) + 1)[1:-1]

    normal = np.diff(special.ndtr(edges))
    mass = (1 - settings.uniform_fraction) * normal + settings.uniform_fraction / len(normal)
    # Give every interval-censored row a positive weight. Otherwise the EM iterations could assign
    # zero probability to its range, and then divide by that probability.
    tied_weights = np.maximum(weights[tied], 1 / len(weights))
    for _ in range(settings.n_iterations):
        up_to = np.concatenate([[0.0], np.cumsum(mass)])
        weight_per_mass = tied_weights / (up_to[stop] - up_to[first])
        changes = np.bincount(first, weight_per_mass, len(edges)) - np.bincount(
            stop, weight_per_mass, len(edges)
        )
        mass = mass * np.maximum(np.cumsum(changes)[:-1], 0) + known

    # Impute each censored score as a quantile of the estimated distribution within its range. The
    # rows are sorted by range and the quantile levels form a low-discrepancy sequence, so rows with
    # similar ranges get evenly spread values without random draws.
    fractions = (0.5 + _GOLDEN * np.arange(len(tied))) % 1
    up_to = np.concatenate([[0.0], np.cumsum(mass)])
    wanted = up_to[first] + fractions * (up_to[stop] - up_to[first])
    normal_scores = ranges.upper.copy()
    normal_scores[tied] = _cell_midpoints(edges)[
        np.clip(up_to.searchsorted(wanted) - 1, first, stop - 1)
    ]
    return normal_scores
