"""State in plain sentences how a model was calibrated, and what that guarantees."""

import math
from typing import Any, NamedTuple

from mapie_uacqr.data.target.description import Target
from mapie_uacqr.evaluation.contenders import is_regressor
from mapie_uacqr.evaluation.inputs import calibrated_state, levels_of
from mapie_uacqr.regressors.state import CrossState, SplitState
from mapie_uacqr.utils.compat import mapies_calibration_size
from mapie_uacqr.utils.libraries import comes_from

_EXCHANGEABLE = (
    "The new {0} and the calibration {0} must be exchangeable, as when they are drawn at random "
    "from one population, and the model must not have been fitted or tuned on either."
)
_ON_AVERAGE = (
    "A new target lies in its interval with a probability of at least {:g}%. That is an average "
    "over rows and over calibration sets, and promises nothing for a particular segment."
)


class Guarantee(NamedTuple):
    """The report's text on a model: its method, sample sizes, guarantee and assumptions."""

    method: str
    rows: str
    promise: str
    condition: str


def _cost_of_learned_limits(target: Target) -> str:
    """Return a sentence on the restrictions of y that were inferred from the targets, if any."""
    limits = {"at least": target.lowest, "at most": target.highest} if target.learns_range else {}
    learned = [f"{name} {value:g}" for name, value in limits.items() if math.isfinite(value)]
    learned += ["a whole number"] if target.is_whole else []
    if not learned:
        return ""
    return (
        f" The intervals assume that the target is {' and '.join(learned)}, like the n targets "
        "seen so far. Each such assumption can lower the probability by up to 1 / (n + 1)."
    )


def _split_guarantee(state: SplitState, level: float) -> tuple[str, str]:
    """Return a split conformal regressor's coverage guarantee and its assumptions, as text."""
    scored = state.calibration.scored
    if scored.shifts:
        return (
            f"The model adapts to a stream, and covers at least {100 * level:g}% in the long run. "
            "Nothing is promised for a particular period or segment.",
            "Every target must be passed to update with the interval that was issued for it, the "
            "step size must be above zero, and infinite bounds must be allowed.",
        )
    promise, condition = _ON_AVERAGE.format(100 * level), _EXCHANGEABLE.format(scored.unit_name)
    if scored.groups.labels is not None:
        promise += (
            f" It does hold within each of the {len(scored.groups.labels)} calibrated groups."
        )
    if scored.clusters is not None:
        promise += " It is for a row of a new cluster, with each cluster counting once."
    return promise + _cost_of_learned_limits(state.target), condition


def _cross_guarantee(state: CrossState, model: Any, level: float) -> tuple[str, str]:
    """Return a cross-conformal regressor's coverage guarantee and its assumptions, as text."""
    calibration = state.calibration
    has_plain_folds = isinstance(model.cv, int) and calibration.scored.clusters is None
    if calibration.mode == "base" or not has_plain_folds:
        return (
            "Nothing is proved for this kind of cross-conformal calibration in general.",
            "Its coverage rests on test rows such as these.",
        )
    bound = max(2 * level - 1 - (2 / len(calibration.scored.codes)) ** 0.5, 0)
    return (
        _ON_AVERAGE.format(int(100 * bound))
        + _cost_of_learned_limits(state.target)
        + f" About {100 * level:g}% is usual, but not proved.",
        "The new rows and the training rows must be exchangeable, and the fit must not depend on "
        "the order of the rows.",
    )


def describe(model: Any, level: float) -> Guarantee:
    """Describe a model's method, sample sizes, coverage guarantee and assumptions in sentences.

    The guarantee is stated at the confidence level `level`, or at the model's own if it has only
    one.
    """
    if not is_regressor(model):
        return Guarantee(
            "The intervals were passed as numbers, so their method is unknown.",
            "The numbers of training and calibration rows are unknown.",
            "No guarantee can be stated from the intervals alone.",
            "It depends on the method and on the calibration rows that produced them.",
        )
    levels, name = levels_of(model), type(model).__name__
    level = levels[0] if len(levels) == 1 else level
    if (state := calibrated_state(model)) is None:
        size = mapies_calibration_size(model)
        rows = f"{size:,} rows were scored." if size else "The number of rows is unknown."
        is_split = hasattr(model, "conformalize") and hasattr(model, "predict_interval")
        is_split |= name == "MapieQuantileRegressor" or getattr(model, "cv", 0) in (
            "prefit",
            "split",
        )
        if comes_from(model, "mapie") and is_split and "TimeSeries" not in name:
            promise = _ON_AVERAGE.format(100 * level)
            return Guarantee(
                f"MAPIE's {name}, a split conformal method.",
                rows,
                promise,
                _EXCHANGEABLE.format("rows"),
            )
        promise = "This report can state no guarantee for this class."
        return Guarantee(f"{name}.", rows, promise, "See the documentation of the class.")
    fitted, scored = state.calibration.fitted, state.calibration.scored
    rows = f"{len(scored.codes):,} rows set the threshold"
    rows += "." if scored.clusters is None else f", in {scored.clusters.max() + 1:,} clusters."
    if (seen := fitted.ensemble.seen_rows) is not None:
        rows += f" The ensemble was fitted on {seen.n_rows:,} rows."
    method = f"{name} of mapie-uacqr, with the method “{fitted.method.name}”."
    if isinstance(state, CrossState):
        return Guarantee(method, rows, *_cross_guarantee(state, model, level))
    return Guarantee(method, rows, *_split_guarantee(state, level))
