"""Replace the quantile regressors in `mapie.regression` with this package's, on request."""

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

#: The class that each name in `mapie.regression` referred to before `register` was called, or None
#: if the installed version of MAPIE has no such class.
_replaced: dict[str, Any] = {}


def register() -> None:
    """Replace the quantile regressors in `mapie.regression` with versions that take `method=`.

    Call `register` before `from mapie.regression import ...`. Calling it again does nothing. The
    new classes still belong to this package, so their pickles load without `register`. MAPIE's
    own classes stay in the module that defines them, so their pickles load too.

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
    """Restore MAPIE's own regressors. Without an earlier `register`, this does nothing.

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
