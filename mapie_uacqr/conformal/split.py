"""Split conformal prediction: the core under both of MAPIE's call shapes."""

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
class _Readings:
    """What the pass that scores the rows finds beside their scores."""

    #: Without any move, and after the full one.
    normal_scores: Ends[Floats]
    moved_normal_scores: Ends[Floats]
    points: Floats
    shapes: Shapes | None
    #: The rows' own intervals and their targets, on the model's scale.
    outline: Outline
    targets: Floats
    is_wild: Bools


def _scores(follower: Follower, batch: Batch, y: Floats, bins: Bins, *, shapes: bool) -> Scores:
    fitted = follower.fitted

    def read(estimates: Estimates, y: Floats) -> _Readings:
        def normal_scores(move: Move | None) -> Ends[Floats]:
            curve = fitted.curve(replace(estimates, move=move), bins)
            return Ends(curve.score(bins.start_of(y)), curve.score(bins.stop_of(y)))

        unmoved = normal_scores(None)
        return _Readings(
            unmoved,
            unmoved if estimates.move is None else normal_scores(estimates.move.in_full),
            estimates.points,
            Shapes.of(estimates, fitted.curve_quantiles) if shapes else None,
            outline_of(fitted, estimates),
            estimates.on_scale(y),
            estimates.is_wild(y),
        )

    estimate, also = partial(follower.estimate, batch), fitted.curve_request | POINTS
    return score_rows(fitted.with_shortest, batch, y, estimate=estimate, read=read, also=also)


@dataclass(frozen=True, kw_only=True)
class SplitCalibration(Calibration, stored_as="SplitCalibration"):
    """Calibration on held-out rows. An update makes another."""

    #: None is plain thresholds.
    draws: Draws | None
    #: How targets that tie stand in a row's distribution.
    bins: Bins
    #: None without clusters.
    totals: TotalsCalibration | None = None
    #: None if the errors have no size, and from earlier releases: then only the level moves.
    following: Following | None = None

    @property
    def floors(self) -> list[Floor]:
        """Randomized thresholds have none: they are to cover no more than the level."""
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
        """Calibrate, each group alone if there are groups. Return some rows' points too."""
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
        found = _scores(Follower(fitted), batch, y, bins, shapes=clusters is not None)
        readings = found.readings
        scored = ScoredRows.of(fitted.alphas, found.by_rule[0], groups=groups, clusters=clusters)
        scored = replace(scored, normal_scores=readings.normal_scores, ratios=ratios)
        scored.check_groups()
        if following := Following.of(readings.outline, readings.targets, scored, bins):
            scored = scored.for_following()
        totals = None
        if clusters is not None:
            totals = TotalsCalibration.of(fitted, readings.shapes, y, clusters, pattern)
        calibration = cls(
            fitted=fitted,
            **stores_of(scored, found.by_rule),
            params=for_all_rows(batch.params, len(y)),
            # Randomized thresholds are to cover no more than the level.
            spans=fitted.narrows_own_trees and draws is None,
            draws=draws,
            bins=bins,
            totals=totals,
            following=following,
        )
        return calibration, plausibility.Probe.of(batch, y, readings.points)

    def check_outputs(self, probe: plausibility.Probe, *, is_prefit: bool) -> None:
        """Warn if some of the calibration rows show that the model does not fit the job."""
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
        """This calibration, with each group moved in full or not at all.

        A window's scores date from before the last change of the tracker's weights. That makes an
        interval cautious, but would count the shift twice in a quantile.
        """
        if self.following is None:
            return self
        following = self.following.decided()
        moved = [group for group, tracker in following.trackers.items() if tracker.moves]
        return replace(self, following=following, scored=self.scored.with_moved(moved))

    def follower(self, n_rows: int, groups: Any, arrivals: Arrivals | None = None) -> Follower:
        """Return what moves new rows, or with `arrivals` labelled ones."""
        following, tames = self.following, arrivals is not None and arrivals.gamma != 0
        if following is None or not (following.moves or tames):
            return Follower(self.fitted)
        _, codes = self.scored.groups.extended(groups, n_rows)
        in_hindsight = arrivals is not None
        return Follower(self.fitted, following, codes, in_hindsight, tames)

    def updated(
        self, batch: Batch, y: Floats, bins: Bins, arrivals: Arrivals
    ) -> "SplitCalibration":
        """Return this calibration after further labelled rows."""
        arrivals.check(self.scored)
        bins, following, totals = self.bins.with_limits_of(bins), self.following, self.totals
        following = following and following.within(y)
        follower = replace(self, following=following).follower(len(y), arrivals.groups, arrivals)
        found = _scores(follower, batch, y, bins, shapes=totals is not None)
        readings, codes = found.readings, follower.codes
        if following is not None and codes is not None and follower.tames:
            weights = arrivals.weights(codes)
            following = following.after(readings.outline, readings.targets, codes, weights)
        if totals is not None and arrivals.clusters is not None:
            totals = totals.updated(readings.shapes, y, arrivals)
        moved = partial(
            updated,
            arrivals=arrivals,
            is_wild=readings.is_wild,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            has_ties=bool(bins.point_masses),
        )
        scored = moved(
            self.scored,
            found.by_rule[0],
            normal_scores=readings.normal_scores,
            moved_normal_scores=readings.moved_normal_scores,
        )
        check_misses(self.scored, scored)
        if follower.tames and self.fitted.rule.needs_span:
            scored = without_blown_up(scored)
        return replace(
            self,
            scored=scored,
            shortest_scored=self.shortest_scored and moved(self.shortest_scored, found.by_rule[1]),
            bins=bins,
            totals=totals,
            following=following,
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
        """Return the points and the intervals, from one pass over the ensemble."""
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
        follower = self.follower(batch.n_rows, groups)
        job = partial(prediction_of, fitted, follower, batch, thresholds, spans=self.spans)
        found = map_chunks(job, fitted.chunks(batch, fitted.request), out=empty)
        largest = max(
            t.max(initial=0.0, where=np.isfinite(t)) for t in (thresholds.lower, thresholds.upper)
        )
        return self._checked(found, largest)
