"""Migrate objects from format 2 (release 0.2.0) to format 3.

Pickle restores an object's attributes before the object, so each migration step finds the nested
objects migrated already. A step edits the object's attribute dict, `state`, in place. Objects that
a step builds anew skip the later migrations, so they are built in the current format, with the
helpers of `format_4` and `format_5`.
"""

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
from mapie_uacqr.legacy.parts.noise import LegacyErrorModel
from mapie_uacqr.legacy.parts.thresholds import UngroupedRows
from mapie_uacqr.regressors.split import SplitRegressor
from mapie_uacqr.regressors.state import CrossState, FitState, SplitState
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]


def _scores_by_end(scores: Floats) -> Ends[Floats]:
    """Convert format 2's array of conformity scores to an (n_rows, n_levels) array for each end.

    `scores` has shape (n_levels, 3, n_rows). Its middle axis holds the lower end's score, the upper
    end's score and their maximum, which is dropped.
    """
    return Ends(lower=scores[:, 0].T.copy(), upper=scores[:, 1].T.copy())


def _shifts_by_group(shifts: Floats | None) -> dict[int, list[AlphaShift]]:
    """Convert format 2's adaptive shifts of the miscoverage rate to a list for each group.

    `shifts` has shape (n_levels, 3, n_groups), and each list has one entry for each level. The
    middle axis holds the shift for the lower end, for the upper end, and for a shared threshold.
    """
    if shifts is None:
        return {}
    return {
        group: [
            AlphaShift(lower, upper, both) for lower, upper, both in shifts[..., group].tolist()
        ]
        for group in range(shifts.shape[-1])
    }


def _to_fitted_method(method: records.MethodRecord) -> FittedMethod:
    """Build the `FittedMethod` that replaces the `MethodRecord` of formats 1 and 2."""
    state = {
        "rule": method.rule,
        "alphas": method.alphas,
        "ensemble": as_ensemble(method.reader.ensemble),
        "span": method.unit,
        "n_jobs": method.reader.n_jobs,
    }
    return format_5.build(FittedMethod, format_4.complete_fitted_method(state))


def _migrate_calibration(state: Attributes) -> None:
    """Split format 2's method record into a fitted method and the parameters for `predict`."""
    method = state.pop("method")
    state.update(fitted=_to_fitted_method(method), params=method.reader.params)


def _migrate_split_calibration(state: Attributes) -> None:
    """Gather the conformity scores, groups, ratios and shifts into one `ScoredRows`.

    From format 3 on, thresholds are derived from the scores. The stored thresholds are kept only
    for a grouped model of format 1, which lacks each row's group. Format 2 had neither a continuity
    correction (`steps`) nor intervals for totals.
    """
    _migrate_calibration(state)
    rows = {
        name: state.pop(name) for name in ("groups", "codes", "ratios")
    } | format_4.SCORED_ROWS_DEFAULTS
    normal_scores = state.pop("standings")
    rows["normal_scores"] = None if normal_scores is None else Ends(normal_scores, normal_scores)
    state.update(steps=format_5.build(Bins, format_4.BINS_DEFAULTS), totals=None)
    rows["alphas"] = state["fitted"].alphas
    rows["scores"] = _scores_by_end(state.pop("scores"))
    rows["shifts"] = _shifts_by_group(state.pop("shifts"))
    thresholds = state.pop("cutoffs")
    if rows["codes"] is None:
        state["scored"] = format_5.build(UngroupedRows, rows | {"stored": thresholds})
    else:
        state["scored"] = format_5.build(ScoredRows, rows)


def _migrate_cross_calibration(state: Attributes) -> None:
    """Put a cross-conformal calibration's scores into a `ScoredRows` with a single group."""
    _migrate_calibration(state)
    scores = _scores_by_end(state.pop("scores"))
    groups, codes = Groups.from_labels(None, len(scores.lower))
    state["scored"] = ScoredRows(
        alphas=state["fitted"].alphas,
        scores=scores,
        groups=groups,
        codes=codes,
        **format_5.current_attributes(ScoredRows, format_4.SCORED_ROWS_DEFAULTS),
    )
    # Format 2 kept the point models in the regressor's state: see `_migrate_cross_state`.
    state["points"] = None


def _migrate_fold_calibration(state: Attributes) -> None:
    """Migrate the scores, and replace each fold's method record by a fitted method."""
    _migrate_cross_calibration(state)
    state["folds"] = [_to_fitted_method(method) for method in state["folds"]]


def _migrate_out_of_bag_calibration(state: Attributes) -> None:
    """Migrate the scores, and add the attributes that format 3 shares with calibration by folds."""
    _migrate_cross_calibration(state)
    state.update(folds=[state["fitted"]], centrals=[], losses=np.empty(0))


