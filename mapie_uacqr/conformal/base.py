"""What split and cross calibration share: what they keep, and what they predict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.conformal.online.adjustment import Follower
from mapie_uacqr.conformal.thresholds.level import Floor
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINTS
from mapie_uacqr.methods.sides import Family, are_crossed, as_intervals
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Params
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.user_warnings import tell

#: A threshold of this many spreads comes from rows whose spread is at its floor, or next to it.
_FLOORED_THRESHOLD = 500.0

_C = TypeVar("_C", bound="Calibration")


@dataclass(frozen=True)
class Prediction:
    """Points and intervals."""

    points: Floats
    #: Shape (n_rows, 2, n_levels).
    intervals: Floats
    #: Whether a row's ends have crossed at some level.
    collapsed: Bools

    @classmethod
    def empty(cls, n_rows: int, n_levels: int) -> "Prediction":
        """Allocate a prediction, if it can fit."""
        shape = (n_rows, 2, n_levels)
        require_memory(
            16.0 * n_rows * n_levels,
            f"Intervals of shape {shape}",
            "Predict fewer rows at a time, or ask for fewer levels (confidence_level or alpha).",
        )
        return cls(np.empty(n_rows), np.empty(shape), np.empty(n_rows, dtype=bool))

    @classmethod
    def of(
        cls,
        points: Floats,
        bounds: Sequence[Ends[Floats]],
        families: Sequence[Family],
        *,
        spans: bool,
    ) -> "Prediction":
        """Put the bounds of all levels together."""
        intervals = [
            as_intervals(ends, family.centre, spans=spans)
            for ends, family in zip(bounds, families, strict=True)
        ]
        collapsed = np.logical_or.reduce([are_crossed(ends) for ends in bounds])
        return cls(points, np.stack(intervals, axis=2), collapsed)


def prediction_of(
    fitted: FittedRule,
    follower: Follower,
    batch: Batch,
    thresholds: Ends[Floats],
    rows: slice,
    *,
    spans: bool,
) -> Prediction:
    """Predict some rows of a batch, at thresholds of shape (n_rows, n_levels)."""
    estimates = fitted.ensemble.estimate(
        batch.take(rows), fitted.request | follower.request | POINTS
    )
    families = fitted.families(follower.moved(estimates, rows))
    bounds = [
        family.bounds(thresholds.lower[rows, level], thresholds.upper[rows, level])
        for level, family in enumerate(families)
    ]
    return Prediction.of(estimates.points, bounds, families, spans=spans)


def stores_of(scored: ScoredRows, by_rule: Sequence[Ends[Floats]]) -> dict[str, Any]:
    """Return the stores of a `Calibration`, from the scores of `FittedRule.with_shortest`."""
    shortest = scored.of_shortest(by_rule[1]) if len(by_rule) > 1 else None
    return {"scored": scored, "shortest_scored": shortest}


@dataclass(frozen=True, kw_only=True)
class Calibration(Stored):
    """A fitted rule and the scores that set its thresholds. It never changes."""

    fitted: FittedRule
    scored: ScoredRows
    #: The parameters of `predict` that hold for every later row too.
    params: Params
    #: The same rows under `fitted.shortest`. None without that, and from earlier releases.
    shortest_scored: ScoredRows | None = None
    #: Whether an interval whose ends have crossed runs between them. Otherwise it is a point.
    spans: bool

    def _under_shortest(self) -> dict[str, Any]:
        """Return the fields that differ for the shortest intervals."""
        return {"fitted": self.fitted.shortest, "scored": self.shortest_scored}

    @cached_property
    def _shortest(self) -> Any:
        return replace(self, **self._under_shortest())

    def shortest(self: _C, flag: str, *, per_side: bool) -> _C:
        """Return the calibration of the shortest intervals, which the user's `flag` asks for."""
        if self.fitted.rule.follows_mapie:
            tell(
                f"{flag} does nothing with the method 'quantile', here as in MAPIE's split "
                "regressor. Use 'uacqr-p' for the shortest intervals."
            )
            return self
        if self.fitted.shortest is None:
            tell(
                f"{flag} needs a whole distribution for each row, and this model gives only some "
                "quantiles, so its intervals keep equal tails. Use 'uacqr-p' with a forest, a "
                "booster, a trained model or ResidualEnsemble."
            )
            return self
        if per_side:
            raise ValueError(
                f"{flag} lets each row share its misses between the two ends, so each end cannot "
                "be calibrated alone for half of them. Leave symmetric_correction, or symmetry, at "
                "its default."
            )
        if self.shortest_scored is None:
            raise ValueError(
                f"This stored model lacks the scores that {flag} needs. Call conformalize again, "
                "or fit_conformalize in the cross class."
            )
        return self._shortest

    @property
    def floors(self) -> list[Floor]:
        """How far calibration may narrow each level."""
        return self.fitted.floors

    @property
    def floored_scores(self) -> Floats:
        """Each end's scores and their maximum, from the floor up: shape (3, n_rows, n_levels)."""
        ends = self.scored.scores
        scores = np.stack([ends.lower, ends.upper, np.maximum(ends.lower, ends.upper)])
        for group, rows in self.scored.group_rows.items() if self.floors[0] != Floor() else ():
            pairs = zip(self.floors, self.scored.levels(group), strict=True)
            least = [floor.under(level.joint.upper) for floor, level in pairs]
            scores[:, rows] = np.maximum(scores[:, rows], least)
        return scores

    @property
    def models(self) -> list[FittedRule]:
        """Those that a prediction reads."""
        return [self.fitted]

    def noise(self, batch: Batch, widths: Floats) -> Floats:
        """Return the part of the widths that is put down to noise: (n_rows, n_levels)."""
        if not self.fitted.ensemble.member_count:  # Only calibration can show what it misses.
            return np.minimum(np.mean([m.noise(batch) for m in self.models], axis=0), widths)
        return widths * (1 - np.mean([m.model_shares(batch) for m in self.models], axis=0))

    def nested(self, intervals: Floats) -> Floats:
        """Widen each level to hold the lower ones, in place. MAPIE's own method does not."""
        alphas = self.fitted.alphas
        if len(alphas) > 1 and not self.fitted.rule.follows_mapie:
            rising = sorted(range(len(alphas)), key=alphas.__getitem__, reverse=True)
            intervals[:, 0, rising] = np.minimum.accumulate(intervals[:, 0, rising], axis=1)
            intervals[:, 1, rising] = np.maximum.accumulate(intervals[:, 1, rising], axis=1)
        return intervals

    def _check_floor(self, intervals: Floats, largest_threshold: float) -> None:
        """Warn if rows without a spread have set a threshold that blows other rows' intervals up."""
        fitted = self.fitted
        in_spreads = (
            largest_threshold - fitted.ensemble.member_count
        )  # A ladder's members come first.
        if not fitted.rule.needs_span or in_spreads < _FLOORED_THRESHOLD:
            return
        widths = np.ptp(intervals[np.isfinite(intervals).all(axis=(1, 2))], axis=1)
        if (widest := widths.max(initial=0.0)) > 2 * fitted.span:
            tell(
                f"Intervals are up to {widest:.3g} wide, because {fitted.rule.name!r} scales by a "
                "width or a disagreement that is nearly zero in too many calibration rows. That "
                "happens where y was constant in training and varies now. Use the method 'cqr', "
                "or fit again on rows like these."
            )

    def _checked(self, prediction: Prediction, largest_threshold: float) -> Prediction:
        """Return a prediction, and warn of its intervals that are amiss."""
        self._check_floor(prediction.intervals, largest_threshold)
        if (collapsed := prediction.collapsed).any() and not self.fitted.narrows_own_trees:
            tell(
                f"The quantiles cross in {collapsed.sum()} of {len(collapsed)} rows, first in row "
                f"{collapsed.argmax()}, so their interval is a single point and will miss. Do not "
                "trust the model there, or use one whose quantiles cannot cross, such as "
                "ResidualEnsemble() with 'uacqr-p'."
            )
        return prediction
