"""The base class of ensembles that add residual quantiles to point predictions.

A conditional quantile of y is estimated as a point prediction plus a conditional quantile of the
residual. `ensembles.error_model` estimates the second term with a forest on held-out residuals,
which come from models that were not fitted on the rows that they predict.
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
    """An ensemble whose members are the trees of a forest on a point model's residuals.

    A subclass supplies the point predictions. This class encodes the features, fits the conditional
    distribution of held-out residuals, and adds its quantiles to those predictions.
    """

    #: Encodes X as the numeric matrix from which the distribution of the residuals is predicted.
    _features: TableFeatures
    #: The fitted conditional distribution of the residuals.
    _error_model: ErrorModel
    #: The positions of the training rows whose residuals were used to fit the quantile forest on
    #: the residuals, if it got only a subset. None means that it got all rows.
    _forest_rows: Ints | None = None
    #: Whether the predicted size of a row's residual depends on its categorical features.
    _scale_uses_categories: bool = False
    _not_pickled: ClassVar[tuple[str, ...]] = ("_forest_rows",)

    @abstractmethod
    def _predict(self, batch: Batch, features: Floats) -> Predictions:
        """Return the underlying model's point predictions, to which residual quantiles are added.

        `features` holds the rows of `batch`, encoded as a numeric matrix.
        """

    @property
    def traits(self) -> Traits:
        return Traits(
            # Declare that the members' spread can grow without bound far from the training rows, so
            # that UACQR-S does not narrow intervals in proportion to it, which could collapse them.
            # Models saved by earlier versions have a bounded spread, and keep the paper's UACQR-S.
            has_unbounded_spread=isinstance(self._error_model, ErrorModel),
            has_curve=True,
            has_bags=True,
            learns_range=True,
            point_masses=self._error_model.point_masses,
        )

    def _points(self, batch: Batch) -> Floats:
        """Return the point prediction for each row, without computing any residual quantiles."""
        return self._predict(batch, self._features.transform_batch(batch)).point

    def _fit_features(self, sample: Sample, *, strict: bool, folds: Ints | None = None) -> None:
        """Fit the encoder that turns X into a numeric matrix.

        With `strict`, the encoder raises an error for malformed X. Use `strict=False` if the user's
        own model also reads X, because that model then decides which inputs are valid.
        """
        self._features = TableFeatures(strict=strict).fit_sample(sample, folds)
        self._columns = self._columns.with_reader(self._features.reader_)

    def _fit_error_model(
        self, sample: Sample, rows: Ints, held_out: Predictions, settings: ForestSettings, seed: int
    ) -> None:
        """Fit the conditional distribution of the residuals, from held-out predictions.

        `held_out` has the predictions for the rows of `sample` at positions `rows`, made by models
        that were not fitted on those rows. If there are far more rows than one tree may use
        (`settings.max_samples`), a random subset is taken.
        """
        clusters = None if sample.clusters is None else sample.clusters[rows]
        kept = Splitter.from_clusters(len(rows), clusters).subsample(
            max_forest_rows(settings.max_samples), seed
        )
        rows, self._forest_rows = rows[kept], None
        if len(rows) < sample.n_rows:
            self._forest_rows, sample, held_out = rows, sample.take(rows), held_out.take(kept)
        effects = self._features.effects_
        # If X has categorical features, let the forest on the residuals try every feature at each
        # split. Each such feature is target-encoded in a single column, which a random subset of
        # the features would often miss.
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
        """Find the leaves of some training rows, in order to estimate their out-of-bag quantiles.

        The leaves belong to the quantile regression forest that was fitted to the residuals. `rows`
        are positions in the training set, and each must be among that forest's training rows.
        `held_out` has each row's point predictions from models that were fitted without it.
        """
        if self._forest_rows is not None:
            rows = self._forest_rows.searchsorted(rows)
        return self._error_model.place(features, held_out, training_rows=rows)

    def bags(self, n_rows: int) -> Bags:
        rows = np.arange(n_rows) if self._forest_rows is None else self._forest_rows
        return Bags(self.forest_.unseen(), self._training_folds(n_rows)[rows], self._forest_rows)

    def _place(self, batch: Batch, features: Floats, predictions: Predictions) -> Placement:
        """Find new rows' leaves in the forest on the residuals, given their point predictions."""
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
