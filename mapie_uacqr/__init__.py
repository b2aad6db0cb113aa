"""Uncertainty-aware conformalized quantile regression (UACQR) for MAPIE.

The names exported here are the public interface. All submodules are private.
"""

from functools import partial as _partial
from typing import TYPE_CHECKING, Any

from mapie_uacqr import _storage  # noqa: F401 (cloudpickle names only functions of imported modules)
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble
from mapie_uacqr.ensembles.linear import ParametricLinearEnsemble
from mapie_uacqr.ensembles.refits.bootstrap import BootstrapEnsemble
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.evaluation.audit import audit_coverage, plot_audit
from mapie_uacqr.evaluation.compare import compare_methods
from mapie_uacqr.evaluation.plots.comparison import plot_comparison
from mapie_uacqr.evaluation.plots.coverage import plot_coverage, plot_rolling
from mapie_uacqr.evaluation.plots.intervals import plot_bands, plot_width_parts
from mapie_uacqr.evaluation.report.page import IntervalReport, interval_report
from mapie_uacqr.evaluation.results import Comparison
from mapie_uacqr.legacy.paths import install as _install_legacy
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.plugin import register, unregister
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor
from mapie_uacqr.regressors.cross import CrossConformalizedQuantileRegressor
from mapie_uacqr.regressors.mapie_quantile import MapieQuantileRegressor
from mapie_uacqr.regressors.multioutput.regressor import MultiOutputConformalRegressor
from mapie_uacqr.scores.methods import (
    CQRmScore,
    CQRrScore,
    CQRScore,
    DCPScore,
    UACQRPScore,
    UACQRSScore,
)
from mapie_uacqr.storage.format import load_on_demand as _load_on_demand
from mapie_uacqr.utils.libraries import import_extra as _import_extra
from mapie_uacqr.utils.user_warnings import UACQRWarning

if TYPE_CHECKING:
    from mapie_uacqr.ensembles.networks.ensemble import EpochEnsemble as EpochEnsemble
    from mapie_uacqr.ensembles.networks.modules import PinballLoss as PinballLoss
    from mapie_uacqr.ensembles.networks.modules import QuantileMLP as QuantileMLP
    from mapie_uacqr.ensembles.networks.snapshots import EpochSnapshots as EpochSnapshots

__version__ = "0.6.0"

#: The public classes that need torch, each with its module in `ensembles.networks`. They are
#: imported on first use, and `import *` leaves them out.
_NETWORKS = {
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
    "IntervalReport",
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
    "interval_report",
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
    """Import a public class that needs torch when the class is first accessed."""
    if name not in _NETWORKS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_network_module(_NETWORKS[name]), name)


def _import_network_module(module: str) -> Any:
    """Import a module of `ensembles.networks`, or raise an error that says how to install torch."""
    return _import_extra(f"{__name__}.ensembles.networks.{module}", "torch")


# A pickle may hold a network class before torch has been imported, so register how to load each.
for _name in (*_NETWORKS, "Batches", "LeanNet", "PointLoss", "PointNet", "TrainedModule"):
    _load_on_demand(_name, _partial(_import_network_module, "point"))
_install_legacy()
