"""Turn the objects of format 2 into those of format 3. Each is migrated after its parts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mapie_uacqr.conformal.cross.calibration import (
    FoldCalibration,
    OutOfBagCalibration,
    PointAggregator,
)
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.adaptive import AlphaShift
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.overlap import SeenRows
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.ensembles.pipeline import PipelineEnsemble
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.ensembles.residuals.trained import TrainedEnsemble
from mapie_uacqr.ensembles.residuals.user_models import UserModels
from mapie_uacqr.ensembles.transformed import TransformedEnsemble
from mapie_uacqr.ensembles.user_defined import UserEnsemble, as_ensemble
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.legacy import format_4, format_5, records
from mapie_uacqr.legacy.parts.noise import LegacyNoise
from mapie_uacqr.legacy.parts.thresholds import UngroupedRows
from mapie_uacqr.regressors.split import SplitRegressor
from mapie_uacqr.regressors.state import CrossState, FitState, SplitState
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]


def _scores_by_end(scores: Floats) -> Ends[Floats]:
    """Scores had shape (n_levels, 3, n_rows): the lower end's, the upper end's and the larger."""
    return Ends(lower=scores[:, 0].T.copy(), upper=scores[:, 1].T.copy())


def _shifts_by_group(shifts: Floats | None) -> dict[int, list[AlphaShift]]:
    """Shifts had shape (n_levels, 3, n_groups), in the order of the scores."""
    if shifts is None:
        return {}
    return {
        group: [
            AlphaShift(lower, upper, both) for lower, upper, both in shifts[..., group].tolist()
        ]
        for group in range(shifts.shape[-1])
    }


def _fitted_rule(method: records.MethodRecord) -> FittedMethod:
    state = {
        "rule": method.rule,
        "alphas": method.alphas,
        "ensemble": as_ensemble(method.reader.ensemble),
        "span": method.unit,
        "n_jobs": method.reader.n_jobs,
    }
    return format_5.build(FittedMethod, format_4.fitted_rule(state))


def _calibration(state: Attributes) -> None:
    method = state.pop("method")
    state.update(fitted=_fitted_rule(method), params=method.reader.params)


def _split(state: Attributes) -> None:
    _calibration(state)
    rows = {name: state.pop(name) for name in ("groups", "codes", "ratios")} | format_4.SCORED_ROWS
    known = state.pop("standings")
    rows["normal_scores"] = None if known is None else Ends(known, known)
    state.update(steps=format_5.build(Bins, format_4.BINS), totals=None)
    rows["alphas"] = state["fitted"].alphas
    rows["scores"] = _scores_by_end(state.pop("scores"))
    rows["shifts"] = _shifts_by_group(state.pop("shifts"))
    thresholds = state.pop("cutoffs")
    if rows["codes"] is None:
        state["scored"] = format_5.build(UngroupedRows, rows | {"stored": thresholds})
    else:
        state["scored"] = format_5.build(ScoredRows, rows)


def _cross(state: Attributes) -> None:
    _calibration(state)
    scores = _scores_by_end(state.pop("scores"))
    groups, codes = Groups.from_labels(None, len(scores.lower))
    state["scored"] = ScoredRows(
        alphas=state["fitted"].alphas,
        scores=scores,
        groups=groups,
        codes=codes,
        **format_5.current_attributes(ScoredRows, format_4.SCORED_ROWS),
    )
    state["points"] = None  # The regressor's state had them: see `_cross_state`.


def _folds(state: Attributes) -> None:
    _cross(state)
    state["folds"] = [_fitted_rule(method) for method in state["folds"]]


def _out_of_bag(state: Attributes) -> None:
    _cross(state)
    state.update(folds=[state["fitted"]], centrals=[], losses=np.empty(0))


def _bags(state: Attributes) -> None:
    del state["_ensemble"]
    state.update(unseen=state.pop("_unseen"), folds=state.pop("_folds"))


def _cross_state(state: Attributes) -> None:
    old, calibration = state.pop("points"), state["calibration"]
    centrals = [each.model for each in old.models if isinstance(each, records.CentralModel)]
    state["calibration"] = replace(
        calibration,
        points=PointAggregator(centrals, old.losses),
        central_models=calibration.central_models or centrals,
    )
    for name in ("ensemble", "seen", "fit_offsets"):
        del state[name]


def _split_regressor(state: Attributes) -> None:
    """One class held the state both before and after calibration."""
    if (old := state.get("_state")) is None:
        return
    ensemble = as_ensemble(old.ensemble)
    if old.seen is not None:
        ensemble = UserEnsemble(old.ensemble, old.columns, old.seen)
    fit = FitState(
        columns=old.columns,
        target=old.target,
        settings=old.settings,
        ensemble=ensemble,
        fit_offsets=old.fit_offsets,
    )
    if old.calibration is None:
        state["_state"] = fit
    else:
        state["_state"] = SplitState(**vars(fit), calibration=old.calibration, offsets=old.offsets)


def _target(state: Attributes) -> None:
    state.update(time_unit=state.pop("unit"), seen=None)
    state.update(learns_range=False, learns_whole=False, keeps_points=False)


def _columns(state: Attributes) -> None:
    state["full"] = None


def _verbose(state: Attributes) -> None:
    state["verbose"] = 0


def _residual(state: Attributes) -> None:
    state["max_samples"] = MAX_SAMPLES


def _seen(state: Attributes) -> None:
    state.update(clusters=None, probes=None)


def _pipeline(state: Attributes) -> None:
    if "_last" in state:
        state["_inner"] = as_ensemble(state.pop("_last").ensemble)


def _transformed(state: Attributes) -> None:
    if "ensemble_" in state:
        state["_inner"] = as_ensemble(state["ensemble_"])


def _trained(state: Attributes) -> None:
    state["estimator"] = as_ensemble(state["estimator"])
    _verbose(state)


def _ensemble(state: Attributes) -> None:
    """Forests and nets kept their scalings as pairs, and a forest None for no scaling."""
    if "_seen" in state:
        state["_targets"] = None
    for name in {"_x_scaling", "_y_scaling"} & set(state):
        centre, spread = state[name] or (0.0, 1.0)
        state[name] = Scaling(centre, spread)


def _scaled(state: Attributes) -> None:
    centre, spread = state["scaling"]
    state["scaling"] = Scaling(centre, spread)


def _noise(state: Attributes) -> None:
    _scaled(state)
    state["mean_error"], state["mean_shape"] = state.pop("typical")
    state.update(direct=None, direct_weight=0.0, piles=None)


#: An object takes every step whose class it is an instance of.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    BaseEnsemble: _ensemble,
    UserModels: _scaled,
    Columns: _columns,
    CrossState: _cross_state,
    FoldCalibration: _folds,
    LegacyNoise: _noise,
    OutOfBag: _bags,
    OutOfBagCalibration: _out_of_bag,
    PipelineEnsemble: _pipeline,
    QuantileForestEnsemble: _verbose,
    ResidualEnsemble: _residual,
    SeenRows: _seen,
    SplitRegressor: _split_regressor,
    Target: _target,
    TrainedEnsemble: _trained,
    TransformedEnsemble: _transformed,
    SplitCalibration: _split,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 3. One of format 1 has been through its own migration."""
    for cls, step in _STEPS.items():
        if version in (None, 1, 2) and isinstance(instance, cls):
            step(state)
    return state
