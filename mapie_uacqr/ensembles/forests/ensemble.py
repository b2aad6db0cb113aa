"""`QuantileForestEnsemble`: each tree's quantiles, from a single fit of a forest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor
from scipy import sparse
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.utils.validation import check_is_fitted

from mapie_uacqr.data.containers import as_floats
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import as_weights, validate_X_y
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.ensembles.base import DEFAULT_QUANTILES, refuse_params
from mapie_uacqr.ensembles.features.outliers import clip_target_outliers
from mapie_uacqr.ensembles.features.table import TableFeatures
from mapie_uacqr.ensembles.features.targets import (
    Scaling,
    robust_scaling,
    round_standardized,
    scaling_for_trees,
)
from mapie_uacqr.ensembles.forests import trees
from mapie_uacqr.ensembles.forests.base import TreeEnsemble, require_forest_memory
from mapie_uacqr.ensembles.forests.growing import ClusterBags, fit_forest
from mapie_uacqr.ensembles.forests.leaves import LeafTable
from mapie_uacqr.ensembles.forests.placement import Placement
from mapie_uacqr.ensembles.interface import Traits
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.models.cloning import set_seed, unfitted_copy
from mapie_uacqr.models.fitting import fit_transformers, transform
from mapie_uacqr.models.outputs import reported_columns
from mapie_uacqr.models.wrappers import final_step
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Seed, Table
from mapie_uacqr.utils.compat import input_support
from mapie_uacqr.utils.user_warnings import preserve_warning_filters, warn_user

_QUANTILE_FORESTS = (RandomForestQuantileRegressor, ExtraTreesQuantileRegressor)
FORESTS = (RandomForestRegressor, ExtraTreesRegressor, *_QUANTILE_FORESTS)
#: If calibration needs narrower intervals than this quantile of the default forest's per-tree
#: bounds gives, UACQR-P subtracts the same amount from every interval instead of taking a lower
#: order statistic. With a low value, intervals narrow most where the trees disagree, which is where
#: they should stay wide. With a high one, calibration is nearly always a constant shift, as in CQR.
_NARROW_EVENLY_BELOW = 0.75
#: The default forest's minimum leaf size starts at 2, and increases by one when the number of
#: training rows reaches each of these values. Small leaves cost time and memory on a large table,
#: and large leaves oversmooth the conditional quantiles of a small one.
_ROWS_FOR_LARGER_LEAVES = (4_000, 12_000, 40_000)


def default_forest(n_rows: int) -> ExtraTreesRegressor:
    """Return the unfitted default forest for this number of training rows: bagged extra trees.

    Their random splits make the trees disagree where training rows are scarce, which is the signal
    that UACQR needs. A random forest's trees mostly split alike.
    """
    leaf_size = 2 + sum(n_rows >= limit for limit in _ROWS_FOR_LARGER_LEAVES)
    return ExtraTreesRegressor(min_samples_leaf=leaf_size, bootstrap=True)


def _safe_scaling(forest: Any, y: Floats) -> Scaling:
    """Return a standardization of y if its location or scale is extreme and the forest allows it.

    The Poisson criterion needs y unchanged. `ccp_alpha` and `min_impurity_decrease` depend on the
    unit of y, so with either of them y is only centred.
    """
    if forest.criterion == "poisson":
        return Scaling()
    scaling = scaling_for_trees(y)
    has_units = forest.ccp_alpha or forest.min_impurity_decrease
    return Scaling(centre=scaling.centre) if has_units else scaling


def _cross_fitting_steps(estimator: Any) -> list[str]:
    """Return the class names of the Pipeline's cross-fitting transformers, such as TargetEncoder.

    For these, `transform` does not reproduce the output of `fit_transform` on the training rows.
    """
    parts = estimator.get_params().values()
    return sorted({type(p).__name__ for p in parts if hasattr(p, "cv") and hasattr(p, "transform")})


class QuantileForestEnsemble(TreeEnsemble, stored_as="QuantileForestEnsemble"):
    """A forest as an ensemble: each tree's member is the quantile of its leaf's targets.

    One fit serves every quantile. For a quantile-forest model, the baseline is that
    model's own `predict` and the point prediction is its median. For scikit-learn's forests, the
    baseline is Meinshausen's weighted quantile and the point prediction is the forest's mean.

    Parameters
    ----------
    estimator : forest, or Pipeline that ends in one, default=None
        A random forest or extra trees, from scikit-learn or quantile-forest. The default
        is `ExtraTreesRegressor(bootstrap=True)` with leaves of 2 to 5 rows, by the table's size.
        It takes categories, dates, text and missing values.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        Set by the regressor. Other quantiles can be asked for without a new fit.
    n_jobs : int, default=None
        Threads to fit and predict with, unless the forest sets its own.
    random_state : int or RandomState, default=None
        Seeds the forest, unless it sets its own.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    estimator_ : forest or Pipeline
        The fitted copy of `estimator`.
    forest_ : forest
        The fitted forest itself.
    quantiles_ : tuple of float
        The quantile levels that the ensemble was fitted for.
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import QuantileForestEnsemble
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ensemble = QuantileForestEnsemble(random_state=0).fit(X, y)
    >>> ensemble.predict_members(X[:3], [0.05, 0.95]).shape
    (3, 2, 100)
    """

    #: The trees' cluster bootstrap samples, or None if the forest sampled the rows itself.
    _bags: ClusterBags | None = None
    #: If calibration needs narrower intervals than this quantile of the trees' bounds gives,
    #: UACQR-P subtracts the same amount from every interval instead of taking a lower order
    #: statistic. Zero keeps the paper's rule.
    _narrow_evenly_below = 0.0

    def __init__(
        self,
        estimator: Any = None,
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

    @classmethod
    def from_fitted(
        cls,
        estimator: Any,
        X: Table = None,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> "QuantileForestEnsemble":
        """Wrap a fitted forest, or a fitted Pipeline that ends in one, without refitting it.

        Parameters
        ----------
        estimator : forest or Pipeline
            The fitted model.
        X, y, sample_weight : array-like, default=None
            The model's training data, from which every leaf's targets are recovered. Without
            them, the targets that the forest stored are used, with a warning if it lost some.

        Returns
        -------
        ensemble : QuantileForestEnsemble
            Fitted, for use with `prefit=True`.
        """
        self = cls(estimator)
        self._set_estimator(estimator)
        check_is_fitted(self.forest_)
        if self.forest_.n_outputs_ != 1:
            raise ValueError("The forest has several targets. Fit one forest for each.")
        columns = reported_columns(estimator)
        self._record_columns(columns)
        if X is not None or y is not None:
            X, y = validate_X_y(X, y)  # type: ignore[arg-type]
            columns.checked_batch(X, type(self).__name__)
            self._table = self._rebuilt_table(X, y, as_weights(sample_weight, len(y)))
            self._record_training_data(Sample(X, y))
            return self
        if isinstance(self.forest_, _QUANTILE_FORESTS):
            self._table = trees.table_from_stored(self.forest_)
        else:
            self._table = trees.table_from_means(self.forest_)
        self._span = robust_range(self._table.values)
        return self

    def _rebuilt_table(self, X: Table, y: Floats, weights: Floats | None) -> LeafTable:
        """Return the targets in each leaf of a prefit forest, recovered from its training rows."""
        steps = " and ".join(_cross_fitting_steps(self.estimator_))
        if steps:
            warn_user(
                f"The forest's training rows cannot be rebuilt: fit_transform of {steps} gave it "
                "other values than transform does. Coverage holds, but intervals may be wider. Let "
                "the regressor fit the Pipeline (prefit=False)."
            )
        return trees.table_from_rows(
            self.forest_, Sample(self._forest_inputs(Batch(X)), y, weights), verify=not steps
        )

    def _set_estimator(self, estimator: Any) -> None:
        """Store `estimator` and its final step, which must be a supported type of forest."""
        self.estimator_, self.forest_ = estimator, final_step(estimator)
        self._features: TableFeatures | None = None
        if not isinstance(self.forest_, FORESTS):
            raise ValueError(
                f"QuantileForestEnsemble needs one of {', '.join(f.__name__ for f in FORESTS)}, "
                f"got {type(self.forest_).__name__}. Use BootstrapEnsemble or ResidualEnsemble."
            )

    def _input_support(self) -> dict[str, bool]:
        if self.estimator is None:
            return {"allow_nan": True, "sparse": True, "string": True}
        return input_support(self.estimator)

    def _fit(self, sample: Sample) -> None:
        self._set_estimator(
            default_forest(sample.n_rows)
            if self.estimator is None
            else unfitted_copy(self.estimator)
        )
        require_forest_memory(self.forest_.n_estimators, sample.n_rows)
        set_seed(self.estimator_, self.random_state)
        if self.forest_.n_jobs is None:
            self.forest_.set_params(n_jobs=self.n_jobs)
        if self.estimator is None:
            sample = clip_target_outliers(sample)
        self._narrow_evenly_below = _NARROW_EVENLY_BELOW if self.estimator is None else 0.0
        if self.estimator is None and not sparse.issparse(sample.X):
            self._features = TableFeatures().fit_sample(sample)
            sample = replace(
                sample, X=self._features.transform_training(sample.X, np.arange(sample.n_rows))
            )
            self._columns = self._columns.with_reader(self._features.reader_)
        sample = fit_transformers(self.estimator_, sample)
        if self.estimator is None:
            # Standardize y and round it slightly, so that the forest does not depend on y's units.
            # Floating-point error varies with the units, and would decide between tied splits.
            scaling = robust_scaling(sample.y)
            target = round_standardized(scaling.forward(sample.y))
        else:
            scaling = _safe_scaling(self.forest_, sample.y)
            target = scaling.forward(sample.y)
        self._bags = fit_forest(self.forest_, replace(sample, y=target), self.verbose)
        if scaling != Scaling():
            trees.map_values(self.forest_, scaling.inverse)
        self._table = trees.table_from_rows(
            self.forest_, sample, drawn=self._in_bag_rows(), verbose=self.verbose
        )

    @property
    def traits(self) -> Traits:
        return super().traits._replace(narrow_evenly_below=self._narrow_evenly_below)

    def _in_bag_rows(self) -> list[Ints]:
        return super()._in_bag_rows() if self._bags is None else self._bags.drawn

    def _forest_inputs(self, batch: Batch, training_rows: Ints | None = None) -> Table:
        """Return the forest's input features, after the Pipeline's transformers or default encoder.

        If the batch holds training rows, `training_rows` gives their positions in the training set.
        """
        if self._features is None:
            return transform(self.estimator_, batch.X)
        return self._features.transform_batch(batch, training_rows)

    def _find_leaves(self, X: Table) -> Placement:
        """Return each row's leaf in every tree, for rows already encoded as the forest's inputs."""
        return Placement(self._table, self._table.leaves(trees.apply(self.forest_, X)))

    def _predict_quantile_forest(self, X: Table, quantiles: list[float], params: Params) -> Floats:
        """Return a quantile-forest model's own quantiles: shape (n_quantiles, n_rows)."""
        # Make a sparse X dense, because the quantile-forest package's `predict` calls `len(X)`,
        # which fails for a sparse matrix.
        rows = X.toarray() if sparse.issparse(X) else X
        with preserve_warning_filters():
            predictions = self.forest_.predict(rows, quantiles, **params)
        return as_floats(predictions).reshape(X.shape[0], len(quantiles)).T

    def place_training(self, batch: Batch, rows: Ints) -> Placement:
        refuse_params(batch.params, self)
        return self._find_leaves(self._forest_inputs(batch, rows))

    def place(self, batch: Batch, *, with_point: bool) -> Placement:
        refuse_params(batch.params, self)
        X = self._forest_inputs(batch)
        placement = self._find_leaves(X)
        if not with_point:
            return placement
        if isinstance(self.forest_, _QUANTILE_FORESTS):
            (point,) = self._predict_quantile_forest(X, [0.5], {})
        else:
            point = self._table.means(placement.leaves, self.forest_).mean(axis=1)
        return placement._replace(point=point)

    def estimate(self, batch: Batch, request: Request) -> Estimates:
        if not isinstance(self.forest_, _QUANTILE_FORESTS):
            return self.place(batch, with_point=request.point).estimates(request).checked(self)

        X, estimates = self._forest_inputs(batch), Estimates()
        if request.members or request.curve:
            estimates = self._find_leaves(X).estimates(replace(request, baseline=()))
        asked = list(request.baseline)
        if request.point:
            asked.append(0.5)
        if asked:
            columns = self._predict_quantile_forest(X, asked, batch.params)
            estimates.baseline = dict(zip(request.baseline, columns, strict=False))
            estimates.point = columns[-1] if request.point else None
        return estimates.checked(self)
