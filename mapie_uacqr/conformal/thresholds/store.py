"""The one store of scored rows, with their groups, weights and levels, and new rows' thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.thresholds.adaptive import Adaptation, Shift
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.conformal.thresholds.level import Floor, Level
from mapie_uacqr.conformal.thresholds.likelihood_ratios import as_ratios, check_effective_rows
from mapie_uacqr.conformal.thresholds.monitor import Record
from mapie_uacqr.conformal.thresholds.quantile import (
    SortedScores,
    UnboundedError,
    Weights,
    require_rows,
    rows_needed,
)
from mapie_uacqr.conformal.thresholds.ties import Turnbull, untied
from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels
from mapie_uacqr.utils.user_warnings import tell

_S = TypeVar("_S", bound="ScoredRows")


@dataclass(frozen=True)
class NewRows:
    """All that a threshold may know of the rows that it is for."""

    n_rows: int
    #: The rows of each group. Those of a group that has no scores are left out.
    by_group: dict[int, Ints | slice]
    ratios: Floats | None

    def ratios_of(self, rows: Ints | slice) -> Floats | None:
        """Return the likelihood ratios of some rows."""
        return None if self.ratios is None else self.ratios[rows]


@dataclass(frozen=True, kw_only=True)
class ScoredRows(Stored, stored_as="ScoredRows"):
    """What is kept of the calibration rows. Every threshold is derived from it, when first needed."""

    alphas: tuple[Fraction, ...]
    #: Each of shape (n_rows, n_levels), or in a band (n_rows, n_levels, n_targets).
    scores: Ends[Floats]
    #: Each target's place in its row's distribution, as a z-score: a range, if other targets tie
    #: with it. None where no quantiles are given, and from release 0.1.0.
    normal_scores: Ends[Floats] | None = None
    #: Once there were updates: the same, after the full move by the errors before each row.
    moved_normal_scores: Ends[Floats] | None = None
    groups: Groups
    #: Each row's group.
    codes: Ints
    #: Each row's likelihood ratio.
    ratios: Floats | None = None
    #: Each row's cluster, numbered from zero. None if each row is its own.
    clusters: Ints | None = None
    #: For each group that has had an update, its shift at each level.
    shifts: dict[int, list[Shift]] = field(default_factory=dict)
    #: And its record at each level, since it has had scores.
    records: dict[int, list[Record]] = field(default_factory=dict)
    #: Whether the two ends share the misses equally, once updates give them a threshold each.
    equal_tails: bool = True
    adaptation: Adaptation = field(default_factory=Adaptation)
    turnbull: Turnbull = field(default_factory=Turnbull)

    @classmethod
    def of(
        cls: type[_S],
        alphas: tuple[Fraction, ...],
        scores: Ends[Floats],
        *,
        groups: Any = None,
        clusters: Labels | None = None,
    ) -> _S:
        """Keep the scores of rows that the user has labelled with these groups and clusters."""
        known, codes = Groups.of(groups, len(scores.lower))
        numbered = Splitter.of(len(codes), clusters).clusters
        return cls(alphas=alphas, scores=scores, groups=known, codes=codes, clusters=numbered)

    @cached_property
    def group_rows(self) -> dict[int, Ints]:
        """The positions of each group's rows."""
        return positions_by_code(self.codes)

    @cached_property
    def _levels(self) -> dict[int, list[Level]]:
        return {}

    @cached_property
    def _normal_scores(self) -> dict[int, Ends[SortedScores]]:
        return {}

    @cached_property
    def cluster_counts(self) -> Sequence[int]:
        """The number of each group's rows, or of the clusters that it has rows of."""
        if self.clusters is None:
            return self.groups.sizes
        return [len(np.unique(self.clusters[rows])) for rows in self.group_rows.values()]

    @property
    def is_plain(self) -> bool:
        """Whether new rows need neither a group nor a ratio."""
        return self.groups.labels is None and self.ratios is None

    @property
    def noun(self) -> str:
        """What `cluster_counts` counts."""
        return "rows" if self.clusters is None else "clusters"

    @property
    def errors(self) -> Floats:
        """How far each row's target lies above its own median, in normal deviations."""
        assert self.normal_scores is not None
        return (
            np.clip(self.normal_scores.lower, -3, 3) + np.clip(self.normal_scores.upper, -3, 3)
        ) / 2

    def with_moved(self, groups: list[int]) -> "ScoredRows":
        """Give the rows of these groups the normal scores that they had after the full move."""
        own, moved = self.normal_scores, self.moved_normal_scores
        if own is None or moved is None:
            return self
        is_moved = np.isin(self.codes, groups)
        lower = np.where(is_moved, moved.lower, own.lower)
        upper = np.where(is_moved, moved.upper, own.upper)
        return replace(self, normal_scores=Ends(lower, upper))

    def of_shortest(self, scores: Ends[Floats]) -> "ScoredRows":
        """Return the same rows with the scores of the shortest intervals.

        Their ends may part under a tracker too: its noise falls on the steep end of a skewed law.
        """
        adaptation = replace(self.adaptation, by_chance=Adaptation.by_chance)
        return replace(
            self, scores=scores, normal_scores=None, equal_tails=False, adaptation=adaptation
        )

    def for_following(self: _S) -> _S:
        """Keep one threshold for both ends. A tracker shifts them, and that must not be done twice."""
        return replace(self, adaptation=replace(self.adaptation, by_chance=0.0))

    def check_groups(self) -> None:
        """Warn of groups that are too small or too unevenly weighted for a steady threshold."""
        alpha, sizes = min(self.alphas), np.array(self.groups.sizes)
        if len(sizes) > 1 and np.median(sizes[self.codes]) < rows_needed(max(self.alphas)):
            tell(
                f"groups has {len(sizes)} labels for {len(self.codes)} rows, so most groups are "
                "too small for a finite threshold. Pass a few labels, such as the bins of pandas.cut."
            )
        if self.ratios is not None:
            for group, rows in self.group_rows.items():
                check_effective_rows(self.ratios[rows], alpha, self.groups.whose(group))

    def require_enough(self, group: int, alpha: Fraction, *, per_side: bool) -> None:
        """Raise if a group has too few rows or clusters for a finite threshold."""
        require_rows(
            alpha, per_side, self.cluster_counts[group], self.noun, self.groups.whose(group)
        )

    def require_enough_for(self, group: int, quantiles: Sequence[Fraction]) -> None:
        """Raise if a group has too few rows or clusters for these quantiles."""
        quantile, count = min(quantiles, key=lambda q: min(q, 1 - q)), self.cluster_counts[group]
        if count < (needed := rows_needed(min(quantile, 1 - quantile))):
            raise UnboundedError(
                f"Too few calibration {self.noun}{self.groups.whose(group)}: the quantile "
                f"{float(quantile):g} needs at least {needed}, and there are {count}. Add "
                f"calibration {self.noun}, or ask for a milder quantile."
            )

    def weights(self, rows: Ints) -> Weights | None:
        """Return the weights of a group's rows. None is one each."""
        if self.clusters is not None:
            return Weights.of_clusters(self.clusters[rows])
        return None if self.ratios is None else Weights.of_ratios(self.ratios[rows])

    def _sorted(self, rows: Ints, scores: Floats) -> Any:
        return SortedScores.of(scores, self.weights(rows))

    def levels(self, group: int) -> list[Level]:
        """Return a group's scores at each level."""
        if group not in self._levels:
            rows, shifts = self.group_rows[group], self.shifts.get(group)
            self._levels[group] = [
                Level(
                    alpha=alpha,
                    scores=Ends(self.scores.lower[rows, level], self.scores.upper[rows, level]),
                    n_clusters=self.cluster_counts[group],
                    weights=self.weights(rows),
                    sort=partial(self._sorted, rows),
                    shift=None if shifts is None else shifts[level],
                    adaptation=self.adaptation,
                    equal_tails=self.equal_tails,
                )
                for level, alpha in enumerate(self.alphas)
            ]
        return self._levels[group]

    def sorted_normal_scores(self, group: int) -> Ends[SortedScores]:
        """Return a group's normal scores. A lower bound is an upper bound of the mirrored ones."""
        if self.normal_scores is None:
            raise ValueError(
                "This stored model was calibrated for intervals only. Call conformalize again, "
                "which needs no new fit, to get quantiles and the distribution function."
            )
        if group not in self._normal_scores:
            rows = self.group_rows[group]
            ranges = Ends(self.normal_scores.lower[rows], self.normal_scores.upper[rows])
            weights = self.weights(rows)
            normal_scores = untied(
                ranges, None if weights is None else weights.values, self.turnbull
            )
            self._normal_scores[group] = Ends(
                lower=SortedScores.of(-normal_scores, weights),
                upper=SortedScores.of(normal_scores, weights),
            )
        return self._normal_scores[group]

    def new_rows(
        self, n_rows: int, groups: Any, ratios: ArrayLike | None, *, allow_unseen: bool
    ) -> NewRows:
        """Validate the groups and the likelihood ratios of new rows against these rows'."""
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
        floors: Sequence[Floor] = (),
        per_side: bool = False,
    ) -> Ends[Floats]:
        """Return each new row's thresholds, in the shape of the scores: infinite without any."""
        new = self.new_rows(n_rows, groups, ratios, allow_unseen=allow_infinite)
        shape = n_rows, *self.scores.lower.shape[1:]
        found = Ends(np.full(shape, np.inf), np.full(shape, np.inf))
        if new.by_group and not allow_infinite:
            smallest = min(new.by_group, key=self.cluster_counts.__getitem__)
            self.require_enough(smallest, min(self.alphas), per_side=per_side)
        for group, rows in new.by_group.items():
            own_draws = None if draws is None else draws[rows]
            for column, level in enumerate(self.levels(group)):
                ends = level.per_side if per_side else level.joint
                for thresholds, end in ((found.lower, ends.lower), (found.upper, ends.upper)):
                    least = floors[column].under(end) if floors else -np.inf
                    thresholds[rows, column] = np.maximum(
                        end.for_rows(new.ratios_of(rows), own_draws, allow_infinite), least
                    )
        return found
