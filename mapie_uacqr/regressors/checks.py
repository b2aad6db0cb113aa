"""The checks that the rows of every public call pass, before anything is computed from them."""

from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import check_length, check_order, per_row
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.models.outputs import PREDICTED
from mapie_uacqr.regressors.state import CrossState, FitState, SplitState
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.user_warnings import tell

#: Settings that change no result.
_HARMLESS = ("n_jobs", "verbose")


class Caller(NamedTuple):
    """The regressor whose call is checked."""

    name: str
    #: Its parameters as they are now.
    settings: Params
    #: The name of its method that calibrates.
    calibrating_step: str

    def title(self, phase: str) -> str | None:
        """Return the title of a phase's progress bar, or None unless the regressor is verbose."""
        return phase if self.settings.get("verbose") else None


def _comparable(value: Any) -> Any:
    if isinstance(value, IntervalScore):
        with suppress(ValueError):
            return value.rule()
    if isinstance(value, list | tuple | pd.Series) or (
        isinstance(value, np.ndarray) and value.ndim
    ):
        return tuple(map(_comparable, value))
    return value


def snapshot(settings: Params) -> Params:
    """Return settings in a form that later changes do not reach. Models count by identity."""
    return {name: _comparable(v) for name, v in settings.items() if name not in _HARMLESS}


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    simple = str | Real | Rule | np.generic
    return one is other or (isinstance(one, simple) and isinstance(other, simple) and one == other)


def check_settings(caller: Caller, earlier: Params, *, serves_any_method: bool) -> None:
    """Warn of the settings that differ from an earlier `snapshot`, and name what applies them."""
    changed = [
        n for n, value in snapshot(caller.settings).items() if not _same(value, earlier.get(n))
    ]
    if not changed:
        return
    of_the_fit = {"estimator", "random_state", "prefit"}
    if not serves_any_method:
        of_the_fit |= {"method", "confidence_level"}
    fits_apart = caller.calibrating_step == "conformalize" and not caller.settings.get("prefit")
    first = "fit and " if fits_apart and of_the_fit.intersection(changed) else ""
    tell(
        f"{' and '.join(changed)} changed after the model was fitted or calibrated, and the "
        f"change has no effect yet. Call {first}{caller.calibrating_step} again."
    )


def offset_names(params: Params, n_rows: int) -> tuple[str, ...]:
    """Name the user's parameters of `predict` that have a value for each row."""
    return tuple(name for name in per_row(params, n_rows) if name != PREDICTED)


def _check_unseen(state: FitState, sample: Sample) -> None:
    if state.ensemble.seen_rows is not None:
        state.ensemble.seen_rows.check(sample)


def _with_offsets(params: Params, offsets: tuple[str, ...], n_rows: int) -> Params:
    """Give each parameter that had a value for each calibration row one for each of these."""
    params = dict(params)
    for name in offsets:
        if np.isscalar(value := params.get(name)):
            params[name] = np.full(n_rows, value)
        elif value is not None:
            check_length(name, np.shape(value)[0], n_rows)
    if names := sorted(set(offset_names(params, n_rows)) ^ set(offsets)):
        tell(
            f"Only one of calibration and this prediction has a {' and '.join(names)} for each "
            "row, so coverage is not guaranteed. Pass it to both, in predict_params."
        )
    return params


def rows_to_predict(
    state: SplitState | CrossState, caller: Caller, X: Table, params: Params | None, **by_row: Any
) -> Batch:
    """Check the settings, the columns and what comes with each row against the calibration's."""
    # A model that was fitted for another method may not give MAPIE's numbers.
    is_mapies = caller.settings.get("method") == "quantile"
    has_curve = state.calibration.fitted.ensemble.traits.has_curve
    check_settings(caller, state.settings, serves_any_method=has_curve and not is_mapies)
    check_order(X, by_row | (params or {}))
    batch = state.columns.checked(X, caller.name)
    own = _with_offsets(params or {}, state.offsets, batch.n_rows)
    return replace(batch, params=state.calibration.params | own, title=caller.title("Prediction"))


def rows_to_update(
    state: SplitState, caller: Caller, X: Table, y: Floats, params: Params | None, **by_row: Any
) -> Batch:
    """Check rows that are predicted first, and then join the calibration rows."""
    batch = rows_to_predict(state, caller, X, params, **by_row)
    _check_unseen(state, Sample(batch.X, y))
    return batch


def rows_to_calibrate(state: FitState, caller: Caller, sample: Sample) -> Batch:
    """Check the columns, the rows themselves and the per-row parameters against the fit's."""
    batch = state.columns.checked(sample.X, caller.name, dict(sample.params))
    _check_unseen(state, replace(sample, X=batch.X))
    seen = state.ensemble.seen_rows
    if seen is not None and seen.clusters is not None and sample.clusters is None:
        tell(
            "The model was fitted with clusters, and the calibration rows have none, so each row "
            "counts as new. Call conformalize with these rows and their clusters."
        )
    given = per_row(sample.params, batch.n_rows)
    if lacking := [name for name in state.fit_offsets if name not in given]:
        tell(
            f"The model was fitted with a {' and '.join(lacking)} for each row, and the "
            "calibration rows have none. Pass theirs to conformalize, in predict_params."
        )
    return batch
