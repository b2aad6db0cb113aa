"""The stages of fitting the distribution of y around a point prediction (`ErrorModel.fit`).

In turn they estimate: how the residuals' size varies between rows; the conditional quantiles of
the rescaled residuals; the extra error where training rows are scarce; the marginal quantiles of
the rescaled residuals; and the conditional quantiles of y itself. `ErrorModel` then chooses the
weights with which these quantile estimates are averaged.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.error_model.adjacent import AdjacentRows, UnseenValues
from mapie_uacqr.ensembles.error_model.epistemic import (
    EpistemicUncertainty,
    HeldOutErrors,
    fit_linear_approximation,
)
from mapie_uacqr.ensembles.error_model.forest_settings import (
    ForestSettings,
    estimate_design_effect,
    make_target_forest,
    unexplained_fraction,
)
from mapie_uacqr.ensembles.error_model.mixture import ValidationRows
from mapie_uacqr.ensembles.error_model.scale import CategoricalFeatures, ErrorScale
from mapie_uacqr.ensembles.error_model.target_forest import TargetForest
from mapie_uacqr.ensembles.features.outliers import clip_unexplained_outliers
from mapie_uacqr.ensembles.features.targets import Scaling, round_standardized
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The quantile forest on the residuals splits on two outputs: the absolute residual times this
#: factor, and the signed residual. With a small factor the splits miss heteroscedasticity, and with
#: a large one they miss local bias.
ABS_RESIDUAL_WEIGHT = 2
#: The maximum number of rows to which the epistemic uncertainty is fitted. A smaller subsample has
#: too few rows from sparse regions, and a larger one costs time.
_MAX_EPISTEMIC_ROWS = 20_000


class TrainingRows(NamedTuple):
    """The rows from which the errors' distribution is learned, with held-out point predictions."""

    #: The standardized features, with the targets, sample weights and cluster IDs.
    sample: Sample
    #: Further features for the forests: the standardized point prediction in column 0, then
    #: measures of how much several models' predictions disagree, if there are several.
    derived: Floats
    #: The input of the forests: the standardized features, followed by features computed from the
    #: models' predictions.
    forest_inputs: Floats
    #: The held-out point predictions, on the same scale as the targets.
    points: Floats
    #: The mean and standard deviation by which y is standardized.
    y_scaling: Scaling
    categories: CategoricalFeatures

    @classmethod
    def from_parts(
        cls,
        sample: Sample,
        derived: Floats,
        points: Floats,
        y_scaling: Scaling,
        categories: CategoricalFeatures,
    ) -> "TrainingRows":
        """Bundle the training data, and append the prediction-based features `derived` to X."""
        return cls(sample, derived, np.hstack([sample.X, derived]), points, y_scaling, categories)


class ScaledResiduals(NamedTuple):
    """A fitted model of each row's relative error size, and the residuals divided by that size."""

    scale: ErrorScale
    #: The relative size s(x) of each training row's errors.
    row_scales: Floats
    #: The residuals divided by each row's relative error size, in the units of y. Outliers that no
    #: feature explains are clipped.
    values: Floats
    #: The residuals divided by each row's relative error size, winsorized, in standard deviations
    #: of y.
    standardized: Floats
    #: The mean absolute value of `standardized`.
    mean_abs: float
    #: `standardized` divided by `mean_abs`, so that the mean absolute value is one.
    normalized: Floats


class ResidualForest(NamedTuple):
    """The quantile forest fitted to held-out residuals, and by-products that later stages need."""

    trees: BaggedTrees
    #: The training residuals in each leaf, each divided by its row's relative error size.
    table: LeafTable
    #: Shape (n_rows, 2): the two outputs that the trees were grown on. They are the absolute
    #: residual times `ABS_RESIDUAL_WEIGHT`, and the signed residual, both rescaled.
    outputs: Floats
    #: Shape (n_trees, n_rows): whether each tree was grown without each row.
    out_of_bag: Bools
    #: The point predictions' mean absolute error, divided by that of always predicting the median.
    unexplained: float
    #: The design effect of the clusters on the mean residual. It is 1 for independent rows.
    design_effect: float


def fit_error_scale(training: TrainingRows) -> ScaledResiduals:
    """Estimate s(x), the relative size of each row's errors, and divide the residuals by it."""
    X, y_std = training.sample.X, training.y_scaling.spread
    residuals = training.sample.y - training.points
    errors = clip_unexplained_outliers(X, residuals) / y_std
    scale = ErrorScale.fit(training.derived[:, :2], errors, training.categories)
    row_scales = scale.predict(training.derived, (), np.arange(len(residuals)))
    scaled = clip_unexplained_outliers(X, residuals / row_scales)
    standardized = winsorized(scaled) / y_std
    mean_abs = float(np.abs(standardized).mean())
    normalized = round_standardized(standardized / (mean_abs or 1.0))
    return ScaledResiduals(scale, row_scales, scaled, standardized, mean_abs, normalized)


def fit_residual_forest(
    training: TrainingRows, residuals: ScaledResiduals, settings: ForestSettings, seed: int
) -> ResidualForest:
    """Fit a quantile forest to the residuals, each divided by its row's relative error size."""
    sample, inputs = training.sample, training.forest_inputs
    # Grow the trees on the absolute residual as well as the signed one. Residuals average about
    # zero everywhere, so splits on their mean alone would miss changes in their spread. The leaves
    # then store only the signed residuals, whose quantiles are wanted.
    abs_residuals = np.abs(residuals.normalized)
    outputs = np.column_stack([ABS_RESIDUAL_WEIGHT * abs_residuals, residuals.normalized])
    unexplained = unexplained_fraction(sample.y, sample.y - training.points)
    design_effect = estimate_design_effect(residuals.normalized, training.categories.clusters)
    trees = settings.make_residual_forest(inputs, unexplained, design_effect, seed)
    trees.grow(replace(sample, X=inputs, y=outputs), abs_residuals)
    table = trees.leaf_table(Sample(inputs, residuals.values, sample.weights))
    return ResidualForest(trees, table, outputs, trees.unseen(), unexplained, design_effect)


