"""The weights with which the error model averages four estimates of the same quantile of y.

The estimates come from the residual forest (F), the marginal residual distribution (M), the target
forest (T) and the prediction model's own quantiles (O). Their average is::

    (1 - t) * [(1 - d) * (l * F + (1 - l) * M) + d * T] + t * O

`select_weights` finds l, d and t by a grid search on the out-of-bag pinball loss. `RowWeights`
multiplies the same formula out for prediction, with w = (1 - t) * d as the overall weight of T.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.estimates.loss import pinball_loss
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: The grid for the weight of the residual forest's leaf quantile against the marginal residual
#: distribution. Zero is left out so that the ensemble members differ even if the noise is
#: homoscedastic. A finer grid costs time and memory.
_LEAF_WEIGHTS = (1.0, 0.75, 0.5, 0.25)
#: The grid for the weight of the target forest. One is left out so that the members keep some of
#: the disagreement between the folds' point predictions.
_TARGET_FOREST_WEIGHTS = tuple(np.arange(10) / 10)
#: The grid for the weight of the prediction model's own quantiles. One is left out so that the
#: members, which all share those quantiles, still differ.
_OWN_WEIGHTS = tuple(np.arange(10) / 10)
#: Where a mixture must clearly beat a default mixture, this many standard errors of their
#: difference in loss are added to its loss. With fewer, sampling variation overturns the default.
#: With more, real gains are missed.
_PENALTY_STANDARD_ERRORS = 1.0


class Components(NamedTuple):
    """Four estimates of the same conditional quantile of y. Each has shape (n_rows,)."""

    #: The point prediction plus the rescaled quantile of the residuals in the row's leaves.
    residual_forest: Floats
    #: The point prediction plus the rescaled quantile of all residuals.
    marginal: Floats
    #: The quantile of the targets in the row's leaves of the target forest.
    target_forest: Floats
    #: The prediction model's own quantile. None if the model predicts no quantiles.
    own: Floats | None

    def average(self, leaf: Floats, target_forest: Floats, own: Floats) -> Floats:
        """Return the weighted average for each set of weights: shape (n_sets, n_rows).

        The arguments are l, d and t of this module's formula, each of shape (n_sets, 1).
        """
        mixed = (1 - target_forest) * (leaf * self.residual_forest + (1 - leaf) * self.marginal)
        mixed += target_forest * self.target_forest
        return mixed if self.own is None else (1 - own) * mixed + own * self.own


class MixtureWeights(NamedTuple):
    """The selected weights of the four quantile estimates that the error model averages."""

    #: The overall weight t of the prediction model's own quantiles.
    own: float
    #: The overall weight w of the target forest. The two residual-based estimates share 1 - w - t.
    target_forest: float
    #: The fraction l of the residual-based weight that goes to the residual forest. The marginal
    #: residual distribution gets the remainder.
    leaf: float
    #: The value of `leaf` in the best mixture without the target forest. It applies to rows that
    #: lie too far from the training rows to use the target forest.
    fallback_leaf: float


class RowWeights(NamedTuple):
    """The mixture weights of each row to be predicted, and the coefficients that follow.

    With point prediction mu, error scale s, and leaf and marginal residual quantiles R_x and R,
    the residual-based part of the mixture and the point prediction's part of O add up to::

        point_term(mu) + leaf_coefficient(s) * (R_x + marginal_term(R))

    In this form the leaf quantiles, of which there is one per row and tree, are multiplied once.
    """

    #: Shape (n_rows, 1): the weight l of the leaf quantile against the marginal residual quantile.
    leaf: Floats
    #: Shape (n_rows, 1): the overall weight w of the target forest.
    target_forest: Floats
    #: The overall weight t of the prediction model's own quantiles.
    own: float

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
        """Adapt the selected `MixtureWeights` to rows that may be unlike the training rows.

        As a row's `proximity` to the training rows falls from 1 to 0, the target forest's weight
        falls to zero and the leaf weight moves from `leaf` to `fallback_leaf`. `extrapolation` is
        the factor, at least 1, by which the row's error scale was extrapolated.
        """
        # Dividing by `extrapolation` lets only the marginal distribution grow with an extrapolated
        # scale. A leaf's bias would grow too, and move the interval off its point prediction.
        leaf_weights = fallback_leaf / extrapolation[:, None]
        leaf_weights += ((leaf - fallback_leaf) * proximity / extrapolation)[:, None]
        return cls(leaf_weights, target_forest * proximity[:, None], own)

    def point_term(self, points: Floats) -> Floats:
        """Return (1 - w) times the point predictions, which all but the target forest include."""
        return (1 - self.target_forest) * points

    def leaf_coefficient(self, scale: Floats) -> Floats:
        """Return the factor on a leaf's residual quantile, (1 - w - t) * l * scale: (n_rows, 1)."""
        return (1 - self.target_forest - self.own) * self.leaf * scale[:, None]

    def marginal_term(self, marginal_quantile: float) -> Floats:
        """Return (1 - l) / l times the marginal residual quantile, to add to a leaf's quantile."""
        return (1 / self.leaf - 1) * marginal_quantile


class ValidationRows(NamedTuple):
    """The out-of-bag rows on whose pinball loss the mixture weights are selected."""

    y: Floats
    #: Each row's weight in the loss.
    weights: Floats
    #: Each row's cluster ID. Standard errors treat the clusters as independent.
    clusters: Ints
    #: The lower and upper bound of y, infinite if there is none. Estimates are clipped to these
    #: bounds before the loss is computed, as the intervals that users get are.
    limits: tuple[float, float]
    #: Whether the rows are taken to be a panel of series with common period effects. Then the
    #: out-of-bag loss flatters the forests, because a tree that has not seen a cluster has seen
    #: the same period in other series.
    shares_period_effects: bool = False


def _first_minimum(losses: Floats, among: Bools) -> int:
    """Return the first position marked in `among` with the smallest loss, up to rounding error."""
    return int(np.where(among, np.round(losses / (losses.max() or 1), 9), np.inf).argmin())


def select_weights(
    components: dict[float, Components], rows: ValidationRows, *, has_own_distribution: bool
) -> MixtureWeights:
    """Return the weights with the smallest pinball loss, summed over the levels in `components`.

    Ties go to the mixture that relies most on the residual forest. In two cases there is a default
    mixture, which another must beat by a cluster-robust standard error:

    - If the prediction model has a whole distribution, the default is that distribution alone. It
      also wins ties.
    - Otherwise, if series share period effects, the default is the best mixture without the target
      forest, which can put the intervals of a large series far from its targets.
    """
    has_own = next(iter(components.values())).own is not None
    grid = list(product(_OWN_WEIGHTS if has_own else [0.0], _TARGET_FOREST_WEIGHTS, _LEAF_WEIGHTS))
    grid = [(1.0, 0.0, 1.0), *grid] if has_own_distribution else grid
    own, target, leaf = np.array(grid).T[..., None]
    by_row = np.zeros((len(grid), len(rows.y)))
    for level, each in components.items():
        estimates = np.clip(each.average(leaf, target, own), *rows.limits)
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
        target_forest=target[best].item() * (1 - own[best].item()),
        leaf=leaf[best].item(),
        fallback_leaf=leaf[fallback].item(),
    )
