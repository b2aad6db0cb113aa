"""Migrate objects from format 1 (release 0.1.0) to format 2.

Pickle restores an object's attributes before the object, so each migration step finds the nested
objects migrated already. A step edits the object's attribute dict, `state`, in place.
"""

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
from mapie_uacqr.legacy.parts.residuals import EncodedInputModels, Format1ErrorModel, PointModel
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
    """A placeholder for format 1's score class of MAPIE's CQR.

    An instance exists only until the object that holds it is migrated.
    """

    def to_method(self) -> Method:
        return MapieCQR()


#: The class to load for each name in a pickle of format 1 that does not resolve to the right class
#: by its stable name (`stored_as`).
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


def _migrate_method(state: Attributes) -> None:
    """Replace format 1's conformity score object by the method that it stands for."""
    state["rule"] = state.pop("score").to_method()


def _migrate_point_models(state: Attributes) -> None:
    """Replace the callables that gave point predictions in format 1 by the objects behind them.

    Each callable was a bound method of a `MethodRecord`, or a partial of the function that
    `CentralModel` stands in for.
    """
    state["models"] = [m() if isinstance(m, partial) else m.__self__ for m in state["models"]]


def _migrate_split_calibration(state: Attributes) -> None:
    """Wrap the seed in a source of random draws, and add the attributes that format 2 introduced.

    Format 1 did not store each calibration row's group, so the group codes can be restored only if
    there is a single group. It had no normal scores (`standings`), likelihood ratios or adaptive
    shifts of the miscoverage rate.
    """
    seed, groups = state.pop("seed"), state["groups"]
    state["draws"] = None if seed is None else Format1Draws(seed)
    state["codes"] = np.zeros(groups.sizes[0], np.uint8) if len(groups.sizes) == 1 else None
    state.update(standings=None, ratios=None, shifts=None)


def _migrate_fold_calibration(state: Attributes) -> None:
    """Drop the cached sorted scores, and add the fold sets, pinball losses and central models.

    In format 1, exactly one fold held out each row, so each fold set (`teams`) has one fold. The
    pinball losses by quantile were not stored, and become NaN.
    """
    state.pop("_sorted_scores", None)
    n_folds, n_quantiles = len(state["folds"]), 2 * len(state["scores"]) + 1
    state["teams"] = [(fold,) for fold in range(n_folds)]
    state.update(losses=np.full((n_folds, n_quantiles), np.nan), centrals=[])


def _migrate_out_of_bag(state: Attributes) -> None:
    """Drop the references to the fitted model, which format 1 kept beside the out-of-bag mask."""
    for name in ("_front", "_trees", "_params"):
        del state[name]
    state["_ensemble"] = None  # Later formats use the calibration's ensemble.


def _migrate_calibration_rows(state: Attributes) -> None:
    """Replace format 1's conformity score object by its class name, method and ensemble."""
    score = state.pop("score")
    state.update(name=type(score).__name__, rule=score.to_method(), ensemble=score.ensemble)


def _migrate_fitted_state(state: Attributes) -> None:
    """Add defaults for the target's description, the settings, the seen rows and the offsets.

    Format 2 keeps the folds' central models and their pinball losses at the median in the
    calibration, so both are copied there from format 1's record of the point models.
    """
    state.update(target=Target(), settings={}, seen=None, fit_offsets=(), offsets=())
    if "points" in state and isinstance(calibration := state["calibration"], FoldCalibration):
        points = state["points"]
        if points.losses is not None and isinstance(points.models[0], CentralModel):
            calibration.central_models.extend(each.model for each in points.models)
        elif points.losses is not None:
            calibration.losses[:, -1] = points.losses


def _migrate_regressor(state: Attributes) -> None:
    """Add the parameter `y_range`, and record the settings so that later changes are detected."""
    state.setdefault("y_range", None)
    if state.get("_state") is not None:
        settings = {name: value for name, value in state.items() if name != "_state"}
        state["_state"].settings.update(snapshot_settings(settings))


def _migrate_residual_ensemble(state: Attributes) -> None:
    """Wrap a fitted ensemble's point models and residual forest in the objects of format 2.

    Format 1 held a list of models for each fold, and format 2 holds one object for each model with
    all of its folds.
    """
    if "estimators_" in state:
        kind = EncodedInputModels if state.pop("_reads_encoded") else UserModels
        state["_models"] = [
            kind(list(each)) for each in zip(*state.pop("estimators_"), strict=True)
        ]
        state["_features"] = state.pop("_encoder")
        state["_noise"] = Format1ErrorModel(
            state["forest_"], state["_table"], state.pop("_y_scaling")
        )


def _add_attributes(**attributes: Any) -> Callable[[Attributes], None]:
    """Return a migration step that sets these attributes, which format 1 lacked."""
    return lambda state: state.update(attributes)


#: The migration step for each class. An object goes through the step of every listed class that it
#: is an instance of, in this order.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    BaseEnsemble: _add_attributes(_seen=None),
    BaseRegressor: _migrate_regressor,
    CalibrationRows: _migrate_calibration_rows,
    Columns: _add_attributes(types=None, reader=None),
    Comparison: _add_attributes(test_ratio=0.25),  # The default split's ratio.
    FoldCalibration: _migrate_fold_calibration,
    MethodRecord: _migrate_method,
    OutOfBag: _migrate_out_of_bag,
    PerQuantileModels: _add_attributes(as_in_mapie=True),
    PointsRecord: _migrate_point_models,
    QuantileForestEnsemble: _add_attributes(_features=None, _y_scaling=None),
    ResidualEnsemble: _migrate_residual_ensemble,
    SplitCalibration: _migrate_split_calibration,
    State: _migrate_fitted_state,
    CrossState: _migrate_fitted_state,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the attributes of `instance` in format 2, or unchanged if their format is later.

    A `version` of None means format 1, in which only estimators recorded their version.
    """
    for cls, step in _STEPS.items():
        if version in (None, 1) and isinstance(instance, cls):
            step(state)
    return state
