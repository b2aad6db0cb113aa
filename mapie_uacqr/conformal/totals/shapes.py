"""Approximate the distribution of a cluster's total from the distributions of its rows.

A distribution is summarized by its mean, the half-width of its central 90% interval, and a skew.
Means add up. Half-widths h_i combine as the standard deviations of equicorrelated variables do,

    H^2 = rho * (sum h_i)^2 + (1 - rho) * sum h_i^2,

where rho is the intraclass correlation of the residuals. The approximation affects only how the
widths vary between clusters, because conformal calibration sets the marginal coverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.data.rows.clusters import intraclass_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import clip_isolated_outliers, winsorized
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.curve import CURVE_QUANTILES, quantile_curve
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.jobs import join_chunks, map_chunks

#: Gauss-Hermite nodes and weights, for integrating a row's quantile function to get its mean.
_NODES, _NODE_WEIGHTS = hermegauss(7)
#: Before rows are summed into cluster totals, this fraction of the mean half-width of their 90%
#: intervals is added to each half-width. With too little, clusters of near-zero predicted width get
#: huge scores. With too much, all rows get similar widths.
_HALF_WIDTH_FLOOR_FRACTION = 0.05
#: The within-cluster correlation of residuals that is assumed when it cannot be estimated. It sets
#: how fast the interval for a cluster's total widens with its size: too low a value undercovers
#: large clusters, and too high a value small ones.
_DEFAULT_CORRELATION = 0.1
#: About this many training rows at most are used to estimate the bias and the within-cluster
#: correlation of out-of-bag residuals. More rows slow down `fit`, and fewer give noisier estimates.
_MAX_OUT_OF_BAG_ROWS = 20_000


@dataclass(frozen=True)
class DistributionSummaries:
    """The mean, half-width and skew of the predicted distribution of each row, or of each total.

    All three are in the units of y.
    """

    means: Floats
    #: Half the distance between the 0.05 and the 0.95 quantile.
    half_widths: Floats
    #: The midpoint of the 0.05 and the 0.95 quantile, minus the mean.
    skews: Floats

    @classmethod
    def from_estimates(
        cls, estimates: Estimates, quantiles: Sequence[float]
    ) -> "DistributionSummaries":
        """Summarize each row's distribution, interpolated from its estimates of `quantiles`."""
        curve = quantile_curve(estimates, quantiles)
        means = (
            estimates.in_units_of_y(curve.quantiles_at_z(_NODES))
            @ _NODE_WEIGHTS
            / _NODE_WEIGHTS.sum()
        )
        lower, upper = estimates.in_units_of_y(curve.central_interval()).T
        return cls(means, half_widths=(upper - lower) / 2, skews=(upper + lower) / 2 - means)

    @classmethod
    def from_batch(cls, fitted: FittedMethod, batch: Batch) -> "DistributionSummaries":
        """Run the fitted ensemble on `batch`, and summarize each row's predicted distribution."""
        request = fitted.curve_request

        def summarize(rows: slice) -> DistributionSummaries:
            return cls.from_estimates(
                fitted.estimate(batch.take(rows), request), fitted.curve_quantiles
            )

        return map_chunks(
            summarize, fitted.chunks(batch, request), out=cls(*np.empty((3, batch.n_rows)))
        )

    def take(self, rows: Ints) -> "DistributionSummaries":
        """Return the means, half-widths and skews of the selected rows."""
        return DistributionSummaries(self.means[rows], self.half_widths[rows], self.skews[rows])


def _significant_correlation(residuals: Floats, clusters: Ints) -> float:
    """Return the intraclass correlation of the residuals, or zero if it is not significant.

    An estimate is significant above two standard errors. If the clusters allow no estimate, a
    default is returned.
    """
    if (found := intraclass_correlation(residuals, clusters)) is None:
        return _DEFAULT_CORRELATION
    return min(found.estimate, 1.0) if found.estimate > 2 * found.standard_error else 0.0


