"""The base class of all four regressors, which holds the fitted state and checks call order."""

import inspect
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import NotFittedError

from mapie_uacqr.regressors.checks import RegressorInfo
from mapie_uacqr.storage.format import StoredEstimator
from mapie_uacqr.utils.compat import InputTags, input_support

_R = TypeVar("_R", bound="Lifecycle")
#: The regressor parameters that can hold a conformity score object. A fitted regressor warns if its
#: parameters change. It compares score objects by value, so for these, unlike for estimators,
#: `set_params` need not record a nested change such as `method__spread`.
_SCORE_PARAMETERS = ("method", "conformity_score")


@cache
def _parameter_names(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)


class Lifecycle(InputTags, RegressorMixin, StoredEstimator):
    """A scikit-learn regressor that keeps everything it has learned in one immutable state.

    Parameters take effect when the regressor is fitted or calibrated. Predictions use the stored
    state, so a parameter that is changed afterwards has no effect until the next such call.
    """

    #: The name of the public call that calibrates this regressor, for use in messages.
    _calibrating_step: ClassVar[str] = "conformalize"

    estimator: Any
    #: Everything that the regressor has learned: a frozen dataclass that has at least `settings`
    #: and `columns`. None before the first fit.
    _state: Any = None

    def _input_support(self) -> dict[str, bool]:
        """Return whether X may hold NaN, be sparse or hold strings, as scikit-learn tags.

        The tags are those of the user's estimator. The default estimators accept all three.
        """
        model = self.estimator
        while isinstance(model, list | tuple | np.ndarray) and len(model):
            model = model[0]
        if model is None:
            return {"allow_nan": True, "sparse": True, "string": True}
        return input_support(model)

    def _regressor_info(self) -> RegressorInfo:
        """Return this regressor's class name and current parameters, for the input checks."""
        attributes = vars(self)
        settings = {name: attributes.get(name) for name in _parameter_names(type(self))}
        return RegressorInfo(type(self).__name__, settings, self._calibrating_step)

    def set_params(self: _R, **params: Any) -> _R:
        """Set parameters. A fitted regressor warns of the change until refitted or recalibrated.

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
        # A fitted regressor warns if its parameters differ from those recorded at the fit.
        # Estimators are compared by identity, which misses a change such as `estimator__max_depth`,
        # so replace their record by "changed" to trigger that warning.
        changed = {name.partition("__")[0] for name in params if "__" in name} - set(
            _SCORE_PARAMETERS
        )
        if self._state is not None and changed:
            settings = self._state.settings | dict.fromkeys(changed, "changed")
            self._state = replace(self._state, settings=settings)
        return self

    def _fitted_state(self, step: str) -> Any:
        """Return the fitted state, or raise `NotFittedError` naming the attempted call `step`."""
        if self._state is None:
            raise NotFittedError(f"Incorrect method order: call fit before calling {step}.")
        return self._state

    def _call_order_error(self, step: str) -> NotFittedError:
        """Return the error for calling `step` before the regressor has been calibrated."""
        return NotFittedError(
            f"Incorrect method order: call {self._calibrating_step} before calling {step}."
        )

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        if (count := self._fitted_state("n_features_in_").columns.count) is None:
            raise AttributeError("The model was not fitted on a table with columns.")
        return count

    @property
    def feature_names_in_(self) -> Any:
        """The names of the columns of X."""
        if (names := self._fitted_state("feature_names_in_").columns.names) is None:
            raise AttributeError("The model was not fitted on columns with names.")
        return names


def state_of(regressor: Lifecycle) -> Any:
    """Return a regressor's private fitted state, or None if the regressor is not fitted.

    This accessor is for classes of this package that wrap regressors, and is not public API.
    """
    return regressor._state  # noqa: SLF001
