"""Turn the objects of format 3 into those of format 4. Each is migrated after its parts."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mapie_uacqr.conformal.base import Calibration
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.calibration import TotalsCalibration
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.ensembles.base import BaseEnsemble
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.trees import map_values
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.legacy.parts.noise import LegacyNoise
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

Attributes = dict[str, Any]

#: Each class's attributes that have another name today.
_RENAMED: dict[type, dict[str, str]] = {
    BaseEnsemble: {"_unit": "_span"},
    Bins: {"piles": "point_masses", "unit": "span"},
    FittedMethod: {"unit": "span"},
    LegacyNoise: {"novelty": "doubt", "piles": "point_masses"},
    ScoredRows: {"standings": "normal_scores"},
    SeenTargets: {"piles": "point_masses", "unit": "span"},
    SplitCalibration: {"steps": "bins"},
    Splitter: {"n_units": "n_clusters", "units": "clusters"},
}


@dataclass(frozen=True)
class Packed(Stored, stored_as="Packed"):
    """Many rows' scores: their bytes, grouped by their place in each number and compressed."""

    dtype: str
    shape: tuple[int, ...]
    compressed: bytes

    def unpacked(self) -> NDArray[Any]:
        """Return the array."""
        dtype = np.dtype(self.dtype)
        by_place = np.frombuffer(zlib.decompress(self.compressed), np.uint8)
        return by_place.reshape(dtype.itemsize, -1).T.copy().view(dtype).reshape(self.shape)


class WideningOnly(PointMasses, stored_as="Format3PointMasses"):
    """In format 3, calibration could not narrow the intervals of an ensemble with point masses."""

    @property
    def miscoverage_fraction(self) -> Fraction:
        return Fraction(0)


class MeanCurveTable(LeafTable, stored_as="LeafTable"):
    """Up to format 3, a curve was the trees' mean quantiles, plus their disagreement."""

    def curve(
        self, leaves: Ints, quantiles: Sequence[float], present: Bools | None = None
    ) -> Floats:
        counted: Any = present
        if present is None:
            leaves, counted = leaves[:, :64], True
        medians = self.quantiles(leaves, 0.5)
        centre, between = medians.mean(axis=1, where=counted), medians.std(axis=1, where=counted)
        within = (self.quantiles(leaves, q).mean(axis=1, where=counted) - centre for q in quantiles)
        pairs = zip(within, special.ndtri(quantiles), strict=True)
        return np.column_stack([centre + np.sign(z) * np.hypot(w, z * between) for w, z in pairs])


def _unpacked(value: Any) -> Any:
    if isinstance(value, Ends):
        return Ends(_unpacked(value.lower), _unpacked(value.upper))
    return value.unpacked() if isinstance(value, Packed) else value


def _scored(state: Attributes) -> None:
    state.update({name: _unpacked(value) for name, value in state.items()})


def _noise(state: Attributes) -> None:
    masses = state["point_masses"]
    state["point_masses"] = NO_POINT_MASSES if masses is None else WideningOnly(**vars(masses))
    state["point_range"] = (-math.inf, math.inf)
    state["tail_weight"] = 0.0
    state["doubt"].mean_error = state.pop("mean_error")


def _calibration(state: Attributes) -> None:
    state["shortest_scored"] = None


def _bins(state: Attributes) -> None:
    state["point_masses"] = state["point_masses"] or NO_POINT_MASSES
    state["is_halved"] = False


def _labels(state: Attributes) -> None:
    state["expected"] = frozenset()


def _target(state: Attributes) -> None:
    """The held-out points are unknown, so a quarter of the targets' range stands in."""
    state["leeway"] = (math.inf if state["seen"] is None else state["seen"].span / 4,) * 2


def _forest(state: Attributes) -> None:
    """The trees' values were in the units of y, and a quantile forest's own targets were not."""
    if (scaling := state.pop("_y_scaling", Scaling())) != Scaling():
        trees = state["forest_"].estimators_
        values = [tree.tree_.value.copy() for tree in trees]
        map_values(state["forest_"], scaling.inverse)
        for tree, own in zip(trees, values, strict=True):
            tree.tree_.value[:] = own


def _totals(state: Attributes) -> None:
    state["bias"] = state["pattern"].bias


#: An object takes every step whose class it is an instance of, after its renaming.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    Bins: _bins,
    Calibration: _calibration,
    Categories: _labels,
    LegacyNoise: _noise,
    QuantileForestEnsemble: _forest,
    ScoredRows: _scored,
    Target: _target,
    TotalsCalibration: _totals,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 4. An earlier one has been through its own migrations."""
    if version not in (None, 1, 2, 3):
        return state
    for cls, names in _RENAMED.items():
        if isinstance(instance, cls):
            state = {names.get(name, name): value for name, value in state.items()}
    for cls, step in _STEPS.items():
        if isinstance(instance, cls):
            step(state)
    return state
