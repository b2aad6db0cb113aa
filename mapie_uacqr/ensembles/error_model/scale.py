"""The error scale s(x): a multiplicative model of the size of each row's residual.

Residuals are divided by s(x) before a quantile forest is fitted to them, so that rows whose errors
differ by orders of magnitude can share a leaf. Up to a constant::

    s(x) = [f(point prediction) * g(models' disagreement) * prod_j exp(b_j[category j of x])] ** p

Here f and g are linear functions, and b_j holds shrunken effects of the j-th categorical feature.
The factors are fitted one after another by maximizing a Laplace likelihood, and each is kept only
if it clearly raises the likelihood. The power p, from 0.5 to 1, damps the factors and leaves the
remaining heteroscedasticity to the forest.

The "covariates" of this module are the point prediction (column 0) and the standard deviation of
further predictions, such as those of a blend's models (column 1, if there are several), both in
standard deviations of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The size of a row's errors is modelled as a product of factors. A factor is kept only if it
#: raises the mean log-likelihood, times the number of clusters, by this much. A lower minimum
#: admits spurious factors, and a higher one misses real ones in small samples.
_MIN_LOG_LIKELIHOOD_GAIN = 3.0
#: How many intercepts are tried, on a geometric grid, when the size of the errors is fitted as a
#: linear function of a covariate. A coarser grid fits worse, and a finer one costs time.
_N_INTERCEPTS = 12
#: The largest intercept tried when the size of the errors is fitted as a linear function of a
#: covariate, in multiples of the line's rise over the training range. A lower limit cannot fit a
#: mild trend, and a higher one spends grid points on lines that are nearly flat.
_MAX_INTERCEPT = 4.0
#: The grid for the shrinkage constant k. A category's effect on the log error size, if estimated
#: from n clusters, is multiplied by n / (n + k). A small k overfits rare categories, and a large k
#: erases real differences.
_SHRINKAGE_CONSTANTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
#: Residuals are divided by a power of their fitted size before a forest learns them. The power
#: rises linearly through `_POWER_RANGE` as the standard deviation of the log sizes runs through
#: `_LOG_STD_RANGE`. Too low a power leaves differences in size too large for the forest to learn.
#: Too high a power imposes the multiplicative model of size where it fits badly.
_POWER_RANGE = (0.5, 1.0)
_LOG_STD_RANGE = (1.5, 2.2)
#: A category's effect on the error size is noisy if it rests on few clusters. So the fitted size is
#: damped by an exponent of at most 1 - this number / (mean number of clusters per category). A
#: smaller number trusts noisy effects, and a larger one damps real ones.
_POWER_DISCOUNT = 0.5


def _laplace_loss(abs_errors: Floats, log_scales: Floats) -> float:
    """Return the mean negative Laplace log-likelihood of errors with these relative log scales.

    A common factor on all scales is profiled out, and an additive constant is dropped.
    """
    return round(float(np.log(np.mean(abs_errors * np.exp(-log_scales))) + log_scales.mean()), 9)


@dataclass(frozen=True)
class LinearFactor(Stored, stored_as="SizeLine"):
    """One factor in a multiplicative model of a row's error size, linear in one covariate.

    The factor is (intercept + u) / (intercept + 1), where u runs from 0 at `start` to 1 at `stop`.
    It is constant before `start`, and keeps rising beyond `stop`.
    """

    #: The covariate: 0 for the point prediction, 1 for the standard deviation of several models'
    #: predictions.
    column: int
    #: The error size is modelled as linear in one covariate. This is the end of that covariate's
    #: training range at which the errors are smallest.
    start: float
    #: The end of the covariate's training range at which the errors are largest.
    stop: float
    #: The fitted error size at the least noisy end of the covariate's training range, in multiples
    #: of its rise from there to the other end.
    intercept: float

    @classmethod
    def fit(cls, covariates: Floats, column: int, abs_errors: Floats) -> "LinearFactor | None":
        """Fit the errors' size as a rising or falling line in one covariate, by maximum likelihood.

        Return None if the covariate in `column` is constant.
        """
        low, high = float(covariates[:, column].min()), float(covariates[:, column].max())
        grid = []
        for start, stop in [(low, high), (high, low)] if low < high else []:
            rises = (covariates[:, column] - start) / (stop - start)
            smallest = np.quantile(rises[rises > 0], 0.01)
            intercepts = np.geomspace(smallest, _MAX_INTERCEPT, _N_INTERCEPTS)
            grid += [cls(column, start, stop, intercept) for intercept in intercepts.tolist()]
        return min(
            grid,
            key=lambda factor: _laplace_loss(abs_errors, factor.log_factor(covariates)),
            default=None,
        )

    def log_factor(self, covariates: Floats, power: float = 1.0) -> Floats:
        """Return the log of this linear factor in each row's error size, raised to `power`.

        A power below 1 leaves part of the trend for a forest on the residuals to learn. It is not
        applied past the noisier end of the training range, because forests cannot extrapolate.
        """
        rises = np.maximum((covariates[:, self.column] - self.start) / (self.stop - self.start), 0)
        logs = np.log((self.intercept + rises) / (self.intercept + 1))
        return np.where(logs > 0, logs, power * logs)


class _CategoryEffects(NamedTuple):
    """The effects of one categorical feature on the logarithm of a row's error size."""

    #: Shape (n_categories,): each category's effect, estimated from all training rows.
    by_category: Floats
    #: Shape (n_rows,): the effect of each row's category, estimated without the row's cluster.
    held_out: Floats


