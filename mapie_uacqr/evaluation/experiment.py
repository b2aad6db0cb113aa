"""One repeat of a comparison: fit, calibrate and measure every row of its table."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mapie_uacqr.conformal.fitted_method import needs_of
from mapie_uacqr.conformal.thresholds.quantile import bounds_must_be_finite
from mapie_uacqr.data.containers import holds_numbers
from mapie_uacqr.data.rows.serial_correlation import check_neighbours
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.features.table import reading_any_table
from mapie_uacqr.ensembles.forests.ensemble import default_forest
from mapie_uacqr.ensembles.recipe import PointModelError, Recipe
from mapie_uacqr.ensembles.refits.bootstrap import BootstrapEnsemble
from mapie_uacqr.ensembles.refits.per_quantile import PerQuantileModels
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.ensembles.residuals.trained import PointEnsemble
from mapie_uacqr.evaluation import contenders, splits
from mapie_uacqr.evaluation.contenders import Task
from mapie_uacqr.evaluation.metrics import measure, user_measure
from mapie_uacqr.models.cloning import set_seed, unfitted_copy
from mapie_uacqr.models.wrappers import core_of, final_step, is_network, replace_final_step
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor
from mapie_uacqr.scores.methods import as_rule
from mapie_uacqr.utils.aliases import Params


def _without_ensemble(estimator: Any) -> Any:
    """Return the model that the user would give to MAPIE, if one of our ensembles wraps it."""
    last = final_step(estimator)
    inner = last.estimator if isinstance(last, BootstrapEnsemble | ResidualEnsemble) else None
    if inner is None or isinstance(inner, list | tuple) or is_network(core_of(inner)):
        return estimator
    if isinstance(last, BootstrapEnsemble):
        inner = PerQuantileModels(inner, quantile_param=last.quantile_param, as_in_mapie=True)
    return replace_final_step(estimator, inner)


@dataclass(frozen=True)
class Experiment:
    """Everything that the repeats have in common."""

    estimator: Any
    methods: dict[str, Any]
    alpha: Fraction
    candidates: list[Params]
    randomized: bool
    metrics: dict[str, Callable[..., Any]]

    @cached_property
    def scores(self) -> dict[str, Any]:
        """The rows that are not regressors, each with the name or the score of its method."""
        return {
            label: "uacqr-p" if contenders.is_shortest(method) else method
            for label, method in self.methods.items()
            if not contenders.is_regressor(method)
        }

    def _is_baseline(self, label: str) -> bool:
        return as_rule(self.scores[label]).follows_mapie

    def _fit(self, params: Params, labels: list[str], task: Task, seed: int) -> Any:
        """Return one ensemble that serves these rows."""
        estimator = default_forest() if self.estimator is None else unfitted_copy(self.estimator)
        if params:
            estimator.set_params(**params)
        if self.estimator is None and not holds_numbers(task.X):
            estimator = reading_any_table(estimator, task.X)
        needs = needs_of([as_rule(self.scores[label]) for label in labels], [self.alpha])
        train = task.part(task.train)
        if needs.as_in_mapie:
            estimator, train = _without_ensemble(estimator), replace(train, clusters=None)
        try:
            return Recipe(estimator, needs, seed).fit(train).as_given
        except PointModelError:  # For a point model, MAPIE gives a constant width.
            set_seed(estimator, seed)
            return PointEnsemble(estimator).fit(train.X, train.y)

    def _measure(
        self, regressor: Any, task: Task, start: float, *, per_group: bool, per_cluster: bool
    ) -> Params:
        """Run a regressor, whose time counts from `start`."""
        with bounds_must_be_finite():
            known = task if per_cluster else replace(task, clusters=None)
            intervals = contenders.run(regressor, known, self.alpha, per_group)
        seconds, test = time.perf_counter() - start, task.part(task.test)
        if task.is_shuffled and np.isfinite(intervals).all():
            errors = test.y - intervals[:, :, 0].mean(axis=1)
            check_neighbours(Sample(task.X, task.y, clusters=task.clusters), task.test, errors)
        own = {
            name: user_measure(f, test.X, test.y, intervals, self.alpha)
            for name, f in self.metrics.items()
        }
        return {
            **measure(test.X, test.y, intervals, self.alpha, task.labels(task.test), test.clusters),
            **own,
            "seconds": seconds,
        }

    def _together(
        self, params: Params, labels: list[str], task: Task, seed: int
    ) -> dict[str, Params]:
        """Fit one ensemble for `labels`. Each of them is charged the whole time of that fit."""
        start = time.perf_counter()
        ensemble = self._fit(params, labels, task, seed)
        fit_seconds, results = time.perf_counter() - start, {}
        for label in labels:
            ours = not self._is_baseline(label)
            regressor: Any = ConformalizedQuantileRegressor(
                ensemble,
                confidence_level=float(1 - self.alpha),
                prefit=True,
                method=self.scores[label],
                randomized=self.randomized and ours,
                random_state=seed,
            )
            if isinstance(ensemble, PointEnsemble):
                regressor = contenders.ConstantWidth(ensemble, self.alpha)
            elif contenders.is_shortest(self.methods[label]):
                regressor = contenders.Shortest(regressor)
            start = time.perf_counter() - fit_seconds
            results[label] = self._measure(
                regressor, task, start, per_group=ours and task.groups is not None, per_cluster=ours
            )
        return results

    def _named(self, params: Params, labels: list[str], task: Task, seed: int) -> dict[str, Params]:
        """Measure the baseline on its own, and the other methods on one shared ensemble."""
        baseline = [label for label in labels if self._is_baseline(label)]
        parts = baseline, [label for label in labels if label not in baseline]
        results = [self._together(params, part, task, seed) for part in parts if part]
        return {label: record for each in results for label, record in each.items()}

    def _choose(self, task: Task, seed: int) -> dict[str, int]:
        """Let each method pick the candidate with its best score inside the training rows."""
        if len(self.candidates) == 1 or not self.scores:
            return dict.fromkeys(self.scores, 0)
        train, calibration, test = splits.random_split(
            task.train, splits.SHARES, seed, task.clusters
        )
        inner = replace(task, groups=None, train=train, calibration=calibration, test=test)
        tried = [self._named(params, list(self.scores), inner, seed) for params in self.candidates]
        return {
            label: int(np.argmin([result[label]["interval_score"] for result in tried]))
            for label in self.scores
        }

    def repeat(self, number: int, task: Task, seed: int) -> list[Params]:
        """Return a record for each method."""
        choices, results = self._choose(task, seed), dict[str, Params]()
        for choice in sorted(set(choices.values())):
            params = self.candidates[choice]
            labels = [label for label, chosen in choices.items() if chosen == choice]
            for label, measures in self._named(params, labels, task, seed).items():
                results[label] = {**measures, "params": params}
        for label, method in self.methods.items():
            if label not in results:
                regressor = contenders.at_level(method, self.alpha, seed)
                results[label] = {
                    **self._measure(
                        regressor, task, time.perf_counter(), per_group=False, per_cluster=True
                    ),
                    "params": {},
                }
        return [{"repeat": number, "method": label, **results[label]} for label in self.methods]
