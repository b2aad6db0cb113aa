"""What the regressors of one target share."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.linear_model import QuantileRegressor

from mapie_uacqr.conformal.base import Prediction
from mapie_uacqr.conformal.fitted_method import listed_quantiles, needs_of
from mapie_uacqr.conformal.interval_score import interval_score
from mapie_uacqr.conformal.thresholds.quantile import bounds_must_be_finite, require_finite
from mapie_uacqr.data.containers import as_table
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import as_weights, check_order, labelled
from mapie_uacqr.ensembles.base import QuantileView, position_of
from mapie_uacqr.ensembles.features.table import reading_any_table
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.recipe import Recipe
from mapie_uacqr.ensembles.refits.per_quantile import ModelGrid, PerQuantileModels
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.models.offsets import offsets_among
from mapie_uacqr.models.quantiles import kind_of
from mapie_uacqr.models.wrappers import core_of
from mapie_uacqr.regressors.checks import rows_to_predict
from mapie_uacqr.regressors.lifecycle import Lifecycle
from mapie_uacqr.regressors.results.frames import frame_like, named_columns
from mapie_uacqr.regressors.state import CrossState, SplitState
from mapie_uacqr.storage.format import Named
from mapie_uacqr.utils.aliases import Floats, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds
from mapie_uacqr.utils.user_warnings import keeping_notices, tell


class _WidthParts(NamedTuple):
    #: Noise in y, which more data won't remove.
    noise: Floats
    #: What the model does not know.
    model: Floats


class WidthParts(Named, _WidthParts, stored_as="WidthParts"):
    """Two arrays of shape (n_samples, n_levels) that add up to the intervals' widths."""

    __slots__ = ()


def warn_unused(**flags: Any) -> None:
    """Warn about each of MAPIE's arguments that is set, but does nothing in its CQR."""
    for name, value in flags.items():
        if value is not None and value is not False:
            tell(
                f"{name} does nothing in conformalized quantile regression, here as in MAPIE. "
                "Leave it out."
            )


def as_seed(random_state: Seed) -> int | None:
    """Return a seed to hand down, which unlike a generator gives each receiver the same."""
    if random_state is None:
        return None
    return (
        int(random_state) if isinstance(random_state, Integral) else draw_seeds(random_state, 1)[0]
    )


def delivered(
    state: SplitState | CrossState, found: Prediction, *, allow_infinite: bool
) -> tuple[Floats, Floats]:
    """Return points and intervals as the caller gets them: possible values, and nested levels."""
    intervals = state.calibration.nested(state.target.possible_intervals(found.intervals))
    if not allow_infinite and not state.calibration.fitted.rule.may_be_infinite:
        require_finite(intervals)
    return state.target.possible_points(found.points), intervals


