"""The parts of a `ResidualEnsemble` of earlier formats, behind the interfaces of today's parts."""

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
    """One fold's default model. It reads what `TableEncoder` gives."""

    model_: Any
    scale_: float
    ceiling_: float
    empty_: Bools
    row_cells_: int

    def predict(self, X: Floats) -> Floats:
        """Predict in the units of y."""

        def points_of(rows: slice) -> Floats:
            return self.model_.predict(np.where(self.empty_, 0.0, X[rows]))

        points = map_chunks(points_of, Chunks(len(X), self.row_cells_), out=np.empty(len(X)))
        return np.minimum(points * self.scale_, self.ceiling_)


@dataclass(frozen=True)
class EncodedModels(UserModels, stored_as="Format1Models"):
    """One of the default models, for all folds."""

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return shape (n_rows, n_folds)."""
        refuse_params(params, self)
        return super().predict(features, features, params)


@dataclass(frozen=True)
class PlainNoise(Stored, stored_as="Format1Noise"):
    """A forest on the residuals, without a scale and without widening."""

    forest: Any
    table: LeafTable
    scaling: tuple[float, float]
    point_masses: ClassVar[PointMasses] = NO_POINT_MASSES

    def place(
        self, features: Floats, predictions: Predictions, *, training_rows: Ints | None = None
    ) -> Placement:
        """Walk rows through the forest."""
        offsets, others = predictions.by_fold, predictions.auxiliary
        (centre, scale), points = self.scaling, offsets.mean(axis=1)
        columns = [features, (points - centre) / scale]
        if others.shape[1] > 1:
            deviations = (others - points[:, None]) / scale
            columns += [deviations, deviations.std(axis=1)]
        leaves = self.table.leaves(trees.apply(self.forest, np.column_stack(columns)))
        return Placement(self.table, leaves, point=predictions.point, offsets=offsets)


class Novelty(Stored, stored_as="Novelty"):
    """The doubt of formats 2 and 3: a fixed factor on a new row's distance from the data."""

    features: Ints
    slopes: Floats
    #: Each feature's distinct training values, and some training rows, times the slopes.
    values: list[Floats]
    rows: Floats
    usual: float
    mean_error: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)

    def _distance(self, X: Floats) -> Floats:
        lowest, highest = np.array([each[[0, -1]] for each in self.values]).T
        limits = lowest - 3 * self.slopes, highest + 3 * self.slopes
        scaled = np.clip(X[:, self.features] * self.slopes, *limits).astype(np.float32)
        squared = np.zeros(len(X))
        for column, values in zip(scaled.T, self.values, strict=True):
            after = values.searchsorted(column)
            below, above = values.take(after - 1, mode="clip"), values.take(after, mode="clip")
            squared += np.minimum(np.abs(column - below), np.abs(column - above)).astype(float) ** 2
        joint, _ = self._tree.query(scaled, eps=3)
        if (far := joint > self.usual).any():
            joint[far], _ = self._tree.query(scaled[far])
        return np.sqrt(np.maximum(squared, (joint**2 - self.usual**2) / 4))

    def widening(
        self, X: Floats, points: Floats, sizes: Floats, training_rows: Ints | None
    ) -> Widening:
        """Return what the distance adds to the errors' standard deviation, for new rows only."""
        amounts = np.zeros(len(X))
        if training_rows is None and self.mean_error:
            limits = np.hypot(1, points)
            doubt = limits * np.tanh(1.3 * self._distance(X) * sizes / self.mean_error / limits)
            amounts = np.hypot(STD_PER_MEAN_ABS * sizes, doubt) - STD_PER_MEAN_ABS * sizes
        return Widening(amounts[:, None], np.full((len(X), 1), np.inf), 0.5, 1.5)
