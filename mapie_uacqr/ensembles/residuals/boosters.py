"""Ensemble members for a quantile boosting model, from the residuals of its median fit."""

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
from mapie_uacqr.ensembles.residuals.user_models import fit_user_models, tolerates_scaling
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.models.quantiles import clone_for_quantile
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Seed, Table
from mapie_uacqr.utils.compat import input_support

#: The number of folds for cross-fitting a boosting model's median. Three folds cost as many fits as
#: MAPIE's CQR (lower, upper, median). Fewer leave each fit too few rows, and a fourth improves the
#: results by only about one percent.
_N_FOLDS = 3
#: From this many training rows on, the user's boosting model is fitted for a lower and an upper
#: quantile as well as the median, and one held-out set replaces cross-fitting. A lower limit would
#: rely on tail quantiles that are still noisy, and a higher one would spend time on folds that gain
#: nothing.
_MIN_ROWS_FOR_TAILS = 100_000
#: The number of rows of a large table that are held out from the boosting model, to estimate the
#: quantiles of its residuals. Fewer make those quantiles noisy, and more cost it training rows.
_N_HELD_OUT_ROWS = 15_000
#: On a large table, the `min_samples_leaf` of the forest on a boosting model's residuals. Smaller
#: leaves give noisier quantiles, and larger ones adapt less to X.
_LARGE_TABLE_LEAF_SIZE = 20


@dataclass(frozen=True)
class MemberView(Stored, stored_as="MemberView"):
    """A model whose `predict` returns one ensemble member's estimate of one quantile."""

    ensemble: Any
    member: int
    quantile: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return this member's quantile estimate for each row: shape (n_rows,)."""
        members = self.ensemble.predict_members(X, [self.quantile], **predict_params)
        return members[:, 0, self.member]


class BoosterEnsemble(FoldEnsemble, stored_as="BoosterEnsemble"):
    """The user's quantile boosting model, fitted for the median, plus a forest on its residuals.

    A booster estimates a median far better than a tail quantile. Its bootstrap refits would make
    poor ensemble members, because they disagree where y is noisy, not where the model is wrong. So
    the median is cross-fitted, and the members are the trees of a forest on its out-of-fold
    residuals.

    On a large table, one small held-out set replaces the folds, and the booster is also fitted for
    a lower and an upper quantile. Those two predictions are features of the forest, and are
    averaged with its quantiles if that lowers the pinball loss.

    Attributes
    ----------
    estimators_ : list of lists
        For each of the `n_members` members, one model for each of `quantiles_`.
    boosters_ : list
        Each fold's fitted copy of `estimator`, set to the median. If the offset or the unit of
        y is too extreme for float32, these copies predict standardized y.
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
        n_clusters = Splitter.from_clusters(sample.n_rows, sample.clusters).n_clusters
        has_many_clusters = n_clusters * _N_HELD_OUT_ROWS / sample.n_rows >= MANY_CLUSTERS
        if sample.n_rows >= _MIN_ROWS_FOR_TAILS and has_many_clusters:
            # On a large table, fit the boosting model for one pair of tail quantiles besides the
            # median. If several confidence levels each ask for a pair, take the one nearest to
            # (0.05, 0.95) on the normal quantile scale, because boosting estimates more extreme
            # quantiles badly.
            tail_quantiles = sorted(self.quantiles_[: self.quantiles_.index(0.5)])
            closest = int(
                np.abs(special.ndtri(tail_quantiles) - special.ndtri(DEFAULT_QUANTILES[0])).argmin()
            )
            self._tails = Ends(tail_quantiles[closest], tail_quantiles[-1 - closest])
            self._fit_folds(sample, 1, settings._replace(min_samples_leaf=_LARGE_TABLE_LEAF_SIZE))
        else:
            self._tails = None
            self._fit_folds(sample, _N_FOLDS, settings)

    def _draw_folds(self, splitter: Splitter, n_folds: int, seed: int) -> Ints:
        """Return the cross-fitting fold in which each row is held out, or -1 if it never is.

        A large table has only one small held-out set, which is fold 0.
        """
        if self._tails is None:
            return splitter.folds(n_folds, seed)
        folds = np.full(splitter.n_rows, -1, dtype=np.int8)
        folds[splitter.subsample(_N_HELD_OUT_ROWS, seed)] = 0
        return folds

    def _fit_models(self, sample: Sample, plan: FoldPlan) -> CrossFitted:
        # Standardize y if its location or scale is extreme, because boosting libraries store it in
        # float32 and would lose precision. Leave y alone if the user passed fit parameters: those
        # may hold targets in the original units, as `eval_set` does.
        scaling = Scaling() if sample.params else scaling_for_trees(sample.y)
        quantiles = (0.5,) if self._tails is None else (self._tails.lower, self._tails.upper, 0.5)
        models = [clone_for_quantile(self.estimator, quantile) for quantile in quantiles]
        if scaling != Scaling() and not tolerates_scaling(scaling, models[-1], sample, plan):
            scaling = Scaling()
        return fit_user_models(models, sample, plan, scaling)

    @property
    def boosters_(self) -> list[Any]:
        """The copies of the user's boosting model fitted for the median, one without each fold."""
        return [self._models[-1].model_for_fold(fold) for fold in range(len(self.blend_))]

    @property
    def estimators_(self) -> list[list[Any]]:
        """For each ensemble member, one predictor per quantile level in `quantiles_`."""
        return [[MemberView(self, m, q) for q in self.quantiles_] for m in range(self.member_count)]
