"""Held-out points from models that are fitted without each fold, and blended."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import nnls

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import per_row
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import Predictions
from mapie_uacqr.ensembles.features.outliers import without_mistakes
from mapie_uacqr.ensembles.features.targets import scaling_of
from mapie_uacqr.ensembles.forests.base import require_forest_memory
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.residuals.base import NoiseEnsemble
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds, run_jobs
from mapie_uacqr.utils.settings import check_count

T = TypeVar("T")
#: The weight of a mistyped target in our own models.
_OF_A_MISTAKE = 1e-6


class FoldModels(Protocol):
    """One kind of point model, with a fit for each fold."""

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return shape (n_rows, n_folds), from the table or from its `TableFeatures`."""

    def of_fold(self, fold: int) -> Any:
        """Return the model that did not see a fold."""


class CrossFitted(NamedTuple):
    """Point models of one or several kinds."""

    models: Sequence[FoldModels]
    #: Shape (n_rows, n_kinds): each training row's prediction by the models that did not see it.
    out_of_fold: Floats


@dataclass(frozen=True)
class FoldPlan:
    """Each row's fold, each fold's seed, and the workers that fit them."""

    #: A row that no fold holds out has -1.
    folds: Ints
    seeds: list[int]
    n_jobs: int | None
    verbose: int

    def training_rows(self, fold: int) -> Ints:
        """Return the rows of all other folds."""
        return np.flatnonzero(self.folds != fold)

    def run(self, job: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> list[T]:
        """Call `job` on each tuple."""
        return run_jobs(job, arguments, self.n_jobs, self.verbose, "Point models")


def blend(predictions: Sample) -> Floats:
    """Return an intercept and each model's non-negative weight. X has a column for each model."""
    n_rows, n_models = predictions.X.shape
    if n_models == 1:
        return np.array([0.0, 1.0])
    y = predictions.y
    weights = np.ones(n_rows) if predictions.weights is None else predictions.weights
    centre = np.average(y, weights=weights)
    root = np.sqrt(weights / weights.mean()) / scaling_of(y).spread
    # A faint pull towards equal shares settles ties between models that agree.
    design = np.vstack([(predictions.X - centre) * root[:, None], 0.1 * np.eye(n_models)])
    shares, _ = nnls(design, np.append((y - centre) * root, np.full(n_models, 0.1 / n_models)))
    return np.append(centre * (1 - shares.sum()), shares)


class FoldEnsemble(NoiseEnsemble):
    """A subclass fits the point models. Their folds, and their blend in each, are kept here."""

    estimator: Any
    n_jobs: int | None
    random_state: Seed
    verbose: int
    #: If the models are not blended, but are a lower tail, an upper tail and the median: the tails.
    _tails: Ends[float] | None = None
    _for_the_fit_alone = ("_forest_rows", "_folds", "_out_of_fold")

    @abstractmethod
    def _fit_models(self, sample: Sample, plan: FoldPlan) -> CrossFitted:
        """Fit each point model without each fold."""

    def _draw_folds(self, splitter: Splitter, n_folds: int, seed: int) -> Ints:
        return splitter.folds(n_folds, seed)

    def _fit_folds(self, sample: Sample, n_folds: int, settings: ForestSettings) -> None:
        n_rows = sample.n_rows
        if settings.max_samples is not None:
            n_rows = min(n_rows, check_count("max_samples", settings.max_samples, 10))
        require_forest_memory(check_count("n_estimators", settings.n_estimators), n_rows)
        fold_seed, forest_seed, *model_seeds = draw_seeds(self.random_state, 2 + n_folds)
        self._folds = self._draw_folds(
            Splitter.of(sample.n_rows, sample.clusters), n_folds, fold_seed
        )
        as_given, sample = sample, without_mistakes(sample)
        # Even pulled in, a mistake lies far from its neighbours, and would bend a smooth model.
        trusted = sample
        if (is_mistake := sample.y != as_given.y).any():
            weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
            trusted = replace(sample, weights=np.where(is_mistake, _OF_A_MISTAKE, 1) * weights)
        self._learn_table(trusted, strict=self.estimator is None, folds=self._folds)
        plan = FoldPlan(self._folds, model_seeds, n_jobs=self.n_jobs, verbose=self.verbose)
        fitted = self._fit_models(trusted if self.estimator is None else as_given, plan)
        self._models, self._out_of_fold = fitted.models, fitted.out_of_fold
        self.blend_ = self._blends(Sample(self._out_of_fold, sample.y, trusted.weights), plan)
        rows = np.flatnonzero(self._folds >= 0)
        self._fit_noise(trusted, rows, self._held_out(rows), settings, forest_seed)

    def _blends(self, predictions: Sample, plan: FoldPlan) -> Floats:
        """Return each fold's blend. It is from other folds, so no row weighs its own models."""
        if self._tails is not None:
            return np.array([[0.0, 0.0, 0.0, 1.0]])
        others = (plan.training_rows(fold) for fold in range(len(plan.seeds)))
        return np.array([blend(predictions.take(rows)) for rows in others])

    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        by_kind = [models.predict(batch.X, features, batch.params) for models in self._models]
        each = np.stack(by_kind, axis=2)
        folds = self.blend_[:, 0] + (self.blend_[:, 1:] * each).sum(axis=2)
        return Predictions(
            folds.mean(axis=1), folds=folds, others=each.mean(axis=1), tails=self._tails
        )

    def _held_out(self, rows: Ints) -> Predictions:
        """Return the predictions for training rows, each by its own fold."""
        shares, each = self.blend_[self._folds[rows]], self._out_of_fold[rows]
        points = shares[:, 0] + (shares[:, 1:] * each).sum(axis=1)
        return Predictions(points, folds=points[:, None], others=each, tails=self._tails)

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        if set(batch.params) - set(per_row(batch.params, len(rows))):
            raise ValueError(
                "cv='oob' on a ResidualEnsemble cannot take predict_params. Use folds."
            )
        features = self._features.of_batch(batch, rows)
        return self._place_held_out(features, self._held_out(rows), rows)

    def _training_folds(self, n_rows: int) -> Ints:
        return self._folds
