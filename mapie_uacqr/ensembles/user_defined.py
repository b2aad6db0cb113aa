"""Adapt an ensemble written by the user to the internal `Ensemble` interface.

The user's object follows the public ensemble protocol: it has `predict` and `predict_quantiles`,
and optionally `predict_members` and `predict_spread`.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.rows.overlap import SeenRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.forests.base import Bagged, as_bagged
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.estimates.members import RowMembers
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.models.from_columns import HOW_TO_DECLARE
from mapie_uacqr.models.outputs import reported_columns
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

_PROTOCOL_METHODS = ("predict", "predict_quantiles", "predict_members", "predict_spread")
#: The number of members assumed for a user's ensemble until `predict_members` reveals the true
#: number. It determines how many rows are predicted at once: too low a guess risks running out of
#: memory, and too high a guess makes prediction needlessly slow.
_ASSUMED_MEMBER_COUNT = 512


def follows_protocol(model: Any) -> bool:
    """Return whether a model counts as an ensemble, which it does by having `predict_quantiles`.

    Conformal regressors have that method too, but do not count as ensembles.
    """
    is_conformal = hasattr(model, "predict_cdf") and hasattr(model, "conformalize")
    return hasattr(model, "predict_quantiles") and not is_conformal


def _takes_quantiles_by_keyword(method: Callable[..., Any]) -> bool:
    """Return whether the method has a parameter `quantiles` that is not the one right after X."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(method).parameters
        if (found := parameters.get("quantiles")) is not None:
            return found.kind == found.KEYWORD_ONLY or list(parameters).index("quantiles") > 1
    return False


class UserEnsemble(Stored, Ensemble, stored_as="UserEnsemble"):
    """An adapter that calls the prediction methods of a user's ensemble and checks the results."""

    def __init__(
        self,
        estimator: Any,
        columns: Columns,
        seen: SeenRows | None = None,
        targets: SeenTargets | None = None,
    ) -> None:
        self.estimator, self._columns, self._seen, self._targets = estimator, columns, seen, targets
        self._member_count = _ASSUMED_MEMBER_COUNT if hasattr(estimator, "predict_members") else 0

    @property
    def member_count(self) -> int:
        return self._member_count

    @property
    def traits(self) -> Traits:
        has_spread = hasattr(self.estimator, "predict_spread")
        return Traits(has_spread=has_spread, has_unbounded_spread=has_spread)

    @property
    def unwrapped(self) -> Any:
        return self.estimator

    def thread_count(self, n_jobs: int | None) -> int:
        """Return 1, because the user's code may not be thread-safe."""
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
            estimates.baseline = self._predict_by_quantile(
                "predict_quantiles", batch, request.baseline
            )
        if request.spread:
            estimates.spread = self._predict_by_quantile("predict_spread", batch, request.spread)
        if request.members:
            for q, values in self._predict_by_quantile(
                "predict_members", batch, request.members
            ).items():
                estimates.members[q] = RowMembers(values)
                self._member_count = values.shape[1]
        return estimates.checked(model)

    def _predict_by_quantile(
        self, method_name: str, batch: Batch, quantiles: tuple[float, ...]
    ) -> dict[float, Floats]:
        """Call the named method of the user's ensemble, and return its result by quantile level.

        Each array has shape (n_samples,), or (n_samples, n_members) for `predict_members`.
        """
        method = getattr(self.estimator, method_name)
        if _takes_quantiles_by_keyword(method):
            values = as_floats(method(batch.X, quantiles=list(quantiles), **batch.params))
        else:
            values = as_floats(method(batch.X, list(quantiles), **batch.params))
        expected: tuple[int | str, ...] = (batch.n_rows, len(quantiles))
        if method_name == "predict_members":
            expected += (values.shape[-1] if values.ndim == 3 and values.size else "n_members",)
        self._check_shape(method_name, values, expected)
        return {q: np.ascontiguousarray(values[:, j]) for j, q in enumerate(quantiles)}

    def _check_shape(
        self, method_name: str, values: Floats, expected: tuple[int | str, ...]
    ) -> None:
        if values.shape != expected:
            raise ValueError(
                f"{type(self.estimator).__name__}.{method_name} returned shape {values.shape}. The "
                f"ensemble protocol requires ({', '.join(map(str, expected))}). {HOW_TO_DECLARE}"
            )


class UserSubclass(UserEnsemble, Bagged, stored_as="UserSubclass"):
    """An adapter for a user's subclass of a built-in ensemble that overrides prediction methods.

    Predictions go through the subclass's public methods, so that the overrides take effect. What
    the built-in class recorded in training is still used: which rows it saw, which values y can
    take, and which trees each row is out-of-bag for.
    """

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
        inherited = self.estimator.traits
        return super().traits._replace(
            learns_range=inherited.learns_range, point_masses=inherited.point_masses
        )

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        point = self.estimate(batch, POINT_REQUEST).point if with_point else None
        return as_bagged(self.estimator).place(batch, with_point=False)._replace(point=point)

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        return as_bagged(self.estimator).place_training(batch, rows)

    def use_out_of_fold_effects(self) -> None:
        as_bagged(self.estimator).use_out_of_fold_effects()

    def bags(self, n_rows: int) -> Bags:
        return as_bagged(self.estimator).bags(n_rows)


def _overrides_protocol(ensemble: BaseEnsemble) -> bool:
    """Return whether the ensemble is a user's subclass that overrides a prediction method."""
    package = __name__.partition(".")[0]
    return any(
        cls.__module__.partition(".")[0] != package
        and not vars(cls).keys().isdisjoint(_PROTOCOL_METHODS)
        for cls in type(ensemble).__mro__
    )


def as_ensemble(model: Any, fitted_on: Sample | None = None) -> Ensemble:
    """Return a fitted ensemble as an `Ensemble`, wrapped in an adapter if the user wrote it.

    A built-in ensemble is returned unchanged. `fitted_on` is the training sample, if it is known.
    It supplies what a user's object does not record: the columns of X, hashes of the training rows,
    and the values that y can take.
    """
    if isinstance(model, BaseEnsemble):
        return UserSubclass(model) if _overrides_protocol(model) else model
    if fitted_on is None:
        return UserEnsemble(model, reported_columns(model))
    seen, targets = (
        SeenRows.from_sample(fitted_on),
        SeenTargets.from_targets(fitted_on.y, fitted_on.clusters),
    )
    return UserEnsemble(model, Columns.from_training_table(fitted_on.X), seen=seen, targets=targets)
