"""The base class of the built-in ensembles: input checks, fitting and prediction in chunks."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.rows.overlap import SeenRows
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import validate_X_y
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.estimates.requests import POINT_REQUEST, Request
from mapie_uacqr.models.fitting import weighted_sample
from mapie_uacqr.storage.format import Stored, StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.compat import InputTags, is_mapies_fit_check
from mapie_uacqr.utils.jobs import count_threads, map_chunks
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.settings import as_quantiles
from mapie_uacqr.utils.user_warnings import UACQRWarning, warn_user

#: The quantile levels fitted by default: the lower and upper ends of a 90% interval, and then the
#: median. MAPIE uses the same order.
DEFAULT_QUANTILES = (0.05, 0.95, 0.5)

_E = TypeVar("_E", bound="BaseEnsemble")


class DataConversionWarning(UACQRWarning, exceptions.DataConversionWarning):
    """scikit-learn's `DataConversionWarning`, which can also be filtered as a `UACQRWarning`."""


class OneOutputError(ValueError):
    """Raised when several quantiles are needed from a neural network that has a single output."""


def quantile_index(quantile: float, fitted_quantiles: tuple[float, ...]) -> int:
    """Return the index of `quantile` among the quantile levels that a model was fitted for.

    Levels are compared up to rounding error. Raise a `ValueError` if none matches.
    """
    for position, candidate in enumerate(fitted_quantiles):
        if math.isclose(quantile, candidate, rel_tol=1e-7):
            return position
    raise ValueError(
        f"The model has the quantiles {[round(q, 9) for q in fitted_quantiles]}, but {quantile:g} "
        "is needed. Fit it for this level and method: a regressor does so in `fit`, unless it is "
        "prefit."
    )


def central_quantiles(fitted_quantiles: tuple[float, ...]) -> tuple[float, ...]:
    """Return the quantile levels whose predictions are averaged to give the point prediction.

    The result is the median alone if it was fitted, and otherwise the lowest and highest levels.
    """
    return (0.5,) if 0.5 in fitted_quantiles else (min(fitted_quantiles), max(fitted_quantiles))


def refuse_params(params: Params, owner: object) -> None:
    """Raise a `ValueError` if fit or predict parameters were passed to a model that takes none.

    `owner` is the model, whose class is named in the message.
    """
    if params:
        raise ValueError(
            f"{type(owner).__name__} has no use for the parameters {sorted(params)}. Remove them."
        )


