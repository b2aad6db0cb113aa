"""Marginal intervals for several targets or forecast steps, and a simultaneous band for all."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.online.updating import UpdateOptions, stream_status_frame
from mapie_uacqr.conformal.thresholds.groups import Groups
from mapie_uacqr.data.containers import as_table
from mapie_uacqr.data.tables.validation import as_clusters, check_index_order
from mapie_uacqr.regressors.base import as_seed
from mapie_uacqr.regressors.checks import snapshot_settings, warn_if_settings_changed
from mapie_uacqr.regressors.conformalized import ConformalizedQuantileRegressor
from mapie_uacqr.regressors.lifecycle import Lifecycle, state_of
from mapie_uacqr.regressors.multioutput.inputs import (
    TargetColumns,
    params_per_target,
    ranges_per_target,
)
from mapie_uacqr.regressors.multioutput.models import (
    estimators_per_target,
    trained_models_per_target,
    warn_if_outputs_are_ambiguous,
)
from mapie_uacqr.regressors.multioutput.state import MultiOutputState
from mapie_uacqr.regressors.results.dask_frames import takes_dask
from mapie_uacqr.regressors.results.frames import frame_like, named_columns, read_given_intervals
from mapie_uacqr.scores.base import IntervalScore
from mapie_uacqr.utils.aliases import Floats, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds, get_update_lock
from mapie_uacqr.utils.user_warnings import collect_warnings, warn_user


class MultiOutputConformalRegressor(Lifecycle, stored_as="MultiOutputConformalRegressor"):
    """A `ConformalizedQuantileRegressor` for each target, or for each step of a forecast.

    Parameters
    ----------
    estimator : regressor, Pipeline, ensemble or list, default=None
        A model of one target, which is copied for each, or a list with one for each target. With
        `prefit`, it is a trained model with an output for each target, or such a list.
    confidence_level : float or list of float, default=0.9
        The nominal coverage of each target's intervals. With `joint=True`, it is the probability
        that all targets of a new row are covered at once.
    prefit : bool, default=False
        Whether `estimator` is fitted already. If so, skip `fit`.
    method : str or score, default="quantile"
        As in `ConformalizedQuantileRegressor`. Start with "uacqr-p".
    randomized : bool, default=False
        Randomize the thresholds so that each target's coverage is exactly the level. The
        simultaneous band is never randomized.
    n_jobs : int, default=None
        The number of workers and threads that each target's regressor uses. The targets are
        processed one after another. It changes no result.
    random_state : int or RandomState, default=None
        Seeds each target's regressor.
    verbose : int, default=0
        Show the progress of long fits.
    y_range : (lower, upper), "auto", or list of them, default=None
        The values that the targets can take: one setting for all, or a list with one for each.

    Attributes
    ----------
    method_ : list of str
        The name of each target's calibrated method. With `method="auto"`, its winner.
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

    def _settings_per_target(self, estimators: list[Any]) -> list[Params]:
        """Return the constructor parameters of each target's regressor, given its estimator.

        All regressors get the same integer seed, so that with prefit models they set aside the same
        calibration rows to learn the models' error distributions. That leaves the most rows for
        calibrating the band that covers all targets at once, which can use only rows that no target
        has set aside.
        """
        seed = as_seed(self.random_state)
        shared = self._regressor_info().settings
        shared["random_state"] = draw_seeds(None, 1)[0] if seed is None else seed
        pairs = zip(estimators, ranges_per_target(self.y_range, len(estimators)), strict=True)
        return [
            shared | {"estimator": estimator, "y_range": y_range} for estimator, y_range in pairs
        ]

    def _new_state(self, estimators: list[Any], targets: TargetColumns) -> MultiOutputState:
        """Return a state with one new, unfitted regressor per target."""
        return MultiOutputState(
            regressors=[
                ConformalizedQuantileRegressor(**s) for s in self._settings_per_target(estimators)
            ],
            names=targets.names,
            settings=snapshot_settings(self._regressor_info().settings),
        )

    def _calibrated_state(self, step: str) -> MultiOutputState:
        """Return the calibrated state, or raise `NotFittedError` naming the attempted `step`.

        Warn if a parameter has changed since calibration.
        """
        if (state := self._state) is None or state.joint is None:
            raise self._call_order_error(step)
        warn_if_settings_changed(self._regressor_info(), state.settings, supports_any_method=False)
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
            Cluster IDs of rows that belong together. Internal folds and bootstrap samples keep each
            cluster whole.

        Returns
        -------
        self : object
            The fitted regressor.
        """
        X = as_table(X)
        targets = TargetColumns.from_table(X, Y)
        n_targets = len(targets.columns)
        state = self._new_state(estimators_per_target(self.estimator, n_targets), targets)

        def fit(regressor: ConformalizedQuantileRegressor, y: Any, params: Params) -> None:
            regressor.fit(X, y, params, clusters=clusters)

        state.for_each(fit, targets.columns, params_per_target(fit_params, n_targets))
        warn_if_outputs_are_ambiguous(
            self.estimator, state_of(state.regressors[0]).ensemble.traits.quantiles, n_targets
        )
        self._state = state
        return self

    def _state_to_calibrate(
        self, X: Table, targets: TargetColumns, params: Params
    ) -> MultiOutputState:
        """Return a state of fresh regressors with the current settings, ready to be calibrated.

        Unless the model is prefit, the regressors are copies that keep their fitted ensembles, so a
        newly set `estimator` has no effect before the next `fit`.
        """
        if self.prefit:
            n_targets, name = len(targets.columns), type(self).__name__
            return self._new_state(
                trained_models_per_target(self.estimator, n_targets, X, params, name), targets
            )
        fit = self._fitted_state("conformalize")
        targets.check_same_targets(fit.names, len(fit.regressors))
        each = self._settings_per_target([regressor.estimator for regressor in fit.regressors])
        return MultiOutputState(
            regressors=[copy(r).set_params(**s) for r, s in zip(fit.regressors, each, strict=True)],
            names=fit.names or targets.names,
            settings=snapshot_settings(self._regressor_info().settings)
            | {"estimator": fit.settings["estimator"]},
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
        targets = TargetColumns.from_table(X, Y)
        state = self._state_to_calibrate(X, targets, predict_params or {})
        self._state = state.calibrate(X, targets, predict_params, groups, clusters)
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
        """Return point predictions and intervals, as lazy Dask arrays for a Dask DataFrame.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        joint : bool, default=False
            If True, return the simultaneous band, which covers all of a row's targets at once at
            the confidence level. If False, each target is covered at that level separately.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when calibration rows are too few.
        groups : array-like of shape (n_samples,), default=None
            Each row's group label, if `conformalize` had groups.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        Y_pred : ndarray of shape (n_samples, n_targets)
            The point predictions.
        Y_pis : ndarray of shape (n_samples, n_targets, 2, n_levels)
            The lower bounds in `Y_pis[:, :, 0]`, and the upper bounds in `Y_pis[:, :, 1]`.
        """
        state, X = self._calibrated_state("predict_interval"), as_table(X)

        def marginal(
            regressor: ConformalizedQuantileRegressor, target_params: Params
        ) -> tuple[Floats, Floats]:
            return regressor.predict_interval(
                X,
                allow_infinite_bounds=allow_infinite_bounds,
                groups=groups,
                predict_params=target_params,
            )

        if joint:
            if self.randomized:
                warn_user("Joint intervals are not randomized, and cover at least the level.")
            results = state.predict_band(
                X, predict_params, groups, allow_infinite=allow_infinite_bounds
            )
        else:
            results = state.for_each(marginal, state.predict_params_per_target(X, predict_params))
        points, intervals = zip(*results, strict=True)
        return np.stack(points, axis=1), np.stack(intervals, axis=1)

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
        Y_pred : ndarray of shape (n_samples, n_targets)
            The point predictions.
        """
        state, X = self._calibrated_state("predict"), as_table(X)
        params = state.predict_params_per_target(X, predict_params)
        return np.column_stack(
            state.for_each(
                lambda r, target_params: r.predict(X, predict_params=target_params), params
            )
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
        """Return point predictions and intervals as a data frame with named columns.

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
        state, columns = self._fitted_state("predict_frame"), dict[str, Floats]()
        if len(set(names := state.target_names)) < len(names):
            raise ValueError(
                f"The targets {names} would share columns of the frame. Give each target a name "
                "of its own."
            )
        for position, name in enumerate(names):
            target_columns = named_columns(
                points[:, position], intervals[:, position], state.joint.alphas
            )
            columns |= {f"{name}_{part}": values for part, values in target_columns.items()}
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
        """Return minus the mean interval score of each target's own intervals on test rows.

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
        state, X = self._calibrated_state("score"), as_table(X)
        targets = TargetColumns.from_table(X, Y)
        targets.check_same_targets(state.names, len(state.regressors))

        def score(
            regressor: ConformalizedQuantileRegressor, y: Any, target_params: Params
        ) -> float:
            return regressor.score(X, y, sample_weight, groups=groups, predict_params=target_params)

        scores = state.for_each(
            score, targets.columns, state.predict_params_per_target(X, predict_params)
        )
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
        """Adapt the intervals to drift with new rows, whose targets may be partly missing.

        Each target's intervals are updated with the rows in which that target is known, and the
        simultaneous band with the rows in which all targets are known. A value that is passed twice
        counts twice.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the new rows, one or many.
        Y : array-like of shape (n_samples, n_targets)
            Their targets, with NaN for those that are not known yet.
        given : array-like of shape (n_samples, n_targets, 2, n_levels), or DataFrame, default=None
            The intervals or the band that were predicted for these rows, or their `predict_frame`.
            Pass them if targets arrive with a delay.
        joint : bool, default=None
            Whether `given` holds the simultaneous band rather than the marginal intervals. None
            keeps the choice of the last call that had `given`. In the first such call, None picks
            the kind whose current bounds are closer to `given`.
        groups, clusters, window, gamma, predict_params : optional
            As in `ConformalizedQuantileRegressor.update`.

        Returns
        -------
        self : object
            The updated regressor.
        """
        if (X := as_table(X)).shape[0] == 0 and np.size(Y) == 0:
            self._calibrated_state("update")
            return self
        targets = TargetColumns.from_table(X, Y, allow_missing=True)
        Groups.from_labels(groups, X.shape[0])
        check_index_order(X, {"groups": groups, "clusters": clusters} | (predict_params or {}))
        cluster_ids = as_clusters(clusters, X.shape[0])
        arrivals = UpdateOptions(groups=groups, clusters=cluster_ids, window=window, gamma=gamma)
        with get_update_lock(self):
            state = self._calibrated_state("update")
            targets.check_same_targets(state.names, len(state.regressors))
            assert state.joint is not None
            intervals = None
            if given is not None:
                intervals = read_given_intervals(given, X, state.joint.alphas, state.target_names)
                joint = state.given_is_band if joint is None else joint
                if joint is None:
                    joint = self._is_closer_to_band(intervals, X, groups, predict_params)
                state = replace(state, given_is_band=joint)
            elif joint is not None:
                warn_user(
                    "joint is ignored without given: it only says whether given holds the "
                    "simultaneous band. Leave it out."
                )
            self._state = state.updated(X, targets, predict_params, intervals, arrivals)
        return self

    def _is_closer_to_band(
        self, given: Floats, X: Table, groups: Any, params: Params | None
    ) -> bool:
        """Guess whether the intervals `given` cover all targets at once, or each one separately.

        Both kinds are predicted for X. Return True if the first kind is the closer one to `given`
        in more of the bounds. `update` guesses only the first time that it receives `given`.
        """
        distances = []
        for joint in (False, True):
            with collect_warnings():
                _, current = self.predict_interval(
                    X, joint=joint, allow_infinite_bounds=True, groups=groups, predict_params=params
                )
            is_finite = np.isfinite(current) & np.isfinite(given)
            differences = np.abs(
                np.subtract(current, given, out=np.zeros_like(current), where=is_finite)
            )
            distances.append(np.where(is_finite | (current == given), differences, np.inf))
        return bool(np.sum(distances[1] < distances[0]) > np.sum(distances[0] < distances[1]))

    def stream_status(self) -> pd.DataFrame:
        """Report the coverage in `update` of each target's intervals and of the simultaneous band.

        Returns
        -------
        status : DataFrame
            As in `ConformalizedQuantileRegressor.stream_status`, after a column `target`, which
            is "band" for the band that covers all targets at once.
        """
        state = self._calibrated_state("stream_status")
        assert state.joint is not None
        each = [*(r.stream_status() for r in state.regressors), stream_status_frame(state.joint)]
        status = pd.concat(each, keys=[*state.target_names, "band"], names=["target", None])
        return status.reset_index("target").reset_index(drop=True)

    @property
    def method_(self) -> list[str]:
        """The name of each target's conformal method. With `method="auto"`, the selected one."""
        return [each.method_ for each in self.regressors_]

    @property
    def regressors_(self) -> list[ConformalizedQuantileRegressor]:
        """Each target's own regressor."""
        return list(self._fitted_state("regressors_").regressors)
