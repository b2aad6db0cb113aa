"""What each label adds to the target, beside the other columns."""

import numpy as np
from scipy import linalg

from ...support.aliases import Floats, Ints

_SWEEPS = 8


def _shrunk_means(codes: Ints, size: int, residuals: Floats, weights: Floats) -> Floats:
    """Pull each level's mean towards zero by as much as noise explains it: a random effect."""
    mass = np.bincount(codes, weights, size)
    means = np.bincount(codes, weights * residuals, size) / np.maximum(mass, 1e-300)
    n_levels, total = np.count_nonzero(mass), mass.sum()
    if n_levels < 2 or len(codes) <= n_levels:
        return np.zeros(size)
    noise = weights @ (residuals - means[codes]) ** 2 / (len(codes) - n_levels)
    signal = (mass @ means**2 - n_levels * noise) / total
    return means * mass / np.maximum(mass + noise / signal, 1e-300) if signal > 0 else 0 * means


def label_effects(
    numbers: Floats, labels: list[Ints], sizes: list[int], y: Floats, weights: Floats
) -> list[Floats]:
    """Fit y as a line in the standardized numbers plus an effect for each label, by backfitting."""
    design = np.column_stack([np.ones(len(y)), numbers])
    weighted = design * weights[:, None]
    factor = linalg.cho_factor(weighted.T @ design + np.eye(design.shape[1]))
    effects, residuals = [np.zeros(size) for size in sizes], y.copy()
    for _ in range(_SWEEPS):
        residuals -= design @ linalg.cho_solve(factor, weighted.T @ residuals)
        for j, codes in enumerate(labels):
            residuals += effects[j][codes]
            effects[j] = _shrunk_means(codes, sizes[j], residuals, weights)
            residuals -= effects[j][codes]
    return effects
