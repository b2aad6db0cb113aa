"""Migrate objects from format 4 (release 0.4.0) to format 5.

The main change is that format 5 stores every tuned value that a prediction depends on. The numbers
in this module were constants of the code up to 0.4.0. Changing one would change the intervals of
stored models.

Pickle restores an object's attributes before the object, so each migration step finds the nested
objects migrated already. A step edits the object's attribute dict, `state`, in place.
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
from mapie_uacqr.legacy.parts.noise import LegacyErrorModel
from mapie_uacqr.methods.dcp import DCP
from mapie_uacqr.methods.shortest import Shortest
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.regressors.multioutput.joint import JointScores
from mapie_uacqr.regressors.multioutput.state import MultiOutputState
from mapie_uacqr.utils.aliases import Floats

Attributes = dict[str, Any]

#: The quantile levels at the knots of each row's quantile curve, up to 0.4.0.
_CURVE_QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
#: The lower-tail levels of DCP's default grid from 1% upwards, in percent.
_DCP_PERCENTS = (*range(1, 10), *range(10, 20, 2), *range(20, 51, 5))
#: The lower-tail quantile levels of DCP's default grid, up to 0.4.0.
_DCP_GRID = (0.0025, 0.005, *(percent / 100 for percent in _DCP_PERCENTS))
#: The attributes that `ScoredRows` gained in format 5, with values that keep the earlier behaviour.
SCORED_ROWS_DEFAULTS: Attributes = {
    "equal_tails": True,
    "records": {},
    "adaptation": AdaptiveSettings(
        max_batch_step=0.3, imbalance_ratio=9, imbalance_p_value=1e-4, counts_ties=False
    ),
    "turnbull": TurnbullSettings(n_iterations=60, uniform_fraction=0.1, n_cuts=0),
}
#: The attributes that the continuity correction, `Bins`, gained in format 5. The minimum slope is a
#: placeholder until `_migrate_split_calibration` computes it.
BINS_DEFAULTS: Attributes = {"per_share": 0.2, "past_an_end": 0.45, "fade": 3.0, "least_slope": 0.0}
#: For each class, the attributes that are new in format 5, under their names in that format, with
#: values that keep the earlier behaviour.
_ADDED: dict[type, Attributes] = {
    Bins: BINS_DEFAULTS,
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
    LegacyErrorModel: {"magnitudes": None},
    ScoredRows: SCORED_ROWS_DEFAULTS,
    SplitCalibration: {"following": None},
    TotalsCalibration: {"sizes": None, "following": None, "waiting": NO_PENDING_ROWS},
}


class Format4LeafTable(LeafTable, stored_as="Leaves"):
    """The training targets in a forest's leaves, as release 0.4.0 stored them.

    That release approximated a row's quantile function from 256 targets drawn from 64 trees, and
    did not store those two numbers.
    """

    def __init__(self, values: Floats, trees: Sequence[TreeTargets], *sizes: int) -> None:
        super().__init__(values, trees, n_draws=256, n_trees=64)


def _min_slope(masses: PointMasses, span: float) -> float:
    """Return 0.4.0's minimum slope of a quantile curve, given the robust range of y, `span`."""
    return span * max(2.0**-9, float(masses.fractions @ masses.fractions) / 2)


def complete_fitted_method(state: Attributes) -> Attributes:
    """Add to a `FittedMethod`'s attributes the values that format 5 stores, and return them.

    Up to format 4, the minimum spread and the method for the shortest intervals were derived from
    the ensemble on demand, and the levels of the quantile curve were a constant.
    """
    ensemble, span, shortest = state["ensemble"], state["span"], None
    if ensemble.traits.has_curve and not state["rule"].follows_mapie:
        seen = ensemble.seen_targets
        masses = NO_POINT_MASSES if seen is None else seen.point_masses
        shortest = Shortest(
            masses,
            _min_slope(masses, span),
            coarse_quantiles=_CURVE_QUANTILES,
            fractions_below=(0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9, 0.01, 0.99),
            extra_knots=(0.5, 0.75, 1.35, 1.8),
            max_tail_z=5.0,
            tie_offset=1e-3,
        )
    fractions = ensemble.traits.point_masses.fractions
    state["least_spread"] = span * max(2.0**-20, float(fractions @ fractions) / 32)
    state.update(shortest_rule=shortest, curve_quantiles=_CURVE_QUANTILES)
    return state


