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
    #: Whether the epistemic uncertainty g(x) can grow without bound far from the training rows, as
    #: a standard error can. If so, UACQR-S does not multiply a negative threshold t by g(x),
    #: because that would collapse the intervals of distant rows.
    has_unbounded_spread: bool = False
    #: Whether the ensemble can cheaply predict each row's whole quantile function, on any grid of
    #: levels (`Request.curve`).
    has_curve: bool = False
    #: Whether the members are bagged trees, so that the training rows have out-of-bag quantiles.
    has_bags: bool = False
    #: Whether a conformal regressor by default restricts this ensemble's predictions to the kind of
    #: values seen in the training y, such as non-negative or whole numbers.
    learns_range: bool = False
    #: Whether the point predictions come from a model that the user trained, and so are reported
    #: unchanged even outside bounds on y inferred from the data, such as non-negativity.
    keeps_points: bool = False
    #: The point masses of y: single values, such as zero, that many rows take exactly. A quantile
    #: estimate close to such a value is moved onto it.
    point_masses: PointMasses = NO_POINT_MASSES
    #: The sorted training targets, if every predicted quantile is one of them, as in a quantile
    #: regression forest. Otherwise None.
    targets: Floats | None = None
    #: The default for UACQR-P's parameter of this name. If calibration needs narrower intervals
    #: than this quantile of the members' bounds gives, the same amount is subtracted from every
    #: interval instead of taking a lower order statistic. Zero keeps the paper's rule.
    narrow_evenly_below: float = 0.0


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
        """Return the point predictions and quantiles that `request` lists, for validated rows.

        All are computed in one pass. An implementation must raise an error rather than return NaN
        or infinity.
        """

    @property
    @abstractmethod
    def member_count(self) -> int:
        """The number of ensemble members, or zero for a single model without any."""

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
        """What is known of the values of y from training, or None if the targets are unknown.

        That is its bounds, whether it is always a whole number, and its point masses.
        """
        return self._targets

    @abstractmethod
    def thread_count(self, n_jobs: int | None) -> int:
        """Return the number of threads for prediction. If `n_jobs` is None, use the ensemble's."""

    @property
    def unwrapped(self) -> Any:
        """The object to show to the user: their own ensemble if this wraps one, or else `self`."""
        return self

    def chunks(self, batch: Batch, request: Request, n_jobs: int | None = None) -> Chunks:
        """Divide the rows into chunks that are small enough to predict within a memory budget.

        The chunk size follows from the number of floats per row, estimated from the width of X, the
        number of members, and the quantile levels listed in `request`.
        """
        # In choosing how many rows to predict at once, count memory for every ensemble member even
        # if only the whole ensemble's predictions are asked for, since those may be computed by
        # combining the members' predictions.
        floats_per_row = (
            row_width(batch.X)
            + len(request.baseline + request.curve)
            + self.member_count * max(len(request.members), 2)
        )
        return Chunks(batch.n_rows, floats_per_row, self.thread_count(n_jobs), batch.title)
