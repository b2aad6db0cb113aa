"""Fit the user's model on a fold or a bootstrap sample, and handle errors caused by subsetting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.models.wrappers import innermost_model, is_search, layers
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.user_warnings import append_to_errors

#: The exceptions by which a model may reject a row, such as one with an unseen category.
_PREDICT_ERRORS = (ValueError, KeyError, TypeError, IndexError)
_FOLD_NOTE = (
    "\nThis came from a fold or a resample, in which the model gets a part of the rows. If it "
    "needs all of them, as with a precomputed kernel, a setting for each row or a fixed split, "
    "fit it yourself and pass it to ConformalizedQuantileRegressor with prefit=True."
)


class HeldOutFit(NamedTuple):
    """A model fitted on a subset of the rows, with its predictions for the remaining rows."""

    model: Any
    #: The model's predictions for the rows outside its training subset, in ascending row order.
    held_out: Floats


def _rejected_rows(predict: Callable[[Any, Ints], Floats], model: Any, rows: Ints) -> list[int]:
    """Return the rows for which `predict(model, rows)` raises an error, found by bisection."""
    try:
        predict(model, rows)
    except _PREDICT_ERRORS:
        if len(rows) == 1:
            return [rows[0]]
        return [
            row for half in np.array_split(rows, 2) for row in _rejected_rows(predict, model, half)
        ]
    return []


def fit_on_rows(
    fit: Callable[[Sample], Any], predict: Callable[[Any, Ints], Floats], sample: Sample, rows: Ints
) -> HeldOutFit:
    """Fit a model on `rows` of the sample, and return it with its predictions for all other rows.

    `predict(model, positions)` makes the predictions. An encoder may reject a category that occurs
    only in held-out rows. The model is then refitted with the rejected rows added, and with their
    targets replaced by the median training target, so that their true targets stay unseen.
    """
    others = np.flatnonzero(np.bincount(rows, minlength=sample.n_rows) == 0)
    model = fit(sample.take(rows))
    try:
        return HeldOutFit(model, predict(model, others) if len(others) else np.empty(0))
    except _PREDICT_ERRORS:
        if _rejected_rows(predict, model, rows[:1]):
            raise
    rejected = np.array(_rejected_rows(predict, model, others), dtype=np.intp)
    y = sample.y.copy()
    y[rejected] = np.median(y[rows])
    model = fit(replace(sample, y=y).take(np.sort(np.concatenate([rows, rejected]))))
    return HeldOutFit(model, predict(model, others))


@contextmanager
def explaining_fold_errors() -> Iterator[None]:
    """Add a note to errors raised in the block, saying that the model got only a subset of rows.

    IndexError and KeyError, which typically come from a setting that refers to row positions, are
    raised as ValueError. Other errors keep their type.
    """
    with append_to_errors(_FOLD_NOTE):
        try:
            yield
        except (IndexError, KeyError) as error:
            raise ValueError(f"{type(error).__name__}: {error}") from error


def uses_validation_split(estimator: Any, n_rows: int) -> bool:
    """Return whether fitting the estimator on `n_rows` rows sets some aside for validation.

    Parameter searches and early stopping do so. In a bootstrap sample, duplicates of a row would
    then fall on both sides of the validation split.
    """
    if any(map(is_search, layers(estimator))):
        return True
    model = innermost_model(estimator)
    params = model.get_params() if hasattr(model, "get_params") else {}
    if params.get("eval_fraction"):
        # CatBoost sets rows aside for validation if `eval_fraction` is set.
        return True
    stops = params.get("early_stopping", params.get("n_iter_no_change"))
    # With `early_stopping="auto"`, scikit-learn's histogram boosting sets rows aside for validation
    # only if there are over 10,000 rows.
    return n_rows > 10_000 if stops == "auto" else bool(stops and "validation_fraction" in params)
