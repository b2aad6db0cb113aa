"""Each row's distribution in three numbers, and how those of a cluster's rows add up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.data.rows.clusters import intraclass_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized, without_strays
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.curve import CURVE_QUANTILES, curve_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.jobs import join_chunks, map_chunks

#: The z-scores of a row's two ends: its quantiles 0.05 and 0.95.
_ENDS = np.array([-1.645, 1.645])
_NODES, _NODE_WEIGHTS = hermegauss(7)
#: Every row gets this share of the mean half-width.
_LEAST_HALF_WIDTH = 0.05
#: Where no errors show the correlation. It only shares the width out between cluster sizes.
_GUESSED_CORRELATION = 0.1
_MOST_ROWS_TO_LEARN = 20_000


@dataclass(frozen=True)
class Shapes:
    """The distributions of some rows, or of some sums."""

    means: Floats
    #: Half the distance between the two ends.
    half_widths: Floats
    #: How far the middle between the ends lies above the mean.
    skews: Floats

    @classmethod
    def of(cls, estimates: Estimates, quantiles: Sequence[float]) -> "Shapes":
        """Read the estimated quantiles."""
        curve = curve_of(estimates, quantiles)
        means = estimates.in_units_of_y(curve.at(_NODES)) @ _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
        lower, upper = estimates.in_units_of_y(curve.at(_ENDS)).T
        return cls(means, half_widths=(upper - lower) / 2, skews=(upper + lower) / 2 - means)

    @classmethod
    def of_new_rows(cls, fitted: FittedRule, batch: Batch) -> "Shapes":
        """Run the ensemble."""
        request = fitted.curve_request

        def shapes_of(rows: slice) -> Shapes:
            return cls.of(
                fitted.ensemble.estimate(batch.take(rows), request), fitted.curve_quantiles
            )

        return map_chunks(
            shapes_of, fitted.chunks(batch, request), out=cls(*np.empty((3, batch.n_rows)))
        )

    def take(self, rows: Ints) -> "Shapes":
        """Select rows."""
        return Shapes(self.means[rows], self.half_widths[rows], self.skews[rows])


def _correlation(errors: Floats, clusters: Ints) -> float:
    """Return that of two rows of a cluster, or zero if chance explains it."""
    if (found := intraclass_correlation(errors, clusters)) is None:
        return _GUESSED_CORRELATION
    return min(found.estimate, 1.0) if found.estimate > 2 * found.standard_error else 0.0


@dataclass(frozen=True, kw_only=True)
class ErrorPattern(Stored, stored_as="ErrorPattern"):
    """What held-out errors show of how rows add up."""

    #: What is added to every half-width.
    floor: float
    #: The mean error, in half-widths. It adds up with the rows, where noise cancels.
    bias: float = 0.0
    #: One for all pairs of rows in a cluster.
    correlation: float = _GUESSED_CORRELATION
    #: A sum's skew is at most this share of its half-width.
    most_skew: float = 0.8

    @classmethod
    def guessed(cls, shapes: Shapes, span: float) -> "ErrorPattern":
        """Do without errors."""
        return cls(floor=_LEAST_HALF_WIDTH * (float(shapes.half_widths.mean()) or span))

    @classmethod
    def of(cls, shapes: Shapes, y: Floats, clusters: Ints, span: float) -> "ErrorPattern":
        """Learn from rows that the estimates have not seen."""
        floor = cls.guessed(shapes, span).floor
        errors, half_widths = without_strays(y - shapes.means), shapes.half_widths + floor
        return cls(
            floor=floor,
            bias=float(errors.sum() / half_widths.sum()),
            correlation=_correlation(winsorized(errors / half_widths), clusters),
        )

    @classmethod
    def out_of_bag(cls, ensemble: Ensemble, training: Sample) -> "ErrorPattern | None":
        """Learn from the training rows, whose parameters are those of `predict`, if trees allow."""
        if training.clusters is None or not ensemble.traits.has_bags:
            return None
        splitter = Splitter.of(training.n_rows, training.clusters)
        bags = OutOfBag.of(ensemble, training.n_rows)
        bags = bags.of_rows(
            np.flatnonzero(np.isin(bags.rows, splitter.at_most(_MOST_ROWS_TO_LEARN, 0)))
        )
        if not len(bags.rows):
            return None
        batch, request = Batch(training.X, training.params), Request(curve=CURVE_QUANTILES)

        def shapes_of(rows: slice) -> Shapes:
            return Shapes.of(bags.own(ensemble, batch, rows, request), CURVE_QUANTILES)

        chunks = ensemble.chunks(batch, request)._replace(n_rows=len(bags.rows))
        shapes = join_chunks(shapes_of, chunks)
        clusters = splitter.one_by_one()[bags.rows]
        return cls.of(shapes, training.y[bags.rows], clusters, ensemble.y_span or 1.0)

    def sums(self, rows: Shapes, clusters: Ints) -> Shapes:
        """Return the shape of each cluster's sum.

        Half-widths add up as standard deviations do. A sum is less skewed than its rows, as in the
        Cornish-Fisher expansion: with independent rows, by no more than one of them.
        """
        half_widths = rows.half_widths + self.floor
        in_step, apart = np.bincount(clusters, half_widths), np.bincount(clusters, half_widths**2)
        half_width = np.sqrt(self.correlation * in_step**2 + (1 - self.correlation) * apart)
        skew = (
            np.bincount(clusters, rows.skews - self.bias * half_widths)
            * (half_width / in_step) ** 2
        )
        return Shapes(
            means=np.bincount(clusters, rows.means) + self.bias * in_step,
            half_widths=half_width,
            skews=np.clip(skew, -self.most_skew * half_width, self.most_skew * half_width),
        )
