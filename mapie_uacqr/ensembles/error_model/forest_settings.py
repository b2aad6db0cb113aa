"""How the two forests are set: above all, how many rows their leaves hold."""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES, BaggedTrees, features_per_split
from mapie_uacqr.utils.aliases import Floats, Ints

#: Where a model explains little, its errors are noise, and only large leaves give steady tails.
#: Where it explains nearly all, they are a few local faults, which only small leaves set apart.
#: So leaves grow as the unexplained share of y's spread runs from the first to the second of these.
_UNEXPLAINED = (0.3, 0.8)
#: The rows in a leaf of residuals, at those two shares.
_IN_A_LEAF = (3, 6)
#: A leaf of y has this many rows, or the root of a third of their number if that is more. Its tails
#: are the estimates, so it needs more rows than one whose residuals are pulled together.
_IN_A_LEAF_OF_Y = 20
#: The factor on that, at those two shares.
_FACTORS_OF_Y = (0.35, 1.0)
#: A larger cluster spreads over several leaves.
_MOST_ROWS_WORTH_ONE = 24


def unexplained_share(y: Floats, residuals: Floats) -> float:
    """Return the mean error over that of a constant."""
    of_constant = np.abs(winsorized(y) - np.median(y)).mean()
    return round(float(np.abs(winsorized(residuals)).mean() / (of_constant or 1.0)), 6)


def design_effect(errors: Floats, clusters: Ints) -> float:
    """Return how many of these rows say as much as one independent row."""
    centred = errors - errors.mean()
    effect = np.sum(np.bincount(clusters, centred) ** 2) / (centred @ centred or 1.0)
    return float(np.clip(effect, 1, _MOST_ROWS_WORTH_ONE))


class ForestSettings(NamedTuple):
    """The arguments of the forest on the residuals."""

    n_estimators: int
    #: With "auto", it depends on how much the model explains.
    min_samples_leaf: Any = "auto"
    max_features: Any = "auto"
    #: The share of the features that "auto" tries, where there are more than ten.
    feature_share: float = 1.0
    max_samples: int | None = MAX_SAMPLES
    n_jobs: int | None = None
    verbose: int = 0
    #: Whether the model's own tails are of a whole distribution, and count unless the forests gain.
    starts_from_tails: bool = False

    def on_residuals(
        self, inputs: Floats, unexplained: float, rows_worth_one: float, seed: int
    ) -> BaggedTrees:
        """Return that forest, not yet grown."""
        leaf = self.min_samples_leaf
        if leaf == "auto":
            # What a cluster's rows share is noise, however much the model explains.
            shared = _IN_A_LEAF[-1] * (rows_worth_one - 1)
            leaf = round(np.interp(unexplained, _UNEXPLAINED, _IN_A_LEAF) + shared)
        elif not isinstance(leaf, float):
            leaf = round(leaf * rows_worth_one)
        max_features = self.max_features
        if max_features == "auto":
            some = features_per_split(inputs, self.feature_share)
            max_features = max(min(inputs.shape[1], 10), some)
        return BaggedTrees(
            self.n_estimators,
            min_samples_leaf=leaf,
            max_features=max_features,
            max_samples=self.max_samples,
            bootstrap=True,
            n_jobs=self.n_jobs,
            random_state=seed,
            verbose=self.verbose,
        )


def on_y(on_residuals: BaggedTrees, n_rows: int, unexplained: float) -> BaggedTrees:
    """Return a forest like the other one, with larger leaves.

    The same seed draws the same rows, so a row is out of bag for both halves of a member.
    """
    leaf = max(_IN_A_LEAF_OF_Y, math.isqrt(min(n_rows, on_residuals.max_samples or n_rows) // 3))
    factor = np.interp(unexplained, _UNEXPLAINED, _FACTORS_OF_Y)
    return clone(on_residuals).set_params(min_samples_leaf=round(leaf * factor))
