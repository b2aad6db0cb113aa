"""The internal interface through which calibration and prediction use any fitted ensemble."""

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
    """The capabilities of a fitted ensemble, which callers check instead of its type."""

    #: The quantile levels that the ensemble can predict. None means any level.
    quantiles: tuple[float, ...] | None = None
    #: Whether the ensemble supplies standard errors of its quantile estimates. UACQR-S then scales
    #: by these instead of by the spread of the members.
    has_spread: bool = False
    #: Whether the scale used by UACQR-S can grow without bound far from the training rows, as a
    #: standard error or the error model's epistemic uncertainty can.
    has_unbounded_spread: bool = False
    #: Whether the ensemble can cheaply predict each row's whole quantile function, on any grid of
    #: levels (`Request.curve`).
    has_curve: bool = False
    #: Whether the members are bagged trees, so that the training rows have out-of-bag quantiles.
    has_bags: bool = False
    #: Whether, by default, a regressor restricts this ensemble's predictions to the possible values
    #: of y that it learned from the targets, such as non-negative or whole numbers.
    learns_range: bool = False
    #: Whether the point predictions come from a model that the user trained, and so must not be
    #: clipped to a learned range of y.
    keeps_points: bool = False
    #: The point masses of y. The ensemble moves nearby quantile estimates onto these values.
    point_masses: PointMasses = NO_POINT_MASSES
    #: The sorted training targets, if every predicted quantile is one of them, as in a quantile
    #: regression forest. Otherwise None.
    targets: Floats | None = None


class Ensemble(MetaEstimator, ABC):
    """A fitted model that predicts baseline quantiles and, usually, each member's quantiles.

    The built-in ensembles implement this interface through `BaseEnsemble`. An ensemble written by
    the user is wrapped in the adapter `UserEnsemble`.
    """

    _columns: Columns
    _span: float | None = None
    _seen: SeenRows | None
    _targets: SeenTargets | None

    @abstractmethod
    def estimate(self, batch: Batch, request: Request) -> Estimates:
        """Return all requested estimates for one chunk of validated rows, computed in one pass.

        An implementation must raise an error rather than return NaN or infinity.
        """

    @property
    @abstractmethod
    def member_count(self) -> int:
        """The number of ensemble members, or zero for a single model that has only a baseline."""

    @property
    def fitted_columns(self) -> Columns:
        """The number, names and types of the columns of X at fit time, as far as they are known."""
        return self._columns

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """The capabilities of this ensemble, such as the quantile levels that it can predict."""

    @property
    def y_span(self) -> float | None:
        """The robust range of the training y: maximum minus minimum, after clipping outliers.

        The value is None if the training targets are unknown, as for most prefit models.
        """
        return self._span

    @property
    def seen_rows(self) -> SeenRows | None:
        """Hashes of the training rows, to detect their reuse for calibration. None if unknown."""
        return self._seen

    @property
    def seen_targets(self) -> SeenTargets | None:
        """A summary of the training y (limits, integrality, point masses), or None if unknown."""
        return self._targets

    @abstractmethod
    def thread_count(self, n_jobs: int | None) -> int:
        """Return the number of threads for prediction. If `n_jobs` is None, use the ensemble's."""

    @property
    def unwrapped(self) -> Any:
        """The object to show to the user: the wrapped model of an adapter, and otherwise `self`."""
        return self

    def chunks(self, batch: Batch, request: Request, n_jobs: int | None = None) -> Chunks:
        """Return a division of the rows into chunks that bounds the memory used for `request`.

        The chunk size follows from an estimate of the number of floats needed per row.
        """
        # Count the members even if none are requested: a baseline quantile or a point prediction
        # may be computed from all members, one quantile level at a time.
        floats_per_row = (
            row_width(batch.X)
            + len(request.baseline + request.curve)
            + self.member_count * max(len(request.members), 2)
        )
        return Chunks(batch.n_rows, floats_per_row, self.thread_count(n_jobs), batch.title)
