"""Choose among conformal methods on one fitted ensemble, for `method="auto"`.

Each candidate is calibrated on some held-out rows, and gets its mean interval score on those same
rows. The lowest score wins. These rows never set the final threshold, so the winner's nested family
is fixed before the rows that do are seen, and the coverage guarantee stays exact. The held-out rows
are a bagged ensemble's out-of-bag training rows, or else a random third of the calibration rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mapie_uacqr.conformal.base import Prediction
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.interval_score import interval_score
from mapie_uacqr.conformal.scoring import scores_by_level
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.recipe import check_out_of_bag
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.registry import Auto
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.user_warnings import collect_warnings

#: The fraction of the calibration rows that is set aside to choose the conformal method, if there
#: are no out-of-bag rows. A smaller fraction makes the choice noisy, and a larger one leaves fewer
#: rows to set the threshold.
_FRACTION = 1 / 3
#: With fewer held-out rows or clusters than this, `method="auto"` uses UACQR-P without comparing
#: methods. A lower minimum lets a few misses decide, and a higher one leaves more data sets with a
#: method that may not suit them.
_MIN_ROWS = 50
#: At most this many rows are used to choose the conformal method. Fewer make the choice noisier,
#: and more cost time and calibration rows for a negligible gain.
_MAX_ROWS = 2000


@dataclass(frozen=True)
class Selection(Stored, stored_as="Selection"):
    """The candidate methods' interval scores on the held-out rows that choose among them."""

    #: The miscoverage rates over which the interval scores are averaged.
    alphas: tuple[Fraction, ...]
    #: The conformal methods that were compared. A tie goes to the earlier one.
    methods: tuple[Method, ...]
    #: The mean interval score of each of `methods`. Lower is better.
    scores: tuple[float, ...]
    #: The number of held-out rows.
    n_rows: int

    @property
    def winner(self) -> Method:
        """The first of the methods whose interval score is the lowest, up to rounding error."""
        return self.methods[int(np.argmax(np.isclose(self.scores, min(self.scores), 1e-9, 0)))]


def _held_out_score(
    fitted: FittedMethod, estimates: Estimates, held_out: Sample, weights: Floats
) -> float:
    """Calibrate one method on the held-out rows, and return its mean interval score on them."""
    families, y = fitted.families(estimates), held_out.y
    scored = ScoredRows.from_scores(
        fitted.alphas, scores_by_level(fitted, estimates, y), clusters=held_out.clusters
    )
    t = scored.thresholds(len(y), allow_infinite=True, floors=fitted.floors)
    bounds = [family.bounds(t.lower[:, j], t.upper[:, j]) for j, family in enumerate(families)]
    intervals = Prediction.from_bounds(
        y, bounds, families, swap_crossed=fitted.has_noncrossing_quantiles
    ).intervals
    by_level = [
        interval_score(y, intervals[..., [j]], a, weights) for j, a in enumerate(fitted.alphas)
    ]
    return float(np.mean(by_level))


def _select(
    auto: FittedMethod, estimate: Callable[[Request], Estimates], held_out: Sample
) -> Selection | None:
    """Compare the methods that "auto" chooses from, by their interval scores on held-out rows.

    Return None if the rows are too few. `estimate` returns the ensemble's quantile estimates for
    those rows, and is called once.
    """
    splitter = Splitter.from_clusters(held_out.n_rows, held_out.clusters)
    if splitter.n_clusters < max(_MIN_ROWS, rows_needed(min(auto.alphas))):
        return None
    estimates, methods = estimate(auto.request), Auto().candidates
    fitted = (FittedMethod.from_span(auto.ensemble, m, auto.alphas, auto.span) for m in methods)
    weights = cluster_weights(splitter.cluster_codes())
    scores = tuple(_held_out_score(each, estimates, held_out, weights) for each in fitted)
    return Selection(auto.alphas, methods, scores, held_out.n_rows)


def select_out_of_bag(
    ensemble: Ensemble, method: Method, alphas: tuple[Fraction, ...], training: Sample
) -> Selection | None:
    """Choose a method on the ensemble's own training rows, each predicted by its out-of-bag trees.

    Return None if `method` is not "auto", or if the ensemble has too few such rows.
    `training.params` must be the parameters of `predict`.
    """
    if not isinstance(method, Auto) or not ensemble.traits.has_bags or ensemble.y_span is None:
        return None
    try:
        with collect_warnings():
            check_out_of_bag(ensemble, training)
    except ValueError:  # For example, the trees are not bagged, or a Pipeline drops rows.
        return None
    bags = OutOfBag.from_ensemble(ensemble, training.n_rows)
    subsample = Splitter.from_clusters(training.n_rows, training.clusters).subsample(_MAX_ROWS, 0)
    bags = bags.select_rows(np.flatnonzero(np.isin(bags.rows, subsample)))
    batch = Batch(training.X, training.params)
    return _select(
        FittedMethod.from_span(ensemble, method, alphas, ensemble.y_span),
        lambda request: bags.estimate_training_rows(ensemble, batch, slice(None), request),
        training.take(bags.rows),
    )


def select_on_calibration_rows(
    auto: FittedMethod, batch: Batch, sample: Sample, groups: Any, seed: int
) -> tuple[Selection | None, Ints]:
    """Choose a method on a random part of the calibration rows, and return the other rows too.

    Clusters stay whole, and each group keeps enough rows for its threshold. If too few rows can be
    spared, no choice is made and all rows are returned.
    """
    _, codes = Groups.from_labels(groups, sample.n_rows)
    chooses = Splitter.from_clusters(sample.n_rows, sample.clusters).set_aside(
        min(_FRACTION, _MAX_ROWS / sample.n_rows), codes, rows_needed(min(auto.alphas) / 2), seed
    )
    rows = np.flatnonzero(chooses)
    selection = _select(
        auto, lambda request: auto.estimate(batch.take(rows), request), sample.take(rows)
    )
    return selection, np.arange(sample.n_rows) if selection is None else np.flatnonzero(~chooses)
