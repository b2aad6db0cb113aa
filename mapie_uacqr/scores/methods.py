"""The public conformity score class of each method, and the parsing of the `method` argument."""

from collections.abc import Sequence
from typing import Any

from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.cqr import CQR, CQRm, CQRr
from mapie_uacqr.methods.dcp import DCP
from mapie_uacqr.methods.registry import METHODS
from mapie_uacqr.methods.uacqr import UACQRP, UACQRS
from mapie_uacqr.scores.base import IntervalScore


class CQRScore(IntervalScore, stored_as="CQRScore"):
    """CQR: move both ends of the baseline interval by the same amount in every row.

    Parameters
    ----------
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import CQRScore, MapieQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method=CQRScore())
    >>> y_pred, y_pis = model.fit(X[:150], y[:150]).predict(X[150:160])
    >>> y_pis.shape
    (10, 2, 1)
    """

    def to_method(self) -> Method:
        return CQR()


class CQRrScore(IntervalScore, stored_as="CQRrScore"):
    """CQR-r: move both ends in proportion to the width of the baseline interval.

    Parameters
    ----------
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import CQRrScore, MapieQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method=CQRrScore())
    >>> y_pred, y_pis = model.fit(X[:150], y[:150]).predict(X[150:160])
    >>> y_pis.shape
    (10, 2, 1)
    """

    def to_method(self) -> Method:
        return CQRr()


class CQRmScore(IntervalScore, stored_as="CQRmScore"):
    """CQR-m: move each end in proportion to its distance from the median.

    Parameters
    ----------
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import CQRmScore, MapieQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method=CQRmScore())
    >>> y_pred, y_pis = model.fit(X[:150], y[:150]).predict(X[150:160])
    >>> y_pis.shape
    (10, 2, 1)
    """

    def to_method(self) -> Method:
        return CQRm()


class DCPScore(IntervalScore, stored_as="DCPScore"):
    """DCP (distributional conformal prediction): calibrate which pair of quantiles to report.

    The nested intervals have a parameter t, which calibration chooses. At t = 1 the interval is the
    innermost pair of quantiles in `grid`, and each unit of t moves one pair outwards. Past the
    outermost pair, each unit moves an end by the standard deviation of the row's estimates of the
    lower quantiles (for the lower end) or of the upper quantiles (for the upper end).

    Parameters
    ----------
    grid : sequence of float, default=None
        The lower quantiles, each in (0, 0.5]. Quantile q is paired with 1 - q.
        The default has 23, from 0.0025 to 0.5.
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import DCPScore, MapieQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method=DCPScore(grid=[0.01, 0.05, 0.1, 0.25]))
    >>> y_pred, y_pis = model.fit(X[:150], y[:150]).predict(X[150:160])
    >>> y_pis.shape
    (10, 2, 1)
    """

    def __init__(self, grid: Sequence[float] | None = None, *, ensemble: Any = None) -> None:
        super().__init__(ensemble=ensemble)
        self.grid = grid

    def to_method(self) -> Method:
        return DCP() if self.grid is None else DCP(self.grid)


class UACQRSScore(IntervalScore, stored_as="UACQRSScore"):
    """UACQR-S: move each interval end in proportion to the ensemble members' spread at that end.

    Parameters
    ----------
    spread : {"std", "iqr"}, default="std"
        The members' standard deviation or interquartile range. With "std", an ensemble
        that has `predict_spread` supplies its own standard errors instead.
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import MapieQuantileRegressor, UACQRSScore
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method=UACQRSScore(spread="iqr"))
    >>> y_pred, y_pis = model.fit(X[:150], y[:150]).predict(X[150:160])
    >>> y_pis.shape
    (10, 2, 1)
    """

    def __init__(self, spread: str = "std", *, ensemble: Any = None) -> None:
        super().__init__(ensemble=ensemble)
        self.spread = spread

    def to_method(self) -> Method:
        return UACQRS(self.spread)


class UACQRPScore(IntervalScore, stored_as="UACQRPScore"):
    """UACQR-P: report a calibrated percentile of the members' estimates of each end.

    Parameters
    ----------
    beyond : {"extend", "infinite"}, default="extend"
        What to do when the outermost members cover too few calibration rows. "extend"
        widens past them in proportion to the members' standard deviation. "infinite"
        follows the paper, and gives infinite bounds. Otherwise the two agree.
    ensemble : fitted ensemble, default=None
        Needed only when the score is given to one of MAPIE's own regressors.
    narrow_evenly_below : float from 0 to 1, default=None
        If calibration needs less than this quantile of the members, all intervals narrow from it
        by the same amount, instead of most where the members disagree most. Zero is the paper's
        rule. None is 0.75 for the default estimator, and zero for any other.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import MapieQuantileRegressor, UACQRPScore
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = MapieQuantileRegressor(method=UACQRPScore())
    >>> y_pred, y_pis = model.fit(X[:150], y[:150]).predict(X[150:160])
    >>> y_pis.shape
    (10, 2, 1)
    """

    def __init__(
        self,
        beyond: str = "extend",
        *,
        ensemble: Any = None,
        narrow_evenly_below: float | None = None,
    ) -> None:
        super().__init__(ensemble=ensemble)
        self.beyond = beyond
        self.narrow_evenly_below = narrow_evenly_below

    def to_method(self) -> Method:
        return UACQRP(self.beyond, self.narrow_evenly_below)


def as_method(method: Any) -> Method:
    """Return the object that runs a conformal method, given its name, score class or score."""
    if isinstance(method, str) and (name := method.lower().replace("_", "-")) in METHODS:
        return METHODS[name]()
    if isinstance(method, type) and issubclass(method, IntervalScore):
        method = method()
    if not isinstance(method, IntervalScore):
        raise ValueError(
            f"Invalid method: {method!r}. Choose one of {', '.join(map(repr, METHODS))}, "
            "or pass a score such as UACQRSScore(spread='iqr')."
        )
    return method.to_method()
