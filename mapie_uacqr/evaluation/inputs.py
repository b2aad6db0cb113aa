"""Read the models or intervals that the audit, the report and the plots are given."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.thresholds.quantile import bounds_must_be_finite
from mapie_uacqr.data.containers import as_floats, as_table, is_frame
from mapie_uacqr.data.tables.records import with_named_columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import check_index_order, check_length, validate_X_y
from mapie_uacqr.evaluation.contenders import is_regressor, predict_intervals
from mapie_uacqr.regressors.lifecycle import Lifecycle, state_of
from mapie_uacqr.regressors.multioutput.regressor import MultiOutputConformalRegressor
from mapie_uacqr.regressors.state import CrossState, SplitState
from mapie_uacqr.utils.aliases import Floats, Table
from mapie_uacqr.utils.compat import fixed_alphas
from mapie_uacqr.utils.settings import alphas_from_confidence
from mapie_uacqr.utils.user_warnings import warn_user


class Evaluated(NamedTuple):
    """The test rows, and each model's prediction intervals for them at one confidence level."""

    X: Table
    #: The targets, which are NaN if the caller has none.
    y: Floats
    alpha: Fraction
    #: Each model as the user gave it, by name.
    models: dict[str, Any]
    #: Each model's intervals, of shape (n_rows, 2, 1).
    intervals: dict[str, Floats]

    @property
    def level(self) -> float:
        """The confidence level."""
        return float(1 - self.alpha)


def calibrated_state(model: Any) -> SplitState | CrossState | None:
    """Return what a calibrated regressor of this package has learned, or None for other objects."""
    state = state_of(model) if isinstance(model, Lifecycle) else None
    return state if isinstance(state, SplitState | CrossState) else None


def levels_of(model: Any) -> list[float]:
    """Return the confidence levels of a regressor or of its `predict_frame`, if they are known."""
    if is_frame(model):
        ends = (str(name).partition("lower_") for name in model.columns)
        return [
            float(end)
            for before, _, end in ends
            if not before and end[2:].isdecimal() and end[:2] == "0."
        ]
    if (state := calibrated_state(model)) is not None:
        return [float(1 - alpha) for alpha in state.calibration.fitted.alphas]
    return [1 - alpha for alpha in (is_regressor(model) and fixed_alphas(model)) or ()]


def position_of_level(name: str, levels: list[float], level: float) -> int:
    """Return the index of `level` among `levels`, the confidence levels of the model `name`.

    If it is not among them, raise an error if there are several levels, and otherwise return 0.
    """
    matches = np.flatnonzero(np.isclose(levels, level, rtol=0, atol=1e-9))
    if len(levels) > 1 and not len(matches):
        listed = ", ".join(f"{each:g}" for each in levels)
        raise ValueError(f"{name!r} has the levels {listed}. Pass one of them as confidence_level.")
    return int(matches[0]) if len(matches) else 0


def _intervals(name: str, model: Any, X: Table, alpha: Fraction, groups: Any) -> Floats:
    """Return one model's validated intervals at the miscoverage rate `alpha`."""
    levels = levels_of(model)
    position = position_of_level(name, levels, float(1 - alpha))
    check_index_order(X, {f"the intervals of {name!r}": model})
    if is_frame(model) and levels:
        found = as_floats(model[[f"{end}_{levels[position]}" for end in ("lower", "upper")]])
    elif is_regressor(model):
        with bounds_must_be_finite():
            found = predict_intervals(model, X, float(alpha), groups)
        found = found[..., [position]] if levels else found
    else:
        try:
            found = as_floats(model)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name!r} is neither a calibrated conformal regressor nor an array of intervals. "
                "From predict_interval, pass the second of its two results."
            ) from error
    found = np.atleast_3d(found)
    if found.shape[1:] != (2, 1):
        raise ValueError(
            f"{name!r} has intervals of shape {found.shape}. Pass a lower and an upper bound for "
            "each row, for one target and one level at a time, such as y_pis[:, :, j]."
        )
    check_length(f"the intervals of {name!r}", len(found), X.shape[0])
    if np.isnan(found).any():
        raise ValueError(f"The intervals of {name!r} contain NaN. Drop those rows.")
    return found


def _warn_of_training_rows(name: str, model: Any, X: Table, y: Floats) -> None:
    """Warn if a regressor of this package was fitted on some of these rows."""
    state = calibrated_state(model)
    seen = state and state.calibration.fitted.ensemble.seen_rows
    if state and state.columns.labels:
        X = with_named_columns(X)
    if seen and (fraction := seen.fraction_repeated(Sample(X, y))):
        warn_user(
            f"About {fraction:.0%} of these rows were training rows of {name!r}, so its coverage "
            "looks too good. Use rows that neither fit nor calibration has seen."
        )


def evaluate(
    models: Any, X: Table, y: ArrayLike | None, confidence_level: float | None, groups: Any = None
) -> Evaluated:
    """Validate the test rows, and return them with each model's prediction intervals.

    `models` is a calibrated regressor, an array of intervals, a frame from `predict_frame`, or a
    dict of those by name. `confidence_level` defaults to the first level of the first model whose
    levels are known, or else to 0.9.
    """
    if not isinstance(models, Mapping):
        state = calibrated_state(models)
        models = {"interval" if state is None else state.calibration.fitted.method.name: models}
    named = {str(name): model for name, model in models.items()}
    if not named or len(named) < len(models):
        raise ValueError("Pass at least one model, and give each a name of its own.")
    if any(isinstance(model, MultiOutputConformalRegressor) for model in named.values()):
        raise ValueError(
            "Audits, reports and plots take one target at a time. Pass the intervals of one "
            "target, y_pis[:, j], with that column of y."
        )
    declared = {name: levels for name, model in named.items() if (levels := levels_of(model))}
    level = (
        next(iter(declared.values()), [0.9])[0] if confidence_level is None else confidence_level
    )
    alpha, *others = alphas_from_confidence(level)
    if others:
        raise ValueError("Pass one confidence_level. For several, make one call for each.")
    for name, levels in declared.items():
        if confidence_level is None and len(levels) == 1 and not np.isclose(levels[0], level):
            warn_user(
                f"{name!r} has the level {levels[0]:g}, but is judged at the first model's level, "
                f"{level:g}. Calibrate the models at one level, or pass confidence_level."
            )
    X = as_table(X)
    targets = np.full(X.shape[0], np.nan)
    if y is not None:
        units = (state.target.time_unit for state in map(calibrated_state, named.values()) if state)
        X, targets = validate_X_y(X, y, next(units, None))
        for name, model in named.items():
            _warn_of_training_rows(name, model, X, targets)
    check_index_order(X, {"groups": groups})
    intervals = {name: _intervals(name, model, X, alpha, groups) for name, model in named.items()}
    return Evaluated(with_named_columns(X), targets, alpha, named, intervals)
