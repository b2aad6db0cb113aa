"""Split conformal prediction over clusters: each calibration cluster's sum gives one score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.conformal.online.adjustment import Following
from mapie_uacqr.conformal.online.updating import Arrivals, updated
from mapie_uacqr.conformal.thresholds.quantile import is_upper, rows_needed
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.clusters import NONE_WAITING, Sizes, Waiting
from mapie_uacqr.conformal.totals.shapes import ErrorPattern, Shapes
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.estimates.adjustment import Move, Outline
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: Without training errors, a third of the clusters teach the pattern, if the others are this many
#: times as many as a threshold needs.
_AMPLE = 4
#: Keeps a sum that ties with the threshold's inside its interval, whatever the rounding.
_ROUNDING = 1 + 1e-9


class Totals(NamedTuple):
    """A result for each cluster."""

    sizes: Ints
    points: Floats
    #: Shape (n_clusters, 2, n_levels).
    intervals: Floats
    #: Shape (n_clusters, n_quantiles).
    quantiles: Floats

    def possible(self, target: Target) -> "Totals":
        """Keep to what that many possible values can add up to."""
        sizes = self.sizes[:, None, None]
        points = np.clip(self.points, self.sizes * target.lowest, self.sizes * target.highest)
        quantiles = target.possible_intervals(np.stack([self.quantiles] * 2, axis=1), sizes)[:, 0]
        return Totals(
            self.sizes, points, target.possible_intervals(self.intervals, sizes), quantiles
        )


def _sums(y: Floats, clusters: Ints) -> Floats:
    return np.bincount(clusters, y).astype(float)


def _outline(sums: Shapes) -> Outline:
    return Outline(sums.means + sums.skews, sums.half_widths, sums.means)


def _scores(sums: Shapes, totals: Floats) -> Ends[Floats]:
    errors = totals - sums.means
    return Ends(-errors / (sums.half_widths - sums.skews), errors / (sums.half_widths + sums.skews))


def by_cluster(alphas: tuple[Fraction, ...], lower: Floats, upper: Floats) -> ScoredRows:
    """Store each cluster's score at each end, which is the same at every level."""
    scores = Ends(*(np.tile(each[:, None], len(alphas)) for each in (lower, upper)))
    return replace(ScoredRows.of(alphas, scores), clusters=np.arange(len(lower)))


