"""A rule at the requested levels, with the fitted ensemble that feeds it: all but the threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial, reduce
from operator import or_

import numpy as np

from mapie_uacqr.conformal.thresholds.level import Floor
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.recipe import Needs
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.requests import POINTS, Estimates, Request
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.methods.curve import CURVE_QUANTILES, curve_side
from mapie_uacqr.methods.shortest import Shortest, limits_of
from mapie_uacqr.methods.sides import Family, Side
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import Chunks, join_chunks, map_chunks
from mapie_uacqr.utils.settings import tails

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

    def extremes_of(rows: slice) -> Floats:
        values = np.column_stack(
            list(ensemble.estimate(batch.take(rows), request).quantile_arrays())
        )
        return np.concatenate([values.min(axis=1), values.max(axis=1)])

    return span_of(join_chunks(extremes_of, ensemble.chunks(batch, request, n_jobs)))


@dataclass(frozen=True, kw_only=True)
class FittedRule(Stored, stored_as="FittedRule"):
    """It gives any row its nested family of intervals at each level."""

    rule: Rule
    alphas: tuple[Fraction, ...]
    ensemble: Ensemble
    #: The range of the targets without their outliers, which sets the floor of a zero scale.
    span: float
    #: The regressor's threads to predict with. None leaves them to the ensemble.
    n_jobs: int | None
    #: What stands in for a spread or a width of zero.
    least_spread: float
    #: The rule of the shortest intervals. None without a curve, and for MAPIE's method.
    shortest_rule: Shortest | None
    curve_quantiles: tuple[float, ...] = CURVE_QUANTILES

    def __post_init__(self) -> None:
        if self.request.members and not self.ensemble.member_count:
            raise ValueError(
                f"{self.rule.name!r} needs several estimates of each bound (an ensemble's "
                "members), and this model has only one. Fit again after changing the method. Or "
                "give a regressor of mapie_uacqr the trained model as prefit, and it learns "
                "members from the calibration rows."
            )

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        rule: Rule,
        alphas: tuple[Fraction, ...],
        span: float,
        n_jobs: int | None = None,
    ) -> "FittedRule":
        """Derive the floors and the shortest rule from the span."""
        seen, shortest = ensemble.seen_targets, None
        if ensemble.traits.has_curve and not rule.follows_mapie:
            masses = NO_POINT_MASSES if seen is None else seen.point_masses
            limits = limits_of(ensemble.traits.targets)
            shortest = Shortest(masses, masses.least_slope(span), limits)
        return cls(
            rule=rule.for_unbounded_spread(span) if ensemble.traits.is_unbounded else rule,
            alphas=alphas,
            ensemble=ensemble,
            span=span,
            n_jobs=n_jobs,
            least_spread=ensemble.traits.point_masses.least_spread(span),
            shortest_rule=shortest,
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
        fitted = cls.of(ensemble, rule, alphas, span or 1.0, n_jobs)
        if span is not None:
            return fitted
        if not rule.needs_span:
            batch = batch.take(slice(_ROWS_FOR_A_ROUGH_SPAN))
        span = _span_of_estimates(ensemble, batch, fitted.request, n_jobs)
        return cls.of(ensemble, rule, alphas, span, n_jobs)

    @cached_property
    def request(self) -> Request:
        """The estimates that all levels need."""
        return request_of([self.rule], self.alphas, self.ensemble.traits.has_spread)

    @property
    def curve_request(self) -> Request:
        """The estimates that give a row's whole distribution, at little cost beside `request`."""
        if self.ensemble.traits.has_curve:
            return Request(curve=self.curve_quantiles)
        return self.request | POINTS

    @cached_property
    def floors(self) -> list[Floor]:
        """How far calibration may narrow each level."""
        if not (masses := self.ensemble.traits.point_masses):
            return [Floor()] * len(self.alphas)
        neutral = partial(self.rule.neutral_index, n_members=self.ensemble.member_count)
        return [Floor(neutral(alpha), masses.share_of_misses) for alpha in self.alphas]

    @property
    def narrows_own_trees(self) -> bool:
        """Whether ends can cross by calibration alone: a forest's own quantiles never do."""
        return self.ensemble.traits.has_curve and not self.rule.follows_mapie

    def chunks(self, batch: Batch, request: Request) -> Chunks:
        """Plan the chunks in which the ensemble answers a request."""
        return self.ensemble.chunks(batch, request, self.n_jobs)

    def families(self, estimates: Estimates) -> list[Family]:
        """Return the nested family of each level."""
        each = (self.rule.family(estimates, alpha, self.least_spread) for alpha in self.alphas)
        return [family.through(estimates.move).through(estimates.link) for family in each]

    def curve(self, estimates: Estimates, bins: Bins) -> Side:
        """Return the score of a place in each row's whole distribution."""
        return curve_side(estimates, self.curve_quantiles, bins.least_slope)

    @cached_property
    def shortest(self) -> "FittedRule | None":
        """The shortest intervals of the same ensemble, if it has them."""
        rule = self.shortest_rule
        return None if rule is None else replace(self, rule=rule, shortest_rule=None)

    @property
    def with_shortest(self) -> list["FittedRule"]:
        """The rules that calibration scores: this one, and then `shortest` if there is one."""
        return [self] if self.shortest is None else [self, self.shortest]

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

    def model_shares(self, batch: Batch) -> Floats:
        """Return the share of each width that the ensemble puts down to the model's uncertainty."""
        ends = listed_quantiles(self.alphas)[:-1]
        request = Request(members=ends, noise_only=True)

        def shares_of(rows: slice) -> Floats:
            estimates, shares = self.ensemble.estimate(batch.take(rows), request), []
            for low, high in map(tails, self.alphas):
                lower, upper = estimates.members[low].values, estimates.members[high].values
                noise = np.maximum(upper - lower, 0).mean(axis=1) / np.ptp(z_scores([low, high]))
                doubt = estimates.doubt
                if doubt is None:
                    doubt = ((lower + upper) / 2).std(axis=1)
                total = noise + doubt
                shares.append(np.divide(doubt, total, out=np.zeros(len(total)), where=total > 0))
            return np.column_stack(shares)

        empty = np.empty((batch.n_rows, len(self.alphas)))
        return map_chunks(shares_of, self.chunks(batch, request), out=empty)
