"""Read a bagged ensemble through the trees that never drew a given training row."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...estimates.requests import Estimates, Request
from ...storage.format import Stored
from ...support.aliases import Bools, Ints
from ...support.notices import tell
from ...tables.batch import Batch
from ...tables.sample import Sample
from ..interface import Ensemble, bagged
from ..lookup.placement import Bags, Placement
from ..models.cloning import unfitted_copy
from ..models.fitting import fit_front
from ..models.wrappers import final_step, parts_of
from ..pipeline import PipelineEnsemble
from ..transformed import TransformedEnsemble
from .base import TreeEnsemble
from .ensemble import QuantileForestEnsemble
from .growing import takes_our_bags

#: Ten trees leave 1% of the rows in every bag by chance, which does no harm.
_MOST_UNSCORED = 0.03


def check_out_of_bag(ensemble: Any, sample: Sample) -> None:
    """Raise, before the fit, if this ensemble cannot keep a row's target out of its members."""
    if isinstance(ensemble, TransformedEnsemble):
        ensemble = ensemble.estimator
    in_pipeline = isinstance(ensemble, PipelineEnsemble)
    last = final_step(ensemble.estimator) if in_pipeline else ensemble
    if not isinstance(last, TreeEnsemble):
        raise ValueError(
            "cv='oob' needs a forest, a booster or a ResidualEnsemble: other models have no "
            "out-of-bag members. Use folds instead, such as cv=5."
        )
    fitted_once = [ensemble.estimator] if in_pipeline else []
    if isinstance(last, QuantileForestEnsemble):
        if not getattr(final_step(last.estimator), "bootstrap", True):
            raise ValueError("cv='oob' needs out-of-bag rows. Set bootstrap=True in the forest.")
        if sample.clusters is not None and not (
            last.estimator is None or takes_our_bags(final_step(last.estimator))
        ):
            raise ValueError(
                "This forest draws its own bags, which do not keep clusters whole. Use folds, such "
                "as cv=5, or a forest of scikit-learn without max_samples and oob_score."
            )
        fitted_once.append(last.estimator)
    sample = Sample(sample.X, sample.y)
    for estimator in fitted_once:
        if any(hasattr(part, "fit_resample") for part in parts_of(estimator)):
            raise ValueError(
                "With cv='oob', the Pipeline must not drop or add training rows, or its trees' "
                "bags cannot be matched to them. Use folds, such as cv=5."
            )
        try:
            sample = fit_front(unfitted_copy(estimator), sample, with_target=False)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "With cv='oob', the Pipeline's transformers must fit without y, or each row's own "
                f"target would leak into its score. Use folds, such as cv=5. They said: {error}"
            ) from error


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
