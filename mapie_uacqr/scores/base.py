"""The base class of the public conformity scores."""

from abc import abstractmethod
from typing import Any

from mapie.conformity_scores import BaseRegressionScore

from mapie_uacqr.methods.base import Method
from mapie_uacqr.scores.inside_mapie import predict_set, score_rows
from mapie_uacqr.storage.format import StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Table


class IntervalScore(StoredEstimator, BaseRegressionScore):
    """A conformal method with its settings, in the form of a MAPIE conformity score.

    The regressors of this package call only `to_method`. The other methods implement MAPIE's
    `BaseRegressionScore` interface, for use inside MAPIE's own regressors.
    """

    def __init__(self, *, ensemble: Any = None) -> None:
        super().__init__(sym=True, consistency_check=False)
        self.ensemble = ensemble

    @abstractmethod
    def to_method(self) -> Method:
        """Validate the settings, and return the internal object that runs this conformal method."""

    def get_conformity_scores(self, y: Floats, y_pred: Floats, **kwargs: Any) -> Floats:
        """Return the calibration rows' conformity scores. MAPIE passes their features as `X`.

        Returns
        -------
        scores : ndarray of shape (n_samples,)
        """
        return score_rows(
            type(self).__name__, self.to_method(), self.ensemble, kwargs.get("X"), y, y_pred
        )

    def predict_set(
        self, X: Table, alpha_np: Floats, **kwargs: Any
    ) -> tuple[Floats, Floats, Floats]:
        """Return the point predictions and the bounds, when MAPIE asks for intervals.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
        lower, upper : ndarrays of shape (n_samples, n_levels)
        """
        return predict_set(type(self).__name__, X, alpha_np, **kwargs)

    get_bounds = predict_set

    def get_signed_conformity_scores(self, y: Floats, y_pred: Floats, **kwargs: Any) -> Floats:
        """Return the same conformity scores as `get_conformity_scores`.

        Returns
        -------
        scores : ndarray of shape (n_samples,)
        """
        return self.get_conformity_scores(y, y_pred, **kwargs)

    def get_estimation_distribution(
        self, y_pred: Floats, conformity_scores: Floats, **kwargs: Any
    ) -> Floats:
        """Raise an error: a point prediction and a conformity score do not determine a bound."""
        raise ValueError(
            f"{type(self).__name__} cannot turn point predictions into bounds. Use it in "
            "SplitConformalRegressor(prefit=True), or in a regressor of mapie_uacqr."
        )
