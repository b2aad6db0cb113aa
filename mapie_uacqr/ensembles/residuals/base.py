"""The base class of ensembles that combine point predictions with an error model.

A conditional quantile of y is estimated as a point prediction plus a conditional quantile of the
residual. The error model (`ensembles.error_model`) estimates the second term from held-out
residuals, which come from models that were not fitted on the rows that they predict.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.error_model.forest_settings import ForestSettings
from mapie_uacqr.ensembles.error_model.model import ErrorModel, Predictions
from mapie_uacqr.ensembles.error_model.scale import CategoricalFeatures
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.forests.bagged import max_forest_rows
from mapie_uacqr.ensembles.forests.base import TreeEnsemble
from mapie_uacqr.ensembles.forests.placement import Bags, Placement
from mapie_uacqr.ensembles.interface import Traits
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.utils.aliases import Floats, Ints


class ErrorModelEnsemble(TreeEnsemble):
    """An ensemble with one member for each tree of an error model's residual forest.

    A subclass supplies the point predictions. This class encodes the features, fits the error model
    to held-out residuals, and answers requests for quantiles.
    """

    #: Encodes X as the numeric matrix that the error model reads.
    _features: TableFeatures
    #: The fitted conditional distribution of the residuals.
    _error_model: ErrorModel
    #: The positions of the training rows that the error model was fitted on, or None for all rows.
    _forest_rows: Ints | None = None
    #: Whether the fitted scale of the residuals depends on categorical features.
    _scale_uses_categories: bool = False
    _not_pickled: ClassVar[tuple[str, ...]] = ("_forest_rows",)

    @abstractmethod
    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        """Return the point models' predictions for a batch, whose encoded X is `features`."""

    @property
    def traits(self) -> Traits:
        return Traits(
            # Pickles of earlier formats hold a simpler error model, whose spread does not grow far
            # from the training rows. They keep the paper's behaviour.
            has_unbounded_spread=isinstance(self._error_model, ErrorModel),
            has_curve=True,
            has_bags=True,
            learns_range=True,
            point_masses=self._error_model.point_masses,
        )

    def _points(self, batch: Batch) -> Floats:
        """Return the point prediction for each row, without evaluating the error model."""
        return self._predict(batch, self._features.transform_batch(batch)).point

    def _fit_features(self, sample: Sample, *, strict: bool, folds: Ints | None = None) -> None:
        """Fit the feature encoder. `strict` means that no model of the user's validates X."""
        self._features = TableFeatures(strict=strict).fit_sample(sample, folds)
        self._columns = self._columns.with_reader(self._features.reader_)

    def _fit_error_model(
        self, sample: Sample, rows: Ints, held_out: Predictions, settings: ForestSettings, seed: int
    ) -> None:
        """Fit the error model to the held-out residuals of some training rows.

        `held_out` has the predictions for the rows of `sample` at positions `rows`, made by models
        that were not fitted on those rows. If there are more rows than the forests can use under
        `settings.max_samples`, a random subset is taken.
        """
        clusters = None if sample.clusters is None else sample.clusters[rows]
        kept = Splitter.from_clusters(len(rows), clusters).subsample(
            max_forest_rows(settings.max_samples), seed
        )
        rows, self._forest_rows = rows[kept], None
        if len(rows) < sample.n_rows:
            self._forest_rows, sample, held_out = rows, sample.take(rows), held_out.take(kept)
        effects = self._features.effects_
        # A categorical feature is summarized by one column of target-encoded effects. A split that
        # sampled only some of the features would often miss that column.
        if effects:
            settings = settings._replace(feature_fraction=1.0)
        features = replace(sample, X=self._features.transform_training(sample.X, rows), params={})
        categories = CategoricalFeatures(
            codes=self._features.category_codes(Batch(sample.X)) if effects else [],
            n_categories=[table.shape[1] for table in effects],
            clusters=Splitter.from_clusters(sample.n_rows, sample.clusters).cluster_codes(),
        )
        self._error_model = ErrorModel.fit(
            features, held_out, settings, categories, seed, self._features.n_numbers
        )
        self._scale_uses_categories = bool(self._error_model.scale.category_effects)
        self.forest_, self._table = self._error_model.forest, self._error_model.table

    def _place_held_out(self, features: Floats, held_out: Predictions, rows: Ints) -> Placement:
        """Find the leaves of the training rows at positions `rows`, for out-of-bag estimates.

        All of the rows must be among those that the error model was fitted on.
        """
        if self._forest_rows is not None:
            rows = self._forest_rows.searchsorted(rows)
        return self._error_model.place(features, held_out, training_rows=rows)

    def bags(self, n_rows: int) -> Bags:
        rows = np.arange(n_rows) if self._forest_rows is None else self._forest_rows
        return Bags(self.forest_.unseen(), self._training_folds(n_rows)[rows], self._forest_rows)

    def _place(self, batch: Batch, features: Floats, predictions: Predictions) -> Placement:
        """Find the leaves of new rows, given their encoded features and point predictions."""
        category_codes = self._features.category_codes(batch) if self._scale_uses_categories else ()
        return self._error_model.place(
            features, predictions._replace(category_codes=category_codes)
        )

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        features = self._features.transform_batch(batch)
        return self._place(batch, features, self._predict(batch, features))

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        if request == POINT_REQUEST:
            return Estimates(self._points(batch)).checked(self)
        features = self._features.transform_batch(batch)
        placement = self._place(batch, features, self._predict(batch, features))
        return placement.estimates(request).checked(self)
