"""A Pipeline that ends in an ensemble, as an ensemble."""

from collections.abc import Sequence
from typing import Any

from sklearn.utils.metaestimators import available_if

from ..estimates.requests import Estimates, Request
from ..support.aliases import Floats, Params, Table
from ..tables.columns import Columns
from ..tables.containers import as_floats, as_table
from .base import DEFAULT_QUANTILES, BaseEnsemble
from .models.handling import final_step, fit_front, fit_model, pop_weights, transform, unfitted_copy
from .reader import Reader


class PipelineEnsemble(BaseEnsemble, stored_as="PipelineEnsemble"):
    """Fit the transformers once, and hand their output to the ensemble in the last step."""

    def __init__(self, estimator: Any, quantiles: Sequence[float] = DEFAULT_QUANTILES) -> None:
        self.estimator = estimator
        self.quantiles = quantiles

    @classmethod
    def from_fitted(cls, pipeline: Any, last: Any) -> "PipelineEnsemble":
        """Wrap a fitted Pipeline. `last` is its final step, as a fitted ensemble."""
        self = cls(pipeline, getattr(last, "quantiles_", DEFAULT_QUANTILES))
        self._describe(Columns.seen_by(pipeline), None)
        self.estimator_, self._last = pipeline, Reader(last)
        self._unit = self._last.unit
        return self

    def _fit(self, X: Table, y: Floats, weights: Floats | None, params: Params) -> None:
        self.estimator_ = unfitted_copy(self.estimator)
        X, params = fit_front(self.estimator_, X, y, params)
        weights = pop_weights(weights, params, len(y))
        self._last = Reader(fit_model(final_step(self.estimator_), X, y, weights, params))

    @property
    def _n_members(self) -> int:
        return self._last.n_members

    @property
    def _n_jobs(self) -> int:
        return self._last.n_threads

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        last = Reader(self._last.ensemble, params) if params else self._last
        return last.read(transform(self.estimator_, X), request)

    def predict_members(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Return the last step's members. A user's ensemble does not say how many it has."""
        self._columns.check(X := as_table(X), type(self).__name__)
        rows = transform(self.estimator_, X)
        return as_floats(self._last.ensemble.predict_members(rows, quantiles, **predict_params))

    @available_if(lambda self: hasattr(final_step(self.estimator), "predict_spread"))
    def predict_spread(self, X: Table, quantiles: Sequence[float], **predict_params: Any) -> Floats:
        """Return the last step's standard errors, of shape (n_samples, n_quantiles)."""
        return self._predict_spread(X, quantiles, predict_params)
