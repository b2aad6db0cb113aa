"""Keep importable the module paths by which pickles of format 1 refer to their classes."""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any

from mapie_uacqr.legacy import format_1, format_2, format_3, format_4, format_5
from mapie_uacqr.storage.format import FORMAT_VERSION, add_migration, stored_class

#: For each module of release 0.1.0, the names that pickles look up in it. A name resolves to its
#: entry in `format_1.STAND_INS`, or else to the class with that stable name (`stored_as`).
_PATHS = {
    "_columns": "Columns",
    "calibration.cutoffs": "Cutoffs",
    "calibration.groups": "Groups",
    "ensembles.bootstrap": "BootstrapEnsemble",
    "ensembles.encoding": "TableEncoder _Category _Date _Number _Words",
    "ensembles.forest": "QuantileForestEnsemble",
    "ensembles.leaves": "LeafTable TreeTargets",
    "ensembles.linear": "ParametricLinearEnsemble",
    "ensembles.neural.ensemble": "EpochEnsemble",
    "ensembles.neural.modules": "PinballLoss QuantileMLP",
    "ensembles.neural.snapshots": "EpochSnapshots",
    "ensembles.neural.training": "Batches LeanNet",
    "ensembles.out_of_bag": "OutOfBag",
    "ensembles.per_quantile": "PerQuantileModels",
    "ensembles.pipeline": "PipelineEnsemble",
    "ensembles.point_models": "PointModel",
    "ensembles.reader": "QuantileView Reader",
    "ensembles.residual": "ResidualEnsemble",
    "evaluation.results": "Comparison",
    "regressors.base": "State WidthParts",
    "regressors.conformalized": "ConformalizedQuantileRegressor",
    "regressors.cross": "CrossConformalizedQuantileRegressor CrossState",
    "regressors.cross_core": "FoldCalibration OutOfBagCalibration",
    "regressors.cross_fitting": "_central_points",
    "regressors.cross_points": "Points",
    "regressors.inside_mapie": "CalibrationRows ScoresWithRows _with_rows",
    "regressors.mapie_quantile": "MapieQuantileRegressor",
    "regressors.method": "Method",
    "regressors.split_core": "SplitCalibration",
    "scores.cqr": "CQRScore CQRmScore CQRrScore MapieCQRScore",
    "scores.dcp": "DCPScore",
    "scores.uacqr": "UACQRPScore UACQRSScore",
}


def _look_up(path: str, names: list[str], name: str) -> Any:
    """Return the class that format 1 called `name`. This is the `__getattr__` of module `path`."""
    if name not in names:
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    return format_1.STAND_INS.get(name) or stored_class(FORMAT_VERSION, name)


def _module_or_stub(path: str) -> ModuleType:
    """Return the module at this path, or an empty package in its place if it no longer exists.

    Missing parents are replaced first, so that moving or renaming a package breaks no import.
    """
    if path not in sys.modules:
        _module_or_stub(path.rpartition(".")[0])
        if find_spec(path) is not None:
            return import_module(path)
        sys.modules[path] = module_from_spec(ModuleSpec(path, loader=None, is_package=True))
    return sys.modules[path]


def install() -> None:
    """Make the module paths of format 1 importable by `pickle.load`, and register the migrations.

    Each class is looked up only when a pickle asks for it.
    """
    for module, names in _PATHS.items():
        path = f"mapie_uacqr.{module}"
        vars(_module_or_stub(path))["__getattr__"] = partial(_look_up, path, names.split())
    add_migration(format_1.migrate)
    add_migration(format_2.migrate)
    add_migration(format_3.migrate)
    add_migration(format_4.migrate)
    add_migration(format_5.migrate)
