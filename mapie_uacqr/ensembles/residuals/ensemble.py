"""Cross-fitted point models, plus a forest's quantiles of their residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold

from ...estimates.requests import Estimates, Request
from ...support.aliases import Floats, Ints, Params, Seed, Table
from ...support.compat import input_support
from ...support.jobs import draw_seeds, run_jobs
from ...support.settings import check_count
from ...tables.containers import take_rows
from ...tables.encoding import TableEncoder
from ...tables.labelled import subset
from ..base import DEFAULT_QUANTILES, refuse_params
from ..forests import trees
from ..forests.base import Placement, TreeEnsemble, require_forest_memory
from ..models.handling import fit_model, predict_column, set_seed, unfitted_copy
from .point_models import BUILDERS, PointModel


def _fit_fold(
    model: Any, held_out: Ints, X: Table, y: Floats, weights: Floats | None, params: Params
) -> tuple[Any, Floats]:
    """Fit without some rows, and predict those."""
    fit_model(model, *subset(X, y, weights, params, np.setdiff1d(np.arange(len(y)), held_out)))
    points = predict_column(model, take_rows(X, held_out), {})
    Estimates(points).checked(model)
    return model, points


def _blend(predictions: Floats, y: Floats, weights: Floats) -> Floats:
    """Return an intercept and each model's non-negative weight."""
    n_models = predictions.shape[1]
    if n_models == 1:
        return np.array([0.0, 1.0])
    centre, scale = np.average(y, weights=weights), y.std() or 1.0
    root = np.sqrt(weights / weights.mean()) / scale
    # A faint pull towards equal shares settles ties between models that agree.
    design = np.vstack([(predictions - centre) * root[:, None], 0.1 * np.eye(n_models)])
    shares = nnls(design, np.append((y - centre) * root, np.full(n_models, 0.1 / n_models)))[0]
    return np.append(centre * (1 - shares.sum()), shares)


