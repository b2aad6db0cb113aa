"""The calibration rows' scores, by group and with their weights, and new rows' cutoffs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..estimates.ends import Ends
from ..rows.splitter import positions_by_code
from ..storage.format import Stored
from ..support.aliases import Floats, Ints
from .cutoffs import SortedScores, Weights, require_rows
from .drift import Shift
from .groups import Groups
from .level import Floor, Level
from .ratios import as_ratios
from .ties import untied


@dataclass(frozen=True)
class NewRows:
    """All that a cutoff may know of the rows that it is for."""

    n_rows: int
    #: The rows of each group. Those of a group that has no scores are left out.
    by_group: dict[int, Ints | slice]
    ratios: Floats | None
    draws: Floats | None

    def ratios_of(self, rows: Ints | slice) -> Floats | None:
        """Return the likelihood ratios of some rows."""
        return None if self.ratios is None else self.ratios[rows]

    def draws_of(self, rows: Ints | slice) -> Floats | None:
        """Return the draws of some rows."""
        return None if self.draws is None else self.draws[rows]


@dataclass(frozen=True, kw_only=True)
class ScoredRows(Stored, stored_as="ScoredRows"):
    """What is kept of the calibration rows. Every cutoff is derived from it, when first needed."""

    alphas: tuple[Fraction, ...]
    #: Each of shape (n_rows, n_levels).
    scores: Ends[Floats]
    #: Each target's place in its row's distribution, as a z-score: a range, if other targets tie
    #: with it. None across folds, and from release 0.1.0.
    normal_scores: Ends[Floats] | None
    groups: Groups
    #: Each row's group.
    codes: Ints
    #: Each row's likelihood ratio.
    ratios: Floats | None = None
    #: Each row's cluster, numbered from zero. None if each row is its own.
    clusters: Ints | None = None
    #: For each group that has had an update, its shift at each level.
    shifts: dict[int, list[Shift]] = field(default_factory=dict)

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

    def with_joint(self, scores: Floats) -> "ScoredRows":
        """Return the same rows with other scores, each of which stands for both ends."""
        return replace(self, scores=Ends(scores, scores), normal_scores=None)

    def require_enough(self, group: int, alpha: Fraction, *, per_side: bool) -> None:
        """Raise if a group has too few rows or clusters for a finite cutoff."""
        require_rows(
            alpha, per_side, self.cluster_counts[group], self.noun, self.groups.whose(group)
        )

    def _weights(self, rows: Ints) -> Weights | None:
        if self.clusters is not None:
            return Weights.of_clusters(self.clusters[rows])
        return None if self.ratios is None else Weights.of_ratios(self.ratios[rows])

    def levels(self, group: int) -> list[Level]:
        """Return a group's scores at each level."""
        if group not in self._levels:
            rows, shifts = self.group_rows[group], self.shifts.get(group)
            self._levels[group] = [
                Level(
                    alpha,
                    Ends(self.scores.lower[rows, level], self.scores.upper[rows, level]),
                    weights=self._weights(rows),
                    shift=None if shifts is None else shifts[level],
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
            weights = self._weights(rows)
            normal_scores = untied(ranges, None if weights is None else weights.values)
            self._normal_scores[group] = Ends(
                lower=SortedScores.of(-normal_scores, weights),
                upper=SortedScores.of(normal_scores, weights),
            )
        return self._normal_scores[group]

    def new_rows(
        self,
        n_rows: int,
        groups: Any,
        ratios: ArrayLike | None,
        *,
        allow_unseen: bool,
        draws: Floats | None = None,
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
        return NewRows(n_rows, by_group, checked, draws)

    def cutoffs(
        self, new: NewRows, floors: list[Floor], *, per_side: bool, allow_infinite: bool
    ) -> Ends[Floats]:
        """Return each new row's cutoffs, of shape (n_rows, n_levels): infinite without scores."""
        shape = new.n_rows, len(self.alphas)
        found = Ends(np.full(shape, np.inf), np.full(shape, np.inf))
        if new.by_group and not allow_infinite:
            smallest = min(new.by_group, key=self.cluster_counts.__getitem__)
            self.require_enough(smallest, min(self.alphas), per_side=per_side)
        for group, rows in new.by_group.items():
            ratios, draws = new.ratios_of(rows), new.draws_of(rows)
            for column, level in enumerate(self.levels(group)):
                ends = level.per_side if per_side else level.joint
                for cutoffs, end in ((found.lower, ends.lower), (found.upper, ends.upper)):
                    least = floors[column].under(end)
                    cutoffs[rows, column] = np.maximum(
                        end.for_rows(ratios, draws, allow_infinite), least
                    )
        return found