def _migrate_out_of_bag(state: Attributes) -> None:
    """Drop the reference to the ensemble, and remove the underscore from two attribute names."""
    del state["_ensemble"]
    state.update(unseen=state.pop("_unseen"), folds=state.pop("_folds"))


def _migrate_cross_state(state: Attributes) -> None:
    """Move the point models into the calibration, and drop the attributes that format 3 lacks."""
    old, calibration = state.pop("points"), state["calibration"]
    centrals = [each.model for each in old.models if isinstance(each, records.CentralModel)]
    state["calibration"] = replace(
        calibration,
        points=PointAggregator(centrals, old.losses),
        central_models=calibration.central_models or centrals,
    )
    for name in ("ensemble", "seen", "fit_offsets"):
        del state[name]


def _migrate_split_regressor(state: Attributes) -> None:
    """Replace format 2's `State` by a `SplitState` if it is calibrated, or else by a `FitState`.

    The record of the training rows, which format 2 kept in the state for a user-defined ensemble,
    moves into that ensemble's wrapper.
    """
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


def _migrate_target(state: Attributes) -> None:
    """Rename `unit` to `time_unit`, and turn off the learned limits and rounding of format 3."""
    state.update(time_unit=state.pop("unit"), seen=None)
    state.update(learns_range=False, learns_whole=False, keeps_points=False)


def _migrate_columns(state: Attributes) -> None:
    """Mark as unknown which columns had no missing values, since format 2 did not record them."""
    state["full"] = None


def _add_verbose(state: Attributes) -> None:
    """Add the parameter `verbose`, which format 2 lacked."""
    state["verbose"] = 0


def _add_max_samples(state: Attributes) -> None:
    """Add the parameter `max_samples`, which format 2 lacked, with its default."""
    state["max_samples"] = MAX_SAMPLES


def _migrate_seen_rows(state: Attributes) -> None:
    """Mark as absent the cluster IDs and the probes for near duplicates, both new in format 3."""
    state.update(clusters=None, probes=None)


def _migrate_pipeline(state: Attributes) -> None:
    """Hold the pipeline's final ensemble directly, where format 2 wrapped it in a `Reader`."""
    if "_last" in state:
        state["_inner"] = as_ensemble(state.pop("_last").ensemble)


def _migrate_transformed(state: Attributes) -> None:
    """Add `_inner`, through which format 3 calls the ensemble fitted to the transformed target."""
    if "ensemble_" in state:
        state["_inner"] = as_ensemble(state["ensemble_"])


def _migrate_trained(state: Attributes) -> None:
    """Wrap the prefit model in the ensemble interface, and add the parameter `verbose`."""
    state["estimator"] = as_ensemble(state["estimator"])
    _add_verbose(state)


def _migrate_ensemble(state: Attributes) -> None:
    """Mark the summary of the training targets as absent, and convert scalings to `Scaling`.

    In format 2, forests and networks stored a scaling as a pair (centre, spread), and a forest
    without scaling stored None.
    """
    if "_seen" in state:
        state["_targets"] = None
    for name in {"_x_scaling", "_y_scaling"} & set(state):
        centre, spread = state[name] or (0.0, 1.0)
        state[name] = Scaling(centre, spread)


def _convert_scaling(state: Attributes) -> None:
    """Convert the scaling of y from format 2's pair (centre, spread) to a `Scaling`."""
    centre, spread = state["scaling"]
    state["scaling"] = Scaling(centre, spread)


def _migrate_error_model(state: Attributes) -> None:
    """Convert the scaling, and split the pair `typical` into its two mean absolute errors.

    Format 2 had neither a target forest (`direct`) nor point masses (`piles`).
    """
    _convert_scaling(state)
    state["mean_error"], state["mean_shape"] = state.pop("typical")
    state.update(direct=None, direct_weight=0.0, piles=None)


#: The migration step for each class. An object goes through the step of every listed class that it
#: is an instance of, in this order.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    BaseEnsemble: _migrate_ensemble,
    UserModels: _convert_scaling,
    Columns: _migrate_columns,
    CrossState: _migrate_cross_state,
    FoldCalibration: _migrate_fold_calibration,
    LegacyErrorModel: _migrate_error_model,
    OutOfBag: _migrate_out_of_bag,
    OutOfBagCalibration: _migrate_out_of_bag_calibration,
    PipelineEnsemble: _migrate_pipeline,
    QuantileForestEnsemble: _add_verbose,
    ResidualEnsemble: _add_max_samples,
    SeenRows: _migrate_seen_rows,
    SplitRegressor: _migrate_split_regressor,
    Target: _migrate_target,
    TrainedEnsemble: _migrate_trained,
    TransformedEnsemble: _migrate_transformed,
    SplitCalibration: _migrate_split_calibration,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the attributes in format 3. Earlier ones have been brought to format 2 already."""
    for cls, step in _STEPS.items():
        if version in (None, 1, 2) and isinstance(instance, cls):
            step(state)
    return state
