"""Fit on a fold or a resample, without breaking a model that fits on the whole table."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.models.wrappers import core_of, is_search, layers
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.user_warnings import noting_in_errors

_REFUSALS = (ValueError, KeyError, TypeError, IndexError)
_IN_A_FOLD = (
    "\nThis came from a fold or a resample, in which the model gets a part of the rows. If it "
    "needs all of them, as with a precomputed kernel, a setting for each row or a fixed split, "
    "fit it yourself and pass it to ConformalizedQuantileRegressor with prefit=True."
)


class HeldOutFit(NamedTuple):
    """A model of some rows."""

    model: Any
    #: Its predictions for all other rows, in their order.
    held_out: Floats


def _refused(predict: Callable[[Any, Ints], Floats], model: Any, rows: Ints) -> list[int]:
    """Find, by halving, the rows on which `predict` raises."""
    try:
        predict(model, rows)
    except _REFUSALS:
        if len(rows) == 1:
            return [rows[0]]
        return [row for half in np.array_split(rows, 2) for row in _refused(predict, model, half)]
    return []


def fit_on_rows(
    fit: Callable[[Sample], Any], predict: Callable[[Any, Ints], Floats], sample: Sample, rows: Ints
) -> HeldOutFit:
    """Fit on some rows, and call `predict(model, others)` for all other rows.

    An encoder may refuse a category that only the others have. The rows that the model refuses
    then join its own, with their median for a target: theirs stay unseen.
    """
    others = np.flatnonzero(np.bincount(rows, minlength=sample.n_rows) == 0)
    model = fit(sample.take(rows))
    try:
        return HeldOutFit(model, predict(model, others) if len(others) else np.empty(0))
    except _REFUSALS:
        if _refused(predict, model, rows[:1]):
            raise
    lent = np.array(_refused(predict, model, others), dtype=np.intp)
    y = sample.y.copy()
    y[lent] = np.median(y[rows])
    model = fit(replace(sample, y=y).take(np.sort(np.concatenate([rows, lent]))))
    return HeldOutFit(model, predict(model, others))


@contextmanager
def inside_a_fold() -> Iterator[None]:
    """Add to any error that it came from a fold. Its type stays, unless it is about positions."""
    with noting_in_errors(_IN_A_FOLD):
        try:
            yield
        except (IndexError, KeyError) as error:
            raise ValueError(f"{type(error).__name__}: {error}") from error


def holds_rows_out(estimator: Any, n_rows: int) -> bool:
    """Tell whether a fit validates on some of its rows, which copies of a row would defeat."""
    if any(map(is_search, layers(estimator))):
        return True
    model = core_of(estimator)
    params = model.get_params() if hasattr(model, "get_params") else {}
    if params.get("eval_fraction"):  # CatBoost's.
        return True
    stops = params.get("early_stopping", params.get("n_iter_no_change"))
    return n_rows > 10_000 if stops == "auto" else bool(stops and "validation_fraction" in params)
