"""Use a scikit-learn Pipeline whose final step is an ensemble as an ensemble itself."""

from collections.abc import Sequence
from typing import Any

from sklearn.utils.metaestimators import available_if

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.forwarding import ForwardingEnsemble
from mapie_uacqr.ensembles.user_defined import as_ensemble
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.fitting import fit_model, fit_transformers, transform
from mapie_uacqr.models.outputs import reported_columns
from mapie_uacqr.models.wrappers import final_step
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.settings import as_quantiles


class PipelineEnsemble(ForwardingEnsemble, stored_as="PipelineEnsemble"):
    """A Pipeline of transformers followed by an ensemble.

    The transformers are fitted once, on all training rows, and all ensemble members share them.
    """

    def __init__(self, estimator: Any, quantiles: Sequence[float] = DEFAULT_QUANTILES) -> None:
        self.estimator = estimator
        self.quantiles = quantiles

    @classmethod
    def from_fitted(cls, pipeline: Any, final_ensemble: Any) -> "PipelineEnsemble":
        """Wrap a fitted Pipeline, given its final step in the form of a fitted ensemble."""
        self = cls(pipeline, getattr(final_ensemble, "quantiles_", DEFAULT_QUANTILES))
        self._record_columns(reported_columns(pipeline))
        self.estimator_, self._inner = pipeline, as_ensemble(final_ensemble)
        self._span, self._targets = self._inner.y_span, self._inner.seen_targets
        return self

    def _fit(self, sample: Sample) -> None:
        self.estimator_ = unfitted_copy(self.estimator)
        sample = fit_transformers(self.estimator_, sample)
        if isinstance(first := self.estimator_[0], TableFeatures):
            self._columns = self._columns.with_reader(first.reader_)
        self._inner = as_ensemble(fit_model(final_step(self.estimator_), sample))

    @property
    def named_steps(self) -> Any:
        """The fitted steps by name. MAPIE reads this on any class with "Pipeline" in its name."""
        return self.estimator_.named_steps

    def _transform_batch(self, batch: Batch) -> Batch:
        pipeline, X = self.estimator_, batch.X
        # If the Pipeline starts with this package's encoder of X, give it the columns that input
        # validation has already parsed, so that they are not parsed twice.
        if isinstance(pipeline[0], TableFeatures):
            pipeline, X = pipeline[1:], pipeline[0].transform_batch(batch)
        return Batch(transform(pipeline, X), batch.params)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        return self._inner.estimate(self._transform_batch(batch), request)

    def predict_members(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Transform X, and predict the quantiles of each member of the final step.

        The final step is called directly. The inherited method allocates its result in advance,
        which needs the number of members, and a user's ensemble does not declare that number.

        Returns
        -------
        members : ndarray of shape (n_samples, n_quantiles, n_members)
        """
        rows = self._transform_batch(self._columns.checked_batch(X, type(self).__name__)).X
        return as_floats(self._inner.unwrapped.predict_members(rows, quantiles, **predict_params))

    @available_if(lambda self: hasattr(final_step(self.estimator), "predict_spread"))
    def predict_spread(self, X: Table, quantiles: Sequence[float], **predict_params: Any) -> Floats:
        """Transform X, and predict the standard errors of the final step's quantiles.

        Returns
        -------
        spread : ndarray of shape (n_samples, n_quantiles)
        """
        return self._predict_request(X, Request(spread=as_quantiles(quantiles)), predict_params)
