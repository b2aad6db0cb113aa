"""The steps that both split call shapes are made of."""

from abc import abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from ..conformal.method import Method, listed_quantiles
from ..conformal.split import SplitCalibration
from ..ensembles.base import position_of
from ..ensembles.models.handling import fit_model
from ..ensembles.reader import QuantileView, Reader
from ..ensembles.refits.per_quantile import ModelGrid
from ..ensembles.wrapping import fitted_ensemble
from ..support.aliases import Params, Table
from ..support.jobs import draw_seeds
from ..tables.columns import Columns
from ..tables.labelled import as_weights, labelled
from .base import BaseRegressor, State


class SplitRegressor(BaseRegressor):
    """Fit on some rows and calibrate on others. Each step returns a state, and changes nothing."""

    randomized: bool
    n_jobs: int | None
    verbose: int

    @property
    @abstractmethod
    def _is_prefit(self) -> bool: ...

    def _fit_state(self, X: Table, y: ArrayLike, fit_params: Params) -> State:
        ensemble = self._new_ensemble(self.n_jobs, self.verbose)
        X, y = labelled(X, y)
        params = dict(fit_params)
        weights = as_weights(params.pop("sample_weight", None), len(y))
        return State(fit_model(ensemble, X, y, weights, params), Columns.of(X))

    def _state_to_calibrate(self) -> State:
        if not self._is_prefit:
            return self._fitted("conformalize")
        ensemble = fitted_ensemble(self.estimator, listed_quantiles(self._settings()[1]))
        return State(ensemble, Reader(ensemble).columns)

    def _calibrate(
        self, state: State, X: Table, y: ArrayLike, groups: Any, predict_params: Params
    ) -> State:
        rule, alphas = self._settings()
        X, y = labelled(X, y)
        state.columns.check(X, type(self).__name__)
        method = Method.on(
            Reader(state.ensemble, dict(predict_params), self.n_jobs), rule, alphas, X
        )
        seed = draw_seeds(self.random_state, 1)[0] if self.randomized else None
        calibration = SplitCalibration.of(method, X, y, groups, seed)
        return State(state.ensemble, state.columns.completed_by(X), calibration)

    @property
    def estimators_(self) -> list[Any]:
        """The models of the lower quantile, the upper quantile and the median, as in MAPIE.

        With several levels, each has its pair before the median. Where the ensemble has no
        such separate models, these are views of its baseline that have `predict`.
        """
        state = self._fitted("estimators_")
        alphas = state.calibration.method.alphas if state.calibration else self._settings()[1]
        ensemble, quantiles = state.ensemble, listed_quantiles(alphas)
        if isinstance(ensemble, ModelGrid) and len(ensemble.estimators_) == 1:
            return [ensemble.estimators_[0][position_of(q, ensemble.quantiles_)] for q in quantiles]
        return [QuantileView(ensemble, quantile) for quantile in quantiles]

    @property
    def single_estimator_(self) -> Any:
        """The model of the median, as in MAPIE."""
        return self.estimators_[-1]

    @property
    def groups_(self) -> tuple[Any, ...] | None:
        """The labels of the groups that were calibrated alone, or None."""
        return self._calibrated("groups_").calibration.groups.labels
