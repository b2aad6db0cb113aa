"""Split conformal prediction: fit on some rows, and calibrate on others.

`SplitRegressor` implements what `ConformalizedQuantileRegressor` and `MapieQuantileRegressor` have
in common: fitting, calibration, calibrated quantiles and CDF values, intervals for cluster totals,
and online updates. The two subclasses add the signatures of MAPIE 1.x and MAPIE 0.9.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from mapie_uacqr.conformal.fitted_method import FittedMethod, listed_quantiles
from mapie_uacqr.conformal.online.calibration import OnlineCalibration, Updated
from mapie_uacqr.conformal.online.updating import UpdateOptions, are_missed, stream_status_frame
from mapie_uacqr.conformal.plausibility import probe_rows
from mapie_uacqr.conformal.selection import Selection, select_on_calibration_rows, select_out_of_bag
from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.conformal.thresholds.groups import take_groups
from mapie_uacqr.conformal.thresholds.likelihood_ratios import as_ratios
from mapie_uacqr.conformal.thresholds.quantile import require_finite
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.conformal.trained import prepare_trained
from mapie_uacqr.data.containers import as_table
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.records import is_one_row
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import as_clusters, as_mask, check_index_order, time_unit_of
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.prefit import ensemble_from_prefit
from mapie_uacqr.ensembles.recipe import always_has_members
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.registry import Auto
from mapie_uacqr.regressors.base import BaseRegressor, quantile_models
from mapie_uacqr.regressors.checks import (
    offset_names,
    snapshot_settings,
    validate_calibration_rows,
    validate_prediction_rows,
    validate_update_rows,
)
from mapie_uacqr.regressors.results.dask_frames import takes_dask
from mapie_uacqr.regressors.results.frames import (
    read_given_intervals,
    read_given_totals,
    totals_frame,
)
from mapie_uacqr.regressors.state import FitState, SplitState
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import draw_seeds, get_update_lock
from mapie_uacqr.utils.settings import exact_quantiles
from mapie_uacqr.utils.user_warnings import warn_user

_S = TypeVar("_S", bound="SplitRegressor")


class _CalibrationRows(NamedTuple):
    """The calibration rows, with their targets, group labels and likelihood ratios."""

    batch: Batch
    sample: Sample
    groups: Any
    ratios: Floats | None
    #: Each row's position in the table that the user passed.
    positions: Ints

    def take(self, rows: Ints) -> "_CalibrationRows":
        """Return the calibration rows at the given positions."""
        groups = take_groups(self.groups, rows)
        ratios = None if self.ratios is None else self.ratios[rows]
        return _CalibrationRows(
            self.batch.take(rows), self.sample.take(rows), groups, ratios, self.positions[rows]
        )


class CalibratedState(NamedTuple):
    """The calibrated state, and which of the calibration rows have set its thresholds."""

    state: SplitState
    #: The positions of the calibration rows whose conformity scores set the thresholds. This
    #: excludes any rows that were set aside to learn a prefit model's error distribution.
    scored_rows: Ints
    #: The conformity scores of the rows in `scored_rows` under each additional method requested of
    #: `_calibrate`, such as the method of a simultaneous band for several targets.
    other_scores: list[Ends[Floats]]


def _check_learned_range(state: SplitState, batch: Batch) -> None:
    """Warn if a subsample's point predictions lie far outside the limits inferred for y.

    This check is for calls that do not otherwise compute point predictions, such as `predict_cdf`.
    """
    if state.target.learns_range and np.isfinite([state.target.lowest, state.target.highest]).any():
        points = state.calibration.fitted.points(batch.take(probe_rows(batch.n_rows)))
        state.target.check_limits(points)


class SplitRegressor(BaseRegressor):
    """The base class of the two split conformal regressors.

    `_fit_state` and `_calibrate` return a new state and leave the regressor unchanged. Their
    callers assign that state last, so a failure keeps the previous model.
    """

    randomized: bool
    n_jobs: int | None
    verbose: int

    @property
    @abstractmethod
    def _is_prefit(self) -> bool:
        """Whether the user has declared the estimator to be trained already."""

    def _calibrated_state(self, step: str) -> SplitState:
        if not isinstance(state := self._state, SplitState):
            error = self._call_order_error(step)
            if state is not None and step in ("score", "predict"):
                raise NotFittedError(
                    f"{error} scikit-learn's searches and cross-validation only call fit. There, "
                    "use CrossConformalizedQuantileRegressor, whose fit calibrates too."
                )
            raise error
        return state

    def _fit_state(self, sample: Sample, target: Target) -> FitState:
        """Fit the ensemble on validated training rows, and return the uncalibrated state."""
        recipe = self._make_recipe(sample.X, self.n_jobs, self.verbose)
        method, alphas = self._method_and_alphas()
        offsets = self._offset_params(sample)
        ensemble = recipe.fit(sample)
        training = replace(sample, params=offsets).without_zero_weights()
        return FitState(
            columns=ensemble.fitted_columns,
            target=target,
            settings=snapshot_settings(self._regressor_info().settings),
            ensemble=ensemble,
            fit_offsets=tuple(offsets),
            pattern=ErrorPattern.from_out_of_bag(ensemble, training),
            out_of_bag_selection=select_out_of_bag(ensemble, method, alphas, training),
        )

    def _prefit_state(self, X: Table, params: Params, target: Target) -> FitState:
        """Wrap the user's prefit estimator without refitting, and return the uncalibrated state.

        The estimator is run on a few rows of `X` to find out what kind of output it gives.
        """
        method, alphas = self._method_and_alphas()
        info, quantiles = self._regressor_info(), listed_quantiles(alphas)
        trained = ensemble_from_prefit(
            self.estimator, quantiles, X, params, info.name, as_in_mapie=method.follows_mapie
        )
        return FitState(
            columns=trained.fitted_columns,
            target=target,
            settings=snapshot_settings(info.settings),
            ensemble=trained,
        )

    def _calibrate(
        self,
        fit_state: FitState | None,
        X: Table,
        y: ArrayLike,
        params: Params,
        *,
        groups: Any = None,
        likelihood_ratio: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        also_score: Sequence[Callable[[FittedMethod], FittedMethod]] = (),
    ) -> CalibratedState:
        """Score the calibration rows, and return the calibrated state and the scored rows.

        `fit_state` is the result of fitting, or None to calibrate the user's prefit estimator.
        `params` go to the estimator's `predict`. Each function in `also_score` derives a further
        method from the calibrated one, which is scored without another pass over the ensemble.
        """
        method, alphas = self._method_and_alphas()
        target = Target.from_y_range(
            self.y_range, time_unit_of(y) if fit_state is None else fit_state.target.time_unit
        )
        X, y = target.validate_X_y(X, y)
        check_index_order(
            X,
            {"groups": groups, "likelihood_ratio": likelihood_ratio, "clusters": clusters} | params,
        )
        ratios = None if likelihood_ratio is None else as_ratios(likelihood_ratio, len(y))
        state, info = fit_state or self._prefit_state(X, params, target), self._regressor_info()
        sample = Sample(X, y, params=params, clusters=as_clusters(clusters, len(y)))
        batch = validate_calibration_rows(state, info, sample, method)
        rows = _CalibrationRows(
            batch, replace(sample, X=batch.X), groups, ratios, np.arange(len(y))
        )
        state = replace(state, columns=state.columns.completed_by(rows.batch.X))
        if fit_state is None:
            state, method, rows = self._fit_error_model(state, rows)
        elif (
            method.follows_mapie
            and state.ensemble.member_count
            and not always_has_members(self.estimator)
        ):
            warn_user(
                "The model was fitted for another method, so 'quantile' will not give MAPIE's "
                "numbers. Call fit again."
            )

        selection = None
        if isinstance(method, Auto):
            selection, rows = self._select_method(state, rows)
            method = method.candidates[0] if selection is None else selection.winner
        batch = replace(rows.batch, title=info.progress_title("Calibration"))
        fitted = FittedMethod.from_ensemble(state.ensemble, method, alphas, batch, self.n_jobs)
        target = self._learn_target_range(target, state.ensemble, rows)
        calibration, probe, other_scores = OnlineCalibration.start(
            fitted,
            batch,
            rows.sample.y,
            bins=target.bins,
            groups=rows.groups,
            ratios=rows.ratios,
            clusters=rows.sample.clusters,
            pattern=state.pattern,
            draws=Draws(draw_seeds(self.random_state, 1)[0]) if self.randomized else None,
            also_score=[derive(fitted) for derive in also_score],
        )
        calibration.check_outputs(probe, is_prefit=fit_state is None)
        calibrated = SplitState(
            columns=state.columns,
            target=target.with_leeway(probe.y, probe.points),
            # Record the estimator that was fitted, even if the user has since set another.
            # Calibration does not fit the new one, so predictions must still warn of the change.
            settings=snapshot_settings(info.settings)
            | {"estimator": state.settings.get("estimator")},
            ensemble=state.ensemble,
            fit_offsets=state.fit_offsets,
            pattern=state.pattern,
            out_of_bag_selection=state.out_of_bag_selection,
            selection=selection,
            calibration=calibration,
            offsets=offset_names(params, len(y)),
        )
        return CalibratedState(calibrated, rows.positions, other_scores)

    def _conformalize(
        self, X: Table, y: ArrayLike, params: Params | None, **options: Any
    ) -> CalibratedState:
        """Calibrate in place. `options` are the keyword arguments of `_calibrate`."""
        found = self._calibrate(self._state_to_calibrate(), X, y, params or {}, **options)
        self._state = found.state
        return found

    def _fit_error_model(
        self, state: FitState, rows: _CalibrationRows
    ) -> tuple[FitState, Method, _CalibrationRows]:
        """Learn the quantiles or ensemble members that the method needs and a prefit model lacks.

        They come from a model of the estimator's errors, which is fitted on a part of the
        calibration rows. Return the new state, the method to calibrate (a simpler one if the rows
        are too few for that model), and the rows that remain for setting the threshold.
        """
        method, alphas = self._method_and_alphas()
        prepared = prepare_trained(
            state.ensemble,
            method,
            alphas,
            rows.sample,
            groups=rows.groups,
            seed=self.random_state,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        if prepared.rows is None:
            return state, prepared.method, rows
        columns = replace(state.columns, reader=prepared.ensemble.fitted_columns.reader)
        state = replace(
            state,
            ensemble=prepared.ensemble,
            pattern=prepared.pattern,
            out_of_bag_selection=prepared.selection,
        )
        return replace(state, columns=columns), prepared.method, rows.take(prepared.rows)

    def _select_method(
        self, state: FitState, rows: _CalibrationRows
    ) -> tuple[Selection | None, _CalibrationRows]:
        """Compare the methods that `method="auto"` chooses among, by held-out interval score.

        Return the comparison (None if the rows are too few), and the calibration rows that remain
        to set the threshold. A comparison on out-of-bag training rows at the same confidence levels
        is reused. Otherwise, some of the calibration rows are set aside for it.
        """
        method, alphas = self._method_and_alphas()
        if (known := state.out_of_bag_selection) is not None and known.alphas == alphas:
            return known, rows
        auto = FittedMethod.from_ensemble(state.ensemble, method, alphas, rows.batch, self.n_jobs)
        (seed,) = draw_seeds(self.random_state, 1)
        selection, others = select_on_calibration_rows(
            auto, rows.batch, rows.sample, rows.groups, seed
        )
        return selection, rows.take(others)

    def _learn_target_range(
        self, target: Target, ensemble: Ensemble, rows: _CalibrationRows
    ) -> Target:
        """Return `target` with the range of y, and whether y is integer-valued, filled in.

        Both are inferred from the training targets, if known, and from the calibration targets.
        """
        seen = ensemble.seen_targets or SeenTargets.from_targets(
            rows.sample.y, rows.sample.clusters
        )
        seen = seen.updated_with(rows.sample.y)
        if rows.ratios is not None:
            # Likelihood ratios signal covariate shift, under which new targets may be negative even
            # if none seen so far was. So do not infer a lower limit of zero for y.
            seen = replace(seen, none_negative=False)
        return target.with_seen_targets(
            seen,
            self.y_range,
            by_default=ensemble.traits.learns_range,
            keeps_points=ensemble.traits.keeps_points
            or (self._is_prefit and not ensemble.traits.learns_range),
        )

    def _state_to_calibrate(self) -> FitState | None:
        """Return the fitted state that `conformalize` starts from, or None if prefit."""
        return None if self._is_prefit else self._fitted_state("conformalize")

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

        For q >= 0.5, the target is at most the predicted q-quantile with probability at least q.
        For q < 0.5, it is at least the predicted q-quantile with probability at least 1 - q.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        quantiles : float or list of float
            Probabilities between 0 and 1. They need not be the quantiles used in fitting.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's group label and likelihood ratio, if `conformalize` had them.
        allow_infinite_bounds : bool, default=False
            Return infinite quantiles instead of raising when calibration rows are too few.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        y_quantiles : ndarray of shape (n_samples, n_quantiles)
            A column for each quantile, in the order given.
        """
        requested = exact_quantiles(quantiles)
        by_row = {"groups": groups, "likelihood_ratio": likelihood_ratio}
        state = self._calibrated_state("predict_quantiles")
        batch = validate_prediction_rows(state, self._regressor_info(), X, predict_params, **by_row)
        _check_learned_range(state, batch)
        y_quantiles = state.calibration.predict_quantiles(
            batch,
            requested,
            groups=groups,
            ratios=likelihood_ratio,
            allow_infinite=allow_infinite_bounds,
        )
        y_quantiles = state.target.clipped(y_quantiles)
        if not allow_infinite_bounds:
            require_finite(y_quantiles)
        return y_quantiles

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
        """Predict the calibrated probability that the target is at most `y`.

        This CDF is the inverse of `predict_quantiles`. It is a step function, with one step per
        calibration row.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        y : float, or array-like of shape (n_samples,)
            The value at which to evaluate the CDF: one for all rows, or one for each.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's group label and likelihood ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        probabilities : ndarray of shape (n_samples,)
            Numbers from 0 to 1.
        """
        by_row = {"y": y, "groups": groups, "likelihood_ratio": likelihood_ratio}
        state = self._calibrated_state("predict_cdf")
        batch = validate_prediction_rows(state, self._regressor_info(), X, predict_params, **by_row)
        _check_learned_range(state, batch)
        target = state.target
        y = target.validate_cdf_values(y, batch.n_rows)
        probabilities = state.calibration.predict_cdf(
            batch, y, groups=groups, ratios=likelihood_ratio
        )
        return np.where(y >= target.highest, 1.0, np.where(y < target.lowest, 0.0, probabilities))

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

        Coverage is guaranteed for new clusters that are exchangeable with the calibration clusters,
        and so have similar sizes. It does not hold separately for each of the `groups` passed to
        `conformalize`.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        clusters : array-like of shape (n_samples,)
            Each row's cluster ID.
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
        requested = () if quantiles is None else exact_quantiles(quantiles)
        state = self._calibrated_state("predict_totals")
        batch = validate_prediction_rows(
            state, self._regressor_info(), X, predict_params, clusters=clusters
        )
        calibration, cluster_ids = state.calibration, as_clusters(clusters, batch.n_rows)
        if calibration.totals is None or cluster_ids is None:
            raise ValueError("Totals need clusters: pass them to conformalize, and here too.")
        codes, distinct_ids = pd.factorize(cluster_ids)
        _check_learned_range(state, batch)
        totals = calibration.totals.predict(
            calibration.fitted, batch, codes, requested, allow_infinite=allow_infinite_bounds
        )
        index = pd.Index(list(distinct_ids))
        if index.nlevels == 1:
            index.name = getattr(clusters, "name", None)
        return totals_frame(
            totals.restricted_to(state.target), index, calibration.fitted.alphas, requested
        )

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
        given_totals: pd.DataFrame | None = None,
        complete: bool | ArrayLike | None = None,
    ) -> _S:
        """Adapt the intervals to drift with newly observed targets, without refitting.

        Intervals and quantiles are shifted and rescaled to match the recent residuals, while the
        point predictions stay unchanged. The rows' conformity scores join a sliding window, and the
        confidence level is tuned by adaptive conformal inference: up after a miss, and down a
        little after a covered target. Pass the rows in time order, after predicting them. A warning
        is issued if the recent miscoverage rate is far too high. Other threads may predict
        meanwhile.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the new rows, one or many.
        y : array-like of shape (n_samples,)
            Their targets.
        given : array-like of shape (n_samples, 2, n_levels), or DataFrame, default=None
            The intervals that were predicted for these rows, or their `predict_frame`. Pass them if
            targets arrive with a delay, which is found from them. With None, the rows are taken to
            have been predicted just before this call.
        groups : array-like of shape (n_samples,), default=None
            Each row's group label, if `conformalize` had groups. Each group has its own window and
            level.
        clusters : array-like of shape (n_samples,), default=None
            Each row's cluster ID, if `conformalize` had clusters. A cluster counts once in a call.
            The intervals for totals use a cluster once it is complete.
        window : int, default=None
            How many of the latest rows, or clusters, to keep. None is 500, or 50 / alpha if that is
            more. A larger calibration set shrinks to that size gradually: two old rows leave for
            each new row.
        gamma : float, default=None
            The step size of adaptive conformal inference, per row or cluster. None is alpha / 20.
            With 0, only the window slides.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.
        given_totals : DataFrame, default=None
            What `predict_totals` returned for these clusters, under the same cluster IDs. It does
            for the totals what `given` does for the rows.
        complete : bool, or array-like of shape (n_samples,), default=None
            Whether each row's cluster is complete with this call. Other rows wait for the rest of
            their cluster. With None, windows of one size are complete at that size, and clusters of
            unequal sizes must be passed whole.

        Returns
        -------
        self : object
            The updated regressor.
        """
        with get_update_lock(self):
            state = self._calibrated_state("update")
            X = as_table([dict(X)] if is_one_row(X, state.columns.labels) else X)
            calibration = state.calibration
            if X.shape[0] == 0 and np.size(y) == 0:
                return self
            if calibration.totals is None and not (given_totals is None and complete is None):
                raise ValueError(
                    "given_totals and complete are for totals, which need clusters in conformalize."
                )
            by_row = {"groups": groups, "clusters": clusters, "complete": complete}
            check_index_order(X, by_row)
            alphas, cluster_ids = calibration.fitted.alphas, as_clusters(clusters, X.shape[0])
            options = UpdateOptions(
                groups=groups,
                clusters=cluster_ids,
                window=window,
                gamma=gamma,
                complete=as_mask(complete, "complete", X.shape[0]),
                issued_totals=None
                if given_totals is None
                else read_given_totals(given_totals, cluster_ids, alphas),
            )
            intervals = None if given is None else read_given_intervals(given, X, alphas)
            self._update(X, y, intervals, options, predict_params)
        return self

    def _update(
        self,
        X: Table,
        y: ArrayLike,
        given: Floats | None,
        options: UpdateOptions,
        params: Params | None,
        also_score: Sequence[FittedMethod] = (),
    ) -> Updated:
        """Adapt the calibration to newly observed targets, in place.

        `given` holds the intervals that were predicted for these rows, or is None if unknown. The
        result has the rows' conformity scores under the methods in `also_score`.
        """
        state = self._calibrated_state("update")
        X, y = state.target.validate_X_y(X, y)
        batch = validate_update_rows(state, self._regressor_info(), X, y, params)
        if given is not None:
            options = replace(options, missed=are_missed(y, given), issued=given[..., 0])
        target = state.target.updated_with(y)
        updated = state.calibration.updated(batch, y, target.bins, options, also_score)
        self._state = replace(state, target=target, calibration=updated.calibration)
        return updated

    def stream_status(self) -> pd.DataFrame:
        """Report the coverage of the rows passed to `update` since the last `conformalize`.

        Returns
        -------
        status : DataFrame with a row for each `group` and `confidence_level`
            `n_seen` counts the rows, or clusters. `recent_coverage` is the coverage of the last
            max(100, 10 / alpha, size of the last update) of them, where alpha is the nominal
            miscoverage rate. `aimed_miss_rate` is the rate at which thresholds are now set: it
            starts at alpha, and falls after misses to widen the intervals. `is_failing` turns True
            when coverage is significantly too low, and False once the recent miscoverage rate is at
            most 2 alpha. Once `update` has scored the total of a cluster, the totals follow, as the
            group "totals".
        """
        calibration = self._calibrated_state("stream_status").calibration
        status = stream_status_frame(calibration.scored)
        if calibration.totals is None or not calibration.totals.scored.records:
            return status
        totals = stream_status_frame(calibration.totals.scored).assign(group="totals")
        return pd.concat(
            [status.astype({"group": object}), totals.astype({"group": object})], ignore_index=True
        )

    @property
    def method_(self) -> str:
        """The name of the calibrated conformal method. With `method="auto"`, the selected one."""
        return self._calibrated_state("method_").calibration.fitted.method.name

    @property
    def method_scores_(self) -> pd.DataFrame:
        """With `method="auto"`, each candidate's `interval_score` on `n_rows` held-out rows.

        The table is indexed by method, and is empty if no choice was made.
        """
        found, rows = self._calibrated_state("method_scores_").selection, []
        if found is not None:
            rows = [
                (m.name, score, found.n_rows)
                for m, score in zip(found.methods, found.scores, strict=True)
            ]
        return pd.DataFrame(rows, columns=["method", "interval_score", "n_rows"]).set_index(
            "method"
        )

    @property
    def ensemble_(self) -> Any:
        """The fitted ensemble."""
        return self._fitted_state("ensemble_").ensemble.unwrapped

    @property
    def estimators_(self) -> list[Any]:
        """The models of the lower quantile, the upper quantile and the median, as in MAPIE.

        With several confidence levels, the list holds each level's lower and upper model, and then
        the median. If the ensemble has no separate model per quantile, each entry is an object
        whose `predict` gives the ensemble's estimate of that quantile.
        """
        state = self._fitted_state("estimators_")
        if isinstance(state, SplitState):
            return quantile_models(state.ensemble, state.calibration.fitted.alphas)
        _, alphas = self._method_and_alphas()
        return quantile_models(state.ensemble, alphas)

    @property
    def single_estimator_(self) -> Any:
        """The model of the median, as in MAPIE."""
        return self.estimators_[-1]

    @property
    def groups_(self) -> tuple[Any, ...] | None:
        """The labels of the groups that were calibrated separately, or None."""
        return self._calibrated_state("groups_").calibration.scored.groups.labels
