"""Turn the objects of format 4 into today's. Each is migrated after its parts.

The numbers here were constants of the code up to 0.4.0. They must never be tuned.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mapie_uacqr.conformal.base import Calibration
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.adaptive import AdaptiveSettings, AlphaShift
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.thresholds.ties import TurnbullSettings
from mapie_uacqr.conformal.totals.calibration import TotalsCalibration, store_cluster_scores
from mapie_uacqr.conformal.totals.clusters import NO_PENDING_ROWS, ClusterSizes
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.ensembles.error_model.epistemic import EpistemicUncertainty
from mapie_uacqr.ensembles.error_model.neighbours import SearchSettings
from mapie_uacqr.ensembles.error_model.target_forest import RidgeFeatures, TargetForest
from mapie_uacqr.ensembles.features.table import Imputation, TableFeatures
from mapie_uacqr.ensembles.forests.leaves import LeafTable, TreeTargets
from mapie_uacqr.ensembles.residuals.base import ErrorModelEnsemble
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.legacy import format_5
from mapie_uacqr.legacy.parts.noise import LegacyNoise
from mapie_uacqr.methods.dcp import DCP
from mapie_uacqr.methods.shortest import Shortest
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.regressors.multioutput.joint import JointScores
from mapie_uacqr.regressors.multioutput.state import MultiOutputState
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]

_CURVE_QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
_PERCENTS = (*range(1, 10), *range(10, 20, 2), *range(20, 51, 5))
_GRID = (0.0025, 0.005, *(percent / 100 for percent in _PERCENTS))
SCORED_ROWS: Attributes = {
    "moved_normal_scores": None,
    "equal_tails": True,
    "records": {},
    "adaptation": AdaptiveSettings(
        max_batch_step=0.3, imbalance_ratio=9, imbalance_p_value=1e-4, counts_ties=False
    ),
    "turnbull": TurnbullSettings(n_iterations=60, uniform_fraction=0.1, n_cuts=0),
}
BINS: Attributes = {"per_share": 0.2, "past_an_end": 0.45, "fade": 3.0, "least_slope": 0.0}
#: The attributes that each class has gained.
_GAINED: dict[type, Attributes] = {
    Bins: BINS,
    Calibration: {"spans": False},
    Imputation: {"far_out": 1e6},
    EpistemicUncertainty: {
        "most_bend": 1.5,
        "shares": (0.5, 3.5),
        "search": SearchSettings(max_extrapolation=3.0, n_neighbours=10, eps=2.0),
    },
    TargetForest: {"points": np.empty(0), "adjacent": None},
    ErrorPattern: {"most_skew": 0.8},
    FromColumns: {"quantiles": None, "std": None},
    RidgeFeatures: {"most_deviations": 4.0},
    MultiOutputState: {"lifted": frozenset(), "is_given_the_band": None},
    LegacyNoise: {"magnitudes": None},
    ScoredRows: SCORED_ROWS,
    SplitCalibration: {"following": None},
    TotalsCalibration: {"sizes": None, "following": None, "waiting": NO_PENDING_ROWS},
}


class Leaves(LeafTable, stored_as="Leaves"):
    """A table whose pickle lacks the size of its curves' sample."""

    def __init__(self, values: Floats, trees: Sequence[TreeTargets], *sizes: int) -> None:
        super().__init__(values, trees, n_draws=256, n_trees=64)


def _least_slope(masses: PointMasses, span: float) -> float:
    return span * max(2.0**-9, float(masses.fractions @ masses.fractions) / 2)


def fitted_rule(state: Attributes) -> Attributes:
    """Add what was derived from the ensemble on demand, and return the state."""
    ensemble, span, shortest = state["ensemble"], state["span"], None
    if ensemble.traits.has_curve and not state["rule"].follows_mapie:
        seen = ensemble.seen_targets
        masses = NO_POINT_MASSES if seen is None else seen.point_masses
        shortest = Shortest(
            masses,
            _least_slope(masses, span),
            coarse_quantiles=_CURVE_QUANTILES,
            fractions_below=(0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9, 0.01, 0.99),
            extra_knots=(0.5, 0.75, 1.35, 1.8),
            max_tail_z=5.0,
            tie_offset=1e-3,
        )
    shares = ensemble.traits.point_masses.fractions
    state["least_spread"] = span * max(2.0**-20, float(shares @ shares) / 32)
    state.update(shortest_rule=shortest, curve_quantiles=_CURVE_QUANTILES)
    return state


def _calibration(state: Attributes) -> None:
    if state["shortest_scored"] is not None:
        state["shortest_scored"] = replace(state["shortest_scored"], equal_tails=False)


def _split(state: Attributes) -> None:
    fitted, bins, totals = state["fitted"], state["bins"], state["totals"]
    state["bins"] = replace(bins, min_slope=_least_slope(bins.point_masses, fitted.span))
    if totals is not None:
        scored = store_cluster_scores(fitted.alphas, lower=totals.scored, upper=totals.scored)
        clusters = state["scored"].clusters
        sizes = ClusterSizes.from_sizes(
            np.ones(1, int) if clusters is None else np.bincount(clusters)
        )
        state["totals"] = replace(
            totals,
            scored=replace(scored, **format_5.current_attributes(ScoredRows, SCORED_ROWS)),
            sizes=sizes,
        )


def _totals(state: Attributes) -> None:
    """Only the calibration knows the levels, and `_split` puts these scores into a store."""
    state["scored"] = state.pop("scores")


def _band(state: Attributes) -> None:
    """Each score stood for both ends."""
    state.update(scores=Ends(state["scores"], state["scores"]), normal_scores=None, ratios=None)
    state["shifts"] = {g: [AlphaShift(both=s) for s in each] for g, each in state["shifts"].items()}


def _features(state: Attributes) -> None:
    if "effects_" in state:
        state["effect_weight_"] = 3


def _magnitudes(state: Attributes) -> None:
    if (magnitudes := state.pop("_magnitudes", None)) is not None:
        state.update(_noise=replace(state["_noise"], magnitudes=magnitudes), _reads_labels=True)


def _dcp(state: Attributes) -> None:
    state["grid"] = state["grid"] or _GRID


#: An object takes every step whose class it is an instance of.
_STEPS: dict[type, Callable[[Attributes], Any]] = {
    Calibration: _calibration,
    DCP: _dcp,
    FittedMethod: fitted_rule,
    JointScores: _band,
    ErrorModelEnsemble: _magnitudes,
    SplitCalibration: _split,
    TableFeatures: _features,
    TotalsCalibration: _totals,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 5. An earlier one has been through its own migrations."""
    if version not in (None, 1, 2, 3, 4):
        return state
    for cls, attributes in _GAINED.items():
        if isinstance(instance, cls):
            state.update(attributes)
    for cls, step in _STEPS.items():
        if isinstance(instance, cls):
            step(state)
    return state
