"""Components of a `ResidualEnsemble` in formats 1 to 3, adapted to the current interfaces."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.ensembles.base import refuse_params
from mapie_uacqr.ensembles.error_model.epistemic import STD_PER_MEAN_ABS
from mapie_uacqr.ensembles.error_model.model import Predictions
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.placement import Placement, Widening
from mapie_uacqr.ensembles.residuals.user_models import UserModels
from mapie_uacqr.storage.format import Stored, StoredEstimator
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import Chunks, map_chunks


class PointModel(StoredEstimator, stored_as="Format1PointModel"):
    """Format 1's default point model for one fold. Its input is the output of `TableEncoder`."""

    model_: Any
    scale_: float
    ceiling_: float
    empty_: Bools
    row_cells_: int

    def predict(self, X: Floats) -> Floats:
        """Return the point predictions in the units of y: shape (n_rows,)."""

        def predict_chunk(rows: slice) -> Floats:
            return self.model_.predict(np.where(self.empty_, 0.0, X[rows]))

        points = map_chunks(predict_chunk, Chunks(len(X), self.row_cells_), out=np.empty(len(X)))
        return np.minimum(points * self.scale_, self.ceiling_)


@dataclass(frozen=True)
class EncodedInputModels(UserModels, stored_as="Format1Models"):
    """The folds' fits of one default model of format 1, which reads the encoded features, not X."""

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return each fold's point predictions from `features`: shape (n_rows, n_folds)."""
        refuse_params(params, self)
        return super().predict(features, features, params)


@dataclass(frozen=True)
class Format1ErrorModel(Stored, stored_as="Format1Noise"):
    """Format 1's error model: a residual forest, with no error scale or epistemic uncertainty."""

    forest: Any
    table: LeafTable
    scaling: tuple[float, float]
    point_masses: ClassVar[PointMasses] = NO_POINT_MASSES

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Find each row's leaves in the residual forest, from which any quantile follows."""
        offsets, auxiliary = predictions.by_fold, predictions.auxiliary
        (centre, scale), points = self.scaling, offsets.mean(axis=1)
        columns = [features, (points - centre) / scale]
        if auxiliary.shape[1] > 1:
            deviations = (auxiliary - points[:, None]) / scale
            columns += [deviations, deviations.std(axis=1)]
        leaves = self.table.leaves(trees.apply(self.forest, np.column_stack(columns)))
        return Placement(self.table, leaves, point=predictions.point, offsets=offsets)


class DistanceUncertainty(Stored, stored_as="Novelty"):
    """The epistemic uncertainty of formats 2 and 3, from a row's distance to the training rows.

    Each feature is weighted by the slope of the point predictions along it. The factor on the
    distance is a constant, and was not fitted to held-out errors.
    """

    #: The positions of the features that enter the distance.
    features: Ints
    #: The slope of the point predictions along each selected feature.
    slopes: Floats
    #: Each selected feature's distinct training values, ascending, times its slope.
    values: list[Floats]
    #: A sample of the training rows, with each selected feature multiplied by its slope.
    rows: Floats
    #: The typical distance from a held-out row to its nearest neighbour in `rows`.
    usual: float
    #: The mean absolute error of the training rows, in the standardized units of y.
    mean_error: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)

    def _distance(self, X: Floats) -> Floats:
        """Return each row's slope-weighted distance from the training rows: shape (n_rows,).

        The result is the larger of two distances. One combines each feature's gap to its nearest
        training value. The other is the distance to the nearest stored row, discounted by the usual
        such distance.
        """
        lowest, highest = np.array([each[[0, -1]] for each in self.values]).T
        limits = lowest - 3 * self.slopes, highest + 3 * self.slopes
        scaled = np.clip(X[:, self.features] * self.slopes, *limits).astype(np.float32)
        squared = np.zeros(len(X))
        for column, values in zip(scaled.T, self.values, strict=True):
            next_index = values.searchsorted(column)
            below, above = (
                values.take(next_index - 1, mode="clip"),
                values.take(next_index, mode="clip"),
            )
            squared += np.minimum(np.abs(column - below), np.abs(column - above)).astype(float) ** 2
        joint, _ = self._tree.query(scaled, eps=3)
        if (far := joint > self.usual).any():
            joint[far], _ = self._tree.query(scaled[far])
        return np.sqrt(np.maximum(squared, (joint**2 - self.usual**2) / 4))

    def widening(
        self, X: Floats, points: Floats, mean_abs_errors: Floats, training_rows: Ints | None
    ) -> Widening:
        """Return the increase in each row's error standard deviation due to its distance.

        The increase is zero for training rows. `points` and `mean_abs_errors` are in the
        standardized units of y, and so is the result.
        """
        amounts = np.zeros(len(X))
        if training_rows is None and self.mean_error:
            limits = np.hypot(1, points)
            epistemic_std = limits * np.tanh(
                1.3 * self._distance(X) * mean_abs_errors / self.mean_error / limits
            )
            amounts = (
                np.hypot(STD_PER_MEAN_ABS * mean_abs_errors, epistemic_std)
                - STD_PER_MEAN_ABS * mean_abs_errors
            )
        return Widening(amounts[:, None], np.full((len(X), 1), np.inf), 0.5, 1.5)
