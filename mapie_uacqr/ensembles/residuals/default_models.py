"""Boosting, extra trees, a line and a Gaussian process, each fitted without each fold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV

from mapie_uacqr.data.rows.splitter import Fold, Splitter, positions_by_code
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import refuse_params
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.features.targets import Warp
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees, features_per_split
from mapie_uacqr.ensembles.point_models.boosting import best_size, fit_boosting
from mapie_uacqr.ensembles.point_models.gaussian_process import Process
from mapie_uacqr.ensembles.point_models.packed_trees import Nodes, PackedTrees, forest_nodes
from mapie_uacqr.ensembles.residuals.folds import CrossFitted, FoldPlan
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import count_threads, map_threads

#: Of a large table, boosting learns from all rows, and the other models from samples.
_ROWS_PER_TREE = 30_000
_MOST_ROWS = 300_000
_ROWS_OF_A_LINE = 60_000
_BLOCK = 2**15


def _extra_trees(sample: Sample, seed: int, n_trees: int) -> list[Nodes]:
    trees = BaggedTrees(
        n_trees,
        min_samples_leaf=max(2, min(sample.n_rows, _ROWS_PER_TREE) // 3000),  # Bounds the size.
        max_features=max(round(0.6 * features_per_split(sample.X)), 1),
        max_samples=_ROWS_PER_TREE,
        random_state=seed,
    )
    return forest_nodes(trees.grow(sample))


def _line(sample: Sample) -> Floats:
    if sample.n_rows < 2:
        return np.append(sample.y, np.zeros(sample.X.shape[1]))
    ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(sample.X, sample.y, sample_weight=sample.weights)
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

    def predict_fold(self, features: Floats, fold: int) -> Floats:
        """Return the predictions of the model that did not see a fold."""
        if isinstance(self.core, PackedTrees):  # The other folds' trees need no walk.
            values = replace(self.core, roots=self.core.roots[[fold]]).predict(features)[:, 0]
        else:
            values = self.core.predict(features)[:, fold]
        return self.warp.inverse(values)

    def of_fold(self, fold: int) -> FoldView:
        """Return the model that did not see a fold."""
        return FoldView(self, fold)


def _run(fit: Callable[..., Any], sample: Sample, rows: Ints | None, *arguments: Any) -> Any:
    """Select the rows only now, so that the jobs that wait hold no copies of them."""
    return fit(sample if rows is None else sample.take(rows), *arguments)


def _process(sample: Sample, folds: Ints, seed: int) -> Process:
    weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    return Process.of(sample.X, sample.y, weights, folds, seed)


def fit_defaults(table: TableFeatures, features: Sample, plan: FoldPlan) -> CrossFitted:
    """Fit the four models to the features that `table` gave for the training rows."""
    y = features.y
    warp, linear = Warp.symmetric(y), Warp.linear(y)
    warped, plain = replace(features, y=warp.forward(y)), replace(features, y=linear.forward(y))
    n_trees = int(np.clip(110_000 // len(y), 14, 40))
    columns = np.arange(features.X.shape[1])
    if len(y) > _ROWS_PER_TREE:
        # Deep trees find a label by its effect, and indicators make boosting four times slower.
        columns = table.without_indicators(len(columns))
    narrow = (
        warped if len(columns) == warped.X.shape[1] else replace(warped, X=warped.X[:, columns])
    )
    first = Fold(train=plan.training_rows(0), test=np.flatnonzero(plan.folds == 0))
    size = best_size(narrow, first, plan.seeds[0])
    jobs: list[tuple[Any, ...]] = [(_process, warped, None, plan.folds, plan.seeds[0])]
    for fold, seed in enumerate(plan.seeds):
        rows = plan.training_rows(fold)
        splitter = Splitter.of(len(rows), None)
        jobs.append((fit_boosting, narrow, rows, columns, size, seed))
        jobs.append((_extra_trees, plain, rows[splitter.at_most(_MOST_ROWS, seed)], seed, n_trees))
        jobs.append((_line, plain, rows[splitter.at_most(_ROWS_OF_A_LINE, seed)]))
    process, *by_fold = plan.run(_run, jobs)
    boosters, forests, lines = by_fold[0::3], by_fold[1::3], by_fold[2::3]
    models = [
        DefaultModels("boosting", PackedTrees.of(boosters), warp, table),
        DefaultModels("extra trees", PackedTrees.of(forests), linear, table),
        DefaultModels("ridge", Lines(np.array(lines)), linear, table),
        DefaultModels("Gaussian process", process, warp, table),
    ]

    def held_out_of(rows: slice) -> Floats:
        X, folds = features.X[rows], plan.folds[rows]
        found = np.empty((len(folds), len(models)))
        for fold, own in positions_by_code(folds).items():
            found[own] = np.column_stack([model.predict_fold(X[own], fold) for model in models])
        return found

    title = "Held-out points" if plan.verbose else None
    # These blocks do not depend on the threads, so neither do the last bits of the results.
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(y), _BLOCK)]
    out_of_fold = map_threads(held_out_of, blocks, count_threads(plan.n_jobs), title)
    return CrossFitted(models, np.vstack(out_of_fold))
