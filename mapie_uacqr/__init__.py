"""Uncertainty-aware conformalized quantile regression (UACQR) for MAPIE.

The names here are the public interface. The modules below are not.
"""

from typing import TYPE_CHECKING, Any

from ._extras import import_extra as _import_extra
from .ensembles.bootstrap import BootstrapEnsemble
from .ensembles.forest import QuantileForestEnsemble
from .ensembles.linear import ParametricLinearEnsemble
from .ensembles.residual import ResidualEnsemble
from .evaluation.compare import compare_methods
from .evaluation.plots import plot_bands, plot_comparison, plot_coverage, plot_width_parts
from .evaluation.results import Comparison
from .plugin import register, unregister
from .regressors.conformalized import ConformalizedQuantileRegressor
from .regressors.cross import CrossConformalizedQuantileRegressor
from .regressors.mapie_quantile import MapieQuantileRegressor
from .scores.cqr import CQRmScore, CQRrScore, CQRScore
from .scores.dcp import DCPScore
from .scores.uacqr import UACQRPScore, UACQRSScore

if TYPE_CHECKING:
    from .ensembles.neural.ensemble import EpochEnsemble as EpochEnsemble
    from .ensembles.neural.modules import PinballLoss as PinballLoss
    from .ensembles.neural.modules import QuantileMLP as QuantileMLP
    from .ensembles.neural.snapshots import EpochSnapshots as EpochSnapshots

__version__ = "0.1.0"

#: These need torch. They are imported on first use, and `import *` leaves them out.
_NEURAL = {
    "EpochEnsemble": "ensemble",
    "EpochSnapshots": "snapshots",
    "PinballLoss": "modules",
    "QuantileMLP": "modules",
}

__all__ = [
    "BootstrapEnsemble",
    "CQRScore",
    "CQRmScore",
    "CQRrScore",
    "Comparison",
    "ConformalizedQuantileRegressor",
    "CrossConformalizedQuantileRegressor",
    "DCPScore",
    "MapieQuantileRegressor",
    "ParametricLinearEnsemble",
    "QuantileForestEnsemble",
    "ResidualEnsemble",
    "UACQRPScore",
    "UACQRSScore",
    "compare_methods",
    "plot_bands",
    "plot_comparison",
    "plot_coverage",
    "plot_width_parts",
    "register",
    "unregister",
]


def __getattr__(name: str) -> Any:
    if name not in _NEURAL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_extra(f"{__name__}.ensembles.neural.{_NEURAL[name]}", "torch"), name)
