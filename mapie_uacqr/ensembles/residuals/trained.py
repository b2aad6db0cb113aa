"""Quantiles and ensemble members for a prefit model, which is never refitted.

`PointEnsemble` and `DistributionEnsemble` give a trained model the interface of an ensemble without
members. `TrainedEnsemble` adds members: the trees of a forest fitted to the trained model's
residuals on rows that were not used to train it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES, BaseEnsemble, refuse_params
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import Predictions
from mapie_uacqr.ensembles.features.outliers import clip_target_outliers
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.ensembles.residuals.base import ErrorModelEnsemble
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.distributions import predict_distribution
from mapie_uacqr.models.fitting import fit_model
from mapie_uacqr.models.outputs import predict_columns
from mapie_uacqr.utils.aliases import Floats, Ints, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds, map_chunks

#: The number of trees, and so of ensemble members, in the forest fitted to a prefit model's
#: residuals. Fewer make the quantiles and the members' spread noisier, and more cost time and
#: memory.
_N_TREES = 100
#: The number of trees in the forest fitted to a prefit model's residuals, when there are more than
#: `MAX_SAMPLES / 2` (10,000) rows. Trees grown on so many rows are large and vary little, so more
#: trees would mostly cost time and memory.
_N_LARGE_TREES = 48


class PointEnsemble(BaseEnsemble, stored_as="PointEnsemble"):
    """A point model as an ensemble without members: every quantile is the point prediction."""

    def __init__(self, estimator: Any, quantiles: Sequence[float] = DEFAULT_QUANTILES) -> None:
        self.estimator = estimator
        self.quantiles = quantiles

    @classmethod
    def from_fitted(cls, model: Any, columns: Columns) -> "PointEnsemble":
        """Wrap a fitted object with `predict`. If it predicts a mean and variance, use the mean."""
        self = cls(model)
        self._record_columns(columns)
        self.estimator_ = model
        return self

    def _fit(self, sample: Sample) -> None:
        self.estimator_ = fit_model(unfitted_copy(self.estimator), sample)

    @property
    def member_count(self) -> int:
        return 0

    @property
    def traits(self) -> Traits:
        return Traits(quantiles=(), learns_range=True, keeps_points=True)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        points = predict_columns(self.estimator_, batch.X, batch.params)[:, 0]
        baseline = dict.fromkeys(request.baseline, points)
        return Estimates(points if request.point else None, baseline).checked(self.estimator_)


class DistributionEnsemble(PointEnsemble, stored_as="OwnDistribution"):
    """A trained model that predicts a whole distribution for each row, and so any quantile.

    `convention` names the interface through which the model reports its distribution, such as
    "return_std" or "pred_dist". If it is None, the interface is detected from the model.
    """

    def __init__(
        self,
        estimator: Any,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        convention: str | None = None,
    ) -> None:
        super().__init__(estimator, quantiles)
        self.convention = convention

    @property
    def traits(self) -> Traits:
        return super().traits._replace(quantiles=None, has_curve=True)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        points = (
            predict_columns(self.estimator_, batch.X, batch.params)[:, 0] if request.point else None
        )
        if request == POINT_REQUEST and points is not None and np.isfinite(points).all():
            return Estimates(points)
        curve = predict_distribution(self.estimator_, batch.X, batch.params, self.convention)
        if points is not None:
            # Use the median in rows whose distribution has no mean, such as a Cauchy distribution.
            points = np.where(np.isfinite(points), points, curve.quantiles_at_z(np.zeros(1))[:, 0])

        def by_level(quantiles: tuple[float, ...]) -> dict[float, Floats]:
            """Return each row's predicted quantile, keyed by quantile level."""
            return dict(zip(quantiles, curve.quantiles_at_z(z_scores(quantiles)).T, strict=True))

        # Conformal methods keep a predicted distribution's tails from being too narrow, by a
        # minimum width proportional to each row's entry in `relative_scales`. This model predicts
        # its own tails, so set those entries to zero, which turns the minimum off unless quantiles
        # tie.
        sizes = np.zeros(batch.n_rows)
        estimates = Estimates(
            points, by_level(request.baseline), curve=by_level(request.curve), relative_scales=sizes
        )
        return replace(estimates, model_distribution=curve).checked(self.estimator_)


@dataclass(frozen=True)
class _OnModelScale:
    """Targets and a prefit model's predictions, after any transformation of y that it uses."""

    y: Floats
    #: The point prediction, followed by any predicted quantiles: shape (n_rows, 1 + n_quantiles).
    predictions: Floats


def _predictions_on_model_scale(estimates: Estimates) -> Floats:
    """Return columns of the point prediction and then the quantile estimates.

    All are on the scale that the model was fitted on, such as log y if it transforms its target.
    """
    return np.column_stack(
        [estimates.to_model_scale(estimates.points), *estimates.baseline.values()]
    )


