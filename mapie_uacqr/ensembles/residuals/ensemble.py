"""`ResidualEnsemble`: cross-fitted point models, plus a forest's quantiles of their residuals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES, refuse_params
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import Predictions
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES
from mapie_uacqr.ensembles.residuals.default_models import fit_defaults
from mapie_uacqr.ensembles.residuals.folds import CrossFitted, FoldEnsemble, FoldPlan, fit_blend
from mapie_uacqr.ensembles.residuals.user_models import (
    DistributionModels,
    as_point_model,
    fit_user_models,
    out_of_fold_curve,
)
from mapie_uacqr.estimates.curve import QuantileCurve, z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.models.fitting import fit_seeded_copy
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.utils.aliases import Floats, Ints, Seed
from mapie_uacqr.utils.compat import input_support
from mapie_uacqr.utils.settings import check_count

#: The built-in point models (boosting, extra trees, ridge, Gaussian process) are stacked, and one
#: whose stacking weight is below this value is dropped. A lower limit spends prediction time on
#: models that add nothing, and a higher one drops useful models.
_MIN_BLEND_WEIGHT = 0.03


def _with_distribution(predictions: Predictions, curve: QuantileCurve) -> Predictions:
    """Return `predictions` with the point model's quantile functions, `curve`, attached.

    Their 5% and 95% quantiles become the auxiliary predictions, which the forests use as features.
    """
    tails = curve.quantiles_at_z(z_scores([0.05, 0.95]))
    return predictions._replace(auxiliary=tails, tail_levels=Ends(0.05, 0.95), curve=curve)


class ResidualEnsemble(FoldEnsemble, stored_as="ResidualEnsemble"):
    """Give any regressor quantiles and members, from a forest on its out-of-fold residuals.

    The point model is fitted once for each fold, on the other folds. The residual forest then
    learns the distribution of the out-of-fold residuals from X and the predictions. Member b is
    the prediction of fold `b % n_folds` plus tree b's quantile of the residuals. The point
    prediction is the mean over the folds, and the baseline quantile is the point prediction plus
    the whole forest's quantile. A second quantile forest is fitted to y itself, and is mixed in
    if that lowers the out-of-bag pinball loss.

    A single point model that predicts its own distribution, as a Gaussian process does, is fitted
    once more on all rows. That fit gives the point predictions, and its distribution, rescaled to
    match the out-of-fold residuals, gives the quantiles. The forests are mixed in only if that
    clearly lowers the loss.

    Where training rows are scarce, the quantiles move outwards and the members spread apart, by
    an amount estimated from held-out errors. This has been observed to maintain coverage in such
    regions, but is not a guarantee.

    Parameters
    ----------
    estimator : regressor, Pipeline or list of them, default=None
        The point model. A list is blended by non-negative least squares. The default blends
        histogram boosting, extra trees, ridge and a Gaussian process, drops those without weight,
        and takes missing values and columns of categories, dates or text.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        The quantile levels, which a conformal regressor sets itself. Others need no new fit.
    n_folds : int, default=5
        More folds give each point model more rows, and take longer.
    n_estimators : int, default=120
        The number of trees, and so of members. With `cv="oob"` a row has a third of them.
    min_samples_leaf : int, default=8
        Larger leaves have less noisy quantiles, and adapt less to X. With clusters, the size is
        multiplied by the design effect of the residuals, which is capped at 24.
    max_features : int, float or str, default="auto"
        The features that each split chooses from, as in `ExtraTreesRegressor`. "auto" is all
        of them up to 32, or 60% of that with the default point models on a small table without
        categories. It is at least twice the square root of their number, and at least ten if
        there are that many.
    n_jobs : int, default=None
        joblib workers for the folds, and threads for the forest. It changes no result.
    random_state : int or RandomState, default=None
        Seeds the folds and the forest, and the point model unless it has its own seed.
    verbose : int, default=0
        Show progress bars.
    max_samples : int or None, default=20_000
        The most rows that one tree draws. The forest as a whole uses at most ten times as many,
        and the point models are not limited by it. With None, time and size grow with the table.

    Attributes
    ----------
    estimators_ : list of lists
        Each fold's point models.
    blend_ : ndarray of shape (n_folds, 1 + n_models)
        Each fold's intercept, followed by the weight of each point model.
    forest_ : forest
        The forest on the residuals.
    quantiles_ : tuple of float
        The quantile levels that the ensemble was fitted for.
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from mapie_uacqr import ResidualEnsemble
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
        max_samples: int | None = MAX_SAMPLES,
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
        self.max_samples = max_samples

    def _given_models(self) -> list[Any]:
        """Return the user's `estimator`, which may be one point model or several, as a list."""
        return (
            list(self.estimator) if isinstance(self.estimator, list | tuple) else [self.estimator]
        )

    def _input_support(self) -> dict[str, bool]:
        if self.estimator is None:
            return {"allow_nan": True, "sparse": True, "string": True}
        supports = [input_support(model) for model in self._given_models()]
        return {name: all(tags.get(name) for tags in supports) for name in ("allow_nan", "sparse")}

    def _fit(self, sample: Sample) -> None:
        # On a small table, the residuals of the built-in point models depend little on X. So by
        # default the forest fitted to those residuals tries only 60% of the features at each split.
        has_little_structure = self.estimator is None and sample.n_rows <= MAX_SAMPLES
        settings = ForestSettings(
            n_estimators=self.n_estimators,
            min_samples_leaf=self.min_samples_leaf,
            max_features=self.max_features,
            feature_fraction=0.6 if has_little_structure else 1.0,
            max_samples=self.max_samples,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        self._fit_folds(sample, check_count("n_folds", self.n_folds, 2), settings)

    def _fit_models(self, sample: Sample, plan: FoldPlan) -> CrossFitted:
        self._out_of_fold_curve = None
        if self.estimator is not None:
            templates = [as_point_model(model) for model in self._given_models()]
            fitted = fit_user_models(templates, sample, plan)
            self._out_of_fold_curve = out_of_fold_curve(fitted, sample, plan)
            if self._out_of_fold_curve is None:
                return fitted
            models = [fitted.models[0].model_for_fold(fold) for fold in range(len(plan.seeds))]
            full_model = fit_seeded_copy(templates[0], sample, plan.seeds[0])
            return fitted._replace(models=[DistributionModels(models, full_model=full_model)])
        refuse_params(sample.params, self)
        features = self._features.transform_training(sample.X, np.arange(sample.n_rows))
        fitted = fit_defaults(self._features, Sample(features, sample.y, sample.weights), plan)
        weights = fit_blend(Sample(fitted.out_of_fold, sample.y, sample.weights))[1:]
        kept = np.flatnonzero(weights >= min(_MIN_BLEND_WEIGHT, weights.max()))
        return CrossFitted(
            [fitted.models[kind] for kind in kept.tolist()], fitted.out_of_fold[:, kept]
        )

    def use_out_of_fold_effects(self) -> None:
        super().use_out_of_fold_effects()
        if isinstance(models := self._models[0], DistributionModels):
            self._models = [replace(models, full_model=None)]

    def _predict_points(self, batch: Batch, features: Floats) -> Predictions:
        """Return the point predictions only, since predicting a whole distribution can be slow."""
        models = self._models[0]
        if not isinstance(models, DistributionModels) or models.full_model is None:
            return super()._predict(batch, features)
        points = predict_column(models.full_model, batch.X, batch.params)
        return Predictions(points, by_fold=points[:, None], auxiliary=points[:, None])

    def _points(self, batch: Batch) -> Floats:
        return self._predict_points(batch, self._features.transform_batch(batch)).point

    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        predictions, models = self._predict_points(batch, features), self._models[0]
        if not isinstance(models, DistributionModels):
            return predictions
        return _with_distribution(predictions, models.predict_curve(batch.X, batch.params))

    def _out_of_fold_predictions(self, rows: Ints) -> Predictions:
        predictions, curve = super()._out_of_fold_predictions(rows), self._out_of_fold_curve
        if curve is None:
            return predictions
        return _with_distribution(predictions, curve._replace(knots=curve.knots[rows]))

    @property
    def estimators_(self) -> list[list[Any]]:
        """For each cross-fitting fold, the point models that were fitted without its rows."""
        return [
            [models.model_for_fold(fold) for models in self._models]
            for fold in range(len(self.blend_))
        ]