class ResidualEnsemble(TreeEnsemble, stored_as="ResidualEnsemble"):
    """Give any regressor quantiles and members, from a forest on its out-of-fold residuals.

    The point model is fitted once for each fold. A random forest then learns where its
    out-of-fold residuals are large, from X and the predictions. Member b is the prediction of
    fold `b % n_folds` plus tree b's quantile of the residuals. The baseline is the folds' mean
    prediction, which is also the point, plus the whole forest's quantile.

    Parameters
    ----------
    estimator : regressor, Pipeline or list of them, default=None
        The point model. A list is blended by non-negative least squares. The default blends
        histogram boosting, extra trees, ridge and kernel ridge, and takes missing values and
        columns of categories, dates or text.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        Set by the regressor. Other quantiles can be asked for without a new fit.
    n_folds : int, default=7
        More folds give each point model more rows, and take longer.
    n_estimators : int, default=200
        The number of trees, and so of members. With `cv="oob"` a row has a third of them.
    min_samples_leaf : int, default=15
        Larger leaves have steadier quantiles, and adapt less.
    max_features : default=1/3
        The features that each split chooses from, as in `RandomForestRegressor`.
    n_jobs : int, default=None
        joblib workers for the folds, and threads for the forest. It changes no result.
    random_state : int or RandomState, default=None
        Seeds the folds and the forest, and the point model unless it has its own seed.
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    estimators_ : list of lists
        Each fold's point models.
    blend_ : ndarray of shape (n_folds, 1 + n_models)
        Each fold's intercept and weights.
    forest_ : the forest on the residuals.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ResidualEnsemble(Ridge()).fit(X, y).predict_members(X[:3], [0.05, 0.95]).shape
    (3, 2, 200)
    """

    def __init__(
        self,
        estimator: Any = None,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_folds: int = 7,
        n_estimators: int = 200,
        min_samples_leaf: int = 15,
        max_features: Any = 1 / 3,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_folds = n_folds
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _given_models(self) -> list[Any]:
        return (
            list(self.estimator) if isinstance(self.estimator, list | tuple) else [self.estimator]
        )

    def _input_support(self) -> dict[str, bool]:
        if self.estimator is None:
            return {"allow_nan": True, "sparse": True, "string": True}
        each = [input_support(model) for model in self._given_models()]
        return {name: all(tags.get(name) for tags in each) for name in ("allow_nan", "sparse")}

    def _templates(self, X: Table, params: Params) -> list[Any]:
        if self.estimator is None:
            refuse_params(params, self)
            if len(X.shape) != 2 or X.shape[1] == 0:
                raise ValueError(
                    f"Found array with 0 feature(s) (shape={X.shape}) while a minimum of 1 is "
                    "required. Reshape your data to one row per sample and one column per feature."
                )
            return [PointModel(kind, self._encoder.categorical) for kind in BUILDERS]
        models = self._given_models()
        if not models or not all(hasattr(m, "fit") and hasattr(m, "predict") for m in models):
            raise ValueError(
                f"estimator must have fit and predict methods, got {self.estimator!r}."
            )
        return models

    def _fit(self, X: Table, y: Floats, weights: Floats | None, params: Params) -> None:
        n_folds = check_count("n_folds", self.n_folds, 2)
        require_forest_memory(check_count("n_estimators", self.n_estimators), len(y))
        fold_seed, forest_seed, *model_seeds = draw_seeds(self.random_state, 2 + n_folds)
        folds = [test for _, test in KFold(n_folds, shuffle=True, random_state=fold_seed).split(y)]
        self._encoder = TableEncoder(X)
        self._reads_encoded = self.estimator is None
        templates = self._templates(X, params)
        encoded = self._encoder.transform(X)

        jobs = []
        for held_out, seed in zip(folds, model_seeds, strict=True):
            for model in map(unfitted_copy, templates):
                set_seed(model, seed)
                rows = encoded if self._reads_encoded else X
                jobs.append((model, held_out, rows, y, weights, params))
        fitted = iter(run_jobs(_fit_fold, jobs, self.n_jobs, self.verbose, "Point models"))
        self.estimators_: list[list[Any]] = [[] for _ in folds]
        self._folds = np.empty(len(y), dtype=np.min_scalar_type(n_folds))
        self._out_of_fold = np.empty((len(y), len(templates)))
        for fold, held_out in enumerate(folds):
            self._folds[held_out] = fold
            for column in range(len(templates)):
                model, self._out_of_fold[held_out, column] = next(fitted)
                self.estimators_[fold].append(model)

        # A fold's blend comes from the other folds, so that no row's target weighs its own models.
        importance = np.ones(len(y)) if weights is None else weights
        others = [self._folds != fold for fold in range(n_folds)]
        self.blend_ = np.array([_blend(self._out_of_fold[o], y[o], importance[o]) for o in others])
        self._y_scaling = y.mean(), y.std() or 1.0
        points = self._own_points(np.arange(len(y)))
        features = self._features(encoded, points, self._out_of_fold)
        self._fit_forest(features, y - points, weights, forest_seed)

    def _fit_forest(
        self, features: Floats, residuals: Floats, weights: Floats | None, seed: int
    ) -> None:
        # Residuals average about zero everywhere, so splits on their mean alone would find
        # little. Their size is the second target, and the leaves keep the signed residuals.
        scaled = residuals / (residuals.std() or 1.0)
        self.forest_ = RandomForestRegressor(
            self.n_estimators,
            min_samples_leaf=self.min_samples_leaf,
            max_features=self.max_features,
            n_jobs=self.n_jobs,
            random_state=seed,
        ).fit(features, np.column_stack([scaled, 2 * np.abs(scaled)]), weights)
        self._table = trees.table_from_rows(self.forest_, features, residuals, weights)

    def _own_points(self, rows: Ints) -> Floats:
        """Return the out-of-fold prediction of training rows."""
        blend = self.blend_[self._folds[rows]]
        return blend[:, 0] + (blend[:, 1:] * self._out_of_fold[rows]).sum(axis=1)

    def _features(self, encoded: Floats, points: Floats, predictions: Floats) -> Floats:
        """Give the forest the prediction too, and how far the blended models are from it."""
        centre, scale = self._y_scaling
        columns = [encoded, (points - centre) / scale]
        if predictions.shape[1] > 1:
            deviations = (predictions - points[:, None]) / scale
            columns += [deviations, deviations.std(axis=1)]
        return np.column_stack(columns)

    def _walk(self, encoded: Floats, points: Floats, predictions: Floats) -> Ints:
        features = self._features(encoded, points, predictions)
        return self._table.leaves(trees.apply(self.forest_, features))

    def _predict_folds(self, X: Table, encoded: Floats, params: Params) -> tuple[Floats, Floats]:
        """Return each fold's blended prediction, and each model's mean over the folds."""
        if self._reads_encoded:
            refuse_params(params, self)
        rows = encoded if self._reads_encoded else X
        each = np.array([[predict_column(m, rows, params) for m in f] for f in self.estimators_])
        Estimates(each).checked(self.estimators_[0][0])
        each = np.ascontiguousarray(np.moveaxis(each, -1, 0))
        return self.blend_[:, 0] + (self.blend_[:, 1:] * each).sum(axis=2), each.mean(axis=1)

    def _place(self, X: Table, params: Params) -> Placement:
        encoded = self._encoder.transform(X)
        offsets, predictions = self._predict_folds(X, encoded, params)
        return Placement(self._walk(encoded, offsets.mean(axis=1), predictions), offsets)

    def _place_training(self, X: Table, rows: Ints, params: Params) -> Placement:
        if params:
            raise ValueError(
                "cv='oob' on a ResidualEnsemble cannot take predict_params. Use folds."
            )
        points = self._own_points(rows)
        leaves = self._walk(self._encoder.transform(X), points, self._out_of_fold[rows])
        return Placement(leaves, points[:, None])

    def _training_folds(self, n_rows: int) -> Ints:
        return self._folds

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        placement = self._place(X, params)
        estimates = self._read(placement, request, None)
        if request.point and placement.offsets is not None:
            estimates.point = placement.offsets.mean(axis=1)
        return estimates
