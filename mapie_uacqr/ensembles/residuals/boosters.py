"""Members for a quantile booster, from the residuals of its median."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mapie_uacqr.data.rows.splitter import MANY_CLUSTERS, Splitter
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.features.targets import Scaling, scaling_for_trees
from mapie_uacqr.ensembles.residuals.folds import CrossFitted, FoldEnsemble, FoldPlan
from mapie_uacqr.ensembles.residuals.user_models import fit_given, suits
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.models.quantiles import model_for
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Seed, Table
from mapie_uacqr.utils.compat import input_support

#: As many fits as MAPIE makes. A fourth fold gains about one percent.
_N_FOLDS = 3
#: From this many rows on, a booster learns its tails so well that folds gain nothing.
_FEWEST_FOR_TAILS = 100_000
#: This many rows are then held out for the forests, in leaves of this size.
_HELD_OUT = 15_000
_LARGE_LEAF = 20


@dataclass(frozen=True)
class MemberView(Stored, stored_as="MemberView"):
    """One member's estimate of one quantile, as a model with `predict`."""

    ensemble: Any
    member: int
    quantile: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the estimate for each row."""
        members = self.ensemble.predict_members(X, [self.quantile], **predict_params)
        return members[:, 0, self.member]


class BoosterEnsemble(FoldEnsemble, stored_as="BoosterEnsemble"):
    """The user's quantile model, set to the median, with a forest on its out-of-fold residuals.

    A booster learns a median far better than a tail, and its refits on resamples disagree where
    it is noisy, not where it is wrong. On a large table there is one small fold, and the booster
    is fitted for the two tails too, which then guide the forest as a trained model's do.

    Attributes
    ----------
    estimators_ : list of lists
        For each of the `n_members`, its model for each of `quantiles_`.
    boosters_ : list
        Each fold's fitted copy of `estimator`, set to the median. If the offset or the unit of y is
        too extreme for float32, they predict y standardized.
    """

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_members: int = 32,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_members = n_members
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _input_support(self) -> dict[str, bool]:
        return input_support(self.estimator)

    def _fit(self, sample: Sample) -> None:
        settings = ForestSettings(self.n_members, n_jobs=self.n_jobs, verbose=self.verbose)
        n_clusters = Splitter.of(sample.n_rows, sample.clusters).n_clusters
        has_many_clusters = n_clusters * _HELD_OUT / sample.n_rows >= MANY_CLUSTERS
        if sample.n_rows >= _FEWEST_FOR_TAILS and has_many_clusters:
            # A booster learns extreme tails badly, and they say little of the other levels.
            of_levels = sorted(self.quantiles_[: self.quantiles_.index(0.5)])
            at = int(
                np.abs(special.ndtri(of_levels) - special.ndtri(DEFAULT_QUANTILES[0])).argmin()
            )
            self._tails = Ends(of_levels[at], of_levels[-1 - at])
            self._fit_folds(sample, 1, settings._replace(min_samples_leaf=_LARGE_LEAF))
        else:
            self._tails = None
            self._fit_folds(sample, _N_FOLDS, settings)

    def _draw_folds(self, splitter: Splitter, n_folds: int, seed: int) -> Ints:
        if self._tails is None:
            return splitter.folds(n_folds, seed)
        folds = np.full(splitter.n_rows, -1, dtype=np.int8)
        folds[splitter.at_most(_HELD_OUT, seed)] = 0
        return folds

    def _fit_models(self, sample: Sample, plan: FoldPlan) -> CrossFitted:
        # Boosters keep targets in float32. Fit parameters may hold targets too, as `eval_set` does.
        scaling = Scaling() if sample.params else scaling_for_trees(sample.y)
        quantiles = (0.5,) if self._tails is None else (self._tails.lower, self._tails.upper, 0.5)
        models = [model_for(self.estimator, quantile) for quantile in quantiles]
        if scaling != Scaling() and not suits(scaling, models[-1], sample, plan):
            scaling = Scaling()
        return fit_given(models, sample, plan, scaling)

    @property
    def boosters_(self) -> list[Any]:
        """Each fold's fitted copy of `estimator`, set to the median."""
        return [self._models[-1].of_fold(fold) for fold in range(len(self.blend_))]

    @property
    def estimators_(self) -> list[list[Any]]:
        """For each member, its model for each of `quantiles_`."""
        return [[MemberView(self, m, q) for q in self.quantiles_] for m in range(self.member_count)]
