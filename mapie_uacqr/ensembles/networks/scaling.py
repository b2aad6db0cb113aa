"""Scale X and y for a network, and verify that this suits a module that the user wrote.

Its last activation may not reach a centred target, and an embedding needs its codes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.preprocessing import StandardScaler

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import OneOutputError
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.utils.aliases import Floats

#: One error is clearly larger than another from this factor on. Two short trainings of a sound
#: net can differ by a quarter.
_CLEARLY = 1.3
_MOST_ROWS = 5000
_FAILURES = (IndexError, RuntimeError, ValueError)


def scaling_by(values: Floats, kind: str | None) -> Scaling:
    """Return the shift and the scale of each column."""
    if kind is None:
        return Scaling()
    if values.ndim > 2:
        flat, shape = scaling_by(values.reshape(len(values), -1), kind), values.shape[1:]
        return Scaling(flat.centre.reshape(shape), flat.spread.reshape(shape))
    if kind == "standard":
        scaler = StandardScaler().fit(values)
        return Scaling(scaler.mean_, scaler.scale_)
    span = np.ptp(values, axis=0)
    return Scaling(values.min(axis=0), np.where(span > 0, span, 1.0))


class Trial(NamedTuple):
    """A trained ensemble, its points for the training rows, and its module."""

    ensemble: Any
    points: Floats
    module: torch.nn.Module

    def error(self, y: Floats) -> float:
        """Return the mean absolute error."""
        return float(np.abs(y - self.points).mean())


def _error_of_a_line(sample: Sample) -> float:
    rows = slice(None, None, 1 + sample.n_rows // _MOST_ROWS)
    X, y = sample.X.reshape(sample.n_rows, -1)[rows], sample.y[rows]
    if 5 * X.shape[1] > len(y):  # A line would only learn these rows by heart.
        X = X[:, :0]
    design = np.column_stack([np.ones(len(y)), X])
    return float(np.abs(y - design @ np.linalg.lstsq(design, y, rcond=None)[0]).mean())


def _shows_harm(trial: Trial, y: Floats) -> bool:
    embeddings = torch.nn.Embedding | torch.nn.EmbeddingBag
    reads_codes = any(isinstance(part, embeddings) for part in trial.module.modules())
    stays_above_the_centre = trial.points.min() >= y.mean() - 1e-3 * y.std()
    return reads_codes or stays_above_the_centre


def scaled_or_not(train: Callable[[Sample, str | None], Trial], sample: Sample, kind: str) -> Any:
    """Return the ensemble trained with scaling, unless it does clearly better without."""
    try:
        scaled = train(sample, kind)
    except OneOutputError:
        raise
    except _FAILURES:
        return train(sample, None).ensemble
    is_harmed, poor = _shows_harm(scaled, sample.y), _CLEARLY * _error_of_a_line(sample)
    if not is_harmed and scaled.error(sample.y) <= poor:
        return scaled.ensemble
    try:
        as_given = train(sample, None)
    except _FAILURES:
        return scaled.ensemble
    if as_given.error(sample.y) > _CLEARLY * poor:
        return scaled.ensemble  # Both fit poorly, so the cause is another, such as too few epochs.
    is_clearly_better = _CLEARLY * as_given.error(sample.y) < scaled.error(sample.y)
    return as_given.ensemble if is_clearly_better else scaled.ensemble
