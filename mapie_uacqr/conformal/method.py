"""A rule at the requested levels: what it needs from an ensemble, and its families."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from ..ensembles.reader import Reader
from ..ensembles.wrapping import Needs
from ..estimates.requests import Estimates, Request
from ..estimates.unit import unit_of
from ..families.base import Rule
from ..families.outline import OUTLINE, outline_side
from ..families.sides import Family
from ..storage.format import Stored
from ..support.aliases import Bools, Floats, Params, Table
from ..support.memory import require_memory
from ..support.notices import tell
from ..support.settings import tails
from ..tables.containers import take_rows
from ..tables.labelled import per_row, take_params


def listed_quantiles(alphas: Sequence[Fraction]) -> tuple[float, ...]:
    """Return MAPIE's order of models: each level's lower and upper quantile, then the median."""
    return (*(quantile for alpha in alphas for quantile in tails(alpha)), 0.5)


def request_of(rules: Sequence[Rule], alphas: Sequence[Fraction], has_spread: bool) -> Request:
    """Return the estimates that these rules need at all levels."""
    return reduce(or_, (rule.request(alpha, has_spread) for rule in rules for alpha in alphas))


def needs_of(
    rules: Sequence[Rule], alphas: Sequence[Fraction], quantile_param: str | None = None
) -> Needs:
    """Return what one ensemble must offer to serve all of these rules."""
    request = request_of(rules, alphas, False)
    distinct: dict[float, float] = {}
    for quantile in (*listed_quantiles(alphas), *request.quantiles):
        distinct.setdefault(round(quantile, 12), quantile)
    as_in_mapie = all(rule.follows_mapie for rule in rules)
    return Needs(tuple(distinct.values()), bool(request.members), as_in_mapie, quantile_param)


@dataclass(frozen=True)
class Method(Stored, stored_as="Method"):
    """A rule, its levels, and the fitted ensemble that feeds it."""

    rule: Rule
    alphas: tuple[Fraction, ...]
    reader: Reader
    #: A length in the units of y, which sets the floor of a zero scale.
    unit: float

    @classmethod
    def on(cls, reader: Reader, rule: Rule, alphas: tuple[Fraction, ...], X: Table) -> "Method":
        """Take the unit from the ensemble, or else from the calibration features `X`."""
        method = cls(rule, alphas, reader, reader.unit or 1.0).checked()
        if reader.unit is not None:
            return method
        rows = slice(None if rule.needs_unit else 200)  # Then only the outline's tails use it.
        sample = method.with_params(take_params(reader.params, rows, X.shape[0]))
        return replace(method, unit=sample.range_of_estimates(take_rows(X, rows)))

    def checked(self) -> "Method":
        """Return this method, or raise if the ensemble cannot serve the rule."""
        if self.request.members and not self.reader.n_members:
            raise ValueError(
                f"{self.rule.name!r} needs an ensemble's members, and this model has none. Fit "
                "again after changing the method. Or give a regressor of mapie_uacqr the trained "
                "model as prefit, and it learns members from the calibration rows."
            )
        return self

    @property
    def request(self) -> Request:
        """The estimates that all levels need."""
        return request_of([self.rule], self.alphas, self.reader.has_spread)

    def range_of_estimates(self, X: Table) -> float:
        """Stand in for the range of unknown training targets, without any target."""
        extremes: list[float] = []

        def note(rows: slice, estimates: Estimates) -> None:
            for array in estimates.quantile_arrays():
                extremes.extend((array.min(), array.max()))

        self.reader.for_each(X, self.request, note)
        return unit_of(min(extremes), max(extremes))

    def families(self, estimates: Estimates) -> list[Family]:
        """Return the nested family of each level."""
        return [
            self.rule.family(estimates, alpha, self.unit).through(estimates.link)
            for alpha in self.alphas
        ]

    def scores_of(self, estimates: Estimates, y: Floats) -> Floats:
        """Return shape (n_levels, 3, n_rows): the lower end's, the upper end's and both."""
        return np.stack([family.scores(y) for family in self.families(estimates)])

    @property
    def outline_request(self) -> Request:
        """The estimates that give a row's whole distribution, at little cost beside `request`."""
        backend = self.reader.backend
        if backend is not None and backend.trees is not None:
            return Request(outline=OUTLINE)
        return self.request | Request(point=True)

    def score_rows(self, X: Table, y: Floats) -> tuple[Floats, Floats]:
        """Return `scores_of` any number of rows, and their scores in their own distribution."""
        scores, standings = np.empty((len(self.alphas), 3, len(y))), np.empty(len(y))

        def fill(rows: slice, estimates: Estimates) -> None:
            scores[..., rows] = self.scores_of(estimates, y[rows])
            standings[rows] = outline_side(estimates, self.unit).score(y[rows])

        self.reader.for_each(X, self.request | self.outline_request, fill)
        return scores, standings

    def with_params(self, params: Params) -> "Method":
        """Return this method with other parameters for the ensemble's predictions."""
        return replace(self, reader=replace(self.reader, params=params))

    def without_rows(self, n_rows: int) -> "Method":
        """Forget the parameters that belong to these rows, and so not to later ones."""
        params = self.reader.params
        return self.with_params(
            {k: v for k, v in params.items() if k not in per_row(params, n_rows)}
        )

    def finish(self, intervals: Floats, collapsed: Bools) -> Floats:
        """Widen each level to hold the lower ones, in place. Warn of the `collapsed` rows."""
        if collapsed.any():
            tell(
                f"The quantiles cross in {collapsed.sum()} of {len(collapsed)} rows, first in row "
                f"{collapsed.argmax()}, so their interval is a single point and will miss. Do not "
                "trust the model there, or use one whose quantiles cannot cross, such as "
                "ResidualEnsemble() with 'uacqr-p'."
            )
        if len(self.alphas) > 1 and not self.rule.follows_mapie:
            rising = sorted(range(len(self.alphas)), key=self.alphas.__getitem__, reverse=True)
            intervals[:, 0, rising] = np.minimum.accumulate(intervals[:, 0, rising], axis=1)
            intervals[:, 1, rising] = np.maximum.accumulate(intervals[:, 1, rising], axis=1)
        return intervals

    def empty_intervals(self, n_rows: int) -> Floats:
        """Allocate the result of a prediction, if it can fit."""
        shape = (n_rows, 2, len(self.alphas))
        require_memory(
            16.0 * n_rows * len(self.alphas),
            f"Intervals of shape {shape}",
            "Predict fewer rows at a time, or ask for fewer levels (confidence_level or alpha).",
        )
        return np.empty(shape)

    def points(self, X: Table) -> Floats:
        """Return the point predictions."""
        points = np.empty(X.shape[0])

        def fill(rows: slice, estimates: Estimates) -> None:
            points[rows] = estimates.point

        self.reader.for_each(X, Request(point=True), fill)
        return points

    def noise(self, X: Table) -> Floats:
        """Return the width that a typical member (or else the baseline) gives by itself."""
        ends = listed_quantiles(self.alphas)[:-1]
        request = Request(members=ends) if self.reader.n_members else Request(baseline=ends)
        request = replace(request, noise_only=True)
        widths = np.empty((X.shape[0], len(self.alphas)))

        def fill(rows: slice, estimates: Estimates) -> None:
            arrays: dict[float, Any] = {q: v[:, None] for q, v in estimates.baseline.items()}
            arrays |= {q: members.values for q, members in estimates.members.items()}
            arrays = {q: estimates.in_units_of_y(values) for q, values in arrays.items()}
            for level, (low, high) in enumerate(map(tails, self.alphas)):
                widths[rows, level] = np.maximum(arrays[high] - arrays[low], 0).mean(axis=1)

        self.reader.for_each(X, request, fill)
        return widths


def sides(alpha: Fraction, per_side: bool) -> tuple[int, int, Fraction]:
    """Return which scores calibrate the lower and the upper end, and the share each may miss."""
    return (0, 1, alpha / 2) if per_side else (2, 2, alpha)
