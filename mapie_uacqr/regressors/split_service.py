"""What both split call shapes offer beyond intervals: quantiles, chances, totals and updates."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mapie_uacqr.conformal.distribution import predict_cdf, predict_quantiles
from mapie_uacqr.conformal.online.updating import Arrivals, status_of
from mapie_uacqr.conformal.plausibility import some_rows
from mapie_uacqr.conformal.thresholds.quantile import require_finite
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.validation import as_clusters
from mapie_uacqr.regressors.checks import rows_to_predict, rows_to_update
from mapie_uacqr.regressors.results.dask_frames import takes_dask
from mapie_uacqr.regressors.results.frames import are_missed, given_intervals, totals_frame
from mapie_uacqr.regressors.split_base import SplitFitting
from mapie_uacqr.regressors.state import SplitState
from mapie_uacqr.utils.aliases import Floats, Params, Table
from mapie_uacqr.utils.jobs import lock_of
from mapie_uacqr.utils.settings import exact_quantiles

_S = TypeVar("_S", bound="SplitRegressor")


def _check_limits(state: SplitState, batch: Batch) -> None:
    """Hold the learned limits against some of the points, in a call that does not return them."""
    if state.target.learns_range and np.isfinite([state.target.lowest, state.target.highest]).any():
        points = state.calibration.fitted.points(batch.take(some_rows(batch.n_rows)))
        state.target.check_limits(points)


class SplitRegressor(SplitFitting):
    """Each call reads the calibrated state. Only `update` replaces it."""

    @takes_dask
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
            The new rows.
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
            A column for each quantile, in the order given.
        """
        wanted = exact_quantiles(quantiles)
        by_row = {"groups": groups, "likelihood_ratio": likelihood_ratio}
        state = self._calibrated("predict_quantiles")
        batch = rows_to_predict(state, self._caller(), X, predict_params, **by_row)
        _check_limits(state, batch)
        found = predict_quantiles(
            state.calibration,
            batch,
            wanted,
            groups=groups,
            ratios=likelihood_ratio,
            allow_infinite=allow_infinite_bounds,
        )
        found = state.target.clipped(found)
        if not allow_infinite_bounds:
            require_finite(found)
        return found

    @takes_dask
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
            The new rows.
        y : float, or array-like of shape (n_samples,)
            The value to ask about: one for all rows, or one for each.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's label and ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        chances : ndarray of shape (n_samples,)
            Numbers from 0 to 1.
        """
        by_row = {"y": y, "groups": groups, "likelihood_ratio": likelihood_ratio}
        state = self._calibrated("predict_cdf")
        batch = rows_to_predict(state, self._caller(), X, predict_params, **by_row)
        _check_limits(state, batch)
        target = state.target
        y = target.thresholds(y, batch.n_rows)
        chances = predict_cdf(state.calibration, batch, y, groups=groups, ratios=likelihood_ratio)
        return np.where(y >= target.highest, 1.0, np.where(y < target.lowest, 0.0, chances))

    def predict_totals(
        self,
        X: Table,
        clusters: ArrayLike,
        *,
        quantiles: float | Iterable[float] | None = None,
        allow_infinite_bounds: bool = False,
        predict_params: Params | None = None,
    ) -> pd.DataFrame:
        """Predict the sum of y over each new cluster. `conformalize` must have had clusters.

        The guarantee is over clusters like those, of like sizes, whatever their groups.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        clusters : array-like of shape (n_samples,)
            Each row's label.
        quantiles : float or list of float, default=None
            One-sided bounds on each sum, as in `predict_quantiles`. 0.95 gives a stock that is
            enough for 95% of the clusters.
        allow_infinite_bounds : bool, default=False
            Return infinite bounds instead of raising when calibration clusters are too few.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        totals : DataFrame of shape (n_clusters, 2 + 2 * n_levels + n_quantiles), by cluster
            `n_rows`, the model's expected sum as `prediction`, `lower_0.9` and `upper_0.9` for each
            confidence level, and `quantile_0.95` for each quantile.
        """
        wanted = () if quantiles is None else exact_quantiles(quantiles)
        state = self._calibrated("predict_totals")
        batch = rows_to_predict(state, self._caller(), X, predict_params, clusters=clusters)
        calibration, labels = state.calibration, as_clusters(clusters, batch.n_rows)
        if calibration.totals is None or labels is None:
            raise ValueError("Totals need clusters: pass them to conformalize, and here too.")
        codes, distinct = pd.factorize(labels)
        _check_limits(state, batch)
        found = calibration.totals.predict(
            calibration.fitted, batch, codes, wanted, allow_infinite=allow_infinite_bounds
        )
        index = pd.Index(list(distinct))
        if index.nlevels == 1:
            index.name = getattr(clusters, "name", None)
        return totals_frame(found.possible(state.target), index, calibration.fitted.alphas, wanted)

    def update(
        self: _S,
        X: Table,
        y: ArrayLike,
        *,
        given: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        window: int | None = None,
        gamma: float | None = None,
        predict_params: Params | None = None,
    ) -> _S:
        """Follow a drift with new labelled rows, without a new fit.

        Intervals and quantiles shift and stretch with the recent errors, and the points stay. The
        rows' scores join a sliding window, and the level moves by adaptive conformal inference:
        up after a miss, and down a little after a hit. Pass the rows in the order of time, after
        predicting them. It warns if recent misses are far too many. Other threads may predict
        meanwhile.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the new rows, one or many.
        y : array-like of shape (n_samples,)
            Their targets.
        given : array-like of shape (n_samples, 2, n_levels), or DataFrame, default=None
            The intervals that these rows got, or their `predict_frame`. Pass them if targets come
            late. None judges the rows by today's intervals.
        groups : array-like of shape (n_samples,), default=None
            Each row's label, if `conformalize` had groups. Each has its own window and level.
        clusters : array-like of shape (n_samples,), default=None
            Each row's label, if `conformalize` had clusters. A cluster counts once in a call.
            Totals learn from it when it is whole, which may take several calls.
        window : int, default=None
            How many of the latest rows, or clusters, to keep. None is 500, or 50 / alpha if that is
            more. More calibration rows than that then leave gradually: two for each new row.
        gamma : float, default=None
            The level's step for each row or cluster. None is alpha / 20. With 0, only the window
            slides.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        self : object
            The updated regressor.
        """
        with lock_of(self):
            state = self._calibrated("update")
            X, y = state.target.labelled(X, y)
            by_row = {"groups": groups, "clusters": clusters}
            batch = rows_to_update(state, self._caller(), X, y, predict_params, **by_row)
            missed = None
            if given is not None:
                missed = are_missed(y, given_intervals(given, X, state.calibration.fitted.alphas))
            arrivals = Arrivals(
                groups=groups,
                clusters=as_clusters(clusters, len(y)),
                missed=missed,
                window=window,
                gamma=gamma,
            )
            target = state.target.after(y)
            calibration = state.calibration.updated(batch, y, target.bins, arrivals)
            self._state = replace(state, target=target, calibration=calibration)
        return self

    def stream_status(self) -> pd.DataFrame:
        """Show how the intervals have fared in `update` since the last `conformalize`.

        Returns
        -------
        status : DataFrame with a row for each `group` and `confidence_level`
            `n_seen` counts the rows, or clusters. `recent_coverage` is that of the last 100, or
            10 / alpha or the last batch if those are more. `aimed_miss_rate` starts at alpha and
            falls after misses. `is_failing` holds from a warning of too many misses until they
            are at most twice alpha again.
        """
        return status_of(self._calibrated("stream_status").calibration.scored)
