"""Compute the conformity scores of labelled rows, for several methods on one ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import join_chunks


@dataclass(frozen=True)
class Scores:
    """The conformity scores of some labelled rows, and other values from the same estimates."""

    #: For each method, the one-sided conformity scores at each end: shape (n_rows, n_levels).
    by_method: list[Ends[Floats]]
    #: Further per-row values, computed by the `read` argument of `score_rows`. None without it.
    extras: Any


def scores_by_level(fitted: FittedMethod, estimates: Estimates, y: Floats) -> Ends[Floats]:
    """Return the one-sided conformity scores at each end: shape (n_rows, n_levels)."""
    each = [family.scores(y) for family in fitted.families(estimates)]
    return Ends(
        lower=np.column_stack([scores.lower for scores in each]),
        upper=np.column_stack([scores.upper for scores in each]),
    )


def score_rows(
    methods: Sequence[FittedMethod],
    batch: Batch,
    y: Floats,
    *,
    estimate: Callable[[slice, Request], Estimates] | None = None,
    read: Callable[[Estimates, slice], Any] | None = None,
    extra_request: Request | None = None,
) -> Scores:
    """Return the rows' conformity scores under each method, from one pass over the ensemble.

    The first method's ensemble serves all methods that share it. Any other is run separately. If
    `estimate` is given, it replaces the first ensemble: it is called with a slice of the rows of
    `y` and the quantiles needed, and returns their estimates. `read(estimates, rows)` can compute
    further per-row values from the same estimates, and `extra_request` names any additional
    estimates that it needs.
    """
    ensemble = methods[0].ensemble
    requests = (method.request for method in methods if method.ensemble is ensemble)
    request = reduce(or_, requests, extra_request or Request())

    def score_chunk(rows: slice) -> Scores:
        if estimate is None:
            shared = methods[0].estimate(batch.take(rows), request)
        else:
            shared = estimate(rows, request)
        by_method = []
        for method in methods:
            is_shared = method.ensemble is ensemble
            estimates = shared if is_shared else method.estimate(batch.take(rows), method.request)
            by_method.append(scores_by_level(method, estimates, y[rows]))
        return Scores(by_method, extras=None if read is None else read(shared, rows))

    return join_chunks(score_chunk, methods[0].chunks(batch, request)._replace(n_rows=len(y)))
