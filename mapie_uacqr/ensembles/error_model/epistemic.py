"""Epistemic uncertainty: how wrong the point prediction may be where training rows are scarce.

The variance of a row's error is modelled as sigma(x)**2 + e(x)**2. The noise level sigma(x) comes
from a forest fitted to held-out residuals, and the epistemic standard deviation e(x) is given by::

    e(x)**2 = (L(x) * tanh(D(x) / L(x)))**2 + r(x)**2 * c_new * v(x)
    D(x)**2 = r(x)**2 * (sum_j c_j * d_j(x)**2 + c_joint * max(d(x)**2 - median(d**2), 0))

======  =====================================================================================
d_j, d  The distance from the training rows in feature j, and jointly (`neighbours.py`).
v       The variance of the random effects, for a category or a numeric identifier that training
        lacked, and else 0.
r       The row's noise level relative to the average, up to a cap.
L       The level at which the distance-based part saturates. It is low if the point
        predictions are nearly linear in the features.
c       Coefficients, fitted to held-out errors by maximum a posteriori estimation.
======  =====================================================================================

Features are standardized. Predictions and errors are in standard deviations of y.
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
from mapie_uacqr.ensembles.error_model.adjacent import UnseenValues
from mapie_uacqr.ensembles.error_model.neighbours import Neighbours, SearchSettings, estimate_slopes
from mapie_uacqr.ensembles.features.targets import round_standardized
from mapie_uacqr.ensembles.forests.placement import Widening
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The standard deviation of a centred normal distribution over its mean absolute value.
STD_PER_MEAN_ABS = math.sqrt(math.pi / 2)
#: The maximum number of training rows used to measure a row's distance from the data, and to test
#: how linear the predictions are. With fewer, well-covered regions look sparse. More slow down
#: every prediction.
_MAX_REFERENCE_ROWS = 4096
#: The standard deviation of the normal prior on the logarithm of each coefficient that turns a
#: squared distance from the training rows into error variance. A tight prior overrules the held-out
#: errors, and a loose one lets a few errors decide a coefficient.
_PRIOR_LOG_STD = 3.0
#: The epistemic variance has one coefficient per feature, for the squared distance from the
#: training rows in that feature. This is the prior correlation between their logarithms. It lets a
#: coefficient borrow strength from the others if no held-out row is isolated in its feature. At
#: zero, such a coefficient stays at its prior median, and even a nearly exact model gets very wide
#: intervals. With a high value, intervals under-cover in gaps of the data along such a feature.
_PRIOR_CORRELATION = 0.3
#: The shape parameter of the Lomax likelihood of the absolute held-out errors, by which the
#: epistemic variance is fitted. It bounds an outlier's influence at about this many times that of a
#: typical error. With a large value, a few gross errors widen every interval. With a small one, the
#: large errors in sparse regions, which the fit is meant to capture, are discounted as outliers.
_TAIL_INDEX = 20.0
#: The error variance is fitted as f * noise variance + epistemic variance, and this is the lower
#: bound on f. It is below one because the noise variance is estimated from residuals, which include
#: epistemic error. The epistemic variance is afterwards divided by f, so a bound near zero lets it
#: explode. A bound near one leaves it too small, and intervals under-cover far from the data.
_MIN_NOISE_FACTOR = 0.4
#: The epistemic uncertainty is proportional to a row's noise level, up to this multiple of the
#: average noise level. A lower cap under-covers noisy rows far from the data, and a higher one
#: inflates intervals that are wide already.
_MAX_RELATIVE_NOISE = 2.5
#: The ridge penalties tried when the point predictions are regressed on the features, to measure
#: how linear the model is. Without the smallest, an exactly linear model would look nonlinear.
#: Without the largest, wide tables would be overfitted.
_RIDGE_PENALTIES = (1e-6, 1e-3, 1.0, 100.0)
#: The prior guess of the prediction error at some distance from the training rows is this factor
#: times the slope of y along the feature times the distance. The factor exceeds one because the
#: slopes come from forests, which underestimate them. Too small a factor under-covers in gaps of
#: the data that no held-out row lies in, and too large a one over-widens intervals there.
_SLOPE_INFLATION = 2.0


class HeldOutErrors(NamedTuple):
    """The held-out predictions and errors of some training rows, in standard deviations of y."""

    #: The positions of these rows among all training rows.
    rows: Ints
    #: The standardized point predictions.
    points: Floats
    #: The signed errors: the target minus the point prediction.
    errors: Floats
    #: Each row's expected absolute error, predicted out of bag by a forest fitted to the residuals.
    mean_abs_errors: Floats
    #: Each row's unitless relative error size, by which residuals are divided before a forest is
    #: fitted to them. `mean_abs_errors` already includes this factor.
    scales: Floats


def _maximize_posterior(
    terms: Floats, held_out: HeldOutErrors, saturation: Floats, prior_medians: Floats
) -> Floats:
    """Return the maximum a posteriori coefficient of each column of `terms` in the error variance.

    The absolute errors are modelled as Lomax, a heavy-tailed version of the exponential
    distribution, with a squared scale proportional to noise + epistemic variance. The epistemic
    part is linear in `terms`, except that the standard deviation from all but the last column
    levels off at `saturation`. The coefficients have log-normal priors, which are correlated except
    for the last. A factor on the noise variance is fitted too. The coefficients are returned
    relative to that factor, since calibration sets the overall width.
    """
    noise_variances = (STD_PER_MEAN_ABS * held_out.mean_abs_errors) ** 2
    abs_errors = STD_PER_MEAN_ABS * np.abs(held_out.errors)
    correlations = np.eye(1 + len(prior_medians))
    correlations[1:-1, 1:-1] += _PRIOR_CORRELATION * (1 - correlations[1:-1, 1:-1])
    precision = np.linalg.inv(_PRIOR_LOG_STD**2 * correlations)

    def loss_and_gradient(logs: Floats) -> tuple[float, Floats]:
        # logs[0] is the log of the factor that multiplies the noise variance. logs[1:] holds, for
        # each column of `terms`, the log of the ratio of its coefficient to the prior median.
        parts = terms * (prior_medians * np.exp(logs[1:] - logs[0]))
        unsaturated = np.sqrt(parts[:, :-1].sum(axis=1)) / saturation + 1e-12
        saturated = np.tanh(unsaturated)
        variances = noise_variances + (saturation * saturated) ** 2 + parts[:, -1]
        ratios = abs_errors / np.sqrt(np.exp(logs[0]) * variances)
        log_tails = (_TAIL_INDEX + 1) * np.log1p(ratios / _TAIL_INDEX)
        loss = np.sum(log_tails + (logs[0] + np.log(variances)) / 2)
        influences = 1 - (_TAIL_INDEX + 1) * ratios / (_TAIL_INDEX + ratios)
        parts[:, :-1] *= (saturated * (1 - saturated**2) / unsaturated)[:, None]
        derivatives = influences / (2 * variances) @ parts
        gradient = np.append(influences.sum() / 2 - derivatives.sum(), derivatives)
        return loss + logs @ precision @ logs / 2, gradient + precision @ logs

    start = np.zeros(1 + len(prior_medians))
    bounds = [(math.log(_MIN_NOISE_FACTOR), 20)] + [(-20, 20)] * len(prior_medians)
    logs = optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds).x
    return prior_medians * np.exp(np.round(logs[1:] - logs[0], 2))


def fit_linear_approximation(X: Floats, points: Floats) -> tuple[Floats, float]:
    """Regress the point predictions on the features by ridge regression.

    Return the coefficients with the intercept last, and the root mean square leave-one-out error.
    """
    step = math.ceil(len(X) / _MAX_REFERENCE_ROWS)
    ridge = RidgeCV(_RIDGE_PENALTIES).fit(X[::step], points[::step])
    return np.append(ridge.coef_, ridge.intercept_), math.sqrt(-ridge.best_score_)


@dataclass(frozen=True)
class EpistemicUncertainty(Stored, stored_as="Doubt"):
    """A fitted model of the point prediction's error as a function of distance from the data.

    Its methods take standardized features `X`, standardized point predictions `points`, and the
    `mean_abs_errors` that a forest fitted to the residuals predicts. For training rows they also
    take the positions `training_rows`, and then measure distances to the rows of other folds only.
    Errors and results are in standard deviations of y.
    """

    #: The positions of the features along which distances from the training rows are measured.
    feature_indices: Ints
    #: The root mean square slope of y along each of the features in `feature_indices`.
    slopes: Floats
    #: Whether the table has categorical features. The last column of X is then 0 for known
    #: categories, and for a category unseen in training the standard deviation of the category
    #: effects: see `TableFeatures`.
    has_categories: bool
    #: The training rows to which distances are measured: a subsample, with only the columns in
    #: `feature_indices`.
    reference_rows: Floats
    #: The positions of `reference_rows` among all training rows.
    reference_positions: Ints
    #: Each training row's cross-validation fold. Its distance from the data is measured to the
    #: other folds only, since it would otherwise be its own nearest neighbour.
    folds: Ints
    #: The coefficients of a linear regression of the point predictions on X, intercept last.
    linear_fit: Floats
    #: The root mean square deviation of the point predictions from a linear fit on the features.
    #: The less linear the model, the more epistemic uncertainty it can get far from the data.
    nonlinearity: float
    #: The average noise level: the expected absolute error, averaged over the training rows.
    average_abs_error: float
    #: The epistemic uncertainty is proportional to a row's mean absolute error up to this cap.
    max_abs_error: float
    #: The training rows' median squared distance to their nearest neighbour, in all features at
    #: once. Only a row's excess over it adds epistemic uncertainty, since errors at ordinary
    #: distances already count as noise.
    median_squared_distance: float = 0.0
    #: The coefficients of the epistemic variance: one for the squared distance from the training
    #: rows in each feature, one for that in all features at once, and one for categories unseen in
    #: training. None if all held-out errors are zero.
    coefficients: Floats | None = None
    #: Far from the data, the epistemic standard deviation levels off at about this multiple of the
    #: predictions' deviation from a linear fit. Ensemble members scale it up by varying amounts, to
    #: at most this same multiple of the level reached. A lower multiple under-covers far from the
    #: data, and a higher one gives needlessly wide intervals.
    saturation_factor: float = 1.5
    #: Each ensemble member widens its interval by the epistemic uncertainty times its own factor
    #: from this range. The minimum is positive so that intervals widen far from the data even if
    #: UACQR-P selects the narrowest member, as it may when no calibration row lies there. A low
    #: maximum limits what calibration can add, and a high one leaves large gaps between members.
    multiplier_range: tuple[float, float] = (0.5, 3.5)
    search: SearchSettings = field(default_factory=SearchSettings)
    #: The random-effects model of a numeric identifier, such as a customer number. It adds variance
    #: for rows whose identifier was not seen in training. None if no feature behaves like one.
    unseen_values: UnseenValues | None = None

    @classmethod
    def fit(
        cls,
        sample: Sample,
        held_out: HeldOutErrors,
        *,
        has_categories: bool,
        seed: int,
        unseen_values: UnseenValues | None = None,
    ) -> "EpistemicUncertainty":
        """Fit how the held-out errors grow with the distance from the other training rows.

        `sample` holds the standardized features of all training rows.
        """
        rng = np.random.default_rng(seed)
        X = sample.X[held_out.rows]
        targets = np.column_stack([held_out.points, held_out.points + held_out.errors])
        slopes = estimate_slopes(Sample(X, round_standardized(targets)), rng)
        if has_categories:
            # The last column flags categories unseen in training, and has its own variance term.
            # Give it zero weight in the distance from the training rows.
            slopes[-1] = 0.0
        features = np.flatnonzero(slopes) if slopes.any() else np.zeros(1, dtype=np.intp)
        splitter = Splitter.from_clusters(sample.n_rows, sample.clusters)
        if splitter.n_clusters == 1:
            splitter = Splitter.from_clusters(sample.n_rows, None)
        positions = rng.permutation(sample.n_rows)[:_MAX_REFERENCE_ROWS].astype(np.int32)
        linear_fit, nonlinearity = fit_linear_approximation(X, held_out.points)
        average_error = float(held_out.mean_abs_errors.mean())
        model = cls(
            feature_indices=features,
            slopes=slopes[features],
            has_categories=has_categories,
            reference_rows=sample.X[np.ix_(positions, features)].astype(np.float32),
            reference_positions=positions,
            folds=splitter.folds(min(5, splitter.n_clusters), seed),
            linear_fit=linear_fit,
            nonlinearity=nonlinearity,
            average_abs_error=average_error,
            max_abs_error=_MAX_RELATIVE_NOISE * average_error,
            unseen_values=unseen_values,
        )
        return model._fit_coefficients(X, held_out) if average_error else model

    def _fit_coefficients(self, X: Floats, held_out: HeldOutErrors) -> "EpistemicUncertainty":
        """Return a copy that has learned how the error variance grows with distance from the data.

        `X` holds the features of the rows in `held_out`.
        """
        distances = self._squared_distances(X, held_out.rows)
        median = float(np.median(distances[:, -1]))
        # Raise each row's expected absolute error to a small positive minimum, because an error
        # variance of zero would make the likelihood that is maximized here degenerate.
        floor = self.average_abs_error / 100 * held_out.scales / held_out.scales.mean()
        floored = np.maximum(held_out.mean_abs_errors, floor)
        coefficients = _maximize_posterior(
            self._variance_terms(X, distances, floored, median, held_out.rows),
            held_out._replace(mean_abs_errors=floored),
            self._saturation_levels(X, held_out.points, floored),
            prior_medians=np.array([*(_SLOPE_INFLATION * self.slopes), 1.0, 1.0]) ** 2,
        )
        return replace(self, median_squared_distance=median, coefficients=coefficients)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.reference_rows, self.slopes, self.search)

    def _squared_distances(self, X: Floats, training_rows: Ints | None) -> Floats:
        """Return each row's squared distances to the nearest training rows.

        There is one column for each feature in `feature_indices`, and a last column for the
        distance in all of them at once. Training rows, whose positions are passed as
        `training_rows`, are compared with other cross-validation folds only.
        """
        X = X[:, self.feature_indices]
        if training_rows is None:
            return self._neighbours.squared_distances(X)
        squared = np.empty((len(X), X.shape[1] + 1))
        for fold, in_fold in positions_by_code(self.folds[training_rows]).items():
            others = self.reference_rows[self.folds[self.reference_positions] != fold]
            # A training row's distances are averaged over neighbours from the other folds only,
            # which are sparser than all rows. Use proportionally fewer neighbours, so that these
            # distances are comparable to those of a new row.
            count = max(round(self.search.n_neighbours * len(others) / len(self.reference_rows)), 1)
            search = replace(self.search, n_neighbours=count)
            neighbours = Neighbours(
                others if len(others) else self.reference_rows, self.slopes, search
            )
            squared[in_fold] = neighbours.squared_distances(X[in_fold])
        return squared

    def _variance_terms(
        self,
        X: Floats,
        distances: Floats,
        mean_abs_errors: Floats,
        median: float,
        training_rows: Ints | None,
    ) -> Floats:
        """Return the terms whose weighted sum is the epistemic variance: (n_rows, n_terms).

        The terms are the squared distance from the training rows in each feature, the excess over
        `median` of that in all features at once, and the variance of the effects of unseen
        categories and identifiers. All are multiplied by the square of the row's noise level
        relative to the average, since y tends to change faster where it is noisier.
        """
        joint = np.maximum(distances[:, -1] - median, 0)
        of_effects = self.has_categories * X[:, -1] ** 2
        if (unseen := self.unseen_values) is not None:
            of_effects = of_effects + unseen.effect_variance * unseen.is_unseen(X, training_rows)
        terms = np.column_stack([distances[:, :-1], joint, of_effects])
        return (
            terms
            * (np.minimum(mean_abs_errors, self.max_abs_error)[:, None] / self.average_abs_error)
            ** 2
        )

    def _saturation_levels(self, X: Floats, points: Floats, mean_abs_errors: Floats) -> Floats:
        """Return the limit that each row's epistemic standard deviation approaches far from data.

        A prediction model that is linear on the training rows is trusted to extrapolate. So the
        limit grows with the predictions' overall deviation from a linear fit, and with the row's
        own deviation, as when trees predict a constant where the trend continues. It is at least
        the standard deviation of the row's noise.
        """
        deviations = points - X @ self.linear_fit[:-1] - self.linear_fit[-1]
        nonlinearity = self.saturation_factor * np.hypot(self.nonlinearity, deviations)
        return np.hypot(nonlinearity, STD_PER_MEAN_ABS * mean_abs_errors) + 1e-12

    def _epistemic_std(
        self, X: Floats, mean_abs_errors: Floats, saturation: Floats, training_rows: Ints | None
    ) -> Floats:
        """Return each row's epistemic standard deviation.

        The part that grows with the distance from the training rows levels off at `saturation`.
        """
        if self.coefficients is None:
            return np.zeros(len(X))
        distances = self._squared_distances(X, training_rows)
        terms = self._variance_terms(
            X, distances, mean_abs_errors, self.median_squared_distance, training_rows
        )
        from_distances = np.sqrt(terms[:, :-1] @ self.coefficients[:-1])
        from_categories = np.sqrt(terms[:, -1] * self.coefficients[-1])
        return np.hypot(saturation * np.tanh(from_distances / saturation), from_categories)

    def widening(
        self, X: Floats, points: Floats, mean_abs_errors: Floats, training_rows: Ints | None
    ) -> Widening:
        """Return how much the epistemic uncertainty adds to each error's standard deviation.

        The increase is sqrt(sigma**2 + e**2) - sigma, for noise level sigma and epistemic standard
        deviation e. The result also holds e itself, and a cap on the increase.
        """
        noise_std = STD_PER_MEAN_ABS * mean_abs_errors
        saturation = self._saturation_levels(X, points, mean_abs_errors)
        std = self._epistemic_std(X, mean_abs_errors, saturation, training_rows)
        # Cap the epistemic standard deviation at the error expected if the features said nothing:
        # the root mean square distance from the prediction to a random training target. As y is
        # standardized, that is hypot(1, points).
        max_std = np.minimum(
            self.saturation_factor * np.maximum(saturation, std), np.hypot(1, points)
        )
        amounts, max_amounts = np.hypot(noise_std, [std, max_std]) - noise_std
        return Widening(
            amounts[:, None], max_amounts[:, None], *self.multiplier_range, epistemic_std=std
        )
