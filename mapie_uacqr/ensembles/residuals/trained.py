"""Quantiles and members for a model that is trained already, from rows that it has not seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...estimates.requests import Estimates, Request
from ...estimates.unit import unit_of
from ...support.aliases import Floats, Params, Seed, Table
from ...support.jobs import draw_seeds
from ...tables.columns import Columns
from ...tables.labelled import subset
from ..base import DEFAULT_QUANTILES, Backend, BaseEnsemble
from ..features.table import TableFeatures
from ..forests.base import Placement, TreeEnsemble, read_trees
from ..models.copies import unfitted_copy
from ..models.handling import fit_model
from ..models.outputs import predict_column
from ..reader import Reader
from .noise import ForestSettings, Noise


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

    def _fit(self, X: Table, y: Floats, weights: Floats | None, params: Params) -> None:
        self.estimator_ = fit_model(unfitted_copy(self.estimator), X, y, weights, params)

    @property
    def _n_members(self) -> int:
        return 0

    def backend(self) -> Backend:
        """Return the interface through which this package reads the fit. It is not public."""
        return super().backend()._replace(quantiles=())

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        points = predict_column(self.estimator_, X, params)
        return Estimates(points if request.point else None, dict.fromkeys(request.baseline, points))


class TrainedEnsemble(TreeEnsemble, stored_as="TrainedEnsemble"):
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

    def _fit(self, X: Table, y: Floats, weights: Floats | None, params: Params) -> None:
        request = self._request()
        predictions, target = np.empty((len(y), 1 + len(request.baseline))), np.empty(len(y))

        def fill(rows: slice, estimates: Estimates) -> None:
            predictions[rows], target[rows] = _on_scale(estimates), estimates.on_scale(y[rows])

        Reader(self.estimator, params, 1).for_each(X, request, fill)
        # A target outside the domain of the model's transform has no residual.
        X, y, weights, _ = subset(
            X, target, weights, {}, rows := np.flatnonzero(np.isfinite(target))
        )
        self._unit = unit_of(y.min(), y.max())
        self._features = TableFeatures(strict=False)
        features, predictions = self._features.learn(X, y, weights, None), predictions[rows]
        self._columns = self._columns.read_by(self._features.reader_)
        self._noise = Noise.of(
            *(features, predictions[:, 0], predictions[:, 1:], y, weights),
            ForestSettings(100, n_jobs=self.n_jobs),
            bool(self._features.effects_),
            draw_seeds(self.random_state, 1)[0],
        )
        self.forest_, self._table = self._noise.forest, self._noise.table

    def _placed(self, X: Table, own: Estimates) -> Placement:
        predictions = _on_scale(own)
        features = self._features.transform(X)
        placement = self._noise.place(features, predictions[:, :1], predictions[:, 1:], new=True)
        return placement._replace(link=own.link)

    def _place(self, X: Table, params: Params) -> Placement:
        return self._placed(X, Reader(self.estimator).read(X, self._request(), params))

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        if request == Request(point=True):
            return Reader(self.estimator).read(X, request, params)
        own = Reader(self.estimator).read(X, self._request(), params)
        estimates = read_trees(self._table, self._placed(X, own), request)
        estimates.point = own.point if request.point else None
        return estimates


def _on_scale(estimates: Estimates) -> Floats:
    """Return the point and then the quantiles as columns, on the scale that the model works on."""
    return np.column_stack(
        [estimates.on_scale(np.asarray(estimates.point)), *estimates.baseline.values()]
    )
