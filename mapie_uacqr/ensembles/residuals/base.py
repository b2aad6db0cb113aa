"""What every ensemble of held-out points and a forest on their residuals shares."""

from abc import abstractmethod

from ...estimates.requests import Estimates, Request
from ...support.aliases import Floats, Ints, Params, Table
from ...tables.sample import Sample
from ..features.table import TableFeatures
from ..forests.base import Placement, TreeEnsemble, read_trees
from .noise import ForestSettings, Noise, Predictions


class NoiseEnsemble(TreeEnsemble):
    """A subclass is the source of the points. The law of their errors is learned here."""

    _features: TableFeatures
    _noise: Noise

    @abstractmethod
    def _predict(self, X: Table, features: Floats, params: Params) -> Predictions:
        """Run the point models on new rows."""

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

    def _place(self, X: Table, params: Params) -> Placement:
        features = self._features.transform(X)
        return self._noise.place(features, self._predict(X, features, params), new=True)

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        features = self._features.transform(X)
        predictions = self._predict(X, features, params)
        estimates = Estimates()
        if request != Request(point=True):
            placement = self._noise.place(features, predictions, new=True)
            estimates = read_trees(self._table, placement, request)
        if request.point:
            estimates.point = predictions.point
        return estimates
