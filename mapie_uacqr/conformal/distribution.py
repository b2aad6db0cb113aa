"""Calibrated quantiles and distribution function, from one score that rises with y.

One score serves every quantile, so that quantiles cannot cross, and agree with the distribution
function. It is a split conformal predictive system.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.cutoffs import UnboundedError, bounds_must_be_finite, rows_needed
from ..calibration.weighted import require_weight
from ..estimates.requests import Estimates
from ..families.outline import outline_side, quantile_at
from ..support.aliases import Floats, Table
from ..support.memory import require_memory
from .split import SplitCalibration


def _require_rows(quantile: Fraction, n_rows: int, whose: str) -> None:
    if n_rows < (needed := rows_needed(min(quantile, 1 - quantile))):
        raise UnboundedError(
            f"Too few calibration rows{whose}: the quantile {float(quantile):g} needs at least "
            f"{needed}, and there are {n_rows}. Add calibration rows, or ask for a milder quantile."
        )


def _standings(calibration: SplitCalibration) -> Floats:
    if calibration.standings is None:
        raise ValueError(
            "This stored model was calibrated for intervals only. Call conformalize again, which "
            "needs no new fit, to get quantiles and the distribution function."
        )
    return calibration.standings


def predict_quantiles(
    calibration: SplitCalibration,
    X: Table,
    groups: Any,
    ratios: ArrayLike | None,
    *,
    quantiles: Sequence[Fraction],
    allow_infinite: bool,
) -> Floats:
    """Return shape (n_rows, n_quantiles). From the median up they are upper bounds, else lower."""
    method, n_rows, standings = calibration.method, X.shape[0], _standings(calibration)
    require = partial(_require_rows, min(quantiles, key=lambda q: min(q, 1 - q)))
    group = calibration.groups.locate(groups, n_rows, None if allow_infinite else require)
    weights = calibration.weights_of(ratios, n_rows)
    require_memory(
        8.0 * n_rows * len(quantiles), "The quantiles", "Ask for fewer rows or quantiles."
    )
    result = np.empty((n_rows, len(quantiles)))
    # A lower bound is an upper bound of the mirrored scores.
    by_sign = {sign: calibration.weighted(sign * standings) for sign in (1, -1)}

    def fill(rows: slice, estimates: Estimates) -> None:
        side = outline_side(estimates, method.unit)
        for column, quantile in enumerate(quantiles):
            sign, alpha = (1, 1 - quantile) if 2 * quantile >= 1 else (-1, quantile)
            t = np.full(len(group[rows]), np.inf)
            for code in np.unique(group[rows][group[rows] >= 0]):
                scores, own = by_sign[sign][code], group[rows] == code
                if not allow_infinite:
                    require_weight(scores, alpha, weights[rows][own])
                t[own] = scores.cutoffs(alpha, weights[rows][own])
            result[rows, column] = quantile_at(side, sign * t, sign > 0)

    method.reader.for_each(X, method.outline_request, fill)
    return result


def predict_cdf(
    calibration: SplitCalibration, X: Table, groups: Any, ratios: ArrayLike | None, y: Floats
) -> Floats:
    """Return the share of the calibration rows, and of the new one, that stand at or below `y`."""
    method, scores = calibration.method, calibration.weighted(_standings(calibration))
    with bounds_must_be_finite():
        group = calibration.groups.locate(groups, len(y), lambda n_rows, whose: None)
    weights, result = calibration.weights_of(ratios, len(y)), np.empty(len(y))

    def fill(rows: slice, estimates: Estimates) -> None:
        standings = outline_side(estimates, method.unit).score(y[rows])
        for code in np.unique(group[rows]):
            own = group[rows] == code
            result[rows][own] = scores[code].share_up_to(standings[own], weights[rows][own])

    method.reader.for_each(X, method.outline_request, fill)
    return result
