"""Cross-fit the four default point models of `ResidualEnsemble`.

They are histogram gradient boosting, extra trees, ridge regression and a Gaussian process. Each is
fitted once per fold, on the rows outside that fold. Boosting and the Gaussian process are fitted to
a shifted logarithm of y that minimizes skewness, and the other two to standardized y.
"""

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
from mapie_uacqr.ensembles.point_models.gaussian_process import GaussianProcess
from mapie_uacqr.ensembles.point_models.packed_trees import Nodes, PackedTrees, forest_nodes
from mapie_uacqr.ensembles.residuals.folds import CrossFitted, FoldPlan
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import count_threads, map_threads

#: The maximum number of rows for one tree of the built-in extra-trees model. On larger tables the
#: built-in boosting model also omits the categories' 0/1 indicator columns, for speed. A smaller
#: value loses accuracy on large tables, and a larger one costs time.
_ROWS_PER_TREE = 30_000
#: The maximum number of rows in the pool from which each tree of the extra-trees point model draws
#: its subsample. A smaller value makes the trees more alike, and a larger one costs memory.
_MAX_FOREST_ROWS = 300_000
#: The maximum number of rows for a fold's ridge regression. A smaller value makes the coefficients
#: noisier, and a larger one costs time and memory.
_MAX_RIDGE_ROWS = 60_000
#: The number of rows in one job of out-of-fold prediction. Smaller blocks add overhead, and larger
#: ones take more memory and leave threads idle.
_ROWS_PER_JOB = 2**15


