"""Migrate objects from format 5 (release 0.5.0) to format 6."""

import math
from typing import Any, TypeVar

from mapie_uacqr.conformal.base import Calibration
from mapie_uacqr.conformal.cross.calibration import (
    CrossCalibration,
    FoldCalibration,
    PointAggregator,
)
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.adjustment import OnlineAdjustment
from mapie_uacqr.conformal.online.tracker import Tracker
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.adaptive import AdaptiveSettings, AlphaShift
from mapie_uacqr.conformal.thresholds.monitor import CoverageRecord
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.thresholds.ties import TurnbullSettings
from mapie_uacqr.conformal.totals.calibration import TotalsCalibration
from mapie_uacqr.conformal.totals.clusters import ClusterSizes, PendingRows
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.numbers import Number
from mapie_uacqr.data.column_types.times import Date
from mapie_uacqr.data.rows.overlap import SeenRows
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.reader import TableReader
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.ensembles.error_model.adjacent import AdjacentRows
from mapie_uacqr.ensembles.error_model.epistemic import EpistemicUncertainty
from mapie_uacqr.ensembles.error_model.model import ErrorModel
from mapie_uacqr.ensembles.error_model.neighbours import SearchSettings
from mapie_uacqr.ensembles.error_model.scale import ErrorScale, LinearFactor
from mapie_uacqr.ensembles.error_model.target_forest import RidgeFeatures, TargetForest
from mapie_uacqr.ensembles.features.table import Imputation, TableFeatures
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees
from mapie_uacqr.ensembles.linear import ParametricLinearEnsemble
from mapie_uacqr.ensembles.residuals.base import ErrorModelEnsemble
from mapie_uacqr.ensembles.residuals.trained import DistributionEnsemble
from mapie_uacqr.ensembles.transformed import TransformedEnsemble
from mapie_uacqr.legacy.parts import streams
from mapie_uacqr.methods.shortest import Shortest
from mapie_uacqr.methods.uacqr import UACQRP, EvenlyNarrowingUACQRS
from mapie_uacqr.models.outputs import predicts_variance
from mapie_uacqr.regressors.multioutput.models import ColumnTransform
from mapie_uacqr.regressors.multioutput.state import MultiOutputState
from mapie_uacqr.regressors.state import FitState, SplitState
from mapie_uacqr.scores.inside_mapie import CalibrationRows
from mapie_uacqr.scores.methods import UACQRPScore

Attributes = dict[str, Any]
T = TypeVar("T")

