"""Split conformal calibration, which the regressors for MAPIE 0.9 and MAPIE 1.x both use.

The threshold is the ceil((1 - alpha) (n + 1))-th smallest conformity score of n held-out rows, or
the corresponding weighted quantile if there are clusters or likelihood ratios.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal import plausibility
from mapie_uacqr.conformal.base import Calibration, Prediction, prediction_of, stores_of
from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.conformal.online.adjustment import Follower, Following, outline_of
from mapie_uacqr.conformal.online.updating import Arrivals, check_misses, updated, without_blown_up
from mapie_uacqr.conformal.scoring import Scores, score_rows
from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.conformal.thresholds.level import Floor
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.calibration import TotalsCalibration
from mapie_uacqr.conformal.totals.shapes import ErrorPattern, Shapes
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.validation import for_all_rows
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.adjustment import Move, Outline
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINTS, Estimates
from mapie_uacqr.utils.aliases import Bools, Floats, Labels
from mapie_uacqr.utils.jobs import map_chunks
from mapie_uacqr.utils.settings import tails
from mapie_uacqr.utils.user_warnings import keeping_notices


@dataclass(frozen=True)
class _RowDetails:
    """Per-row values that are computed from the same estimates as the conformity scores."""

    #: Each target's normal score on its row's quantile curve, without any location-scale
    #: adjustment. The two ends differ for a tied target, which the continuity correction spreads
    #: over a bin.
    normal_scores: Ends[Floats]
    #: Each target's normal score after the location-scale adjustment is applied at full strength.
    adjusted_normal_scores: Ends[Floats]
    points: Floats
    #: The summary of each row's distribution that cluster totals need. None without clusters.
    shapes: Shapes | None
    #: Each row's uncalibrated 90% interval and point prediction, on the model's scale.
    outline: Outline
    #: The targets on the model's scale, that is, after any transformation of y.
    targets: Floats
    #: Whether each target is an outlier that the location-scale adjustment clips before scoring.
    is_outlier: Bools


def _score_with_details(
    adjuster: Follower, batch: Batch, y: Floats, bins: Bins, *, shapes: bool
) -> Scores:
    """Return labelled rows' conformity scores, with their `_RowDetails` in `Scores.extras`."""
    fitted = adjuster.fitted

    def read(estimates: Estimates, y: Floats) -> _RowDetails:
        def normal_scores(adjustment: Move | None) -> Ends[Floats]:
            curve = fitted.curve(replace(estimates, move=adjustment), bins)
            return Ends(curve.score(bins.start_of(y)), curve.score(bins.stop_of(y)))

        unadjusted = normal_scores(None)
        return _RowDetails(
            unadjusted,
            unadjusted if estimates.move is None else normal_scores(estimates.move.in_full),
            estimates.points,
            Shapes.of(estimates, fitted.curve_quantiles) if shapes else None,
            outline_of(fitted, estimates),
            estimates.on_scale(y),
            estimates.is_wild(y),
        )

    estimate, extra = partial(adjuster.estimate, batch), fitted.curve_request | POINTS
    return score_rows(
        fitted.with_shortest, batch, y, estimate=estimate, read=read, extra_request=extra
    )


