"""Gaussian process regression with a Matérn 3/2 kernel and one length scale per feature.

The kernel is k(a, b) = (1 + r) exp(-r), where r is the Euclidean distance between a and b after
each feature is multiplied by its inverse length scale. The hyperparameters maximize the marginal
likelihood of a subsample, under a prior that shrinks the log length scales towards their mean.

The posterior mean uses the subset-of-regressors approximation (Rasmussen and Williams, 2006,
chapter 8). With inducing points Z, sample weights W and noise-to-signal variance ratio s, the
prediction at x is k(x, Z) c, where

    c = (k(Z, X) W k(X, Z) + s k(Z, Z))^-1 k(Z, X) W y.

The products over X are sums over rows, so the fit without a fold subtracts that fold's terms.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, optimize

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The number of rows on which the Gaussian process's hyperparameters are tuned. Fewer give noisy
#: length scales, and the time grows with the cube of this number.
_TUNING_ROWS = 600
#: The maximum number of inducing points: the training rows on which the approximate Gaussian
#: process centres its kernel functions. Fewer oversmooth, and more slow fitting and prediction.
_MAX_INDUCING_POINTS = 1200
#: The maximum number of rows from which the Gaussian process's posterior mean is estimated. Fewer
#: make it noisier, and more cost time and memory.
_MAX_ROWS = 20_000
#: The limit on iterations and function evaluations in tuning the Gaussian process's kernel. Fewer
#: leave the hyperparameters near their starting values, and each costs a Cholesky factorization.
_MAX_EVALUATIONS = 25
#: The largest precision that the optimizer faces from the Gaussian prior that shrinks the kernel's
#: log length scales towards their mean. A stronger prior is kept, but the parameters are rescaled
#: to bring its curvature down to this value. Too large a value stalls the optimizer, and with too
#: small a value the length scales hardly move apart in the steps allowed.
_MAX_PRIOR_CURVATURE = 64
#: The number of rows of a kernel matrix that are computed at once. Smaller blocks add overhead, and
#: larger ones no longer fit in the processor's cache.
_ROWS_PER_BLOCK = 128


def _distances(A: Floats, B: Floats) -> Floats:
    """Return the Euclidean distances between the rows of A and of B: shape (len(A), len(B))."""
    squared = A @ (-2 * B.T)
    squared += np.einsum("ij,ij->i", A, A)[:, None]
    squared += np.einsum("ij,ij->i", B, B)
    return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)


def _kernel(A: Floats, B: Floats) -> Floats:
    """Return the Matérn 3/2 kernel matrix of rows already divided by the length scales."""
    kernel = np.empty((len(A), len(B)))
    for start in range(0, len(A), _ROWS_PER_BLOCK):
        distance = _distances(A[start : start + _ROWS_PER_BLOCK], B)
        np.multiply(1 + distance, np.exp(-distance), out=kernel[start : start + _ROWS_PER_BLOCK])
    return kernel


def negative_log_posterior(
    log_params: Floats, X: Floats, y: Floats, prior_precision: float
) -> tuple[float, Floats]:
    """Return the hyperparameters' negative log posterior, up to a constant, and its gradient.

    `log_params` holds the logarithms of the signal variance, the noise variance, and each feature's
    inverse length scale. The prior is Gaussian, with precision `prior_precision`, on the deviations
    of the log inverse length scales from their mean.
    """
    (signal, noise), scaled = np.exp(log_params[:2]), X * np.exp(log_params[2:])
    distance = _distances(scaled, scaled)
    decay = signal * np.exp(-distance)
    kernel = (1 + distance) * decay
    cholesky = linalg.cholesky(kernel + noise * np.eye(len(y)), lower=True, check_finite=False)
    inverse, _ = linalg.lapack.dpotri(cholesky, lower=True)
    inverse = inverse + np.tril(inverse, -1).T
    dual, deviations = inverse @ y, log_params[2:] - log_params[2:].mean()
    excess = inverse - np.outer(dual, dual)
    pairs = excess * decay
    length_gradient = (scaled * (pairs @ scaled)).sum(axis=0) - pairs.sum(axis=1) @ scaled**2
    value = (y @ dual + prior_precision * deviations @ deviations) / 2 + np.log(
        np.diag(cholesky)
    ).sum()
    variance_gradient = [np.vdot(excess, kernel) / 2, noise * np.trace(excess) / 2]
    return value, np.concatenate(
        [variance_gradient, length_gradient + prior_precision * deviations]
    )


def _tune_hyperparameters(X: Floats, y: Floats) -> tuple[Floats, float]:
    """Return MAP estimates of the inverse length scales and noise-to-signal variance ratio."""
    n_rows, n_features = X.shape
    start = np.array([0.5, -2.0, *[-0.5 - np.log(n_features) / 2] * n_features])
    # Shrink the kernel's log length scales towards their mean with a Gaussian prior, more strongly
    # when there are few rows per feature. They are tuned on rows of all cross-validation folds, so
    # if they overfitted, the out-of-fold errors would be too small.
    prior_precision = max(1.0, 50 * n_features / n_rows) ** 2
    # A strong prior on the differences between the kernel's log length scales would make the
    # problem ill-conditioned and stall L-BFGS. So the optimizer works on magnified differences, in
    # which the prior's curvature is at most `_MAX_PRIOR_CURVATURE`.
    shrink = 1 - min(1.0, math.sqrt(_MAX_PRIOR_CURVATURE / prior_precision))

    def shrink_length_scales(values: Floats) -> Floats:
        """Map the optimizer's parameters to the Gaussian process's log hyperparameters.

        The optimizer works on magnified differences between the log length scales, so those entries
        are shrunk towards their mean. The first two, the log signal and noise variances, are
        unchanged. The map is linear and symmetric, so it also maps the gradient back.
        """
        return values - np.append([0, 0], shrink * (values[2:] - values[2:].mean()))

    def objective(searched: Floats) -> tuple[float, Floats]:
        value, gradient = negative_log_posterior(
            shrink_length_scales(searched), X, y, prior_precision
        )
        return value, shrink_length_scales(gradient)

    optimum = optimize.minimize(
        objective,
        start,
        method="L-BFGS-B",
        jac=True,
        bounds=[(-4, 5), (-8, 1), *[(-8, 3)] * n_features],
        options={"maxfun": _MAX_EVALUATIONS, "maxiter": _MAX_EVALUATIONS, "ftol": 1e-4},
    )
    log_params = shrink_length_scales(optimum.x)
    return np.exp(log_params[2:]), float(np.exp(log_params[1] - log_params[0]))


@dataclass(frozen=True)
class GaussianProcess(Stored, stored_as="Process"):
    """Approximate Gaussian process regressions, one for each cross-validation fold.

    Each is fitted on the rows outside its fold. All share one kernel and one set of inducing
    points, the training rows on which the kernel functions are centred.
    """

    #: The inverse length scale of each feature: shape (n_features,).
    inverse_lengths: Floats
    #: The inducing points, multiplied by the inverse length scales: shape (n_centres, n_features).
    centres: Floats
    #: Shape (n_centres, n_folds). The model fitted without fold k predicts the sum, over inducing
    #: points z, of kernel(x, z) times z's coefficient in column k.
    coefficients: Floats

    @classmethod
    def fit(
        cls, X: Floats, y: Floats, weights: Floats, folds: Ints, seed: int
    ) -> "GaussianProcess":
        """Fit the posterior mean once per fold, on the rows outside that fold.

        X and y must be standardized. `folds` gives each row's fold, and `weights` its sample
        weight.
        """
        # Tuning, the inducing points and the final fit each use a random subsample of limited size.
        # Sort the rows by exponential variates divided by their weights, so that the first k rows
        # are a weighted sample without replacement for every k, and one order serves all three.
        order = np.argsort(np.random.default_rng(seed).exponential(size=len(y)) / weights)
        inverse_lengths, noise_ratio = _tune_hyperparameters(
            X[order[:_TUNING_ROWS]], y[order[:_TUNING_ROWS]]
        )
        centres, used = X[order[:_MAX_INDUCING_POINTS]] * inverse_lengths, order[:_MAX_ROWS]

        def normal_equation_terms(fold: int) -> tuple[Floats, Floats]:
            """Return one fold's terms k(Z, X) W k(X, Z) and k(Z, X) W y of the normal equations.

            k is the kernel, Z the inducing points, and X, y and W the fold's rows and weights.
            """
            rows = used[folds[used] == fold]
            root = np.sqrt(weights[rows])
            basis = _kernel(X[rows] * inverse_lengths, centres) * root[:, None]
            return basis.T @ basis, basis.T @ (y[rows] * root)

        by_fold = [normal_equation_terms(fold) for fold in range(folds.max() + 1)]
        gram, moment = (reduce(np.add, parts) for parts in zip(*by_fold, strict=True))
        gram = gram + noise_ratio * _kernel(centres, centres)
        gram.flat[:: len(gram) + 1] += 1e-10 * np.trace(gram) / len(gram)
        solved = [
            linalg.cho_solve(
                linalg.cho_factor((gram - g).T, lower=True, overwrite_a=True, check_finite=False),
                moment - m,
            )
            for g, m in by_fold
        ]
        return cls(inverse_lengths, centres, np.column_stack(solved))

    def predict(self, X: Floats) -> Floats:
        """Return the posterior mean of the fit without each fold: shape (n_rows, n_folds)."""
        blocks = np.array_split(X * self.inverse_lengths, -(-len(X) // _ROWS_PER_BLOCK))
        return np.vstack([_kernel(block, self.centres) @ self.coefficients for block in blocks])
