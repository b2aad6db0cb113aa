"""The leaf sizes and other settings of two quantile forests: on the residuals, and on y.

Where the point predictions explain little of y, the residuals are mostly noise, and only large
leaves give stable tail quantiles. Where they explain nearly everything, the residuals are a few
local biases, which only small leaves isolate. So leaves grow with the unexplained fraction of y.
They also grow with the design effect, because correlated rows carry less information each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES, BaggedTrees, features_per_split
from mapie_uacqr.utils.aliases import Floats, Ints

#: Leaf sizes rise linearly from their smallest to their largest value as the model's mean absolute
#: error, relative to that of always predicting the median, runs through this range. A lower range
#: blurs local biases, and a higher one fits noise.
_UNEXPLAINED_RANGE = (0.3, 0.8)
#: The `min_samples_leaf` of the quantile forest on the residuals, when the point predictions
#: explain most of y and when they explain little. Smaller leaves give noisy quantiles, and larger
#: ones smooth over heteroscedasticity.
_RESIDUAL_LEAF_SIZES = (3, 6)
#: The quantile forest on y has a minimum leaf size of this number or sqrt(n_rows / 3), whichever is
#: larger, before a reduction for well-predicted targets. Smaller leaves give noisy tail quantiles,
#: and larger ones mix rows with different distributions.
_MIN_TARGET_LEAF_SIZE = 20
#: The factors on the leaf size of the quantile forest on y, when the point predictions explain most
#: of y and when they explain little. Smaller factors give noisy quantiles, and larger ones blur a
#: strong signal.
_TARGET_LEAF_FACTORS = (0.35, 1.0)
#: With clustered rows, leaves are enlarged by the design effect (the number of rows that are as
#: informative as one independent row), up to this cap. With a lower cap, a leaf holds too few
#: clusters. A higher one leaves few splits, and a large cluster spans several leaves anyway.
_MAX_DESIGN_EFFECT = 24


def unexplained_fraction(y: Floats, residuals: Floats) -> float:
    """Return the mean absolute residual over the mean absolute deviation of y from its median."""
    deviation = np.abs(winsorized(y) - np.median(y)).mean()
    return round(float(np.abs(winsorized(residuals)).mean() / (deviation or 1.0)), 6)


def estimate_design_effect(errors: Floats, clusters: Ints) -> float:
    """Return the cluster-robust variance of the mean error over its variance under independence.

    This many rows carry the information of one independent row. The result is clipped to lie
    between 1 and `_MAX_DESIGN_EFFECT`.
    """
    centred = errors - errors.mean()
    effect = np.sum(np.bincount(clusters, centred) ** 2) / (centred @ centred or 1.0)
    return float(np.clip(effect, 1, _MAX_DESIGN_EFFECT))


class ForestSettings(NamedTuple):
    """The hyperparameters of the quantile forest on the residuals. The forest on y reuses them."""

    n_estimators: int
    #: The minimum leaf size. "auto" derives it from how much of y the point predictions leave
    #: unexplained, and from the clusters' design effect. An integer is multiplied by the design
    #: effect, and a float is a fraction of the rows.
    min_samples_leaf: Any = "auto"
    max_features: Any = "auto"
    #: The fraction of the features that each split tries if `max_features` is "auto". At least ten
    #: are tried where there are that many, and a smaller fraction of a wide table.
    feature_fraction: float = 1.0
    max_samples: int | None = MAX_SAMPLES
    n_jobs: int | None = None
    verbose: int = 0
    #: Whether the prediction model predicts a whole distribution. That distribution is then used
    #: alone, unless mixing in the forests clearly lowers the out-of-bag pinball loss.
    has_own_distribution: bool = False

    def make_residual_forest(
        self, inputs: Floats, unexplained: float, design_effect: float, seed: int
    ) -> BaggedTrees:
        """Return the unfitted quantile forest for the residuals.

        Its leaves grow with `unexplained`, the model's mean absolute error relative to that of
        always predicting the median, and with the clusters' `design_effect`.
        """
        leaf_size = self.min_samples_leaf
        if leaf_size == "auto":
            # Enlarge the leaves for clustered rows, which carry less information each. An error
            # shared by a cluster is noise however well the model predicts, so each unit of design
            # effect above 1 adds the leaf size that suits pure noise.
            extra = _RESIDUAL_LEAF_SIZES[-1] * (design_effect - 1)
            base = np.interp(unexplained, _UNEXPLAINED_RANGE, _RESIDUAL_LEAF_SIZES)
            leaf_size = round(base + extra)
        elif not isinstance(leaf_size, float):
            leaf_size = round(leaf_size * design_effect)
        max_features = self.max_features
        if max_features == "auto":
            per_split = features_per_split(inputs, self.feature_fraction)
            max_features = max(min(inputs.shape[1], 10), per_split)
        return BaggedTrees(
            self.n_estimators,
            min_samples_leaf=leaf_size,
            max_features=max_features,
            max_samples=self.max_samples,
            bootstrap=True,
            n_jobs=self.n_jobs,
            random_state=seed,
            verbose=self.verbose,
        )


def make_target_forest(
    residual_forest: BaggedTrees, n_rows: int, unexplained: float
) -> BaggedTrees:
    """Return the unfitted quantile forest for y: `residual_forest` with another leaf size.

    Both forests have the same seed and so draw the same bootstrap samples. A row that is out of bag
    for an ensemble member's tree in one forest is therefore out of bag in the other forest too.
    """
    rows_per_tree = min(n_rows, residual_forest.max_samples or n_rows)
    base = max(_MIN_TARGET_LEAF_SIZE, math.isqrt(rows_per_tree // 3))
    factor = np.interp(unexplained, _UNEXPLAINED_RANGE, _TARGET_LEAF_FACTORS)
    return clone(residual_forest).set_params(min_samples_leaf=round(base * factor))
