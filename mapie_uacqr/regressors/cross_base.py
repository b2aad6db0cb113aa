"""What a cross-conformal regressor shows of its fit, under MAPIE's names."""

from fractions import Fraction
from typing import Any

import numpy as np

from ..support.aliases import Floats
from ..support.settings import tails
from .base import BaseRegressor, quantile_models
from .state import CrossState


class CrossRegressor(BaseRegressor):
    """Each attribute is read from the state, so none can go stale."""

    central_estimator: Any
    _state: CrossState | None = None

    def _calibrated(self, step: str) -> CrossState:
        if self._state is None:
            raise self._out_of_order(step)
        return self._state

    @property
    def is_fitted_and_conformalized(self) -> bool:
        """Whether `fit_conformalize` has been called, as in MAPIE."""
        return self._state is not None

    is_fitted = is_conformalized = is_fitted_and_conformalized

    def _levels(self) -> dict[str, Fraction]:
        if self._state is None:
            _, alphas = self._settings()
        else:
            alphas = self._state.calibration.fitted.alphas
        return {str(float(alpha)): alpha for alpha in alphas}

    @property
    def alpha(self) -> list[float]:
        """The share that each level may miss. As text, these are the keys of MAPIE's dicts."""
        return [float(alpha) for alpha in self._levels().values()]

    @property
    def quantiles(self) -> dict[str, Floats]:
        """Each level's lower and upper quantile, and the median unless it has its own estimator."""
        median = [0.5] if self.central_estimator is None else []
        return {key: np.array([*tails(alpha), *median]) for key, alpha in self._levels().items()}

    @property
    def estimators_(self) -> dict[str, dict[str, list[Any]]]:
        """For each level, the folds' models of its "lower" and its "upper" quantile."""
        folds, by_level = self._calibrated("estimators_").calibration.folds, {}
        for key, alpha in self._levels().items():
            models: dict[str, list[Any]] = {"lower": [], "upper": []}
            for fold in folds:
                lower, upper, _ = quantile_models(fold.ensemble, [alpha])
                models["lower"].append(lower)
                models["upper"].append(upper)
            by_level[key] = models
        return by_level

    @property
    def central_estimators_(self) -> list[Any]:
        """Each fold's model of the median, or its `central_estimator`."""
        calibration = self._calibrated("central_estimators_").calibration
        if calibration.centrals:
            return list(calibration.centrals)
        return [quantile_models(fold.ensemble, fold.alphas)[-1] for fold in calibration.folds]

    @property
    def pinball_losses(self) -> dict[str, list[Floats]]:
        """For each level, each fold's loss at its `quantiles`. Out of bag there are no folds."""
        losses = self._calibrated("pinball_losses").calibration.losses
        return {
            key: [fold[[2 * level, 2 * level + 1, -1][: len(quantiles)]] for fold in losses]
            for level, (key, quantiles) in enumerate(self.quantiles.items())
        }

    @property
    def ensemble_(self) -> Any:
        """The fitted ensemble of all rows, with `method="base"` or `cv="oob"`."""
        calibration = self._calibrated("ensemble_").calibration
        if calibration.points.losses is not None:
            raise AttributeError("This model has no single ensemble: see ensembles_.")
        return calibration.fitted.ensemble.as_given

    @property
    def ensembles_(self) -> list[Any]:
        """The fitted ensemble of each fold, or the single one with `cv="oob"`."""
        return [fold.ensemble.as_given for fold in self._calibrated("ensembles_").calibration.folds]
