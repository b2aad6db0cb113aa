"""The steps that both split call shapes are made of."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.draws import Draws
from ..calibration.ratios import as_ratios
from ..conformal.fitted_rule import FittedRule, listed_quantiles
from ..conformal.split import SplitCalibration
from ..conformal.totals.shapes import ErrorPattern
from ..conformal.trained import prepare_trained
from ..ensembles.interface import Ensemble
from ..ensembles.prefit import fitted_ensemble
from ..support.aliases import Floats, Params, Table
from ..support.jobs import draw_seeds
from ..tables.labelled import as_clusters, check_order, per_row, time_unit_of
from ..tables.sample import Sample
from ..tables.y_range import Target
from ..targets.limits import SeenTargets
from .base import BaseRegressor, not_fitted, quantile_models
from .checks import rows_to_calibrate, snapshot
from .state import FitState, SplitState


class SplitFitting(BaseRegressor):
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
        offsets = self._offsets(sample)
        ensemble = recipe.fit(sample)
        training = replace(sample, params=offsets).without_weightless()
        return FitState(
            columns=ensemble.fitted_columns,
            target=target,
            settings=snapshot(self._caller().settings),
            ensemble=ensemble,
            fit_offsets=tuple(offsets),
            pattern=ErrorPattern.out_of_bag(ensemble, training),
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
        check_order(
            X,
            {"groups": groups, "likelihood_ratio": likelihood_ratio, "clusters": clusters} | params,
        )
        ratios = None if likelihood_ratio is None else as_ratios(likelihood_ratio, len(y))
        state, caller = fit or self._prefit_state(X, params, target), self._caller()
        sample = Sample(X, y, params=params, clusters=as_clusters(clusters, len(y)))
        batch = rows_to_calibrate(state, caller, sample)
        offsets = tuple(per_row(params, len(y)))

        ensemble, pattern = state.ensemble, state.pattern
        columns = state.columns.completed_by(batch.X)
        if fit is None:
            prepared = prepare_trained(
                ensemble,
                rule,
                alphas,
                sample,
                groups=groups,
                seed=self.random_state,
                n_jobs=self.n_jobs,
                verbose=self.verbose,
            )
            ensemble, rule, pattern = prepared.ensemble, prepared.rule, prepared.pattern
            if (rows := prepared.rows) is not None:
                batch, sample = batch.take(rows), sample.take(rows)
                ratios = None if ratios is None else ratios[rows]
                groups = None if groups is None else np.asarray(groups, dtype=object)[rows]
                columns = replace(columns, reader=ensemble.fitted_columns.reader)
        batch = replace(batch, title=caller.title("Calibration"))
        fitted = FittedRule.on(ensemble, rule, alphas, batch, self.n_jobs)
        draws = Draws(draw_seeds(self.random_state, 1)[0]) if self.randomized else None
        target = self._learned(target, ensemble, sample.y)
        calibrated = SplitState(
            columns=columns,
            target=target,
            # Only a fit applies a new estimator.
            settings=snapshot(caller.settings) | {"estimator": state.settings.get("estimator")},
            ensemble=ensemble,
            fit_offsets=state.fit_offsets,
            pattern=pattern,
            calibration=SplitCalibration.of(
                fitted,
                batch,
                sample.y,
                bins=target.bins,
                groups=groups,
                ratios=ratios,
                clusters=sample.clusters,
                pattern=pattern,
                draws=draws,
            ),
            offsets=offsets,
        )
        calibrated.calibration.check_outputs(batch, sample.y, is_prefit=fit is None)
        return calibrated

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
