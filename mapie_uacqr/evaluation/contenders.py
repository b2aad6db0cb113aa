"""Fit and query any MAPIE regressor, or one of ours, whatever its call shape."""

import inspect
from copy import deepcopy
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from sklearn.base import clone

from mapie_uacqr.conformal.fitted_method import FittedRule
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
    """Labelled rows, and which of them train, calibrate and test."""

    X: Table
    y: Floats
    groups: Any
    train: Ints
    calibration: Ints
    test: Ints
    clusters: Labels | None = None
    #: Whether we drew the split.
    is_shuffled: bool = False

    def part(self, rows: Ints) -> Sample:
        """Return X, y and the clusters of some rows."""
        return Sample(self.X, self.y, clusters=self.clusters).take(rows)

    def labels(self, rows: Ints) -> Any:
        """Return the group labels of some rows, or None."""
        return None if self.groups is None else self.groups[rows]


def _takes(method: Any, name: str) -> bool:
    return name in inspect.signature(method).parameters


def is_regressor(value: Any) -> bool:
    """Tell a conformal regressor from a method's name, a score, or a plain model."""
    if isinstance(value, type):
        return False
    return hasattr(value, "predict_interval") or (
        hasattr(value, "predict") and _takes(value.predict, "alpha")
    )


def is_shortest(method: Any) -> bool:
    """Tell whether a row is "shortest", which stands for UACQR-P with `minimize_interval_width`."""
    return isinstance(method, str) and method == "shortest"


@dataclass(frozen=True)
class Shortest:
    """One of our split regressors, which always minimizes its intervals' width."""

    regressor: Any
    prefit: bool = True

    def conformalize(self, X: Table, y: Floats, groups: Any = None, clusters: Any = None) -> None:
        """Calibrate."""
        self.regressor.conformalize(X, y, groups=groups, clusters=clusters)

    @property
    def groups_(self) -> Any:
        """The groups that were calibrated alone."""
        return self.regressor.groups_

    def predict_interval(self, X: Table, groups: Any = None) -> tuple[Floats, Floats]:
        """Return the points and the intervals."""
        return self.regressor.predict_interval(X, minimize_interval_width=True, groups=groups)


def at_level(regressor: Any, alpha: Fraction, seed: int) -> Any:
    """Return a copy that is set to the comparison's level, and seeded if it was not."""
    if not hasattr(regressor, "get_params"):
        alphas = fixed_alphas(regressor)
        if alphas is not None and not (len(alphas) == 1 and np.isclose(alphas[0], float(alpha))):
            raise ValueError(
                f"This {type(regressor).__name__} has another level than the comparison. Build "
                f"it with confidence_level={float(1 - alpha):g}."
            )
        return deepcopy(regressor)
    copy = deepcopy(regressor) if is_prefit(regressor) else clone(regressor)
    own = copy.get_params(deep=False)
    settings: dict[str, Any] = {"confidence_level": float(1 - alpha), "alpha": float(alpha)}
    if own.get("random_state") is None:
        settings["random_state"] = seed
    return copy.set_params(**{name: value for name, value in settings.items() if name in own})


def intervals_of(regressor: Any, X: Table, alpha: float, groups: Any = None) -> Floats:
    """Return a calibrated regressor's intervals. It gets `groups` if it was calibrated on some."""
    options = {"groups": groups} if getattr(regressor, "groups_", None) else {}
    if hasattr(regressor, "predict_interval"):
        _, intervals = regressor.predict_interval(X, **options)
        return np.asarray(intervals)
    if not hasattr(regressor, "alpha"):  # MAPIE 0.9's MapieRegressor takes its level here.
        options["alpha"] = alpha
    _, intervals = regressor.predict(X, **options)
    return np.asarray(intervals)


def _call(method: Any, rows: Sample, **options: Any) -> None:
    """Hand over labelled rows, with their clusters if the method takes them."""
    if rows.clusters is not None and _takes(method, "clusters"):
        options["clusters"] = rows.clusters
    method(rows.X, rows.y, **options)


def run(regressor: Any, task: Task, alpha: Fraction, per_group: bool) -> Floats:
    """Fit and calibrate a regressor in place, and return its intervals for the test rows."""
    train, calibration = task.part(task.train), task.part(task.calibration)
    both = task.part(np.concatenate([task.train, task.calibration]))
    if hasattr(regressor, "fit_conformalize"):
        _call(regressor.fit_conformalize, both)
    elif hasattr(regressor, "predict_interval"):
        if not is_prefit(regressor):
            _call(regressor.fit, train)
        options = {"groups": task.labels(task.calibration)} if per_group else {}
        _call(regressor.conformalize, calibration, **options)
    elif is_prefit(regressor):
        _call(regressor.fit, calibration)
    elif _takes(regressor.fit, "X_calib") and not (
        task.clusters is not None and _takes(regressor.fit, "clusters")
    ):
        regressor.fit(train.X, train.y, X_calib=calibration.X, y_calib=calibration.y)
    else:
        _call(regressor.fit, both)
    X_test = take_rows(task.X, task.test)
    return intervals_of(regressor, X_test, float(alpha), task.labels(task.test))


@dataclass
class ConstantWidth:
    """What MAPIE's split regressor gives for a point model: its absolute residuals' threshold."""

    ensemble: PointEnsemble
    alpha: Fraction
    prefit: bool = True

    def conformalize(self, X: Table, y: Floats) -> None:
        """Calibrate."""
        fitted = FittedRule.of(self.ensemble, CQR(), (self.alpha,), span=1.0)
        self._calibration, _ = SplitCalibration.of(fitted, Batch(X), y)

    def predict_interval(self, X: Table) -> tuple[Floats, Floats]:
        """Return the points and the intervals."""
        found = self._calibration.predict(Batch(X))
        return found.points, found.intervals
