"""The call shape of MAPIE 1.6's cross-conformal CQR."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from ..conformal.cross_fitting import CrossFit, make_folds
from ..conformal.cross_points import Points
from ..families.base import Rule
from ..scores.methods import as_rule
from ..support.aliases import Floats, Params, Seed, Table
from ..support.compat import mapie_cqr_is_per_side
from ..support.settings import alphas_from_confidence
from ..tables.columns import Columns
from ..tables.labelled import as_weights, labelled
from .base import BaseRegressor, State, warn_unused


@dataclass(frozen=True, kw_only=True)
class CrossState(State, stored_as="CrossState"):
    """A fitted cross-conformal regressor."""

    points: Points
    #: What `symmetric_correction=None` means.
    symmetric: bool

    def predict(
        self, X: Table, *, aggregate: str | None, per_side: bool, allow_infinite: bool
    ) -> tuple[Floats, Floats]:
        """Return the points and the intervals."""
        intervals = self.calibration.intervals(X, per_side, allow_infinite)
        return self.points.predict(X, aggregate), intervals


class CrossConformalizedQuantileRegressor(
    BaseRegressor, stored_as="CrossConformalizedQuantileRegressor"
):
    """Fit and calibrate on the same rows, by cross-validation or out-of-bag trees.

    Only "plus" and "minmax" over folds have a proved guarantee, and it is weaker than a
    split's: about 1 - 2 alpha. All modes are observed to cover about 1 - alpha or more.

    Parameters
    ----------
    estimator : regressor, Pipeline or ensemble, default=None
        A plain model is wrapped in the ensemble that suits it. The default is MAPIE's
        `QuantileRegressor()` for "quantile", and otherwise a `QuantileForestEnsemble`.
    confidence_level : float or list of float, default=0.9
    conformity_score : str or score, default="quantile"
        Any method of `ConformalizedQuantileRegressor`, or one of MAPIE's two CQR scores.
    method : {"plus", "minmax", "base"}, default="plus"
        "plus" takes quantiles of the intervals that each row's held-out model and score give.
        "minmax" takes the widest of those models' intervals at one cutoff. "base" applies
        that cutoff to a model of all rows, and predicts fastest.
    cv : int, splitter or "oob", default=5
        Shuffled folds, -1 for leave-one-out, or a splitter that holds each row out once.
        "oob" fits a forest or a `ResidualEnsemble` once, and uses its out-of-bag trees.
    n_jobs : int, default=None
        Workers to fit with and threads to predict with. It changes no result.
    verbose : int, default=0
        Show a progress bar.
    random_state : int or RandomState, default=None
        Seeds the folds, and the estimator unless it has its own seed.
    central_estimator : regressor, default=None
        A separate model for the point predictions.
    fit_central_estimator : bool, default=True
        If False, `central_estimator` is fitted already.

    Attributes
    ----------
    ensembles_ : list
        The fitted ensemble of each fold, or the single one with `cv="oob"`.
    ensemble_ : the ensemble of all rows, with `method="base"` or `cv="oob"`.
    conformity_scores_ : ndarray of shape (3, n_samples)

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = CrossConformalizedQuantileRegressor(conformity_score="uacqr-p", cv="oob")
    >>> y_pred, y_pis = model.fit_conformalize(X[:400], y[:400]).predict_interval(X[400:])
    >>> y_pis.shape
    (42, 2, 1)
    """

    _mapie_default: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        estimator: Any = None,
        confidence_level: float | Iterable[float] = 0.9,
        conformity_score: Any = "quantile",
        method: str = "plus",
        cv: Any = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
        central_estimator: Any = None,
        fit_central_estimator: bool | None = True,
    ) -> None:
        self.estimator = estimator
        self.confidence_level = confidence_level
        self.conformity_score = conformity_score
        self.method = method
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.central_estimator = central_estimator
        self.fit_central_estimator = fit_central_estimator

    def _settings(self) -> tuple[Rule, tuple[Fraction, ...]]:
        if self.method not in ("plus", "minmax", "base"):
            raise ValueError(
                f"Invalid method: {self.method!r}. Choose 'plus', 'minmax' or 'base'. In this "
                "class, a method such as 'uacqr-p' goes in conformity_score."
            )
        from_mapie = mapie_cqr_is_per_side(self.conformity_score) is not None
        rule = as_rule("quantile" if from_mapie else self.conformity_score)
        return rule, alphas_from_confidence(self.confidence_level)

    def _calibrating_step(self) -> str:
        return "fit_conformalize"

    def fit_conformalize(
        self,
        X: Table,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        fit_params: Params | None = None,
        predict_params: Params | None = None,
    ) -> "CrossConformalizedQuantileRegressor":
        """Fit and calibrate afresh.

        Parameters
        ----------
        X, y : all labelled rows.
        groups : array-like of shape (n_samples,), default=None
            Passed to the splitter, such as `GroupKFold`, as in MAPIE.
        fit_params, predict_params : dict, default=None
            Passed to the estimator's `fit` and `predict`.
        """
        out_of_bag = isinstance(self.cv, str) and self.cv == "oob"
        if out_of_bag and groups is not None:
            raise ValueError("cv='oob' cannot keep groups together. Use cv=GroupKFold().")
        ensemble = self._new_ensemble(*((self.n_jobs, self.verbose) if out_of_bag else (None, 0)))
        X, y = labelled(X, y)
        params = dict(fit_params or {})
        weights = as_weights(params.pop("sample_weight", None), len(y))
        fit = CrossFit(
            *(X, y, weights, params, dict(predict_params or {}), ensemble, *self._settings()),
            central_estimator=self.central_estimator,
            fit_central=bool(self.fit_central_estimator),
            n_jobs=self.n_jobs,
        )
        calibration: Any
        if out_of_bag:
            calibration, points = fit.out_of_bag(self.method)
        else:
            folds = make_folds(self.cv, X, y, groups, self.random_state)
            calibration, points = fit.by_folds(self.method, folds, self.verbose)
        single = calibration.method.reader.ensemble if points.losses is None else None
        symmetric = not mapie_cqr_is_per_side(self.conformity_score)
        self._state = CrossState(
            single, Columns.of(X), calibration, points=points, symmetric=symmetric
        )
        return self

    def fit(
        self, X: Table, y: ArrayLike, groups: ArrayLike | None = None, **fit_params: Any
    ) -> "CrossConformalizedQuantileRegressor":
        """Call `fit_conformalize`, for tools such as `GridSearchCV` that call `fit`."""
        return self.fit_conformalize(X, y, groups, fit_params)

    def predict_interval(
        self,
        X: Table,
        aggregate_point_predictions: str | None = "auto",
        minimize_interval_width: bool = False,
        allow_infinite_bounds: bool = False,
        *,
        symmetric_correction: bool | None = None,
    ) -> tuple[Floats, Floats]:
        """Predict points and intervals. For a Dask DataFrame, both are lazy Dask arrays.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
        aggregate_point_predictions : str or None, default="auto"
            How the folds' points combine: "mean", "median" or "pinball_weighted_mean", which
            "auto" means. With "base" or "oob" there is one model: "auto" or None.
        minimize_interval_width : bool, default=False
            Does nothing, and warns.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when the rows are too few.
        symmetric_correction : bool, default=None
            False calibrates each end alone, for half the misses. None is True, unless the
            score is MAPIE's `QuantileRegressionScore`.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
        y_pis : ndarray of shape (n_samples, 2, n_levels)
        """
        state: Any = self._calibrated("predict_interval")
        warn_unused(minimize_interval_width=minimize_interval_width)
        state.points.check(aggregate_point_predictions)
        predict = partial(
            state.predict,
            aggregate=aggregate_point_predictions,
            per_side=not (
                state.symmetric if symmetric_correction is None else symmetric_correction
            ),
            allow_infinite=allow_infinite_bounds,
        )
        return self._predict(state, predict, X)

    def predict(self, X: Table, aggregate_point_predictions: str | None = "auto") -> Floats:
        """Return the point predictions, of shape (n_samples,)."""
        state: Any = self._calibrated("predict")
        state.points.check(aggregate_point_predictions)
        predict = partial(state.points.predict, aggregate=aggregate_point_predictions)
        return self._predict(state, predict, X, points=True)

    def reset(self) -> "CrossConformalizedQuantileRegressor":
        """Forget the fit."""
        self._state = None
        return self

    @property
    def is_fitted_and_conformalized(self) -> bool:
        """Whether `fit_conformalize` has been called, as in MAPIE."""
        return self._state is not None

    @property
    def ensembles_(self) -> list[Any]:
        """The fitted ensemble of each fold, or the single one with `cv="oob"`."""
        calibration = self._calibrated("ensembles_").calibration
        return [m.reader.ensemble for m in getattr(calibration, "folds", [calibration.method])]

    def _default_intervals(self, X: Table, groups: Any) -> tuple[Floats, Floats]:
        if groups is not None:
            raise ValueError("Coverage per group needs ConformalizedQuantileRegressor.")
        return self.predict_interval(X)
