"""Shrink a prefit model's predictive distributions towards one of constant width.

A score that divides by the model's own standard deviation is ruined by rows where that is far too
small. With many calibration rows, a forest on the residuals corrects this. With few, one weight
does: that of a normal distribution of constant width, in an average of quantile functions.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import join_chunks

#: The candidate weights for shrinking the predicted standard deviations towards a constant. Zero is
#: left out because a conformity score divides by the result, and a calibration row may have a
#: predicted standard deviation of zero even if no row used to choose the weight does. A larger
#: minimum makes the intervals of a good model less adaptive.
_WEIGHTS = np.array([0.05, 0.15, 0.3, 0.5, 0.75, 0.9, 1.0])
#: The weight for shrinking the predicted standard deviations towards a constant, if too few
#: calibration rows can be set aside to estimate it. A smaller value relies too much on poor
#: standard deviations, and a larger one discards the information in good ones.
_DEFAULT_WEIGHT = 0.5
#: A model's predicted standard deviations are not shrunk if they are nearly constant: so nearly
#: that, if the errors were homoscedastic, scaling the intervals by them would multiply the mean
#: width by less than this factor. A smaller value sets calibration rows aside to estimate a
#: shrinkage weight that gains little, and a larger one tolerates wider intervals.
_MAX_HARMLESS_INFLATION = 1.1


def stds_and_errors(trained: Ensemble, batch: Batch, y: Floats) -> tuple[Floats, Floats]:
    """Return each row's predicted standard deviation, and the absolute error of its median.

    The standard deviation is that of a normal distribution with the same 5% and 95% quantiles.
    """
    request = Request(baseline=(0.05, 0.5, 0.95))

    def chunk(rows: slice) -> Floats:
        estimates = trained.estimate(batch.take(rows), request)
        lower, median, upper = (estimates.baseline[q] for q in request.baseline)
        stds = (upper - lower) / np.ptp(z_scores(request.baseline))
        return np.abs(np.column_stack([stds, estimates.to_model_scale(y[rows]) - median]))

    stds, errors = join_chunks(chunk, trained.chunks(batch, request, n_jobs=1)).T
    return stds, errors


def are_nearly_constant(stds: Floats) -> bool:
    """Return whether the predicted standard deviations s vary too little to need shrinkage.

    If the errors are in fact homoscedastic, intervals proportional to s are on average wider than
    constant ones by a factor of about mean(s) * sqrt(mean(1 / s**2)). That factor must be near one.
    """
    if stds.min() * len(stds) <= stds.mean():
        return False
    return bool(np.sqrt(np.mean((stds.mean() / stds) ** 2)) < _MAX_HARMLESS_INFLATION)


def select_weight(relative_stds: Floats, errors: Floats) -> float:
    """Return the weight w for shrinking the predicted standard deviations towards a constant.

    `relative_stds` are those standard deviations divided by the constant, and `errors` are the same
    rows' absolute errors. The weight maximizes a Laplace likelihood, which tolerates heavy tails,
    with a scale proportional to (1 - w) * `relative_stds` + w.
    """
    is_finite = np.isfinite(errors)
    if not errors[is_finite].any():
        return _DEFAULT_WEIGHT
    scales = (1 - _WEIGHTS[:, None]) * relative_stds[is_finite] + _WEIGHTS[:, None]
    losses = np.log(scales).mean(axis=1) + np.log((errors[is_finite] / scales).mean(axis=1))
    return float(_WEIGHTS[losses.argmin()])


class ShrunkDistribution(Stored, Ensemble, stored_as="ShrunkDistribution"):
    """A prefit model's distribution, averaged with a normal one of constant width.

    With the model's quantile Q(q | x) and the standard normal quantile z(q), the new quantile is::

        (1 - weight) * Q(q | x) + weight * (Q(0.5 | x) + z(q) * std)
    """

    def __init__(self, trained: Ensemble, weight: float, std: float) -> None:
        self.trained, self.weight, self.std = trained, weight, std
        self._columns, self._span = trained.fitted_columns, trained.y_span
        self._seen, self._targets = trained.seen_rows, trained.seen_targets

    @property
    def member_count(self) -> int:
        return 0

    @property
    def traits(self) -> Traits:
        return self.trained.traits

    @property
    def unwrapped(self) -> Any:
        return self.trained.unwrapped

    def thread_count(self, n_jobs: int | None) -> int:
        return self.trained.thread_count(n_jobs)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        if request == POINT_REQUEST:
            return self.trained.estimate(batch, request)
        own = self.trained.estimate(batch, request | Request(baseline=(0.5,)))

        def shrink(levels: tuple[float, ...], values: dict[float, Floats]) -> dict[float, Floats]:
            return {
                q: (1 - self.weight) * values[q] + self.weight * (own.baseline[0.5] + z * self.std)
                for q, z in zip(levels, z_scores(levels), strict=True)
            }

        baseline, curve = shrink(request.baseline, own.baseline), shrink(request.curve, own.curve)
        return replace(own, baseline=baseline, curve=curve, model_distribution=None)
