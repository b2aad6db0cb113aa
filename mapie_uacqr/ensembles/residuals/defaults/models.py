"""Boosting, extra trees, a line and a Gaussian process, each fitted without each fold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from ....storage.format import Stored
from ....support.aliases import Floats, Ints, Params, Table
from ....tables.labelled import subset
from ...base import refuse_params
from ...features.table import TableFeatures
from ...features.targets import tamed
from ..novelty import features_per_split
from .packed import Nodes, PackedTrees, boosting_nodes, forest_nodes
from .process import Process
from .warp import Warp


def _boosting(X: Floats, y: Floats, weights: Floats | None, seed: int) -> list[Nodes]:
    booster = HistGradientBoostingRegressor(
        learning_rate=0.13,
        max_iter=130,
        max_leaf_nodes=int(np.clip(len(y) // 80, 6, 24)),
        min_samples_leaf=10,
        max_features=0.5,
        max_bins=127,
        early_stopping=False,
        random_state=seed,
    )
    return boosting_nodes(booster.fit(X.astype(np.float32), y, sample_weight=weights))


def _extra_trees(
    X: Floats, y: Floats, weights: Floats | None, seed: int, n_trees: int
) -> list[Nodes]:
    trees = ExtraTreesRegressor(
        n_trees,
        min_samples_leaf=max(2, len(y) // 3000),  # Keeps the model's size bounded.
        max_features=max(round(0.6 * features_per_split(X)), 1),
        random_state=seed,
    )
    return forest_nodes(trees.fit(X, y, sample_weight=weights))


def _line(X: Floats, y: Floats, weights: Floats | None, seed: int) -> Floats:
    if len(y) < 2:
        return np.append(y, np.zeros(X.shape[1]))
    ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(X, y, sample_weight=weights)
    return np.append(ridge.intercept_, ridge.coef_)


@dataclass(frozen=True)
class Lines(Stored, stored_as="Lines"):
    """A ridge regression for each fold."""

    #: Shape (n_folds, 1 + n_features), the intercept first.
    coefficients: Floats

    def predict(self, X: Floats) -> Floats:
        """Return shape (n_rows, n_folds)."""
        return self.coefficients[:, 0] + X @ self.coefficients[:, 1:].T


@dataclass(frozen=True, repr=False)
class FoldView(Stored, stored_as="FoldView"):
    """One fold's default model, as a model with `predict`."""

    models: "DefaultModels"
    fold: int

    def predict(self, X: Table) -> Floats:
        """Return the prediction for each row of a table like the training table."""
        return self.models.predict(X, self.models.features.transform(X), {})[:, self.fold]

    def __repr__(self) -> str:
        return f"<{self.models.name} without fold {self.fold}>"


@dataclass(frozen=True)
class DefaultModels(Stored, stored_as="DefaultModels"):
    """One of the default models, for all folds at once. It is a `FoldModels`."""

    name: str
    core: PackedTrees | Lines | Process
    warp: Warp
    features: TableFeatures

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return shape (n_rows, n_folds)."""
        refuse_params(params, self)
        return self.warp.inverse(self.core.predict(features))

    def of_fold(self, fold: int) -> FoldView:
        """Return the model that did not see a fold."""
        return FoldView(self, fold)


def _run(fit: Callable[..., Any], *arguments: Any) -> Any:
    return fit(*arguments)


def fit_defaults(
    reader: TableFeatures,
    features: Floats,
    y: Floats,
    weights: Floats | None,
    folds: Ints,
    seeds: list[int],
    run: Callable[..., list[Any]],
) -> tuple[list[Any], Floats]:
    """Return the models, and their out-of-fold predictions. `run` is `run_jobs`, set up."""
    y = tamed(y)
    warp, linear = Warp.symmetric(y), Warp.linear(y)
    importance = np.ones(len(y)) if weights is None else weights
    jobs: list[tuple[Any, ...]] = [
        (Process.of, features, warp.forward(y), importance, folds, seeds[0])
    ]
    n_trees = int(np.clip(170_000 // len(y), 20, 40))
    for fit, scale in (
        (_boosting, warp),
        (partial(_extra_trees, n_trees=n_trees), linear),
        (_line, linear),
    ):
        for fold, seed in enumerate(seeds):
            rows = np.flatnonzero(folds != fold)
            jobs.append((fit, *subset(features, scale.forward(y), weights, {}, rows)[:3], seed))
    (process, *fitted), n = run(_run, jobs), len(seeds)
    models = [
        DefaultModels("boosting", PackedTrees.of(fitted[:n]), warp, reader),
        DefaultModels("extra trees", PackedTrees.of(fitted[n : 2 * n]), linear, reader),
        DefaultModels("ridge", Lines(np.array(fitted[2 * n :])), linear, reader),
        DefaultModels("Gaussian process", process, warp, reader),
    ]
    out_of_fold = np.empty((len(y), len(models)))
    for fold in range(n):
        for column, model in enumerate(models):
            core = model.core
            if isinstance(core, PackedTrees):  # The other folds' trees need no walk.
                core = replace(core, roots=core.roots[[fold]])
            values = core.predict(features[folds == fold])
            out_of_fold[folds == fold, column] = model.warp.inverse(
                values[:, min(fold, values.shape[1] - 1)]
            )
    return models, out_of_fold
