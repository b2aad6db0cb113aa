"""The steps that both split call shapes are made of."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from mapie_uacqr.conformal.fitted_method import FittedRule, listed_quantiles
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.conformal.thresholds.groups import take_groups
from mapie_uacqr.conformal.thresholds.likelihood_ratios import as_ratios
from mapie_uacqr.conformal.totals.shapes import ErrorPattern
from mapie_uacqr.conformal.trained import prepare_trained
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import as_clusters, check_order, time_unit_of
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.prefit import fitted_ensemble
from mapie_uacqr.ensembles.recipe import has_members
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.regressors.base import BaseRegressor, quantile_models
from mapie_uacqr.regressors.checks import offset_names, rows_to_calibrate, snapshot
from mapie_uacqr.regressors.state import FitState, SplitState
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Table
from mapie_uacqr.utils.jobs import draw_seeds
from mapie_uacqr.utils.user_warnings import tell


class _Rows(NamedTuple):
    """The calibration rows, with all that comes with each."""

    batch: Batch
    sample: Sample
    groups: Any
    ratios: Floats | None

    def take(self, rows: Ints) -> "_Rows":
        groups = take_groups(self.groups, rows)
        ratios = None if self.ratios is None else self.ratios[rows]
        return _Rows(self.batch.take(rows), self.sample.take(rows), groups, ratios)


class SplitFitting(BaseRegressor):
    """Fit on some rows and calibrate on others. Each step returns a state, and changes nothing."""

    randomized: bool
    n_jobs: int | None
    verbose: int

    @property
    @abstractmethod
    def _is_prefit(self) -> bool: ...

    def _calibrated(self, step: str) -> SplitState:
        if not isinstance(state := self._state, SplitState):
            error = self._out_of_order(step)
            if state is not None and step in ("score", "predict"):
                raise NotFittedError(
                    f"{error} scikit-learn's searches and cross-validation only call fit. There, "
                    "use CrossConformalizedQuantileRegressor, whose fit calibrates too."
                )
            raise error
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
        rows = _Rows(batch, replace(sample, X=batch.X), groups, ratios)
        state = replace(state, columns=state.columns.completed_by(rows.batch.X))
        if fit is None:
            state, rule, rows = self._learn_errors(state, rows)
        elif rule.follows_mapie and state.ensemble.member_count and not has_members(self.estimator):
            tell(
                "The model was fitted for another method, so 'quantile' will not give MAPIE's "
                "numbers. Call fit again."
            )

        batch = replace(rows.batch, title=caller.title("Calibration"))
        fitted = FittedRule.on(state.ensemble, rule, alphas, batch, self.n_jobs)
        target = self._learned(target, state.ensemble, rows)
        calibration, probe = SplitCalibration.of(
            fitted,
            batch,
            rows.sample.y,
            bins=target.bins,
            groups=rows.groups,
            ratios=rows.ratios,
            clusters=rows.sample.clusters,
            pattern=state.pattern,
            draws=Draws(draw_seeds(self.random_state, 1)[0]) if self.randomized else None,
        )
        calibration.check_outputs(probe, is_prefit=fit is None)
        return SplitState(
            columns=state.columns,
            target=target.with_leeway(probe.y, probe.points),
            # Only a fit applies a new estimator.
            settings=snapshot(caller.settings) | {"estimator": state.settings.get("estimator")},
            ensemble=state.ensemble,
            fit_offsets=state.fit_offsets,
            pattern=state.pattern,
            calibration=calibration,
            offsets=offset_names(params, len(y)),
        )

    def _learn_errors(self, state: FitState, rows: _Rows) -> tuple[FitState, Rule, _Rows]:
        """Give a trained model what the method needs, and return the rows that are left."""
        rule, alphas = self._settings()
        prepared = prepare_trained(
            state.ensemble,
            rule,
            alphas,
            rows.sample,
            groups=rows.groups,
            seed=self.random_state,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        if prepared.rows is None:
            return state, prepared.rule, rows
        columns = replace(state.columns, reader=prepared.ensemble.fitted_columns.reader)
        state = replace(state, ensemble=prepared.ensemble, pattern=prepared.pattern)
        return replace(state, columns=columns), prepared.rule, rows.take(prepared.rows)

    def _learned(self, target: Target, ensemble: Ensemble, rows: _Rows) -> Target:
        """Learn the possible values from the training targets and the calibration targets."""
        seen = ensemble.seen_targets or SeenTargets.of(rows.sample.y, rows.sample.clusters)
        seen = seen.after(rows.sample.y)
        if rows.ratios is not None:  # That these rows stay above zero says nothing of the new ones.
            seen = replace(seen, none_negative=False)
        return target.learning(
            seen,
            self.y_range,
            by_default=ensemble.traits.learns_range,
            keeps_points=ensemble.traits.keeps_points
            or (self._is_prefit and not ensemble.traits.learns_range),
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