def _fit_extra_trees(sample: Sample, seed: int, n_trees: int) -> list[Nodes]:
    """Fit `n_trees` extremely randomized trees, and return the nodes of each tree."""
    trees = BaggedTrees(
        n_trees,
        # Raise the minimum leaf size in proportion to the number of rows, so that a tree has at
        # most a few thousand leaves and its memory stays bounded.
        min_samples_leaf=max(2, min(sample.n_rows, _ROWS_PER_TREE) // 3000),
        max_features=max(round(0.6 * features_per_split(sample.X)), 1),
        max_samples=_ROWS_PER_TREE,
        random_state=seed,
    )
    return forest_nodes(trees.grow(sample))


def _fit_ridge(sample: Sample) -> Floats:
    """Fit ridge, tuned by leave-one-out cross-validation. Return the intercept, then the slopes."""
    if sample.n_rows < 2:
        return np.append(sample.y, np.zeros(sample.X.shape[1]))
    ridge = RidgeCV(np.logspace(-3, 4, 15)).fit(sample.X, sample.y, sample_weight=sample.weights)
    return np.append(ridge.intercept_, ridge.coef_)


@dataclass(frozen=True)
class RidgeModels(Stored, stored_as="Lines"):
    """Ridge regressions, one for each cross-validation fold, fitted on the rows outside it."""

    #: For the fit without each fold, the intercept and then the slopes: (n_folds, 1 + n_features).
    coefficients: Floats

    def predict(self, X: Floats) -> Floats:
        """Return the predictions of the model fitted without each fold: shape (n_rows, n_folds)."""
        return self.coefficients[:, 0] + X @ self.coefficients[:, 1:].T


@dataclass(frozen=True, repr=False)
class FoldView(Stored, stored_as="FoldView"):
    """One built-in point model (such as ridge), as fitted without one cross-validation fold."""

    models: "DefaultModels"
    fold: int

    def predict(self, X: Table) -> Floats:
        """Return the point prediction for each row of X, which has the training table's columns."""
        return self.models.predict(X, self.models.features.transform(X), {})[:, self.fold]

    def __repr__(self) -> str:
        return f"<{self.models.name} without fold {self.fold}>"


@dataclass(frozen=True)
class DefaultModels(Stored, stored_as="DefaultModels"):
    """One built-in type of point model (such as ridge), fitted once without each fold."""

    #: The type of model, such as "ridge", for display.
    name: str
    #: The models fitted without each fold. They predict standardized (or log) y from encoded X.
    core: PackedTrees | RidgeModels | GaussianProcess
    #: The standardization or shifted logarithm of y that the models were fitted to.
    warp: Warp
    #: The encoder that turns X into the models' numeric features.
    features: TableFeatures

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return the predictions of y by the model fitted without each fold: (n_rows, n_folds)."""
        refuse_params(params, self)
        return self.warp.inverse(self.core.predict(features))

    def predict_fold(self, features: Floats, fold: int) -> Floats:
        """Return the predictions, in the units of y, of the model fitted without `fold`."""
        # The tree models of all cross-validation folds are stored together. To save time, evaluate
        # only the trees of the model that was fitted without `fold`.
        if isinstance(self.core, PackedTrees):
            values = replace(self.core, roots=self.core.roots[[fold]]).predict(features)[:, 0]
        else:
            values = self.core.predict(features)[:, fold]
        return self.warp.inverse(values)

    def model_for_fold(self, fold: int) -> FoldView:
        """Return the model that was fitted without the rows of `fold`."""
        return FoldView(self, fold)


def _fit_on_subset(
    fit: Callable[..., Any], sample: Sample, rows: Ints | None, *arguments: Any
) -> Any:
    """Call `fit` on the given rows of `sample`, or on all rows if `rows` is None.

    This function runs as a parallel job. It copies the rows only when it starts, so that jobs that
    are still waiting take no memory for their subsets.
    """
    return fit(sample if rows is None else sample.take(rows), *arguments)


def _fit_gaussian_process(sample: Sample, folds: Ints, seed: int) -> GaussianProcess:
    """Fit a Gaussian process regression without each fold in turn, sharing the computation."""
    weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
    return GaussianProcess.fit(sample.X, sample.y, weights, folds, seed)


def fit_defaults(table: TableFeatures, features: Sample, plan: FoldPlan) -> CrossFitted:
    """Cross-fit boosting, extra trees, ridge and a Gaussian process as point models for y.

    Return the models and their out-of-fold predictions. `features.X` is the training table as
    encoded by `table`.
    """
    y = features.y
    warp, linear = Warp.least_skewed(y), Warp.linear(y)
    warped, standardized = (
        replace(features, y=warp.forward(y)),
        replace(features, y=linear.forward(y)),
    )
    n_trees = int(np.clip(110_000 // len(y), 14, 40))
    columns = np.arange(features.X.shape[1])
    if len(y) > _ROWS_PER_TREE:
        # On a large table, fit the boosting model without the categories' 0/1 indicator columns,
        # which make it four times slower. Each categorical feature also has a target-encoded
        # column, from which deep trees can isolate a category.
        columns = table.non_indicator_columns(len(columns))
    for_boosting = (
        warped if len(columns) == warped.X.shape[1] else replace(warped, X=warped.X[:, columns])
    )
    first_fold = Fold(train=plan.training_rows(0), test=np.flatnonzero(plan.folds == 0))
    size = best_size(for_boosting, first_fold, plan.seeds[0])
    jobs: list[tuple[Any, ...]] = [(_fit_gaussian_process, warped, None, plan.folds, plan.seeds[0])]
    for fold, seed in enumerate(plan.seeds):
        rows = plan.training_rows(fold)
        splitter = Splitter.from_clusters(len(rows), None)
        jobs.append((fit_boosting, for_boosting, rows, columns, size, seed))
        jobs.append(
            (
                _fit_extra_trees,
                standardized,
                rows[splitter.subsample(_MAX_FOREST_ROWS, seed)],
                seed,
                n_trees,
            )
        )
        jobs.append((_fit_ridge, standardized, rows[splitter.subsample(_MAX_RIDGE_ROWS, seed)]))
    process, *by_fold = plan.run(_fit_on_subset, jobs)
    boosters, forests, ridges = by_fold[0::3], by_fold[1::3], by_fold[2::3]
    models = [
        DefaultModels("boosting", PackedTrees.from_nodes(boosters), warp, table),
        DefaultModels("extra trees", PackedTrees.from_nodes(forests), linear, table),
        DefaultModels("ridge", RidgeModels(np.array(ridges)), linear, table),
        DefaultModels("Gaussian process", process, warp, table),
    ]

    def predict_out_of_fold(rows: slice) -> Floats:
        """Return each model's out-of-fold prediction for these rows: shape (n_rows, n_models)."""
        X, folds = features.X[rows], plan.folds[rows]
        predictions = np.empty((len(folds), len(models)))
        for fold, in_fold in positions_by_code(folds).items():
            predictions[in_fold] = np.column_stack(
                [model.predict_fold(X[in_fold], fold) for model in models]
            )
        return predictions

    title = "Held-out points" if plan.verbose else None
    # Predict in blocks of rows of a fixed size, so that floating-point rounding does not depend on
    # the number of threads.
    blocks = [slice(start, start + _ROWS_PER_JOB) for start in range(0, len(y), _ROWS_PER_JOB)]
    out_of_fold = map_threads(predict_out_of_fold, blocks, count_threads(plan.n_jobs), title)
    return CrossFitted(models, np.vstack(out_of_fold))
