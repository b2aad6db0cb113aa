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
    """Return MAPIE's empirical coverage of `y` by finite intervals of shape (n, 2, 1)."""
    score = metrics.regression_coverage_score_v2 if MAPIE_0 else metrics.regression_coverage_score
    return float(score(y, intervals)[0])


def mean_width(intervals: Floats) -> float:
    """Return MAPIE's mean width of intervals of shape (n, 2, 1)."""
    arguments = (intervals[:, 0, 0], intervals[:, 1, 0]) if MAPIE_0 else (intervals,)
    return float(np.ravel(metrics.regression_mean_width_score(*arguments))[0])


def winkler_score(y: Floats, intervals: Floats, alpha: Fraction) -> float:
    """Return MAPIE's mean Winkler score, which the paper calls the interval score."""
    return float(metrics.regression_mwi_score(y, intervals, float(alpha if MAPIE_0 else 1 - alpha)))


def size_stratified_coverage(y: Floats, intervals: Floats, n_bins: int) -> float:
    """Return the lowest coverage among `n_bins` groups of intervals sorted by width, by MAPIE."""
    return float(metrics.regression_ssc_score(y, intervals, num_bins=n_bins)[0])


def fixed_alphas(regressor: Any) -> list[float] | None:
    """Return the miscoverage rates that a regressor was constructed with, or None if it has none.

    MAPIE 1.x has no public way to read them, so its private attributes are used.
    """
    for name in ("_alphas", "_alpha", "alpha"):
        if hasattr(regressor, name):
            return [float(alpha) for alpha in np.ravel(getattr(regressor, name))]
    return None


def mapies_calibration_size(regressor: Any) -> int | None:
    """Return the number of conformity scores of one of MAPIE's regressors, or None if unknown.

    MAPIE 1.x keeps them in a private, inner regressor.
    """
    names = ("_mapie_regressor", "_mapie_quantile_regressor")
    inner = next(
        (getattr(regressor, name) for name in names if hasattr(regressor, name)), regressor
    )
    scores = getattr(inner, "conformity_scores_", getattr(inner, "conformity_scores", None))
    return None if scores is None else max(np.shape(scores), default=None)


def is_prefit(regressor: Any) -> bool:
    """Return whether a regressor, from MAPIE or this package, wraps an already trained model."""
    flags = (getattr(regressor, name, False) for name in ("prefit", "_prefit"))
    return any(flags) or getattr(regressor, "cv", None) == "prefit"


def is_mapies_fit_check(X: Any) -> bool:
    """Return whether `X` is the row of zeros that MAPIE 1.x predicts to test if a model is fitted.

    MAPIE discards that prediction. The call must be recognized because a model that was trained on
    named or text columns would reject the row.
    """
    if not (isinstance(X, np.ndarray) and X.dtype == float and X.shape[:1] == (1,)) or X.any():
        return False
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return "check_sklearn_user_model_is_fitted" in callers


def mapie_cqr_is_per_side(score: Any) -> bool | None:
    """Return whether a CQR score of MAPIE 1.6 has a separate threshold for each interval end.

    The result is False for `AbsoluteQuantileRegressionScore`, True for an asymmetric
    `QuantileRegressionScore`, and None for any other score.
    """
    kind = score if isinstance(score, type) else type(score)
    if kind is getattr(conformity_scores, "AbsoluteQuantileRegressionScore", None):
        return False
    if kind is getattr(conformity_scores, "QuantileRegressionScore", None):
        return None if getattr(score, "sym", False) else True
    return None


def _may_impute(step: Any) -> bool:
    """Return whether a pipeline step is an imputer, or a ColumnTransformer that may contain one."""
    return isinstance(step, ColumnTransformer) or type(step).__name__.endswith("Imputer")


def _old_tags(estimator: Any) -> dict[str, Any]:
    """Return an estimator's tags by the private method, the only way before scikit-learn 1.6."""
    return estimator._get_tags() if hasattr(estimator, "_get_tags") else {}  # noqa: SLF001


def input_support(estimator: Any) -> dict[str, bool]:
    """Return the estimator's declared "allow_nan" and "sparse" tags. Unknown tags may be absent."""
    # A Pipeline's own tags refuse NaN even if all its steps accept it, so ask the steps.
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        each = [input_support(step) for step in steps]
        # Assume that a Pipeline accepts NaN if it has an imputer, or a ColumnTransformer that may
        # contain one, because the later steps then get no NaN.
        may_impute = any(_may_impute(step) for step in steps)
        return {
            "allow_nan": may_impute or all(tags.get("allow_nan") for tags in each),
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
    """Return whether an estimator's tags say that it accepts only multi-output targets."""
    if not hasattr(sklearn.utils, "get_tags"):
        return bool(_old_tags(estimator).get("multioutput_only"))
    try:
        return not sklearn.utils.get_tags(estimator).target_tags.single_output
    except (AttributeError, TypeError):
        return False


class InputTags:
    """A mixin that declares an estimator's accepted input in scikit-learn's old and new tags."""

    #: Whether the estimator requires a 2-D y, with one column per target.
    _is_multi_output = False

    def _input_support(self) -> dict[str, bool]:
        """Return the input tags "allow_nan", "sparse" and "string". An omitted tag is False."""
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
