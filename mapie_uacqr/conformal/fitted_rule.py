"""A rule at the requested levels, with the fitted ensemble that feeds it: all but the cutoff."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial, reduce
from operator import or_

import numpy as np

from ..calibration.level import Floor
from ..ensembles.interface import Ensemble
from ..ensembles.recipe import Needs
from ..estimates.ends import Ends
from ..estimates.requests import POINTS, Estimates, Request
from ..families.base import Rule
from ..families.curve import CURVE_QUANTILES, curve_side
from ..families.shortest import Shortest
from ..families.sides import Family, Side
from ..storage.format import Stored
from ..support.aliases import Floats
from ..support.jobs import Chunks, map_chunks
from ..support.settings import tails
from ..tables.batch import Batch
from ..targets.bins import Bins
from ..targets.point_masses import NO_POINT_MASSES
from ..targets.scale import span_of

#: Where only the quantile curve's tails use the span, this many rows are enough to stand in for it.
_ROWS_FOR_A_ROUGH_SPAN = 200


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
    request = request_of(rules, alphas, has_spread=False)
    distinct: dict[float, float] = {}
    for quantile in (*listed_quantiles(alphas), *request.quantiles):
        distinct.setdefault(round(quantile, 12), quantile)
    as_in_mapie = all(rule.follows_mapie for rule in rules)
    return Needs(
        quantiles=tuple(distinct.values()),
        members=bool(request.members),
        as_in_mapie=as_in_mapie,
        quantile_param=quantile_param,
    )


def _span_of_estimates(
    ensemble: Ensemble, batch: Batch, request: Request, n_jobs: int | None
) -> float:
    """Stand in for the range of unknown training targets, without any target."""

    def extremes_of(rows: slice) -> Ends[Floats]:
        estimates = ensemble.estimate(batch.take(rows), request)
        values = np.column_stack(list(estimates.quantile_arrays()))
        return Ends(values.min(axis=1), values.max(axis=1))

    empty = Ends(np.empty(batch.n_rows), np.empty(batch.n_rows))
    extremes = map_chunks(extremes_of, ensemble.chunks(batch, request, n_jobs), out=empty)
    return span_of(np.concatenate([extremes.lower, extremes.upper]))


@dataclass(frozen=True, kw_only=True)
class FittedRule(Stored, stored_as="FittedRule"):
    """It gives any row its nested family of intervals at each level."""

    rule: Rule
    alphas: tuple[Fraction, ...]
    ensemble: Ensemble
    #: The range of the targets without their outliers, which sets the floor of a zero scale.
    span: float
    #: The regressor's threads to predict with. None leaves them to the ensemble.
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        if self.request.members and not self.ensemble.member_count:
            raise ValueError(
                f"{self.rule.name!r} needs several estimates of each bound (an ensemble's "
                "members), and this model has only one. Fit again after changing the method. Or "
                "give a regressor of mapie_uacqr the trained model as prefit, and it learns "
                "members from the calibration rows."
            )

    @classmethod
    def on(
        cls,
        ensemble: Ensemble,
        rule: Rule,
        alphas: tuple[Fraction, ...],
        batch: Batch,
        n_jobs: int | None = None,
    ) -> "FittedRule":
        """Take the span from the ensemble, or else from its estimates for the calibration rows."""
        span = ensemble.y_span
        fitted = cls(rule=rule, alphas=alphas, ensemble=ensemble, span=span or 1.0, n_jobs=n_jobs)
        if span is not None:
            return fitted
        if not rule.needs_span:
            batch = batch.take(slice(_ROWS_FOR_A_ROUGH_SPAN))
        return replace(fitted, span=_span_of_estimates(ensemble, batch, fitted.request, n_jobs))

    @cached_property
    def request(self) -> Request:
        """The estimates that all levels need."""
        return request_of([self.rule], self.alphas, self.ensemble.has_spread)

    @property
    def curve_request(self) -> Request:
        """The estimates that give a row's whole distribution, at little cost beside `request`."""
        return Request(curve=CURVE_QUANTILES) if self.ensemble.has_curve else self.request | POINTS

    @cached_property
    def floors(self) -> list[Floor]:
        """How far calibration may narrow each level."""
        if not (masses := self.ensemble.point_masses):
            return [Floor()] * len(self.alphas)
        neutral = partial(self.rule.neutral_index, n_members=self.ensemble.member_count)
        return [Floor(neutral(alpha), masses.share_of_misses) for alpha in self.alphas]

    def chunks(self, batch: Batch, request: Request) -> Chunks:
        """Plan the chunks in which the ensemble answers a request."""
        return self.ensemble.chunks(batch, request, self.n_jobs)

    def families(self, estimates: Estimates) -> list[Family]:
        """Return the nested family of each level."""
        floor = self.ensemble.point_masses.least_spread(self.span)
        return [
            self.rule.family(estimates, alpha, floor).through(estimates.link)
            for alpha in self.alphas
        ]

    def curve(self, estimates: Estimates, bins: Bins) -> Side:
        """Return the score of a place in each row's whole distribution."""
        return curve_side(estimates, bins.point_masses.least_slope(self.span))

    def scores_of(self, estimates: Estimates, y: Floats) -> Ends[Floats]:
        """Return each end's scores, of shape (n_rows, n_levels)."""
        by_level = [family.scores(y) for family in self.families(estimates)]
        return Ends(
            lower=np.column_stack([scores.lower for scores in by_level]),
            upper=np.column_stack([scores.upper for scores in by_level]),
        )

    @cached_property
    def shortest(self) -> "FittedRule | None":
        """The shortest intervals of the same ensemble, unless it lacks a curve or follows MAPIE."""
        if self.rule.follows_mapie or not self.ensemble.has_curve:
            return None
        seen = self.ensemble.seen_targets
        masses = NO_POINT_MASSES if seen is None else seen.point_masses
        return replace(self, rule=Shortest(masses, masses.least_slope(self.span)))

    @property
    def scoring_request(self) -> Request:
        """The estimates that `scores_of` and `shortest_scores_of` read."""
        return self.request if self.shortest is None else self.request | self.shortest.request

    def shortest_scores_of(self, estimates: Estimates, y: Floats) -> Floats:
        """Return the scores of `shortest` for both ends at once, or zeros: (n_rows, n_levels)."""
        if self.shortest is None:
            return np.zeros((len(y), len(self.alphas)))
        ends = self.shortest.scores_of(estimates, y)
        return np.maximum(ends.lower, ends.upper)

    def empty_scores(self, n_rows: int) -> tuple[Floats, Floats, Floats]:
        """Allocate the scores of the lower end, of the upper end, and of the shortest interval."""
        shape = n_rows, len(self.alphas)
        return np.empty(shape), np.empty(shape), np.empty(shape)

    def points(self, batch: Batch) -> Floats:
        """Return the point predictions."""

        def points_of(rows: slice) -> Floats:
            return self.ensemble.estimate(batch.take(rows), POINTS).points

        return map_chunks(points_of, self.chunks(batch, POINTS), out=np.empty(batch.n_rows))

    def noise(self, batch: Batch) -> Floats:
        """Return the width that a typical member (or else the baseline) gives by itself."""
        ends = listed_quantiles(self.alphas)[:-1]
        if self.ensemble.member_count:
            request = Request(members=ends, noise_only=True)
        else:
            request = Request(baseline=ends, noise_only=True)

        def widths_of(rows: slice) -> Floats:
            estimates = self.ensemble.estimate(batch.take(rows), request)
            arrays = {q: values[:, None] for q, values in estimates.baseline.items()}
            arrays |= {q: members.values for q, members in estimates.members.items()}
            arrays = {q: estimates.in_units_of_y(values) for q, values in arrays.items()}
            widths = (arrays[high] - arrays[low] for low, high in map(tails, self.alphas))
            return np.column_stack([np.maximum(each, 0).mean(axis=1) for each in widths])

        empty = np.empty((batch.n_rows, len(self.alphas)))
        return map_chunks(widths_of, self.chunks(batch, request), out=empty)
