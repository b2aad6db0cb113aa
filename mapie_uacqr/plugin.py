"""Put our regressors in MAPIE's namespace, on request."""

from typing import Any

import mapie.regression

from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor
from mapie_uacqr.regressors.cross import CrossConformalizedQuantileRegressor
from mapie_uacqr.regressors.mapie_quantile import MapieQuantileRegressor

_REGRESSORS = (
    MapieQuantileRegressor,
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
)

#: What each name meant before `register`: None if this version of MAPIE lacks it.
_replaced: dict[str, Any] = {}


def register() -> None:
    """Make the quantile regressors in `mapie.regression` ours, so that they take `method=`.

    Call it before `from mapie.regression import ...`. Calling it again does nothing. The
    classes stay ours, so their pickles load without it. MAPIE's own classes stay in the
    module that defines them, so their pickles load too.

    Examples
    --------
    >>> import mapie.regression, mapie_uacqr
    >>> mapie_uacqr.register()
    >>> mapie.regression.MapieQuantileRegressor(method="uacqr-p")
    MapieQuantileRegressor(method='uacqr-p')
    >>> mapie_uacqr.unregister()
    """
    for regressor in _REGRESSORS:
        name = regressor.__name__
        _replaced.setdefault(name, getattr(mapie.regression, name, None))
        setattr(mapie.regression, name, regressor)


def unregister() -> None:
    """Undo `register`. It does nothing if nothing is registered.

    Examples
    --------
    >>> import mapie.regression, mapie_uacqr
    >>> mapie_uacqr.register()
    >>> mapie_uacqr.unregister()
    >>> mapie_uacqr.MapieQuantileRegressor in vars(mapie.regression).values()
    False
    """
    while _replaced:
        name, original = _replaced.popitem()
        if original is None:
            delattr(mapie.regression, name)
        else:
            setattr(mapie.regression, name, original)
