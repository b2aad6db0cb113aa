"""How wrong the model may be where training rows are scarce. Held-out errors set the size.

An error's variance is that of the noise plus the doubt's. The doubt's is a sum of squared
distances from the training rows, each with a factor of its own.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from sklearn.linear_model import RidgeCV

from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.error_model.neighbours import Neighbours, Search, slopes_of
from mapie_uacqr.ensembles.features.targets import rounded
from mapie_uacqr.ensembles.forests.placement import Widening
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The standard deviation of a normal law over its mean absolute value.
NORMAL = math.sqrt(math.pi / 2)
_MOST_ROWS = 4096
#: The standard deviation of the logarithm of a factor, before any error is seen.
_PRIOR_SPREAD = 3.0
#: `Doubt.most_size`, in mean sizes.
_MOST_SIZE = 2.5
#: The penalties to try for the line.
_PENALTIES = (1e-6, 1e-3, 1.0, 100.0)
#: Until errors say otherwise, y may change by its slope times the distance. A forest's slopes are
#: too flat, so each feature's counts this many times.
_STEEPER = 2.0


class HeldOutErrors(NamedTuple):
    """Some training rows, as models that never saw them err. All is in standard deviations of y."""

    rows: Ints
    points: Floats
    errors: Floats
    #: The mean absolute error that the forest expects of each row.
    sizes: Floats
    #: The rows' `Scale`, which is a factor in those.
    factors: Floats


def _likeliest_factors(
    terms: Floats, held_out: HeldOutErrors, limits: Floats, guesses: Floats
) -> Floats:
    """Fit Laplace errors, whose variance is the noise's plus what `Doubt.at` makes of these terms.

    The prior is at the guesses. The result is relative to a first factor, that of the noise, which
    calibration sets.
    """
    noise, sizes = (NORMAL * held_out.sizes) ** 2, NORMAL * np.abs(held_out.errors)

    def loss_and_gradient(logs: Floats) -> tuple[float, Floats]:
        parts = terms * (guesses * np.exp(logs[1:] - logs[0]))
        reach = np.sqrt(parts[:, :-1].sum(axis=1)) / limits + 1e-12
        variances = noise + (limits * np.tanh(reach)) ** 2 + parts[:, -1]
        ratios = sizes / np.sqrt(np.exp(logs[0]) * variances)
        loss = np.sum(ratios + (logs[0] + np.log(variances)) / 2)
        parts[:, :-1] *= (np.tanh(reach) * (1 - np.tanh(reach) ** 2) / reach)[:, None]
        slopes = (1 - ratios) / (2 * variances) @ parts
        gradient = np.append(np.sum(1 - ratios) / 2 - slopes.sum(), slopes)
        return loss + logs @ logs / (2 * _PRIOR_SPREAD**2), gradient + logs / _PRIOR_SPREAD**2

    start, bounds = np.zeros(1 + len(guesses)), optimize.Bounds(-20, 20)
    logs = optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds).x
    return guesses * np.exp(np.round(logs[1:] - logs[0], 2))


def _line_through(X: Floats, points: Floats) -> tuple[Floats, float]:
    """Return a ridge line with its intercept last, and the spread of its leave-one-out errors."""
    step = math.ceil(len(X) / _MOST_ROWS)
    ridge = RidgeCV(_PENALTIES).fit(X[::step], points[::step])
    return np.append(ridge.coef_, ridge.intercept_), math.sqrt(-ridge.best_score_)


@dataclass(frozen=True)
class Doubt(Stored, stored_as="Doubt"):
    """It reads standardized features, and gives standard deviations of y."""

    features: Ints
    slopes: Floats
    #: Whether the last feature is the spread of unknown labels' effects: see `TableFeatures`.
    has_labels: bool
    #: Those features of some training rows, and the positions of the rows.
    rows: Floats
    positions: Ints
    #: Each training row's fold. Its neighbours are the rows of the other folds.
    folds: Ints
    #: The predictions' line, and their spread about it.
    line: Floats
    bend: float
    mean_size: float
    #: Distances count more where the noise is larger, up to this size: a large shop's are large.
    most_size: float
    #: The median squared distance in all features at once. The forest has learned that much.
    usual: float = 0.0
    #: One for each feature, for all at once, and for unknown labels. None if there are no errors.
    factors: Floats | None = None
    #: The doubt levels off at this many times what a line leaves of the predictions, and the widest
    #: member's at this many times that.
    most_bend: float = 1.5
    #: The members take from this share of it to that one. Calibration rows are seldom far from the
    #: data, so even the narrowest member takes some.
    shares: tuple[float, float] = (0.5, 3.5)
    search: Search = field(default_factory=Search)

    @classmethod
    def of(cls, sample: Sample, held_out: HeldOutErrors, *, has_labels: bool, seed: int) -> "Doubt":
        """Learn from the training rows' standardized features."""
        rng = np.random.default_rng(seed)
        X = sample.X[held_out.rows]
        targets = np.column_stack([held_out.points, held_out.points + held_out.errors])
        slopes = slopes_of(Sample(X, rounded(targets)), rng)
        if has_labels:
            slopes[-1] = 0.0
        features = np.flatnonzero(slopes) if slopes.any() else np.zeros(1, dtype=np.intp)
        splitter = Splitter.of(sample.n_rows, sample.clusters)
        if splitter.n_clusters == 1:
            splitter = Splitter.of(sample.n_rows, None)
        positions = rng.permutation(sample.n_rows)[:_MOST_ROWS].astype(np.int32)
        line, bend = _line_through(X, held_out.points)
        doubt = cls(
            features=features,
            slopes=slopes[features],
            has_labels=has_labels,
            rows=sample.X[np.ix_(positions, features)].astype(np.float32),
            positions=positions,
            folds=splitter.folds(min(5, splitter.n_clusters), seed),
            line=line,
            bend=bend,
            mean_size=float(held_out.sizes.mean()),
            most_size=_MOST_SIZE * float(held_out.sizes.mean()),
        )
        return doubt._fitted(X, held_out) if doubt.mean_size else doubt

    def _fitted(self, X: Floats, held_out: HeldOutErrors) -> "Doubt":
        distances = self._squared_distances(X, held_out.rows)
        usual = float(np.median(distances[:, -1]))
        least = self.mean_size / 100 * held_out.factors / held_out.factors.mean()
        sizes = np.maximum(held_out.sizes, least)
        terms = self._terms(X, distances, sizes, usual)
        limits = self._limits(X, held_out.points, sizes)
        guesses = np.array([*(_STEEPER * self.slopes), 1.0, 1.0]) ** 2
        factors = _likeliest_factors(terms, held_out._replace(sizes=sizes), limits, guesses)
        return replace(self, usual=usual, factors=factors)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.rows, self.slopes, self.search)

    def _squared_distances(self, X: Floats, training_rows: Ints | None) -> Floats:
        X = X[:, self.features]
        if training_rows is None:
            return self._neighbours.squared_distances(X)
        squared = np.empty((len(X), X.shape[1] + 1))
        for fold, own in positions_by_code(self.folds[training_rows]).items():
            others = self.rows[self.folds[self.positions] != fold]
            # Among fewer rows, as many neighbours would lie further away than a new row's do.
            count = max(round(self.search.n_neighbours * len(others) / len(self.rows)), 1)
            search = replace(self.search, n_neighbours=count)
            neighbours = Neighbours(others if len(others) else self.rows, self.slopes, search)
            squared[own] = neighbours.squared_distances(X[own])
        return squared

    def _terms(self, X: Floats, distances: Floats, sizes: Floats, usual: float) -> Floats:
        """Return what each factor multiplies. Where the noise is large, so are y's changes."""
        joint = np.maximum(distances[:, -1] - usual, 0)
        terms = np.column_stack([distances[:, :-1], joint, self.has_labels * X[:, -1] ** 2])
        return terms * (np.minimum(sizes, self.most_size)[:, None] / self.mean_size) ** 2

    def _limits(self, X: Floats, points: Floats, sizes: Floats) -> Floats:
        """Return where the doubt from distances levels off.

        A model that found a line is trusted to go on along it. One that bends, or that stops where
        the line goes on, can be wrong by as much.
        """
        off_line = points - X @ self.line[:-1] - self.line[-1]
        return np.hypot(self.most_bend * np.hypot(self.bend, off_line), NORMAL * sizes) + 1e-12

    def at(self, X: Floats, points: Floats, sizes: Floats, training_rows: Ints | None) -> Floats:
        """Return the doubt about new rows, or about the training rows at these positions."""
        if self.factors is None:
            return np.zeros(len(X))
        terms = self._terms(X, self._squared_distances(X, training_rows), sizes, self.usual)
        of_distances = np.sqrt(terms[:, :-1] @ self.factors[:-1])
        limits = self._limits(X, points, sizes)
        of_labels = np.sqrt(terms[:, -1] * self.factors[-1])
        return np.hypot(limits * np.tanh(of_distances / limits), of_labels)

    def widening(
        self, X: Floats, points: Floats, sizes: Floats, training_rows: Ints | None
    ) -> Widening:
        """Return what the doubt adds to the errors' standard deviation."""
        noise = NORMAL * sizes
        doubt = self.at(X, points, sizes, training_rows)
        largest = self.most_bend * np.maximum(self._limits(X, points, sizes), doubt)
        # Knowing nothing, the error is the prediction's distance from a random training target.
        most = np.minimum(largest, np.hypot(1, points))
        amounts, most = np.hypot(noise, [doubt, most]) - noise
        return Widening(amounts[:, None], most[:, None], *self.shares, doubts=doubt)
