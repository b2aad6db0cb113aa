"""The steps that both split call shapes are made of."""

import threading
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.draws import Draws
from ..calibration.ratios import as_ratios
from ..conformal.distribution import predict_cdf, predict_quantiles
from ..conformal.method import Method, listed_quantiles
from ..conformal.split import SplitCalibration
from ..conformal.trained import prepare_trained
from ..ensembles.base import BaseEnsemble
from ..ensembles.models.handling import weighted_sample
from ..ensembles.prefit import fitted_ensemble
from ..ensembles.reader import Reader
from ..support.aliases import Floats, Params, Table
from ..support.jobs import draw_seeds
from ..support.notices import tell
from ..support.settings import exact_quantiles
from ..tables.columns import Columns
from ..tables.fingerprints import SeenRows
from ..tables.labelled import per_row, time_unit
from ..tables.sample import Sample
from ..tables.target import Target
from .base import BaseRegressor, quantile_models
from .state import State, snapshot

_S = TypeVar("_S", bound="SplitRegressor")
#: Updates of one model take turns, so that none is lost. A lock cannot be stored with it.
_UPDATE_LOCKS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def _chances(state: State, X: Table, groups: Any, ratios: Any, y: Any) -> Floats:
    target = state.target
    y = target.thresholds(y, X.shape[0])
    chances = predict_cdf(state.calibration, X, groups, ratios, y)
    return np.where(y >= target.upper, 1.0, np.where(y < target.lower, 0.0, chances))


class SplitRegressor(BaseRegressor):
    """Fit on some rows and calibrate on others. Each step returns a state, and changes nothing."""

    randomized: bool
    n_jobs: int | None
    verbose: int

    @property
    @abstractmethod
    def _is_prefit(self) -> bool: ...

    def _fit_state(self, X: Table, y: Floats, fit_params: Params, target: Target) -> State:
        """Fit on validated rows."""
        recipe = self._recipe(X, self.n_jobs, self.verbose)
        sample = weighted_sample(self.estimator, X, y, fit_params)
        offsets = tuple(self._offsets(sample))
        ensemble = recipe.fit(sample)
        is_ours = isinstance(ensemble, BaseEnsemble)
        return State(
            ensemble,
            Reader(ensemble).columns if is_ours else Columns.of(X),
            target,
            snapshot(self._own_params()),
            seen=None if is_ours else SeenRows.of(X, y),
            fit_offsets=offsets,
        )

    def _calibrate(
        self,
        state: State | None,
        X: Table,
        y: ArrayLike,
        groups: Any,
        likelihood_ratio: ArrayLike | None,
        params: Params,
    ) -> State:
        """Calibrate a fitted state, or if it is None the prefit estimator."""
        rule, alphas = self._settings()
        target = Target.of(self.y_range, time_unit(y) if state is None else state.target.unit)
        X, y = target.labelled(X, y)
        ratios = None if likelihood_ratio is None else as_ratios(likelihood_ratio, len(y))
        settings, params, is_prefit = snapshot(self._own_params()), dict(params), state is None
        if state is None:
            trained = fitted_ensemble(
                self.estimator,
                listed_quantiles(alphas),
                X,
                params,
                type(self).__name__,
                as_in_mapie=rule.follows_mapie,
            )
            state = State(trained, Reader(trained).columns, target, settings)
        settings["estimator"] = state.settings.get("estimator")  # Only a fit applies a new one.
        state.columns.check(X, type(self).__name__)
        state.check_unseen(X, y)
        offsets = tuple(per_row(params, len(y)))
        if lacking := [name for name in state.fit_offsets if name not in offsets]:
            tell(
                f"The model was fitted with a {' and '.join(lacking)} for each row, and the "
                "calibration rows have none. Pass theirs to conformalize, or subtract it from y."
            )

        ensemble, columns = state.ensemble, state.columns.completed_by(X)
        if is_prefit:
            reader = Reader(ensemble, params, self.n_jobs)
            ensemble, rule, rows = prepare_trained(
                reader, rule, alphas, X, y, groups, self.random_state
            )
            if rows is not None:
                part = Sample(X, y, ratios, params).take(rows)
                X, y, ratios, params = part.X, part.y, part.weights, part.params
                groups = None if groups is None else np.asarray(groups, dtype=object)[rows]
                columns = replace(columns, reader=Reader(ensemble).columns.reader)
        method = Method.on(Reader(ensemble, params, self.n_jobs), rule, alphas, X)
        draws = Draws(draw_seeds(self.random_state, 1)[0]) if self.randomized else None
        return replace(
            state,
            ensemble=ensemble,
            columns=columns,
            target=target,
            settings=settings,
            calibration=SplitCalibration.of(method, X, y, groups, draws, ratios),
            offsets=offsets,
        )

    def _state_to_calibrate(self) -> State | None:
        return None if self._is_prefit else self._fitted("conformalize")

    def predict_quantiles(
        self,
        X: Table,
        quantiles: float | Iterable[float],
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
        allow_infinite_bounds: bool = False,
    ) -> Floats:
        """Return calibrated quantiles, which never cross: shape (n_samples, n_quantiles).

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
        """
        state, wanted = self._calibrated("predict_quantiles"), exact_quantiles(quantiles)
        predict = partial(
            predict_quantiles,
            state.calibration,
            quantiles=wanted,
            allow_infinite=allow_infinite_bounds,
        )
        return self._predict(state, predict, (len(wanted),), X, groups, likelihood_ratio)

    def predict_cdf(
        self,
        X: Table,
        y: float | ArrayLike,
        *,
        groups: ArrayLike | None = None,
        likelihood_ratio: ArrayLike | None = None,
    ) -> Floats:
        """Return the calibrated chance that the target is at most `y`: shape (n_samples,).

        It is the inverse of `predict_quantiles`, in steps of one calibration row.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
        y : float, or array-like of shape (n_samples,)
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's label and ratio, if `conformalize` had them.
        """
        state = self._calibrated("predict_cdf")
        unclipped = replace(state, target=Target())  # These are chances, not targets.
        predict = partial(_chances, state)
        return self._predict(unclipped, predict, (), X, groups, likelihood_ratio, y)

    def update(
        self: _S,
        X: Table,
        y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        window: int | None = None,
        gamma: float | None = None,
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
        """
        with _UPDATE_LOCKS.setdefault(self, threading.Lock()):
            state = self._calibrated("update")
            state.check_settings(self._own_params(), "conformalize")
            state.check_offsets(())
            X, y = state.target.labelled(X, y)
            state.columns.check(X, type(self).__name__)
            self._state = replace(
                state,
                calibration=state.calibration.updated(X, y, groups, window=window, gamma=gamma),
            )
        return self

    @property
    def estimators_(self) -> list[Any]:
        """The models of the lower quantile, the upper quantile and the median, as in MAPIE.

        With several levels, each has its pair before the median. Where the ensemble has no
        such separate models, these are views of its baseline that have `predict`.
        """
        state = self._fitted("estimators_")
        alphas = state.calibration.method.alphas if state.calibration else self._settings()[1]
        return quantile_models(state.ensemble, alphas)

    @property
    def single_estimator_(self) -> Any:
        """The model of the median, as in MAPIE."""
        return self.estimators_[-1]

    @property
    def groups_(self) -> tuple[Any, ...] | None:
        """The labels of the groups that were calibrated alone, or None."""
        return self._calibrated("groups_").calibration.scored.groups.labels
