"""Calibration without held-out rows: by folds (CV+), or by out-of-bag trees.

Each training row i has a model that never saw it, and a score r_i under that model. For a
new row, that model's family at r_i gives one interval for each i. "plus" reports the
conformal quantiles of those intervals' ends (Gupta, Kuchibhotla and Ramdas, 2022).
"minmax" reports the widest of the models' intervals at the cutoff of all scores, and
"base" the interval of one model of all rows at that cutoff.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ...calibration.cutoffs import SortedScores, conformal_rank, require_rows
from ...ensembles.base import cells_per_row
from ...ensembles.forests.out_of_bag import OutOfBag
from ...estimates.requests import mean_of
from ...families.kth_bound import KthBound
from ...families.sides import Family, Side, are_crossed, as_intervals
from ...storage.format import Stored
from ...support.aliases import Floats, Ints, Table
from ...support.jobs import for_chunks
from ...support.search import last_admitted
from ...tables.containers import take_rows
from ..method import Method, sides


@dataclass(frozen=True)
class _End:
    """One end of one level."""

    level: int
    #: Which row of the level's scores calibrates it.
    scores: int
    #: The conformal rank among those scores.
    rank: int
    cutoff: float
    is_upper: bool

    def side(self, families: Sequence[Family]) -> Side:
        return families[self.level].upper if self.is_upper else families[self.level].lower


@dataclass(frozen=True)
class CrossCalibration(Stored, ABC):
    """The scores of all training rows, each under a model that never saw it."""

    mode: str
    #: The method on the model of all rows, if there is one, and otherwise on the first fold's.
    method: Method
    #: Shape (n_levels, 3, n_rows).
    scores: Floats

    @property
    @abstractmethod
    def methods(self) -> Sequence[Method]:
        """The models that a prediction reads."""

    @abstractmethod
    def _bounds(self, X: Table, ends: list[_End]) -> tuple[list[Floats], list[Family]]:
        """Return each end's bounds for a chunk, the lower ones negated, and some families."""

    def noise(self, X: Table) -> Floats:
        """Return the width that the models themselves put down to noise."""
        return reduce(np.add, (method.noise(X) for method in self.methods)) / len(self.methods)

    def intervals(self, X: Table, per_side: bool, allow_infinite: bool) -> Floats:
        """Return shape (n_rows, 2, n_levels)."""
        method, n_scores = self.method, self.scores.shape[-1]
        if not allow_infinite:
            require_rows(min(method.alphas), per_side, n_scores)
        ends = []
        for level, alpha in enumerate(method.alphas):
            *which, share = sides(alpha, per_side)
            rank = conformal_rank(n_scores, share)
            for is_upper, row in enumerate(which):
                cutoff = float(SortedScores.of(self.scores[level, row]).cutoff(share))
                ends.append(_End(level, row, rank, cutoff, bool(is_upper)))
        intervals, collapsed = method.empty_intervals(X.shape[0]), np.zeros(X.shape[0], dtype=bool)

        def fill(rows: slice) -> None:
            bounds, families = self._bounds(take_rows(X, rows), ends)
            for level, family in enumerate(families):
                lower, upper = 0.0 - bounds[2 * level], bounds[2 * level + 1]
                intervals[rows, :, level] = as_intervals(lower, upper, family.centre)
                collapsed[rows] |= are_crossed(lower, upper)

        cells = len(self.methods) * cells_per_row(X, method.request, method.reader.n_members)
        for_chunks(fill, X.shape[0], cells, method.reader.n_threads)
        return method.finish(intervals, collapsed)


