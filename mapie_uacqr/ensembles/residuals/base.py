"""What every ensemble of held-out points and a forest on their residuals shares."""

from abc import abstractmethod

from ...estimates.requests import POINTS, Estimates, Request
from ...support.aliases import Floats, Ints
from ...tables.batch import Batch
from ...tables.sample import Sample
from ..features.table import TableFeatures
from ..forests.base import TreeEnsemble
from ..lookup.placement import Placement
from .noise import ForestSettings, Noise, Predictions


class NoiseEnsemble(TreeEnsemble):
    """A subclass is the source of the points. The law of their errors is learned here."""

    _features: TableFeatures
    _noise: Noise

    @abstractmethod
    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        """Run the point models on new rows."""

    @property
    def learns_range(self) -> bool:
        return True

    @property
    def tie_chance(self) -> float:
        return 0.0 if self._noise.piles is None else self._noise.piles.tie_chance

    def _points(self, batch: Batch) -> Floats:
        return self._predict(batch, self._features.of_batch(batch)).point

    def _fit_features(self, sample: Sample, *, strict: bool, folds: Ints | None = None) -> Floats:
        """Learn to read the table, and return the training rows' features."""
        self._features = TableFeatures(strict=strict)
        features = self._features.learn(sample, folds)
        self._columns = self._columns.read_by(self._features.reader_)
        return features

    def _fit_noise(
        self, features: Sample, held_out: Predictions, settings: ForestSettings, seed: int
    ) -> None:
        """Learn from predictions by models that did not see these rows."""
        self._noise = Noise.of(
            features, held_out, settings, last_is_doubt=bool(self._features.effects_), seed=seed
        )
        self.forest_, self._table = self._noise.forest, self._noise.table

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        features = self._features.of_batch(batch)
        return self._noise.place(features, self._predict(batch, features))

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        if request == POINTS:
            return Estimates(self._points(batch)).checked(self)
        features = self._features.of_batch(batch)
        predictions = self._predict(batch, features)
        return self._noise.place(features, predictions).estimates(request).checked(self)
