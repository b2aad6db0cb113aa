"""A Pipeline that ends in an ensemble, as an ensemble."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sklearn.utils.metaestimators import available_if

from ..estimates.requests import Estimates, Request
from ..support.aliases import Floats, Params, Table
from ..tables.containers import as_floats, as_table
from ..tables.sample import Sample
from .base import DEFAULT_QUANTILES, Backend, BaseEnsemble
from .features.table import TableFeatures
from .models.copies import unfitted_copy
from .models.handling import fit_front, fit_model, transform
from .models.outputs import columns_of
from .models.wrappers import final_step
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
        self._describe(columns_of(pipeline), None)
        self.estimator_, self._last = pipeline, Reader(last)
        self._unit = self._last.unit
        return self

    def _fit(self, sample: Sample) -> None:
        self.estimator_ = unfitted_copy(self.estimator)
        sample = fit_front(self.estimator_, sample)
        if isinstance(first := self.estimator_[0], TableFeatures):
            self._columns = self._columns.read_by(first.reader_)
        self._last = Reader(fit_model(final_step(self.estimator_), sample))

    @property
    def _n_members(self) -> int:
        return self._last.n_members

    @property
    def _n_jobs(self) -> int:
        return self._last.n_threads

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        return self._last.read(transform(self.estimator_, X), request, params)

    def backend(self) -> Backend:
        """Return the interface through which this package reads the fit. It is not public."""
        last, front = self._last.backend, partial(transform, self.estimator_)
        trees = last and last.trees and last.trees.behind(front, None)
        return super().backend()._replace(quantiles=last and last.quantiles, trees=trees)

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
