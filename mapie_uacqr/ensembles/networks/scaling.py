"""Scale X and y for a neural network, and check that scaling suits a user's own module.

Scaling usually helps training, but it breaks some modules. A final activation such as softplus
cannot produce the negative values of a centred target, and an embedding layer needs its integer
category codes unchanged.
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

#: In deciding whether scaling X and y harms a network, one mean absolute error counts as clearly
#: larger than another if their ratio exceeds this value. Two short training runs of a sound network
#: can differ by a quarter, so a smaller ratio would react to noise. A larger ratio would miss real
#: harm.
_CLEAR_ERROR_RATIO = 1.3
#: The maximum number of rows in the least-squares fit whose error is the benchmark for whether a
#: network has trained well. Fewer rows make the comparison noisier, and more make it slower.
_MAX_LINEAR_FIT_ROWS = 5000
#: The exceptions that a torch module may raise on inputs whose scale it cannot handle, such as
#: standardized category codes. If training on scaled data raises one, it is retried on raw data.
_TRAINING_ERRORS = (IndexError, RuntimeError, ValueError)


def fit_scaling(values: Floats, scaling_method: str | None) -> Scaling:
    """Return the centre and scale of each column of `values`.

    `scaling_method` is "standard" (mean and standard deviation), "minmax" (minimum and range), or
    None (no scaling).
    """
    if scaling_method is None:
        return Scaling()
    if values.ndim > 2:
        flat, shape = fit_scaling(values.reshape(len(values), -1), scaling_method), values.shape[1:]
        return Scaling(flat.centre.reshape(shape), flat.spread.reshape(shape))
    if scaling_method == "standard":
        scaler = StandardScaler().fit(values)
        return Scaling(scaler.mean_, scaler.scale_)
    ranges = np.ptp(values, axis=0)
    return Scaling(values.min(axis=0), np.where(ranges > 0, ranges, 1.0))


class TrainingRun(NamedTuple):
    """The result of training a network once, on either rescaled or raw X and y."""

    #: The ensemble that this run produced: the network, with its weights saved after each epoch.
    ensemble: Any
    #: The point predictions for the training rows, in the units of y.
    points: Floats
    #: The trained torch module.
    module: torch.nn.Module

    def mean_absolute_error(self, y: Floats) -> float:
        """Return the mean absolute error of the point predictions for the training targets `y`."""
        return float(np.abs(y - self.points).mean())


def _linear_model_error(sample: Sample) -> float:
    """Return the in-sample mean absolute error of least squares, as a benchmark for a network."""
    rows = slice(None, None, 1 + sample.n_rows // _MAX_LINEAR_FIT_ROWS)
    X, y = sample.X.reshape(sample.n_rows, -1)[rows], sample.y[rows]
    # With fewer than five rows per feature, least squares would overfit, and its training error
    # would be too low a benchmark for a neural network. Fit only an intercept in that case.
    if 5 * X.shape[1] > len(y):
        X = X[:, :0]
    design = np.column_stack([np.ones(len(y)), X])
    return float(np.abs(y - design @ np.linalg.lstsq(design, y, rcond=None)[0]).mean())


def _scaling_looks_harmful(run: TrainingRun, y: Floats) -> bool:
    """Return whether a network trained on scaled data shows signs of being harmed by scaling.

    The signs are an embedding layer, which needs unscaled category codes, and predictions that
    never fall below the mean of y, which suggest that the output cannot be negative.
    """
    embeddings = torch.nn.Embedding | torch.nn.EmbeddingBag
    has_embedding = any(isinstance(part, embeddings) for part in run.module.modules())
    never_below_mean = run.points.min() >= y.mean() - 1e-3 * y.std()
    return has_embedding or never_below_mean


def train_with_best_scaling(
    train: Callable[[Sample, str | None], TrainingRun], sample: Sample, scaling_method: str
) -> Any:
    """Return the ensemble trained on scaled data, unless training without scaling is better.

    `train(sample, scaling_method)` trains the network once. A second run, without scaling, is made
    only if the first run fails, shows signs that scaling harms it, or fits clearly worse than a
    linear model. If both runs succeed, the unscaled one is kept only if its training error is
    clearly lower, and not itself far above the linear model's.
    """
    try:
        scaled = train(sample, scaling_method)
    except OneOutputError:
        raise
    except _TRAINING_ERRORS:
        return train(sample, None).ensemble
    scaled_error = scaled.mean_absolute_error(sample.y)
    poor_fit_error = _CLEAR_ERROR_RATIO * _linear_model_error(sample)
    if not _scaling_looks_harmful(scaled, sample.y) and scaled_error <= poor_fit_error:
        return scaled.ensemble
    try:
        unscaled = train(sample, None)
    except _TRAINING_ERRORS:
        return scaled.ensemble
    unscaled_error = unscaled.mean_absolute_error(sample.y)
    if unscaled_error > _CLEAR_ERROR_RATIO * poor_fit_error:
        # Even on raw X and y the network fits far worse than a linear model, so scaling did not
        # cause its poor fit (too few epochs might have). Keep the network trained on scaled data.
        return scaled.ensemble
    is_clearly_better = _CLEAR_ERROR_RATIO * unscaled_error < scaled_error
    return unscaled.ensemble if is_clearly_better else scaled.ensemble