@dataclass(frozen=True)
class TotalsCalibration(Stored, stored_as="TotalsCalibration"):
    """A score is the sum's error divided by its half-width on that side."""

    pattern: ErrorPattern
    #: A row for each cluster.
    scored: ScoredRows
    #: The mean error of a row, in half-widths. Unlike the pattern's, it may come from all clusters,
    #: because it moves only the predictions.
    bias: float
    sizes: Sizes
    #: The sums have a tracker of their own, since their errors add up in their own way.
    following: Following | None
    waiting: Waiting = NONE_WAITING

    @classmethod
    def of(
        cls,
        fitted: FittedRule,
        shapes: Shapes,
        y: Floats,
        labels: Labels,
        pattern: ErrorPattern | None,
    ) -> "TotalsCalibration":
        """Score the clusters. The pattern is fixed before the sums that set the threshold are seen."""
        splitter = Splitter.of(len(y), labels)
        clusters, scored = splitter.one_by_one(), np.arange(splitter.n_clusters)
        is_ample = 2 / 3 * splitter.n_clusters >= _AMPLE * rows_needed(min(fitted.alphas))
        if pattern is None and is_ample:
            learns, others = splitter.parts([1 / 3, 2 / 3], seed=0)
            pattern = ErrorPattern.of(shapes.take(learns), y[learns], clusters[learns], fitted.span)
            scored = np.unique(clusters[others])
        means = pattern or ErrorPattern.of(shapes, y, clusters, fitted.span)
        pattern = pattern or ErrorPattern.guessed(shapes, fitted.span)
        sums = pattern.sums(shapes, clusters)
        totals = _sums(y, clusters)
        scores = _scores(sums, totals)
        store = by_cluster(fitted.alphas, scores.lower[scored], scores.upper[scored])
        following = Following.of(_outline(sums).take(scored), totals[scored], store, Bins())
        return cls(
            pattern=pattern,
            scored=store.for_following() if following else store,
            bias=means.bias,
            sizes=Sizes.of(np.bincount(clusters)),
            following=following,
        )

    def _move(self, sums: Shapes, *, in_hindsight: bool = False, tames: bool = False) -> Move:
        outline, n_sums = _outline(sums), len(sums.means)
        if self.following is None:
            return Move(outline.middle, outline.middle, np.ones(n_sums), np.zeros(n_sums, bool))
        one_group = np.zeros(n_sums, dtype=np.intp)
        return self.following.move(outline, one_group, in_hindsight=in_hindsight, tames=tames)

    def updated(self, shapes: Shapes, y: Floats, arrivals: Arrivals) -> "TotalsCalibration":
        """Score the clusters that these rows make whole, and keep the other rows waiting."""
        assert arrivals.clusters is not None
        rows, waiting = self.waiting.joined(shapes, y, arrivals.clusters).parted(self.sizes.whole)
        if not len(rows.clusters):
            return replace(self, waiting=waiting)
        clusters, (y, *columns) = pd.factorize(rows.clusters)[0], rows.values.T
        sums, totals = self.pattern.sums(Shapes(*columns), clusters), _sums(y, clusters)
        following, follows = self.following, arrivals.gamma != 0
        move = self._move(sums, in_hindsight=True, tames=follows)
        if following is not None and follows:
            one_group, weights = np.zeros(len(totals), dtype=np.intp), np.ones(len(totals))
            following = following.after(_outline(sums), totals, one_group, weights)
        scores = _scores(sums, move.forward(totals))
        new = by_cluster(self.scored.alphas, scores.lower, scores.upper)
        own = Arrivals(clusters=new.clusters, window=arrivals.window, gamma=arrivals.gamma)
        return replace(
            self,
            scored=updated(self.scored, new.scores, own, is_wild=move.is_wild(totals)),
            sizes=replace(self.sizes, most=max(self.sizes.most, int(np.bincount(clusters).max()))),
            following=following,
            waiting=waiting,
        )

    def _one_sided(self, quantile: Fraction, *, allow_infinite: bool) -> Floats:
        """Return the threshold of one end: the upper from the median up, and otherwise the lower."""
        if not allow_infinite:
            self.scored.require_enough_for(0, [quantile])
        ends = self.scored.levels(0)[0].per_side
        end = ends.upper if is_upper(quantile) else ends.lower
        return end.scores.threshold(min(quantile, 1 - quantile))

    def predict(
        self,
        fitted: FittedRule,
        batch: Batch,
        clusters: Ints,
        quantiles: Sequence[Fraction],
        *,
        allow_infinite: bool,
    ) -> Totals:
        """Predict the sums of new rows, whose clusters are numbered from zero."""
        self.sizes.check(sizes := np.bincount(clusters))
        thresholds = self.scored.thresholds(1, allow_infinite=allow_infinite)
        shapes = Shapes.of_new_rows(fitted, batch)
        sums = self.pattern.sums(shapes, clusters)
        points = replace(self.pattern, bias=self.bias).sums(shapes, clusters).means
        move = self._move(sums)

        def bounds(threshold: Floats, *, upper: bool) -> Floats:
            sign, threshold = 1 if upper else -1, threshold * _ROUNDING ** np.sign(threshold)
            return move.inverse(sums.means + (sign * sums.half_widths + sums.skews) * threshold)

        intervals = np.array(
            [
                [bounds(threshold, upper=False) for threshold in thresholds.lower[0]],
                [bounds(threshold, upper=True) for threshold in thresholds.upper[0]],
            ]
        ).transpose(2, 0, 1)
        one_sided = np.empty((len(sizes), len(quantiles)))
        for column, quantile in enumerate(quantiles):
            threshold = self._one_sided(quantile, allow_infinite=allow_infinite)
            one_sided[:, column] = bounds(threshold, upper=is_upper(quantile))
        return Totals(sizes, points, intervals, one_sided)
