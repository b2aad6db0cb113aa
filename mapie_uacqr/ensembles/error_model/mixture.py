"""The weights with which four estimates of the same conditional quantile of y are averaged.

The estimates come from a quantile forest on the residuals (F), the marginal residual distribution
(M), a quantile forest on y (T) and the prediction model's own quantiles (O). Their average is::

    (1 - t) * [(1 - d) * (l * F + (1 - l) * M) + d * T] + t * O

`RowWeights` holds this formula, multiplied out, with w = (1 - t) * d as the overall weight of T.
`select_weights` finds l, d and t by a grid search on the out-of-bag pinball loss.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.estimates.loss import pinball_loss
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The weights tried for a forest leaf's residual quantile, in its average with the quantile of all
#: residuals. Zero is left out so that the ensemble members differ even if the noise is
#: homoscedastic. A finer grid costs time and memory.
_LEAF_WEIGHTS = (1.0, 0.75, 0.5, 0.25)
#: The weights tried for the quantile forest on y, in its average with the residual-based estimates.
#: The weight 1 is left out so that the ensemble members keep some of the disagreement between the
#: cross-validation folds' point predictions.
_TARGET_FOREST_WEIGHTS = tuple(np.arange(10) / 10)
#: The weights tried for the prediction model's own quantiles, in their average with the forests'
#: estimates. The weight 1 is left out so that the ensemble members, which all share those
#: quantiles, still differ.
_OWN_WEIGHTS = tuple(np.arange(10) / 10)
#: Where a simple weighting of the quantile estimates is the default, such as using only the
#: prediction model's own distribution, another must lower the pinball loss by this many standard
#: errors to replace it. With fewer, sampling variation overturns the default. With more, real gains
#: are missed.
_PENALTY_STANDARD_ERRORS = 1.0


class Components(NamedTuple):
    """Four estimates of the same conditional quantile of y. Each has shape (n_rows,)."""

    #: The point prediction plus the quantile of the residuals in the row's forest leaves, rescaled
    #: to the row's error size.
    residual_forest: Floats
    #: The point prediction plus the quantile of all residuals, rescaled to the row's error size.
    marginal: Floats
    #: The estimate of a quantile forest that is fitted to y itself.
    target_forest: Floats
    #: The prediction model's own quantile. None if the model predicts no quantiles.
    own: Floats | None


class MixtureWeights(NamedTuple):
    """The weights with which four estimates of a conditional quantile of y are averaged."""

    #: The weight of the prediction model's own quantile in the averaged quantile estimate.
    own: float
    #: The overall weight of the quantile forest on y. The two residual-based estimates share what
    #: this weight and `own` leave.
    target_forest: float
    #: The weight of the residual quantile in a row's forest leaves, in its average with the
    #: quantile of all residuals.
    leaf: float
    #: For rows far from the training rows: the weight of the residual quantile in a row's forest
    #: leaves, in its average with the quantile of all residuals. It is selected with the quantile
    #: forest on y left out, because that forest cannot extrapolate and is not used for such rows.
    fallback_leaf: float


class RowWeights(NamedTuple):
    """Each row's weights for averaging several estimates of a quantile of y.

    Let mu be the point prediction, s the row's relative error size, R_x the residual quantile in a
    forest leaf, and R that of all residuals. Apart from the forest on y, and from the distance of
    the model's own quantile from mu, the average is::

        point_term(mu) + leaf_coefficient(s) * (R_x + marginal_term(R))

    In this form the leaf quantiles, of which there is one per row and tree, are multiplied once.
    """

    #: Shape (n_rows, 1): the weight of a forest leaf's residual quantile, in its average with the
    #: quantile of all residuals.
    leaf: Floats
    #: Shape (n_rows, 1): the weight of the quantile forest on y in the averaged quantile estimate.
    target_forest: Floats
    #: The weight of the prediction model's own quantile in the averaged quantile estimate.
    own: float | Floats

    @classmethod
    def from_proximity(
        cls,
        proximity: Floats,
        extrapolation: Floats,
        *,
        leaf: float,
        fallback_leaf: float,
        target_forest: float,
        own: float,
    ) -> "RowWeights":
        """Adapt the weights of the averaged quantile estimates to rows unlike the training rows.

        As a row's `proximity` to the training rows falls from 1 to 0, the weight of the quantile
        forest on y falls from `target_forest` to zero, and that of a leaf's residual quantile moves
        from `leaf` to `fallback_leaf`. `extrapolation`, at least 1, is the factor by which the
        row's predicted error size is extrapolated beyond the training range.
        """
        # Both residual quantiles, the leaf's and that of all residuals, are later multiplied by the
        # row's predicted error size. The leaf's includes a local bias, which an extrapolated size
        # would magnify until the interval left its point prediction. Dividing the leaf's weight by
        # `extrapolation` cancels that growth.
        leaf_weights = fallback_leaf / extrapolation[:, None]
        leaf_weights += ((leaf - fallback_leaf) * proximity / extrapolation)[:, None]
        return cls(leaf_weights, target_forest * proximity[:, None], own)

    def point_term(self, points: Floats) -> Floats:
        """Return the point predictions times their weight in an average of quantile estimates.

        The weight is 1 minus that of the quantile forest on y, because every other estimate in the
        average has the form point prediction + offset.
        """
        return (1 - self.target_forest) * points

    def leaf_coefficient(self, scale: Floats | float) -> Floats:
        """Return what a leaf's residual quantile is multiplied by to estimate a quantile of y.

        That estimate is a weighted average of several. The factor, of shape (n_rows, 1), is the
        leaf's weight in the average, times the row's relative error size `scale`, by which the
        residuals were divided.
        """
        return (1 - self.target_forest - self.own) * self.leaf * scale

    def marginal_term(self, marginal_quantile: Floats | float) -> Floats:
        """Return the amount to add to a leaf's residual quantile to mix in that of all residuals.

        It is (1 - l) / l * `marginal_quantile`, where l is the leaf's weight. The sum, times l, is
        then the weighted average of the two quantiles.
        """
        return (1 / self.leaf - 1) * marginal_quantile

    def average(self, estimates: Components) -> Floats:
        """Return each row's weighted average of the `estimates` of one quantile of y."""
        of_residuals = estimates.residual_forest + self.marginal_term(estimates.marginal)
        mixed = self.leaf_coefficient(1.0) * of_residuals
        mixed += self.target_forest * estimates.target_forest
        return mixed if estimates.own is None else mixed + self.own * estimates.own


