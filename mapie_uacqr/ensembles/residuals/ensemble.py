"""Cross-fitted point models, plus a forest's quantiles of their residuals."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ...estimates.requests import Estimates, Request
from ...support.aliases import Floats, Ints, Params, Seed, Table
from ...support.compat import input_support
from ...support.jobs import draw_seeds, run_jobs
from ...support.settings import check_count
from ...tables.labelled import per_row, subset
from ..base import DEFAULT_QUANTILES, refuse_params
from ..features.table import TableFeatures, random_folds
from ..features.targets import scaling_of, tamed
from ..forests.base import Placement, TreeEnsemble, read_trees, require_forest_memory
from ..models.sampling import Data
from .defaults.models import fit_defaults
from .given import fit_given
from .noise import ForestSettings, Noise

#: A default model with less weight than this is dropped.
_LEAST_SHARE = 0.03


def _blend(predictions: Floats, y: Floats, weights: Floats | None) -> Floats:
    """Return an intercept and each model's non-negative weight."""
    n_models = predictions.shape[1]
    if n_models == 1:
        return np.array([0.0, 1.0])
    y, weights = tamed(y), np.ones(len(y)) if weights is None else weights
    centre, scale = np.average(y, weights=weights), scaling_of(y)[1]
    root = np.sqrt(weights / weights.mean()) / scale
    # A faint pull towards equal shares settles ties between models that agree.
    design = np.vstack([(predictions - centre) * root[:, None], 0.1 * np.eye(n_models)])
    shares = nnls(design, np.append((y - centre) * root, np.full(n_models, 0.1 / n_models)))[0]
    return np.append(centre * (1 - shares.sum()), shares)


class ResidualEnsemble(TreeEnsemble, stored_as="ResidualEnsemble"):
    """Give any regressor quantiles and members, from a forest on its out-of-fold residuals.

    The point model is fitted once for each fold. A forest then learns where its
    out-of-fold residuals are large, from X and the predictions. Member b is the prediction of
    fold `b % n_folds` plus tree b's quantile of the residuals. The baseline is the folds' mean
    prediction, which is also the point, plus the whole forest's quantile.

    On rows far from the training rows, the quantiles move outwards and the members fan out.
    That is observed to keep coverage up there, and is no guarantee.

    Parameters
    ----------
    estimator : regressor, Pipeline or list of them, default=None
        The point model. A list is blended by non-negative least squares. The default blends
        histogram boosting, extra trees, ridge and a Gaussian process, drops those without weight,
        and takes missing values and columns of categories, dates or text.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        Set by the regressor. Other quantiles can be asked for without a new fit.
    n_folds : int, default=5
        More folds give each point model more rows, and take longer.
    n_estimators : int, default=120
        The number of trees, and so of members. With `cv="oob"` a row has a third of them.
    min_samples_leaf : int, default=8
        Larger leaves have steadier quantiles, and adapt less.
    max_features : default="auto"
        The features that each split chooses from, as in `ExtraTreesRegressor`. "auto" is all
        of them, or about 32 in a wide table.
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
    (3, 2, 120)
    """

    def __init__(
        self,
        estimator: Any = None,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_folds: int = 5,
        n_estimators: int = 120,
        min_samples_leaf: int = 8,
        max_features: Any = "auto",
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

    def _fit_models(
        self, features: Floats, data: Data, seeds: list[int], run: Callable[..., list[Any]]
    ) -> tuple[list[Any], Floats]:
        """Return the point models, and their out-of-fold predictions."""
        if self.estimator is not None:
            return fit_given(self._given_models(), data, self._folds, seeds, run)
        _, y, weights, params = data
        refuse_params(params, self)
        models, found = fit_defaults(self._features, features, y, weights, self._folds, seeds, run)
        shares = _blend(found, y, weights)[1:]
        kept = np.flatnonzero(shares >= min(_LEAST_SHARE, shares.max()))
        return [models[column] for column in kept], found[:, kept]

    def _fit(self, X: Table, y: Floats, weights: Floats | None, params: Params) -> None:
        n_folds = check_count("n_folds", self.n_folds, 2)
        require_forest_memory(check_count("n_estimators", self.n_estimators), len(y))
        fold_seed, forest_seed, *model_seeds = draw_seeds(self.random_state, 2 + n_folds)
        self._folds = random_folds(len(y), n_folds, fold_seed)
        self._features = TableFeatures(strict=self.estimator is None)
        features = self._features.learn(X, y, weights, self._folds)
        self._columns = self._columns.read_by(self._features.reader_)
        run = partial(run_jobs, n_jobs=self.n_jobs, verbose=self.verbose, title="Point models")
        data = X, y, weights, params
        self._models, self._out_of_fold = self._fit_models(features, data, model_seeds, run)

        # A fold's blend comes from the other folds, so that no row's target weighs its own models.
        others = (np.flatnonzero(self._folds != fold) for fold in range(n_folds))
        self.blend_ = np.array(
            [_blend(*subset(self._out_of_fold, y, weights, {}, rows)[:3]) for rows in others]
        )
        self._noise = Noise.of(
            *(features, self._own_points(np.arange(len(y))), self._out_of_fold, y, weights),
            ForestSettings(
                self.n_estimators, self.min_samples_leaf, self.max_features, self.n_jobs
            ),
            bool(self._features.effects_),
            forest_seed,
        )
        self.forest_, self._table = self._noise.forest, self._noise.table

    @property
    def estimators_(self) -> list[list[Any]]:
        """Each fold's point models."""
        return [[each.of_fold(fold) for each in self._models] for fold in range(len(self.blend_))]

    def _predict_folds(self, X: Table, features: Floats, params: Params) -> tuple[Floats, Floats]:
        """Return each fold's blended prediction, and each model's mean over the folds."""
        each = np.stack([models.predict(X, features, params) for models in self._models], axis=2)
        return self.blend_[:, 0] + (self.blend_[:, 1:] * each).sum(axis=2), each.mean(axis=1)

    def _place(self, X: Table, params: Params) -> Placement:
        features = self._features.transform(X)
        return self._noise.place(features, *self._predict_folds(X, features, params), new=True)

    def _place_training(self, X: Table, rows: Ints, params: Params) -> Placement:
        if set(params) - set(per_row(params, len(rows))):
            raise ValueError(
                "cv='oob' on a ResidualEnsemble cannot take predict_params. Use folds."
            )
        features, points = self._features.transform_training(X, rows), self._own_points(rows)
        return self._noise.place(features, points[:, None], self._out_of_fold[rows], new=False)

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        if request == Request(point=True):
            offsets, _ = self._predict_folds(X, self._features.transform(X), params)
            return Estimates(offsets.mean(axis=1))
        placement = self._place(X, params)
        estimates = read_trees(self._table, placement, request)
        if request.point and placement.offsets is not None:
            estimates.point = placement.offsets.mean(axis=1)
        return estimates

    def _own_points(self, rows: Ints) -> Floats:
        """Return the out-of-fold prediction of training rows."""
        blend = self.blend_[self._folds[rows]]
        return blend[:, 0] + (blend[:, 1:] * self._out_of_fold[rows]).sum(axis=1)

    def _training_folds(self, n_rows: int) -> Ints:
        return self._folds
