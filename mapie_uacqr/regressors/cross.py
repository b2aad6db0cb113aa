"""The cross-conformal regressor, with the interface of MAPIE 1.6's cross-conformal CQR."""

from collections.abc import Iterable
from fractions import Fraction
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.cross.calibration import CrossCalibration
from mapie_uacqr.conformal.cross.fitting import CrossFit
from mapie_uacqr.conformal.cross.folds import make_folds, restrict_folds
from mapie_uacqr.conformal.plausibility import Probe, check_batch_independence
from mapie_uacqr.data.rows.splitter import Fold
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import check_index_order, take_params, time_unit_of
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.registry import Auto
from mapie_uacqr.models.fitting import weighted_sample
from mapie_uacqr.models.wrappers import has_frozen_model
from mapie_uacqr.regressors.base import BaseRegressor, finalize_prediction, quantile_models
from mapie_uacqr.regressors.checks import offset_names, snapshot_settings, validate_prediction_rows
from mapie_uacqr.regressors.results.dask_frames import takes_dask
from mapie_uacqr.regressors.state import CrossState
from mapie_uacqr.scores.methods import as_method
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Seed, Table, YRange
from mapie_uacqr.utils.compat import mapie_cqr_is_per_side
from mapie_uacqr.utils.settings import alphas_from_confidence, equal_tail_quantiles
from mapie_uacqr.utils.user_warnings import warn_user

#: How many consecutive rows are predicted again after fitting, to check that a row's prediction
#: does not depend on other rows of its batch. Too few can miss lagged features in a table of many
#: interleaved series, and too many slow down the fit.
_MAX_PROBE_ROWS = 20_000
#: The calls that need held-out calibration rows. The cross-conformal regressor has none, so it
#: raises an error for these that points the user to the split conformal regressor.
_SPLIT_ONLY_CALLS = (
    "predict_quantiles",
    "predict_cdf",
    "predict_totals",
    "update",
    "stream_status",
)


