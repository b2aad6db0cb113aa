"""Validate the input of a regressor's public calls against what was seen at fit or calibration."""

from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import check_index_order, check_length, per_row_params
from mapie_uacqr.data.target.windows import check_overlapping_windows
from mapie_uacqr.methods.base import Method
from mapie_uacqr.models.outputs import PRECOMPUTED_KEY
from mapie_uacqr.regressors.state import CrossState, FitState, SplitState
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.user_warnings import warn_user

#: The regressor parameters that affect no result, so that changing them needs no refit.
_EXECUTION_SETTINGS = ("n_jobs", "verbose")


class RegressorInfo(NamedTuple):
    """What the input checks need to know about the regressor that was called."""

    name: str
    #: The regressor's current constructor parameters, by name.
    settings: Params
    #: The name of the public call that calibrates the regressor, such as "conformalize".
    calibrating_step: str

    def progress_title(self, phase: str) -> str | None:
        """Return `phase` as a progress bar's title if the regressor is verbose, and else None."""
        return phase if self.settings.get("verbose") else None


def _as_comparable(value: Any) -> Any:
    """Return a parameter value in a form that can be compared with a later value.

    A conformity score object becomes the immutable `Method` that it describes, and a list or array
    becomes a tuple.
    """
    if isinstance(value, IntervalScore):
        with suppress(ValueError):
            return value.to_method()
    if isinstance(value, list | tuple | pd.Series) or (
        isinstance(value, np.ndarray) and value.ndim
    ):
        return tuple(map(_as_comparable, value))
    return value


def snapshot_settings(settings: Params) -> Params:
    """Return a record of a regressor's parameters, with which to detect later changes.

    Conformity score objects and sequences are recorded by value, and estimators by identity.
    `n_jobs` and `verbose` are left out.
    """
    return {
        name: _as_comparable(v) for name, v in settings.items() if name not in _EXECUTION_SETTINGS
    }


def _is_same_setting(one: Any, other: Any) -> bool:
    """Return whether two recorded parameter values are equal. Estimators must be identical."""
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_is_same_setting, one, other))
    simple = str | Real | Method | np.generic
    return one is other or (isinstance(one, simple) and isinstance(other, simple) and one == other)


def warn_if_settings_changed(
    regressor: RegressorInfo, recorded: Params, *, supports_any_method: bool
) -> None:
    """Warn if the regressor's parameters differ from the `recorded` ones, and say what to rerun.

    `supports_any_method` says that the fitted ensemble can serve another method or confidence
    level, so that changing either needs only a new calibration and no new fit.
    """
    changed = [
        name
        for name, value in snapshot_settings(regressor.settings).items()
        if not _is_same_setting(value, recorded.get(name))
    ]
    if not changed:
        return
    need_refit = {"estimator", "random_state", "prefit"}
    if not supports_any_method:
        need_refit |= {"method", "confidence_level"}
    has_separate_fit = regressor.calibrating_step == "conformalize" and not regressor.settings.get(
        "prefit"
    )
    fit_first = "fit and " if has_separate_fit and need_refit.intersection(changed) else ""
    warn_user(
        f"{' and '.join(changed)} changed after the model was fitted or calibrated, and the "
        f"change has no effect yet. Call {fit_first}{regressor.calibrating_step} again."
    )


def offset_names(params: Params, n_rows: int) -> tuple[str, ...]:
    """Return the names of the user's `predict` parameters that have one value per row."""
    return tuple(name for name in per_row_params(params, n_rows) if name != PRECOMPUTED_KEY)


def _warn_if_training_rows(state: FitState, sample: Sample) -> None:
    """Warn if `sample` overlaps the training rows, which would void the coverage guarantee."""
    if state.ensemble.seen_rows is not None:
        state.ensemble.seen_rows.check(sample)


def _broadcast_offsets(params: Params, offsets: tuple[str, ...], n_rows: int) -> Params:
    """Return the `predict` parameters, with each scalar offset repeated for `n_rows` rows.

    `offsets` names the parameters, such as an exposure, that had one value per row at calibration.
    Warn if a per-row parameter is given only at calibration or only now.
    """
    params = dict(params)
    for name in offsets:
        if np.isscalar(value := params.get(name)):
            params[name] = np.full(n_rows, value)
        elif value is not None:
            check_length(name, np.shape(value)[0], n_rows)
    if names := sorted(set(offset_names(params, n_rows)) ^ set(offsets)):
        warn_user(
            f"Only one of calibration and this prediction has a {' and '.join(names)} for each "
            "row, so coverage is not guaranteed. Pass it to both, in predict_params."
        )
    return params


def validate_prediction_rows(
    state: SplitState | CrossState,
    regressor: RegressorInfo,
    X: Table,
    params: Params | None,
    **by_row: Any,
) -> Batch:
    """Validate the rows to predict, and return them with the estimator's `predict` parameters.

    The regressor's settings, the columns of X and the per-row entries of `params`, such as
    exposures, are compared with those at calibration. `by_row` holds other per-row arguments, such
    as `groups`, whose index must be in the same order as that of X.
    """
    # Switching to the method "quantile" needs a new fit, because an ensemble that was fitted for
    # another method may not reproduce MAPIE's results.
    follows_mapie = regressor.settings.get("method") == "quantile"
    has_curve = state.calibration.fitted.ensemble.traits.has_curve
    warn_if_settings_changed(
        regressor, state.settings, supports_any_method=has_curve and not follows_mapie
    )
    check_index_order(X, by_row | (params or {}))
    widens = not state.calibration.fitted.method.follows_mapie
    batch = state.columns.checked_batch(X, regressor.name, widens=widens)
    call_params = _broadcast_offsets(params or {}, state.offsets, batch.n_rows)
    return replace(
        batch,
        params=state.calibration.params | call_params,
        title=regressor.progress_title("Prediction"),
    )


def validate_update_rows(
    state: SplitState, regressor: RegressorInfo, X: Table, y: Floats, params: Params | None
) -> Batch:
    """Validate the rows passed to `update` as for a prediction, and return them as a batch.

    These rows will join the calibration set, so also warn if they were training rows.
    """
    batch = validate_prediction_rows(state, regressor, X, params)
    _warn_if_training_rows(state, Sample(batch.X, y))
    return batch


def validate_calibration_rows(
    state: FitState, regressor: RegressorInfo, sample: Sample, method: Method
) -> Batch:
    """Validate the calibration rows, and return them as a batch.

    The columns must match those of the fit. Warn if the rows overlap the training rows, or lack the
    cluster IDs or the per-row offsets, such as exposures, that the training rows had.
    """
    batch = state.columns.checked_batch(
        sample.X, regressor.name, dict(sample.params), widens=not method.follows_mapie
    )
    _warn_if_training_rows(state, replace(sample, X=batch.X))
    check_overlapping_windows(sample)
    seen = state.ensemble.seen_rows
    if seen is not None and seen.clusters is not None and sample.clusters is None:
        warn_user(
            "The model was fitted with clusters, and the calibration rows have none, so each row "
            "counts as new. Call conformalize with these rows and their clusters."
        )
    row_params = per_row_params(sample.params, batch.n_rows)
    if missing := [name for name in state.fit_offsets if name not in row_params]:
        warn_user(
            f"The model was fitted with a {' and '.join(missing)} for each row, and the "
            "calibration rows have none. Pass theirs to conformalize, in predict_params."
        )
    return batch
