"""Read a bagged ensemble through the trees that never drew a given training row."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.forests.base import bagged
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Ints
from mapie_uacqr.utils.user_warnings import tell

#: Ten trees leave 1% of the rows in every bag by chance, which does no harm.
_MOST_UNSCORED = 0.03


@dataclass(frozen=True)
class OutOfBag(Stored, stored_as="OutOfBag"):
    """Which trees of an ensemble each training row stayed out of.

    Baselines here always come from the leaf table, also for a quantile-forest model.
    """

    #: The training rows that have an out-of-bag tree: all, unless trees are few or rows many.
    rows: Ints
    #: Shape (n_trees, len(rows)).
    unseen: Bools
    #: The fold of each of `rows`.
    folds: Ints

    @classmethod
    def of(cls, ensemble: Ensemble, n_rows: int, *, for_scores: bool = False) -> "OutOfBag":
        """Look at the bags of a fitted ensemble. `for_scores` warns of rows that get none."""
        bags = bagged(ensemble).bags(n_rows)
        if for_scores and (share := np.mean(~bags.unseen.any(axis=0))) > _MOST_UNSCORED:
            tell(
                f"{share:.0%} of the rows are in every tree's bag and have no score, so coverage "
                "may be too low for rows like them. That happens with few trees, and to rows of "
                "heavy sample_weight. Use folds, such as cv=5, or more trees and more even weights."
            )
        rows = np.arange(n_rows) if bags.rows is None else bags.rows
        return cls(rows, bags.unseen, bags.folds).of_rows(np.flatnonzero(bags.unseen.any(axis=0)))

    def of_rows(self, positions: Ints) -> "OutOfBag":
        """Keep some of `rows`, by their positions in it."""
        unseen = np.ascontiguousarray(self.unseen[:, positions])
        return OutOfBag(self.rows[positions], unseen, self.folds[positions])

    def own(self, ensemble: Ensemble, training: Batch, part: slice, request: Request) -> Estimates:
        """Estimate the training rows `rows[part]`, each by its own out-of-bag trees."""
        rows = self.rows[part]
        placement = bagged(ensemble).place_training(training.take(rows), rows)
        present = np.ascontiguousarray(self.unseen[:, part].T)
        return placement.estimates(request, present).checked(ensemble.as_given)

    def each(self, placement: Placement, request: Request) -> Iterator[Estimates]:
        """For each new row, yield its estimates by the out-of-bag trees of every training row."""
        return placement.by_training_row(Bags(self.unseen, self.folds), request)
