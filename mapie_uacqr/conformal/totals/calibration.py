"""Split conformal prediction over clusters: each calibration cluster's sum gives one score."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...calibration.cutoffs import rows_needed
from ...calibration.scored import ScoredRows
from ...estimates.ends import Ends
from ...rows.splitter import Splitter
from ...storage.format import Stored
from ...support.aliases import Floats, Ints, Labels
from ...support.notices import tell
from ...tables.batch import Batch
from ...tables.y_range import Target
from ..fitted_rule import FittedRule
from .shapes import ErrorPattern, Shapes

#: Without training errors, a third of the clusters teach the pattern, if the others are this many
#: times as many as a cutoff needs.
_AMPLE = 4
#: Keeps a sum that ties with the cutoff's inside its interval, whatever the rounding.
_ROUNDING = 1 + 1e-9
#: A cluster is of another size from this factor on.
_OTHER_SIZE = 1.5


class Totals(NamedTuple):
    """A result for each cluster."""

    sizes: Ints
    points: Floats
    #: Shape (n_clusters, 2, n_levels).
    intervals: Floats

    def possible(self, target: Target) -> "Totals":
        """Keep to what that many possible values can add up to."""
        points = np.clip(self.points, self.sizes * target.lowest, self.sizes * target.highest)
        intervals = target.possible_intervals(self.intervals, self.sizes[:, None, None])
        return Totals(self.sizes, points, intervals)


def check_sizes(sizes: Ints, calibration_clusters: Ints | None) -> None:
    """Warn of new clusters that are clearly smaller or larger than every calibration cluster."""
    known = np.ones(1, int) if calibration_clusters is None else np.bincount(calibration_clusters)
    if len(odd := sizes[(_OTHER_SIZE * sizes < known.min()) | (sizes > _OTHER_SIZE * known.max())]):
        tell(
            f"{len(odd)} cluster(s) have a size that calibration lacked, such as {odd[0]} rows "
            f"where it had {known.min()} to {known.max()}, so their totals may not be covered. "
            "Calibrate on clusters of that size too."
        )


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

    @classmethod
    def of(
        cls,
        fitted: FittedRule,
        shapes: Shapes,
        y: Floats,
        labels: Labels,
        pattern: ErrorPattern | None,
    ) -> "TotalsCalibration":
        """Score the clusters. The pattern is fixed before the sums that set the cutoff are seen."""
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
        errors = np.bincount(clusters, y) - sums.means
        lower, upper = (
            -errors / (sums.half_widths - sums.skews),
            errors / (sums.half_widths + sums.skews),
        )
        return cls(pattern, by_cluster(fitted.alphas, lower[scored], upper[scored]), means.bias)

    def predict(
        self, fitted: FittedRule, batch: Batch, clusters: Ints, *, allow_infinite: bool
    ) -> Totals:
        """Predict the sums of new rows, whose clusters are numbered from zero."""
        cutoffs = self.scored.cutoffs(1, allow_infinite=allow_infinite)
        shapes = Shapes.of_new_rows(fitted, batch)
        sums = self.pattern.sums(shapes, clusters)
        points = replace(self.pattern, bias=self.bias).sums(shapes, clusters).means
        lower = sums.means[:, None] - np.outer(
            sums.half_widths - sums.skews, cutoffs.lower * _ROUNDING
        )
        upper = sums.means[:, None] + np.outer(
            sums.half_widths + sums.skews, cutoffs.upper * _ROUNDING
        )
        return Totals(np.bincount(clusters), points, np.stack([lower, upper], axis=1))
