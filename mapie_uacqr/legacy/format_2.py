"""Turn the objects of format 2 into today's. Each is migrated after its parts."""

from collections.abc import Callable
from typing import Any

from ..calibration.drift import Shift
from ..calibration.scored import ScoredRows
from ..conformal.split import SplitCalibration
from ..ensembles.base import BaseEnsemble
from ..ensembles.features.targets import Scaling
from ..ensembles.residuals.given import GivenModels
from ..ensembles.residuals.noise import Noise
from ..estimates.ends import Ends
from ..support.aliases import Floats
from .cutoffs import UngroupedRows

Attributes = dict[str, Any]


def _scores_by_end(scores: Floats) -> Ends[Floats]:
    """Scores had shape (n_levels, 3, n_rows): the lower end's, the upper end's and the larger."""
    return Ends(lower=scores[:, 0].T.copy(), upper=scores[:, 1].T.copy())


def _shifts_by_group(shifts: Floats | None) -> dict[int, list[Shift]]:
    """Shifts had shape (n_levels, 3, n_groups), in the order of the scores."""
    if shifts is None:
        return {}
    return {
        group: [Shift(lower, upper, both) for lower, upper, both in shifts[..., group].tolist()]
        for group in range(shifts.shape[-1])
    }


def _split(state: Attributes) -> None:
    rows = {name: state.pop(name) for name in ("standings", "groups", "codes", "ratios")}
    rows["alphas"] = state["method"].alphas
    rows["scores"] = _scores_by_end(state.pop("scores"))
    rows["shifts"] = _shifts_by_group(state.pop("shifts"))
    cutoffs = state.pop("cutoffs")
    if rows["codes"] is None:
        state["scored"] = UngroupedRows(stored=cutoffs, **rows)
    else:
        state["scored"] = ScoredRows(**rows)


def _ensemble(state: Attributes) -> None:
    """Forests and nets kept their scalings as pairs, and a forest None for no scaling."""
    for name in {"_x_scaling", "_y_scaling"} & set(state):
        centre, spread = state[name] or (0.0, 1.0)
        state[name] = Scaling(centre, spread)


def _scaled(state: Attributes) -> None:
    centre, spread = state["scaling"]
    state["scaling"] = Scaling(centre, spread)


def _noise(state: Attributes) -> None:
    _scaled(state)
    state["mean_error"], state["mean_shape"] = state.pop("typical")


#: An object takes every step whose class it is an instance of.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    BaseEnsemble: _ensemble,
    GivenModels: _scaled,
    Noise: _noise,
    SplitCalibration: _split,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 3. One of format 1 has been through its own migration."""
    for cls, step in _STEPS.items():
        if version in (None, 1, 2) and isinstance(instance, cls):
            step(state)
    return state
