"""An interval for each of several targets or steps, and a band that holds them all."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from ..calibration.groups import Groups
from ..regressors.base import as_seed, not_fitted
from ..regressors.checks import changed_settings, snapshot, tell_of_changes
from ..regressors.conformalized import ConformalizedQuantileRegressor
from ..regressors.delivery.frames import frame_like, named_columns
from ..regressors.delivery.partitions import by_partition, is_lazy
from ..scores.base import IntervalScore
from ..storage.format import StoredEstimator
from ..support.aliases import Floats, Params, Seed, Table
from ..support.jobs import draw_seeds, lock_of
from ..support.notices import tell
from ..tables.containers import as_table
from .inputs import Targets, estimators_of, ranges_of, trained_models_of
from .state import MultiOutputState, for_each


class MultiOutputConformalRegressor(StoredEstimator, stored_as="MultiOutputConformalRegressor"):
    """A `ConformalizedQuantileRegressor` for each target, or for each step of a forecast.

    Parameters
    ----------
    estimator : regressor, Pipeline, ensemble or list, default=None
        A model of one target, which is copied for each, or a list with one for each target. With
        `prefit`, it is a trained model with an output for each target, or such a list.
    confidence_level : float or list of float, default=0.9
        The share of new values that each target's intervals should hold, or with `joint=True` the
        share of new rows whose targets are all inside.
    prefit : bool, default=False
        Whether `estimator` is fitted already. If so, skip `fit`.
    method : str or score, default="quantile"
        As in `ConformalizedQuantileRegressor`. Start with "uacqr-p".
    randomized : bool, default=False
        Cover each target at exactly the level. It does not apply to joint intervals.
    n_jobs : int, default=None
        Workers and threads for each target in turn. It changes no result.
    random_state : int or RandomState, default=None
        Seeds each target's regressor.
    verbose : int, default=0
        Show the progress of long fits.
    y_range : (lower, upper), "auto", or list of them, default=None
        The values that the targets can take: one setting for all, or a list with one for each.

    Attributes
    ----------
    regressors_ : list of ConformalizedQuantileRegressor
        Each target's own regressor, which also gives its quantiles and its shortest intervals.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.linear_model import Ridge
    >>> from mapie_uacqr import MultiOutputConformalRegressor
    >>> X, Y = make_regression(400, 4, n_targets=3, noise=10, random_state=0)
    >>> model = MultiOutputConformalRegressor(Ridge(), method="uacqr-p", random_state=0)
    >>> model = model.fit(X[:200], Y[:200]).conformalize(X[200:390], Y[200:390])
    >>> Y_pred, band = model.predict_interval(X[390:], joint=True)
    >>> Y_pred.shape, band.shape
    ((10, 3), (10, 3, 2, 1))
    """

    _state: MultiOutputState | None = None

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
        y_range: Any = None,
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

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def _settings_of(self, estimators: list[Any]) -> list[Params]:
        """Return each regressor's. One seed for all has trained models spare the same rows."""
        seed = as_seed(self.random_state)
        shared = self.get_params(deep=False)
        shared["random_state"] = draw_seeds(None, 1)[0] if seed is None else seed
        pairs = zip(estimators, ranges_of(self.y_range, len(estimators)), strict=True)
        return [shared | {"estimator": estimator, "y_range": own} for estimator, own in pairs]

    def _fitted(self, step: str) -> MultiOutputState:
        if self._state is None:
            raise not_fitted(step)
        return self._state

    def _calibrated(self, step: str) -> MultiOutputState:
        if (state := self._state) is None or state.joint is None:
            raise NotFittedError(
                f"Incorrect method order: call conformalize before calling {step}."
            )
        if changed := changed_settings(self.get_params(deep=False), state.settings):
            tell_of_changes(changed, "conformalize" if self.prefit else "fit and conformalize")
        return state

    def fit(
        self,
        X: Table,
        Y: ArrayLike,
        fit_params: Params | None = None,
        *,
        clusters: ArrayLike | None = None,
    ) -> "MultiOutputConformalRegressor":
        """Fit each target's ensemble afresh, which discards any calibration.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the training rows.
        Y : array-like of shape (n_samples, n_targets)
            Their targets.
        fit_params : dict, default=None
            Passed to the estimator's `fit`, for each target.
        clusters : array-like of shape (n_samples,), default=None
            Labels of rows that belong together. Our folds and bags keep them whole.

        Returns
        -------
        self : object
            The fitted regressor.
        """
        X = as_table(X)
        targets = Targets.of(X, Y)

        def fitted(settings: Params, y: Any) -> ConformalizedQuantileRegressor:
            return ConformalizedQuantileRegressor(**settings).fit(
                X, y, fit_params, clusters=clusters
            )

        each = self._settings_of(estimators_of(self.estimator, len(targets.columns)))
        self._state = MultiOutputState(
            regressors=for_each(fitted, each, targets.columns),
            names=targets.names,
            settings=snapshot(self.get_params(deep=False)),
        )
        return self

    def _to_calibrate(self, X: Table, targets: Targets, params: Params) -> MultiOutputState:
        """Return new regressors with today's settings. Only a fit applies a new estimator."""
        settings = snapshot(self.get_params(deep=False))
        if self.prefit:
            models = trained_models_of(self.estimator, len(targets.columns), X, params)
            regressors = [
                ConformalizedQuantileRegressor(**each) for each in self._settings_of(models)
            ]
            return MultiOutputState(regressors=regressors, names=targets.names, settings=settings)
        fit = self._fitted("conformalize")
        targets.check_like(fit.names, len(fit.regressors))
        each = self._settings_of([regressor.estimator for regressor in fit.regressors])
        return MultiOutputState(
            regressors=[
                copy(r).set_params(**own) for r, own in zip(fit.regressors, each, strict=True)
            ],
            names=fit.names or targets.names,
            settings=settings | {"estimator": fit.settings["estimator"]},
        )

    def conformalize(
        self,
        X: Table,
        Y: ArrayLike,
        predict_params: Params | None = None,
        *,
        groups: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> "MultiOutputConformalRegressor":
        """Calibrate each target, and all together, on rows that the estimator has not seen.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the calibration rows.
        Y : array-like of shape (n_samples, n_targets)
            Their targets.
        predict_params : dict, default=None
            Passed to the estimator's `predict`, as in `ConformalizedQuantileRegressor`.
        groups : array-like of shape (n_samples,), default=None
            Labels. Each group is calibrated alone, and gets the guarantee for itself.
        clusters : array-like of shape (n_samples,), default=None
            Labels of rows that belong together. The guarantee is for a row of a new cluster.

        Returns
        -------
        self : object
            The calibrated regressor.
        """
        X = as_table(X)
        targets = Targets.of(X, Y)
        state = self._to_calibrate(X, targets, predict_params or {})
        self._state = state.calibrated(X, targets, predict_params, groups, clusters)
        return self

    def predict_interval(
        self,
        X: Table,
        *,
        joint: bool = False,
        allow_infinite_bounds: bool = False,
        groups: ArrayLike | None = None,
        predict_params: Params | None = None,
    ) -> tuple[Floats, Floats]:
        """Predict points and intervals. For a Dask DataFrame, both are lazy Dask arrays.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        joint : bool, default=False
            Hold all of a row's targets at once, in place of each at the level.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when calibration rows are too few.
        groups : array-like of shape (n_samples,), default=None
            Each row's label, if `conformalize` had groups.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        Y_pred : ndarray of shape (n_samples, n_targets)
            The point predictions.
        Y_pis : ndarray of shape (n_samples, n_targets, 2, n_levels)
            The lower bounds in `Y_pis[:, :, 0]`, and the upper bounds in `Y_pis[:, :, 1]`.
        """
        if is_lazy(X):
            options = {"joint": joint, "allow_infinite_bounds": allow_infinite_bounds}
            method = MultiOutputConformalRegressor.predict_interval
            return by_partition(method, self, X, {"groups": groups}, options, predict_params)
        state, X = self._calibrated("predict_interval"), as_table(X)

        def alone(regressor: ConformalizedQuantileRegressor) -> tuple[Floats, Floats]:
            return regressor.predict_interval(
                X,
                allow_infinite_bounds=allow_infinite_bounds,
                groups=groups,
                predict_params=predict_params,
            )

        if joint:
            if self.randomized:
                tell("Joint intervals are not randomized, and cover at least the level.")
            results = state.band(X, predict_params, groups, allow_infinite=allow_infinite_bounds)
        else:
            results = for_each(alone, state.regressors)
        points, intervals = zip(*results, strict=True)
        return np.stack(points, axis=1), np.stack(intervals, axis=1)

    def predict(self, X: Table, *, predict_params: Params | None = None) -> Floats:
        """Predict points. For a Dask DataFrame, they are a lazy Dask array.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        Y_pred : ndarray of shape (n_samples, n_targets)
            The point predictions.
        """
        if is_lazy(X):
            return by_partition(
                MultiOutputConformalRegressor.predict, self, X, {}, {}, predict_params
            )
        regressors = self._calibrated("predict").regressors
        return np.column_stack(
            for_each(lambda r: r.predict(X, predict_params=predict_params), regressors)
        )

    def predict_frame(
        self,
        X: Table,
        *,
        joint: bool = False,
        allow_infinite_bounds: bool = False,
        groups: ArrayLike | None = None,
        predict_params: Params | None = None,
    ) -> Any:
        """Predict points and intervals as named columns.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        joint, allow_infinite_bounds : bool, default=False
            As in `predict_interval`.
        groups : array-like of shape (n_samples,), default=None
            As in `predict_interval`.
        predict_params : dict, default=None
            As in `predict_interval`.

        Returns
        -------
        frame : DataFrame of shape (n_samples, n_targets * (1 + 2 * n_levels))
            For a target "sales": `sales_prediction`, then `sales_lower_0.9` and `sales_upper_0.9`
            for each level. Targets without names are `y0`, `y1` and so on.
        """
        options = {"joint": joint, "allow_infinite_bounds": allow_infinite_bounds}
        if is_lazy(X):
            method = MultiOutputConformalRegressor.predict_frame
            return by_partition(method, self, X, {"groups": groups}, options, predict_params)
        points, intervals = self.predict_interval(
            X, groups=groups, predict_params=predict_params, **options
        )
        state, columns = self._fitted("predict_frame"), dict[str, Floats]()
        assert state.joint is not None
        names = [str(name) for name in state.names or (f"y{at}" for at in range(points.shape[1]))]
        if len(set(names)) < len(names):
            raise ValueError(
                f"The targets {names} would share columns of the frame. Give each target a name "
                "of its own."
            )
        for at, name in enumerate(names):
            own = named_columns(points[:, at], intervals[:, at], state.joint.alphas)
            columns |= {f"{name}_{part}": values for part, values in own.items()}
        return frame_like(X, columns)

    def update(
        self,
        X: Table,
        Y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        window: int | None = None,
        gamma: float | None = None,
        predict_params: Params | None = None,
    ) -> "MultiOutputConformalRegressor":
        """Follow a drift with new labelled rows, some of whose targets may still be missing.

        Each target takes the rows in which it is known, and the joint intervals take the rows in
        which all are. A value that is passed twice counts twice.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the new rows, one or many.
        Y : array-like of shape (n_samples, n_targets)
            Their targets, with NaN for those that are not known yet.
        groups : array-like of shape (n_samples,), default=None
            Each row's label, if `conformalize` had groups.
        window : int, default=None
            How many of the latest scores to keep, as in `ConformalizedQuantileRegressor`.
        gamma : float, default=None
            The step of the level for each row, as there.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        self : object
            The updated regressor.
        """
        X = as_table(X)
        targets = Targets.of(X, Y, allow_missing=True)
        if groups is not None:
            Groups.of(groups, X.shape[0])
        with lock_of(self):
            state = self._calibrated("update")
            targets.check_like(state.names, len(state.regressors))
            self._state = state.updated(
                X, targets, predict_params, groups, window=window, gamma=gamma
            )
        return self

    @property
    def regressors_(self) -> list[ConformalizedQuantileRegressor]:
        """Each target's own regressor."""
        return list(self._fitted("regressors_").regressors)

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        return self._fitted("n_features_in_").regressors[0].n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """The names of the columns of X."""
        return self._fitted("feature_names_in_").regressors[0].feature_names_in_
