"""An interval for each of several targets or steps, and a band that holds them all."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.online.updating import Arrivals, status_of
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.data.containers import as_table
from mapie_uacqr.data.tables.validation import as_clusters, check_order
from mapie_uacqr.regressors.base import as_seed
from mapie_uacqr.regressors.checks import check_settings, snapshot
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor
from mapie_uacqr.regressors.lifecycle import Lifecycle, state_of
from mapie_uacqr.regressors.multioutput.inputs import Targets, params_of, ranges_of
from mapie_uacqr.regressors.multioutput.models import check_net, estimators_of, trained_models_of
from mapie_uacqr.regressors.multioutput.state import MultiOutputState
from mapie_uacqr.regressors.results.dask_frames import takes_dask
from mapie_uacqr.regressors.results.frames import frame_like, given_intervals, named_columns
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.utils.aliases import Floats, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds, lock_of
from mapie_uacqr.utils.user_warnings import keeping_notices, tell


class MultiOutputConformalRegressor(Lifecycle, stored_as="MultiOutputConformalRegressor"):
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
    n_features_in_, feature_names_in_ : int, and ndarray of str
        The number of columns of X, and their names if it had some.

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

    _is_multi_output = True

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

    def _settings_of(self, estimators: list[Any]) -> list[Params]:
        """Return each regressor's. One seed for all has trained models spare the same rows."""
        seed = as_seed(self.random_state)
        shared = self._caller().settings
        shared["random_state"] = draw_seeds(None, 1)[0] if seed is None else seed
        pairs = zip(estimators, ranges_of(self.y_range, len(estimators)), strict=True)
        return [shared | {"estimator": estimator, "y_range": own} for estimator, own in pairs]

    def _new_state(self, estimators: list[Any], targets: Targets) -> MultiOutputState:
        return MultiOutputState(
            regressors=[ConformalizedQuantileRegressor(**s) for s in self._settings_of(estimators)],
            names=targets.names,
            settings=snapshot(self._caller().settings),
        )

    def _calibrated(self, step: str) -> MultiOutputState:
        if (state := self._state) is None or state.joint is None:
            raise self._out_of_order(step)
        check_settings(self._caller(), state.settings, serves_any_method=False)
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
            Passed to the estimator's `fit`. Of an `eval_set`, each target gets its own column.
        clusters : array-like of shape (n_samples,), default=None
            Labels of rows that belong together. Our folds and bags keep them whole.

        Returns
        -------
        self : object
            The fitted regressor.
        """
        X = as_table(X)
        targets = Targets.of(X, Y)
        count = len(targets.columns)
        state = self._new_state(estimators_of(self.estimator, count), targets)

        def fit(regressor: ConformalizedQuantileRegressor, y: Any, params: Params) -> None:
            regressor.fit(X, y, params, clusters=clusters)

        state.for_each(fit, targets.columns, params_of(fit_params, count))
        check_net(self.estimator, state_of(state.regressors[0]).ensemble.traits.quantiles, count)
        self._state = state
        return self

    def _to_calibrate(self, X: Table, targets: Targets, params: Params) -> MultiOutputState:
        """Return new regressors with today's settings. Only a fit applies a new estimator."""
        if self.prefit:
            count, name = len(targets.columns), type(self).__name__
            return self._new_state(
                trained_models_of(self.estimator, count, X, params, name), targets
            )
        fit = self._fitted("conformalize")
        targets.check_like(fit.names, len(fit.regressors))
        each = self._settings_of([regressor.estimator for regressor in fit.regressors])
        return MultiOutputState(
            regressors=[copy(r).set_params(**s) for r, s in zip(fit.regressors, each, strict=True)],
            names=fit.names or targets.names,
            settings=snapshot(self._caller().settings) | {"estimator": fit.settings["estimator"]},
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
        predict_params, groups, clusters : optional
            As in `ConformalizedQuantileRegressor.conformalize`.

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

    @takes_dask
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
        state, X = self._calibrated("predict_interval"), as_table(X)

        def alone(regressor: ConformalizedQuantileRegressor, own: Params) -> tuple[Floats, Floats]:
            return regressor.predict_interval(
                X, allow_infinite_bounds=allow_infinite_bounds, groups=groups, predict_params=own
            )

        if joint:
            if self.randomized:
                tell("Joint intervals are not randomized, and cover at least the level.")
            results = state.band(X, predict_params, groups, allow_infinite=allow_infinite_bounds)
        else:
            results = state.for_each(alone, state.params_for(X, predict_params))
        points, intervals = zip(*results, strict=True)
        return np.stack(points, axis=1), np.stack(intervals, axis=1)

    @takes_dask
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
        state, X = self._calibrated("predict"), as_table(X)
        params = state.params_for(X, predict_params)
        return np.column_stack(
            state.for_each(lambda r, own: r.predict(X, predict_params=own), params)
        )

    @takes_dask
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
        joint, allow_infinite_bounds, groups, predict_params : optional
            As in `predict_interval`.

        Returns
        -------
        frame : DataFrame of shape (n_samples, n_targets * (1 + 2 * n_levels))
            For a target "sales": `sales_prediction`, then `sales_lower_0.9` and `sales_upper_0.9`
            for each level. Targets without names are `y0`, `y1` and so on.
        """
        points, intervals = self.predict_interval(
            X,
            joint=joint,
            allow_infinite_bounds=allow_infinite_bounds,
            groups=groups,
            predict_params=predict_params,
        )
        state, columns = self._fitted("predict_frame"), dict[str, Floats]()
        if len(set(names := state.labels)) < len(names):
            raise ValueError(
                f"The targets {names} would share columns of the frame. Give each target a name "
                "of its own."
            )
        for at, name in enumerate(names):
            own = named_columns(points[:, at], intervals[:, at], state.joint.alphas)
            columns |= {f"{name}_{part}": values for part, values in own.items()}
        return frame_like(X, columns)

    def score(
        self,
        X: Table,
        Y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        predict_params: Params | None = None,
    ) -> float:
        """Measure each target's intervals on labelled rows.

        Parameters
        ----------
        X, Y : table, and array-like of shape (n_samples, n_targets)
            The test rows.
        sample_weight, groups, predict_params : default=None
            As in `ConformalizedQuantileRegressor.score`.

        Returns
        -------
        score : float
            Minus the mean interval score over targets and levels. Higher is better.
        """
        state, X = self._calibrated("score"), as_table(X)
        targets = Targets.of(X, Y)
        targets.check_like(state.names, len(state.regressors))

        def score(regressor: ConformalizedQuantileRegressor, y: Any, own: Params) -> float:
            return regressor.score(X, y, sample_weight, groups=groups, predict_params=own)

        scores = state.for_each(score, targets.columns, state.params_for(X, predict_params))
        return float(np.mean(scores))

    def update(
        self,
        X: Table,
        Y: ArrayLike,
        *,
        given: ArrayLike | None = None,
        joint: bool | None = None,
        groups: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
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
        given : array-like of shape (n_samples, n_targets, 2, n_levels), or DataFrame, default=None
            The intervals or the band that these rows got, or their `predict_frame`. Pass them if
            targets come late.
        joint : bool, default=None
            Whether `given` is the band. None is as in the last call with `given`. In the first, it
            is the kind that `given` is nearer to.
        groups, clusters, window, gamma, predict_params : optional
            As in `ConformalizedQuantileRegressor.update`.

        Returns
        -------
        self : object
            The updated regressor.
        """
        X = as_table(X)
        targets = Targets.of(X, Y, allow_missing=True)
        Groups.of(groups, X.shape[0])
        check_order(X, {"groups": groups, "clusters": clusters} | (predict_params or {}))
        labels = as_clusters(clusters, X.shape[0])
        arrivals = Arrivals(groups=groups, clusters=labels, window=window, gamma=gamma)
        with lock_of(self):
            state = self._calibrated("update")
            targets.check_like(state.names, len(state.regressors))
            assert state.joint is not None
            intervals = None
            if given is not None:
                intervals = given_intervals(given, X, state.joint.alphas, state.labels)
                joint = state.is_given_the_band if joint is None else joint
                if joint is None:
                    joint = self._is_the_band(intervals, X, groups, predict_params)
                state = replace(state, is_given_the_band=joint)
            elif joint is not None:
                tell("joint says what given holds, and does nothing without it. Leave it out.")
            self._state = state.updated(X, targets, predict_params, intervals, arrivals)
        return self

    def _is_the_band(self, given: Floats, X: Table, groups: Any, params: Params | None) -> bool:
        """Tell the kind of the first intervals given. No update has changed them yet."""
        distances = []
        for joint in (False, True):
            with keeping_notices():
                _, own = self.predict_interval(
                    X, joint=joint, allow_infinite_bounds=True, groups=groups, predict_params=params
                )
            is_finite = np.isfinite(own) & np.isfinite(given)
            apart = np.abs(np.subtract(own, given, out=np.zeros_like(own), where=is_finite))
            distances.append(np.where(is_finite | (own == given), apart, np.inf))
        return bool(np.sum(distances[1] < distances[0]) > np.sum(distances[0] < distances[1]))

    def stream_status(self) -> pd.DataFrame:
        """Show how each target's intervals and the band have fared in `update`.

        Returns
        -------
        status : DataFrame
            As in `ConformalizedQuantileRegressor.stream_status`, after a column `target`, which
            is "band" for the band.
        """
        state = self._calibrated("stream_status")
        assert state.joint is not None
        each = [*(r.stream_status() for r in state.regressors), status_of(state.joint)]
        status = pd.concat(each, keys=[*state.labels, "band"], names=["target", None])
        return status.reset_index("target").reset_index(drop=True)

    @property
    def regressors_(self) -> list[ConformalizedQuantileRegressor]:
        """Each target's own regressor."""
        return list(self._fitted("regressors_").regressors)
