"""Quantiles and members for a model that is trained already, from rows that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.columns import Columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES, BaseEnsemble, refuse_params
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import Predictions
from mapie_uacqr.ensembles.features.outliers import without_mistakes
from mapie_uacqr.ensembles.forests.bagged import MAX_SAMPLES
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.interface import Ensemble, Traits
from mapie_uacqr.ensembles.residuals.base import NoiseEnsemble
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINTS, Estimates, Request
from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.distributions import curve_by
from mapie_uacqr.models.fitting import fit_model
from mapie_uacqr.models.outputs import predict_columns
from mapie_uacqr.utils.aliases import Floats, Ints, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds, map_chunks

_N_TREES = 100
#: Trees of many rows are steadier, and larger.
_N_LARGE_TREES = 48


class PointEnsemble(BaseEnsemble, stored_as="PointEnsemble"):
    """A trained point model, as an ensemble whose every quantile is its prediction."""

    def __init__(self, estimator: Any, quantiles: Sequence[float] = DEFAULT_QUANTILES) -> None:
        self.estimator = estimator
        self.quantiles = quantiles

    @classmethod
    def from_fitted(cls, model: Any, columns: Columns) -> "PointEnsemble":
        """Wrap any object with `predict`. Of a mean and a variance, the mean is read."""
        self = cls(model)
        self._describe(columns)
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


class OwnDistribution(PointEnsemble, stored_as="OwnDistribution"):
    """A trained model that has a distribution for each row, and so every quantile."""

    @property
    def traits(self) -> Traits:
        return super().traits._replace(quantiles=None, has_curve=True)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        points = (
            predict_columns(self.estimator_, batch.X, batch.params)[:, 0] if request.point else None
        )
        if request == POINTS:
            return Estimates(points).checked(self.estimator_)
        curve = curve_by(self.estimator_, batch.X, batch.params)

        def at(quantiles: tuple[float, ...]) -> dict[float, Floats]:
            return dict(zip(quantiles, curve.at(z_scores(quantiles)).T, strict=True))

        # Each row's own tails need no floor from the largest rows.
        sizes = np.zeros(batch.n_rows)
        found = Estimates(points, at(request.baseline), curve=at(request.curve), sizes=sizes)
        return replace(found, own=curve).checked(self.estimator_)


@dataclass(frozen=True)
class _OnScale:
    """Labelled rows, on the scale that the trained model works on."""

    y: Floats
    #: The point, and then the quantiles.
    predictions: Floats


def _on_scale(estimates: Estimates) -> Floats:
    return np.column_stack([estimates.on_scale(estimates.points), *estimates.baseline.values()])


class TrainedEnsemble(NoiseEnsemble, stored_as="TrainedEnsemble"):
    """A forest on the residuals of a fitted ensemble without members, which stays as it is.

    The points are that model's own. Its quantiles, if it has some, guide the forest. Its
    distribution, if it has one, is where the estimates start.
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

    def learn(self, sample: Sample) -> Ints:
        """Fit in place, on rows with the parameters of the model's `predict`. Return those used."""
        self._describe(Columns.of(sample.X))
        self._remember(sample)
        return self._fit_errors(sample)

    def expect(self, X: Table) -> None:
        """Do not warn of the labels of these rows, which the user gave too. Nothing is learned."""
        self._features.reader_ = self._features.reader_.expecting(X)
        self._columns = self._columns.read_by(self._features.reader_)

    def _fit(self, sample: Sample) -> None:
        refuse_params(sample.params, self)
        self._fit_errors(sample)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(keeps_points=True)

    @property
    def _tails(self) -> Ends[float] | None:
        known = self.estimator.traits.quantiles
        if self.estimator.traits.has_curve:
            return Ends(0.05, 0.95)  # The forest has these as features, whatever the levels.
        if known is None:
            known = self.quantiles_
        return Ends(min(known), max(known)) if known else None

    def _request(self) -> Request:
        tails = self._tails
        return Request(point=True, baseline=(tails.lower, tails.upper) if tails else ())

    def _fit_errors(self, sample: Sample) -> Ints:
        request, batch, y = self._request(), Batch(sample.X, sample.params), sample.y

        def predict(rows: slice) -> _OnScale:
            estimates = self.estimator.estimate(batch.take(rows), request)
            return _OnScale(estimates.on_scale(y[rows]), _on_scale(estimates))

        empty = _OnScale(np.empty(len(y)), np.empty((len(y), 1 + len(request.baseline))))
        found = map_chunks(predict, self.estimator.chunks(batch, request, n_jobs=1), out=empty)
        # A target outside the domain of the model's transform has no residual.
        rows = np.flatnonzero(np.isfinite(found.y))
        sample, columns = replace(sample, y=found.y, params={}).take(rows), found.predictions[rows]
        sample = without_mistakes(sample)
        self._span = span_of(sample.y)
        self._learn_table(sample, strict=False)
        held_out = Predictions(
            columns[:, 0], folds=columns[:, :1], others=columns[:, 1:], tails=self._tails
        )
        (seed,) = draw_seeds(self.random_state, 1)
        n_trees = _N_TREES if sample.n_rows <= MAX_SAMPLES / 2 else _N_LARGE_TREES
        settings = ForestSettings(n_trees, n_jobs=self.n_jobs, verbose=self.verbose)
        settings = settings._replace(starts_from_tails=self.estimator.traits.has_curve)
        self._fit_noise(sample, np.arange(sample.n_rows), held_out, settings, seed)
        return rows

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        features = self._features.of_batch(batch, rows)
        return self._place_held_out(features, self._predict(batch, features), rows)

    def _points(self, batch: Batch) -> Floats:
        return self.estimator.estimate(batch, POINTS).points

    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        own = self.estimator.estimate(batch, self._request())
        columns = _on_scale(own)
        return Predictions(
            own.points,
            folds=columns[:, :1],
            others=columns[:, 1:],
            link=own.link,
            tails=self._tails,
            curve=own.own,
        )
