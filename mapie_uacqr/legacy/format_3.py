"""Migrate objects from format 3 (release 0.3.0) to format 4.

Pickle restores an object's attributes before the object, so each migration step finds the nested
objects migrated already. A step edits the object's attribute dict, `state`, in place.
"""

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
from mapie_uacqr.legacy.parts.noise import LegacyErrorModel
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

Attributes = dict[str, Any]

#: For each class, the attributes' names in format 3 and their names in format 4.
_RENAMED: dict[type, dict[str, str]] = {
    BaseEnsemble: {"_unit": "_span"},
    Bins: {"piles": "point_masses", "unit": "span"},
    FittedMethod: {"unit": "span"},
    LegacyErrorModel: {"novelty": "doubt", "piles": "point_masses"},
    ScoredRows: {"standings": "normal_scores"},
    SeenTargets: {"piles": "point_masses", "unit": "span"},
    SplitCalibration: {"steps": "bins"},
    Splitter: {"n_units": "n_clusters", "units": "clusters"},
}


@dataclass(frozen=True)
class CompressedArray(Stored, stored_as="Packed"):
    """An array of conformity scores, as format 3 compressed it for large calibration sets.

    The first bytes of all numbers come first, then their second bytes, and so on. The whole is
    compressed with zlib.
    """

    dtype: str
    shape: tuple[int, ...]
    compressed: bytes

    def decompress(self) -> NDArray[Any]:
        """Return the original array, with its dtype and shape."""
        dtype = np.dtype(self.dtype)
        by_byte = np.frombuffer(zlib.decompress(self.compressed), np.uint8)
        return by_byte.reshape(dtype.itemsize, -1).T.copy().view(dtype).reshape(self.shape)


class NonNarrowingPointMasses(PointMasses, stored_as="Format3PointMasses"):
    """Format 3's point masses, with which calibration may widen intervals but not narrow them."""

    @property
    def miscoverage_fraction(self) -> Fraction:
        return Fraction(0)


class MeanCurveTable(LeafTable, stored_as="LeafTable"):
    """A leaf table that computes quantile curves as formats 1 to 3 did, from per-tree quantiles."""

    def curve(
        self, leaves: Ints, quantiles: Sequence[float], present: Bools | None = None
    ) -> Floats:
        """Return each row's estimates of the `quantiles`: shape (n_rows, n_quantiles).

        The centre is the mean of the trees' medians. The distance from the centre at level q is
        sqrt(w**2 + (z * s)**2), where w is the trees' mean q-quantile minus the centre, s is the
        standard deviation of their medians, and z is the standard normal q-quantile. `present`
        marks the trees to use for each row. Without it, the first 64 trees are used.
        """
        included: Any = present
        if present is None:
            leaves, included = leaves[:, :64], True
        medians = self.quantiles(leaves, 0.5)
        centre, between = medians.mean(axis=1, where=included), medians.std(axis=1, where=included)
        within = (
            self.quantiles(leaves, q).mean(axis=1, where=included) - centre for q in quantiles
        )
        pairs = zip(within, special.ndtri(quantiles), strict=True)
        return np.column_stack([centre + np.sign(z) * np.hypot(w, z * between) for w, z in pairs])


def _decompress(value: Any) -> Any:
    """Decompress a `CompressedArray` or a pair of them. Return any other value unchanged."""
    if isinstance(value, Ends):
        return Ends(_decompress(value.lower), _decompress(value.upper))
    return value.decompress() if isinstance(value, CompressedArray) else value


def _migrate_scored_rows(state: Attributes) -> None:
    """Decompress the conformity scores, which format 4 stores as plain arrays."""
    state.update({name: _decompress(value) for name, value in state.items()})


def _migrate_error_model(state: Attributes) -> None:
    """Keep format 3's treatment of point masses, and turn off what format 4 added.

    An infinite `point_range` means that the target forest is never shifted, and a zero
    `tail_weight` that the model's own quantiles are unused. The mean absolute error moves into the
    model of epistemic uncertainty.
    """
    masses = state["point_masses"]
    state["point_masses"] = (
        NO_POINT_MASSES if masses is None else NonNarrowingPointMasses(**vars(masses))
    )
    state["point_range"] = (-math.inf, math.inf)
    state["tail_weight"] = 0.0
    state["doubt"].mean_error = state.pop("mean_error")


def _migrate_calibration(state: Attributes) -> None:
    """Mark as absent the conformity scores for the shortest intervals, new in format 4."""
    state["shortest_scored"] = None


def _migrate_bins(state: Attributes) -> None:
    """Replace None by an empty set of point masses, and keep format 3's minimum bin width."""
    state["point_masses"] = state["point_masses"] or NO_POINT_MASSES
    state["is_halved"] = False


def _migrate_categories(state: Attributes) -> None:
    """Add the set of categories seen only in calibration rows, which format 3 did not record."""
    state["expected"] = frozenset()


def _migrate_target(state: Attributes) -> None:
    """Add `leeway`: how far a point prediction may pass a learned limit without contradicting it.

    Format 4 derives it from held-out predictions, which format 3 did not store. A quarter of the
    robust range of y is used instead.
    """
    state["leeway"] = (math.inf if state["seen"] is None else state["seen"].span / 4,) * 2


def _migrate_forest(state: Attributes) -> None:
    """Convert the targets that a quantile forest stores to the units of y, and drop the scaling.

    In format 3 those targets were standardized, while the trees' node values were in the units of y
    already. `map_values` converts both, so the node values are restored afterwards.
    """
    if (scaling := state.pop("_y_scaling", Scaling())) != Scaling():
        trees = state["forest_"].estimators_
        values = [tree.tree_.value.copy() for tree in trees]
        map_values(state["forest_"], scaling.inverse)
        for tree, original in zip(trees, values, strict=True):
            tree.tree_.value[:] = original


def _migrate_totals(state: Attributes) -> None:
    """Add format 4's separate bias for predicted totals, with the value of the error pattern's."""
    state["bias"] = state["pattern"].bias


#: The migration step for each class. An object goes through the step of every listed class that it
#: is an instance of, in this order. The steps use the attribute names of format 4.
_STEPS: dict[type, Callable[[Attributes], None]] = {
    Bins: _migrate_bins,
    Calibration: _migrate_calibration,
    Categories: _migrate_categories,
    LegacyErrorModel: _migrate_error_model,
    QuantileForestEnsemble: _migrate_forest,
    ScoredRows: _migrate_scored_rows,
    Target: _migrate_target,
    TotalsCalibration: _migrate_totals,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the attributes in format 4. Earlier ones have been brought to format 3 already."""
    if version not in (None, 1, 2, 3):
        return state
    for cls, names in _RENAMED.items():
        if isinstance(instance, cls):
            state = {names.get(name, name): value for name, value in state.items()}
    for cls, step in _STEPS.items():
        if isinstance(instance, cls):
            step(state)
    return state
