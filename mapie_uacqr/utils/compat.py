"""Everything that differs between the supported versions of MAPIE and scikit-learn."""

import inspect
import traceback
from fractions import Fraction
from typing import Any

import mapie
import numpy as np
import sklearn.utils
from mapie import conformity_scores
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from mapie_uacqr.utils.aliases import Floats

MAPIE_0 = int(mapie.__version__.split(".")[0]) == 0

if MAPIE_0:
    from mapie import metrics
else:
    from mapie.metrics import regression as metrics


def coverage(y: Floats, intervals: Floats) -> float:
    """MAPIE's coverage, for finite intervals of shape (n, 2, 1)."""
    score = metrics.regression_coverage_score_v2 if MAPIE_0 else metrics.regression_coverage_score
    return float(score(y, intervals)[0])


def mean_width(intervals: Floats) -> float:
    """MAPIE's mean width."""
    arguments = (intervals[:, 0, 0], intervals[:, 1, 0]) if MAPIE_0 else (intervals,)
    return float(np.ravel(metrics.regression_mean_width_score(*arguments))[0])


def winkler_score(y: Floats, intervals: Floats, alpha: Fraction) -> float:
    """MAPIE's mean Winkler score, which the paper calls the interval score."""
    return float(metrics.regression_mwi_score(y, intervals, float(alpha if MAPIE_0 else 1 - alpha)))


def size_stratified_coverage(y: Floats, intervals: Floats, n_bins: int) -> float:
    """MAPIE's lowest coverage among bins of rows sorted by width."""
    return float(metrics.regression_ssc_score(y, intervals, num_bins=n_bins)[0])


def fixed_alphas(regressor: Any) -> list[float] | None:
    """Return the levels that a MAPIE 1.x regressor was built with. It has no public getter."""
    for name in ("_alphas", "_alpha", "alpha"):
        if hasattr(regressor, name):
            return [float(alpha) for alpha in np.ravel(getattr(regressor, name))]
    return None


def is_prefit(regressor: Any) -> bool:
    """Tell whether a MAPIE regressor, or one of ours, wraps a model that is fitted already."""
    flags = (getattr(regressor, name, False) for name in ("prefit", "_prefit"))
    return any(flags) or getattr(regressor, "cv", None) == "prefit"


def is_mapies_fit_check(X: Any) -> bool:
    """Tell whether MAPIE 1.x is trying a prefit model on one row of zeros, to see if it is fitted.

    It throws the prediction away. A model of named or text columns cannot read that row.
    """
    if not (isinstance(X, np.ndarray) and X.dtype == float and X.shape[:1] == (1,)) or X.any():
        return False
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return "check_sklearn_user_model_is_fitted" in callers


def mapie_cqr_is_per_side(score: Any) -> bool | None:
    """Tell whether one of MAPIE 1.6's two CQR scores calibrates each side alone, else None."""
    kind = score if isinstance(score, type) else type(score)
    if kind is getattr(conformity_scores, "AbsoluteQuantileRegressionScore", None):
        return False
    if kind is getattr(conformity_scores, "QuantileRegressionScore", None):
        return None if getattr(score, "sym", False) else True
    return None


def _may_fill_gaps(step: Any) -> bool:
    return isinstance(step, ColumnTransformer) or type(step).__name__.endswith("Imputer")


def _old_tags(estimator: Any) -> dict[str, Any]:
    """Before 1.6, scikit-learn has no public way to read tags."""
    return estimator._get_tags() if hasattr(estimator, "_get_tags") else {}  # noqa: SLF001


def input_support(estimator: Any) -> dict[str, bool]:
    """Return whether an estimator declares that it takes NaN and sparse matrices."""
    if isinstance(estimator, Pipeline):  # Its own tags deny gaps, whatever its steps take.
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        each = [input_support(step) for step in steps]
        # An imputer takes gaps for the steps after it, and a ColumnTransformer may hold one.
        may_fill = any(_may_fill_gaps(step) for step in steps)
        return {
            "allow_nan": may_fill or all(tags.get("allow_nan") for tags in each),
            "sparse": all(tags.get("sparse") for tags in each),
        }
    if not hasattr(sklearn.utils, "get_tags"):
        return {"allow_nan": _old_tags(estimator).get("allow_nan", False)}
    try:
        tags = sklearn.utils.get_tags(estimator).input_tags
    except (AttributeError, TypeError):
        return {}
    return {"allow_nan": tags.allow_nan, "sparse": tags.sparse}


def needs_several_targets(estimator: Any) -> bool:
    """Tell whether an estimator declares that it refuses a single column of targets."""
    if not hasattr(sklearn.utils, "get_tags"):
        return bool(_old_tags(estimator).get("multioutput_only"))
    try:
        return not sklearn.utils.get_tags(estimator).target_tags.single_output
    except (AttributeError, TypeError):
        return False


class InputTags:
    """Declare, in both forms of scikit-learn's tags, the input that an estimator takes."""

    #: Whether y has a column for each of several targets.
    _is_multi_output = False

    def _input_support(self) -> dict[str, bool]:
        """Return values for `allow_nan`, `sparse` and `string`. The default for each is False."""
        return {}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        for name, value in self._input_support().items():
            setattr(tags.input_tags, name, value)
        tags.target_tags.multi_output = self._is_multi_output
        tags.target_tags.single_output = not self._is_multi_output
        return tags

    def _more_tags(self) -> dict[str, Any]:
        support = self._input_support()
        kinds = ["2darray", "string"] if support.get("string") else ["2darray"]
        outputs = dict.fromkeys(("multioutput", "multioutput_only"), self._is_multi_output)
        return {"allow_nan": support.get("allow_nan", False), "X_types": kinds, **outputs}
