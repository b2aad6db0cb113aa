"""Give a user's ensemble the engine's interface, through the documented protocol."""

from typing import Any

import numpy as np

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.rows.overlap import SeenRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.forests.base import Bagged, bagged
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import POINTS, Estimates, Request
from mapie_uacqr.models.outputs import columns_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

_PROTOCOL = ("predict", "predict_quantiles", "predict_members", "predict_spread")
#: Sizes the chunks, cautiously, until the members have been counted.
_GUESSED_MEMBERS = 512


def follows_protocol(model: Any) -> bool:
    """Tell whether an object is an ensemble. A conformal regressor has quantiles too."""
    is_conformal = hasattr(model, "predict_cdf") and hasattr(model, "conformalize")
    return hasattr(model, "predict_quantiles") and not is_conformal


class UserEnsemble(Stored, Ensemble, stored_as="UserEnsemble"):
    """Any object with the methods of the protocol."""

    def __init__(
        self,
        estimator: Any,
        columns: Columns,
        seen: SeenRows | None = None,
        targets: SeenTargets | None = None,
    ) -> None:
        self.estimator, self._columns, self._seen, self._targets = estimator, columns, seen, targets
        self._member_count = _GUESSED_MEMBERS if hasattr(estimator, "predict_members") else 0

    @property
    def member_count(self) -> int:
        return self._member_count

    @property
    def traits(self) -> Traits:
        has_spread = hasattr(self.estimator, "predict_spread")
        return Traits(has_spread=has_spread, is_unbounded=has_spread)

    @property
    def as_given(self) -> Any:
        return self.estimator

    def thread_count(self, n_jobs: int | None) -> int:
        """Return one: the user's code may not be thread-safe."""
        return 1

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        model, estimates = self.estimator, Estimates()
        if request.point:
            points = as_floats(model.predict(batch.X, **batch.params))
            if points.shape[1:] == (1,):
                points = points[:, 0]
            self._check_shape("predict", points, (batch.n_rows,))
            estimates.point = points
        if request.baseline:
            estimates.baseline = self._by_quantile("predict_quantiles", batch, request.baseline)
        if request.spread:
            estimates.spread = self._by_quantile("predict_spread", batch, request.spread)
        if request.members:
            for q, values in self._by_quantile("predict_members", batch, request.members).items():
                estimates.members[q] = RowMembers(values)
                self._member_count = values.shape[1]
        return estimates.checked(model)

    def _by_quantile(
        self, call: str, batch: Batch, quantiles: tuple[float, ...]
    ) -> dict[float, Floats]:
        values = as_floats(getattr(self.estimator, call)(batch.X, list(quantiles), **batch.params))
        expected: tuple[int | str, ...] = (batch.n_rows, len(quantiles))
        if call == "predict_members":
            expected += (values.shape[-1] if values.ndim == 3 and values.size else "n_members",)
        self._check_shape(call, values, expected)
        return {q: np.ascontiguousarray(values[:, j]) for j, q in enumerate(quantiles)}

    def _check_shape(self, call: str, values: Floats, expected: tuple[int | str, ...]) -> None:
        if values.shape != expected:
            raise ValueError(
                f"{type(self.estimator).__name__}.{call} returned shape {values.shape}. The "
                f"ensemble protocol requires ({', '.join(map(str, expected))})."
            )


class UserSubclass(UserEnsemble, Bagged, stored_as="UserSubclass"):
    """A subclass of one of ours that overrides the protocol. Its fit is known all the same."""

    estimator: BaseEnsemble

    def __init__(self, estimator: BaseEnsemble) -> None:
        super().__init__(
            estimator, estimator.fitted_columns, estimator.seen_rows, estimator.seen_targets
        )
        self._member_count = estimator.member_count

    @property
    def y_span(self) -> float | None:
        return self.estimator.y_span

    @property
    def traits(self) -> Traits:
        own = self.estimator.traits
        return super().traits._replace(learns_range=own.learns_range, point_masses=own.point_masses)

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        point = self.estimate(batch, POINTS).point if with_point else None
        return bagged(self.estimator).place(batch, with_point=False)._replace(point=point)

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        return bagged(self.estimator).place_training(batch, rows)

    def read_as_held_out(self) -> None:
        bagged(self.estimator).read_as_held_out()

    def bags(self, n_rows: int) -> Bags:
        return bagged(self.estimator).bags(n_rows)


def _overrides_protocol(ensemble: BaseEnsemble) -> bool:
    package = __name__.partition(".")[0]
    return any(
        cls.__module__.partition(".")[0] != package and not vars(cls).keys().isdisjoint(_PROTOCOL)
        for cls in type(ensemble).__mro__
    )


def adapted(model: Any, fitted_on: Sample | None = None) -> Ensemble:
    """Return a fitted ensemble behind the engine's interface. Ours are there already."""
    if isinstance(model, BaseEnsemble):
        return UserSubclass(model) if _overrides_protocol(model) else model
    if fitted_on is None:
        return UserEnsemble(model, columns_of(model))
    seen, targets = SeenRows.of(fitted_on), SeenTargets.of(fitted_on.y, fitted_on.clusters)
    return UserEnsemble(model, Columns.of_training(fitted_on.X), seen=seen, targets=targets)
