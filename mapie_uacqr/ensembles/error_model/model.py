"""The error model, which turns point predictions into estimates of conditional quantiles.

For a row x with point prediction mu(x), the quantile of y at level q is estimated by::

    Q(q | x) = (1 - w - t) * [mu(x) + s(x) * (l * R(q | x) + (1 - l) * R(q))]
               + w * T(q | x) + t * O(q | x) + z(q) * W(x)

========  ===================================================================================
s(x)      The error scale (`scale.py`). A scaled residual is (y - mu(x)) / s(x).
R(q | x)  The quantile of the scaled residuals in the leaves of x in the residual forest, a
          quantile regression forest (Meinshausen, 2006).
R(q)      The quantile of all scaled residuals: the marginal residual distribution.
T(q | x)  The quantile by the target forest, a quantile forest on y (`target_forest.py`).
O(q | x)  The prediction model's own quantile, if it has any (`estimates/tails.py`).
l, w, t   Mixture weights that minimize the out-of-bag pinball loss (`mixture.py`). The first two
          are adjusted for rows unlike the training rows.
z(q)      The standard normal quantile.
W(x)      The widening for epistemic uncertainty where training rows are scarce (`epistemic.py`).
========  ===================================================================================

Finally, an estimate next to a point mass of y is moved onto that point mass.

The baseline estimate pools the leaves of all trees. Ensemble member b uses tree b of each forest,
the point prediction of one cross-validation fold, and its own multiple of W(x).

"Training rows" are the rows that the error model is fitted to. Their point predictions must come
from models that were fitted without them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.ensembles.error_model import fitting
from mapie_uacqr.ensembles.error_model.epistemic import EpistemicUncertainty
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.mixture import Components, RowWeights, select_weights
from mapie_uacqr.ensembles.error_model.scale import CategoricalFeatures, ErrorScale
from mapie_uacqr.ensembles.error_model.target_forest import TargetForest
from mapie_uacqr.ensembles.features.targets import Scaling, robust_scaling, round_standardized
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.placement import Placement, SecondForest
from mapie_uacqr.estimates.curve import QuantileCurve, z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.tails import OwnTails, fit_spread_factor, look_up_quantile
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The quantile levels whose pinball loss decides how the quantile estimates are weighted in their
#: average, besides any levels that the prediction model estimates itself. More extreme levels make
#: the loss noisy, and more central ones say little about the ends of an interval.
_VALIDATION_LEVELS = (0.05, 0.95)
#: The maximum number of out-of-bag rows used to choose the weights with which the quantile
#: estimates are averaged. Fewer rows make the selection noisier, and more cost time and memory.
_MAX_VALIDATION_ROWS = 4000


class Predictions(NamedTuple):
    """The prediction models' outputs for some rows, from which quantiles of y are estimated."""

    #: Shape (n_rows,): the point predictions, in the units of y.
    point: Floats
    #: Shape (n_rows, n_folds): the prediction of each cross-validation fold's model, on the scale
    #: that the models were fitted on (for instance log y).
    by_fold: Floats
    #: Shape (n_rows, n_auxiliary): further predictions on the models' scale, such as those of each
    #: model in a blend, or a model's lower and upper quantile.
    auxiliary: Floats
    #: The transform from y to the scale that the models were fitted on. None is the identity.
    link: Link | None = None
    #: The two quantile levels that the first two columns of `auxiliary` estimate. None if those
    #: columns are not quantiles.
    tail_levels: Ends[float] | None = None
    #: The rows' category codes, one array for each categorical feature. Needed only for new rows,
    #: and only if the size of the errors depends on categories.
    category_codes: Sequence[Ints] = ()
    #: The prediction model's own quantile function for each row, if it predicts a distribution.
    curve: QuantileCurve | None = None

    def take(self, rows: Ints) -> "Predictions":
        """Select rows. For training rows only: `category_codes` and `curve` are not subset."""
        return self._replace(
            point=self.point[rows], by_fold=self.by_fold[rows], auxiliary=self.auxiliary[rows]
        )


def derive_features(predictions: Predictions, scaling: Scaling) -> Floats:
    """Return the features that are derived from the predictions, in standard deviations of y.

    Column 0 is the standardized point prediction. If `predictions.auxiliary` holds several further
    predictions, such as those of the models in a blend, column 1 is their standard deviation, and
    each further column is the difference between one auxiliary prediction and the point prediction.
    """
    points = predictions.by_fold.mean(axis=1)
    columns = [scaling.forward(points)]
    if predictions.auxiliary.shape[1] > 1:
        differences = (predictions.auxiliary - points[:, None]) / scaling.spread
        columns += [differences.std(axis=1), differences]
    return round_standardized(np.clip(np.column_stack(columns), -1e6, 1e6))


