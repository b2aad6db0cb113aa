"""The steps that both split call shapes are made of."""

import threading
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.draws import Draws
from ..calibration.ratios import as_ratios
from ..conformal.distribution import predict_cdf, predict_quantiles
from ..conformal.fitted_rule import FittedRule
from ..conformal.needs import listed_quantiles
from ..conformal.split import SplitCalibration
from ..conformal.trained import prepare_trained
from ..ensembles.interface import Ensemble
from ..ensembles.prefit import fitted_ensemble
from ..support.aliases import Floats, Params, Table
from ..support.jobs import draw_seeds
from ..support.settings import exact_quantiles
from ..tables.labelled import as_clusters, per_row, time_unit_of
from ..tables.sample import Sample
from ..tables.target import Target
from ..targets.seen import SeenTargets
from .base import BaseRegressor, not_fitted, quantile_models
from .checks import rows_to_calibrate, rows_to_predict, rows_to_update, snapshot
from .partitions import by_partition, is_lazy
from .state import FitState, SplitState

_S = TypeVar("_S", bound="SplitRegressor")
#: Updates of one model take turns, so that none is lost. A lock cannot be stored with it.
_UPDATE_LOCKS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class SplitRegressor(BaseRegressor):
    """Fit on some rows and calibrate on others. Each step returns a state, and changes nothing."""

    randomized: bool
    n_jobs: int | None
    verbose: int
    _state: FitState | None = None

    @property
    @abstractmethod
    def _is_prefit(self) -> bool: ...

    def _fitted(self, step: str) -> FitState:
        if self._state is None:
            raise not_fitted(step)
        return self._state

    def _calibrated(self, step: str) -> SplitState:
        if not isinstance(state := self._state, SplitState):
            raise self._out_of_order(step)
        return state

    def _fit_state(self, sample: Sample, target: Target) -> FitState:
        """Fit on validated rows."""
        recipe = self._recipe(sample.X, self.n_jobs, self.verbose)
        offsets = tuple(self._offsets(sample))
        ensemble = recipe.fit(sample)
        return FitState(
            columns=ensemble.fitted_columns,
            target=target,
            settings=snapshot(self._caller().settings),
            ensemble=ensemble,
            fit_offsets=offsets,
        )

    def _prefit_state(self, X: Table, params: Params, target: Target) -> FitState:
        """Take the estimator as it is. Some rows of `X` show what it predicts."""
        rule, alphas = self._settings()
        caller, quantiles = self._caller(), listed_quantiles(alphas)
        trained = fitted_ensemble(
            self.estimator, quantiles, X, params, caller.name, as_in_mapie=rule.follows_mapie
        )
        return FitState(
            columns=trained.fitted_columns,
            target=target,
            settings=snapshot(caller.settings),
            ensemble=trained,
        )

    def _calibrate(
        self,
        fit: FitState | None,
        X: Table,
        y: ArrayLike,
        params: Params,
        *,
        groups: Any = None,
        likelihood_ratio: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> SplitState:
        """Calibrate a fit, or if it is None the prefit estimator."""
        rule, alphas = self._settings()
        target = Target.of(self.y_range, time_unit_of(y) if fit is None else fit.target.time_unit)
        X, y = target.labelled(X, y)
        ratios = None if likelihood_ratio is None else as_ratios(likelihood_ratio, len(y))
        state, caller = fit or self._prefit_state(X, params, target), self._caller()
        sample = Sample(X, y, params=params, clusters=as_clusters(clusters, len(y)))
        batch = rows_to_calibrate(state, caller, sample)
        offsets = tuple(per_row(params, len(y)))

        ensemble, columns = state.ensemble, state.columns.completed_by(X)
        if fit is None:
            prepared = prepare_trained(
                ensemble,
                rule,
                alphas,
                sample,
                groups=groups,
                seed=self.random_state,
                n_jobs=self.n_jobs,
            )
            ensemble, rule = prepared.ensemble, prepared.rule
            if (rows := prepared.rows) is not None:
                batch, sample = batch.take(rows), sample.take(rows)
                ratios = None if ratios is None else ratios[rows]
                groups = None if groups is None else np.asarray(groups, dtype=object)[rows]
                columns = replace(columns, reader=ensemble.fitted_columns.reader)
        fitted = FittedRule.on(ensemble, rule, alphas, batch, self.n_jobs)
        draws = Draws(draw_seeds(self.random_state, 1)[0]) if self.randomized else None
        target = self._learned(target, ensemble, sample.y)
        return SplitState(
            columns=columns,
            target=target,
            # Only a fit applies a new estimator.
            settings=snapshot(caller.settings) | {"estimator": state.settings.get("estimator")},
            ensemble=ensemble,
            fit_offsets=state.fit_offsets,
            calibration=SplitCalibration.of(
                fitted,
                batch,
                sample.y,
                steps=target.steps,
                groups=groups,
                ratios=ratios,
                clusters=sample.clusters,
                draws=draws,
            ),
            offsets=offsets,
        )

    def _learned(self, target: Target, ensemble: Ensemble, y: Floats) -> Target:
        """Learn the possible values from the training targets, and the calibration targets `y`."""
        seen = ensemble.seen_targets
        return target.learning(
            SeenTargets.of(y) if seen is None else seen.after(y),
            self.y_range,
            by_default=ensemble.learns_range,
            keeps_points=ensemble.keeps_points or (self._is_prefit and not ensemble.learns_range),
        )

    def _fit_to_calibrate(self) -> FitState | None:
        return None if self._is_prefit else self._fitted("conformalize")

    def predict_quantiles(
        self,
        X: Table,
        quantiles: float | Iterable[float],
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        allow_infinite_bounds: bool = False,
        predict_params: Params | None = None,
    ) -> Floats:
        """Predict calibrated quantiles, which never cross.

        From 0.5 up, the target is at most its quantile q with a chance of at least q. Below 0.5,
        it is at least its quantile with a chance of at least 1 - q.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
        quantiles : float or list of float
            Any, between 0 and 1. They need not be those of the fit.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's label and ratio, if `conformalize` had them.
        allow_infinite_bounds : bool, default=False
            Return infinite quantiles instead of raising when calibration rows are too few.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        y_quantiles : ndarray of shape (n_samples, n_quantiles)
        """
        wanted = exact_quantiles(quantiles)
        if is_lazy(X):
            columns = {"groups": groups, "likelihood_ratio": likelihood_ratio}
            options = {"quantiles": wanted, "allow_infinite_bounds": allow_infinite_bounds}
            return by_partition(
                SplitRegressor.predict_quantiles, self, X, columns, options, predict_params
            )
        state = self._calibrated("predict_quantiles")
        found = predict_quantiles(
            state.calibration,
            rows_to_predict(state, self._caller(), X, predict_params),
            wanted,
            groups=groups,
            ratios=likelihood_ratio,
            allow_infinite=allow_infinite_bounds,
        )
        return state.target.clipped(found)

    def predict_cdf(
        self,
        X: Table,
        y: float | ArrayLike,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        predict_params: Params | None = None,
    ) -> Floats:
        """Predict the calibrated chance that the target is at most `y`.

        It is the inverse of `predict_quantiles`, in steps of one calibration row.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
        y : float, or array-like of shape (n_samples,)
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's label and ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        chances : ndarray of shape (n_samples,)
        """
        if is_lazy(X):
            columns = {"y": y, "groups": groups, "likelihood_ratio": likelihood_ratio}
            return by_partition(SplitRegressor.predict_cdf, self, X, columns, {}, predict_params)
        state = self._calibrated("predict_cdf")
        batch, target = rows_to_predict(state, self._caller(), X, predict_params), state.target
        y = target.thresholds(y, batch.n_rows)
        chances = predict_cdf(state.calibration, batch, y, groups=groups, ratios=likelihood_ratio)
        return np.where(y >= target.highest, 1.0, np.where(y < target.lowest, 0.0, chances))

    def update(
        self: _S,
        X: Table,
        y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        window: int | None = None,
        gamma: float | None = None,
        predict_params: Params | None = None,
    ) -> _S:
        """Follow a drift with new labelled rows, without a new fit.

        Their scores join a sliding window, and the level moves by adaptive conformal inference:
        up after a miss, and down a little after a hit. When nearly all misses are at one end, the
        two ends get a cutoff each, under that one level. Pass the rows in the order of time, after
        predicting them. Other threads may predict meanwhile.

        Parameters
        ----------
        X, y : the new rows, one or many.
        groups : array-like of shape (n_samples,), default=None
            Each row's label, if `conformalize` had groups. Each has its own window and level.
        window : int, default=None
            How many of the latest scores to keep. None is 500, or 50 / alpha if that is more.
        gamma : float, default=None
            The step for each row. None is alpha / 20. With 0, only the window slides.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        self
        """
        with _UPDATE_LOCKS.setdefault(self, threading.Lock()):
            state = self._calibrated("update")
            X, y = state.target.labelled(X, y)
            batch = rows_to_update(state, self._caller(), X, y, predict_params)
            target = state.target.after(y)
            calibration = state.calibration.updated(
                batch, y, steps=target.steps, groups=groups, window=window, gamma=gamma
            )
            self._state = replace(state, target=target, calibration=calibration)
        return self

    @property
    def ensemble_(self) -> Any:
        """The fitted ensemble."""
        return self._fitted("ensemble_").ensemble.as_given

    @property
    def estimators_(self) -> list[Any]:
        """The models of the lower quantile, the upper quantile and the median, as in MAPIE.

        With several levels, each has its pair before the median. Where the ensemble has no
        such separate models, these are views of its baseline that have `predict`.
        """
        state = self._fitted("estimators_")
        if isinstance(state, SplitState):
            return quantile_models(state.ensemble, state.calibration.fitted.alphas)
        _, alphas = self._settings()
        return quantile_models(state.ensemble, alphas)

    @property
    def single_estimator_(self) -> Any:
        """The model of the median, as in MAPIE."""
        return self.estimators_[-1]

    @property
    def groups_(self) -> tuple[Any, ...] | None:
        """The labels of the groups that were calibrated alone, or None."""
        return self._calibrated("groups_").calibration.scored.groups.labels
