"""Out-of-bag estimates, which use only the trees whose bags exclude a given training row."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.forests.base import as_bagged
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Ints
from mapie_uacqr.utils.user_warnings import warn_user

#: Warn if more than this fraction of the rows is in every tree's bag, and so has no conformity
#: score. Ten trees leave about 1% of the rows unscored at random, which does no harm, so a much
#: lower limit would warn needlessly. A higher one would hide a biased set of scores.
_MAX_UNSCORED_FRACTION = 0.03


@dataclass(frozen=True)
class OutOfBag(Stored, stored_as="OutOfBag"):
    """For each training row of a forest, the trees that were fitted without that row.

    Out-of-bag quantiles are always computed here from the targets in the leaves, even for a model
    from the quantile-forest package, whose own `predict` is used otherwise.
    """

    #: The positions of the training rows that have at least one out-of-bag tree. Rows are missing
    #: only if there are few trees, or if the forest was fitted on a subset of a large table.
    rows: Ints
    #: Whether each of `rows` is out-of-bag for each tree: shape (n_trees, len(rows)).
    unseen: Bools
    #: For each of `rows`, the fold in which the cross-fitted point models held it out. All zeros if
    #: the ensemble has no such models.
    folds: Ints

    @classmethod
    def from_ensemble(
        cls, ensemble: Ensemble, n_rows: int, *, for_scores: bool = False
    ) -> "OutOfBag":
        """Find the out-of-bag trees of each of a fitted ensemble's `n_rows` training rows.

        With `for_scores`, warn if too many rows have no out-of-bag tree, and so no conformity
        score.
        """
        bags = as_bagged(ensemble).bags(n_rows)
        if for_scores and (fraction := np.mean(~bags.unseen.any(axis=0))) > _MAX_UNSCORED_FRACTION:
            warn_user(
                f"{fraction:.0%} of the rows are in every tree's bag and have no score, so "
                "coverage may be too low for rows like them. That happens with few trees, and to "
                "rows of heavy sample_weight. Use folds, such as cv=5, or more trees and more even "
                "weights."
            )
        rows = np.arange(n_rows) if bags.rows is None else bags.rows
        return cls(rows, bags.unseen, bags.folds).select_rows(
            np.flatnonzero(bags.unseen.any(axis=0))
        )

    def select_rows(self, positions: Ints) -> "OutOfBag":
        """Return a copy that keeps only some of its training rows, `self.rows[positions]`."""
        unseen = np.ascontiguousarray(self.unseen[:, positions])
        return OutOfBag(self.rows[positions], unseen, self.folds[positions])

    def estimate_training_rows(
        self, ensemble: Ensemble, training: Batch, part: slice, request: Request
    ) -> Estimates:
        """Return quantile estimates for some training rows, each from its out-of-bag trees.

        `training` holds all the training rows, and those at `self.rows[part]` are predicted.
        `request` says which estimates to compute, and at which quantile levels.
        """
        rows = self.rows[part]
        placement = as_bagged(ensemble).place_training(training.take(rows), rows)
        present = np.ascontiguousarray(self.unseen[:, part].T)
        return placement.estimates(request, present).checked(ensemble.unwrapped)

    def estimate_new_rows(self, placement: Placement, request: Request) -> Iterator[Estimates]:
        """Yield, for each new row, its quantile estimates with each training row left out in turn.

        Estimate i uses only the trees fitted without training row i, as jackknife+-after-bootstrap
        needs. `placement` holds the new rows' leaves, and `request` names the estimates to compute.
        """
        return placement.by_training_row(Bags(self.unseen, self.folds), request)
