"""The base class of all scores."""

from abc import abstractmethod
from typing import Any

from mapie.conformity_scores import BaseRegressionScore

from mapie_uacqr.methods.base import Rule
from mapie_uacqr.scores.inside_mapie import predict_set, score_rows
from mapie_uacqr.storage.format import StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Table


class IntervalScore(StoredEstimator, BaseRegressionScore):
    """A conformal method as a MAPIE score. Besides `rule`, its methods are those MAPIE calls."""

    def __init__(self, *, ensemble: Any = None) -> None:
        super().__init__(sym=True, consistency_check=False)
        self.ensemble = ensemble

    @abstractmethod
    def rule(self) -> Rule:
        """Return this method with today's settings, validated, as the engine reads it."""

    def get_conformity_scores(self, y: Floats, y_pred: Floats, **kwargs: Any) -> Floats:
        """Score calibration rows for MAPIE, which passes their features as `X`.

        Returns
        -------
        scores : ndarray of shape (n_samples,)
        """
        return score_rows(
            type(self).__name__, self.rule(), self.ensemble, kwargs.get("X"), y, y_pred
        )

    def predict_set(
        self, X: Table, alpha_np: Floats, **kwargs: Any
    ) -> tuple[Floats, Floats, Floats]:
        """Predict for MAPIE.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
        lower, upper : ndarrays of shape (n_samples, n_levels)
        """
        return predict_set(type(self).__name__, X, alpha_np, **kwargs)

    get_bounds = predict_set

    def get_signed_conformity_scores(self, y: Floats, y_pred: Floats, **kwargs: Any) -> Floats:
        """Score calibration rows. A negative score lies inside the baseline interval.

        Returns
        -------
        scores : ndarray of shape (n_samples,)
        """
        return self.get_conformity_scores(y, y_pred, **kwargs)

    def get_estimation_distribution(
        self, y_pred: Floats, conformity_scores: Floats, **kwargs: Any
    ) -> Floats:
        """Refuse: a bound is not a function of a point prediction and a score."""
        raise ValueError(
            f"{type(self).__name__} cannot turn point predictions into bounds. Use it in "
            "SplitConformalRegressor(prefit=True), or in a regressor of mapie_uacqr."
        )
