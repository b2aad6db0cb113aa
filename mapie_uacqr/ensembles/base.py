"""What all of our ensembles share: validation, all-or-nothing fits and chunked prediction."""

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
from mapie_uacqr.data.tables.validation import labelled
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.estimates.requests import POINTS, Request
from mapie_uacqr.models.fitting import weighted_sample
from mapie_uacqr.storage.format import Stored, StoredEstimator
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.compat import InputTags, is_mapies_fit_check
from mapie_uacqr.utils.jobs import count_threads, map_chunks
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.settings import as_quantiles
from mapie_uacqr.utils.user_warnings import UACQRWarning, tell

#: The lower end, the upper end and the median of a 90% interval, in MAPIE's order.
DEFAULT_QUANTILES = (0.05, 0.95, 0.5)

_E = TypeVar("_E", bound="BaseEnsemble")


class DataConversionWarning(UACQRWarning, exceptions.DataConversionWarning):
    """scikit-learn's warning, in our category."""


class OneOutputError(ValueError):
    """A network turned out to predict a point, and no quantiles."""


def position_of(quantile: float, fitted: tuple[float, ...]) -> int:
    """Return where a quantile stands among those that a model was fitted for."""
    for position, candidate in enumerate(fitted):
        if math.isclose(quantile, candidate, rel_tol=1e-7):
            return position
    raise ValueError(
        f"The model has the quantiles {[round(q, 9) for q in fitted]}, but {quantile:g} is needed. "
        "Fit it for this level and method: a regressor does so in `fit`, unless it is prefit."
    )


def central(fitted: tuple[float, ...]) -> tuple[float, ...]:
    """Return the quantiles whose mean is the point: the median, or else the outer two."""
    return (0.5,) if 0.5 in fitted else (min(fitted), max(fitted))


def refuse_params(params: Params, owner: object) -> None:
    """Raise for parameters that nothing would read."""
    if params:
        raise ValueError(
            f"{type(owner).__name__} has no use for the parameters {sorted(params)}. Remove them."
        )


class BaseEnsemble(InputTags, RegressorMixin, StoredEstimator, Ensemble):
    """An ensemble implements `_fit`, `estimate` and `member_count`, and gets the protocol."""

    quantiles: Any
    n_jobs: int | None = None
    quantiles_: tuple[float, ...]

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Set the fitted attributes, from validated input."""

    @property
    def _takes_weights_as_given(self) -> bool:
        """Whether the weights keep their scale. Otherwise they have a mean of one."""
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
        """Fit afresh. If the fit fails or is interrupted, the earlier one stays in place.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the training rows.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Only their ratios count, and rows of weight zero are left out.
        clusters : array-like of shape (n_samples,), default=None
            Labels of rows that belong together. The ensemble's folds and bags keep them whole.
        **fit_params : dict
            Passed to the underlying model's `fit`.

        Returns
        -------
        self : object
            The fitted ensemble.
        """
        X, target = labelled(X, y)
        if np.asarray(y).ndim == 2:
            message = "A column-vector y was passed when a 1d array was expected."
            tell(message, DataConversionWarning)
        given = fit_params | {"sample_weight": sample_weight}
        sample = weighted_sample(self.estimator, X, target, given, clusters)
        if self._takes_weights_as_given:
            sample = sample.without_weightless()
        else:
            sample = sample.with_relative_weights()
        fresh = object.__new__(type(self))
        fresh.__dict__ = {name: v for name, v in vars(self).items() if not name.endswith("_")}
        fresh._fit_in_place(sample)
        self.__dict__ = fresh.__dict__
        return self

    def _fit_in_place(self, sample: Sample) -> None:
        self._describe(Columns.of_training(sample.X))
        self._remember(sample)
        self._fit(sample)

    def _remember(self, sample: Sample) -> None:
        """Record what later calls need to know of the training rows."""
        self._seen, self._targets = SeenRows.of(sample), SeenTargets.of(sample.y, sample.clusters)
        self._span = span_of(sample.y)

    def _describe(self, columns: Columns) -> None:
        """Record the quantiles and the columns. The training rows are unknown so far."""
        self.quantiles_ = as_quantiles(self.quantiles)
        self._columns = columns
        self._seen = self._targets = self._span = None
        if columns.count is not None:
            self.n_features_in_ = columns.count
        if columns.names is not None:
            self.feature_names_in_ = columns.names

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Predict points.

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
        return self._collect(X, POINTS, predict_params)[:, 0]

    def predict_quantiles(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Predict the baseline: the whole ensemble's quantiles, before any calibration.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        quantiles : sequence of float
            The quantiles to predict. All but forests and `ResidualEnsemble` have only `quantiles_`.
        **predict_params : dict
            Passed to the underlying model's `predict`.

        Returns
        -------
        baseline : ndarray of shape (n_samples, n_quantiles)
            A column for each quantile, in the order given.
        """
        request = Request(baseline=as_quantiles(quantiles, ends=True))
        return self._collect(X, request, predict_params)

    def predict_members(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Predict each member's quantiles.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        quantiles : sequence of float
            The quantiles to predict. All but forests and `ResidualEnsemble` have only `quantiles_`.
        **predict_params : dict
            Passed to the underlying model's `predict`.

        Returns
        -------
        members : ndarray of shape (n_samples, n_quantiles, n_members)
            The members' estimates, before any calibration.
        """
        request = Request(members=as_quantiles(quantiles, ends=True))
        return self._collect(X, request, predict_params)

    def _collect(self, X: Table, request: Request, params: Params) -> Floats:
        """Answer a request for one kind of estimate, with a column for each of its quantiles."""
        check_is_fitted(self)
        batch = self._columns.checked(X, type(self).__name__, params)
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

        def columns_of(rows: slice) -> Floats:
            found = self.estimate(batch.take(rows), request)
            columns = [found.points] if request.point else []
            columns += [found.in_units_of_y(found.baseline[q]) for q in request.baseline]
            columns += [found.in_units_of_y(found.members[q].values) for q in request.members]
            columns += [found.spread[q] for q in request.spread]
            return np.stack(columns, axis=1)

        return map_chunks(columns_of, self.chunks(batch, request), out=np.empty(shape))


@dataclass(frozen=True)
class QuantileView(Stored, stored_as="QuantileView"):
    """One quantile of an ensemble's baseline, as a model with `predict`."""

    ensemble: Any
    quantile: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the quantile for each row: shape (n_samples,)."""
        values = self.ensemble.predict_quantiles(X, [self.quantile], **predict_params)
        return as_floats(values)[:, 0]