@dataclass(frozen=True)
class FoldCalibration(CrossCalibration, stored_as="FoldCalibration"):
    """A model for each fold."""

    folds: list[Method]
    #: The folds that hold out the same rows, and those rows. The mean of their estimates is the
    #: rows' model. With a usual splitter, that is one fold each.
    teams: list[tuple[int, ...]]
    held_out: list[Ints]
    #: Each fold's pinball loss at each of `listed_quantiles`: NaN where it is not known.
    losses: Floats
    #: Each fold's separate model for the points, if the user gave one.
    centrals: list[Any]

    @property
    def methods(self) -> Sequence[Method]:
        return [self.method] if self.mode == "base" else self.folds

    @cached_property
    def _sorted_scores(self) -> list[Floats]:
        return [np.sort(self.scores[..., rows], axis=-1) for rows in self.held_out]

    def _bounds(self, X: Table, ends: list[_End]) -> tuple[list[Floats], list[Family]]:
        each = [m.reader.read(X, m.request) for m in self.methods]
        teams = self.teams if self.mode == "plus" else [(fold,) for fold in range(len(each))]
        families = [self.methods[t[0]].families(mean_of([each[fold] for fold in t])) for t in teams]
        bounds = []
        for end in ends:
            fold_sides = [end.side(each) for each in families]
            at_cutoff = np.array([s.bound(np.full(X.shape[0], end.cutoff)) for s in fold_sides])
            widest = at_cutoff.max(axis=0)
            if self.mode == "plus" and end.rank <= self.scores.shape[-1]:
                widest = self._plus(fold_sides, end, at_cutoff.min(axis=0), widest)
            bounds.append(widest)
        return bounds, families[0]

    def _plus(self, fold_sides: list[Side], end: _End, low: Floats, high: Floats) -> Floats:
        """Find the k-th smallest of the n bounds, without computing them.

        Row i's bound falls short of y exactly when its model scores y above r_i. So the k-th
        smallest is the largest y that fewer than k rows fall short of.
        """
        scores = [fold[end.level, end.scores] for fold in self._sorted_scores]

        def admits(y: Floats) -> np.ndarray:
            pairs = zip(scores, fold_sides, strict=True)
            return np.sum([r.searchsorted(side.score(y)) for r, side in pairs], axis=0) < end.rank

        return last_admitted(admits, low, np.nextafter(high, np.inf))


@dataclass(frozen=True)
class OutOfBagCalibration(CrossCalibration, stored_as="OutOfBagCalibration"):
    """One bagged model. A training row's own model is the trees that did not draw it."""

    bags: OutOfBag

    @classmethod
    def of(cls, mode: str, method: Method, X: Table, y: Floats) -> "OutOfBagCalibration":
        """Score the rows that `method`'s ensemble was fitted on."""
        reader = method.reader
        bags = OutOfBag(reader.ensemble, len(y))
        scores = np.empty((len(method.alphas), 3, len(bags.rows)))

        def fill(part: slice) -> None:
            estimates = bags.own(X, part, method.request, reader.params)
            scores[..., part] = method.scores_of(estimates, y[bags.rows[part]])

        cells = cells_per_row(X, method.request, reader.n_members)
        for_chunks(fill, len(bags.rows), cells, reader.n_threads)
        return cls(mode, method.without_rows(len(y)), scores, bags)

    @property
    def methods(self) -> Sequence[Method]:
        return [self.method]

    def _bounds(self, X: Table, ends: list[_End]) -> tuple[list[Floats], list[Family]]:
        method, placement = self.method, self.bags.place(X, self.method.reader.params)
        whole = method.families(self.bags.whole(placement, method.request))
        if self.mode == "base":
            return [end.side(whole).bound(np.full(X.shape[0], end.cutoff)) for end in ends], whole

        n_rows, n_scores = X.shape[0], self.scores.shape[-1]
        finders = [
            KthBound(self.scores[end.level, end.scores], end.rank, n_rows)
            if self.mode == "plus"
            else KthBound(np.full(n_scores, end.cutoff), n_scores, n_rows)
            for end in ends
        ]
        bounds = np.empty((len(ends), n_rows))
        for row, estimates in enumerate(self.bags.each(placement, method.request)):
            families = method.families(estimates)
            bounds[:, row] = [
                find(end.side(families)) for find, end in zip(finders, ends, strict=True)
            ]
        return list(bounds), whole
