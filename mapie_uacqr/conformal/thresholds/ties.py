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

#: Multiples of the golden ratio, modulo 1, form a low-discrepancy sequence in [0, 1).
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class TurnbullSettings(Stored, stored_as="Turnbull"):
    """Settings of Turnbull's estimator of a distribution from interval-censored observations."""

    #: The number of EM iterations, which start from the standard normal distribution. With too few
    #: the estimate stays at that start. With too many it concentrates on a few cells.
    n_iterations: int = 60
    #: The fraction of the starting distribution that is spread equally over the grid's cells, so
    #: that ranges far in the tails start with positive probability. A large fraction discards the
    #: standard normal start.
    uniform_fraction: float = 0.1
    #: The number of extra grid points on [-4, 4]. With too few, rows that share a range all get the
    #: same imputed value. More points only cost time.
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
    """Return one normal score per row, imputed within the row's range where that has a width.

    `weights` are the rows' weights, or None for equal weights. The result is deterministic, and
    reordering the rows only exchanges the values of rows with equal ranges and weights.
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
    # Uncensored rows have exact normal scores, which add their weight to the cell they fall in.
    cells = edges.searchsorted(ranges.upper[~is_tied])
    known = np.bincount(cells, weights[~is_tied], len(edges) + 1)[1:-1]

    normal = np.diff(special.ndtr(edges))
    mass = (1 - settings.uniform_fraction) * normal + settings.uniform_fraction / len(normal)
    # A minimum weight keeps the estimated probability of every range positive.
    tied_weights = np.maximum(weights[tied], 1 / len(weights))
    for _ in range(settings.n_iterations):
        up_to = np.concatenate([[0.0], np.cumsum(mass)])
        weight_per_mass = tied_weights / (up_to[stop] - up_to[first])
        changes = np.bincount(first, weight_per_mass, len(edges)) - np.bincount(
            stop, weight_per_mass, len(edges)
        )
        mass = mass * np.maximum(np.cumsum(changes)[:-1], 0) + known

    # Censored rows are sorted by range, so a low-discrepancy sequence of quantile levels spreads
    # rows with similar ranges evenly over their conditional distribution.
    fractions = (0.5 + _GOLDEN * np.arange(len(tied))) % 1
    up_to = np.concatenate([[0.0], np.cumsum(mass)])
    wanted = up_to[first] + fractions * (up_to[stop] - up_to[first])
    normal_scores = ranges.upper.copy()
    normal_scores[tied] = _cell_midpoints(edges)[
        np.clip(up_to.searchsorted(wanted) - 1, first, stop - 1)
    ]
    return normal_scores
