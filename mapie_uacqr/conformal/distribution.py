"""Calibrated quantiles and distribution function, from one score that rises with y.

One score serves every quantile, so that quantiles cannot cross, and agree with the distribution
function. It is a split conformal predictive system.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.level import Threshold
from mapie_uacqr.conformal.thresholds.likelihood_ratios import require_weight
from mapie_uacqr.conformal.thresholds.quantile import (
    UnboundedError,
    bounds_must_be_finite,
    is_upper,
)
from mapie_uacqr.conformal.thresholds.store import NewRows, ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.methods.curve import quantile_at
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import map_chunks
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.user_warnings import tell


def _normal_scores_at(
    scored: ScoredRows, new: NewRows, quantiles: Sequence[Fraction], allow_infinite: bool
) -> Floats:
    """Return the normal score that each new row's quantiles have: shape (n_rows, n_quantiles)."""
    normal_scores = np.empty((new.n_rows, len(quantiles)))
    normal_scores[:] = [np.inf if is_upper(quantile) else -np.inf for quantile in quantiles]
    for group, rows in new.by_group.items():
        known, ratios = scored.sorted_normal_scores(group), new.ratios_of(rows)
        if not allow_infinite:
            scored.require_enough_for(group, quantiles)
        for column, quantile in enumerate(quantiles):
            if is_upper(quantile):
                threshold = Threshold(known.upper, share=1 - quantile)
                normal_scores[rows, column] = threshold.for_rows(ratios, None, allow_infinite)
            else:
                threshold = Threshold(known.lower, share=quantile)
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
    """Return shape (n_rows, n_quantiles)."""
    calibration = calibration.of_quantiles
    fitted, bins = calibration.fitted, calibration.bins
    request = fitted.curve_request
    new = calibration.scored.new_rows(batch.n_rows, groups, ratios, allow_unseen=allow_infinite)
    require_memory(
        16.0 * batch.n_rows * len(quantiles), "The quantiles", "Ask for fewer rows or quantiles."
    )
    normal_scores = _normal_scores_at(calibration.scored, new, quantiles, allow_infinite)
    follower = calibration.follower(batch.n_rows, groups)

    def quantiles_of(rows: slice) -> Floats:
        side = fitted.curve(follower.estimate(batch, rows, request), bins)
        columns = zip(normal_scores[rows].T, quantiles, strict=True)
        places = [quantile_at(side, t, is_upper(quantile)) for t, quantile in columns]
        return bins.value_at(np.column_stack(places))

    return map_chunks(quantiles_of, fitted.chunks(batch, request), out=np.empty_like(normal_scores))


def predict_cdf(
    calibration: SplitCalibration, batch: Batch, y: Floats, *, groups: Any, ratios: ArrayLike | None
) -> Floats:
    """Return the share of the calibration rows, and of the new one, that score at most as `y`."""
    calibration = calibration.of_quantiles
    fitted, scored, bins = calibration.fitted, calibration.scored, calibration.bins
    request = fitted.curve_request
    with bounds_must_be_finite():
        new = scored.new_rows(len(y), groups, ratios, allow_unseen=False)
    follower = calibration.follower(len(y), groups)

    def normal_scores_of(rows: slice) -> Floats:
        estimates = follower.estimate(batch, rows, request)
        return fitted.curve(estimates, bins).score(bins.stop_of(y[rows]))

    normal_scores = map_chunks(
        normal_scores_of, fitted.chunks(batch, request), out=np.empty(len(y))
    )
    chances = np.empty(len(y))
    for group, rows in new.by_group.items():
        weights = 1.0 if new.ratios is None else new.ratios[rows]
        known = scored.sorted_normal_scores(group).upper
        try:
            scored.require_enough(group, min(fitted.alphas), per_side=False)
            if new.ratios is not None:
                require_weight(known, min(fitted.alphas), weights)
        except UnboundedError as error:
            tell(
                f"The chances from predict_cdf stay well below 1, however large y is. {error.cause}"
            )
        chances[rows] = known.share_up_to(normal_scores[rows], weights)
    return np.where(y >= bins.highest, 1.0, chances)
