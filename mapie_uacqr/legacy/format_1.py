"""Turn the objects of format 1 into those of format 2. Each is migrated after its parts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mapie_uacqr.conformal.cross.calibration import FoldCalibration
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble
from mapie_uacqr.ensembles.forests.leaves import TreeTargets
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.refits.per_quantile import PerQuantileModels
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.ensembles.residuals.user_models import UserModels
from mapie_uacqr.evaluation.results import Comparison
from mapie_uacqr.legacy.parts.draws import Format1Draws
from mapie_uacqr.legacy.parts.encoding import Category, Date, Number, TableEncoder, Words
from mapie_uacqr.legacy.parts.residuals import EncodedModels, PlainNoise, PointModel
from mapie_uacqr.legacy.records import CentralModel, MethodRecord, PointsRecord, State
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.cqr import MapieCQR
from mapie_uacqr.regressors.base import BaseRegressor
from mapie_uacqr.regressors.checks import snapshot_settings
from mapie_uacqr.regressors.state import CrossState
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.scores.inside_mapie import CalibrationRows, ScoresWithRows

Attributes = dict[str, Any]


class _MapieCQRScore(IntervalScore):
    """Lives only until the method that holds it is migrated."""

    def to_method(self) -> Method:
        return MapieCQR()


#: What takes the place of the names that no stable name matches.
STAND_INS: dict[str, Any] = {
    "MapieCQRScore": _MapieCQRScore,
    "PointModel": PointModel,
    "TableEncoder": TableEncoder,
    "TreeTargets": TreeTargets,
    "_Category": Category,
    "_Date": Date,
    "_Number": Number,
    "_Words": Words,
    "_central_points": CentralModel,
    "_with_rows": ScoresWithRows,
}


def _method(state: Attributes) -> None:
    state["rule"] = state.pop("score").to_method()


def _points(state: Attributes) -> None:
    """The models were bound methods, or partials of what is now a class."""
    state["models"] = [m() if isinstance(m, partial) else m.__self__ for m in state["models"]]


def _split(state: Attributes) -> None:
    seed, groups = state.pop("seed"), state["groups"]
    state["draws"] = None if seed is None else Format1Draws(seed)
    state["codes"] = np.zeros(groups.sizes[0], np.uint8) if len(groups.sizes) == 1 else None
    state.update(standings=None, ratios=None, shifts=None)


def _folds(state: Attributes) -> None:
    state.pop("_sorted_scores", None)
    n_folds, n_quantiles = len(state["folds"]), 2 * len(state["scores"]) + 1
    state["teams"] = [(fold,) for fold in range(n_folds)]
    state.update(losses=np.full((n_folds, n_quantiles), np.nan), centrals=[])


def _out_of_bag(state: Attributes) -> None:
    for name in ("_front", "_trees", "_params"):
        del state[name]
    state["_ensemble"] = None  # Later formats read the calibration's own.


def _calibration_rows(state: Attributes) -> None:
    score = state.pop("score")
    state.update(name=type(score).__name__, rule=score.to_method(), ensemble=score.ensemble)


def _fitted_state(state: Attributes) -> None:
    state.update(target=Target(), settings={}, seen=None, fit_offsets=(), offsets=())
    if "points" in state and isinstance(calibration := state["calibration"], FoldCalibration):
        points = state["points"]
        if points.losses is not None and isinstance(points.models[0], CentralModel):
            calibration.central_models.extend(each.model for each in points.models)
        elif points.losses is not None:
            calibration.losses[:, -1] = points.losses


def _regressor(state: Attributes) -> None:
    state.setdefault("y_range", None)
    if state.get("_state") is not None:
        settings = {name: value for name, value in state.items() if name != "_state"}
        state["_state"].settings.update(snapshot_settings(settings))


def _residual(state: Attributes) -> None:
    if "estimators_" in state:
        kind = EncodedModels if state.pop("_reads_encoded") else UserModels
        state["_models"] = [
            kind(list(each)) for each in zip(*state.pop("estimators_"), strict=True)
        ]
        state["_features"] = state.pop("_encoder")
        state["_noise"] = PlainNoise(state["forest_"], state["_table"], state.pop("_y_scaling"))


def _gains(**attributes: Any) -> Callable[[Attributes], None]:
    return lambda state: state.update(attributes)


#: An object takes every step whose class it is an instance of.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    BaseEnsemble: _gains(_seen=None),
    BaseRegressor: _regressor,
    CalibrationRows: _calibration_rows,
    Columns: _gains(types=None, reader=None),
    Comparison: _gains(test_ratio=0.25),  # That of the default split.
    FoldCalibration: _folds,
    MethodRecord: _method,
    OutOfBag: _out_of_bag,
    PerQuantileModels: _gains(as_in_mapie=True),
    PointsRecord: _points,
    QuantileForestEnsemble: _gains(_features=None, _y_scaling=None),
    ResidualEnsemble: _residual,
    SplitCalibration: _split,
    State: _fitted_state,
    CrossState: _fitted_state,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 2. In format 1, only estimators carried their version."""
    for cls, step in _STEPS.items():
        if version in (None, 1) and isinstance(instance, cls):
            step(state)
    return state
