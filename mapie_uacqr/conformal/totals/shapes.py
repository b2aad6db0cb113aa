"""Each row's distribution in three numbers, and how those of a cluster's rows add up."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...ensembles.forests.out_of_bag import OutOfBag
from ...ensembles.interface import Ensemble
from ...estimates.requests import Estimates, Request
from ...families.curve import OUTLINE, outline_of
from ...rows.splitter import Splitter
from ...storage.format import Stored
from ...support.aliases import Floats, Ints
from ...support.jobs import map_chunks
from ...tables.batch import Batch
from ...tables.sample import Sample
from ...targets.scale import tamed, without_strays
from ..fitted_rule import FittedRule

#: A row's reach runs to these normal deviations: its quantiles 0.05 and 0.95.
_ENDS = np.array([-1.645, 1.645])
_NODES, _NODE_WEIGHTS = hermegauss(7)
#: Every row gets this share of the mean reach. A sum leans by at most this share of its own.
_LEAST_REACH = 0.05
_MOST_LEAN = 0.8
#: Where no errors show the correlation. It only shares the width out between cluster sizes.
_GUESSED_CORRELATION = 0.1
_MOST_ROWS_TO_LEARN = 20_000


@dataclass(frozen=True)
class Shapes:
    """The distributions of some rows, or of some sums."""

    means: Floats
    #: Half the distance between the two ends.
    reaches: Floats
    #: How far the middle between the ends lies above the mean.
    leans: Floats

    @classmethod
    def empty(cls, n_rows: int) -> "Shapes":
        """Allocate shapes."""
        return cls(np.empty(n_rows), np.empty(n_rows), np.empty(n_rows))

    @classmethod
    def of(cls, estimates: Estimates) -> "Shapes":
        """Read the estimated quantiles."""
        outline = outline_of(estimates)
        means = estimates.in_units_of_y(outline.at(_NODES)) @ _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
        lower, upper = estimates.in_units_of_y(outline.at(_ENDS)).T
        return cls(means, reaches=(upper - lower) / 2, leans=(upper + lower) / 2 - means)

    @classmethod
    def of_new_rows(cls, fitted: FittedRule, batch: Batch) -> "Shapes":
        """Run the ensemble."""
        request = fitted.outline_request

        def shapes_of(rows: slice) -> Shapes:
            return cls.of(fitted.ensemble.estimate(batch.take(rows), request))

        return map_chunks(shapes_of, fitted.chunks(batch, request), out=cls.empty(batch.n_rows))

    def take(self, rows: Ints) -> "Shapes":
        """Select rows."""
        return Shapes(self.means[rows], self.reaches[rows], self.leans[rows])


def _correlation(errors: Floats, units: Ints) -> float:
    """Return that of two rows of a cluster, or zero if chance explains it."""
    errors = errors - errors.mean()
    sizes = np.bincount(units)
    n_pairs = sizes @ (sizes - 1)
    if not n_pairs or not errors.any():
        return _GUESSED_CORRELATION
    products = (np.bincount(units, errors) ** 2).sum() - errors @ errors
    correlation = products / (n_pairs * errors.var())
    return min(float(correlation), 1.0) if correlation > 2 * np.sqrt(2 / n_pairs) else 0.0


@dataclass(frozen=True, kw_only=True)
class ErrorPattern(Stored, stored_as="ErrorPattern"):
    """What held-out errors show of how rows add up."""

    #: What is added to every reach.
    floor: float
    #: The mean error, in reaches. It adds up with the rows, where noise cancels.
    bias: float = 0.0
    #: One for all pairs of rows in a cluster.
    correlation: float = _GUESSED_CORRELATION

    @classmethod
    def guessed(cls, shapes: Shapes, unit: float) -> "ErrorPattern":
        """Do without errors."""
        return cls(floor=_LEAST_REACH * (float(shapes.reaches.mean()) or unit))

    @classmethod
    def of(cls, shapes: Shapes, y: Floats, units: Ints, unit: float) -> "ErrorPattern":
        """Learn from rows that the estimates have not seen."""
        floor = cls.guessed(shapes, unit).floor
        errors, reaches = without_strays(y - shapes.means), shapes.reaches + floor
        return cls(
            floor=floor,
            bias=float(errors.sum() / reaches.sum()),
            correlation=_correlation(tamed(errors / reaches), units),
        )

    @classmethod
    def out_of_bag(cls, ensemble: Ensemble, training: Sample) -> "ErrorPattern | None":
        """Learn from the training rows, whose parameters are those of `predict`, if trees allow."""
        if training.clusters is None or not ensemble.has_outline:
            return None
        splitter = Splitter.of(training.n_rows, training.clusters)
        bags = OutOfBag.of(ensemble, training.n_rows)
        bags = bags.of_rows(
            np.flatnonzero(np.isin(bags.rows, splitter.at_most(_MOST_ROWS_TO_LEARN, 0)))
        )
        if not len(bags.rows):
            return None
        batch, request = Batch(training.X, training.params), Request(outline=OUTLINE)

        def shapes_of(rows: slice) -> Shapes:
            return Shapes.of(bags.own(ensemble, batch, rows, request))

        chunks = ensemble.chunks(batch, request)._replace(n_rows=len(bags.rows))
        shapes = map_chunks(shapes_of, chunks, out=Shapes.empty(len(bags.rows)))
        units = splitter.one_by_one()[bags.rows]
        return cls.of(shapes, training.y[bags.rows], units, ensemble.y_unit or 1.0)

    def sums(self, rows: Shapes, units: Ints) -> Shapes:
        """Return the shape of each cluster's sum.

        Reaches add up as standard deviations do. A sum leans less than its rows, as in the
        Cornish-Fisher expansion: with independent rows, by no more than one of them.
        """
        reaches = rows.reaches + self.floor
        in_step, apart = np.bincount(units, reaches), np.bincount(units, reaches**2)
        reach = np.sqrt(self.correlation * in_step**2 + (1 - self.correlation) * apart)
        lean = np.bincount(units, rows.leans - self.bias * reaches) * (reach / in_step) ** 2
        return Shapes(
            means=np.bincount(units, rows.means) + self.bias * in_step,
            reaches=reach,
            leans=np.clip(lean, -_MOST_LEAN * reach, _MOST_LEAN * reach),
        )
