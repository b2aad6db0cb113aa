"""Point predictions of the cross-conformal regressor, combined as MAPIE combines them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...ensembles.models.outputs import predict_column
from ...storage.format import Stored
from ...support.aliases import Floats
from ...support.settings import check_choice
from ...tables.batch import Batch

_AGGREGATES = ("mean", "median", "pinball_weighted_mean")
#: MAPIE's guard against a fold whose loss is zero.
_MAPIE_EPSILON = 1e-8


@dataclass(frozen=True)
class Points(Stored, stored_as="CrossPoints"):
    """How the points come about: from one model of all rows, or else from one of each fold."""

    #: The user's separate models for the points. Without any, the ensembles give them.
    centrals: list[Any]
    #: Each fold's pinball loss at the median. None for the model of all rows.
    losses: Floats | None = None

    def check(self, aggregate: str | None) -> None:
        """Raise unless the models can be combined in this way."""
        choices = (None,) if self.losses is None else _AGGREGATES
        name = "aggregate_point_predictions for this method and cv"
        check_choice(name, aggregate, ("auto", *choices))

    def of_centrals(self, batch: Batch) -> list[Floats]:
        """Return the points of each separate model."""
        return [predict_column(model, batch.X, batch.params) for model in self.centrals]

    def combined(self, by_model: list[Floats], aggregate: str | None) -> Floats:
        """Return one point for each row."""
        each = np.column_stack(by_model)
        if aggregate == "median":
            return np.median(each, axis=1)
        if self.losses is None or aggregate == "mean":
            return each.mean(axis=1)
        return np.average(each, axis=1, weights=1 / (self.losses + _MAPIE_EPSILON))
