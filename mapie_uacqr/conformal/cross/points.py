"""Point predictions of the cross-conformal regressor, combined as MAPIE combines them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...ensembles.models.outputs import predict_column
from ...storage.format import Stored
from ...support.aliases import Floats, Params, Table
from ...support.jobs import for_chunks
from ...support.settings import check_choice
from ...tables.containers import row_width, take_rows

_AGGREGATES = ("mean", "median", "pinball_weighted_mean")
#: MAPIE's guard against a fold whose loss is zero.
_MAPIE_EPSILON = 1e-8


class PointSource(Protocol):
    """A `Method`, or a `CentralModel`."""

    def points(self, X: Table) -> Floats:
        """Return the point predictions."""


@dataclass(frozen=True)
class CentralModel(Stored, stored_as="CentralModel"):
    """The user's separate model for the points."""

    model: Any
    params: Params

    def points(self, X: Table) -> Floats:
        """Return the point predictions."""
        return predict_column(self.model, X, self.params)


@dataclass(frozen=True)
class Points(Stored, stored_as="Points"):
    """The point model of all rows, or else of each fold."""

    models: list[PointSource]
    #: Each fold's pinball loss at the median. None for the model of all rows.
    losses: Floats | None = None

    def check(self, aggregate: str | None) -> None:
        """Raise unless the models can be combined in this way."""
        choices = (None,) if self.losses is None else _AGGREGATES
        name = "aggregate_point_predictions for this method and cv"
        check_choice(name, aggregate, ("auto", *choices))

    def predict(self, X: Table, aggregate: str | None) -> Floats:
        """Return the combined prediction."""
        points = np.empty(X.shape[0])
        weights = None
        if self.losses is not None and aggregate != "mean":
            weights = 1 / (self.losses + _MAPIE_EPSILON)

        def fill(rows: slice) -> None:
            each = np.column_stack([model.points(take_rows(X, rows)) for model in self.models])
            if aggregate == "median":
                points[rows] = np.median(each, axis=1)
            else:
                points[rows] = np.average(each, axis=1, weights=weights)

        for_chunks(fill, len(points), len(self.models) + row_width(X))
        return points
