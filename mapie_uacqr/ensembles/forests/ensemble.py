"""Per-tree quantiles from a single fit of a forest."""

import random
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike
from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.utils.validation import check_is_fitted

from ...estimates.requests import Estimates, Request
from ...support.aliases import Floats, Params, Seed, Table
from ...support.compat import input_support
from ...tables.columns import Columns
from ...tables.containers import as_floats
from ...tables.labelled import as_weights, labelled
from ..base import DEFAULT_QUANTILES, refuse_params
from ..models.handling import final_step, fit_front, pop_weights, set_seed, transform, unfitted_copy
from . import trees
from .base import Placement, TreeEnsemble, require_forest_memory

_QUANTILE_FORESTS = (RandomForestQuantileRegressor, ExtraTreesQuantileRegressor)
FORESTS = (RandomForestRegressor, ExtraTreesRegressor, *_QUANTILE_FORESTS)


def default_forest() -> RandomForestRegressor:
    """Return scikit-learn's forest, with leaves large enough to have quantiles."""
    return RandomForestRegressor(min_samples_leaf=5)


class QuantileForestEnsemble(TreeEnsemble, stored_as="QuantileForestEnsemble"):
    """A forest as an ensemble: each tree's member is the quantile of its leaf's targets.

    One fit serves every quantile. For a quantile-forest model, the baseline is that
    model's own `predict` and the point is its median. For scikit-learn's forests, the
    baseline is Meinshausen's weighted quantile and the point is the forest's mean.

    Parameters
    ----------
    estimator : forest, or Pipeline that ends in one, default=None
        A random forest or extra trees, from scikit-learn or quantile-forest. The default
        is `RandomForestRegressor(min_samples_leaf=5)`.
    quantiles : sequence of float, default=(0.05, 0.95, 0.5)
        Set by the regressor. Other quantiles can be asked for without a new fit.
    n_jobs : int, default=None
        Threads to fit and predict with, unless the forest sets its own.
    random_state : int or RandomState, default=None
        Seeds the forest, unless it sets its own.

    Attributes
    ----------
    estimator_ : the fitted forest or Pipeline.
    forest_ : the fitted forest.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ensemble = QuantileForestEnsemble(random_state=0).fit(X, y)
    >>> ensemble.predict_members(X[:3], [0.05, 0.95]).shape
    (3, 2, 100)
    """

    def __init__(
        self,
        estimator: Any = None,
        quantiles: Sequence[float] = DEFAULT_QUANTILES,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.quantiles = quantiles
        self.n_jobs = n_jobs
        self.random_state = random_state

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
        estimator : fitted forest or Pipeline
        X, y, sample_weight : default=None
            What it was fitted on, which gives every leaf its full set of targets. Without
            them, the targets that the forest stored are used, with a warning if it lost some.
        """
        self = cls(estimator)
        self._adopt(estimator)
        check_is_fitted(self.forest_)
        if self.forest_.n_outputs_ != 1:
            raise ValueError("The forest has several targets. Fit one forest for each.")
        columns = Columns.seen_by(estimator)
        if X is not None or y is not None:
            X, y = labelled(X, y)  # type: ignore[arg-type]
            columns.check(X, type(self).__name__)
            weights = as_weights(sample_weight, len(y))
            X = transform(estimator, X)
            self._table = trees.table_from_rows(self.forest_, X, y, weights, verify=True)
        elif isinstance(self.forest_, _QUANTILE_FORESTS):
            self._table = trees.table_from_stored(self.forest_)
        else:
            self._table = trees.table_from_means(self.forest_)
        self._describe(columns, self._table.values)
        return self

    def _adopt(self, estimator: Any) -> None:
        self.estimator_, self.forest_ = estimator, final_step(estimator)
        if not isinstance(self.forest_, FORESTS):
            raise ValueError(
                f"QuantileForestEnsemble needs one of {', '.join(f.__name__ for f in FORESTS)}, "
                f"got {type(self.forest_).__name__}. Use BootstrapEnsemble or ResidualEnsemble."
            )

    def _input_support(self) -> dict[str, bool]:
        return input_support(default_forest() if self.estimator is None else self.estimator)

    def _fit(self, X: Table, y: Floats, weights: Floats | None, params: Params) -> None:
        self._adopt(default_forest() if self.estimator is None else unfitted_copy(self.estimator))
        require_forest_memory(self.forest_.n_estimators, len(y))
        set_seed(self.estimator_, self.random_state)
        if self.forest_.n_jobs is None:
            self.forest_.set_params(n_jobs=self.n_jobs)
        X, params = fit_front(self.estimator_, X, y, params)
        weights = pop_weights(weights, params, len(y))
        state = random.getstate()  # quantile-forest reseeds Python's global generator.
        try:
            self.forest_.fit(X, y, sample_weight=weights, **params)
        except ValueError as error:
            if "could not convert string" not in str(error):
                raise
            raise ValueError(
                f"A forest reads only numbers, and {error}. Encode text and categories in a "
                "Pipeline, or use ResidualEnsemble(), which takes them."
            ) from error
        finally:
            random.setstate(state)
        self._table = trees.table_from_rows(self.forest_, X, y, weights)

    def _place(self, X: Table, params: Params) -> Placement:
        refuse_params(params, self)
        return self._walk(transform(self.estimator_, X))

    def _walk(self, X: Table) -> Placement:
        return Placement(self._table.leaves(trees.apply(self.forest_, X)))

    def _estimate(self, X: Table, request: Request, params: Params) -> Estimates:
        if not isinstance(self.forest_, _QUANTILE_FORESTS):
            placement = self._place(X, params)
            estimates = self._read(placement, request, None)
            if request.point:
                estimates.point = self._table.means(placement.leaves, self.forest_).mean(axis=1)
            return estimates

        X, estimates = transform(self.estimator_, X), Estimates()
        if request.members:
            estimates = self._read(self._walk(X), Request(members=request.members), None)
        if asked := [*request.baseline, *[0.5] * request.point]:
            # Its predict takes the length of X, which a sparse matrix does not have.
            own = self.forest_.predict(X.toarray() if hasattr(X, "toarray") else X, asked, **params)
            columns = as_floats(own).reshape(X.shape[0], len(asked)).T
            estimates.baseline = dict(zip(request.baseline, columns, strict=False))
            estimates.point = columns[-1] if request.point else None
        return estimates
