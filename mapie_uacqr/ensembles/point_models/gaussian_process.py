"""A Gaussian process with a Matérn 3/2 kernel and a length scale for each feature."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, optimize

from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: Rows that choose the length scales, that carry the basis functions, and that weigh them.
_TUNING_ROWS = 600
_CENTRES = 1200
_MOST_ROWS = 20_000
_EVALUATIONS = 25
_STIFFNESS = 64
_ROWS_PER_BLOCK = 128


def _distances(A: Floats, B: Floats) -> Floats:
    squared = A @ (-2 * B.T)
    squared += np.einsum("ij,ij->i", A, A)[:, None]
    squared += np.einsum("ij,ij->i", B, B)
    return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)


def _kernel(A: Floats, B: Floats) -> Floats:
    kernel = np.empty((len(A), len(B)))
    for start in range(0, len(A), _ROWS_PER_BLOCK):
        distance = _distances(A[start : start + _ROWS_PER_BLOCK], B)
        np.multiply(1 + distance, np.exp(-distance), out=kernel[start : start + _ROWS_PER_BLOCK])
    return kernel


def surprise(logs: Floats, X: Floats, y: Floats, pull: float) -> tuple[float, Floats]:
    """Return minus the log posterior and its gradient.

    `logs` are those of the signal's variance, the noise's, and each feature's inverse length. The
    prior draws the lengths together with precision `pull`.
    """
    (signal, noise), scaled = np.exp(logs[:2]), X * np.exp(logs[2:])
    distance = _distances(scaled, scaled)
    decay = signal * np.exp(-distance)
    kernel = (1 + distance) * decay
    root = linalg.cholesky(kernel + noise * np.eye(len(y)), lower=True, check_finite=False)
    inverse, _ = linalg.lapack.dpotri(root, lower=True)
    inverse = inverse + np.tril(inverse, -1).T
    fitted, apart = inverse @ y, logs[2:] - logs[2:].mean()
    excess = inverse - np.outer(fitted, fitted)
    pairs = excess * decay
    lengths = (scaled * (pairs @ scaled)).sum(axis=0) - pairs.sum(axis=1) @ scaled**2
    value = (y @ fitted + pull * apart @ apart) / 2 + np.log(np.diag(root)).sum()
    variances = [np.vdot(excess, kernel) / 2, noise * np.trace(excess) / 2]
    return value, np.concatenate([variances, lengths + pull * apart])


def _tuned(X: Floats, y: Floats) -> tuple[Floats, float]:
    """Return each feature's inverse length, and the ratio of the noise to the signal."""
    n_rows, n_features = X.shape
    start = np.array([0.5, -2.0, *[-0.5 - np.log(n_features) / 2] * n_features])
    # All folds share the lengths. With few rows for each, free ones would flatter the folds.
    pull = max(1.0, 50 * n_features / n_rows) ** 2
    # A prior far stiffer than the likelihood would stall the search. So the search sees the
    # lengths' differences magnified, until the two are alike.
    shrink = 1 - min(1.0, math.sqrt(_STIFFNESS / pull))

    def drawn_together(values: Floats) -> Floats:
        return values - np.append([0, 0], shrink * (values[2:] - values[2:].mean()))

    def objective(searched: Floats) -> tuple[float, Floats]:
        value, gradient = surprise(drawn_together(searched), X, y, pull)
        return value, drawn_together(gradient)

    found = optimize.minimize(
        objective,
        start,
        method="L-BFGS-B",
        jac=True,
        bounds=[(-4, 5), (-8, 1), *[(-8, 3)] * n_features],
        options={"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS, "ftol": 1e-4},
    )
    logs = drawn_together(found.x)
    return np.exp(logs[2:]), float(np.exp(logs[1] - logs[0]))


@dataclass(frozen=True)
class Process(Stored, stored_as="Process"):
    """The posterior mean without each fold, on basis functions that all folds share."""

    inverse_lengths: Floats
    centres: Floats
    #: Shape (n_centres, n_folds).
    coefficients: Floats

    @classmethod
    def of(cls, X: Floats, y: Floats, weights: Floats, folds: Ints, seed: int) -> "Process":
        """Fit standardized features and targets."""
        # In this order, any first rows are a sample by weight.
        order = np.argsort(np.random.default_rng(seed).exponential(size=len(y)) / weights)
        inverse_lengths, noise = _tuned(X[order[:_TUNING_ROWS]], y[order[:_TUNING_ROWS]])
        centres, used = X[order[:_CENTRES]] * inverse_lengths, order[:_MOST_ROWS]

        def sums(fold: int) -> tuple[Floats, Floats]:
            rows = used[folds[used] == fold]
            root = np.sqrt(weights[rows])
            basis = _kernel(X[rows] * inverse_lengths, centres) * root[:, None]
            return basis.T @ basis, basis.T @ (y[rows] * root)

        each = [sums(fold) for fold in range(folds.max() + 1)]
        gram, moment = (reduce(np.add, parts) for parts in zip(*each, strict=True))
        gram = gram + noise * _kernel(centres, centres)
        gram.flat[:: len(gram) + 1] += 1e-10 * np.trace(gram) / len(gram)
        solved = [
            linalg.cho_solve(
                linalg.cho_factor((gram - g).T, lower=True, overwrite_a=True, check_finite=False),
                moment - m,
            )
            for g, m in each
        ]
        return cls(inverse_lengths, centres, np.column_stack(solved))

    def predict(self, X: Floats) -> Floats:
        """Return shape (n_rows, n_folds)."""
        blocks = np.array_split(X * self.inverse_lengths, -(-len(X) // _ROWS_PER_BLOCK))
        return np.vstack([_kernel(block, self.centres) @ self.coefficients for block in blocks])