def _migrate_calibration(state: Attributes) -> None:
    """Turn off format 5's flag `equal_tails` for the scores of the shortest intervals."""
    if state["shortest_scored"] is not None:
        state["shortest_scored"] = replace(state["shortest_scored"], equal_tails=False)


def _migrate_split_calibration(state: Attributes) -> None:
    """Store the bins' minimum slope, and complete the calibration of totals.

    Format 5 keeps the scores of totals in a `ScoredRows` with a score for each end, and records the
    sizes of the calibration clusters.
    """
    fitted, bins, totals = state["fitted"], state["bins"], state["totals"]
    state["bins"] = replace(bins, min_slope=_min_slope(bins.point_masses, fitted.span))
    if totals is not None:
        scored = store_cluster_scores(fitted.alphas, lower=totals.scored, upper=totals.scored)
        clusters = state["scored"].clusters
        sizes = ClusterSizes.from_sizes(
            np.ones(1, int) if clusters is None else np.bincount(clusters)
        )
        state["totals"] = replace(
            totals,
            scored=replace(scored, **format_5.current_attributes(ScoredRows, SCORED_ROWS_DEFAULTS)),
            sizes=sizes,
        )


def _migrate_totals(state: Attributes) -> None:
    """Rename the array `scores` to `scored`.

    `_migrate_split_calibration` later wraps the array in a `ScoredRows`, because only the enclosing
    calibration knows the miscoverage rates.
    """
    state["scored"] = state.pop("scores")


def _migrate_joint_scores(state: Attributes) -> None:
    """Give each end of the simultaneous band the score that both ends shared in format 4.

    Each adaptive shift of the miscoverage rate was a number, and becomes an `AlphaShift`.
    """
    state.update(scores=Ends(state["scores"], state["scores"]), normal_scores=None, ratios=None)
    state["shifts"] = {g: [AlphaShift(both=s) for s in each] for g, each in state["shifts"].items()}


def _migrate_table_features(state: Attributes) -> None:
    """Store the factor on the target-encoded category effects, which was a constant up to 0.4.0."""
    if "effects_" in state:
        state["effect_weight_"] = 3


def _move_category_scale(state: Attributes) -> None:
    """Move the `CategoryScale`, if any, from the ensemble into its error model."""
    if (magnitudes := state.pop("_magnitudes", None)) is not None:
        state.update(_noise=replace(state["_noise"], magnitudes=magnitudes), _reads_labels=True)


def _store_dcp_grid(state: Attributes) -> None:
    """Store DCP's default grid of quantile levels, which format 4 left unset."""
    state["grid"] = state["grid"] or _DCP_GRID


#: The migration step for each class. An object goes through the step of every listed class that it
#: is an instance of, in this order.
_STEPS: dict[type, Callable[[Attributes], Any]] = {
    Calibration: _migrate_calibration,
    DCP: _store_dcp_grid,
    FittedMethod: complete_fitted_method,
    JointScores: _migrate_joint_scores,
    ErrorModelEnsemble: _move_category_scale,
    SplitCalibration: _migrate_split_calibration,
    TableFeatures: _migrate_table_features,
    TotalsCalibration: _migrate_totals,
}


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the attributes in format 5. Earlier ones have been brought to format 4 already."""
    if version not in (None, 1, 2, 3, 4):
        return state
    for cls, attributes in _ADDED.items():
        if isinstance(instance, cls):
            state.update(attributes)
    for cls, step in _STEPS.items():
        if isinstance(instance, cls):
            step(state)
    return state
