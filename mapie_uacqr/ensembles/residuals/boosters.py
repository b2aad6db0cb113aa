"""Members for a quantile booster, from the residuals of its median."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...storage.format import Stored
from ...support.aliases import Floats, Seed, Table
from ...support.compat import input_support
from ...tables.sample import Sample
from ..base import DEFAULT_QUANTILES
from ..features.targets import Scaling, scaling_for_trees
from ..models.quantiles import model_for
from .errors.noise import ForestSettings
from .folds import CrossFitted, FoldEnsemble, FoldPlan
from .given import fit_given, suits

#: Four folds cost little more than MAPIE's three models.
_N_FOLDS = 4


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
    it is noisy, not where it is wrong.

    Attributes
    ----------
    estimators_ : list of lists
        For each of the `n_members`, its model for each of `quantiles_`.
    boosters_ : list
        Each fold's fitted copy of `estimator`.
    """

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_members: int = 48,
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
        self._fit_folds(
            sample,
            _N_FOLDS,
            ForestSettings(self.n_members, n_jobs=self.n_jobs, verbose=self.verbose),
        )

    def _fit_models(self, sample: Sample, plan: FoldPlan) -> CrossFitted:
        # Boosters keep targets in float32. Fit parameters may hold targets too, as `eval_set` does.
        scaling = Scaling() if sample.params else scaling_for_trees(sample.y)
        median = model_for(self.estimator, 0.5)
        if scaling != Scaling() and not suits(scaling, median, sample, plan):
            scaling = Scaling()
        return fit_given([median], sample, plan, scaling)

    @property
    def boosters_(self) -> list[Any]:
        """Each fold's fitted copy of `estimator`."""
        (boosters,) = self._models
        return [boosters.of_fold(fold) for fold in range(_N_FOLDS)]

    @property
    def estimators_(self) -> list[list[Any]]:
        """For each member, its model for each of `quantiles_`."""
        return [[MemberView(self, m, q) for q in self.quantiles_] for m in range(self.member_count)]
