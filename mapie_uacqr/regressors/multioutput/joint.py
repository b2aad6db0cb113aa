"""The nested families and the conformity scores from which the simultaneous band is built.

The band contains all targets of a row at once with probability at least 1 - alpha. Each target
contributes a nested family of intervals (`JointTarget`). The calibration rows' scores under all
these families (`JointScores`) set one threshold per target, by the max-rank method of `ranks.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from mapie_uacqr.conformal.base import Prediction
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.plausibility import probe_rows
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates
from mapie_uacqr.methods.sides import ScaledSide
from mapie_uacqr.regressors.multioutput.ranks import MaxRankScores
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.jobs import join_chunks


class CalibratedMethod(NamedTuple):
    """A conformal method on a fitted ensemble, with a threshold for each row to be predicted."""

    fitted: FittedMethod
    #: Each row's thresholds, of shape (n_rows, n_levels) at each end.
    thresholds: Ends[Floats]
    #: Whether crossed bounds are swapped. Otherwise their interval becomes a single point.
    swap_crossed: bool

    def predict(self, estimates: Estimates, rows: slice) -> Prediction:
        """Return the point predictions and intervals of `rows`, from their quantile estimates."""
        families, ends = self.fitted.families(estimates), self.thresholds
        bounds = [
            family.bounds(ends.lower[rows, level], ends.upper[rows, level])
            for level, family in enumerate(families)
        ]
        return Prediction.from_bounds(
            estimates.points, bounds, families, swap_crossed=self.swap_crossed
        )


def predict_together(methods: Sequence[CalibratedMethod], batch: Batch) -> list[Prediction]:
    """Return each method's point predictions and intervals, running a shared ensemble only once."""
    first = methods[0].fitted
    if any(method.fitted.ensemble is not first.ensemble for method in methods):
        # The ensembles differ if the user has refitted one target's regressor, because the
        # intervals that cover all targets at once keep the ensemble that they were calibrated with.
        # The methods cannot share estimates then, so predict with each separately.
        return [predict_together([method], batch)[0] for method in methods]
    # Allocate arrays of the results' size before predicting, so that a batch whose intervals would
    # not fit in memory fails at once. They are also the result for an empty batch.
    empty = [Prediction.empty(batch.n_rows, len(method.fitted.alphas)) for method in methods]
    request = reduce(or_, (m.fitted.request for m in methods), POINT_REQUEST)

    def predict_chunk(rows: slice) -> list[Prediction]:
        estimates = first.estimate(batch.take(rows), request)
        return [method.predict(estimates, rows) for method in methods]

    # Split the rows into the same chunks as when predicting with the first method alone, so that
    # the results match exactly: a model's rounding can depend on the chunk size.
    return join_chunks(predict_chunk, first.chunks(batch, first.request)) if batch.n_rows else empty


def method_for_band(fitted: FittedMethod, n_targets: int) -> FittedMethod:
    """Adapt one target's conformal method for use in the band that covers all targets at once.

    If the ensemble can predict any quantile, the uncalibrated intervals use the Bonferroni
    miscoverage rate alpha / n_targets. Otherwise the method is returned unchanged.
    """
    if not fitted.ensemble.traits.has_curve:
        return fitted
    return replace(fitted, alphas=tuple(alpha / n_targets for alpha in fitted.alphas))


@dataclass(frozen=True)
class JointTarget(Stored, stored_as="JointTarget"):
    """One target's nested intervals in the band that covers all targets at once.

    Its conformity scores are made unit-free, so that those of different targets are comparable.
    """

    fitted: FittedMethod
    #: The divisor that makes the conformity scores unit-free: a typical interval width, or 1 if the
    #: method's scores have no units already.
    unit: float

    @classmethod
    def from_method(cls, fitted: FittedMethod, batch: Batch) -> "JointTarget":
        """Pair one target's method with a divisor that makes its scores comparable across targets.

        For conformity scores in the units of y, such as those of CQR, the divisor is the mean
        uncalibrated interval width on a subsample of `batch`. For unit-free scores, it is 1.
        """
        if fitted.method.needs_span:
            return cls(fitted, unit=1.0)
        width = fitted.aleatoric_widths(batch.take(probe_rows(batch.n_rows))).mean()
        return cls(fitted, unit=float(width) or fitted.span)

    @property
    def _scale(self) -> ScaledSide:
        return ScaledSide(np.zeros(1), self.unit)

    def without_units(self, scores: Ends[Floats]) -> Ends[Floats]:
        """Return this target's conformity scores on the scale that all targets share."""
        return Ends(self._scale.score(scores.lower), self._scale.score(scores.upper))

    def with_thresholds(self, thresholds: Ends[Floats]) -> CalibratedMethod:
        """Attach thresholds to this target's part of the band that covers all targets at once.

        `thresholds` has shape (n_rows, n_confidence_levels) at each end. It refers to conformity
        scores that were made unit-free to compare targets, and is converted back here.
        """
        rescaled = Ends(self._scale.bound(thresholds.lower), self._scale.bound(thresholds.upper))
        return CalibratedMethod(self.fitted, rescaled, swap_crossed=False)


class JointScores(ScoredRows, stored_as="JointScores"):
    """The conformity scores of the rows in which every target is known, one per target.

    They set one threshold per target, so that all targets are covered at once. The max-rank method
    does this by ordering the rows by their most extreme rank over the targets.
    """

    def _sorted(self, rows: Ints, scores: Floats) -> MaxRankScores:
        return MaxRankScores(scores, None if self.clusters is None else self.clusters[rows])
