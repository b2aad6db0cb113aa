"""Quantiles and members for a model that is trained already, from rows that it has not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...estimates.requests import Estimates, Request
from ...estimates.unit import unit_of
from ...support.aliases import Floats, Params, Seed, Table
from ...support.jobs import draw_seeds
from ...tables.columns import Columns
from ...tables.sample import Sample
from ..base import DEFAULT_QUANTILES, Backend, BaseEnsemble
from ..models.copies import unfitted_copy
from ..models.handling import fit_model
from ..models.outputs import predict_column
from ..reader import Reader
from .base import NoiseEnsemble
from .noise import ForestSettings, Predictions


class PointEnsemble(BaseEnsemble, stored_as="PointEnsemble"):
    """A trained point model, as an ensemble whose every quantile is its prediction."""

    def __init__(self, estimator: Any, quantiles: Sequence[float] = DEFAULT_QUANTILES) -> None:
        self.estimator = estimator
        self.quantiles = quantiles

    @classmethod
    def from_fitted(cls, model: Any, columns: Columns) -> "PointEnsemble":
        """Wrap any object with `predict`."""
        self = cls(model)
        self._describe(columns, None)
        self.estimator_ = model
        return self

    def _fit(self, sample: Sample) -> None:
        self.estimator_ = fit_model(unfitted_copy(self.estimator), sample)

    @property
    def _n_members(self) -> int:
        return 0

    def backend(self) -> Backend:
        """Return the interface through which this package reads the fit. It is not public."""
        return super().backend()._replace(quantiles=())

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        points = predict_column(self.estimator_, X, params)
        return Estimates(points if request.point else None, dict.fromkeys(request.baseline, points))


class TrainedEnsemble(NoiseEnsemble, stored_as="TrainedEnsemble"):
    """A forest on the residuals of a fitted ensemble without members, which stays as it is.

    The points are that model's own. Its quantiles, if it has some, guide the forest. The
    parameters of `fit` go to its `predict`.
    """

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _request(self) -> Request:
        backend = Reader(self.estimator).backend
        known = (
            self.quantiles_ if backend is None or backend.quantiles is None else backend.quantiles
        )
        return Request(point=True, baseline=(min(known), max(known)) if known else ())

    def _fit(self, sample: Sample) -> None:
        request, y = self._request(), sample.y
        predictions, target = np.empty((len(y), 1 + len(request.baseline))), np.empty(len(y))

        def fill(rows: slice, estimates: Estimates) -> None:
            predictions[rows], target[rows] = _on_scale(estimates), estimates.on_scale(y[rows])

        Reader(self.estimator, sample.params, 1).for_each(sample.X, request, fill)
        # A target outside the domain of the model's transform has no residual.
        rows = np.flatnonzero(np.isfinite(target))
        sample, predictions = Sample(sample.X, target, sample.weights).take(rows), predictions[rows]
        self._unit = unit_of(sample.y.min(), sample.y.max())
        features = Sample(self._fit_features(sample, strict=False), sample.y, sample.weights)
        held_out = Predictions(predictions[:, 0], predictions[:, :1], predictions[:, 1:])
        settings = ForestSettings(100, n_jobs=self.n_jobs)
        self._fit_noise(features, held_out, settings, draw_seeds(self.random_state, 1)[0])

    def _predict(self, X: Table, features: Floats, params: Params) -> Predictions:
        own = Reader(self.estimator).read(X, self._request(), params)
        columns = _on_scale(own)
        return Predictions(np.asarray(own.point), columns[:, :1], columns[:, 1:], own.link)


def _on_scale(estimates: Estimates) -> Floats:
    """Return the point and then the quantiles as columns, on the scale that the model works on."""
    return np.column_stack(
        [estimates.on_scale(np.asarray(estimates.point)), *estimates.baseline.values()]
    )
