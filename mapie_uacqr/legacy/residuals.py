"""The parts of a `ResidualEnsemble` of format 1, behind the interfaces of today's parts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..ensembles.base import refuse_params
from ..ensembles.forests import trees
from ..ensembles.lookup.leaves import LeafTable
from ..ensembles.lookup.placement import Placement
from ..ensembles.residuals.errors.noise import Predictions
from ..ensembles.residuals.given import GivenModels
from ..storage.format import Stored, StoredEstimator
from ..support.aliases import Bools, Floats, Ints, Params, Table
from ..support.jobs import Chunks, map_chunks
from ..targets.point_masses import NO_POINT_MASSES, PointMasses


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
class EncodedModels(GivenModels, stored_as="Format1Models"):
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
        offsets, others = predictions.folds, predictions.others
        (centre, scale), points = self.scaling, offsets.mean(axis=1)
        columns = [features, (points - centre) / scale]
        if others.shape[1] > 1:
            deviations = (others - points[:, None]) / scale
            columns += [deviations, deviations.std(axis=1)]
        leaves = self.table.leaves(trees.apply(self.forest, np.column_stack(columns)))
        return Placement(self.table, leaves, point=predictions.point, offsets=offsets)
