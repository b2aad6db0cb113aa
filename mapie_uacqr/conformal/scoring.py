"""The one loop that scores labelled rows, for any list of rules on one ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import join_chunks


@dataclass(frozen=True)
class Scores:
    """What one pass over some rows has found."""

    #: For each rule, each end's scores: shape (n_rows, n_levels).
    by_rule: list[Ends[Floats]]
    #: What `read` has returned.
    readings: Any


def _by_level(fitted: FittedRule, estimates: Estimates, y: Floats) -> Ends[Floats]:
    each = [family.scores(y) for family in fitted.families(estimates)]
    return Ends(
        lower=np.column_stack([scores.lower for scores in each]),
        upper=np.column_stack([scores.upper for scores in each]),
    )


def score_rows(
    rules: Sequence[FittedRule],
    batch: Batch,
    y: Floats,
    *,
    estimate: Callable[[slice, Request], Estimates] | None = None,
    read: Callable[[Estimates, Floats], Any] | None = None,
    also: Request | None = None,
) -> Scores:
    """Score rows by the rules' ensemble, or by what `estimate` gives for each slice of `y`.

    `read` takes further arrays from the same estimates, which `also` asks for.
    """
    request = reduce(or_, (rule.request for rule in rules), also or Request())

    def scores_of(rows: slice) -> Scores:
        if estimate is None:
            found = rules[0].ensemble.estimate(batch.take(rows), request)
        else:
            found = estimate(rows, request)
        by_rule = [_by_level(rule, found, y[rows]) for rule in rules]
        return Scores(by_rule, readings=None if read is None else read(found, y[rows]))

    return join_chunks(scores_of, rules[0].chunks(batch, request)._replace(n_rows=len(y)))
