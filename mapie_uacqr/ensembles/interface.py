"""All that the engine may know of a fitted ensemble. None of these names is public."""

from abc import ABC, abstractmethod
from typing import Any

from ..estimates.requests import Estimates, Request
from ..rows.overlap import SeenRows
from ..support.aliases import Ints
from ..support.jobs import Chunks
from ..tables.batch import Batch
from ..tables.columns import Columns
from ..tables.containers import row_width
from ..targets.limits import SeenTargets
from .lookup.placement import Bags, Placement

NO_BAGS = (
    "cv='oob' needs a forest, a booster or a ResidualEnsemble: other models have no "
    "out-of-bag members. Use folds instead, such as cv=5."
)


class Ensemble(ABC):
    """Ours inherit this through `BaseEnsemble`, and a user's gets it from an adapter."""

    #: The model that it was built around, if any.
    estimator: Any = None

    @abstractmethod
    def estimate(self, batch: Batch, request: Request) -> Estimates:
        """Answer a request for one chunk of checked rows in one pass: finitely, or by an error."""

    @property
    @abstractmethod
    def member_count(self) -> int:
        """The number of members: zero if there is only a baseline."""

    @property
    @abstractmethod
    def fitted_columns(self) -> Columns:
        """The columns that it was fitted on, as far as they are known."""

    @property
    @abstractmethod
    def fitted_quantiles(self) -> tuple[float, ...] | None:
        """The quantiles that it has. None is all of them."""

    @property
    @abstractmethod
    def y_span(self) -> float | None:
        """The range of the training targets without their outliers, or None if they are unknown."""

    @property
    @abstractmethod
    def seen_rows(self) -> SeenRows | None:
        """The training rows, or None if they are unknown."""

    @property
    @abstractmethod
    def seen_targets(self) -> SeenTargets | None:
        """What the training targets showed, or None if they are unknown."""

    @abstractmethod
    def thread_count(self, n_jobs: int | None) -> int:
        """Return the threads to predict with. With None, its own setting counts."""

    @property
    def has_spread(self) -> bool:
        """Whether it gives its own standard errors."""
        return False

    @property
    def has_curve(self) -> bool:
        """Whether it answers a request for a quantile curve."""
        return False

    @property
    def learns_range(self) -> bool:
        """Whether a regressor keeps its predictions to possible values without being asked to."""
        return False

    @property
    def keeps_points(self) -> bool:
        """Whether its points are those of a model that the user has trained."""
        return False

    @property
    def tie_chance(self) -> float:
        """The chance that two targets tie, if it moves estimates onto their point masses. Else zero."""
        return 0.0

    @property
    def as_given(self) -> Any:
        """The object that the user knows: this one, unless it is an adapter."""
        return self

    def chunks(self, batch: Batch, request: Request, n_jobs: int | None = None) -> Chunks:
        """Plan the chunks in which to answer a request, by the floats that each row needs."""
        # A baseline or a point can pass through all members too, one quantile at a time.
        cells = (
            row_width(batch.X)
            + len(request.baseline + request.curve)
            + self.member_count * max(len(request.members), 2)
        )
        return Chunks(batch.n_rows, cells, self.thread_count(n_jobs), batch.title)

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        """Walk new rows through the forest, if the members are its trees."""
        raise ValueError(NO_BAGS)

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        """Walk the training rows at positions `rows`, each with the offset of its own fold."""
        raise ValueError(NO_BAGS)

    def read_as_held_out(self) -> None:
        """From now on, give new rows the label effects of a fold, as the training rows had."""
        raise ValueError(NO_BAGS)

    def bags(self, n_rows: int) -> Bags:
        """Tell which trees never saw each of the training rows."""
        raise ValueError(NO_BAGS)