#: For each class, the attributes' names in format 5 and their names in format 6.
_RENAMED: dict[type, dict[str, str]] = {
    AdaptiveSettings: {
        "by_chance": "imbalance_p_value",
        "largest_step": "max_batch_step",
        "lopsided": "imbalance_ratio",
    },
    AdjacentRows: {"count": "n_adjacent", "held_out": "held_out_features", "reach": "radius"},
    BaggedTrees: {"telling_": "large_error_rows_"},
    Bins: {
        "fade": "transition_factor",
        "is_halved": "halves_min_width",
        "least_slope": "min_slope",
        "past_an_end": "open_end_width",
        "per_share": "half_width_factor",
    },
    Calibration: {"spans": "swap_crossed"},
    CalibrationRows: {"rule": "method"},
    Categories: {
        "digits": "is_numeric",
        "expected": "calibration_levels",
        "novel": "unseen_probability",
    },
    ClusterSizes: {"least": "smallest", "most": "largest", "whole": "complete_size"},
    ColumnTransform: {"usual": "reference_row"},
    Columns: {"full": "complete_columns"},
    CoverageRecord: {"count": "n_seen", "recent": "recent_misses"},
    CrossCalibration: {"centrals": "central_models"},
    Date: {"span": "training_range"},
    EpistemicUncertainty: {
        "bend": "nonlinearity",
        "factors": "coefficients",
        "features": "feature_indices",
        "has_labels": "has_categories",
        "line": "linear_fit",
        "mean_size": "average_abs_error",
        "most_bend": "saturation_factor",
        "most_size": "max_abs_error",
        "positions": "reference_positions",
        "rows": "reference_rows",
        "shares": "multiplier_range",
        "usual": "median_squared_distance",
    },
    ErrorModel: {
        "direct": "target_forest",
        "direct_weight": "target_forest_weight",
        "doubt": "epistemic",
        "leaf_weight_alone": "fallback_leaf_weight",
        "mean_shape": "mean_abs_residual",
        "overall": "marginal_quantiles",
        "own_factor": "own_spread_factor",
        "own_shares": "own_multiplier_range",
        "reach": "relative_radius",
        "scaling": "y_scaling",
        "size_weight": "abs_residual_weight",
        "tail_weight": "own_quantile_weight",
    },
    ErrorModelEnsemble: {"_noise": "_error_model", "_reads_labels": "_scale_uses_categories"},
    ErrorPattern: {"most_skew": "max_skew"},
    ErrorScale: {
        "effects": "category_effects",
        "held_out": "held_out_effects",
        "level": "log_normalizer",
        "lines": "linear_factors",
    },
    FittedMethod: {
        "least_spread": "min_spread",
        "rule": "method",
        "shortest_rule": "shortest_method",
    },
    FoldCalibration: {"teams": "fold_sets"},
    Imputation: {"far_out": "max_abs_value", "gappy": "incomplete_columns"},
    LinearFactor: {"margin": "intercept"},
    MultiOutputState: {"is_given_the_band": "given_is_band", "lifted": "dropped_limits"},
    Number: {"guessed": "mark_is_guessed", "mark": "decimal_mark"},
    OnlineAdjustment: {"first": "initial_tracker", "is_whole": "is_integer"},
    ParametricLinearEnsemble: {"_lines": "_coefficients", "_roots": "_covariance_roots"},
    PointAggregator: {"centrals": "central_models"},
    PointMasses: {
        "room_above": "half_gap_above",
        "room_below": "half_gap_below",
        "shares": "fractions",
    },
    RidgeFeatures: {"held_out": "held_out_predictions", "most_deviations": "max_abs_z"},
    SearchSettings: {"reach": "max_extrapolation", "slack": "eps"},
    SeenRows: {"keys": "hashes"},
    Shortest: {
        "least_slope": "min_slope",
        "more_knots": "extra_knots",
        "nudge": "tie_offset",
        "own_tails": "max_tail_z",
        "rough_quantiles": "coarse_quantiles",
        "shares_below": "fractions_below",
    },
    SplitCalibration: {"following": "online_adjustment"},
    TableFeatures: {"common_": "indicator_codes_", "completion_": "imputation_"},
    TableReader: {"kept": "kept_columns", "kinds": "column_types"},
    TargetForest: {"guide": "ridge", "points": "training_predictions"},
    TotalsCalibration: {"following": "online_adjustment", "waiting": "pending"},
    TransformedEnsemble: {"_maps_back": "_inner_predicts_in_y_units"},
    TurnbullSettings: {"even_share": "uniform_fraction", "rounds": "n_iterations"},
}
#: The attributes that each class gained in format 6, with the values that keep its earlier results.
_GAINED: dict[type, Attributes] = {
    AlphaShift: {"damping": 1.0},
    PendingRows: {"assumed_complete": (), "has_split_cluster": False},
    ScoredRows: {"is_outlier": None},
    Columns: {"substitutes": None, "dtypes": None},
    FitState: {"out_of_bag_selection": None},
    FittedMethod: {"curve_gain": 1.0},
    SplitCalibration: {"normal_score_pairs": None},
    SplitState: {"selection": None},
    EvenlyNarrowingUACQRS: {"reach": math.inf},
    UACQRP: {"narrow_evenly_below": None, "reach": math.inf},
    UACQRPScore: {"narrow_evenly_below": None},
}


def current_attributes(cls: type, state: Attributes) -> Attributes:
    """Return the attributes of format 6 for an instance of `cls`, given those of format 5."""
    for owner, names in _RENAMED.items():
        if issubclass(cls, owner):
            state = {names.get(name, name): value for name, value in state.items()}
    for owner, attributes in _GAINED.items():
        if issubclass(cls, owner):
            state = attributes | state
    return state


def build(cls: type[T], attributes: Attributes) -> T:
    """Return a new instance of a dataclass, given its fields under their names in format 5."""
    return cls(**current_attributes(cls, attributes))


def migrate(instance: Any, state: Attributes, version: int | None) -> Attributes:
    """Return the state in format 6. An earlier state has been brought to format 5 already."""
    if isinstance(instance, DistributionEnsemble) and "convention" not in state:
        # Format 5 did not store what a model's two outputs mean. It read them as a mean and a
        # variance whenever the model's loss implied that, as CatBoost's RMSEWithUncertainty does.
        has_variance = predicts_variance(state["estimator"])
        state = state | {"convention": "mean and variance" if has_variance else None}
    if isinstance(instance, EpistemicUncertainty):
        # Format 5 did not count a new value of a numeric ID column as an unseen category. None
        # keeps that behaviour, and so the stored model's intervals.
        state = {"unseen_values": None} | state
    if isinstance(instance, Tracker):
        return streams.migrate_tracker(state)
    state = current_attributes(type(instance), state)
    if isinstance(instance, ClusterSizes):
        streams.migrate_cluster_sizes(state)
    if isinstance(instance, ScoredRows) and state.get("moved_normal_scores") is None:
        state.pop("moved_normal_scores", None)
    if isinstance(instance, SplitCalibration):
        streams.keep_quantiles(instance, state)
    return state
