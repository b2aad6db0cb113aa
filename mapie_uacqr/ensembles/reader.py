"""Read estimates from any fitted ensemble: ours in one pass, a user's through the protocol."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..estimates.members import RowMembers
from ..estimates.requests import Estimates, Request
from ..storage.format import Stored
from ..support.aliases import Floats, Ints, Params, Table
from ..support.jobs import count_threads, for_chunks
from ..tables.columns import Columns
from ..tables.containers import as_floats, take_rows
from ..tables.labelled import take_params
from .base import Backend, BaseEnsemble, cells_per_row
from .models.outputs import columns_of

_PROTOCOL = ("predict", "predict_quantiles", "predict_members", "predict_spread")


def is_ensemble(model: Any) -> bool:
    """Tell whether an object follows the protocol. A conformal regressor has quantiles too."""
    is_conformal = hasattr(model, "predict_cdf") and hasattr(model, "conformalize")
    return hasattr(model, "predict_quantiles") and not is_conformal


def _is_ours(ensemble: Any) -> bool:
    """A subclass that overrides a method of the protocol is read through the protocol."""
    methods = (getattr(type(ensemble), name, None) for name in _PROTOCOL)
    return isinstance(ensemble, BaseEnsemble) and all(
        getattr(method, "__module__", __name__).partition(".")[0] == __name__.partition(".")[0]
        for method in methods
    )


@dataclass
class Reader(Stored, stored_as="Reader"):
    """A fitted ensemble, with the parameters and threads to predict with."""

    ensemble: Any
    params: Params = field(default_factory=dict)
    n_jobs: int | None = None
    #: Sizes the chunks of a user's ensemble. A cautious guess until it has been read once.
    _members_seen: int = 512

    @property
    def n_members(self) -> int:
        """The number of members: zero if there are none."""
        if isinstance(self.ensemble, BaseEnsemble):
            return self.ensemble.backend().n_members
        return self._members_seen if hasattr(self.ensemble, "predict_members") else 0

    @property
    def has_spread(self) -> bool:
        """Whether the ensemble gives its own standard errors."""
        return hasattr(self.ensemble, "predict_spread")

    @property
    def unit(self) -> float | None:
        """The range of the training targets, if the ensemble knows it."""
        return self.ensemble.backend().unit if isinstance(self.ensemble, BaseEnsemble) else None

    @property
    def columns(self) -> Columns:
        """The columns that the ensemble was fitted on, as far as it knows them."""
        if isinstance(self.ensemble, BaseEnsemble):
            return self.ensemble.backend().columns
        return columns_of(self.ensemble)

    @property
    def backend(self) -> Backend | None:
        """The interface of one of our ensembles, or None if only the protocol may be used."""
        return self.ensemble.backend() if _is_ours(self.ensemble) else None

    @property
    def n_threads(self) -> int:
        """The threads to read with. A user's ensemble may not be thread-safe, and gets one."""
        if (backend := self.backend) is None:
            return 1
        return count_threads(backend.n_jobs if self.n_jobs is None else self.n_jobs)

    def read(self, X: Table, request: Request, params: Params | None = None) -> Estimates:
        """Answer a request for one chunk of rows. `params` replace the reader's own."""
        params = self.params if params is None else params
        if (backend := self.backend) is not None:
            return backend.estimate(X, request, params).checked(self.ensemble)
        estimates = Estimates()
        if request.point:
            estimates.point = self._call("predict", X, params)
        if request.baseline:
            estimates.baseline = self._by_quantile("predict_quantiles", X, params, request.baseline)
        if request.spread:
            estimates.spread = self._by_quantile("predict_spread", X, params, request.spread)
        if request.members:
            for quantile, values in self._by_quantile(
                "predict_members", X, params, request.members
            ).items():
                estimates.members[quantile] = RowMembers(values)
                self._members_seen = values.shape[1]
        return estimates.checked(self.ensemble)

    def read_rows(self, X: Table, rows: slice | Ints, request: Request) -> Estimates:
        """Answer a request for some rows of `X`, each with its own values of the parameters."""
        return self.read(take_rows(X, rows), request, take_params(self.params, rows, X.shape[0]))

    def for_each(self, X: Table, request: Request, job: Callable[[slice, Estimates], None]) -> None:
        """Call `job` with the rows and estimates of each chunk of `X`."""
        for_chunks(
            lambda rows: job(rows, self.read_rows(X, rows, request)),
            X.shape[0],
            cells_per_row(X, request, self.n_members),
            self.n_threads,
        )

    def _by_quantile(
        self, method: str, X: Table, params: Params, quantiles: tuple[float, ...]
    ) -> dict[float, Floats]:
        values = self._call(method, X, params, list(quantiles))
        return {q: np.ascontiguousarray(values[:, j]) for j, q in enumerate(quantiles)}

    def _call(self, method: str, X: Table, params: Params, *quantiles: list[float]) -> Floats:
        values = as_floats(getattr(self.ensemble, method)(X, *quantiles, **params))
        expected: list[Any] = [X.shape[0], *map(len, quantiles)]
        if method == "predict" and values.shape[1:] == (1,):
            values = values[:, 0]
        if method == "predict_members":
            expected.append(values.shape[-1] if values.ndim == 3 and values.size else "n_members")
        if values.shape != tuple(expected):
            raise ValueError(
                f"{type(self.ensemble).__name__}.{method} returned shape {values.shape}. The "
                f"ensemble protocol requires ({', '.join(map(str, expected))})."
            )
        return values


@dataclass(frozen=True)
class QuantileView(Stored, stored_as="QuantileView"):
    """One quantile of an ensemble's baseline, as a model with `predict`."""

    ensemble: Any
    quantile: float

    def predict(self, X: Table, **predict_params: Any) -> Floats:
        """Return the quantile for each row."""
        values = self.ensemble.predict_quantiles(X, [self.quantile], **predict_params)
        return as_floats(values)[:, 0]
