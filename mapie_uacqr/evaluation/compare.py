"""Compare conformal methods side by side, on the same splits and the same fitted ensemble."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import ParameterGrid

from mapie_uacqr.conformal.thresholds.groups import factorize
from mapie_uacqr.data.tables.validation import as_clusters, labelled
from mapie_uacqr.evaluation import contenders, splits
from mapie_uacqr.evaluation.contenders import Task
from mapie_uacqr.evaluation.experiment import Experiment
from mapie_uacqr.evaluation.metrics import named_measures
from mapie_uacqr.evaluation.results import Comparison
from mapie_uacqr.models.wrappers import has_frozen_model
from mapie_uacqr.scores.methods import as_rule
from mapie_uacqr.utils.aliases import Seed, Table
from mapie_uacqr.utils.compat import is_prefit
from mapie_uacqr.utils.jobs import draw_seeds, run_jobs
from mapie_uacqr.utils.settings import alphas_from_confidence, check_count
from mapie_uacqr.utils.user_warnings import tell


def _label(method: Any) -> str:
    if contenders.is_shortest(method):
        return method
    if not contenders.is_regressor(method):
        rule = as_rule(method)
        return rule.name if repr(rule) == repr(type(rule)()) else repr(method)
    name = type(method).__name__
    params = method.get_params(deep=False) if hasattr(method, "get_params") else {}
    details = [params[key] for key in ("conformity_score", "method") if params.get(key)]
    return f"{name}({', '.join(map(str, details))})" if details else name


def _labelled_methods(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        named = dict(methods)
    else:
        named = {}
        for method in methods if isinstance(methods, list | tuple) else [methods]:
            label = first = _label(method)
            for copy in range(2, len(named) + 2):
                label = f"{first} #{copy}" if label in named else label
            named[label] = method
    if not named:
        raise ValueError("methods is empty. Name at least one, such as ['cqr', 'uacqr-p'].")
    for method in named.values():
        if not (contenders.is_regressor(method) or contenders.is_shortest(method)):
            as_rule(method)
    return named


def compare_methods(
    X: Table,
    y: ArrayLike,
    estimator: Any = None,
    methods: Sequence[Any] | Mapping[str, Any] = ("cqr", "cqr-r", "uacqr-s", "uacqr-p"),
    confidence_level: float = 0.9,
    n_repeats: int | None = None,
    param_grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 1,
    *,
    split: Any = splits.SHARES,
    randomized: bool = False,
    groups: ArrayLike | None = None,
    metrics: Sequence[Callable[..., Any]] | Mapping[str, Callable[..., Any]] | None = None,
    clusters: ArrayLike | None = None,
) -> Comparison:
    """Measure conformal methods on the same splits. Each repeat fits one ensemble for all.

    Parameters
    ----------
    X : table of shape (n_samples, n_features)
        The features of the labelled rows.
    y : array-like of shape (n_samples,)
        Their targets.
    estimator : regressor, Pipeline or ensemble, default=None
        The model that the named methods share. The default is a `QuantileForestEnsemble`.
    methods : list, or dict from label to method, default=("cqr", "cqr-r", "uacqr-s", "uacqr-p")
        Names and scores share the ensemble, except "quantile": that row is what MAPIE gives
        for the estimator, fitted on its own. A regressor, MAPIE's or ours, is fitted on its
        own as another row. One that cross-validates gets the training and calibration rows.
        The name "shortest" is UACQR-P with `minimize_interval_width=True`.
    confidence_level : float, default=0.9
        The one level of all intervals.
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
        The shares of training, calibration and test rows. Or your own split: three arrays
        of row positions, or a list of such triples.
    randomized : bool, default=False
        Use randomized thresholds, so that no method over-covers because of ties.
    groups : array-like of shape (n_samples,), default=None
        Labels. Names and scores then calibrate each group alone, and every row of the table
        reports the coverage of its worst group.
    metrics : list of functions, or dict from name to function, default=None
        Further measures, such as MAPIE's. Each gets the test rows' `(y, y_pis)`, or what its
        required parameters name among X, y, the intervals and `confidence_level`.
    clusters : array-like of shape (n_samples,), default=None
        Labels of rows that belong together. Splits keep them whole, our methods calibrate on
        them, and each test cluster counts once in coverage, width and interval score.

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
    X, y = labelled(X, y)
    alpha, *others = alphas_from_confidence(confidence_level)
    if others:
        raise ValueError("compare_methods takes one confidence_level. Call it once for each.")
    named, clusters = _labelled_methods(methods), as_clusters(clusters, len(y))
    given = None if splits.is_shares(split) else splits.given_splits(split, len(y))
    if given is None and any(map(is_prefit, named.values())):
        raise ValueError(
            "A prefit regressor may have seen the test rows of a random split. Build it with "
            "prefit=False, or pass your own split."
        )
    if given is None and has_frozen_model(estimator):
        tell(
            "A frozen model may have seen the calibration and test rows of a random split. Unwrap "
            "it from FrozenEstimator, or pass your own split."
        )
    count = check_count("n_repeats", len(given or range(10)) if n_repeats is None else n_repeats)
    if given is not None and len(given) not in (1, count):
        raise ValueError(f"n_repeats is {count}, but split has {len(given)}. Leave n_repeats out.")

    experiment = Experiment(
        estimator,
        named,
        alpha,
        list(ParameterGrid(param_grid or {})),
        randomized,
        named_measures(metrics),
    )
    labels = None
    if groups is not None:
        codes, distinct = factorize(groups, len(y))
        labels = pd.Series(distinct, dtype=object).to_numpy()[codes]
    jobs = []
    for number, seed in enumerate(draw_seeds(random_state, count)):
        if given is None:
            train, calibration, test = splits.random_split(np.arange(len(y)), split, seed, clusters)
        else:
            train, calibration, test = given[number % len(given)]
        task = Task(
            X,
            y,
            groups=labels,
            train=train,
            calibration=calibration,
            test=test,
            clusters=clusters,
            is_shuffled=given is None,
        )
        jobs.append((number, task, seed))
    records = run_jobs(experiment.repeat, jobs, n_jobs, verbose, "Repeats")
    ratio = np.mean([len(t.test) / (len(t.train) + len(t.calibration)) for _, t, _ in jobs])
    runs = pd.DataFrame([row for rows in records for row in rows])
    return Comparison(runs, float(1 - alpha), float(ratio))
