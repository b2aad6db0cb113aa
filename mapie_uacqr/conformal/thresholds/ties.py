"""Give each calibration row one normal score, where a tied target only bounds it from both sides.

A target of zero says that the row's normal score lies somewhere below that of zero. Those ranges
are censored observations of one distribution, which Turnbull's self-consistent estimator (1976)
finds. Wherever a row is then put within its range, a quantile's guarantee holds.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Turnbull(Stored, stored_as="Turnbull"):
    """The settings of the estimator."""

    #: Stopping this early keeps the estimate near the model's own, and smooth.
    rounds: int = 60
    #: The share of the first estimate that is even, so that no range starts without a chance.
    even_share: float = 0.1
    #: Ranges are cut at this many further places, so that rows with one range can spread within it.
    n_cuts: int = 99


def _middles(edges: Floats) -> Floats:
    """Return a finite point inside each cell between the edges."""
    finite = edges[np.isfinite(edges)]
    closed = np.clip(edges, finite.min(initial=0.0) - 2, finite.max(initial=0.0) + 2)
    return (closed[:-1] + closed[1:]) / 2


def untied(ranges: Ends[Floats], weights: Floats | None, settings: Turnbull) -> Floats:
    """Return a normal score within each row's range, whatever the order of equal rows."""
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
    # The other rows' normal scores are known. Those between the edges show where the mass lies too.
    cells = edges.searchsorted(ranges.upper[~is_tied])
    known = np.bincount(cells, weights[~is_tied], len(edges) + 1)[1:-1]

    normal = np.diff(special.ndtr(edges))
    mass = (1 - settings.even_share) * normal + settings.even_share / len(normal)
    own = np.maximum(weights[tied], 1 / len(weights))  # Every range keeps some chance.
    for _ in range(settings.rounds):
        up_to = np.concatenate([[0.0], np.cumsum(mass)])
        pulls = own / (up_to[stop] - up_to[first])
        changes = np.bincount(first, pulls, len(edges)) - np.bincount(stop, pulls, len(edges))
        mass = mass * np.maximum(np.cumsum(changes)[:-1], 0) + known

    # Rows with like ranges are neighbours, and these fractions spread any run of them evenly.
    fractions = (0.5 + _GOLDEN * np.arange(len(tied))) % 1
    up_to = np.concatenate([[0.0], np.cumsum(mass)])
    wanted = up_to[first] + fractions * (up_to[stop] - up_to[first])
    normal_scores = ranges.upper.copy()
    normal_scores[tied] = _middles(edges)[np.clip(up_to.searchsorted(wanted) - 1, first, stop - 1)]
    return normal_scores
