"""A conformal method bound to a fitted ensemble: all that an interval needs but the threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial, reduce
from operator import or_

import numpy as np

from mapie_uacqr.conformal.thresholds.level import ThresholdFloor
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.recipe import Needs
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.missing import estimate_with_gaps
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.curve import CURVE_QUANTILES, curve_side
from mapie_uacqr.methods.shortest import Shortest, estimate_target_limits
from mapie_uacqr.methods.sides import Family, Side
from mapie_uacqr.models.outputs import PRECOMPUTED_KEY
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import Chunks, join_chunks, map_chunks
from mapie_uacqr.utils.settings import equal_tail_quantiles

#: If the training targets are unknown, the range of y is estimated from the predictions for
#: calibration rows. Only this many are used if the conformity score does not depend on that range,
#: since a rough value then suffices. Fewer rows make it noisy, and more cost time.
_N_ROWS_FOR_ROUGH_SPAN = 200


def listed_quantiles(alphas: Sequence[Fraction]) -> tuple[float, ...]:
    """Return the quantile levels in MAPIE's order: each alpha's lower and upper one, then 0.5."""
    return (*(quantile for alpha in alphas for quantile in equal_tail_quantiles(alpha)), 0.5)


def combined_request(
    methods: Sequence[Method], alphas: Sequence[Fraction], has_spread: bool
) -> Request:
    """List the quantile estimates that an ensemble must compute for `methods` at `alphas`."""
    return reduce(
        or_, (method.request(alpha, has_spread) for method in methods for alpha in alphas)
    )


def ensemble_needs(
    methods: Sequence[Method], alphas: Sequence[Fraction], quantile_param: str | None = None
) -> Needs:
    """Return what `methods` need of a model: which quantiles, and whether ensemble members."""
    request = combined_request(methods, alphas, has_spread=False)
    distinct: dict[float, float] = {}
    for quantile in (*listed_quantiles(alphas), *request.quantiles):
        distinct.setdefault(round(quantile, 12), quantile)
    as_in_mapie = all(method.follows_mapie for method in methods)
    return Needs(
        quantiles=tuple(distinct.values()),
        members=bool(request.members),
        as_in_mapie=as_in_mapie,
        quantile_param=quantile_param,
    )


def _span_of_estimates(
    ensemble: Ensemble, batch: Batch, request: Request, n_jobs: int | None
) -> float:
    """Return the range, without outliers, of the ensemble's quantile estimates for a batch.

    It stands in for the range of y when the training targets are unknown. The calibration targets
    cannot be used, because the score function must not depend on them.
    """

    def chunk_extremes(rows: slice) -> Floats:
        values = np.column_stack(
            list(ensemble.estimate(batch.take(rows), request).quantile_arrays())
        )
        return np.concatenate([values.min(axis=1), values.max(axis=1)])

    return robust_range(join_chunks(chunk_extremes, ensemble.chunks(batch, request, n_jobs)))


@dataclass(frozen=True, kw_only=True)
class FittedMethod(Stored, stored_as="FittedRule"):
    """A conformal method, such as UACQR-P, with a fitted ensemble but no threshold yet.

    It gives any row its nested family of intervals at each miscoverage rate in `alphas`.
    """

    method: Method
    alphas: tuple[Fraction, ...]
    ensemble: Ensemble
    #: The range of the training targets without their outliers. Small constants that guard against
    #: division by zero are multiples of it, so that they follow the units of y.
    span: float
    #: The number of threads to predict with. None uses the ensemble's own setting.
    n_jobs: int | None
    #: The smallest spread or width that a conformity score may divide by, in the units of y.
    min_spread: float
    #: The method that gives each row its shortest interval, with unequal tails. None if the
    #: ensemble cannot estimate a whole quantile function, or if the method is MAPIE's "quantile".
    shortest_method: Shortest | None
    #: The quantile levels between which each row's quantile function is interpolated.
    curve_quantiles: tuple[float, ...] = CURVE_QUANTILES
    #: The factor by which the estimated quantile functions are too wide on the calibration rows.
    #: Calibration in effect divides all widths by it. A row with a NaN feature gets extra width,
    #: which is right as it is, so that extra width is multiplied by this factor to compensate.
    curve_gain: float = 1.0

    def __post_init__(self) -> None:
        if self.request.members and not self.ensemble.member_count:
            raise ValueError(
                f"{self.method.name!r} needs several estimates of each bound (an ensemble's "
                "members), and this model has only one. Fit again after changing the method. Or "
                "give a regressor of mapie_uacqr the trained model as prefit, and it learns "
                "members from the calibration rows."
            )

    @classmethod
    def from_span(
        cls,
        ensemble: Ensemble,
        method: Method,
        alphas: tuple[Fraction, ...],
        span: float,
        n_jobs: int | None = None,
    ) -> "FittedMethod":
        """Pair a conformal method with a fitted ensemble, given the range of y as `span`.

        `span` excludes outliers. Spread estimates are kept above a small fraction of it, so that no
        conformity score divides by zero.
        """
        seen, shortest = ensemble.seen_targets, None
        if ensemble.traits.has_curve and not method.follows_mapie:
            masses = NO_POINT_MASSES if seen is None else seen.point_masses
            limits = estimate_target_limits(ensemble.traits.targets)
            shortest = Shortest(masses, masses.min_slope(span), limits)
        if ensemble.traits.has_unbounded_spread:
            method = method.for_unbounded_spread(span)
        return cls(
            method=method.for_ensemble(ensemble.traits.narrow_evenly_below, span),
            alphas=alphas,
            ensemble=ensemble,
            span=span,
            n_jobs=n_jobs,
            min_spread=ensemble.traits.point_masses.min_spread(span),
            shortest_method=shortest,
        )

    @classmethod
    def from_ensemble(
        cls,
        ensemble: Ensemble,
        method: Method,
        alphas: tuple[Fraction, ...],
        batch: Batch,
        n_jobs: int | None = None,
    ) -> "FittedMethod":
        """Pair a conformal method with a fitted ensemble, which supplies the range of y.

        If the ensemble does not know its training targets, the range is taken from its quantile
        estimates for the calibration rows in `batch`.
        """
        span = ensemble.y_span
        fitted = cls.from_span(ensemble, method, alphas, span or 1.0, n_jobs)
        if span is not None:
            return fitted
        if not method.needs_span:
            batch = batch.take(slice(_N_ROWS_FOR_ROUGH_SPAN))
        span = _span_of_estimates(ensemble, batch, fitted.request, n_jobs)
        return cls.from_span(ensemble, method, alphas, span, n_jobs)

    @cached_property
    def request(self) -> Request:
        """The quantile estimates that the ensemble must compute for all the confidence levels."""
        return combined_request([self.method], self.alphas, self.ensemble.traits.has_spread)

    @property
    def curve_request(self) -> Request:
        """The estimates that the ensemble must compute to give each row a quantile function.

        An ensemble that cannot estimate arbitrary quantiles is asked only for those that the
        intervals use, and for the point prediction.
        """
        if self.ensemble.traits.has_curve:
            return Request(curve=self.curve_quantiles)
        return self.request | POINT_REQUEST

    @cached_property
    def floors(self) -> list[ThresholdFloor]:
        """For each confidence level, the lower limit on the threshold, if y has point masses.

        An end that rests on a point mass cannot miss. Without a limit, calibration would narrow the
        interval until the other end took the whole miscoverage rate.
        """
        if not (masses := self.ensemble.traits.point_masses):
            return [ThresholdFloor()] * len(self.alphas)
        neutral = partial(self.method.neutral_index, n_members=self.ensemble.member_count)
        return [
            ThresholdFloor(neutral(alpha), masses.miscoverage_fraction) for alpha in self.alphas
        ]

    @property
    def has_noncrossing_quantiles(self) -> bool:
        """Whether crossed bounds can come only from calibration, and not from the ensemble.

        This holds for ensembles that estimate a whole, monotone quantile function. It is False for
        the method "quantile", which treats every model as MAPIE does.
        """
        return self.ensemble.traits.has_curve and not self.method.follows_mapie

    def chunks(self, batch: Batch, request: Request) -> Chunks:
        """Return how to divide the batch into chunks of rows whose estimates fit in memory."""
        return self.ensemble.chunks(batch, request, self.n_jobs)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        """Return the ensemble's estimates for a batch, allowing for missing features."""
        if batch.adjuster is not None:
            return batch.adjuster.estimate(self, replace(batch, adjuster=None), request)
        return estimate_with_gaps(
            self.ensemble.estimate,
            batch,
            request,
            stale_param=PRECOMPUTED_KEY,
            curve_gain=self.curve_gain,
        )

    def families(self, estimates: Estimates) -> list[Family]:
        """Return the rows' nested family at each confidence level, in the units of y."""
        each = (self.method.family(estimates, alpha, self.min_spread) for alpha in self.alphas)
        return [
            family.mapped_through(estimates.adjustment).mapped_through(estimates.link)
            for family in each
        ]

    def curve(self, estimates: Estimates, bins: Bins) -> Side:
        """Return the invertible map from y to Phi^-1(F(y | x)), for each row's predicted CDF F."""
        return curve_side(estimates, self.curve_quantiles, bins.min_slope)

    def normal_scores(self, estimates: Estimates, y: Floats, bins: Bins) -> Ends[Floats]:
        """Return the range of Phi^-1(F(y | x)) for each target, where F is its predicted CDF."""
        curve = self.curve(estimates, bins)
        return Ends(curve.score(bins.lower_edge(y)), curve.score(bins.upper_edge(y)))

    @cached_property
    def shortest(self) -> "FittedMethod | None":
        """A copy that gives shortest, not equal-tailed, intervals. None if that is unavailable."""
        method = self.shortest_method
        return None if method is None else replace(self, method=method, shortest_method=None)

    @property
    def with_shortest(self) -> list["FittedMethod"]:
        """This method and, if available, its counterpart for shortest (unequal-tail) intervals."""
        return [self] if self.shortest is None else [self, self.shortest]

    def points(self, batch: Batch) -> Floats:
        """Return the ensemble's point prediction for each row of the batch."""

        def chunk_points(rows: slice) -> Floats:
            return self.ensemble.estimate(batch.take(rows), POINT_REQUEST).points

        return map_chunks(
            chunk_points, self.chunks(batch, POINT_REQUEST), out=np.empty(batch.n_rows)
        )

    def aleatoric_widths(self, batch: Batch) -> Floats:
        """Return the uncalibrated width due to aleatoric noise: shape (n_rows, n_levels).

        This is the mean width of the ensemble members' intervals, or a single model's own width. It
        leaves out any widening that the ensemble adds where training rows are scarce.
        """
        ends = listed_quantiles(self.alphas)[:-1]
        if self.ensemble.member_count:
            request = Request(members=ends, aleatoric_only=True)
        else:
            request = Request(baseline=ends, aleatoric_only=True)

        def chunk_widths(rows: slice) -> Floats:
            estimates = self.estimate(batch.take(rows), request)
            arrays = {q: values[:, None] for q, values in estimates.baseline.items()}
            arrays |= {q: members.values for q, members in estimates.members.items()}
            arrays = {q: estimates.in_units_of_y(values) for q, values in arrays.items()}
            widths = (
                arrays[high] - arrays[low] for low, high in map(equal_tail_quantiles, self.alphas)
            )
            return np.column_stack([np.maximum(each, 0).mean(axis=1) for each in widths])

        empty = np.empty((batch.n_rows, len(self.alphas)))
        return map_chunks(chunk_widths, self.chunks(batch, request), out=empty)

    def epistemic_fractions(self, batch: Batch) -> Floats:
        """Return the epistemic fraction of each interval's width: shape (n_rows, n_levels).

        The fraction is e / (e + s). Here s is the standard deviation of the noise that the members'
        mean width implies under normality. e is the ensemble's epistemic standard deviation, or if
        it has none, the standard deviation of the midpoints of the members' intervals.
        """
        ends = listed_quantiles(self.alphas)[:-1]
        request = Request(members=ends, aleatoric_only=True)

        def chunk_fractions(rows: slice) -> Floats:
            estimates, fractions = self.estimate(batch.take(rows), request), []
            for low, high in map(equal_tail_quantiles, self.alphas):
                lower, upper = estimates.members[low].values, estimates.members[high].values
                noise_std = np.maximum(upper - lower, 0).mean(axis=1) / np.ptp(
                    z_scores([low, high])
                )
                epistemic_std = estimates.epistemic_std
                if epistemic_std is None:
                    epistemic_std = ((lower + upper) / 2).std(axis=1)
                if estimates.missing_std is not None:
                    epistemic_std = np.hypot(epistemic_std, estimates.missing_std)
                total = noise_std + epistemic_std
                fractions.append(
                    np.divide(epistemic_std, total, out=np.zeros(len(total)), where=total > 0)
                )
            return np.column_stack(fractions)

        empty = np.empty((batch.n_rows, len(self.alphas)))
        return map_chunks(chunk_fractions, self.chunks(batch, request), out=empty)
