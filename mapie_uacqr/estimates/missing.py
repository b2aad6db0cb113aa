"""Estimate quantiles of y for rows that lack a feature which the training rows always had.

Such a row is predicted K times, with substitutes that represent the missing features' distribution
(`data/tables/missing.py`). Its distribution of y is the mixture of the K predicted distributions.
With v_k the estimate of the q-quantile and m_k the point prediction for substitute k, the mixture's
q-quantile is approximated by

    median(v) + sign(q - 1/2) * (sqrt(h**2 + f**2) - h)

Here h = |mean(v - m)| is the quantile's distance from the point prediction, due to noise, and f is
the distance from median(v) to the q-quantile of v_1, ..., v_K, due to the missing features. The
formula is exact if the noise and the features' effect are independent and normal, or if either is
zero. It is applied to the baseline and to each ensemble member, so every method widens.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.curve import QuantileCurve, z_scores
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.user_warnings import collect_warnings

#: Rows with missing features are predicted once per substitute value, in chunks. This is the lower
#: limit on the chunk size, in original rows. A lower one makes small batches slow, and a higher one
#: takes more memory than the batch itself does.
_MIN_ROWS_PER_CALL = 128


def mixture_quantile(values: Floats, centres: Floats, level: float, gain: float = 1.0) -> Floats:
    """Return the `level` quantile of y, mixing over values substituted for missing features.

    `values` estimates that quantile given each substitute: shape (n_substitutes, n_rows), or
    (n_substitutes, n_rows, n_members). `centres` holds the point predictions: shape
    (n_substitutes, n_rows). `gain` multiplies the spread that is due to the missing features.
    """
    distances = values.T - centres.T
    noise = np.abs(np.where(np.isfinite(distances), distances, 0).mean(axis=-1)).T
    by_row = np.sort(values.reshape(len(values), -1).T)
    curve = QuantileCurve(by_row, z_scores(list((np.arange(len(values)) + 0.5) / len(values))))
    median, tail = curve.quantiles_at_z(z_scores([0.5, level])).T.reshape(2, *noise.shape)
    return median + np.sign(level - 0.5) * (np.hypot(noise, gain * (tail - median)) - noise)


def _with_rows(values: Floats, rows: Ints, new: Floats) -> Floats:
    """Return a copy of `values` in which the given rows are replaced by `new`."""
    values = np.array(values, dtype=float)
    values[rows] = new
    return values


def _mixed(
    found: Estimates, copies: Estimates, rows: Ints, request: Request, curve_gain: float
) -> Estimates:
    """Return `found`, with `rows` re-estimated as mixtures over their missing features' values.

    `copies` holds the estimates for all of `rows` with the first substitute for the missing values,
    then with the second, and so on. `curve_gain` multiplies the spread that the missing features
    add to whole quantile functions.
    """

    def by_substitute(values: Floats) -> Floats:
        return values.reshape(-1, len(rows), *values.shape[1:])

    centres = by_substitute(copies.to_model_scale(copies.points))

    def mix(own: Floats, of_copies: Floats, level: float, gain: float = 1.0) -> Floats:
        # Missing features count as epistemic uncertainty. A request for aleatoric noise alone thus
        # gets the median of the estimates over the substituted values, with no widening.
        level = 0.5 if request.aleatoric_only else level
        return _with_rows(
            own, rows, mixture_quantile(by_substitute(of_copies), centres, level, gain)
        )

    def mean(own: Floats, of_copies: Floats) -> Floats:
        return _with_rows(own, rows, by_substitute(of_copies).mean(axis=0))

    mixed = replace(
        found,
        baseline={q: mix(v, copies.baseline[q], q) for q, v in found.baseline.items()},
        curve={q: mix(v, copies.curve[q], q, curve_gain) for q, v in found.curve.items()},
        members={
            q: each.with_values(mix(each.values, copies.members[q].values, q))
            for q, each in found.members.items()
        },
        spread={q: mean(v, copies.spread[q]) for q, v in found.spread.items()},
    )
    if found.relative_scales is not None and copies.relative_scales is not None:
        mixed.relative_scales = mean(found.relative_scales, copies.relative_scales)
    own_std = np.zeros(len(found.points)) if found.missing_std is None else found.missing_std
    mixed.missing_std = _with_rows(own_std, rows, centres.std(axis=0))
    return mixed


def estimate_with_gaps(
    estimate: Callable[[Batch, Request], Estimates],
    batch: Batch,
    request: Request,
    *,
    stale_param: str,
    curve_gain: float,
) -> Estimates:
    """Call an ensemble's `estimate`, and widen its quantiles for rows with missing features.

    The point predictions stay those of the rows as they were given, and so a model that does not
    accept missing values raises its own error. `stale_param` names a parameter of `predict` that
    holds ready-made predictions for the given rows, and is left out for their imputed copies.
    `curve_gain` multiplies the spread that the missing features add to whole quantile functions.
    """
    if (gaps := batch.gaps) is None or request == POINT_REQUEST:
        return estimate(batch, request)
    assert gaps.substitutes is not None
    n_substitutes = len(gaps.substitutes)
    step = max(batch.n_rows // n_substitutes, _MIN_ROWS_PER_CALL)
    params = {name: value for name, value in batch.params.items() if name != stale_param}
    # The caller has already warned of the missing features. Warnings are suppressed, because a
    # model of this package nested in the user's model would warn of them again.
    with collect_warnings():
        found = estimate(batch, request | POINT_REQUEST)
        for rows in np.split(gaps.rows, range(step, len(gaps.rows), step)):
            repeated = Batch(batch.X, params, gaps=gaps).take(np.tile(rows, n_substitutes))
            assert repeated.gaps is not None
            X = repeated.gaps.fill(repeated.X, np.arange(n_substitutes).repeat(len(rows)))
            copies = estimate(Batch(X, repeated.params), request | POINT_REQUEST)
            found = _mixed(found, copies, rows, request, curve_gain)
    return found if request.point else replace(found, point=None)
