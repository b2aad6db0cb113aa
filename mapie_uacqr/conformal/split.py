"""Split conformal calibration, which the regressors for MAPIE 0.9 and MAPIE 1.x both use.

The threshold is the ceil((1 - alpha) (n + 1))-th smallest conformity score of n held-out rows, or
the corresponding weighted quantile if there are clusters or likelihood ratios.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal import plausibility
from mapie_uacqr.conformal.base import Calibration, Prediction, predict_rows, score_fields
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.scoring import score_rows
from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.conformal.thresholds.level import ThresholdFloor
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.calibration import TotalsCalibration
from mapie_uacqr.conformal.totals.shapes import DistributionSummaries, ErrorPattern
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.validation import row_independent_params
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates
from mapie_uacqr.models.wrappers import is_plain_booster
from mapie_uacqr.utils.aliases import Floats, Labels
from mapie_uacqr.utils.jobs import map_chunks
from mapie_uacqr.utils.user_warnings import collect_warnings


@dataclass(frozen=True)
class RowDetails:
    """Per-row values that are computed from the same estimates as the conformity scores."""

    #: Phi^-1(F(y | x)) for each target, where F is the row's predicted CDF. It is a range, whose
    #: ends differ if y is discrete or on a point mass.
    normal_scores: Ends[Floats]
    points: Floats
    #: The mean, half-width and skew of each row's predicted distribution, from which the sum of y
    #: over a cluster is predicted. None without clusters.
    shapes: DistributionSummaries | None
    #: Any further values that the caller of `calibrate` computes from the calibration rows'
    #: quantile estimates, such as their uncalibrated intervals. None if it computes none.
    extras: Any


def _excess_spread(normal_scores: Ends[Floats]) -> float:
    """Return the factor by which estimated distributions are too wide, given targets' z-scores.

    The z-score is Phi^-1 of the estimated CDF at the target, and would be standard normal if the
    estimates were right. The factor compares the ranges between the 5th and 95th percentiles.
    """
    low = np.quantile(normal_scores.lower, 0.05, method="lower")
    high = np.quantile(normal_scores.upper, 0.95, method="higher")
    is_usable = np.isfinite([low, high]).all() and low < high
    return float(np.ptp(z_scores([0.05, 0.95])) / (high - low)) if is_usable else 1.0


@dataclass(frozen=True, kw_only=True)
class SplitCalibration(Calibration, stored_as="FixedSplitCalibration"):
    """A calibration on held-out rows."""

    #: The source of the uniform draws for randomized thresholds. None if they are not randomized.
    draws: Draws | None
    #: The continuity correction, which treats each discrete or heavily tied value of y as a short
    #: interval around that value.
    bins: Bins
    #: The calibration of intervals for the totals of clusters. None without clusters.
    totals: TotalsCalibration | None = None

    @property
    def floors(self) -> list[ThresholdFloor]:
        """For each confidence level, the lower limit on the threshold, if y has point masses.

        Randomized thresholds have no limit, since their coverage is meant to be exactly 1 - alpha.
        """
        return (
            self.fitted.floors
            if self.draws is None
            else [ThresholdFloor()] * len(self.fitted.alphas)
        )

    @classmethod
    def calibrate(
        cls,
        fitted: FittedMethod,
        batch: Batch,
        y: Floats,
        *,
        bins: Bins | None = None,
        groups: Any = None,
        ratios: Floats | None = None,
        clusters: Labels | None = None,
        pattern: ErrorPattern | None = None,
        draws: Draws | None = None,
        also_score: Sequence[FittedMethod] = (),
        read: Callable[[Estimates, slice], Any] | None = None,
    ) -> "Calibrated":
        """Calibrate on held-out rows, separately within each group if there are `groups`.

        `ratios` are the rows' likelihood ratios under a covariate shift. The methods in
        `also_score` must share the ensemble, and are scored from the same estimates, which are
        also passed to `read`.
        """
        if ratios is not None and clusters is not None:
            raise ValueError(
                "likelihood_ratio cannot be combined with clusters: a ratio weighs a row, and the "
                "guarantee over clusters needs each cluster to weigh the same. Pass one of them."
            )
        bins = bins or Bins()
        least_slope = bins.point_masses.min_slope(fitted.span)
        bins = replace(
            bins, halves_min_width=fitted.ensemble.traits.targets is not None, min_slope=least_slope
        )

        def read_details(estimates: Estimates, rows: slice) -> RowDetails:
            shapes = None
            if clusters is not None:
                shapes = DistributionSummaries.from_estimates(estimates, fitted.curve_quantiles)
            ranges = fitted.normal_scores(estimates, y[rows], bins)
            return RowDetails(ranges, estimates.points, shapes, read and read(estimates, rows))

        methods, extra = [*fitted.with_shortest, *also_score], fitted.curve_request | POINT_REQUEST
        scores = score_rows(methods, batch, y, read=read_details, extra_request=extra)
        details, n_own = scores.extras, len(fitted.with_shortest)
        # `curve_gain` rescales the spread that missing features add to a predicted distribution. If
        # a calibration row has missing features, it was scored with a gain of 1. New rows must then
        # get the same gain, or their scores would not be exchangeable with its score.
        if batch.gaps is None:
            fitted = replace(fitted, curve_gain=_excess_spread(details.normal_scores))
        scored = ScoredRows.from_scores(
            fitted.alphas, scores.by_method[0], groups=groups, clusters=clusters
        )
        scored = replace(scored, normal_scores=details.normal_scores, ratios=ratios)
        scored.check_groups()
        totals = None
        if clusters is not None:
            totals = TotalsCalibration.calibrate(fitted, details.shapes, y, clusters, pattern)
        calibration = cls(
            fitted=fitted,
            **score_fields(scored, scores.by_method[:n_own]),
            params=row_independent_params(batch.params, len(y)),
            # If the quantiles themselves cannot cross, bounds that calibration has crossed are
            # swapped, not collapsed to a point. Randomized thresholds forgo this, because it adds
            # coverage and theirs is meant to be exactly 1 - alpha.
            swap_crossed=fitted.has_noncrossing_quantiles and draws is None,
            draws=draws,
            bins=bins,
            totals=totals,
        )
        probe = plausibility.Probe.from_batch(batch, y, details.points)
        return Calibrated(calibration, probe, scores.by_method[n_own:], details)

    def check_outputs(self, probe: plausibility.Probe, *, is_prefit: bool) -> None:
        """Warn if the model's outputs are implausible for the calibration rows in `probe`."""
        fitted, ensemble = self.fitted, self.fitted.ensemble
        # Warn, and skip the other checks, if a row's prediction depends on the other rows of its
        # batch. A bare LightGBM, XGBoost or CatBoost model predicts each row alone, so it is not
        # tested.
        if not (
            is_plain_booster(ensemble.estimator)
            or plausibility.check_batch_independence(fitted.points, probe)
        ):
            return
        n_clusters = sum(self.scored.cluster_counts)
        if not plausibility.check_against_targets(
            ensemble, probe, is_prefit=is_prefit, n_clusters=n_clusters
        ):
            return
        if (self.bins.point_masses.fractions > 0.5).any() and self.scored.is_plain:
            with collect_warnings():
                found = self.predict(probe.batch, allow_infinite=True)
            points = np.clip(found.points, self.bins.lowest, self.bins.highest)
            plausibility.check_points_inside_intervals(points, found.intervals, fitted.span)

    def thresholds(
        self,
        batch: Batch,
        *,
        groups: Any,
        ratios: ArrayLike | None = None,
        per_side: bool,
        allow_infinite: bool,
    ) -> Ends[Floats]:
        """Return the new rows' thresholds, of shape (n_rows, n_levels) at each end.

        With `per_side`, each end has its own threshold, for the miscoverage rate alpha / 2.
        """
        return self.scored.thresholds(
            batch.n_rows,
            allow_infinite=allow_infinite,
            groups=groups,
            ratios=ratios,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            floors=self.floors,
            per_side=per_side,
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
        thresholds = self.thresholds(
            batch, groups=groups, ratios=ratios, per_side=per_side, allow_infinite=allow_infinite
        )
        job = partial(predict_rows, fitted, batch, thresholds, swap_crossed=self.swap_crossed)
        prediction = map_chunks(job, fitted.chunks(batch, fitted.request), out=empty)
        largest = max(
            t.max(initial=0.0, where=np.isfinite(t)) for t in (thresholds.lower, thresholds.upper)
        )
        return self._checked(prediction, largest)


class Calibrated(NamedTuple):
    """A new calibration, with by-products that save predicting the calibration rows again."""

    calibration: SplitCalibration
    #: A subsample of the rows with their point predictions, for `check_outputs`.
    probe: plausibility.Probe
    #: The rows' conformity scores under each further method that the caller asked for.
    other_scores: list[Ends[Floats]]
    #: The calibration rows' point predictions, and summaries of their predicted distributions.
    details: RowDetails
