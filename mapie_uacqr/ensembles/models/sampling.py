"""Fit on a fold or a resample, without breaking a model that fits on the whole table."""

import inspect
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...support.aliases import Floats, Ints, Params, Table
from ...tables.labelled import per_row, subset
from .wrappers import core_of, is_search, layers

#: A table with its targets, its weights and its fit parameters.
Data = tuple[Table, Floats, Floats | None, Params]

_REFUSALS = (ValueError, KeyError, TypeError, IndexError)
#: Fit parameters that are part of each row's prediction.
_OFFSETS = {"base_margin", "init_score", "baseline", "offset", "exposure"}


def _refused(predict: Callable[[Ints], Any], rows: Ints) -> list[int]:
    """Find, by halving, the rows on which `predict` raises."""
    try:
        predict(rows)
    except _REFUSALS:
        if len(rows) == 1:
            return [rows[0]]
        return [row for half in np.array_split(rows, 2) for row in _refused(predict, half)]
    return []


def fit_on_rows(
    fit: Callable[..., Any], predict: Callable[[Any, Ints], Floats], data: Data, rows: Ints
) -> tuple[Any, Floats]:
    """Fit on some rows. Return the model, and `predict(model, others)` for all other rows.

    An encoder may refuse a category that only the others have. The rows that the model refuses
    then join its sample, with the sample's median for a target: theirs stay unseen.
    """
    X, y, weights, params = data
    others = np.setdiff1d(np.arange(len(y)), rows)
    model = fit(*subset(*data, rows))
    try:
        return model, predict(model, others) if len(others) else np.empty(0)
    except _REFUSALS:
        if _refused(partial(predict, model), rows[:1]):
            raise
    lent = np.array(_refused(partial(predict, model), others), dtype=np.intp)
    y = y.copy()
    y[lent] = np.median(y[rows])
    model = fit(*subset(X, y, weights, params, np.sort(np.concatenate([rows, lent]))))
    return model, predict(model, others)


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


def offsets_among(estimator: Any, fit_params: Params, n_rows: int) -> tuple[Params, list[str]]:
    """Return the per-row fit parameters that `predict` takes too, and the offsets that it lacks.

    Both are by the model's own names.
    """
    given = {name.rpartition("__")[2]: v for name, v in per_row(fit_params, n_rows).items()}
    while (
        hasattr(inner := core_of(estimator), "backend")
        and getattr(inner, "estimator", None) is not None
    ):
        estimator = inner.estimator  # One of our ensembles hands its parameters on.
    takes: Collection[str] = ()
    if given and not any(map(is_search, layers(estimator))):
        with suppress(AttributeError, TypeError, ValueError):
            takes = inspect.signature(core_of(estimator).predict).parameters
    taken = {name: value for name, value in given.items() if name in takes}
    return taken, sorted(_OFFSETS & set(given) - set(taken))
