"""Uncertainty-aware conformalized quantile regression (UACQR) for MAPIE.

The names here are the public interface. The modules below are not.
"""

from functools import partial as _partial
from typing import TYPE_CHECKING, Any

from . import _storage  # noqa: F401 (cloudpickle names only functions of imported modules)
from .ensembles.forests.ensemble import QuantileForestEnsemble
from .ensembles.linear import ParametricLinearEnsemble
from .ensembles.models.columns import FromColumns
from .ensembles.refits.bootstrap import BootstrapEnsemble
from .ensembles.residuals.ensemble import ResidualEnsemble
from .evaluation.audit import audit_coverage, plot_audit
from .evaluation.compare import compare_methods
from .evaluation.plots import (
    plot_bands,
    plot_comparison,
    plot_coverage,
    plot_rolling,
    plot_width_parts,
)
from .evaluation.results import Comparison
from .legacy.paths import install as _install_legacy
from .multioutput.regressor import MultiOutputConformalRegressor
from .plugin import register, unregister
from .regressors.conformalized import ConformalizedQuantileRegressor
from .regressors.cross import CrossConformalizedQuantileRegressor
from .regressors.mapie_quantile import MapieQuantileRegressor
from .scores.methods import CQRmScore, CQRrScore, CQRScore, DCPScore, UACQRPScore, UACQRSScore
from .storage.format import load_on_demand as _load_on_demand
from .support.libraries import import_extra as _import_extra
from .support.notices import UACQRWarning

if TYPE_CHECKING:
    from .ensembles.neural.ensemble import EpochEnsemble as EpochEnsemble
    from .ensembles.neural.modules import PinballLoss as PinballLoss
    from .ensembles.neural.modules import QuantileMLP as QuantileMLP
    from .ensembles.neural.snapshots import EpochSnapshots as EpochSnapshots

__version__ = "0.5.0"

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
    "FromColumns",
    "MapieQuantileRegressor",
    "MultiOutputConformalRegressor",
    "ParametricLinearEnsemble",
    "QuantileForestEnsemble",
    "ResidualEnsemble",
    "UACQRPScore",
    "UACQRSScore",
    "UACQRWarning",
    "audit_coverage",
    "compare_methods",
    "plot_audit",
    "plot_bands",
    "plot_comparison",
    "plot_coverage",
    "plot_rolling",
    "plot_width_parts",
    "register",
    "unregister",
]


def __getattr__(name: str) -> Any:
    if name not in _NEURAL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_neural(_NEURAL[name]), name)


def _import_neural(module: str) -> Any:
    return _import_extra(f"{__name__}.ensembles.neural.{module}", "torch")


for _name in (*_NEURAL, "Batches", "LeanNet", "PointLoss", "PointNet", "TrainedModule"):
    _load_on_demand(_name, _partial(_import_neural, "point"))
_install_legacy()