def _predict_out_of_bag(forest: ResidualForest, inputs: Floats, rows: Ints) -> Floats:
    """Predict training rows' absolute and signed residual out of bag: shape (len(rows), 2).

    The units are those of `forest.outputs`. `inputs` holds all training rows. A row that is in
    every tree's bag gets the mean output.
    """
    out_of_bag, mean = forest.out_of_bag[:, rows], forest.outputs[rows].mean(axis=0)
    X, total = inputs[rows].astype(np.float32), np.zeros((len(rows), len(mean)))
    for tree, unseen in zip(forest.trees.estimators_, out_of_bag, strict=True):
        total[unseen] += tree.tree_.predict(X[unseen]).reshape(-1, len(mean)) - mean
    return mean + total / np.maximum(out_of_bag.sum(axis=0), 1)[:, None]


def fit_adjacent_rows(
    training: TrainingRows, residuals: ScaledResiduals, n_numeric: int, seed: int
) -> tuple[AdjacentRows | None, UnseenValues | None]:
    """Find the feature, among the first `n_numeric`, along which residuals are most autocorrelated.

    Such a feature is often a numeric identifier. Return the training rows sorted by it, and a
    random-effects model for its values not seen in training. Both are None if no feature qualifies.
    The second is also None if no value repeats, or neighbouring values are as informative as ties.
    """
    sample, errors = training.sample, residuals.normalized
    adjacent = AdjacentRows.fit(replace(sample, X=sample.X[:, :n_numeric]), errors, seed)
    if adjacent is None:
        return None, None
    y = round_standardized(training.y_scaling.forward(winsorized(sample.y)))
    linear_fit, _ = fit_linear_approximation(sample.X, y)
    deviations = winsorized(y - sample.X @ linear_fit[:-1])
    return adjacent, UnseenValues.fit(adjacent, sample, errors, deviations, seed)


def fit_epistemic_uncertainty(
    training: TrainingRows,
    residuals: ScaledResiduals,
    forest: ResidualForest,
    unseen_values: UnseenValues | None,
    seed: int,
) -> EpistemicUncertainty:
    """Estimate how far errors exceed the size that `forest` predicts, where rows are scarce."""
    n_rows = training.sample.n_rows
    rows: Ints = np.arange(n_rows)[:: math.ceil(n_rows / _MAX_EPISTEMIC_ROWS)]
    scales = residuals.row_scales[rows]
    predicted = _predict_out_of_bag(forest, training.forest_inputs, rows)
    held_out = HeldOutErrors(
        rows,
        points=training.derived[rows, 0],
        errors=residuals.standardized[rows] * scales,
        mean_abs_errors=predicted[:, 0] / ABS_RESIDUAL_WEIGHT * residuals.mean_abs * scales,
        scales=scales,
    )
    has_categories = bool(training.categories.codes)
    return EpistemicUncertainty.fit(
        training.sample,
        held_out,
        has_categories=has_categories,
        seed=seed,
        unseen_values=unseen_values,
    )


def fit_marginal_quantiles(training: TrainingRows, residuals: ScaledResiduals) -> Floats:
    """Return the weighted quantiles of `residuals.values`, at levels 0, 0.001, ..., 1."""
    values, weights = residuals.values, training.sample.weights
    order = np.argsort(values)
    mass = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    return values[order][mass.searchsorted(np.linspace(0, mass[-1], 1001))]


def fit_target_forest(
    training: TrainingRows,
    residuals: ScaledResiduals,
    forest: ResidualForest,
    adjacent: AdjacentRows | None,
) -> TargetForest:
    """Fit a quantile forest to y itself, to complement the `forest` fitted to the residuals.

    With `adjacent`, the targets of each row's nearest training rows along one feature become
    further inputs.
    """
    sample = training.sample
    # The forest's leaves are larger the more of y is left unexplained. If the targets of nearby
    # training rows are inputs, they explain what the point predictions miss, so set the unexplained
    # fraction to zero to get the smallest leaves.
    unexplained = forest.unexplained if adjacent is None else 0.0
    return TargetForest.fit(
        make_target_forest(forest.trees, sample.n_rows, unexplained),
        replace(sample, X=training.forest_inputs),
        training.derived[:, 0],
        np.abs(residuals.normalized),
        adjacent,
    )


def describe_validation_rows(
    training: TrainingRows, residuals: ScaledResiduals, rows: Ints, limits: tuple[float, float]
) -> ValidationRows:
    """Return the targets, loss weights and clusters of some out-of-bag training rows.

    The pinball loss on these rows decides how the quantile estimates are weighted in their average.
    `rows` are positions among the training rows, and `limits` the lower and upper bound of y.
    """
    sample = training.sample
    # Weight each row's pinball loss by 1 / sqrt(its expected error size), so that the noisiest rows
    # do not dominate the loss.
    weights = residuals.row_scales[rows] ** -0.5
    if sample.weights is not None:
        weights = weights * sample.weights[rows]
    # If the rows are clustered and their error size depends on a category, assume panel data: a
    # time series per category, and a time window per cluster. Effects common to a period then make
    # the out-of-bag loss optimistic, so flag this to have the forests trusted less.
    shares_period_effects = bool(residuals.scale.category_effects) and sample.clusters is not None
    clusters = training.categories.clusters[rows]
    return ValidationRows(sample.y[rows], weights, clusters, limits, shares_period_effects)
