"""Store the calibration rows' conformity scores, and compute the thresholds of new rows.

Only the scores are stored, with their rows' groups, clusters and weights. Thresholds are derived
from them when first needed.

A row's normal score is the standard normal quantile of its probability integral transform, z =
Phi^-1(F(y | x)), where F is the row's predicted distribution. Calibrated quantiles and CDF values
are based on the normal scores, and intervals on the conformity scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.thresholds.adaptive import AdaptiveSettings, AlphaShift
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.conformal.thresholds.level import LevelScores, ThresholdFloor
from mapie_uacqr.conformal.thresholds.likelihood_ratios import (
    as_ratios,
    check_effective_sample_size,
)
from mapie_uacqr.conformal.thresholds.monitor import CoverageRecord
from mapie_uacqr.conformal.thresholds.quantile import (
    SortedScores,
    UnboundedError,
    Weights,
    require_rows,
    rows_needed,
)
from mapie_uacqr.conformal.thresholds.ties import TurnbullSettings, impute_normal_scores
from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import warn_user

_S = TypeVar("_S", bound="ScoredRows")


@dataclass(frozen=True)
class NewRows:
    """The groups and likelihood ratios of the rows to predict, which select their thresholds."""

    n_rows: int
    #: The positions of the new rows, by group code. Groups unseen in calibration are left out.
    by_group: dict[int, Ints | slice]
    #: Each new row's likelihood ratio. None without weighted conformal prediction.
    ratios: Floats | None

    def ratios_of(self, rows: Ints | slice) -> Floats | None:
        """Return the likelihood ratios of the selected rows, or None if there are no ratios."""
        return None if self.ratios is None else self.ratios[rows]


@dataclass(frozen=True, kw_only=True)
class ScoredRows(Stored, stored_as="ScoredRows"):
    """The calibration rows' scores, groups and weights, from which every threshold is derived."""

    #: The nominal miscoverage rate of each confidence level.
    alphas: tuple[Fraction, ...]
    #: The conformity scores of the lower and the upper end. Each has shape (n_rows, n_levels), or
    #: (n_rows, n_levels, n_targets) if several targets are to be covered simultaneously.
    scores: Ends[Floats]
    #: The range of each row's normal score, Phi^-1(F(y | x)). The two ends are equal unless y lies
    #: on a point mass or is discrete. None for a calibration that gives no quantiles, and in models
    #: stored by release 0.1.0.
    normal_scores: Ends[Floats] | None = None
    #: Whether each row is an outlier, whose score adaptive conformal inference must not select as
    #: the threshold. None if updates have marked no rows.
    is_outlier: Bools | None = None
    groups: Groups
    #: Each row's group code, which is an index into `groups.labels`.
    codes: Ints
    #: Each row's likelihood ratio. None without weighted conformal prediction.
    ratios: Floats | None = None
    #: Each row's cluster, numbered from zero. None if the rows are not clustered.
    clusters: Ints | None = None
    #: What adaptive conformal inference has added to each confidence level's miscoverage rate, by
    #: group code. Only groups that have had an update appear.
    shifts: dict[int, list[AlphaShift]] = field(default_factory=dict)
    #: The recent coverage at each confidence level, for each group that has had an update.
    records: dict[int, list[CoverageRecord]] = field(default_factory=dict)
    #: How alpha is divided when, after updates, nearly all misses lie at one end and each end gets
    #: its own threshold: equally if True, and otherwise in proportion to the ends' misses.
    equal_tails: bool = True
    adaptation: AdaptiveSettings = field(default_factory=AdaptiveSettings)
    turnbull: TurnbullSettings = field(default_factory=TurnbullSettings)

    @classmethod
    def from_scores(
        cls: type[_S],
        alphas: tuple[Fraction, ...],
        scores: Ends[Floats],
        *,
        groups: Any = None,
        clusters: Labels | None = None,
    ) -> _S:
        """Store calibration scores with the user's group labels and cluster IDs for their rows."""
        known, codes = Groups.from_labels(groups, len(scores.lower))
        numbered = Splitter.from_clusters(len(codes), clusters).clusters
        return cls(alphas=alphas, scores=scores, groups=known, codes=codes, clusters=numbered)

    @cached_property
    def group_rows(self) -> dict[int, Ints]:
        """The positions of each group's calibration rows, by group code."""
        return positions_by_code(self.codes)

    @cached_property
    def _levels(self) -> dict[int, list[LevelScores]]:
        return {}

    @cached_property
    def _normal_scores(self) -> dict[int, Ends[SortedScores]]:
        return {}

    @cached_property
    def cluster_counts(self) -> Sequence[int]:
        """The number of distinct clusters in each group, or of rows if there are no clusters."""
        if self.clusters is None:
            return self.groups.sizes
        return [len(np.unique(self.clusters[rows])) for rows in self.group_rows.values()]

    @property
    def is_plain(self) -> bool:
        """Whether calibration used neither groups nor likelihood ratios."""
        return self.groups.labels is None and self.ratios is None

    @property
    def unit_name(self) -> str:
        """The word for the exchangeable units in messages: "rows" or "clusters"."""
        return "rows" if self.clusters is None else "clusters"

    @property
    def normal_residuals(self) -> Floats:
        """Each row's quantile residual, Phi^-1(F(y | x)) for its predicted CDF F.

        Where F jumps at y, it is the midpoint of the range. Values are first clipped to [-3, 3].
        """
        assert self.normal_scores is not None
        return (
            np.clip(self.normal_scores.lower, -3, 3) + np.clip(self.normal_scores.upper, -3, 3)
        ) / 2

    def for_shortest_intervals(self, scores: Ends[Floats]) -> "ScoredRows":
        """Return a copy that holds these rows' `scores` for shortest (unequal-tail) intervals."""
        return replace(self, scores=scores, normal_scores=None, equal_tails=False)

    def check_groups(self) -> None:
        """Warn if most rows are in groups too small to calibrate, or if a few weights dominate."""
        alpha, sizes = min(self.alphas), np.array(self.groups.sizes)
        if len(sizes) > 1 and np.median(sizes[self.codes]) < rows_needed(max(self.alphas)):
            warn_user(
                f"groups has {len(sizes)} labels for {len(self.codes)} rows, so most groups are "
                "too small for a finite threshold. Pass a few labels, such as the bins of "
                "pandas.cut."
            )
        if self.ratios is not None:
            for group, rows in self.group_rows.items():
                check_effective_sample_size(
                    self.ratios[rows], alpha, self.groups.message_suffix(group)
                )

    def require_enough(self, group: int, alpha: Fraction, *, per_side: bool) -> None:
        """Raise if a group has too few rows or clusters for a finite threshold at `alpha`."""
        require_rows(
            alpha,
            per_side,
            self.cluster_counts[group],
            self.unit_name,
            self.groups.message_suffix(group),
        )

    def require_enough_for_quantiles(self, group: int, quantiles: Sequence[Fraction]) -> None:
        """Raise if a group has too few rows or clusters for the most extreme of `quantiles`."""
        quantile, count = min(quantiles, key=lambda q: min(q, 1 - q)), self.cluster_counts[group]
        if count < (needed := rows_needed(min(quantile, 1 - quantile))):
            raise UnboundedError(
                f"Too few calibration {self.unit_name}{self.groups.message_suffix(group)}: the "
                f"quantile {float(quantile):g} needs at least {needed}, and there are {count}. "
                f"Add calibration {self.unit_name}, or ask for a milder quantile."
            )

    def weights(self, rows: Ints) -> Weights | None:
        """Return the cluster weights or likelihood ratios of `rows`. None means equal weights."""
        if self.clusters is not None:
            return Weights.from_clusters(self.clusters[rows])
        return None if self.ratios is None else Weights.from_ratios(self.ratios[rows])

    def _sorted(self, rows: Ints, scores: Floats) -> Any:
        """Return the given scores of `rows` as a weighted distribution that yields thresholds."""
        return SortedScores.from_scores(scores, self.weights(rows))

    def levels(self, group: int) -> list[LevelScores]:
        """Return a group's scores and thresholds at each confidence level, in `alphas` order."""
        if group not in self._levels:
            rows, shifts = self.group_rows[group], self.shifts.get(group)
            self._levels[group] = [
                LevelScores(
                    alpha=alpha,
                    scores=Ends(self.scores.lower[rows, level], self.scores.upper[rows, level]),
                    n_clusters=self.cluster_counts[group],
                    weights=self.weights(rows),
                    sort=partial(self._sorted, rows),
                    is_outlier=None if self.is_outlier is None else self.is_outlier[rows],
                    shift=None if shifts is None else shifts[level],
                    adaptation=self.adaptation,
                    equal_tails=self.equal_tails,
                )
                for level, alpha in enumerate(self.alphas)
            ]
        return self._levels[group]

    def sorted_normal_scores(self, group: int) -> Ends[SortedScores]:
        """Return a group's sorted scores z = Phi^-1(F(y | x)), which calibrate quantiles.

        F is the row's predicted CDF. `upper` holds z, and gives upper bounds. `lower` holds -z, and
        gives lower bounds. Where F jumps at y, z is first imputed within its range.
        """
        if self.normal_scores is None:
            raise ValueError(
                "This stored model was calibrated for intervals only. Call conformalize again, "
                "which needs no new fit, to get quantiles and the distribution function."
            )
        if group not in self._normal_scores:
            rows = self.group_rows[group]
            ranges = Ends(self.normal_scores.lower[rows], self.normal_scores.upper[rows])
            weights = self.weights(rows)
            normal_scores = impute_normal_scores(
                ranges, None if weights is None else weights.values, self.turnbull
            )
            self._normal_scores[group] = Ends(
                lower=SortedScores.from_scores(-normal_scores, weights),
                upper=SortedScores.from_scores(normal_scores, weights),
            )
        return self._normal_scores[group]

    def new_rows(
        self, n_rows: int, groups: Any, ratios: ArrayLike | None, *, allow_unseen: bool
    ) -> NewRows:
        """Validate the group labels and likelihood ratios of the rows to predict.

        Each must be passed exactly if it was passed for calibration. An unseen group label raises
        an error unless `allow_unseen` is set.
        """
        by_group = self.groups.locate(groups, n_rows, allow_unseen=allow_unseen)
        if ratios is None and self.ratios is not None:
            raise ValueError(
                "The model was conformalized with a likelihood_ratio: pass the new rows' too."
            )
        if ratios is not None and self.ratios is None:
            raise ValueError(
                "The model was conformalized without a likelihood_ratio: pass one there too."
            )
        checked = None if ratios is None else as_ratios(ratios, n_rows)
        return NewRows(n_rows, by_group, checked)

    def thresholds(
        self,
        n_rows: int,
        *,
        allow_infinite: bool,
        groups: Any = None,
        ratios: ArrayLike | None = None,
        draws: Floats | None = None,
        floors: Sequence[ThresholdFloor] = (),
        per_side: bool = False,
    ) -> Ends[Floats]:
        """Return the lower and the upper end's threshold for each of `n_rows` new rows.

        Each has shape (n_rows, n_levels), and a last axis of targets if several are covered
        jointly. `draws` are uniform random numbers that randomize the thresholds, and `floors` are
        lower limits, one per confidence level. With `per_side`, each end is calibrated separately
        at alpha / 2. A row of an unseen or too small group gets infinity if `allow_infinite` is
        set, and otherwise raises an error.
        """
        new = self.new_rows(n_rows, groups, ratios, allow_unseen=allow_infinite)
        shape = n_rows, *self.scores.lower.shape[1:]
        found = Ends(np.full(shape, np.inf), np.full(shape, np.inf))
        if new.by_group and not allow_infinite:
            smallest = min(new.by_group, key=self.cluster_counts.__getitem__)
            self.require_enough(smallest, min(self.alphas), per_side=per_side)
        for group, rows in new.by_group.items():
            group_draws = None if draws is None else draws[rows]
            for column, level in enumerate(self.levels(group)):
                ends = level.per_side if per_side else level.joint
                for thresholds, end in ((found.lower, ends.lower), (found.upper, ends.upper)):
                    minimum = floors[column].minimum_for(end) if floors else -np.inf
                    thresholds[rows, column] = np.maximum(
                        end.for_rows(new.ratios_of(rows), group_draws, allow_infinite), minimum
                    )
        return found
