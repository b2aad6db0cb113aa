"""The nested families and the conformity scores from which the simultaneous band is built.

The band contains all targets of a row at once with probability at least 1 - alpha. Each target
contributes a nested family of intervals (`JointTarget`). The calibration rows' scores under all
these families (`JointScores`) set one threshold per target, by the max-rank method of `ranks.py`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mapie_uacqr.conformal.base import Prediction, predict_rows
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.adjustment import Adjuster
from mapie_uacqr.conformal.plausibility import probe_rows
from mapie_uacqr.conformal.scoring import score_rows
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.methods.sides import ScaledSide
from mapie_uacqr.regressors.multioutput.ranks import MaxRankScores
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.jobs import map_chunks


@dataclass(frozen=True)
class JointTarget(Stored, stored_as="JointTarget"):
    """One target's nested family of intervals for the band, with unit-free conformity scores."""

    fitted: FittedMethod
    #: The divisor that makes the conformity scores unit-free: a typical interval width, or 1 if the
    #: method's scores have no units already.
    unit: float

    @classmethod
    def from_method(cls, fitted: FittedMethod, batch: Batch, n_targets: int) -> "JointTarget":
        """Build the band's family for one target from that target's own fitted method.

        If the ensemble can predict any quantile, the family starts from the Bonferroni rate alpha /
        n_targets. Scores in the units of y, such as those of CQR, are divided by the mean
        uncalibrated interval width on a subsample of `batch`, so that targets are comparable.
        """
        if fitted.ensemble.traits.has_curve:
            fitted = replace(fitted, alphas=tuple(alpha / n_targets for alpha in fitted.alphas))
        if fitted.method.needs_span:
            return cls(fitted, unit=1.0)
        width = fitted.aleatoric_widths(batch.take(probe_rows(batch.n_rows))).mean()
        return cls(fitted, unit=float(width) or fitted.span)

    @property
    def _scale(self) -> ScaledSide:
        return ScaledSide(np.zeros(1), self.unit)

    def scores(self, follower: Adjuster, batch: Batch, y: Floats) -> tuple[Ends[Floats], Bools]:
        """Return the rows' unit-free conformity scores, and whether each y is an outlier.

        The scores of the lower and of the upper end each have shape (n_rows, n_levels). `follower`
        applies the online location-scale adjustment, if there is one, and defines the outliers.
        """
        scored = score_rows(
            [self.fitted],
            batch,
            y,
            estimate=partial(follower.estimate, batch),
            read=Estimates.is_outlier,
        )
        (ends,) = scored.by_method
        return Ends(self._scale.score(ends.lower), self._scale.score(ends.upper)), scored.extras

    def predict(self, follower: Adjuster, batch: Batch, thresholds: Ends[Floats]) -> Prediction:
        """Return this target's point predictions and its intervals at the given thresholds.

        The thresholds are on the unit-free scale of `scores`, with shape (n_rows, n_levels).
        """
        method_thresholds = Ends(
            self._scale.bound(thresholds.lower), self._scale.bound(thresholds.upper)
        )
        return map_chunks(
            partial(
                predict_rows, self.fitted, follower, batch, method_thresholds, swap_crossed=False
            ),
            self.fitted.chunks(batch, self.fitted.request),
            out=Prediction.empty(batch.n_rows, len(self.fitted.alphas)),
        )


class JointScores(ScoredRows, stored_as="JointScores"):
    """The conformity scores of the rows in which every target is known, one per target.

    Thresholds come from the max-rank method, in place of the quantile of a single score.
    """

    def _sorted(self, rows: Ints, scores: Floats) -> MaxRankScores:
        return MaxRankScores(scores, None if self.clusters is None else self.clusters[rows])
