"""Calibrated quantiles and CDF values: a split conformal predictive system.

The conformity score is s(x, y) = Phi^-1(G(y | x)), where G is the model's uncalibrated estimate of
the conditional CDF. With n equally weighted calibration rows,

    F(y | x) = #{i : s(X_i, Y_i) <= s(x, y)} / (n + 1),

and a quantile is the y at which s(x, y) reaches the conformal quantile of the calibration scores.
One score serves every quantile level, so the quantiles cannot cross, and they agree with the CDF.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.level import Threshold
from mapie_uacqr.conformal.thresholds.likelihood_ratios import require_enough_weight
from mapie_uacqr.conformal.thresholds.quantile import (
    UnboundedError,
    bounds_must_be_finite,
    is_upper,
)
from mapie_uacqr.conformal.thresholds.store import NewRows, ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.methods.curve import invert_normal_score
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import map_chunks
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.user_warnings import warn_user


def _calibrated_normal_scores(
    scored: ScoredRows, new: NewRows, quantiles: Sequence[Fraction], allow_infinite: bool
) -> Floats:
    """Return the conformal threshold on z = Phi^-1(F(y | x)) for each row and quantile level.

    F is the row's predicted CDF. Each quantile is a one-sided conformal bound within the row's
    group: an upper bound from the median up, and a lower bound otherwise. The shape is (n_rows,
    n_quantiles).
    """
    normal_scores = np.empty((new.n_rows, len(quantiles)))
    normal_scores[:] = [np.inf if is_upper(quantile) else -np.inf for quantile in quantiles]
    for group, rows in new.by_group.items():
        sorted_scores, ratios = scored.sorted_normal_scores(group), new.ratios_of(rows)
        if not allow_infinite:
            scored.require_enough_for_quantiles(group, quantiles)
        for column, quantile in enumerate(quantiles):
            if is_upper(quantile):
                threshold = Threshold(sorted_scores.upper, alpha=1 - quantile)
                normal_scores[rows, column] = threshold.for_rows(ratios, None, allow_infinite)
            else:
                threshold = Threshold(sorted_scores.lower, alpha=quantile)
                normal_scores[rows, column] = -threshold.for_rows(ratios, None, allow_infinite)
    return normal_scores


def predict_quantiles(
    calibration: SplitCalibration,
    batch: Batch,
    quantiles: Sequence[Fraction],
    *,
    groups: Any,
    ratios: ArrayLike | None,
    allow_infinite: bool,
) -> Floats:
    """Return each row's calibrated quantiles: shape (n_rows, n_quantiles)."""
    fitted, bins = calibration.fitted, calibration.bins
    request = fitted.curve_request
    new = calibration.scored.new_rows(batch.n_rows, groups, ratios, allow_unseen=allow_infinite)
    require_memory(
        16.0 * batch.n_rows * len(quantiles), "The quantiles", "Ask for fewer rows or quantiles."
    )
    normal_scores = _calibrated_normal_scores(calibration.scored, new, quantiles, allow_infinite)

    def predict_chunk(rows: slice) -> Floats:
        side = fitted.curve(fitted.estimate(batch.take(rows), request), bins)
        columns = zip(normal_scores[rows].T, quantiles, strict=True)
        continuous = [invert_normal_score(side, t, is_upper(quantile)) for t, quantile in columns]
        return bins.to_target_values(np.column_stack(continuous))

    return map_chunks(
        predict_chunk, fitted.chunks(batch, request), out=np.empty_like(normal_scores)
    )


def predict_cdf(
    calibration: SplitCalibration, batch: Batch, y: Floats, *, groups: Any, ratios: ArrayLike | None
) -> Floats:
    """Return each row's calibrated estimate of P(Y <= y | x): shape (n_rows,).

    The estimate is the weight of the calibration rows whose score is at most that of `y`, divided
    by the total weight of the calibration rows and the new row. It is 1 from the largest possible
    value of the target on.
    """
    fitted, scored, bins = calibration.fitted, calibration.scored, calibration.bins
    request = fitted.curve_request
    with bounds_must_be_finite():
        new = scored.new_rows(len(y), groups, ratios, allow_unseen=False)

    def score_chunk(rows: slice) -> Floats:
        estimates = fitted.estimate(batch.take(rows), request)
        return fitted.curve(estimates, bins).score(bins.upper_edge(y[rows]))

    normal_scores = map_chunks(score_chunk, fitted.chunks(batch, request), out=np.empty(len(y)))
    probabilities = np.empty(len(y))
    for group, rows in new.by_group.items():
        weights = 1.0 if new.ratios is None else new.ratios[rows]
        sorted_scores = scored.sorted_normal_scores(group).upper
        try:
            scored.require_enough(group, min(fitted.alphas), per_side=False)
            if new.ratios is not None:
                require_enough_weight(sorted_scores, min(fitted.alphas), weights)
        except UnboundedError as error:
            warn_user(
                "The probabilities from predict_cdf stay well below 1, however large y is. "
                f"{error.cause}"
            )
        probabilities[rows] = sorted_scores.cdf(normal_scores[rows], weights)
    return np.where(y >= bins.highest, 1.0, probabilities)
