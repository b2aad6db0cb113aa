"""Thresholds as formats 1 and 2 stored them. Later formats derive them from conformity scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints


@dataclass(frozen=True)
class Thresholds(Stored, stored_as="Cutoffs"):
    """Each group's four candidate thresholds, among which a randomized model draws.

    Without randomization, the last candidate is used.
    """

    #: Shape (n_groups, 4): each group's candidate thresholds, ascending.
    values: Floats
    #: Shape (n_groups, 3): cumulative probabilities. A uniform draw selects the candidate whose
    #: index is the number of steps at or below the draw.
    steps: Floats


@dataclass(frozen=True)
class _GroupThreshold:
    """One group's stored thresholds, behind the interface of a `Threshold`."""

    thresholds: Thresholds
    group: int

    def for_rows(self, ratios: None, draws: Floats | None, allow_infinite: bool) -> Floats:
        values, steps = self.thresholds.values[self.group], self.thresholds.steps[self.group]
        return values[-1] if draws is None else values[np.sum(draws[:, None] >= steps, axis=1)]


@dataclass(frozen=True)
class _GroupLevel:
    """One group's stored thresholds at one confidence level, in the form of `LevelScores`."""

    per_side: Ends[_GroupThreshold]
    joint: Ends[_GroupThreshold]


@dataclass(frozen=True, kw_only=True)
class UngroupedRows(ScoredRows, stored_as="Format1ScoredRows"):
    """The calibration rows of a grouped model of format 1, which did not store each row's group.

    The groups' thresholds cannot be derived from the scores, so the stored ones are used.
    """

    #: For each confidence level, three `Thresholds`: for the lower end, for the upper end, and for
    #: both ends together.
    stored: list[list[Thresholds]]

    @property
    def group_rows(self) -> dict[int, Ints]:
        """Raise an error, because the rows of each group are unknown."""
        raise ValueError(
            "This stored model lacks its calibration rows' groups. Call conformalize again."
        )

    def levels(self, group: int) -> list[Any]:
        """Return a group's stored thresholds at each level."""
        levels = []
        for thresholds in self.stored:
            lower, upper, both = (_GroupThreshold(each, group) for each in thresholds)
            levels.append(_GroupLevel(per_side=Ends(lower, upper), joint=Ends(both, both)))
        return levels
