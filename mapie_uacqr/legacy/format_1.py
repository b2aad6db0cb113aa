"""Turn the objects of format 1 into today's. Each is migrated after its parts."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..conformal.cross import FoldCalibration
from ..conformal.cross_points import CentralModel, Points
from ..conformal.method import Method
from ..ensembles.forests.leaves import TreeTargets
from ..ensembles.forests.out_of_bag import OutOfBag
from ..families.base import Rule
from ..families.cqr import MapieCQR
from ..scores.base import IntervalScore
from ..scores.inside_mapie import CalibrationRows, ScoresWithRows
from ..tables.encoding import Category, Date, Number, Words

Attributes = dict[str, Any]


class _MapieCQRScore(IntervalScore):
    """Lives only until the method that holds it is migrated."""

    def rule(self) -> Rule:
        return MapieCQR()


#: What takes the place of the names that no stable name matches.
STAND_INS: dict[str, Any] = {
    "MapieCQRScore": _MapieCQRScore,
    "TreeTargets": TreeTargets,
    "_Category": Category,
    "_Date": Date,
    "_Number": Number,
    "_Words": Words,
    "_central_points": CentralModel,
    "_with_rows": ScoresWithRows,
}


def _method(state: Attributes) -> None:
    state["rule"] = state.pop("score").rule()


def _points(state: Attributes) -> None:
    """The models were bound methods, or partials of what is now a class."""
    state["models"] = [m() if isinstance(m, partial) else m.__self__ for m in state["models"]]


def _folds(state: Attributes) -> None:
    state.pop("_sorted_scores", None)


def _out_of_bag(state: Attributes) -> None:
    state["_ensemble"] = state.pop("_trees")


def _calibration_rows(state: Attributes) -> None:
    score = state.pop("score")
    state.update(name=type(score).__name__, rule=score.rule(), ensemble=score.ensemble)


_STEPS: dict[type, Callable[[Attributes], None]] = {
    CalibrationRows: _calibration_rows,
    FoldCalibration: _folds,
    Method: _method,
    OutOfBag: _out_of_bag,
    Points: _points,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 2. In format 1, only estimators carried their version."""
    for cls, step in _STEPS.items():
        if version in (None, 1) and isinstance(instance, cls):
            step(state)
    return state
