"""Turn the objects of format 3 into today's. Each is migrated after its parts."""

from typing import Any

from ..calibration.scored import ScoredRows
from ..conformal.fitted_rule import FittedRule
from ..conformal.split import SplitCalibration
from ..ensembles.base import BaseEnsemble
from ..ensembles.residuals.errors.noise import Noise
from ..rows.splitter import Splitter
from ..targets.bins import Bins
from ..targets.limits import SeenTargets

Attributes = dict[str, Any]

#: Each class's attributes that have another name today.
_RENAMED: dict[type, dict[str, str]] = {
    BaseEnsemble: {"_unit": "_span"},
    Bins: {"piles": "point_masses", "unit": "span"},
    FittedRule: {"unit": "span"},
    Noise: {"piles": "point_masses"},
    ScoredRows: {"standings": "normal_scores"},
    SeenTargets: {"piles": "point_masses", "unit": "span"},
    SplitCalibration: {"steps": "bins"},
    Splitter: {"n_units": "n_clusters", "units": "clusters"},
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 4. An earlier one has been through its own migrations."""
    for cls, names in _RENAMED.items():
        if version in (None, 1, 2, 3) and isinstance(instance, cls):
            state = {names.get(name, name): value for name, value in state.items()}
    return state
