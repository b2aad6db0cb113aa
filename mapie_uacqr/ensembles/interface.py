"""All that the engine may know of a fitted ensemble. None of these names is public."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from mapie_uacqr.data.containers import row_width
from mapie_uacqr.data.rows.overlap import SeenRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.wrappers import MetaEstimator
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.jobs import Chunks


class Traits(NamedTuple):
    """What a fitted ensemble offers."""

    #: The quantiles that it has. None is all of them.
    quantiles: tuple[float, ...] | None = None
    #: Whether it gives its own standard errors.
    has_spread: bool = False
    #: Whether its spread is a standard error or our doubt, which grow far from the training rows.
    is_unbounded: bool = False
    #: Whether it answers a request for a quantile curve.
    has_curve: bool = False
    #: Whether its out-of-bag trees give that curve for the training rows too.
    has_bags: bool = False
    #: Whether a regressor keeps its predictions to possible values without being asked to.
    learns_range: bool = False
    #: Whether its points are those of a model that the user has trained.
    keeps_points: bool = False
    #: The values onto which it moves the estimates that lie next to them.
    point_masses: PointMasses = NO_POINT_MASSES
    #: If each of its quantiles is a training target, as in a forest on y: those, ascending.
    targets: Floats | None = None


class Ensemble(MetaEstimator, ABC):
    """Ours inherit this through `BaseEnsemble`, and a user's gets it from an adapter."""

    _columns: Columns
    _span: float | None = None
    _seen: SeenRows | None
    _targets: SeenTargets | None

    @abstractmethod
    def estimate(self, batch: Batch, request: Request) -> Estimates:
        """Answer a request for one chunk of checked rows in one pass: finitely, or by an error."""

    @property
    @abstractmethod
    def member_count(self) -> int:
        """The number of members: zero if there is only a baseline."""

    @property
    def fitted_columns(self) -> Columns:
        """The columns that it was fitted on, as far as they are known."""
        return self._columns

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """What it offers."""

    @property
    def y_span(self) -> float | None:
        """The range of the training targets without their outliers, or None if they are unknown."""
        return self._span

    @property
    def seen_rows(self) -> SeenRows | None:
        """The training rows, or None if they are unknown."""
        return self._seen

    @property
    def seen_targets(self) -> SeenTargets | None:
        """What the training targets showed, or None if they are unknown."""
        return self._targets

    @abstractmethod
    def thread_count(self, n_jobs: int | None) -> int:
        """Return the threads to predict with. With None, its own setting counts."""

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