class ValidationRows(NamedTuple):
    """The out-of-bag rows whose pinball loss decides how the quantile estimates are weighted."""

    y: Floats
    #: Each row's weight in the pinball loss: its sample weight, reduced for noisy rows.
    weights: Floats
    #: Each row's cluster ID. Standard errors treat the clusters as independent.
    clusters: Ints
    #: The lower and upper bound of y, infinite if there is none. Estimates are clipped to these
    #: bounds before the loss is computed, as the intervals that users get are.
    limits: tuple[float, float]
    #: Whether the rows are taken to be several time series with effects common to each period. The
    #: out-of-bag loss is then optimistic, because a tree has seen a held-out period in other
    #: series, so the forests' quantile estimates are given less weight.
    shares_period_effects: bool = False


def _first_minimum(losses: Floats, among: Bools) -> int:
    """Return the first position marked in `among` with the smallest loss, up to rounding error."""
    return int(np.where(among, np.round(losses / (losses.max() or 1), 9), np.inf).argmin())


def select_weights(
    components: dict[float, Components], rows: ValidationRows, *, has_own_distribution: bool
) -> MixtureWeights:
    """Return the weights for averaging the quantile estimates that minimize the pinball loss.

    The loss is summed over the quantile levels that key `components`. Ties go to the weighting that
    relies most on the quantile forest on the residuals. In two cases there is a default weighting,
    which another must beat by a cluster-robust standard error:

    - If the prediction model has a whole distribution, the default is that distribution alone. It
      also wins ties.
    - Otherwise, if series share period effects, the default is the best weighting without the
      quantile forest on y, which can put the intervals of a large series far from its targets.
    """
    has_own = next(iter(components.values())).own is not None
    grid = list(product(_OWN_WEIGHTS if has_own else [0.0], _TARGET_FOREST_WEIGHTS, _LEAF_WEIGHTS))
    grid = [(1.0, 0.0, 1.0), *grid] if has_own_distribution else grid
    own, target, leaf = np.array(grid).T[..., None]
    candidates = RowWeights(leaf, target * (1 - own), own)
    by_row = np.zeros((len(grid), len(rows.y)))
    for level, each in components.items():
        estimates = np.clip(candidates.average(each), *rows.limits)
        by_row += pinball_loss(rows.y - estimates, level) * rows.weights
    losses, without_target = by_row.sum(axis=1), target[:, 0] == 0
    if has_own_distribution or rows.shares_period_effects:
        default = 0 if has_own_distribution else _first_minimum(losses, among=without_target)
        excess = pd.DataFrame((by_row - by_row[default]).T).groupby(rows.clusters).sum().to_numpy()
        losses += _PENALTY_STANDARD_ERRORS * np.sqrt(len(excess)) * excess.std(axis=0)
    best = _first_minimum(losses, among=np.ones(len(losses), dtype=bool))
    fallback = _first_minimum(losses, among=without_target & (own[:, 0] == own[best]))
    return MixtureWeights(
        own=own[best].item(),
        target_forest=candidates.target_forest[best].item(),
        leaf=leaf[best].item(),
        fallback_leaf=leaf[fallback].item(),
    )
