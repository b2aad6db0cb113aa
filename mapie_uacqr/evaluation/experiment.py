"""Run one repeat of a comparison: fit, calibrate and evaluate every method on one split."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mapie_uacqr.conformal.fitted_method import ensemble_needs
from mapie_uacqr.conformal.selection import select_out_of_bag
from mapie_uacqr.conformal.thresholds.quantile import bounds_must_be_finite
from mapie_uacqr.data.rows.serial_correlation import check_serial_correlation
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.features.table import with_table_features
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble, default_forest
from mapie_uacqr.ensembles.recipe import PointModelError, Recipe
from mapie_uacqr.ensembles.refits.bootstrap import BootstrapEnsemble
from mapie_uacqr.ensembles.refits.per_quantile import PerQuantileModels
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.ensembles.residuals.trained import PointEnsemble
from mapie_uacqr.ensembles.user_defined import as_ensemble
from mapie_uacqr.evaluation import contenders, splits
from mapie_uacqr.evaluation.contenders import Task
from mapie_uacqr.evaluation.metrics import call_user_metric, compute_metrics
from mapie_uacqr.models.cloning import set_seed, unfitted_copy
from mapie_uacqr.models.wrappers import final_step, innermost_model, is_network, replace_final_step
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor
from mapie_uacqr.scores.methods import as_method
from mapie_uacqr.utils.aliases import Params


def _without_ensemble(estimator: Any) -> Any:
    """Return the user's model from inside this package's ensemble, to run plain MAPIE on it.

    A `BootstrapEnsemble` or a `ResidualEnsemble` around a single model that is not a neural network
    is unwrapped. Any other estimator is returned unchanged.
    """
    last = final_step(estimator)
    inner = last.estimator if isinstance(last, BootstrapEnsemble | ResidualEnsemble) else None
    if inner is None or isinstance(inner, list | tuple) or is_network(innermost_model(inner)):
        return estimator
    if isinstance(last, BootstrapEnsemble):
        inner = PerQuantileModels(inner, quantile_param=last.quantile_param, as_in_mapie=True)
    return replace_final_step(estimator, inner)


@dataclass(frozen=True)
class Experiment:
    """The settings of a comparison of conformal methods, which are the same for every split."""

    estimator: Any
    #: The method names, conformity scores and regressors to compare, by their label in the table.
    methods: dict[str, Any]
    alpha: Fraction
    #: The parameter settings of `estimator` to choose from: [{}] if there is no `param_grid`.
    candidates: list[Params]
    randomized: bool
    #: The user's additional metrics, by column name.
    metrics: dict[str, Callable[..., Any]]

    @cached_property
    def ensemble_methods(self) -> dict[str, Any]:
        """The compared methods that calibrate `estimator`, keyed by their label in the results.

        Each value is a method name or a conformity score. Complete conformal regressors, which
        bring their own model, are left out.
        """
        return {
            label: "uacqr-p" if contenders.is_shortest(method) else method
            for label, method in self.methods.items()
            if not contenders.is_regressor(method)
        }

    def _is_mapie_baseline(self, label: str) -> bool:
        """Return whether `label` refers to the method "quantile", which is MAPIE's own CQR."""
        return as_method(self.ensemble_methods[label]).follows_mapie

    def _fit_ensemble(self, params: Params, labels: list[str], task: Task, seed: int) -> Any:
        """Fit one ensemble on the training rows, for the methods named in `labels` to share."""
        if self.estimator is not None:
            estimator = unfitted_copy(self.estimator)
            if params:
                estimator.set_params(**params)
        elif params:
            forest = default_forest(len(task.train)).set_params(**params)
            estimator = with_table_features(forest, task.X)
        else:
            estimator = QuantileForestEnsemble()
        needs = ensemble_needs(
            [as_method(self.ensemble_methods[label]) for label in labels], [self.alpha]
        )
        train = task.sample(task.train)
        if needs.as_in_mapie:
            estimator, train = _without_ensemble(estimator), replace(train, clusters=None)
        try:
            return Recipe(estimator, needs, seed).fit(train).unwrapped
        except PointModelError:
            # The estimator cannot predict quantiles. Fit it as a point predictor instead, to get
            # the constant-width intervals that MAPIE gives for such a model.
            set_seed(estimator, seed)
            return PointEnsemble(estimator).fit(train.X, train.y)

    def _evaluate_regressor(
        self, regressor: Any, task: Task, start: float, *, per_group: bool, per_cluster: bool
    ) -> Params:
        """Fit and calibrate a regressor, and return its metrics on the test rows, by name.

        The reported seconds count from `start`, a value of `time.perf_counter`. `per_group` and
        `per_cluster` say whether the regressor is given the group labels and the cluster IDs.
        """
        with bounds_must_be_finite():
            visible_task = task if per_cluster else replace(task, clusters=None)
            intervals = contenders.fit_and_predict(regressor, visible_task, self.alpha, per_group)
        seconds, test = time.perf_counter() - start, task.sample(task.test)
        if task.is_shuffled and np.isfinite(intervals).all():
            errors = test.y - intervals[:, :, 0].mean(axis=1)
            check_serial_correlation(
                Sample(task.X, task.y, clusters=task.clusters), task.test, errors
            )
        user_metrics = {
            name: call_user_metric(f, test.X, test.y, intervals, self.alpha)
            for name, f in self.metrics.items()
        }
        return {
            **compute_metrics(
                test.X, test.y, intervals, self.alpha, task.group_labels(task.test), test.clusters
            ),
            **user_metrics,
            "seconds": seconds,
        }

    def _evaluate_on_one_ensemble(
        self, params: Params, labels: list[str], task: Task, seed: int
    ) -> dict[str, Params]:
        """Fit one ensemble for the methods in `labels`, and return each method's metrics by label.

        The seconds reported for each method include the whole time of the shared fit.
        """
        start = time.perf_counter()
        ensemble = self._fit_ensemble(params, labels, task, seed)
        fit_seconds, results = time.perf_counter() - start, {}
        train = task.sample(task.train)
        for label in labels:
            is_ours = not self._is_mapie_baseline(label)
            start, method = time.perf_counter() - fit_seconds, self.ensemble_methods[label]
            # `method="auto"` chooses a method on out-of-bag training rows where it can. The prefit
            # regressor below never sees the training rows, so make that choice for it here.
            if selection := select_out_of_bag(
                as_ensemble(ensemble), as_method(method), (self.alpha,), train
            ):
                method = selection.winner.name
            regressor: Any = ConformalizedQuantileRegressor(
                ensemble,
                confidence_level=float(1 - self.alpha),
                prefit=True,
                method=method,
                randomized=self.randomized and is_ours,
                random_state=seed,
            )
            if isinstance(ensemble, PointEnsemble):
                regressor = contenders.ConstantWidthRegressor(ensemble, self.alpha)
            elif contenders.is_shortest(self.methods[label]):
                regressor = contenders.ShortestIntervalRegressor(regressor)
            results[label] = self._evaluate_regressor(
                regressor,
                task,
                start,
                per_group=is_ours and task.groups is not None,
                per_cluster=is_ours,
            )
        return results

    def _evaluate_methods(
        self, params: Params, labels: list[str], task: Task, seed: int
    ) -> dict[str, Params]:
        """Return the metrics of the methods in `labels`, with the estimator set to `params`.

        The method "quantile" (MAPIE's own CQR) gets its own fit, and the rest share one ensemble.
        """
        baseline = [label for label in labels if self._is_mapie_baseline(label)]
        parts = baseline, [label for label in labels if label not in baseline]
        results = [
            self._evaluate_on_one_ensemble(params, part, task, seed) for part in parts if part
        ]
        return {label: record for each in results for label, record in each.items()}

    def _select_candidates(self, task: Task, seed: int) -> dict[str, int]:
        """Return each method's best `param_grid` setting by interval score, as a list position.

        The settings are evaluated on a further split of the training rows, so the calibration and
        test rows do not affect the choice.
        """
        if len(self.candidates) == 1 or not self.ensemble_methods:
            return dict.fromkeys(self.ensemble_methods, 0)
        train, calibration, test = splits.random_split(
            task.train, splits.DEFAULT_FRACTIONS, seed, task.clusters
        )
        inner = replace(task, groups=None, train=train, calibration=calibration, test=test)
        tried = [
            self._evaluate_methods(params, list(self.ensemble_methods), inner, seed)
            for params in self.candidates
        ]
        return {
            label: int(np.argmin([result[label]["interval_score"] for result in tried]))
            for label in self.ensemble_methods
        }

    def repeat(self, number: int, task: Task, seed: int) -> list[Params]:
        """Evaluate all methods on the `number`-th data split, and return a dict of results each."""
        choices, results = self._select_candidates(task, seed), dict[str, Params]()
        for choice in sorted(set(choices.values())):
            params = self.candidates[choice]
            labels = [label for label, chosen in choices.items() if chosen == choice]
            for label, measures in self._evaluate_methods(params, labels, task, seed).items():
                results[label] = {**measures, "params": params}
        for label, method in self.methods.items():
            if label not in results:
                regressor = contenders.copy_at_level(method, self.alpha, seed)
                results[label] = {
                    **self._evaluate_regressor(
                        regressor, task, time.perf_counter(), per_group=False, per_cluster=True
                    ),
                    "params": {},
                }
        return [{"repeat": number, "method": label, **results[label]} for label in self.methods]