def _validation_rows(out_of_bag: Bools) -> Ints:
    """Return an evenly spaced subsample of the rows that are out of bag for at least one tree."""
    rows = np.flatnonzero(out_of_bag.any(axis=0))
    return rows[:: max(math.ceil(len(rows) / _MAX_VALIDATION_ROWS), 1)]


@dataclass(frozen=True)
class ErrorModel(Stored, stored_as="ScaledNoise"):
    """A fitted model of the conditional quantiles of y, given features and point predictions.

    It averages quantile estimates from a forest on held-out residuals, from all those residuals,
    from a forest on y, and from the prediction model itself if that has any. It moves the result
    outwards where training rows are scarce. The module's docstring has the formula and its symbols.
    """

    #: The quantile forest on the residuals, each divided by its row's relative error size.
    forest: Any
    #: The training residuals in each leaf of `forest`, each divided by its row's relative error
    #: size. They give the conditional residual quantiles R(q | x).
    table: LeafTable
    #: The mean and standard deviation by which y and its predictions are standardized.
    y_scaling: Scaling
    #: The model of each row's relative error size s(x), by which residuals are divided.
    scale: ErrorScale
    #: The model of epistemic uncertainty, which widens intervals where training rows are scarce.
    epistemic: EpistemicUncertainty
    #: The training rows' mean of abs(residual) / relative error size, in standard deviations of y.
    mean_abs_residual: float
    #: R(q): the quantiles of all residuals, each divided by its row's relative error size, at
    #: evenly spaced levels from 0 to 1.
    marginal_quantiles: Floats
    #: The values that many training targets equal exactly, such as zero.
    point_masses: PointMasses
    #: The weight l of the residual quantile in a row's forest leaves. The quantile of all residuals
    #: gets 1 - l, so a smaller weight shrinks noisy leaf quantiles more.
    leaf_weight: float = 1.0
    #: For rows far from the training rows: the weight of the residual quantile in a row's forest
    #: leaves, in its average with the quantile of all residuals. It is selected separately because
    #: the quantile forest on y is not used for such rows, so the leaves alone must supply the
    #: dependence on x.
    fallback_leaf_weight: float = 1.0
    #: The quantile forest on y, which gives T(q | x). None if it gets no weight in the averaged
    #: quantile estimate.
    target_forest: TargetForest | None = None
    #: The weight w of the quantile forest on y in the averaged quantile estimate, for rows close to
    #: the training rows.
    target_forest_weight: float = 0.0
    #: The weight t of the prediction model's own quantile in the averaged quantile estimate.
    own_quantile_weight: float = 0.0
    #: For a model that predicts a distribution: the factor by which that distribution is stretched
    #: around the point prediction, so that its 90% interval covers 90% of the held-out targets.
    own_spread_factor: float = 1.0
    #: For a model that predicts a distribution: the range of the further factors by which the
    #: ensemble members stretch that distribution. A narrow range leaves UACQR-P little room to
    #: calibrate, and a wide one leaves large gaps between members.
    own_multiplier_range: tuple[float, float] = (0.6, 1.4)
    #: `forest` predicts the absolute residual times this factor, and the signed residual. The
    #: factor is stored so that it can be divided out of the forest's predictions.
    abs_residual_weight: float = fitting.ABS_RESIDUAL_WEIGHT
    #: A distance in y, in multiples of a row's expected absolute error, with two uses. The quantile
    #: forest on y, which cannot extrapolate, fades out once a point prediction is this far from all
    #: training predictions. And a quantile estimate is rounded to a point mass of y only within
    #: this distance. Too small a value disables both the forest and the rounding, and too large a
    #: one pulls intervals towards past targets.
    relative_radius: float = 3.0

    @classmethod
    def fit(
        cls,
        features: Sample,
        held_out: Predictions,
        settings: ForestSettings,
        categories: CategoricalFeatures,
        seed: int,
        n_numeric: int,
    ) -> "ErrorModel":
        """Learn the distribution of y around the point prediction from held-out residuals.

        `features` holds the standardized features and the targets. `held_out` holds predictions
        for the same rows, by models that were fitted without them. The first `n_numeric` features
        are the numeric and date columns of the user's table.
        """
        scaling, seen = (
            robust_scaling(features.y),
            SeenTargets.from_targets(features.y, features.clusters),
        )
        derived, points = derive_features(held_out, scaling), held_out.by_fold.mean(axis=1)
        training = fitting.TrainingRows.from_parts(features, derived, points, scaling, categories)

        residuals = fitting.fit_error_scale(training)
        forest = fitting.fit_residual_forest(training, residuals, settings, seed)
        adjacent, unseen = fitting.fit_adjacent_rows(training, residuals, n_numeric, seed)
        model = cls(
            forest=forest.trees,
            table=forest.table,
            y_scaling=scaling,
            scale=residuals.scale,
            epistemic=fitting.fit_epistemic_uncertainty(training, residuals, forest, unseen, seed),
            mean_abs_residual=residuals.mean_abs,
            marginal_quantiles=fitting.fit_marginal_quantiles(training, residuals),
            point_masses=seen.point_masses,
        )
        target_forest = fitting.fit_target_forest(training, residuals, forest, adjacent)
        return model.fit_mixture(
            training,
            residuals,
            forest,
            target_forest,
            held_out,
            limits=(seen.lowest, seen.highest),
            has_own_distribution=settings.has_own_distribution,
        )

    def fit_mixture(
        self,
        training: fitting.TrainingRows,
        residuals: fitting.ScaledResiduals,
        forest: fitting.ResidualForest,
        target_forest: TargetForest,
        held_out: Predictions,
        *,
        limits: tuple[float, float],
        has_own_distribution: bool,
    ) -> "ErrorModel":
        """Return a copy with the weights for averaging the quantile estimates, chosen out of bag.

        `limits` are the lower and upper bound of y. If no row is out of bag, the quantile forest on
        the residuals keeps all the weight.
        """
        if not len(rows := _validation_rows(forest.out_of_bag)):
            return self
        model, held_out = self, held_out.take(rows)
        validation = fitting.describe_validation_rows(training, residuals, rows, limits)
        if has_own_distribution:
            model, held_out = self._fit_own_spread(held_out, validation.y)
        components = model.out_of_bag_components(
            target_forest, training, residuals, held_out, rows, forest.out_of_bag
        )
        weights = select_weights(components, validation, has_own_distribution=has_own_distribution)
        # With several time series that share an effect in each period, the out-of-bag loss rewards
        # forest leaves that have learned a past period's effect, which will not recur. So cap the
        # weight of a leaf's residual quantile, in favour of the quantile of all residuals.
        max_leaf_weight = forest.design_effect**-0.5 if validation.shares_period_effects else 1.0
        return replace(
            model,
            leaf_weight=min(weights.leaf, max_leaf_weight),
            fallback_leaf_weight=min(weights.fallback_leaf, max_leaf_weight),
            target_forest=target_forest if weights.target_forest else None,
            target_forest_weight=weights.target_forest,
            own_quantile_weight=weights.own,
        )

    def _fit_own_spread(self, held_out: Predictions, y: Floats) -> tuple["ErrorModel", Predictions]:
        """Estimate how far the prediction model's own distribution must be stretched to fit `y`.

        Return a copy with that factor, and `held_out` with a quantile function added that passes
        through the prediction model's 5% and 95% quantiles.
        """
        points, tails = held_out.by_fold, held_out.auxiliary[:, :2]
        model = replace(self, own_spread_factor=fit_spread_factor(y - points[:, 0], tails - points))
        return model, held_out._replace(curve=QuantileCurve(tails, z_scores(_VALIDATION_LEVELS)))

    def out_of_bag_components(
        self,
        target_forest: TargetForest,
        training: fitting.TrainingRows,
        residuals: fitting.ScaledResiduals,
        held_out: Predictions,
        rows: Ints,
        out_of_bag: Bools,
    ) -> dict[float, Components]:
        """Return, by quantile level, up to four out-of-bag estimates of that quantile of y.

        They come from the forest on the residuals, all residuals, the forest on y, and the
        prediction model itself, and serve to choose the weights of their average. `rows` are the
        positions of the training rows to estimate, and `held_out` their predictions.
        """
        tails, points = held_out.tail_levels, training.points[rows]
        levels = sorted({*_VALIDATION_LEVELS, *((tails.lower, tails.upper) if tails else ())})
        inputs, scale = training.forest_inputs[rows], residuals.row_scales[rows]
        present = np.ascontiguousarray(out_of_bag[:, rows].T)
        leaves = self.table.leaves(trees.apply(self.forest, inputs))
        of_residuals = self.table.pooled(leaves, levels, present)
        of_targets = target_forest.table.pooled(target_forest.leaves(inputs, rows), levels, present)
        own = self._own_quantile_term(held_out, scale, weight=1.0)
        return {
            level: Components(
                residual_forest=points + scale * of_residuals[:, column],
                marginal=points + scale * look_up_quantile(self.marginal_quantiles, level),
                target_forest=of_targets[:, column],
                own=None if own is None else points + own(level)[:, 0],
            )
            for column, level in enumerate(levels)
        }

    def _own_quantile_term(
        self, predictions: Predictions, scale: Floats, weight: float
    ) -> Callable[[float], Floats] | None:
        """Return the function q -> `weight` * (the model's q-quantile - its point prediction).

        The model is the prediction model, and the values have shape (n_rows, 1). They are its share
        of a weighted average of quantile estimates. Return None if it predicts no quantiles, or if
        `weight` is zero.
        """
        if predictions.tail_levels is None or not weight:
            return None
        if (curve := predictions.curve) is not None:
            points = predictions.by_fold.mean(axis=1, keepdims=True)
            return lambda q: (
                weight * self.own_spread_factor * (curve.quantiles_at_z(z_scores([q])) - points)
            )
        distances = predictions.auxiliary[:, :2] - predictions.by_fold
        return OwnTails.from_distances(
            predictions.tail_levels, distances, scale[:, None], self.marginal_quantiles, weight
        ).weighted_offset

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Precompute, for each row, everything that is needed to estimate any quantile of y.

        That is the row's forest leaves, its relative error size, the weights of the averaged
        estimates, and the widening for epistemic uncertainty. For training rows, pass their
        positions as `training_rows`, so that error sizes, nearest-neighbour and ridge features, and
        distances are computed without the row itself.
        """
        derived = derive_features(predictions, self.y_scaling)
        inputs, points = np.hstack([features, derived]), derived[:, 0]
        scale = self.scale.predict(derived, predictions.category_codes, training_rows)
        leaves = self.table.leaves(trees.apply(self.forest, inputs))
        relative_errors = (
            self.table.means(leaves, self.forest).mean(axis=1) / self.abs_residual_weight
        )
        mean_abs_errors = relative_errors * self.mean_abs_residual * scale
        extrapolation = self.scale.extrapolation_factor(derived)
        radii = self.relative_radius * mean_abs_errors / extrapolation

        target_leaves, proximity = None, np.zeros(len(scale))
        if self.target_forest is not None:
            target_leaves, proximity = self.target_forest.locate(
                inputs, points, radii, training_rows
            )
        # The quantile forest on the target uses, as features, the targets of the training rows with
        # the nearest values of a numeric identifier. For an identifier not seen in training, those
        # rows belong to other identifiers. So reduce that forest's weight according to how weakly
        # the residuals of neighbouring identifiers are correlated.
        if (unseen := self.epistemic.unseen_values) is not None:
            proximity[unseen.is_unseen(features, training_rows)] *= unseen.relative_correlation
        weights = RowWeights.from_proximity(
            proximity,
            extrapolation,
            leaf=self.leaf_weight,
            fallback_leaf=self.fallback_leaf_weight,
            target_forest=self.target_forest_weight,
            own=self.own_quantile_weight,
        )
        offsets, second_forest = predictions.by_fold, None
        if self.target_forest is not None and target_leaves is not None:
            offsets = weights.point_term(offsets)
            second_forest = SecondForest(
                self.target_forest.table, target_leaves, weights.target_forest
            )

        widening = self.epistemic.widening(features, points, mean_abs_errors, training_rows)
        # If the prediction model predicts a whole distribution, assume that this already includes
        # epistemic uncertainty. To avoid counting it twice, intervals are then widened for it only
        # in proportion to the weight that the other quantile estimates get.
        has_distribution = predictions.curve is not None
        # Cache the two functions of the quantile level that give the prediction model's own
        # quantile and the quantile of all residuals. The jackknife+-after-bootstrap calls them once
        # per new row, and each call computes the values of all rows.
        own_term = self._own_quantile_term(predictions, scale, self.own_quantile_weight)
        marginal_term = cache(
            lambda level: weights.marginal_term(look_up_quantile(self.marginal_quantiles, level))
        )
        return Placement(
            self.table,
            leaves,
            point=predictions.point,
            offsets=offsets,
            scale=weights.leaf_coefficient(scale[:, None]),
            widening=widening.rescale(
                self.y_scaling.spread, 1 - has_distribution * self.own_quantile_weight
            ),
            link=predictions.link,
            marginal_term=marginal_term,
            second_forest=second_forest,
            own_term=None if own_term is None else cache(own_term),
            own_multiplier_range=self.own_multiplier_range if has_distribution else None,
            point_masses=self.point_masses,
            max_snap_distance=self.y_scaling.spread * radii[:, None],
            relative_scales=np.minimum(scale, 1),
            fold_predictions=predictions.by_fold,
        )
