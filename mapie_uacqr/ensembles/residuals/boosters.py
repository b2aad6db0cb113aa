"""Members for a quantile booster, from the residuals of its median."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...storage.format import Stored
from ...support.aliases import Floats, Seed, Table
from ..base import DEFAULT_QUANTILES
from ..features.targets import awkward_scaling
from ..models.quantiles import model_for
from ..models.sampling import Data
from .ensemble import ResidualEnsemble
from .given import fit_given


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


class BoosterEnsemble(ResidualEnsemble, stored_as="BoosterEnsemble"):
    """The user's quantile model, set to the median, as the point model of a `ResidualEnsemble`.

    A booster learns a median far better than a tail, and its refits on resamples disagree where
    it is noisy, not where it is wrong. Four folds cost little more than MAPIE's three models.

    Attributes
    ----------
    estimators_ : list of lists
        For each of the `n_members`, its model for each of `quantiles_`.
    boosters_ : list
        Each fold's fitted copy of `estimator`.
    """

    n_folds, min_samples_leaf, max_features = 4, 10, "auto"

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

    @property
    def n_estimators(self) -> int:  # type: ignore[override]
        """The number of trees in the forest on the residuals."""
        return self.n_members

    def _fit_models(
        self, features: Floats, data: Data, seeds: list[int], run: Callable[..., list[Any]]
    ) -> tuple[list[Any], Floats]:
        X, y, weights, params = data
        # Boosters keep targets in float32. Fit parameters may hold targets too, as `eval_set` does.
        centre, spread = (None if params else awkward_scaling(y)) or (0.0, 1.0)
        data = X, (y - centre) / spread, weights, params
        (models,), found = fit_given(
            [model_for(self.estimator, 0.5)], data, self._folds, seeds, run
        )
        return [replace(models, scaling=(centre, spread))], centre + spread * found

    @property
    def boosters_(self) -> list[Any]:
        """Each fold's fitted copy of `estimator`."""
        return [model for (model,) in super().estimators_]

    @property
    def estimators_(self) -> list[list[Any]]:
        """For each member, its model for each of `quantiles_`."""
        return [[MemberView(self, m, q) for q in self.quantiles_] for m in range(self._n_members)]