class BaseEnsemble(InputTags, RegressorMixin, StoredEstimator, Ensemble):
    """Base class that gives this package's ensembles their scikit-learn interface.

    A subclass implements `_fit`, `estimate` and `member_count`. It inherits the public methods
    `fit`, `predict`, `predict_quantiles` and `predict_members`.
    """

    quantiles: Any
    n_jobs: int | None = None
    quantiles_: tuple[float, ...]

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Fit the underlying models to a validated training sample, and set fitted attributes."""

    @property
    def _keeps_weight_scale(self) -> bool:
        """Whether sample weights reach the model unchanged, rather than rescaled to mean one."""
        return False

    @property
    def traits(self) -> Traits:
        return Traits(self.quantiles_)

    def thread_count(self, n_jobs: int | None) -> int:
        return count_threads(self.n_jobs if n_jobs is None else n_jobs)

    def fit(
        self: _E,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        clusters: ArrayLike | None = None,
        **fit_params: Any,
    ) -> _E:
        """Fit the ensemble. If fitting fails or is interrupted, any previous fit is kept.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the training rows.
        y : array-like of shape (n_samples,)
            The targets of the training rows.
        sample_weight : array-like of shape (n_samples,), default=None
            Row weights. Only their ratios matter, and rows of weight zero are left out.
        clusters : array-like of shape (n_samples,), default=None
            Cluster IDs of dependent rows. The ensemble's folds and bootstrap samples keep the
            rows of a cluster together.
        **fit_params : dict
            Passed to the underlying model's `fit`.

        Returns
        -------
        self : object
            The fitted ensemble.
        """
        X, target = validate_X_y(X, y)
        if np.asarray(y).ndim == 2:
            message = "A column-vector y was passed when a 1d array was expected."
            warn_user(message, DataConversionWarning)
        params = fit_params | {"sample_weight": sample_weight}
        sample = weighted_sample(self.estimator, X, target, params, clusters)
        if self._keeps_weight_scale:
            sample = sample.without_zero_weights()
        else:
            sample = sample.with_relative_weights()
        # Fit an unfitted copy of this ensemble, and take over its attributes only afterwards, so
        # that a failed or interrupted fit leaves the previous fit intact.
        fresh = object.__new__(type(self))
        fresh.__dict__ = {name: v for name, v in vars(self).items() if not name.endswith("_")}
        fresh._fit_in_place(sample)
        self.__dict__ = fresh.__dict__
        return self

    def _fit_in_place(self, sample: Sample) -> None:
        """Fit this object directly. `fit` calls this on a copy, so a failure changes nothing."""
        self._record_columns(Columns.from_training_table(sample.X))
        self._record_training_data(sample)
        self._fit(sample)

    def _record_training_data(self, sample: Sample) -> None:
        """Store what calibration later needs to know about the training sample.

        That is hashes of the rows (to detect their reuse for calibration), the values that y can
        take, and the range of y after clipping outliers.
        """
        self._seen, self._targets = (
            SeenRows.from_sample(sample),
            SeenTargets.from_targets(sample.y, sample.clusters),
        )
        self._span = robust_range(sample.y)

    def _record_columns(self, columns: Columns) -> None:
        """Store the quantile levels and X's columns, and forget any earlier training rows.

        The hashes of the training rows, and the possible values and range of y, are reset to None.
        They stay None for a prefit model, whose training rows are unknown.
        """
        self.quantiles_ = as_quantiles(self.quantiles)
        self._columns = columns
        self._seen = self._targets = self._span = None
        if columns.count is not None:
            self.n_features_in_ = columns.count
        if columns.names is not None:
            self.feature_names_in_ = columns.names

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return a point prediction for each row.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        **predict_params : dict
            Passed to the underlying model's `predict`.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The point predictions.
        """
        if is_mapies_fit_check(X):
            check_is_fitted(self)
            return np.zeros(1)
        return self._predict_request(X, POINT_REQUEST, predict_params)[:, 0]

    def predict_quantiles(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Predict the baseline: the whole ensemble's quantiles, before any calibration.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        quantiles : sequence of float
            The quantile levels to predict. Forests and `ResidualEnsemble` accept any level.
            Other ensembles accept only the levels in `quantiles_`.
        **predict_params : dict
            Passed to the underlying model's `predict`.

        Returns
        -------
        baseline : ndarray of shape (n_samples, n_quantiles)
            A column for each quantile, in the order given.
        """
        request = Request(baseline=as_quantiles(quantiles, ends=True))
        return self._predict_request(X, request, predict_params)

    def predict_members(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Predict the quantiles of each ensemble member.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        quantiles : sequence of float
            The quantile levels to predict. Forests and `ResidualEnsemble` accept any level.
            Other ensembles accept only the levels in `quantiles_`.
        **predict_params : dict
            Passed to the underlying model's `predict`.

        Returns
        -------
        members : ndarray of shape (n_samples, n_quantiles, n_members)
            The members' estimates, before any calibration.
        """
        request = Request(members=as_quantiles(quantiles, ends=True))
        return self._predict_request(X, request, predict_params)

    def _predict_request(self, X: Table, request: Request, params: Params) -> Floats:
        """Validate X and return one kind of prediction as an array, computed in chunks of rows.

        `request` names the kind, and its quantile levels. The result has shape (n_samples, 1) for
        point predictions, (n_samples, n_quantiles) for the whole ensemble's quantiles or their
        standard errors, and (n_samples, n_quantiles, n_members) for each member's quantiles.
        """
        check_is_fitted(self)
        batch = self._columns.checked_batch(X, type(self).__name__, params)
        n_columns = max(len(request.baseline + request.members + request.spread), 1)
        shape: tuple[int, ...] = (batch.n_rows, n_columns)
        if request.members:
            if not self.member_count:
                raise ValueError(
                    "This is a single model, with no members. Use BootstrapEnsemble to get some."
                )
            shape += (self.member_count,)
        require_memory(
            8 * math.prod(shape), f"A result of shape {shape}", "Ask for fewer rows or quantiles."
        )

        def predict_chunk(rows: slice) -> Floats:
            estimates = self.estimate(batch.take(rows), request)
            columns = [estimates.points] if request.point else []
            columns += [estimates.in_units_of_y(estimates.baseline[q]) for q in request.baseline]
            columns += [
                estimates.in_units_of_y(estimates.members[q].values) for q in request.members
            ]
            columns += [estimates.spread[q] for q in request.spread]
            return np.stack(columns, axis=1)

        return map_chunks(predict_chunk, self.chunks(batch, request), out=np.empty(shape))


@dataclass(frozen=True)
class QuantileView(Stored, stored_as="QuantileView"):
    """A regressor whose `predict` returns one uncalibrated quantile of a fitted ensemble."""

    ensemble: Any
    quantile: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the predicted quantile for each row of X, with shape (n_samples,)."""
        values = self.ensemble.predict_quantiles(X, [self.quantile], **predict_params)
        return as_floats(values)[:, 0]
