"""The split conformal regressor with the interface of MAPIE 1.x."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from numpy.typing import ArrayLike

from mapie_uacqr.data.tables.validation import time_unit_of
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.methods.base import Method
from mapie_uacqr.models.fitting import weighted_sample
from mapie_uacqr.regressors.base import finalize_prediction
from mapie_uacqr.regressors.checks import validate_prediction_rows
from mapie_uacqr.regressors.results.dask_frames import takes_dask
from mapie_uacqr.regressors.split import SplitRegressor
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.scores.methods import as_method
from mapie_uacqr.utils.aliases import Floats, Params, Seed, Table, YRange
from mapie_uacqr.utils.settings import alphas_from_confidence


class ConformalizedQuantileRegressor(SplitRegressor, stored_as="ConformalizedQuantileRegressor"):
    """MAPIE 1.x's `ConformalizedQuantileRegressor`, with a choice of method and any model.

    Parameters
    ----------
    estimator : regressor, Pipeline, ensemble or list, default=None
        A plain model is wrapped in the ensemble that suits it. The default is MAPIE's linear
        model for "quantile", and otherwise a `QuantileForestEnsemble`. With `prefit`, it can
        be any object with `predict`, a list [lower, upper, median], or a list of such lists.
    confidence_level : float or list of float, default=0.9
        The proportion of new targets that the intervals should cover. A list gives several
        intervals.
    prefit : bool, default=False
        Whether `estimator` is fitted already. If so, skip `fit`. If it lacks the quantiles or
        ensemble members that the method needs, a forest learns them from half of the calibration
        rows, and the other half sets the threshold.
    method : str or score, default="quantile"
        "quantile" (MAPIE's CQR), "cqr", "cqr-r", "cqr-m", "dcp", "uacqr-s" or "uacqr-p".
        "auto" lets held-out rows choose among "uacqr-p", "uacqr-s" and "cqr".
    randomized : bool, default=False
        Draw each row's threshold so that coverage is exactly the level, not at least the level.
    n_jobs : int, default=None
        Workers to fit with and threads to predict with. It changes no result.
    random_state : int or RandomState, default=None
        Seeds the randomized thresholds, the split for a prefit model, and the estimator unless it
        has its own seed.
    verbose : int, default=0
        Show the progress of long fits.
    y_range : (lower, upper) or "auto", default=None
        The values that the target can take, with None for an open end. No prediction leaves them.
        "auto" learns them: a floor at zero, a smallest or largest value that many targets equal,
        and whole numbers. None is "auto" for a `ResidualEnsemble`, and so for boosters, point
        models and trained models. (None, None) learns nothing.

    Attributes
    ----------
    y_range_ : (lower, upper)
        The range to which predictions are clipped, given or learned. None is an open end.
    whole_numbers_ : bool
        Whether bounds and quantiles are whole numbers.
    ensemble_ : ensemble
        The fitted ensemble. For a quantile booster under UACQR, it has `n_members`, `quantiles_`,
        `estimators_[member][quantile]`, and the booster's fitted copies in `boosters_`. These
        models predict a standardized y if the location or the scale of y is too extreme for
        float32.
    estimators_ : list
        The models of the lower quantile, the upper quantile and the median, as in MAPIE.
    single_estimator_ : regressor
        The model of the median.
    method_ : str
        The name of the method that was calibrated. With `method="auto"`, the winner.
    method_scores_ : DataFrame
        With `method="auto"`, each candidate's `interval_score` on the `n_rows` held-out rows that
        chose the method. It is empty if no choice was made.
    groups_ : tuple or None
        The labels of the groups that were calibrated separately.
    conformity_scores_, conformity_scores : ndarray of shape (3, n_samples)
        The scores of the lower end, of the upper end, and their maximum. With several levels,
        the shape is (3, n_samples, n_levels).
    n_calib_samples : int
        The number of calibration rows.
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import ConformalizedQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = ConformalizedQuantileRegressor(method="uacqr-p", random_state=0)
    >>> model = model.fit(X[:200], y[:200]).conformalize(X[200:400], y[200:400])
    >>> y_pred, y_pis = model.predict_interval(X[400:])
    >>> y_pred.shape, y_pis.shape
    ((42,), (42, 2, 1))
    >>> list(model.predict_frame(X[400:]).columns)
    ['prediction', 'lower_0.9', 'upper_0.9']
    >>> model.predict_quantiles(X[400:], [0.25, 0.5, 0.75]).shape
    (42, 3)
    """

    def __init__(
        self,
        estimator: Any = None,
        confidence_level: float | Iterable[float] = 0.9,
        prefit: bool = False,
        method: str | IntervalScore = "quantile",
        randomized: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        y_range: YRange = None,
    ) -> None:
        self.estimator = estimator
        self.confidence_level = confidence_level
        self.prefit = prefit
        self.method = method
        self.randomized = randomized
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.y_range = y_range

    def _method_and_alphas(self) -> tuple[Method, tuple[Fraction, ...]]:
        return as_method(self.method), alphas_from_confidence(self.confidence_level)

    @property
    def _is_prefit(self) -> bool:
        return self.prefit

    def fit(
        self,
        X_train: Table,
        y_train: ArrayLike,
        fit_params: Params | None = None,
        *,
        clusters: ArrayLike | None = None,
    ) -> "ConformalizedQuantileRegressor":
        """Fit the ensemble afresh, which discards any calibration.

        Parameters
        ----------
        X_train : table of shape (n_samples, n_features)
            The features of the training rows.
        y_train : array-like of shape (n_samples,)
            Their targets.
        fit_params : dict, default=None
            Passed to the estimator's `fit`. `sample_weight` also reaches a Pipeline's last step.
        clusters : array-like of shape (n_samples,), default=None
            Cluster IDs of rows that belong together, such as a patient's visits. Internal folds and
            bootstrap samples keep each cluster whole.

        Returns
        -------
        self : object
            The fitted regressor.
        """
        if self.prefit:
            raise ValueError(
                "The fit method must be skipped when the prefit parameter is set to True. "
                "Call conformalize directly."
            )
        target = Target.from_y_range(self.y_range, time_unit_of(y_train))
        X, y = target.validate_X_y(X_train, y_train)
        sample = weighted_sample(self.estimator, X, y, fit_params or {}, clusters)
        self._state = self._fit_state(sample, target)
        return self

    @property
    def _mapie_quantile_regressor(self) -> "ConformalizedQuantileRegressor":
        """This regressor, so that MAPIE 1.x code can read `_mapie_quantile_regressor.estimators_`.

        MAPIE keeps its fitted models in an inner regressor of that name.
        """
        return self

    def conformalize(
        self,
        X_conformalize: Table,
        y_conformalize: ArrayLike,
        predict_params: Params | None = None,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> "ConformalizedQuantileRegressor":
        """Calibrate on rows that the estimator has not seen, replacing any earlier calibration.

        Parameters
        ----------
        X_conformalize : table of shape (n_samples, n_features)
            The features of the calibration rows.
        y_conformalize : array-like of shape (n_samples,)
            Their targets.
        predict_params : dict, default=None
            Passed to the estimator's `predict`, here and in every later prediction. A parameter
            with one value per row, such as an exposure, applies to these rows only: pass the new
            rows' values when predicting.
        groups : array-like of shape (n_samples,), default=None
            Group labels. Each group is calibrated separately, and gets the guarantee for itself.
        likelihood_ratio : array-like of shape (n_samples,), default=None
            For covariate shift: the density of X in the new population divided by its density in
            the calibration population, up to a constant factor.
        clusters : array-like of shape (n_samples,), default=None
            Cluster IDs of rows that belong together, such as a patient's visits. Each cluster
            counts once, and the guarantee is for a row of a new cluster.

        Returns
        -------
        self : object
            The calibrated regressor.
        """
        self._conformalize(
            X_conformalize,
            y_conformalize,
            predict_params,
            groups=groups,
            likelihood_ratio=likelihood_ratio,
            clusters=clusters,
        )
        return self

    @takes_dask
    def predict_interval(
        self,
        X: Table,
        minimize_interval_width: bool = False,
        allow_infinite_bounds: bool = False,
        symmetric_correction: bool | None = None,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        predict_params: Params | None = None,
    ) -> tuple[Floats, Floats]:
        """Return point predictions and intervals, as lazy Dask arrays for a Dask DataFrame.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        minimize_interval_width : bool, default=False
            Give each row its shortest interval, in place of one with equal tails. The guarantee
            is the same. With the method "quantile" it does nothing, as in MAPIE, and warns.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when calibration rows are too few.
        symmetric_correction : bool, default=None
            True is one threshold for both ends. False calibrates each end separately, at half the
            miscoverage rate. None is False for "quantile", as in MAPIE, and True for other methods.
        groups : array-like of shape (n_samples,), default=None
            Each row's group label, if `conformalize` had groups.
        likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's likelihood ratio, if `conformalize` had ratios.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The point predictions.
        y_pis : ndarray of shape (n_samples, 2, n_levels)
            The lower bounds in `y_pis[:, 0]`, and the upper bounds in `y_pis[:, 1]`.
        """
        by_row = {"groups": groups, "likelihood_ratio": likelihood_ratio}
        state = self._calibrated_state("predict_interval")
        calibration = state.calibration
        if symmetric_correction is None:
            symmetric_correction = not calibration.fitted.method.follows_mapie
        if minimize_interval_width:
            calibration = calibration.shortest(
                "minimize_interval_width", per_side=not symmetric_correction
            )
        prediction = calibration.predict(
            validate_prediction_rows(state, self._regressor_info(), X, predict_params, **by_row),
            groups=groups,
            ratios=likelihood_ratio,
            per_side=not symmetric_correction,
            allow_infinite=allow_infinite_bounds,
        )
        return finalize_prediction(state, prediction, allow_infinite=allow_infinite_bounds)

    @takes_dask
    def predict(self, X: Table, *, predict_params: Params | None = None) -> Floats:
        """Return point predictions, as a lazy Dask array for a Dask DataFrame.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The point predictions.
        """
        state = self._calibrated_state("predict")
        batch = validate_prediction_rows(state, self._regressor_info(), X, predict_params)
        return state.target.clip_predictions(state.calibration.fitted.points(batch))

    @takes_dask
    def predict_frame(
        self,
        X: Table,
        minimize_interval_width: bool = False,
        allow_infinite_bounds: bool = False,
        symmetric_correction: bool | None = None,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        predict_params: Params | None = None,
    ) -> Any:
        """Return point predictions and intervals as a data frame with named columns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        minimize_interval_width, allow_infinite_bounds, symmetric_correction : optional
            As in `predict_interval`.
        groups, likelihood_ratio, predict_params : optional
            As in `predict_interval`.

        Returns
        -------
        frame : DataFrame of shape (n_samples, 1 + 2 * n_levels)
            `prediction`, then `lower_0.9` and `upper_0.9` for each confidence level. The frame is
            polars or Dask if X is, and otherwise pandas, with the index of X.
        """
        return self._predict_as_frame(
            X,
            minimize_interval_width=minimize_interval_width,
            allow_infinite_bounds=allow_infinite_bounds,
            symmetric_correction=symmetric_correction,
            groups=groups,
            likelihood_ratio=likelihood_ratio,
            predict_params=predict_params,
        )

    def _predict_points_and_intervals(self, X: Table, **options: Any) -> tuple[Floats, Floats]:
        return self.predict_interval(X, **options)
