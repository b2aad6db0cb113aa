"""The calibration of all targets together: each one's family, and the rows' scores in all."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mapie_uacqr.conformal.base import Prediction, prediction_of
from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.conformal.online.adjustment import Follower
from mapie_uacqr.conformal.plausibility import some_rows
from mapie_uacqr.conformal.scoring import score_rows
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.methods.sides import ScaledSide
from mapie_uacqr.regressors.multioutput.ranks import RankedRows
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.jobs import map_chunks


@dataclass(frozen=True)
class JointTarget(Stored, stored_as="JointTarget"):
    """One target's family of intervals, with scores that have no units."""

    fitted: FittedRule
    #: What a score in the units of y is divided by.
    unit: float

    @classmethod
    def of(cls, fitted: FittedRule, batch: Batch, n_targets: int) -> "JointTarget":
        """Start from Bonferroni's levels, if the ensemble has their quantiles."""
        if fitted.ensemble.traits.has_curve:
            fitted = replace(fitted, alphas=tuple(alpha / n_targets for alpha in fitted.alphas))
        if fitted.rule.needs_span:
            return cls(fitted, unit=1.0)
        width = fitted.noise(batch.take(some_rows(batch.n_rows))).mean()
        return cls(fitted, unit=float(width) or fitted.span)

    @property
    def _scale(self) -> ScaledSide:
        return ScaledSide(np.zeros(1), self.unit)

    def scores(self, follower: Follower, batch: Batch, y: Floats) -> tuple[Ends[Floats], Bools]:
        """Return each end's scores, of shape (n_rows, n_levels), and which targets are wild."""
        found = score_rows(
            [self.fitted],
            batch,
            y,
            estimate=partial(follower.estimate, batch),
            read=Estimates.is_wild,
        )
        (ends,) = found.by_rule
        return Ends(self._scale.score(ends.lower), self._scale.score(ends.upper)), found.readings

    def predict(self, follower: Follower, batch: Batch, thresholds: Ends[Floats]) -> Prediction:
        """Return the points, and the intervals at each row's thresholds of each level."""
        own = Ends(self._scale.bound(thresholds.lower), self._scale.bound(thresholds.upper))
        return map_chunks(
            partial(prediction_of, self.fitted, follower, batch, own, spans=False),
            self.fitted.chunks(batch, self.fitted.request),
            out=Prediction.empty(batch.n_rows, len(self.fitted.alphas)),
        )


class JointScores(ScoredRows, stored_as="JointScores"):
    """The rows whose targets are all known, with a score for each target."""

    def _sorted(self, rows: Ints, scores: Floats) -> RankedRows:
        return RankedRows(scores, None if self.clusters is None else self.clusters[rows])
