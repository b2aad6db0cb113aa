"""What every ensemble of held-out points and a forest on their residuals shares."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import Noise, Predictions
from mapie_uacqr.ensembles.error_model.scale import Labelled
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.forests.bagged import rows_to_draw_from
from mapie_uacqr.ensembles.forests.base import TreeEnsemble
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Traits
from mapie_uacqr.estimates.requests import POINTS, Estimates, Request
from mapie_uacqr.utils.aliases import Floats, Ints


class NoiseEnsemble(TreeEnsemble):
    """A subclass is the source of the points. The law of their errors is learned here."""

    _features: TableFeatures
    _noise: Noise
    #: The training rows that the forests draw from. None is all of them.
    _forest_rows: Ints | None = None
    #: Whether the size of the errors depends on labels.
    _reads_labels: bool = False
    _for_the_fit_alone: ClassVar[tuple[str, ...]] = ("_forest_rows",)

    @abstractmethod
    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        """Run the point models on new rows."""

    @property
    def traits(self) -> Traits:
        return Traits(
            is_unbounded=isinstance(self._noise, Noise),  # Earlier formats keep the paper's rule.
            has_curve=True,
            has_bags=True,
            learns_range=True,
            point_masses=self._noise.point_masses,
        )

    def _points(self, batch: Batch) -> Floats:
        return self._predict(batch, self._features.of_batch(batch)).point

    def _learn_table(self, sample: Sample, *, strict: bool, folds: Ints | None = None) -> None:
        self._features = TableFeatures(strict=strict).learn(sample, folds)
        self._columns = self._columns.read_by(self._features.reader_)

    def _fit_noise(
        self, sample: Sample, rows: Ints, held_out: Predictions, settings: ForestSettings, seed: int
    ) -> None:
        """Learn from the predictions for some training rows, by models that did not see them."""
        clusters = None if sample.clusters is None else sample.clusters[rows]
        kept = Splitter.of(len(rows), clusters).at_most(
            rows_to_draw_from(settings.max_samples), seed
        )
        rows, self._forest_rows = rows[kept], None
        if len(rows) < sample.n_rows:
            self._forest_rows, sample, held_out = rows, sample.take(rows), held_out.take(kept)
        effects = self._features.effects_
        if effects:  # One column holds each label's whole effect, so every split must try it.
            settings = settings._replace(feature_share=1.0)
        features = replace(sample, X=self._features.of_training(sample.X, rows), params={})
        labels = Labelled(
            codes=self._features.labels_of(Batch(sample.X)) if effects else [],
            counts=[table.shape[1] for table in effects],
            clusters=Splitter.of(sample.n_rows, sample.clusters).one_by_one(),
        )
        self._noise = Noise.of(features, held_out, settings, labels, seed, self._features.n_numbers)
        self._reads_labels = bool(self._noise.scale.effects)
        self.forest_, self._table = self._noise.forest, self._noise.table

    def _place_held_out(self, features: Floats, held_out: Predictions, rows: Ints) -> Placement:
        """Walk the training rows at these positions, which are among those of `bags`."""
        if self._forest_rows is not None:
            rows = self._forest_rows.searchsorted(rows)
        return self._noise.place(features, held_out, training_rows=rows)

    def bags(self, n_rows: int) -> Bags:
        rows = np.arange(n_rows) if self._forest_rows is None else self._forest_rows
        return Bags(self.forest_.unseen(), self._training_folds(n_rows)[rows], self._forest_rows)

    def _place(self, batch: Batch, features: Floats, predictions: Predictions) -> Placement:
        labels = self._features.labels_of(batch) if self._reads_labels else ()
        return self._noise.place(features, predictions._replace(labels=labels))

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        features = self._features.of_batch(batch)
        return self._place(batch, features, self._predict(batch, features))

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        if request == POINTS:
            return Estimates(self._points(batch)).checked(self)
        features = self._features.of_batch(batch)
        placement = self._place(batch, features, self._predict(batch, features))
        return placement.estimates(request).checked(self)
