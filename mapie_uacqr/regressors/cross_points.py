"""Point predictions of the cross-conformal regressor, combined as MAPIE combines them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._data import row_width, take_rows
from .._parallel import for_chunks
from .._settings import check_choice
from .._typing import Floats, Table

_AGGREGATES = ("mean", "median", "pinball_weighted_mean")
#: MAPIE's guard against a fold whose loss is zero.
_MAPIE_EPSILON = 1e-8


@dataclass(frozen=True)
class Points:
    """The point model of all rows, or else of each fold."""

    models: list[Callable[[Table], Floats]]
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
            each = np.column_stack([model(take_rows(X, rows)) for model in self.models])
            if aggregate == "median":
                points[rows] = np.median(each, axis=1)
            else:
                points[rows] = np.average(each, axis=1, weights=weights)

        for_chunks(fill, len(points), len(self.models) + row_width(X))
        return points
