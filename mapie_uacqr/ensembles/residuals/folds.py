"""Cross-fitting and stacking of point models.

Each point model is fitted once per fold, on the rows outside that fold, which gives every training
row an out-of-fold prediction. Several types of model are blended by non-negative least squares on
those predictions (stacked regression; Breiman, 1996). The conditional distribution of the blend's
out-of-fold residuals is then estimated with a forest.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import nnls

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import per_row_params
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import Predictions
from mapie_uacqr.ensembles.features.outliers import clip_target_outliers
from mapie_uacqr.ensembles.features.targets import robust_scaling
from mapie_uacqr.ensembles.forests.base import require_forest_memory
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.residuals.base import ErrorModelEnsemble
from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds, run_jobs
from mapie_uacqr.utils.settings import check_count

T = TypeVar("T")
#: The factor on the sample weight of a row whose y is an extreme outlier that no feature explains,
#: when this package's built-in models are fitted. It is tiny so that the row cannot distort a fit,
#: but not zero because some fits divide by the weights.
_OUTLIER_WEIGHT = 1e-6


class FoldModels(Protocol):
    """One type of point model, fitted once for each fold on the rows outside that fold."""

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return the predictions of the model fitted without each fold: shape (n_rows, n_folds).

        A user's model reads the raw table `X`. A built-in one reads `features`, X's numeric form.
        """

    def model_for_fold(self, fold: int) -> Any:
        """Return the model that was fitted without the rows of `fold`."""


class CrossFitted(NamedTuple):
    """Cross-fitted point models of one or several types, and their out-of-fold predictions."""

    models: Sequence[FoldModels]
    #: For each training row, the prediction of each type of model when fitted without that row's
    #: fold: shape (n_rows, len(models)).
    out_of_fold: Floats


