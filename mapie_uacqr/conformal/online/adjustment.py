"""Shift and stretch each row's intervals by its group's recent errors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.conformal.online.tracker import Tracker
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.adjustment import Move, Outline
from mapie_uacqr.estimates.requests import POINTS, Estimates, Request
from mapie_uacqr.methods.curve import curve_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The z-scores of the ends of an outline.
_ENDS = np.array([-1.645, 1.645])
#: A smaller group starts from the errors of all groups.
_FEWEST_IN_A_GROUP = 50


def outline_of(fitted: FittedRule, estimates: Estimates) -> Outline:
    """Read the rows' quantile curves and points."""
    lower, upper = curve_of(estimates, fitted.curve_quantiles).at(_ENDS).T
    middle, point = (lower + upper) / 2, estimates.on_scale(estimates.points)
    half_width = np.maximum((upper - lower) / 2, fitted.least_spread)
    return Outline(middle, half_width, np.where(np.isfinite(point), point, middle))


@dataclass(frozen=True)
class Following(Stored, stored_as="Following"):
    """A tracker for each group, by the group's position."""

    trackers: dict[int, Tracker]
    #: What other groups start from.
    first: Tracker
    #: The point masses that no target has passed, as in `Move`.
    lowest: float = -math.inf
    highest: float = math.inf
    is_whole: bool = False

    @classmethod
    def of(cls, outline: Outline, y: Floats, scored: ScoredRows, bins: Bins) -> "Following | None":
        """Start from the calibration rows. `y` is on the model's scale, and `bins` are not."""
        replays = scored.clusters is None  # A panel is seldom sorted by time.
        is_one_group = len(scored.groups.sizes) == 1
        if (first := Tracker.of(outline, y, replays=replays and is_one_group)) is None:
            return None
        trackers = {
            group: Tracker.of(outline.take(rows), y[rows], replays=replays) or first
            for group, rows in scored.group_rows.items()
            if len(rows) >= _FEWEST_IN_A_GROUP and not is_one_group
        }
        masses = bins.point_masses
        lowest = masses.values[masses.room_below == 0].max(initial=-math.inf)
        highest = masses.values[masses.room_above == 0].min(initial=math.inf)
        return cls(trackers, first, float(lowest), float(highest), bins.is_whole)

    def _of_group(self, group: int) -> Tracker:
        return self.trackers.get(group, self.first)

    @property
    def moves(self) -> bool:
        """Whether any group's intervals are moved."""
        return any(tracker.moves for tracker in self.trackers.values())

    def decided(self, *, moves: bool | None = None) -> "Following":
        """Move in full or not at all: as told, or else each group as it mostly does."""

        def decide(tracker: Tracker) -> Tracker:
            return tracker.decided(moves=tracker.mostly_moves if moves is None else moves)

        trackers = {group: decide(tracker) for group, tracker in self.trackers.items()}
        return replace(self, trackers=trackers, first=decide(self.first))

    def move(self, outline: Outline, codes: Ints, *, in_hindsight: bool, tames: bool) -> Move:
        """Follow rows of these groups."""
        centre, stretch, farthest, pulled_to = np.full((4, len(codes)), np.inf)
        is_moved = np.empty(len(codes), dtype=bool)
        for group, rows in positions_by_code(codes).items():
            tracker, own = self._of_group(group), outline.take(rows)
            blend = tracker.blend(own, in_hindsight=in_hindsight)
            centre[rows], is_moved[rows] = blend.centre, tracker.moves
            stretch[rows] = blend.half_width / tracker.calibrated(own).half_width
            if tames:
                farthest[rows] = tracker.farthest * blend.half_width
                pulled_to[rows] = math.sqrt(tracker.farthest) * blend.half_width
        return Move(
            middle=outline.middle,
            centre=centre,
            stretch=stretch,
            is_moved=is_moved,
            farthest=farthest,
            pulled_to=pulled_to,
            lowest=self.lowest,
            highest=self.highest,
            is_whole=self.is_whole,
        )

    def within(self, y: Floats) -> "Following":
        """Lift what these targets contradict."""
        return replace(
            self,
            lowest=self.lowest if y.min() >= self.lowest else -math.inf,
            highest=self.highest if y.max() <= self.highest else math.inf,
            is_whole=self.is_whole and bool((y == np.round(y)).all()),
        )

    def after(self, outline: Outline, y: Floats, codes: Ints, weights: Floats) -> "Following":
        """Learn from labelled rows of these groups."""
        moved = {
            group: self._of_group(group).after(outline.take(rows), y[rows], weights[rows])
            for group, rows in positions_by_code(codes).items()
        }
        return replace(self, trackers=self.trackers | moved)


@dataclass(frozen=True)
class Follower:
    """Gives the estimates of one batch their move. Without `following`, it leaves them alone."""

    fitted: FittedRule
    following: Following | None = None
    #: Each row's group.
    codes: Ints | None = None
    #: Whether the rows are labelled ones that are to be scored, and whether wild ones are tamed.
    in_hindsight: bool = False
    tames: bool = False

    @property
    def request(self) -> Request:
        """The estimates that it reads."""
        return Request() if self.following is None else self.fitted.curve_request | POINTS

    def moved(self, estimates: Estimates, rows: slice) -> Estimates:
        """Return the estimates of some of the rows, with their move."""
        if self.following is None or self.codes is None:
            return estimates
        outline = outline_of(self.fitted, estimates)
        following, codes = self.following, self.codes[rows]
        if estimates.link is not None:
            ends = np.array([following.lowest, following.highest])
            lowest, highest = np.where(np.isinf(ends), ends, estimates.on_scale(ends))
            following = replace(following, lowest=lowest, highest=highest, is_whole=False)
        move = following.move(outline, codes, in_hindsight=self.in_hindsight, tames=self.tames)
        if self.in_hindsight:
            in_full = following.decided(moves=True)
            move = replace(
                move, in_full=in_full.move(outline, codes, in_hindsight=True, tames=self.tames)
            )
        return replace(estimates, move=move)

    def estimate(self, batch: Batch, rows: slice, request: Request) -> Estimates:
        """Run the ensemble on some rows of the batch, and move its estimates."""
        found = self.fitted.ensemble.estimate(batch.take(rows), request | self.request)
        return self.moved(found, rows)
