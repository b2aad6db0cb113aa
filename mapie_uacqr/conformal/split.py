"""Split conformal prediction: the core under both of MAPIE's call shapes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.draws import Draws
from ..calibration.groups import Groups
from ..calibration.level import Floor
from ..calibration.ratios import check_effective_rows
from ..calibration.scored import ScoredRows
from ..calibration.updating import updated
from ..estimates.ends import Ends
from ..estimates.requests import POINTS
from ..rows.splitter import Splitter, positions_by_code
from ..support.aliases import Floats, Ints, Labels
from ..support.jobs import map_chunks
from ..support.notices import keeping_notices
from ..support.settings import tails
from ..tables.batch import Batch
from ..tables.labelled import for_all_rows
from ..targets.bins import Bins
from . import plausibility
from .base import Calibration, Prediction
from .fitted_rule import FittedRule
from .totals.calibration import TotalsCalibration
from .totals.shapes import ErrorPattern


@dataclass(frozen=True)
class _Scores:
    lower: Floats
    upper: Floats
    shortest: Floats
    first_normal_score: Floats
    last_normal_score: Floats


def _scored(
    fitted: FittedRule, batch: Batch, y: Floats, *, bins: Bins, groups: Groups, codes: Ints
) -> tuple[ScoredRows, Floats]:
    """Score labelled rows in one pass. Beside them, return their scores under `fitted.shortest`."""
    request = fitted.scoring_request | fitted.curve_request

    def scores_of(rows: slice) -> _Scores:
        estimates = fitted.ensemble.estimate(batch.take(rows), request)
        ends, curve = fitted.scores_of(estimates, y[rows]), fitted.curve(estimates, bins)
        return _Scores(
            ends.lower,
            ends.upper,
            first_normal_score=curve.score(bins.start_of(y[rows])),
            last_normal_score=curve.score(bins.stop_of(y[rows])),
            shortest=fitted.shortest_scores_of(estimates, y[rows]),
        )

    empty = _Scores(*fitted.empty_scores(len(y)), np.empty(len(y)), np.empty(len(y)))
    found = map_chunks(scores_of, fitted.chunks(batch, request), out=empty)
    scored = ScoredRows(
        alphas=fitted.alphas,
        scores=Ends(found.lower, found.upper),
        normal_scores=Ends(found.first_normal_score, found.last_normal_score),
        groups=groups,
        codes=codes,
    )
    return scored, found.shortest


@dataclass(frozen=True, kw_only=True)
class SplitCalibration(Calibration, stored_as="SplitCalibration"):
    """Calibration on held-out rows. An update makes another."""

    #: None is plain cutoffs.
    draws: Draws | None
    #: How targets that tie stand in a row's distribution.
    bins: Bins
    #: None without clusters.
    totals: TotalsCalibration | None = None

    @property
    def floors(self) -> list[Floor]:
        """Randomized cutoffs have none: they are to cover no more than the level."""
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
    ) -> "SplitCalibration":
        """Calibrate, each group alone if there are groups."""
        known, codes = Groups.of(groups, len(y))
        if ratios is not None and clusters is not None:
            raise ValueError(
                "likelihood_ratio cannot be combined with clusters: a ratio weighs a row, and the "
                "guarantee over clusters needs each cluster to weigh the same. Pass one of them."
            )
        if ratios is not None:
            for group, rows in positions_by_code(codes).items():
                check_effective_rows(ratios[rows], min(fitted.alphas), known.whose(group))
        is_forest_on_y = fitted.ensemble.has_curve and not fitted.ensemble.learns_range
        bins = replace(bins or Bins(), is_halved=is_forest_on_y)
        scored, shortest = _scored(fitted, batch, y, bins=bins, groups=known, codes=codes)
        splitter, totals = Splitter.of(len(y), clusters), None
        scored = replace(scored, ratios=ratios, clusters=splitter.clusters)
        if clusters is not None:
            totals = TotalsCalibration.of(fitted, batch, y, splitter, pattern)
        return cls(
            fitted=fitted,
            scored=scored,
            shortest_scored=scored.with_joint(shortest) if fitted.shortest else None,
            params=for_all_rows(batch.params, len(y)),
            draws=draws,
            bins=bins,
            totals=totals,
        )

    def check_outputs(self, probe: plausibility.Probe, *, is_prefit: bool) -> None:
        """Warn if some of the calibration rows show that the model does not fit the job."""
        fitted, ensemble = self.fitted, self.fitted.ensemble
        alpha, has_quantiles = min(fitted.alphas), bool(ensemble.fitted_quantiles)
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

    def updated(
        self,
        batch: Batch,
        y: Floats,
        *,
        bins: Bins,
        groups: Any,
        window: int | None,
        gamma: float | None,
    ) -> "SplitCalibration":
        """Return this calibration after further labelled rows."""
        bins = replace(bins, is_halved=self.bins.is_halved)
        known, codes = self.scored.groups.extended(groups, len(y))
        new, shortest = _scored(self.fitted, batch, y, bins=bins, groups=known, codes=codes)
        draws = None if self.draws is None else self.draws.uniform(batch.X)
        moved = partial(updated, draws=draws, window=window, gamma=gamma)
        result = replace(self, scored=moved(self.scored, new), bins=bins)
        if self.shortest_scored is None:
            return result
        return replace(
            result, shortest_scored=moved(self.shortest_scored, new.with_joint(shortest))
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
        fitted, request = self.fitted, self.fitted.request | POINTS
        empty = Prediction.empty(batch.n_rows, len(fitted.alphas))
        draws = None if self.draws is None else self.draws.uniform(batch.X)
        new = self.scored.new_rows(
            batch.n_rows, groups, ratios, allow_unseen=allow_infinite, draws=draws
        )
        cutoffs = self.scored.cutoffs(
            new, self.floors, per_side=per_side, allow_infinite=allow_infinite
        )

        def prediction_of(rows: slice) -> Prediction:
            estimates = fitted.ensemble.estimate(batch.take(rows), request)
            families = fitted.families(estimates)
            bounds = [
                family.bounds(cutoffs.lower[rows, level], cutoffs.upper[rows, level])
                for level, family in enumerate(families)
            ]
            return Prediction.of(estimates.points, bounds, families)

        found = map_chunks(prediction_of, fitted.chunks(batch, request), out=empty)
        largest = max(
            t.max(initial=0.0, where=np.isfinite(t)) for t in (cutoffs.lower, cutoffs.upper)
        )
        return self._checked(found, largest)