@dataclass(frozen=True)
class FoldPlan:
    """How to cross-fit: each row's fold, each fold's seed, and the settings for parallel jobs."""

    #: The fold in which each training row is held out, or -1 for a row that is never held out.
    folds: Ints
    seeds: list[int]
    n_jobs: int | None
    verbose: int

    def training_rows(self, fold: int) -> Ints:
        """Return the positions of the rows outside `fold`, which train that fold's models."""
        return np.flatnonzero(self.folds != fold)

    def run(self, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """Return `job(*args)` for each tuple in `arguments`, computed in parallel."""
        return run_jobs(job, arguments, self.n_jobs, self.verbose, "Point models")


def fit_blend(predictions: Sample) -> Floats:
    """Return the stacking coefficients: an intercept, then a non-negative weight for each model.

    `predictions.X` has one column of predictions for each model. The weights come from non-negative
    least squares, after y and the predictions are centred at the mean of y. They need not sum to
    one. A single model gets intercept 0 and weight 1.
    """
    n_rows, n_models = predictions.X.shape
    if n_models == 1:
        return np.array([0.0, 1.0])
    y = predictions.y
    weights = np.ones(n_rows) if predictions.weights is None else predictions.weights
    centre = np.average(y, weights=weights)
    row_factors = np.sqrt(weights / weights.mean()) / robust_scaling(y).spread
    # Append rows to the least-squares problem that act as a weak ridge penalty towards equal model
    # weights. This makes the solution unique when the models' predictions are collinear.
    design = np.vstack([(predictions.X - centre) * row_factors[:, None], 0.1 * np.eye(n_models)])
    model_weights, _ = nnls(
        design, np.append((y - centre) * row_factors, np.full(n_models, 0.1 / n_models))
    )
    return np.append(centre * (1 - model_weights.sum()), model_weights)


class FoldEnsemble(ErrorModelEnsemble):
    """An ensemble whose point prediction is a stacked combination of cross-fitted models.

    A subclass fits the point models. This class draws the folds, fits the stacking weights for each
    fold, and fits a forest to the out-of-fold residuals. Its trees are the ensemble members.
    """

    estimator: Any
    n_jobs: int | None
    random_state: Seed
    verbose: int
    #: The lower and upper quantile levels, if the user's model is fitted for these two besides the
    #: median, as a boosting model is on a large table. None if only point predictions are fitted.
    _tails: Ends[float] | None = None
    #: The training rows' out-of-fold quantile functions, if the point model predicts them.
    _out_of_fold_curve: QuantileCurve | None = None
    _not_pickled = ("_forest_rows", "_folds", "_out_of_fold", "_out_of_fold_curve")

    @abstractmethod
    def _fit_models(self, sample: Sample, plan: FoldPlan) -> CrossFitted:
        """Fit each type of point model once per fold of `plan`, on the rows outside that fold."""

    def _draw_folds(self, splitter: Splitter, n_folds: int, seed: int) -> Ints:
        """Return the fold in which each training row is held out."""
        return splitter.folds(n_folds, seed)

    def _fit_folds(self, sample: Sample, n_folds: int, settings: ForestSettings) -> None:
        """Encode X, cross-fit and stack the point models, then fit a forest to their residuals."""
        n_rows = sample.n_rows
        if settings.max_samples is not None:
            n_rows = min(n_rows, check_count("max_samples", settings.max_samples, 10))
        require_forest_memory(check_count("n_estimators", settings.n_estimators), n_rows)
        fold_seed, forest_seed, *model_seeds = draw_seeds(self.random_state, 2 + n_folds)
        self._folds = self._draw_folds(
            Splitter.from_clusters(sample.n_rows, sample.clusters), n_folds, fold_seed
        )
        as_given, sample = sample, clip_target_outliers(sample)
        # Extreme outliers of y have been clipped, but would still distort a smooth model, so their
        # rows also get a negligible weight in this package's built-in models. A model supplied by
        # the user is fitted to the original y and weights.
        downweighted = sample
        if (is_outlier := sample.y != as_given.y).any():
            weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
            downweighted = replace(
                sample, weights=np.where(is_outlier, _OUTLIER_WEIGHT, 1) * weights
            )
        self._fit_features(downweighted, strict=self.estimator is None, folds=self._folds)
        plan = FoldPlan(self._folds, model_seeds, n_jobs=self.n_jobs, verbose=self.verbose)
        fitted = self._fit_models(downweighted if self.estimator is None else as_given, plan)
        self._models, self._out_of_fold = fitted.models, fitted.out_of_fold
        self.blend_ = self._fit_blends(
            Sample(self._out_of_fold, sample.y, downweighted.weights), plan
        )
        rows = np.flatnonzero(self._folds >= 0)
        held_out = self._out_of_fold_predictions(rows)
        settings = settings._replace(has_own_distribution=held_out.curve is not None)
        self._fit_error_model(downweighted, rows, held_out, settings, forest_seed)

    def _fit_blends(self, predictions: Sample, plan: FoldPlan) -> Floats:
        """Return each fold's intercept and weights for combining the point models' predictions.

        The shape is (n_folds, 1 + n_models). A fold's coefficients are fitted by non-negative least
        squares on the rows of the other folds, so that a row's own y does not enter that fit. If
        the models are instead fits of a lower quantile, an upper quantile and the median, the
        median gets all the weight.
        """
        if self._tails is not None:
            return np.array([[0.0, 0.0, 0.0, 1.0]])
        others = (plan.training_rows(fold) for fold in range(len(plan.seeds)))
        return np.array([fit_blend(predictions.take(rows)) for rows in others])

    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        by_model = [models.predict(batch.X, features, batch.params) for models in self._models]
        stacked = np.stack(by_model, axis=2)
        folds = self.blend_[:, 0] + (self.blend_[:, 1:] * stacked).sum(axis=2)
        return Predictions(
            folds.mean(axis=1),
            by_fold=folds,
            auxiliary=stacked.mean(axis=1),
            tail_levels=self._tails,
        )

    def _out_of_fold_predictions(self, rows: Ints) -> Predictions:
        """Return the out-of-fold predictions for the training rows at positions `rows`."""
        coefficients, by_model = self.blend_[self._folds[rows]], self._out_of_fold[rows]
        points = coefficients[:, 0] + (coefficients[:, 1:] * by_model).sum(axis=1)
        return Predictions(
            points, by_fold=points[:, None], auxiliary=by_model, tail_levels=self._tails
        )

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        if set(batch.params) - set(per_row_params(batch.params, len(rows))):
            raise ValueError(
                "cv='oob' on a ResidualEnsemble cannot take predict_params. Use folds."
            )
        features = self._features.transform_batch(batch, rows)
        return self._place_held_out(features, self._out_of_fold_predictions(rows), rows)

    def _training_folds(self, n_rows: int) -> Ints:
        return self._folds