def _fit_category_effects(
    abs_errors: Floats, codes: Ints, n_categories: int, clusters: Ints
) -> _CategoryEffects:
    """Estimate each category's log mean absolute error, shrunk towards zero.

    `abs_errors` must have mean one. The amount of shrinkage maximizes the leave-one-cluster-out
    Laplace likelihood.
    """
    cells, _ = pd.factorize(clusters.astype(np.int64) * n_categories + codes)
    # Errors within a cluster are correlated, so weight the rows such that a cluster counts as one
    # observation of each category in it.
    weights = cluster_weights(cells)
    counts = np.round(np.bincount(codes, weights, n_categories))
    weighted = weights * abs_errors
    totals, own = np.bincount(codes, weighted, n_categories), np.bincount(cells, weighted)
    others = np.where(totals[codes] > own[cells] * (1 + 1e-9), totals[codes] - own[cells], 0)

    def shrunken_logs(total: Any, count: Any, shrinkage: float) -> Floats:
        # A category whose errors are all zero gets one more error of average size, to avoid log 0.
        means = np.where(total > 0, total / np.maximum(count, 1), 1 / (count + 1))
        return np.log(means) * count / (count + shrinkage)

    grid = (
        _CategoryEffects(
            shrunken_logs(totals, counts, k), shrunken_logs(others, counts[codes] - 1, k)
        )
        for k in _SHRINKAGE_CONSTANTS
    )
    return min(grid, key=lambda effects: _laplace_loss(abs_errors, effects.held_out))


class CategoricalFeatures(NamedTuple):
    """The categorical features of the training rows, and the rows' clusters."""

    #: For each categorical feature, each row's category code. An unknown category has code -1.
    codes: list[Ints]
    #: For each categorical feature, the number of categories, plus one for unknown categories.
    n_categories: list[int]
    #: Each row's cluster ID, counted from 0. Without clusters, each row has an ID of its own.
    clusters: Ints


@dataclass(frozen=True)
class ErrorScale(Stored, stored_as="ErrorScale"):
    """The fitted error scale: each row's error size relative to the noisiest training row's."""

    #: The factors of the error size that are linear in the point prediction, or in the standard
    #: deviation of several models' predictions.
    linear_factors: list[LinearFactor]
    #: Each category's effect on the log error size, keyed by the position of the categorical
    #: feature. Features without a clear effect are absent. An array's last entry is for unknown
    #: categories.
    category_effects: dict[int, Floats]
    #: Each training row's sum of category effects on the log error size, estimated without the
    #: row's own cluster.
    held_out_effects: Floats
    #: The exponent, from 0.5 to 1, that damps the fitted error size, leaving the remaining
    #: heteroscedasticity for a forest to learn.
    power: float = 1.0
    #: The constant subtracted from the log error size, so that the noisiest training row has size
    #: 1.
    log_normalizer: float = 0.0

    @classmethod
    def fit(
        cls, covariates: Floats, errors: Floats, categories: CategoricalFeatures
    ) -> "ErrorScale":
        """Model the size of held-out errors as a product of factors, fitted one after another.

        Each factor is fitted to the errors divided by the earlier factors.
        """
        log_scales, held_out = np.zeros(len(errors)), np.zeros(len(errors))
        if not errors.any():
            return cls([], {}, held_out.astype(np.float32))
        abs_errors, n_clusters = np.abs(errors), categories.clusters.max() + 1.0

        def improves_fit(log_factors: Floats) -> bool:
            required = _laplace_loss(abs_errors, log_scales) - _MIN_LOG_LIKELIHOOD_GAIN / n_clusters
            return _laplace_loss(abs_errors, log_scales + log_factors) < required

        def rescaled_errors() -> Floats:
            rescaled = abs_errors * np.exp(-log_scales)
            return rescaled / np.mean(rescaled)

        factors, effects = [], {}
        for column in range(covariates.shape[1]):
            factor = LinearFactor.fit(covariates, column, rescaled_errors())
            if factor is not None and improves_fit(logs := factor.log_factor(covariates)):
                factors.append(factor)
                log_scales += logs
        features = zip(categories.codes, categories.n_categories, strict=True)
        for column, (codes, n) in enumerate(features):
            found = _fit_category_effects(rescaled_errors(), codes % n, n, categories.clusters)
            if improves_fit(found.held_out):
                effects[column] = found.by_category
                log_scales += found.held_out
                held_out += found.held_out
        n_known = max((categories.n_categories[column] - 1 for column in effects), default=0)
        max_power = 1 - _POWER_DISCOUNT * min(n_known / n_clusters, 1)
        power = float(min(np.interp(log_scales.std(), _LOG_STD_RANGE, _POWER_RANGE), max_power))
        return cls(factors, effects, held_out.astype(np.float32), power, power * log_scales.max())

    def extrapolation_factor(self, covariates: Floats) -> Floats:
        """Return the factor by which each row's error size is extrapolated past the training range.

        The factor is one for rows whose `covariates` lie within that range, and never less.
        """
        logs = (np.maximum(factor.log_factor(covariates), 0) for factor in self.linear_factors)
        return np.exp(sum(logs, np.zeros(len(covariates))))

    def predict(
        self, covariates: Floats, codes: Sequence[Ints], training_rows: Ints | None
    ) -> Floats:
        """Return each row's error size relative to the noisiest training row's: (n_rows,).

        New rows need their category `codes`. Training rows, whose positions are passed as
        `training_rows`, get category effects that were estimated without their own cluster.
        """
        if training_rows is None:
            categorical = sum(each[codes[column]] for column, each in self.category_effects.items())
        else:
            categorical = self.held_out_effects[training_rows].astype(float)
        linear = sum(
            (factor.log_factor(covariates, self.power) for factor in self.linear_factors),
            np.zeros(len(covariates)),
        )
        return np.exp(linear + self.power * categorical - self.log_normalizer)
