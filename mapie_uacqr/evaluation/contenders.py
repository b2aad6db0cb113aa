"""Fit, calibrate and call any conformal regressor in a comparison through one interface.

The regressors of MAPIE 0.9, MAPIE 1.x and this package differ in their methods and arguments.
"""

import inspect
from copy import deepcopy
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from sklearn.base import clone

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.residuals.trained import PointEnsemble
from mapie_uacqr.methods.cqr import CQR
from mapie_uacqr.utils.aliases import Floats, Ints, Labels, Table
from mapie_uacqr.utils.compat import fixed_alphas, is_prefit


@dataclass(frozen=True)
class Task:
    """The data for comparing methods on one split, with its training, calibration and test rows."""

    X: Table
    y: Floats
    #: Each row's group label as an array, or None if there are no groups.
    groups: Any
    train: Ints
    calibration: Ints
    test: Ints
    clusters: Labels | None = None
    #: Whether the rows were split at random, and not by the user. Only random splits are checked
    #: for serially correlated errors, since shuffling a series makes coverage look too good.
    is_shuffled: bool = False

    def sample(self, rows: Ints) -> Sample:
        """Return X, y and the cluster IDs of the rows at the given positions."""
        return Sample(self.X, self.y, clusters=self.clusters).take(rows)

    def group_labels(self, rows: Ints) -> Any:
        """Return the group labels of the rows at the given positions, or None without groups."""
        return None if self.groups is None else self.groups[rows]


def _has_parameter(method: Any, name: str) -> bool:
    return name in inspect.signature(method).parameters


def is_regressor(value: Any) -> bool:
    """Return whether `value` is a conformal regressor, not a method name, score or plain model."""
    if isinstance(value, type):
        return False
    return hasattr(value, "predict_interval") or (
        hasattr(value, "predict")
        and any(_has_parameter(value.predict, name) for name in ("alpha", "confidence_level"))
    )


def is_shortest(method: Any) -> bool:
    """Return whether `method` is "shortest", meaning UACQR-P with `minimize_interval_width`."""
    return isinstance(method, str) and method == "shortest"


@dataclass(frozen=True)
class ShortestIntervalRegressor:
    """A split conformal regressor that always predicts with `minimize_interval_width=True`."""

    regressor: Any
    prefit: bool = True

    def conformalize(self, X: Table, y: Floats, groups: Any = None, clusters: Any = None) -> None:
        """Calibrate the wrapped regressor on the given rows."""
        self.regressor.conformalize(X, y, groups=groups, clusters=clusters)

    @property
    def groups_(self) -> Any:
        """The wrapped regressor's `groups_`: the groups that were calibrated separately."""
        return self.regressor.groups_

    def predict_interval(self, X: Table, groups: Any = None) -> tuple[Floats, Floats]:
        """Return the point predictions and the width-minimizing intervals."""
        return self.regressor.predict_interval(X, minimize_interval_width=True, groups=groups)


def copy_at_level(regressor: Any, alpha: Fraction, seed: int) -> Any:
    """Return a copy of the regressor at miscoverage rate `alpha`, with `seed` if it had none.

    MAPIE 1.x's regressors cannot be reconfigured. They are copied as they are, and raise ValueError
    here if they were built for another miscoverage rate.
    """
    if not hasattr(regressor, "get_params"):
        alphas = fixed_alphas(regressor)
        if alphas is not None and not (len(alphas) == 1 and np.isclose(alphas[0], float(alpha))):
            raise ValueError(
                f"This {type(regressor).__name__} has another level than the comparison. Build "
                f"it with confidence_level={float(1 - alpha):g}."
            )
        return deepcopy(regressor)
    copy = deepcopy(regressor) if is_prefit(regressor) else clone(regressor)
    params = copy.get_params(deep=False)
    settings: dict[str, Any] = {"confidence_level": float(1 - alpha), "alpha": float(alpha)}
    if params.get("random_state") is None:
        settings["random_state"] = seed
    return copy.set_params(**{name: value for name, value in settings.items() if name in params})


def predict_intervals(regressor: Any, X: Table, alpha: float, groups: Any = None) -> Floats:
    """Return a calibrated regressor's intervals, of shape (n_rows, 2, n_confidence_levels).

    `groups` is passed on only if the regressor was calibrated per group. The miscoverage rate
    `alpha` is used only by regressors whose `predict` takes it, as in MAPIE 0.9.
    """
    options = {"groups": groups} if getattr(regressor, "groups_", None) else {}
    if hasattr(regressor, "predict_interval"):
        _, intervals = regressor.predict_interval(X, **options)
        return np.asarray(intervals)
    # A regressor without an `alpha` attribute, such as MAPIE 0.9's MapieRegressor, takes the
    # miscoverage rate in `predict`, so pass it there.
    if _has_parameter(regressor.predict, "confidence_level"):
        options["confidence_level"] = 1 - alpha
    elif not hasattr(regressor, "alpha"):
        options["alpha"] = alpha
    _, intervals = regressor.predict(X, **options)
    return np.asarray(intervals)


def _call_with_rows(method: Any, sample: Sample, **options: Any) -> None:
    """Call `method(X, y, **options)`, adding the cluster IDs if `method` accepts `clusters`."""
    if sample.clusters is not None and _has_parameter(method, "clusters"):
        options["clusters"] = sample.clusters
    method(sample.X, sample.y, **options)


def fit_and_predict(regressor: Any, task: Task, alpha: Fraction, per_group: bool) -> Floats:
    """Fit and calibrate a regressor in place, and return its intervals for the test rows."""
    train, calibration = task.sample(task.train), task.sample(task.calibration)
    both = task.sample(np.concatenate([task.train, task.calibration]))
    if hasattr(regressor, "fit_conformalize"):
        _call_with_rows(regressor.fit_conformalize, both)
    elif hasattr(regressor, "predict_interval"):
        if not is_prefit(regressor):
            _call_with_rows(regressor.fit, train)
        options = {"groups": task.group_labels(task.calibration)} if per_group else {}
        _call_with_rows(regressor.conformalize, calibration, **options)
    elif is_prefit(regressor):
        _call_with_rows(regressor.fit, calibration)
    elif _has_parameter(regressor.fit, "X_calib") and not (
        task.clusters is not None and _has_parameter(regressor.fit, "clusters")
    ):
        regressor.fit(train.X, train.y, X_calib=calibration.X, y_calib=calibration.y)
    else:
        _call_with_rows(regressor.fit, both)
    X_test = take_rows(task.X, task.test)
    return predict_intervals(regressor, X_test, float(alpha), task.group_labels(task.test))


@dataclass
class ConstantWidthRegressor:
    """Split conformal prediction with absolute residuals, as MAPIE does for a point predictor."""

    ensemble: PointEnsemble
    alpha: Fraction
    prefit: bool = True

    def conformalize(self, X: Table, y: Floats) -> None:
        """Set the intervals' half-width to the conformal quantile of the absolute residuals."""
        fitted = FittedMethod.from_span(self.ensemble, CQR(), (self.alpha,), span=1.0)
        self._calibration = SplitCalibration.calibrate(fitted, Batch(X), y).calibration

    def predict_interval(self, X: Table) -> tuple[Floats, Floats]:
        """Return the point predictions and the constant-width intervals around them."""
        found = self._calibration.predict(Batch(X))
        return found.points, found.intervals