@dataclass(frozen=True, kw_only=True)
class SplitCalibration(Calibration, stored_as="SplitCalibration"):
    """A calibration on held-out rows. It is immutable: `updated` returns a new one."""

    #: The source of the uniform draws for randomized thresholds. None if they are not randomized.
    draws: Draws | None
    #: The continuity correction, which spreads each tied value of y over a bin of a continuous
    #: axis.
    bins: Bins
    #: The calibration of intervals for the totals of clusters. None without clusters.
    totals: TotalsCalibration | None = None
    #: The location-scale adjustment that online updates maintain. None if the calibration residuals
    #: are too few or have no spread, or if the model was stored by a release without the
    #: adjustment. Updates then change only the scores and the working miscoverage rate.
    following: Following | None = None

    @property
    def floors(self) -> list[Floor]:
        """For each confidence level, the lower limit on the threshold, if y has point masses.

        Randomized thresholds have no limit, since their coverage is meant to be exactly 1 - alpha.
        """
        return self.fitted.floors if self.draws is None else [Floor()] * len(self.fitted.alphas)

    @classmethod
    def of(
        cls,
        fitted: FittedRule,
        batch: Batch,
        y: Floats,
        *,
        bins: Bins | None = None,
        groups: Any = None,
        ratios: Floats | None = None,
        clusters: Labels | None = None,
        pattern: ErrorPattern | None = None,
        draws: Draws | None = None,
    ) -> tuple["SplitCalibration", plausibility.Probe]:
        """Calibrate on held-out rows, separately within each group if there are `groups`.

        Return the calibration, and a subsample of the rows with their point predictions for
        `check_outputs`. `ratios` are the rows' likelihood ratios under a covariate shift.
        """
        if ratios is not None and clusters is not None:
            raise ValueError(
                "likelihood_ratio cannot be combined with clusters: a ratio weighs a row, and the "
                "guarantee over clusters needs each cluster to weigh the same. Pass one of them."
            )
        bins = bins or Bins()
        least_slope = bins.point_masses.least_slope(fitted.span)
        bins = replace(
            bins, is_halved=fitted.ensemble.traits.targets is not None, least_slope=least_slope
        )
        scores = _score_with_details(Follower(fitted), batch, y, bins, shapes=clusters is not None)
        details = scores.readings
        scored = ScoredRows.of(fitted.alphas, scores.by_rule[0], groups=groups, clusters=clusters)
        scored = replace(scored, normal_scores=details.normal_scores, ratios=ratios)
        scored.check_groups()
        if adjustment := Following.of(details.outline, details.targets, scored, bins):
            scored = scored.for_following()
        totals = None
        if clusters is not None:
            totals = TotalsCalibration.of(fitted, details.shapes, y, clusters, pattern)
        calibration = cls(
            fitted=fitted,
            **stores_of(scored, scores.by_rule),
            params=for_all_rows(batch.params, len(y)),
            # Swapping crossed bounds adds coverage, which randomized thresholds must keep exact.
            spans=fitted.narrows_own_trees and draws is None,
            draws=draws,
            bins=bins,
            totals=totals,
            following=adjustment,
        )
        return calibration, plausibility.Probe.of(batch, y, details.points)

    def check_outputs(self, probe: plausibility.Probe, *, is_prefit: bool) -> None:
        """Warn if the model's outputs are implausible for the calibration rows in `probe`."""
        fitted, ensemble = self.fitted, self.fitted.ensemble
        alpha, has_quantiles = min(fitted.alphas), bool(ensemble.traits.quantiles)
        if not plausibility.check_rows_stand_alone(fitted.points, probe):
            return
        n_clusters = sum(self.scored.cluster_counts)
        if not plausibility.check_points(
            probe.y, probe.points, is_median=has_quantiles, n_clusters=n_clusters
        ):
            return
        if is_prefit and has_quantiles and set(tails(alpha)) <= set(fitted.request.quantiles):
            estimates = ensemble.estimate(probe.batch, fitted.request)
            lower, upper = (estimates.in_units_of_y(estimates.typical(q)) for q in tails(alpha))
            plausibility.check_ends(probe.y, Ends(lower, upper), float(alpha))
        if (self.bins.point_masses.shares > 0.5).any() and self.scored.is_plain:
            with keeping_notices():
                found = self.predict(probe.batch, allow_infinite=True)
            points = np.clip(found.points, self.bins.lowest, self.bins.highest)
            plausibility.check_points_on_a_mass(points, found.intervals, fitted.span)

    @cached_property
    def of_quantiles(self) -> "SplitCalibration":
        """The calibration for quantiles and the CDF, with each group's adjustment on or off.

        Intervals blend adjusted and unadjusted estimates, with weights that have changed since the
        stored scores were computed. That mismatch only makes an interval conservative, but in a
        quantile it would count the shift twice.
        """
        if self.following is None:
            return self
        adjustment = self.following.decided()
        adjusted_groups = [group for group, tracker in adjustment.trackers.items() if tracker.moves]
        return replace(self, following=adjustment, scored=self.scored.with_moved(adjusted_groups))

    def follower(self, n_rows: int, groups: Any, arrivals: Arrivals | None = None) -> Follower:
        """Return the object that applies the location-scale adjustment to a batch's estimates.

        Without `arrivals`, the batch is to be predicted. With `arrivals`, it holds labelled rows of
        an update: they are adjusted with a lag, and outliers are clipped unless gamma is zero.
        """
        adjustment, clips_outliers = self.following, arrivals is not None and arrivals.gamma != 0
        if adjustment is None or not (adjustment.moves or clips_outliers):
            return Follower(self.fitted)
        _, codes = self.scored.groups.extended(groups, n_rows)
        is_lagged = arrivals is not None
        return Follower(self.fitted, adjustment, codes, is_lagged, clips_outliers)

    def updated(
        self, batch: Batch, y: Floats, bins: Bins, arrivals: Arrivals
    ) -> "SplitCalibration":
        """Return a new calibration that also includes these newly labelled rows."""
        arrivals.check(self.scored)
        bins, adjustment, totals = self.bins.with_limits_of(bins), self.following, self.totals
        adjustment = adjustment and adjustment.within(y)
        adjuster = replace(self, following=adjustment).follower(len(y), arrivals.groups, arrivals)
        scores = _score_with_details(adjuster, batch, y, bins, shapes=totals is not None)
        details, codes = scores.readings, adjuster.codes
        if adjustment is not None and codes is not None and adjuster.tames:
            weights = arrivals.weights(codes)
            adjustment = adjustment.after(details.outline, details.targets, codes, weights)
        if totals is not None and arrivals.clusters is not None:
            totals = totals.updated(details.shapes, y, arrivals)
        update_store = partial(
            updated,
            arrivals=arrivals,
            is_wild=details.is_outlier,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            has_ties=bool(bins.point_masses),
        )
        scored = update_store(
            self.scored,
            scores.by_rule[0],
            normal_scores=details.normal_scores,
            moved_normal_scores=details.adjusted_normal_scores,
        )
        check_misses(self.scored, scored)
        if adjuster.tames and self.fitted.rule.needs_span:
            scored = without_blown_up(scored)
        return replace(
            self,
            scored=scored,
            shortest_scored=self.shortest_scored
            and update_store(self.shortest_scored, scores.by_rule[1]),
            bins=bins,
            totals=totals,
            following=adjustment,
        )

    def predict(
        self,
        batch: Batch,
        *,
        groups: Any = None,
        ratios: ArrayLike | None = None,
        per_side: bool = False,
        allow_infinite: bool = False,
    ) -> Prediction:
        """Return the point predictions and the intervals, from one pass over the ensemble.

        With `per_side`, each end has its own threshold, for the miscoverage rate alpha / 2.
        """
        fitted, empty = self.fitted, Prediction.empty(batch.n_rows, len(self.fitted.alphas))
        thresholds = self.scored.thresholds(
            batch.n_rows,
            allow_infinite=allow_infinite,
            groups=groups,
            ratios=ratios,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            floors=self.floors,
            per_side=per_side,
        )
        adjuster = self.follower(batch.n_rows, groups)
        job = partial(prediction_of, fitted, adjuster, batch, thresholds, spans=self.spans)
        prediction = map_chunks(job, fitted.chunks(batch, fitted.request), out=empty)
        largest = max(
            t.max(initial=0.0, where=np.isfinite(t)) for t in (thresholds.lower, thresholds.upper)
        )
        return self._checked(prediction, largest)
