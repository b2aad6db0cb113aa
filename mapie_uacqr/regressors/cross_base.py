"""What a cross-conformal regressor shows of its fit, under MAPIE's names."""

from fractions import Fraction
from typing import Any

import numpy as np

from ..conformal.cross.points import CentralModel
from ..support.aliases import Floats
from ..support.settings import tails
from .base import BaseRegressor, quantile_models


class CrossRegressor(BaseRegressor):
    """Each attribute is read from the state, so none can go stale."""

    central_estimator: Any

    @property
    def is_fitted_and_conformalized(self) -> bool:
        """Whether `fit_conformalize` has been called, as in MAPIE."""
        return self._state is not None

    is_fitted = is_conformalized = is_fitted_and_conformalized

    def _levels(self) -> dict[str, Fraction]:
        state = self._state
        alphas = self._settings()[1] if state is None else state.calibration.method.alphas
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
        by_level = {
            key: [quantile_models(e, [a]) for e in self.ensembles_]
            for key, a in self._levels().items()
        }
        return {
            key: {end: [fold[j] for fold in folds] for j, end in enumerate(("lower", "upper"))}
            for key, folds in by_level.items()
        }

    @property
    def central_estimators_(self) -> list[Any]:
        """Each fold's model of the median, or its `central_estimator`."""
        state: Any = self._calibrated("central_estimators_")
        own = [each.model for each in state.points.models if isinstance(each, CentralModel)]
        alphas = state.calibration.method.alphas
        return getattr(state.calibration, "centrals", own) or [
            quantile_models(e, alphas)[-1] for e in self.ensembles_
        ]

    @property
    def pinball_losses(self) -> dict[str, list[Floats]]:
        """For each level, each fold's loss at its `quantiles`. Out of bag there are no folds."""
        losses = getattr(self._calibrated("pinball_losses").calibration, "losses", [])
        return {
            key: [fold[[2 * level, 2 * level + 1, -1][: len(quantiles)]] for fold in losses]
            for level, (key, quantiles) in enumerate(self.quantiles.items())
        }

    @property
    def ensembles_(self) -> list[Any]:
        """The fitted ensemble of each fold, or the single one with `cv="oob"`."""
        calibration = self._calibrated("ensembles_").calibration
        return [m.reader.ensemble for m in getattr(calibration, "folds", [calibration.method])]