@dataclass(frozen=True, kw_only=True)
class ErrorPattern(Stored, stored_as="ErrorPattern"):
    """The bias and within-cluster correlation of residuals, for predicting a cluster's sum of y."""

    #: The amount added to the half-width of every row's 90% interval so that none is zero, in the
    #: units of y.
    floor: float
    #: A row's mean residual, in half-widths of its 90% interval. It matters for cluster totals,
    #: because a bias grows in proportion to the number of rows while independent noise partly
    #: cancels.
    bias: float = 0.0
    #: The correlation between the standardized residuals of any two rows of the same cluster.
    correlation: float = _DEFAULT_CORRELATION
    #: The interval for a cluster's sum of y may be asymmetric, with its midpoint at most this many
    #: half-widths from the predicted mean. Near 1, one end can touch the mean, and the conformity
    #: scores, which divide by that distance, explode. Near 0, intervals are symmetric.
    max_skew: float = 0.8

    @classmethod
    def without_residuals(cls, summaries: DistributionSummaries, span: float) -> "ErrorPattern":
        """Assume zero bias and the default within-cluster correlation, for lack of residuals.

        `span` is the robust range of y. It stands in for the mean half-width if that is zero.
        """
        return cls(floor=_HALF_WIDTH_FLOOR_FRACTION * (float(summaries.half_widths.mean()) or span))

    @classmethod
    def fit(
        cls, summaries: DistributionSummaries, y: Floats, clusters: Ints, span: float
    ) -> "ErrorPattern":
        """Estimate the residuals' bias and within-cluster correlation from held-out rows.

        `span` is the robust range of y. It stands in for the mean half-width if that is zero.
        """
        floor = cls.without_residuals(summaries, span).floor
        residuals, half_widths = (
            clip_isolated_outliers(y - summaries.means),
            summaries.half_widths + floor,
        )
        return cls(
            floor=floor,
            bias=float(residuals.sum() / half_widths.sum()),
            correlation=_significant_correlation(winsorized(residuals / half_widths), clusters),
        )

    @classmethod
    def from_out_of_bag(cls, ensemble: Ensemble, training: Sample) -> "ErrorPattern | None":
        """Estimate the bias and within-cluster correlation of the out-of-bag residuals.

        `training.params` must hold the parameters for `predict`, not those for `fit`. Return None
        if the rows have no clusters, or the ensemble has no out-of-bag predictions.
        """
        if training.clusters is None or not ensemble.traits.has_bags:
            return None
        splitter = Splitter.from_clusters(training.n_rows, training.clusters)
        bags = OutOfBag.from_ensemble(ensemble, training.n_rows)
        bags = bags.select_rows(
            np.flatnonzero(np.isin(bags.rows, splitter.subsample(_MAX_OUT_OF_BAG_ROWS, 0)))
        )
        if not len(bags.rows):
            return None
        batch, request = Batch(training.X, training.params), Request(curve=CURVE_QUANTILES)

        def summarize(rows: slice) -> DistributionSummaries:
            return DistributionSummaries.from_estimates(
                bags.estimate_training_rows(ensemble, batch, rows, request), CURVE_QUANTILES
            )

        chunks = ensemble.chunks(batch, request)._replace(n_rows=len(bags.rows))
        summaries = join_chunks(summarize, chunks)
        clusters = splitter.cluster_codes()[bags.rows]
        return cls.fit(summaries, training.y[bags.rows], clusters, ensemble.y_span or 1.0)

    def sum_by_cluster(self, rows: DistributionSummaries, clusters: Ints) -> DistributionSummaries:
        """Return the mean, half-width and skew of each cluster's total, given those of its rows.

        Half-widths combine as standard deviations do. The summed skews are multiplied by the
        squared ratio of the total's half-width to the summed half-widths. As in the Cornish-Fisher
        expansion, a total of independent, identically distributed rows then has the skew of one
        row, in the units of y.
        """
        half_widths = rows.half_widths + self.floor
        summed, summed_squares = (
            np.bincount(clusters, half_widths),
            np.bincount(clusters, half_widths**2),
        )
        half_width = np.sqrt(self.correlation * summed**2 + (1 - self.correlation) * summed_squares)
        skew = (
            np.bincount(clusters, rows.skews - self.bias * half_widths) * (half_width / summed) ** 2
        )
        return DistributionSummaries(
            means=np.bincount(clusters, rows.means) + self.bias * summed,
            half_widths=half_width,
            skews=np.clip(skew, -self.max_skew * half_width, self.max_skew * half_width),
        )
