"""The base class of all scores."""

from abc import abstractmethod
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from mapie.conformity_scores import BaseRegressionScore

from .._estimates import Estimates, Request
from .._settings import tails
from .._storage import Versioned
from .._typing import Floats, Table
from .sides import Family

#: The smallest scale that a score divides by, as a share of the range of y.
_FLOOR = 2.0**-20


def uncrossed(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Isotonize two estimates: where they cross, both become their average."""
    crossed = lower > upper
    if not crossed.any():
        return lower, upper
    middle = (lower + upper) / 2
    return np.where(crossed, middle, lower), np.where(crossed, middle, upper)


def scale_floor(unit: float) -> float:
    """Return what stands in for a spread or width of zero."""
    return _FLOOR * unit


class IntervalScore(Versioned, BaseRegressionScore):
    """A conformal method: a nested family of intervals built from quantile estimates.

    A subclass says which estimates it needs in `_request`, and builds its family
    from them in `_family`. The public methods are those that MAPIE calls.
    """

    #: The method's name in tables and plots.
    _name: ClassVar[str]
    #: Whether the family divides by a scale that can be zero, and so needs the unit of y.
    _needs_unit: ClassVar[bool] = True
    #: Whether the defaults are MAPIE's: a linear model, and one cutoff per side in MAPIE 1.x.
    _follows_mapie: ClassVar[bool] = False

    def __init__(self, *, ensemble: Any = None) -> None:
        super().__init__(sym=True, consistency_check=False)
        self.ensemble = ensemble

    def _validate(self) -> None:
        """Raise if a setting is invalid."""

    def _request(self, alpha: Fraction, has_spread: bool) -> Request:
        """Return the estimates needed, from an ensemble with or without standard errors."""
        return Request(baseline=tails(alpha))

    @abstractmethod
    def _family(self, estimates: Estimates, alpha: Fraction, unit: float) -> Family:
        """Build the family. `unit` is a length in the units of y."""

    def get_conformity_scores(self, y: Floats, y_pred: Floats, **kwargs: Any) -> Floats:
        """Score calibration rows for MAPIE, which passes their features as `X`."""
        from ..regressors.inside_mapie import score_rows

        return score_rows(self, kwargs.get("X"), y, y_pred)

    def predict_set(
        self, X: Table, alpha_np: Floats, **kwargs: Any
    ) -> tuple[Floats, Floats, Floats]:
        """Return points, lower bounds and upper bounds to MAPIE."""
        from ..regressors.inside_mapie import predict_set

        return predict_set(self, X, alpha_np, **kwargs)

    get_bounds = predict_set

    def get_signed_conformity_scores(self, y: Floats, y_pred: Floats, **kwargs: Any) -> Floats:
        """Return the scores as they are: a negative one lies inside the baseline interval."""
        return self.get_conformity_scores(y, y_pred, **kwargs)

    def get_estimation_distribution(
        self, y_pred: Floats, conformity_scores: Floats, **kwargs: Any
    ) -> Floats:
        """Refuse: a bound is not a function of a point prediction and a score."""
        raise ValueError(
            f"{type(self).__name__} cannot turn point predictions into bounds. Use it in "
            "SplitConformalRegressor(prefit=True), or in a regressor of mapie_uacqr."
        )
