"""What all of our ensembles share: validation, all-or-nothing fits and chunked prediction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from ..estimates.requests import Estimates, Request
from ..estimates.unit import unit_of
from ..storage.format import StoredEstimator
from ..support.aliases import Floats, Params, Table
from ..support.compat import InputTags
from ..support.jobs import count_threads, for_chunks
from ..support.memory import require_memory
from ..support.notices import UACQRWarning, tell
from ..support.settings import as_quantiles
from ..tables.columns import Columns
from ..tables.containers import as_table, row_width, take_rows
from ..tables.fingerprints import SeenRows
from ..tables.labelled import (
    labelled,
    take_params,
)
from ..tables.sample import Sample
from .models.handling import weighted_sample

#: The lower end, the upper end and the median of a 90% interval, in MAPIE's order.
DEFAULT_QUANTILES = (0.05, 0.95, 0.5)

_E = TypeVar("_E", bound="BaseEnsemble")


class DataConversionWarning(UACQRWarning, exceptions.DataConversionWarning):
    """scikit-learn's warning, in our category."""


class OneOutputError(ValueError):
    """A network turned out to predict a point, and no quantiles."""


def cells_per_row(X: Table, request: Request, n_members: int) -> int:
    """Estimate the floats that answering `request` holds for each row."""
    # A baseline or a point can pass through all members too, one quantile at a time.
    return (
        row_width(X)
        + len(request.baseline + request.outline)
        + n_members * max(len(request.members), 2)
    )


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


class Backend(NamedTuple):
    """What the rest of the package may know of a fitted ensemble. It is made on demand."""

    #: Answers a request for one chunk of validated rows.
    estimate: Callable[[Table, Request, Params], Estimates]
    n_members: int
    #: The range of the training targets, or None if they are unknown.
    unit: float | None
    columns: Columns
    n_jobs: int | None
    #: The quantiles that it has. None is all of them.
    quantiles: tuple[float, ...] | None
    seen: SeenRows | None
    #: The `Trees` of an ensemble whose members are a forest's trees.
    trees: Any = None


class BaseEnsemble(InputTags, RegressorMixin, StoredEstimator, ABC):
    """An ensemble implements `_fit`, `_estimate` and `_n_members`, and gets the protocol."""

    quantiles: Any
    quantiles_: tuple[float, ...]
    _columns: Columns
    #: The range of the training targets, or None if they are unknown.
    _unit: float | None
    _seen: SeenRows | None

    @abstractmethod
    def _fit(self, sample: Sample) -> None:
        """Set the fitted attributes, from validated input."""

    @abstractmethod
    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        """Answer a request for one chunk of validated rows, in one pass over the model."""

    @property
    @abstractmethod
    def _n_members(self) -> int:
        """The number of members: zero if there is only a baseline."""

    @property
    def _n_jobs(self) -> int | None:
        """The threads to predict with."""
        return getattr(self, "n_jobs", None)

    @property
    def _takes_weights_as_given(self) -> bool:
        """Whether the weights keep their scale. Otherwise they have a mean of one."""
        return False

    def backend(self) -> Backend:
        """Return the interface through which this package reads the fit. It is not public."""
        known = self._unit, self._columns, self._n_jobs, self.quantiles_, self._seen
        return Backend(self._estimate, self._n_members, *known)

    def fit(
        self: _E, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None, **fit_params: Any
    ) -> _E:
        """Fit afresh. If the fit fails or is interrupted, the earlier one stays in place.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            Only their ratios count, and rows of weight zero are left out.
        **fit_params
            Passed to the underlying model's `fit`.
        """
        X, target = labelled(X, y)
        if np.asarray(y).ndim == 2:
            message = "A column-vector y was passed when a 1d array was expected."
            tell(message, DataConversionWarning)
        given = fit_params | {"sample_weight": sample_weight}
        sample = weighted_sample(getattr(self, "estimator", None), X, target, given)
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
        self._describe(Columns.of(sample.X), sample.y)
        self._seen = SeenRows.of(sample.X, sample.y)
        self._fit(sample)

    def _describe(self, columns: Columns, y: Floats | None) -> None:
        """Record what is known about the training data."""
        self.quantiles_ = as_quantiles(self.quantiles)
        self._columns, self._seen = columns, None
        self._unit = None if y is None else unit_of(y.min(), y.max())
        if columns.count is not None:
            self.n_features_in_ = columns.count
        if columns.names is not None:
            self.feature_names_in_ = columns.names

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the point predictions, of shape (n_samples,)."""
        return self._collect(X, Request(point=True), predict_params, lambda e: [e.point])[:, 0]

    def predict_quantiles(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Return the baseline quantiles, of shape (n_samples, n_quantiles)."""
        wanted = as_quantiles(quantiles, ends=True)
        request = Request(baseline=wanted)
        return self._collect(
            X, request, predict_params, lambda e: [e.in_units_of_y(e.baseline[q]) for q in wanted]
        )

    def predict_members(
        self, X: Table, quantiles: Sequence[float], **predict_params: Any
    ) -> Floats:
        """Return each member's quantiles, of shape (n_samples, n_quantiles, n_members)."""
        wanted = as_quantiles(quantiles, ends=True)
        return self._collect(
            X,
            Request(members=wanted),
            predict_params,
            lambda e: [e.in_units_of_y(e.members[q].values) for q in wanted],
        )

    def _predict_spread(self, X: Table, quantiles: Sequence[float], params: Params) -> Floats:
        wanted = as_quantiles(quantiles)
        request = Request(spread=wanted)
        return self._collect(X, request, params, lambda e: [e.spread[q] for q in wanted])

    def _collect(
        self, X: Table, request: Request, params: Params, pick: Callable[[Estimates], list[Any]]
    ) -> Floats:
        """Answer a request for one kind of estimate, a chunk of rows at a time."""
        check_is_fitted(self)
        X = as_table(X)
        self._columns.check(X, type(self).__name__)
        if request.members and not self._n_members:
            raise ValueError("This model has no members. Use BootstrapEnsemble to get some.")
        n_quantiles = max(len(request.baseline + request.members + request.spread), 1)
        shape = (X.shape[0], n_quantiles, *([self._n_members] if request.members else []))
        require_memory(
            8 * math.prod(shape), f"A result of shape {shape}", "Ask for fewer rows or quantiles."
        )
        result = np.empty(shape)

        def fill(rows: slice) -> None:
            own = take_params(params, rows, len(result))
            estimates = self._estimate(take_rows(X, rows), request, own).checked(self)
            for position, values in enumerate(pick(estimates)):
                result[rows, position] = values

        cells = cells_per_row(X, request, self._n_members)
        for_chunks(fill, len(result), cells, count_threads(self._n_jobs))
        return result
