"""A Pipeline that ends in an ensemble, as an ensemble."""

from collections.abc import Sequence
from typing import Any

from sklearn.utils.metaestimators import available_if

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.forwarding import ForwardingEnsemble
from mapie_uacqr.ensembles.user_defined import adapted
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.fitting import fit_front, fit_model, transform
from mapie_uacqr.models.outputs import columns_of
from mapie_uacqr.models.wrappers import final_step
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.settings import as_quantiles


class PipelineEnsemble(ForwardingEnsemble, stored_as="PipelineEnsemble"):
    """Fit the transformers once, and hand their output to the ensemble in the last step."""

    def __init__(self, estimator: Any, quantiles: Sequence[float] = DEFAULT_QUANTILES) -> None:
        self.estimator = estimator
        self.quantiles = quantiles

    @classmethod
    def from_fitted(cls, pipeline: Any, last: Any) -> "PipelineEnsemble":
        """Wrap a fitted Pipeline. `last` is its final step, as a fitted ensemble."""
        self = cls(pipeline, getattr(last, "quantiles_", DEFAULT_QUANTILES))
        self._describe(columns_of(pipeline))
        self.estimator_, self._inner = pipeline, adapted(last)
        self._span, self._targets = self._inner.y_span, self._inner.seen_targets
        return self

    def _fit(self, sample: Sample) -> None:
        self.estimator_ = unfitted_copy(self.estimator)
        sample = fit_front(self.estimator_, sample)
        if isinstance(first := self.estimator_[0], TableFeatures):
            self._columns = self._columns.read_by(first.reader_)
        self._inner = adapted(fit_model(final_step(self.estimator_), sample))

    @property
    def named_steps(self) -> Any:
        """The fitted steps, which MAPIE reads of any class with "Pipeline" in its name."""
        return self.estimator_.named_steps

    def _inwards(self, batch: Batch) -> Batch:
        pipeline, X = self.estimator_, batch.X
        if isinstance(pipeline[0], TableFeatures):  # It takes what the checks have parsed.
            pipeline, X = pipeline[1:], pipeline[0].of_batch(batch)
        return Batch(transform(pipeline, X), batch.params)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        return self._inner.estimate(self._inwards(batch), request)

    def predict_members(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Predict the last step's members. A user's ensemble does not say how many it has.

        Returns
        -------
        members : ndarray of shape (n_samples, n_quantiles, n_members)
        """
        rows = self._inwards(self._columns.checked(X, type(self).__name__)).X
        return as_floats(self._inner.as_given.predict_members(rows, quantiles, **predict_params))

    @available_if(lambda self: hasattr(final_step(self.estimator), "predict_spread"))
    def predict_spread(self, X: Table, quantiles: Sequence[float], **predict_params: Any) -> Floats:
        """Predict the last step's standard errors.

        Returns
        -------
        spread : ndarray of shape (n_samples, n_quantiles)
        """
        return self._collect(X, Request(spread=as_quantiles(quantiles)), predict_params)
