"""Thresholds as formats 1 and 2 stored them. Today's are derived from the scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints


@dataclass(frozen=True)
class Thresholds(Stored, stored_as="Cutoffs"):
    """The thresholds of each group of scores. The last of a group's values is the plain one."""

    #: Shape (n_groups, 4), ascending.
    values: Floats
    #: Shape (n_groups, 3): a uniform draw at or above step j moves on to value j + 1.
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
    """The interface of a `LevelScores`."""

    per_side: Ends[_GroupThreshold]
    joint: Ends[_GroupThreshold]


@dataclass(frozen=True, kw_only=True)
class UngroupedRows(ScoredRows, stored_as="Format1ScoredRows"):
    """Format 1 did not keep each row's group, so its groups keep the thresholds that it stored."""

    #: For each level: those of the lower end, of the upper end, and of both at once.
    stored: list[list[Thresholds]]

    @property
    def group_rows(self) -> dict[int, Ints]:
        """Refuse what needs the rows of a group."""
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
