"""What all regressors share: one fitted state, replaced whole or not at all."""

import inspect
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import NotFittedError

from mapie_uacqr.regressors.checks import Caller
from mapie_uacqr.storage.format import StoredEstimator
from mapie_uacqr.utils.compat import InputTags, input_support

_R = TypeVar("_R", bound="Lifecycle")
#: The parameters that can hold a score, whose own settings a `snapshot` sees.
_SCORES = ("method", "conformity_score")


@cache
def _parameter_names(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)


class Lifecycle(InputTags, RegressorMixin, StoredEstimator):
    """A regressor reads its settings when it is fitted, and only its state when it predicts."""

    #: The name of the method that calibrates, for the error on calls out of order.
    _calibrating_step: ClassVar[str] = "conformalize"

    estimator: Any
    #: A dataclass with `settings` and `columns`, or None before a fit.
    _state: Any = None

    def _input_support(self) -> dict[str, bool]:
        """Follow the wrapped model. Our default estimators read any table."""
        model = self.estimator
        while isinstance(model, list | tuple | np.ndarray) and len(model):
            model = model[0]
        if model is None:
            return {"allow_nan": True, "sparse": True, "string": True}
        return input_support(model)

    def _caller(self) -> Caller:
        """Describe this regressor to the checks."""
        attributes = vars(self)
        settings = {name: attributes.get(name) for name in _parameter_names(type(self))}
        return Caller(type(self).__name__, settings, self._calibrating_step)

    def set_params(self: _R, **params: Any) -> _R:
        """Set parameters. A fitted model warns until it is fitted or calibrated with them.

        Parameters
        ----------
        **params : dict
            Parameters of the regressor, or of its parts, such as `estimator__max_depth`.

        Returns
        -------
        self : object
            The regressor.
        """
        super().set_params(**params)
        # A model that was changed inside is still the same object.
        changed = {name.partition("__")[0] for name in params if "__" in name} - set(_SCORES)
        if self._state is not None and changed:
            settings = self._state.settings | dict.fromkeys(changed, "changed")
            self._state = replace(self._state, settings=settings)
        return self

    def _fitted(self, step: str) -> Any:
        if self._state is None:
            raise NotFittedError(f"Incorrect method order: call fit before calling {step}.")
        return self._state

    def _out_of_order(self, step: str) -> NotFittedError:
        return NotFittedError(
            f"Incorrect method order: call {self._calibrating_step} before calling {step}."
        )

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        if (count := self._fitted("n_features_in_").columns.count) is None:
            raise AttributeError("The model was not fitted on a table with columns.")
        return count

    @property
    def feature_names_in_(self) -> Any:
        """The names of the columns of X."""
        if (names := self._fitted("feature_names_in_").columns.names) is None:
            raise AttributeError("The model was not fitted on columns with names.")
        return names


def state_of(regressor: Lifecycle) -> Any:
    """Hand the state to a class that is built on top of regressors. It is no part of their API."""
    return regressor._state  # noqa: SLF001