class BaseRegressor(Lifecycle):
    """A regressor of one target."""

    #: MAPIE's table of model classes. Add a class name and its `alpha_name` to use that class.
    quantile_estimator_params: ClassVar[dict[str, dict[str, str]]] = {
        "GradientBoostingRegressor": {"loss_name": "loss", "alpha_name": "alpha"},
        "QuantileRegressor": {"loss_name": "quantile", "alpha_name": "quantile"},
        "HistGradientBoostingRegressor": {"loss_name": "loss", "alpha_name": "quantile"},
        "LGBMRegressor": {"loss_name": "objective", "alpha_name": "alpha"},
    }
    #: The arguments of the linear model that MAPIE's class uses when it is given none.
    _mapie_default: ClassVar[dict[str, Any]] = {"solver": "highs-ds", "alpha": 0.0}

    random_state: Seed
    y_range: Any = None

    @abstractmethod
    def _settings(self) -> tuple[Rule, tuple[Fraction, ...]]:
        """Validate the parameters, and return the rule and the miscoverage rates."""

    @abstractmethod
    def _calibrated(self, step: str) -> SplitState | CrossState:
        """Return the state, or raise `_out_of_order` unless the regressor is calibrated."""

    @abstractmethod
    def _predict_both(self, X: Table, **options: Any) -> tuple[Floats, Floats]:
        """Make the public call that returns points and intervals."""

    def _frame(self, X: Table, **options: Any) -> Any:
        """Name the columns of `_predict_both`."""
        alphas = self._calibrated("predict_frame").calibration.fitted.alphas
        points, intervals = self._predict_both(X, **options)
        return frame_like(X, named_columns(points, intervals, alphas))

    def _recipe(
        self, X: Table, n_jobs: int | None, verbose: int, *, bagged: bool = False
    ) -> Recipe:
        rule, alphas = self._settings()
        estimator = self.estimator
        if estimator is None and rule.follows_mapie:
            linear = PerQuantileModels(QuantileRegressor(**self._mapie_default), as_in_mapie=True)
            estimator = reading_any_table(linear, X)
        elif estimator is None:
            estimator = QuantileForestEnsemble()
        declared = self.quantile_estimator_params.get(type(core_of(estimator)).__name__, {})
        needs = needs_of([rule], alphas, None if kind_of(estimator) else declared.get("alpha_name"))
        return Recipe(
            estimator,
            replace(needs, bagged=bagged),
            seed=as_seed(self.random_state),
            n_jobs=n_jobs,
            verbose=verbose,
        )

    def _offsets(self, sample: Sample) -> Params:
        """Return the per-row fit parameters that `predict` needs too. Warn of those it lacks."""
        offsets = offsets_among(self.estimator, sample)
        if offsets.lost:
            tell(
                f"The model's predict takes no {' or '.join(offsets.lost)}, so its predictions "
                "lack that offset. Take it out of y instead, and put it back into the intervals: "
                "divide by an exposure or under a log link, and otherwise subtract."
            )
        return offsets.taken

    @property
    def y_range_(self) -> tuple[float | None, float | None]:
        """The lowest and the highest possible value, given or learned. None is an open end."""
        target = self._calibrated("y_range_").target
        lowest = target.lowest if np.isfinite(target.lowest) else None
        return lowest, target.highest if np.isfinite(target.highest) else None

    @property
    def whole_numbers_(self) -> bool:
        """Whether bounds and quantiles are whole numbers, because all targets so far were."""
        return self._calibrated("whole_numbers_").target.is_whole

    @property
    def conformity_scores_(self) -> Floats:
        """The calibration rows' scores: of the lower end, of the upper end, and their maximum.

        The shape is (3, n_samples), as in MAPIE, or (3, n_samples, n_levels) for several levels.
        """
        scores = self._calibrated("conformity_scores_").calibration.floored_scores
        return scores[..., 0] if scores.shape[-1] == 1 else scores

    conformity_scores = conformity_scores_

    @property
    def n_calib_samples(self) -> int:
        """The number of calibration rows."""
        return sum(self._calibrated("n_calib_samples").calibration.scored.groups.sizes)

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: Any = None,
        likelihood_ratio: Any = None,
        predict_params: Params | None = None,
    ) -> float:
        """Measure the intervals on labelled rows, for searches such as `GridSearchCV`.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the test rows.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Weighs the rows in the mean.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's label and ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        score : float
            Minus the mean interval score, averaged over the levels. Higher is better.
        """
        state = self._calibrated("score")
        alphas = state.calibration.fitted.alphas
        X, y = labelled(X, y, state.target.time_unit)
        check_order(X, {"sample_weight": sample_weight})
        weights = as_weights(sample_weight, len(y))
        with bounds_must_be_finite():
            _, intervals = self._predict_both(
                X, groups=groups, likelihood_ratio=likelihood_ratio, predict_params=predict_params
            )
        scores = [
            interval_score(y, intervals[..., [j]], alpha, weights) for j, alpha in enumerate(alphas)
        ]
        return -float(np.mean(scores))

    def decompose_width(
        self,
        X: Table,
        *,
        groups: Any = None,
        likelihood_ratio: Any = None,
        predict_params: Params | None = None,
    ) -> WidthParts:
        """Split each interval's width into noise and model uncertainty.

        The parts are in the proportion of the two standard deviations, as the ensemble estimates
        them. Without members, the noise is the model's own width, at most the whole one. This
        describes the model, and has no guarantee.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's label and ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        noise : ndarray of shape (n_samples, n_levels)
            The aleatoric part: what more rows would not remove.
        model : ndarray of shape (n_samples, n_levels)
            The epistemic part: it is large where more training rows would help.
        """
        state = self._calibrated("decompose_width")
        X = as_table(X)
        with bounds_must_be_finite():
            _, intervals = self._predict_both(
                X, groups=groups, likelihood_ratio=likelihood_ratio, predict_params=predict_params
            )
        width = intervals[:, 1] - intervals[:, 0]
        with keeping_notices():  # The intervals have told them.
            batch = rows_to_predict(state, self._caller(), X, predict_params)
        noise = state.calibration.noise(batch, width)
        return WidthParts(noise, width - noise)


def quantile_models(fitted: Ensemble, alphas: Sequence[Fraction]) -> list[Any]:
    """Return a model for each of `listed_quantiles`: the ensemble's own, or else views of it."""
    ensemble, quantiles = fitted.as_given, listed_quantiles(alphas)
    if isinstance(ensemble, ModelGrid) and len(ensemble.estimators_) == 1:
        with suppress(ValueError):  # A model of two outputs has no median.
            return [ensemble.estimators_[0][position_of(q, ensemble.quantiles_)] for q in quantiles]
    return [QuantileView(ensemble, quantile) for quantile in quantiles]