class _SplitOnlyError(ValueError, AttributeError):
    """Raised when a cross-conformal regressor is asked for a call that needs held-out rows.

    An example is `predict_cdf`. It is also an `AttributeError`, so that `hasattr` returns False.
    """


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
        The proportion of new targets that the intervals should cover. A list gives several
        intervals.
    conformity_score : str or score, default="quantile"
        Any method of `ConformalizedQuantileRegressor`, or one of MAPIE's two CQR scores.
    method : {"plus", "minmax", "base"}, default="plus"
        "plus" takes quantiles of the intervals that each row's held-out model and score give.
        "minmax" takes the widest of those models' intervals at one threshold. "base" applies
        that threshold to a model of all rows, and predicts fastest.
    cv : int, splitter or "oob", default=5
        Shuffled folds, -1 for leave-one-out, or a splitter. One that does not hold each row out
        exactly once is outside the proof, and warns. "oob" fits a forest or a `ResidualEnsemble`
        once, and uses its out-of-bag trees.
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
    y_range : (lower, upper) or "auto", default=None
        The values that the target can take: see `ConformalizedQuantileRegressor`.

    Attributes
    ----------
    ensembles_ : list
        The fitted ensemble of each fold, or the single one with `cv="oob"`.
    ensemble_ : ensemble
        The ensemble of all rows, with `method="base"` or `cv="oob"`.
    estimators_ : dict
        For each level, the folds' models of its "lower" and its "upper" quantile.
    central_estimators_ : list
        Each fold's model of the median, or its `central_estimator`.
    alpha : list of float
        Each level's miscoverage rate. As strings, these rates are the keys of the dicts.
    quantiles, pinball_losses : dict
        Each level's quantiles, and each fold's pinball loss at them.
    is_fitted, is_conformalized, is_fitted_and_conformalized : bool
        Whether `fit_conformalize` has been called.
    conformity_scores_, conformity_scores, n_calib_samples : fitted
        As in MAPIE, and as in `ConformalizedQuantileRegressor`.
    y_range_, whole_numbers_, n_features_in_, feature_names_in_ : fitted
        As in `ConformalizedQuantileRegressor`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mapie_uacqr import CrossConformalizedQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = CrossConformalizedQuantileRegressor(conformity_score="uacqr-p", cv="oob")
    >>> y_pred, y_pis = model.fit_conformalize(X[:400], y[:400]).predict_interval(X[400:])
    >>> y_pis.shape
    (42, 2, 1)
    """

    _mapie_default_params: ClassVar[dict[str, Any]] = {}
    _calibrating_step = "fit_conformalize"
    #: Declares to scikit-learn's metadata routing that `fit` accepts `sample_weight`, which is
    #: hidden in `**fit_params`.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"sample_weight": None}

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
        y_range: YRange = None,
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
        self.y_range = y_range

    # Hide `__getattr__` from type checkers, which would otherwise accept any misspelled attribute
    # of this class.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _SPLIT_ONLY_CALLS:
                raise _SplitOnlyError(
                    f"{name} needs held-out calibration rows, and {type(self).__name__} fits on "
                    "all its rows. Use the split regressor, ConformalizedQuantileRegressor."
                )
            # Python also calls `__getattr__` when a property raises `NotFittedError`, which is an
            # `AttributeError`. Repeat the normal lookup, so that the user sees that original error.
            return super().__getattribute__(name)

    def _method_and_alphas(self) -> tuple[Method, tuple[Fraction, ...]]:
        if self.method not in ("plus", "minmax", "base"):
            raise ValueError(
                f"Invalid method: {self.method!r}. Choose 'plus', 'minmax' or 'base'. In this "
                "class, a method such as 'uacqr-p' goes in conformity_score."
            )
        from_mapie = mapie_cqr_is_per_side(self.conformity_score) is not None
        conformal_method = as_method("quantile" if from_mapie else self.conformity_score)
        if isinstance(conformal_method, Auto):
            raise ValueError(
                "'auto' needs rows that choose the method and do not set its threshold, and here "
                "every row sets it. Use 'uacqr-p', or ConformalizedQuantileRegressor."
            )
        return conformal_method, alphas_from_confidence(self.confidence_level)

    def fit_conformalize(
        self,
        X: Table,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        fit_params: Params | None = None,
        predict_params: Params | None = None,
        *,
        clusters: ArrayLike | None = None,
    ) -> "CrossConformalizedQuantileRegressor":
        """Fit and calibrate afresh. As in MAPIE, a second call without `reset` warns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the labelled rows.
        y : array-like of shape (n_samples,)
            Their targets.
        groups : array-like of shape (n_samples,), default=None
            Passed to the splitter, such as `GroupKFold`, as in MAPIE.
        fit_params, predict_params : dict, default=None
            Passed to the estimator's `fit` and `predict`.
        clusters : array-like of shape (n_samples,), default=None
            Cluster IDs of rows that belong together, such as a patient's visits. Folds and
            bootstrap samples keep each cluster whole, and each cluster counts once, so that the
            coverage is that of a new cluster.

        Returns
        -------
        self : object
            The fitted and calibrated regressor.
        """
        state = self._new_state(X, y, groups, fit_params or {}, predict_params or {}, clusters)
        if self._state is not None:
            warn_user(
                "fit_conformalize was already called; conformity scores from the previous fit will "
                "be discarded. Call reset() first to say that you mean it."
            )
        self._state = state
        return self

    def _make_folds(self, sample: Sample, groups: Any, rows: Ints) -> list[Fold]:
        """Return the cross-validation folds of the rows of `sample` at the positions `rows`.

        `rows` may leave out rows of weight zero. The returned folds hold positions within `rows`.
        """
        if len(rows) == sample.n_rows:
            return make_folds(self.cv, sample, groups, self.random_state)
        if self.cv is None or isinstance(self.cv, str | Integral):
            kept, kept_groups = (
                sample.take(rows),
                None if groups is None else np.asarray(groups)[rows],
            )
            return make_folds(self.cv, kept, kept_groups, self.random_state)
        # A user's splitter may list fixed row positions, so split the whole table first, and only
        # then drop from each fold the rows of weight zero.
        return restrict_folds(make_folds(self.cv, sample, groups, self.random_state), rows)

    def _new_state(
        self, X: Table, y: ArrayLike, groups: Any, fit_params: Params, params: Params, clusters: Any
    ) -> CrossState:
        """Fit and calibrate by folds or out-of-bag, and return the state without assigning it."""
        conformal_method, alphas = self._method_and_alphas()
        target = Target.from_y_range(self.y_range, time_unit_of(y))
        X, y = target.validate_X_y(X, y)
        if has_frozen_model(self.estimator):
            warn_user(
                "A frozen model is not refitted without each fold. If it has seen these rows, "
                "the intervals will be too narrow. Unwrap it from FrozenEstimator, or calibrate it "
                "on new rows with ConformalizedQuantileRegressor(prefit=True)."
            )
        check_index_order(X, {"groups": groups} | params)
        sample = weighted_sample(self.estimator, X, y, fit_params, clusters)
        params = self._offset_params(sample) | params
        is_bagged = isinstance(self.cv, str) and self.cv == "oob"
        if is_bagged and groups is not None:
            raise ValueError(
                "cv='oob' cannot keep groups together. Pass them as clusters. If they are weights, "
                "pass them by name as sample_weight."
            )

        rows = np.arange(len(y))
        # Drop the rows of sample weight zero, so that they affect neither fit nor calibration. The
        # score "quantile" with folds keeps them, to match MAPIE, which calibrates on them.
        if sample.weights is not None and (is_bagged or not conformal_method.follows_mapie):
            rows = np.flatnonzero(sample.weights)
        if is_bagged:
            recipe = self._make_recipe(X, self.n_jobs, self.verbose, bagged=True)
        else:
            # The folds are fitted in parallel, so each fold's ensemble gets a single worker.
            recipe = self._make_recipe(X, n_jobs=None, verbose=0)
        cross_fit = CrossFit(
            sample=sample if len(rows) == len(y) else sample.take(rows),
            predict_params=take_params(params, rows, len(y)),
            recipe=recipe,
            method=conformal_method,
            alphas=alphas,
            mode=self.method,
            central_estimator=self.central_estimator,
            fit_central=bool(self.fit_central_estimator),
            n_jobs=self.n_jobs,
        )
        calibration: CrossCalibration
        if is_bagged:
            calibration = cross_fit.out_of_bag()
        else:
            calibration = cross_fit.by_folds(self._make_folds(sample, groups, rows), self.verbose)
        ensemble = calibration.fitted.ensemble
        seen = SeenTargets.from_targets(cross_fit.sample.y, cross_fit.sample.clusters)
        target = target.with_seen_targets(
            seen, self.y_range, by_default=ensemble.traits.learns_range
        )
        probe_batch = Batch(X, params).take(slice(_MAX_PROBE_ROWS))
        probe = Probe.from_batch(
            probe_batch, y[:_MAX_PROBE_ROWS], calibration.fitted.points(probe_batch)
        )
        check_batch_independence(calibration.fitted.points, probe)
        return CrossState(
            columns=ensemble.fitted_columns,
            target=target.with_leeway(probe.y, probe.points),
            settings=snapshot_settings(self._regressor_info().settings),
            calibration=calibration,
            offsets=offset_names(params, len(y)),
            symmetric=not mapie_cqr_is_per_side(self.conformity_score),
        )

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        clusters: ArrayLike | None = None,
        **fit_params: Any,
    ) -> "CrossConformalizedQuantileRegressor":
        """Do what `fit_conformalize` does, for tools such as `GridSearchCV` that call `fit`.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the labelled rows.
        y : array-like of shape (n_samples,)
            Their targets.
        groups, clusters : array-like of shape (n_samples,), default=None
            As in `fit_conformalize`.
        **fit_params : dict
            Passed to the estimator's `fit`.

        Returns
        -------
        self : object
            The fitted and calibrated regressor.
        """
        self._state = self._new_state(X, y, groups, fit_params, {}, clusters)
        return self

    @takes_dask
    def predict_interval(
        self,
        X: Table,
        aggregate_point_predictions: str | None = "auto",
        minimize_interval_width: bool = False,
        allow_infinite_bounds: bool = False,
        *,
        symmetric_correction: bool | None = None,
        predict_params: Params | None = None,
    ) -> tuple[Floats, Floats]:
        """Return point predictions and intervals, as lazy Dask arrays for a Dask DataFrame.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        aggregate_point_predictions : str or None, default="auto"
            How the folds' point predictions are combined: "mean", "median" or
            "pinball_weighted_mean", which "auto" means. With "base" or "oob" there is one model:
            "auto" or None.
        minimize_interval_width : bool, default=False
            Give each row its shortest interval, in place of one with equal tails. With the score
            "quantile", divide the miscoverage rate between the two ends in the same way for all
            rows, as MAPIE does.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when the rows are too few.
        symmetric_correction : bool, default=None
            False calibrates each end separately, at half the miscoverage rate. None is True, unless
            the score is MAPIE's `QuantileRegressionScore`.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The point predictions.
        y_pis : ndarray of shape (n_samples, 2, n_levels)
            The lower bounds in `y_pis[:, 0]`, and the upper bounds in `y_pis[:, 1]`.
        """
        state = self._calibrated_state("predict_interval")
        if symmetric_correction is None:
            symmetric_correction = state.symmetric
        calibration = state.calibration
        as_in_mapie = minimize_interval_width and calibration.fitted.method.follows_mapie
        if as_in_mapie and symmetric_correction:
            raise ValueError(
                "As in MAPIE, minimize_interval_width cannot be used with a symmetrical conformity "
                "score. Pass symmetric_correction=False, or use the score 'uacqr-p'."
            )
        if minimize_interval_width and not as_in_mapie:
            calibration = calibration.shortest(
                "minimize_interval_width", per_side=not symmetric_correction
            )
        prediction = calibration.predict(
            validate_prediction_rows(state, self._regressor_info(), X, predict_params),
            aggregate_point_predictions,
            per_side=not symmetric_correction,
            allow_infinite=allow_infinite_bounds,
            minimize_width=as_in_mapie,
        )
        return finalize_prediction(state, prediction, allow_infinite=allow_infinite_bounds)

    @takes_dask
    def predict(
        self,
        X: Table,
        aggregate_point_predictions: str | None = "auto",
        *,
        predict_params: Params | None = None,
    ) -> Floats:
        """Return point predictions, as a lazy Dask array for a Dask DataFrame.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        aggregate_point_predictions : str or None, default="auto"
            As in `predict_interval`.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        y_pred : ndarray of shape (n_samples,)
            The point predictions.
        """
        state = self._calibrated_state("predict")
        batch = validate_prediction_rows(state, self._regressor_info(), X, predict_params)
        points = state.calibration.predict_points(batch, aggregate_point_predictions)
        return state.target.clip_predictions(points)

    @takes_dask
    def predict_frame(
        self,
        X: Table,
        aggregate_point_predictions: str | None = "auto",
        minimize_interval_width: bool = False,
        allow_infinite_bounds: bool = False,
        *,
        symmetric_correction: bool | None = None,
        predict_params: Params | None = None,
    ) -> Any:
        """Return point predictions and intervals as a data frame with named columns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        aggregate_point_predictions, minimize_interval_width, allow_infinite_bounds : optional
            As in `predict_interval`.
        symmetric_correction, predict_params : optional
            As in `predict_interval`.

        Returns
        -------
        frame : DataFrame of shape (n_samples, 1 + 2 * n_levels)
            `prediction`, then `lower_0.9` and `upper_0.9` for each confidence level. The frame is
            polars or Dask if X is, and otherwise pandas, with the index of X.
        """
        return self._predict_as_frame(
            X,
            aggregate_point_predictions=aggregate_point_predictions,
            minimize_interval_width=minimize_interval_width,
            allow_infinite_bounds=allow_infinite_bounds,
            symmetric_correction=symmetric_correction,
            predict_params=predict_params,
        )

    def reset(self) -> "CrossConformalizedQuantileRegressor":
        """Forget the fit.

        Returns
        -------
        self : object
            The unfitted regressor.
        """
        self._state = None
        return self

    def _predict_points_and_intervals(self, X: Table, **options: Any) -> tuple[Floats, Floats]:
        for name in ("groups", "likelihood_ratio"):
            if options.pop(name, None) is not None:
                raise ValueError(f"Calibration by {name} needs ConformalizedQuantileRegressor.")
        return self.predict_interval(X, **options)

    def _calibrated_state(self, step: str) -> CrossState:
        if self._state is None:
            raise self._call_order_error(step)
        return self._state

    @property
    def is_fitted_and_conformalized(self) -> bool:
        """Whether `fit_conformalize` has been called, as in MAPIE."""
        return self._state is not None

    is_fitted = is_conformalized = is_fitted_and_conformalized

    def _alphas_by_key(self) -> dict[str, Fraction]:
        """Return the miscoverage rates, keyed as in MAPIE by strings such as "0.1"."""
        if self._state is None:
            _, alphas = self._method_and_alphas()
        else:
            alphas = self._state.calibration.fitted.alphas
        return {str(float(alpha)): alpha for alpha in alphas}

    @property
    def alpha(self) -> list[float]:
        """The miscoverage rates: one minus each confidence level.

        As strings, such as "0.1", they are the keys of `quantiles`, `estimators_` and
        `pinball_losses`.
        """
        return [float(alpha) for alpha in self._alphas_by_key().values()]

    @property
    def quantiles(self) -> dict[str, Floats]:
        """For each confidence level, the quantile levels that are fitted.

        They are the lower and the upper one, and 0.5 unless there is a `central_estimator`.
        """
        median = [0.5] if self.central_estimator is None else []
        return {
            key: np.array([*equal_tail_quantiles(alpha), *median])
            for key, alpha in self._alphas_by_key().items()
        }

    @property
    def estimators_(self) -> dict[str, dict[str, list[Any]]]:
        """For each confidence level, the folds' models of its "lower" and its "upper" quantile."""
        folds, by_level = self._calibrated_state("estimators_").calibration.folds, {}
        for key, alpha in self._alphas_by_key().items():
            models: dict[str, list[Any]] = {"lower": [], "upper": []}
            for fold in folds:
                lower, upper, _ = quantile_models(fold.ensemble, [alpha])
                models["lower"].append(lower)
                models["upper"].append(upper)
            by_level[key] = models
        return by_level

    @property
    def central_estimators_(self) -> list[Any]:
        """Each fold's model of the median, or its `central_estimator`."""
        calibration = self._calibrated_state("central_estimators_").calibration
        if calibration.central_models:
            return list(calibration.central_models)
        return [quantile_models(fold.ensemble, fold.alphas)[-1] for fold in calibration.folds]

    @property
    def pinball_losses(self) -> dict[str, list[Floats]]:
        """For each confidence level, each fold's pinball losses on its held-out rows.

        There is one loss for each fitted quantile level, as listed in `quantiles`. With `cv="oob"`
        there are no folds, so the lists are empty.
        """
        losses = self._calibrated_state("pinball_losses").calibration.losses
        return {
            key: [fold[[2 * level, 2 * level + 1, -1][: len(quantiles)]] for fold in losses]
            for level, (key, quantiles) in enumerate(self.quantiles.items())
        }

    @property
    def ensemble_(self) -> Any:
        """The fitted ensemble of all rows, with `method="base"` or `cv="oob"`."""
        calibration = self._calibrated_state("ensemble_").calibration
        if calibration.points.losses is not None:
            raise AttributeError("This model has no single ensemble: see ensembles_.")
        return calibration.fitted.ensemble.unwrapped

    @property
    def ensembles_(self) -> list[Any]:
        """The fitted ensemble of each fold, or the single one with `cv="oob"`."""
        return [
            fold.ensemble.unwrapped
            for fold in self._calibrated_state("ensembles_").calibration.folds
        ]
