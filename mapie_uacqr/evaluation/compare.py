"""Compare conformal methods side by side, on the same splits and the same fitted ensemble."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import ParameterGrid

from mapie_uacqr.conformal.thresholds.groups import factorize
from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.data.tables.validation import as_clusters, validate_X_y
from mapie_uacqr.evaluation import contenders, splits
from mapie_uacqr.evaluation.contenders import Task
from mapie_uacqr.evaluation.experiment import Experiment
from mapie_uacqr.evaluation.metrics import validate_metrics
from mapie_uacqr.evaluation.results import Comparison
from mapie_uacqr.models.wrappers import has_frozen_model
from mapie_uacqr.scores.methods import as_method
from mapie_uacqr.utils.aliases import Seed, Table
from mapie_uacqr.utils.compat import is_prefit
from mapie_uacqr.utils.jobs import draw_seeds, run_jobs
from mapie_uacqr.utils.settings import alphas_from_confidence, check_count
from mapie_uacqr.utils.user_warnings import warn_user

_DEFAULT_METHODS = ("cqr", "cqr-r", "uacqr-s", "uacqr-p", "quantile")


def _display_name(method: Any) -> str:
    """Return the label of a method or a regressor in the comparison table."""
    if contenders.is_shortest(method):
        return method
    if not contenders.is_regressor(method):
        resolved = as_method(method)
        return resolved.name if repr(resolved) == repr(type(resolved)()) else repr(method)
    name = type(method).__name__
    params = method.get_params(deep=False) if hasattr(method, "get_params") else {}
    details = [params[key] for key in ("conformity_score", "method") if params.get(key)]
    return f"{name}({', '.join(map(str, details))})" if details else name


def _methods_by_label(methods: Any) -> dict[str, Any]:
    """Validate `methods`, and return a dict by table label. Repeated labels get " #2" and so on."""
    if isinstance(methods, Mapping):
        named = dict(methods)
    else:
        named = {}
        for method in methods if isinstance(methods, list | tuple) else [methods]:
            label = first = _display_name(method)
            for copy in range(2, len(named) + 2):
                label = f"{first} #{copy}" if label in named else label
            named[label] = method
    if not named:
        raise ValueError("methods is empty. Name at least one, such as ['cqr', 'uacqr-p'].")
    for method in named.values():
        if not (contenders.is_regressor(method) or contenders.is_shortest(method)):
            as_method(method)
    return named


def compare_methods(
    X: Table,
    y: ArrayLike,
    estimator: Any = None,
    methods: Sequence[Any] | Mapping[str, Any] = _DEFAULT_METHODS,
    confidence_level: float = 0.9,
    n_repeats: int | None = None,
    param_grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 1,
    *,
    split: Any = splits.DEFAULT_FRACTIONS,
    randomized: bool = False,
    groups: ArrayLike | None = None,
    metrics: Sequence[Callable[..., Any]] | Mapping[str, Callable[..., Any]] | None = None,
    clusters: ArrayLike | None = None,
) -> Comparison:
    """Compare conformal methods over repeated splits, fitting one shared ensemble per split.

    Parameters
    ----------
    X : table of shape (n_samples, n_features)
        The features of the labelled rows.
    y : array-like of shape (n_samples,)
        Their targets.
    estimator : regressor, Pipeline or ensemble, default=None
        The model that the named methods share. The default is a `QuantileForestEnsemble`.
    methods : list, or dict from label to method, optional
        The default is "cqr", "cqr-r", "uacqr-s", "uacqr-p" and, if there are enough calibration
        rows for it, "quantile" as the baseline.
        Methods given by name or as conformity scores share the ensemble, except "quantile", which
        is what MAPIE gives for the estimator, fitted on its own. A conformal regressor, from MAPIE
        or this package, is fitted on its own too. A regressor that cross-validates gets both the
        training and the calibration rows.
        The name "shortest" is UACQR-P with `minimize_interval_width=True`.
    confidence_level : float, default=0.9
        The confidence level of all intervals. Only one level is allowed.
    n_repeats : int, default=None
        None is 10 random splits, or one repeat for each split that you give.
    param_grid : dict or list of dicts, default=None
        Settings of `estimator`, as in `GridSearchCV`. In each repeat, each method takes those
        with its best interval score on a 40/40/20 split of the training rows.
    n_jobs : int, default=None
        joblib workers for the repeats. It changes no result.
    random_state : int or RandomState, default=None
        Seeds the splits, and each model that has no seed of its own.
    verbose : int, default=1
        Show a progress bar.
    split : tuple or list, default=(0.4, 0.4, 0.2)
        The fractions of training, calibration and test rows. Or your own split: three arrays
        of row positions, or a list of such triples.
    randomized : bool, default=False
        Use randomized thresholds, so that no method over-covers because of ties.
    groups : array-like of shape (n_samples,), default=None
        Group labels. The methods that share the ensemble are then calibrated separately in each
        group, and every method reports the coverage of its worst group.
    metrics : list of functions, or dict from name to function, default=None
        Further metrics, such as MAPIE's. Each gets the test rows' `(y, y_pis)`, or what its
        required parameters name among X, y, the intervals and `confidence_level`.
    clusters : array-like of shape (n_samples,), default=None
        Cluster IDs, equal for dependent rows. Random splits keep each cluster whole, this package's
        methods take the clusters into account in calibration, and each test cluster gets the same
        total weight in coverage, width and interval score.

    Returns
    -------
    result : Comparison
        Prints as a table, and has the DataFrames `summary` and `runs`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import compare_methods
    >>> X, y = load_diabetes(return_X_y=True)
    >>> result = compare_methods(X, y, methods=["cqr", "uacqr-p"], n_repeats=2, verbose=0)
    >>> list(result.summary.index)
    ['cqr', 'uacqr-p']
    """
    X, y = validate_X_y(X, y)
    alpha, *others = alphas_from_confidence(confidence_level)
    if others:
        raise ValueError("compare_methods takes one confidence_level. Call it once for each.")
    named, clusters = _methods_by_label(methods), as_clusters(clusters, len(y))
    user_splits = None if splits.is_fractions(split) else splits.validate_splits(split, len(y))
    if user_splits is None and any(map(is_prefit, named.values())):
        raise ValueError(
            "A prefit regressor may have seen the test rows of a random split. Build it with "
            "prefit=False, or pass your own split."
        )
    if user_splits is None and has_frozen_model(estimator):
        warn_user(
            "A frozen model may have seen the calibration and test rows of a random split. Unwrap "
            "it from FrozenEstimator, or pass your own split."
        )
    count = check_count(
        "n_repeats", len(user_splits or range(10)) if n_repeats is None else n_repeats
    )
    if user_splits is not None and len(user_splits) not in (1, count):
        raise ValueError(
            f"n_repeats is {count}, but split has {len(user_splits)}. Leave n_repeats out."
        )

    group_labels = None
    if groups is not None:
        codes, distinct = factorize(groups, len(y))
        group_labels = pd.Series(distinct, dtype=object).to_numpy()[codes]
    jobs = []
    for number, seed in enumerate(draw_seeds(random_state, count)):
        if user_splits is None:
            train, calibration, test = splits.random_split(np.arange(len(y)), split, seed, clusters)
        else:
            train, calibration, test = user_splits[number % len(user_splits)]
        task = Task(
            X,
            y,
            groups=group_labels,
            train=train,
            calibration=calibration,
            test=test,
            clusters=clusters,
            is_shuffled=user_splits is None,
        )
        jobs.append((number, task, seed))
    # The method "quantile" (MAPIE's CQR) calibrates each end at alpha / 2, so it needs about twice
    # as many calibration rows. If they are too few, drop it from the defaults instead of failing.
    n_calibration = min(len(task.calibration) for _, task, _ in jobs)
    if methods is _DEFAULT_METHODS and n_calibration < rows_needed(alpha / 2):
        del named["quantile"]
    experiment = Experiment(
        estimator,
        named,
        alpha,
        list(ParameterGrid(param_grid or {})),
        randomized,
        validate_metrics(metrics),
    )
    records = run_jobs(experiment.repeat, jobs, n_jobs, verbose, "Repeats")
    ratio = np.mean([len(t.test) / (len(t.train) + len(t.calibration)) for _, t, _ in jobs])
    runs = pd.DataFrame([row for rows in records for row in rows])
    return Comparison(runs, float(1 - alpha), float(ratio))