class TrainedEnsemble(ErrorModelEnsemble, stored_as="TrainedEnsemble"):
    """A prefit model without ensemble members, plus a forest on its residuals to supply them.

    The prefit model is not modified, and supplies the point predictions. If it predicts quantiles,
    they are features of the forest, and are averaged with the forest's quantiles if that lowers the
    pinball loss. If it predicts a whole distribution, that is used unless such an average is
    clearly better.
    """

    estimator: Ensemble

    def __init__(
        self,
        estimator: Ensemble,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit_on_held_out(self, sample: Sample) -> Ints:
        """Fit a forest to the prefit model's residuals, and return the positions of the rows used.

        The prefit model must not have been trained on `sample`, and `sample.params` are passed to
        its `predict`. If the model transforms y, say by log, rows outside the domain of that
        transformation are left out.
        """
        self._record_columns(Columns.from_table(sample.X))
        self._record_training_data(sample)
        return self._fit_to_residuals(sample)

    def expect_categories(self, X: Table) -> None:
        """Register the categories in X as known, so that they raise no unseen-category warning.

        X holds all the calibration rows. The forest on the prefit model's residuals was fitted on
        only some of them, and so may have missed a category. No estimate changes.
        """
        self._features.reader_ = self._features.reader_.allowing_categories(X)
        self._columns = self._columns.with_reader(self._features.reader_)

    def _fit(self, sample: Sample) -> None:
        refuse_params(sample.params, self)
        self._fit_to_residuals(sample)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(keeps_points=True)

    @property
    def _tails(self) -> Ends[float] | None:
        """The lower and upper quantile levels at which the prefit model is asked to predict.

        Those predictions are features of the forest on its residuals. The value is None if the
        model gives only point predictions.
        """
        quantiles = self.estimator.traits.quantiles
        if self.estimator.traits.has_curve:
            # A prefit model that predicts a whole distribution could supply any quantile. Take its
            # 5% and 95% quantiles as features for the forest on its residuals, so that the forest
            # does not depend on the confidence level.
            return Ends(0.05, 0.95)
        if quantiles is None:
            quantiles = self.quantiles_
        return Ends(min(quantiles), max(quantiles)) if quantiles else None

    def _request(self) -> Request:
        """Return the list of outputs needed from the prefit model to model its residuals.

        They are its point prediction and, if it predicts quantiles, a lower and an upper one.
        """
        tails = self._tails
        return Request(point=True, baseline=(tails.lower, tails.upper) if tails else ())

    def _fit_to_residuals(self, sample: Sample) -> Ints:
        """Fit a forest to the prefit model's residuals. Return the positions of the rows used."""
        request, batch, y = self._request(), Batch(sample.X, sample.params), sample.y

        def predict(rows: slice) -> _OnModelScale:
            estimates = self.estimator.estimate(batch.take(rows), request)
            return _OnModelScale(
                estimates.to_model_scale(y[rows]), _predictions_on_model_scale(estimates)
            )

        empty = _OnModelScale(np.empty(len(y)), np.empty((len(y), 1 + len(request.baseline))))
        on_scale = map_chunks(predict, self.estimator.chunks(batch, request, n_jobs=1), out=empty)
        # Drop rows whose y lies outside the domain of the model's transformation of y, such as a
        # negative y under a logarithm, because they have no residual on the transformed scale.
        rows = np.flatnonzero(np.isfinite(on_scale.y))
        sample, columns = (
            replace(sample, y=on_scale.y, params={}).take(rows),
            on_scale.predictions[rows],
        )
        sample = clip_target_outliers(sample)
        self._span = robust_range(sample.y)
        self._fit_features(sample, strict=False)
        held_out = Predictions(
            columns[:, 0], by_fold=columns[:, :1], auxiliary=columns[:, 1:], tail_levels=self._tails
        )
        (seed,) = draw_seeds(self.random_state, 1)
        n_trees = _N_TREES if sample.n_rows <= MAX_SAMPLES / 2 else _N_LARGE_TREES
        settings = ForestSettings(n_trees, n_jobs=self.n_jobs, verbose=self.verbose)
        settings = settings._replace(has_own_distribution=self.estimator.traits.has_curve)
        self._fit_error_model(sample, np.arange(sample.n_rows), held_out, settings, seed)
        return rows

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        features = self._features.transform_batch(batch, rows)
        return self._place_held_out(features, self._predict(batch, features), rows)

    def _points(self, batch: Batch) -> Floats:
        return self.estimator.estimate(batch, POINT_REQUEST).points

    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        estimates = self.estimator.estimate(batch, self._request())
        columns = _predictions_on_model_scale(estimates)
        return Predictions(
            estimates.points,
            by_fold=columns[:, :1],
            auxiliary=columns[:, 1:],
            link=estimates.link,
            tail_levels=self._tails,
            curve=estimates.model_distribution,
        )
