"""What all regressors share: one fitted state, replaced whole or not at all."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cache
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import QuantileRegressor

from ..calibration.cutoffs import bounds_must_be_finite, require_finite
from ..conformal.base import Prediction
from ..conformal.fitted_rule import listed_quantiles, needs_of
from ..conformal.interval_score import interval_score
from ..ensembles.base import QuantileView, position_of
from ..ensembles.features.table import reading_any_table
from ..ensembles.forests.ensemble import QuantileForestEnsemble
from ..ensembles.interface import Ensemble
from ..ensembles.models.offsets import offsets_among
from ..ensembles.models.quantiles import kind_of
from ..ensembles.models.wrappers import core_of
from ..ensembles.recipe import Recipe
from ..ensembles.refits.per_quantile import ModelGrid, PerQuantileModels
from ..families.base import Rule
from ..storage.format import Named, StoredEstimator
from ..support.aliases import Floats, Params, Seed, Table
from ..support.compat import InputTags, input_support
from ..support.jobs import draw_seeds
from ..support.notices import keeping_notices, tell
from ..tables.containers import as_table
from ..tables.labelled import as_weights, check_order, labelled
from ..tables.sample import Sample
from .checks import Caller, rows_to_predict
from .delivery.frames import frame_like, named_columns
from .delivery.partitions import by_partition, is_lazy
from .state import BaseState, CrossState, SplitState

_R = TypeVar("_R", bound="BaseRegressor")
#: The parameters that can hold a score, whose own settings a `snapshot` sees.
_SCORES = ("method", "conformity_score")
#: The arguments of a predicting call that have a value for each row.
_PER_ROW = ("groups", "likelihood_ratio")


class _WidthParts(NamedTuple):
    #: What the typical member would give by itself: noise in y, which more data won't remove.
    noise: Floats
    #: The rest: what the members' disagreement and the calibration add.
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


def not_fitted(step: str) -> NotFittedError:
    """Return the error for a step that comes before `fit`."""
    return NotFittedError(f"Incorrect method order: call fit before calling {step}.")


@cache
def _parameter_names(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)


class BaseRegressor(InputTags, RegressorMixin, StoredEstimator, ABC):
    """A regressor reads its settings when it is fitted, and only its state when it predicts."""

    #: MAPIE's table of model classes. Add a class name and its `alpha_name` to use that class.
    quantile_estimator_params: ClassVar[dict[str, dict[str, str]]] = {
        "GradientBoostingRegressor": {"loss_name": "loss", "alpha_name": "alpha"},
        "QuantileRegressor": {"loss_name": "quantile", "alpha_name": "quantile"},
        "HistGradientBoostingRegressor": {"loss_name": "loss", "alpha_name": "quantile"},
        "LGBMRegressor": {"loss_name": "objective", "alpha_name": "alpha"},
    }
    #: The arguments of the linear model that MAPIE's class uses when it is given none.
    _mapie_default: ClassVar[dict[str, Any]] = {"solver": "highs-ds", "alpha": 0.0}

    estimator: Any
    random_state: Seed
    y_range: Any = None
    _state: BaseState | None = None

    @abstractmethod
    def _settings(self) -> tuple[Rule, tuple[Fraction, ...]]:
        """Validate the parameters, and return the rule and the miscoverage rates."""

    @abstractmethod
    def _calibrating_step(self) -> str:
        """Name the method that calibrates, for the error on calls out of order."""

    @abstractmethod
    def _calibrated(self, step: str) -> SplitState | CrossState:
        """Return the state, or raise `_out_of_order` unless the regressor is calibrated."""

    @abstractmethod
    def _predict_both(self, X: Table, **options: Any) -> tuple[Floats, Floats]:
        """Make the public call that returns points and intervals."""

    def _frame(self, X: Table, **options: Any) -> Any:
        """Name the columns of `_predict_both`."""
        if is_lazy(X):
            params = options.pop("predict_params")
            columns = {name: options.pop(name) for name in _PER_ROW if name in options}
            return by_partition(BaseRegressor._frame, self, X, columns, options, params)
        alphas = self._calibrated("predict_frame").calibration.fitted.alphas
        points, intervals = self._predict_both(X, **options)
        return frame_like(X, named_columns(points, intervals, alphas))

    def _input_support(self) -> dict[str, bool]:
        """Follow the wrapped model. Our default estimators read any table."""
        model = self.estimator
        while isinstance(model, list | tuple | np.ndarray) and len(model):
            model = model[0]
        if model is None:
            return {"allow_nan": True, "sparse": True, "string": True}
        return input_support(model)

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

    def _caller(self) -> Caller:
        """Describe this regressor to the checks."""
        attributes = vars(self)
        settings = {name: attributes.get(name) for name in _parameter_names(type(self))}
        return Caller(type(self).__name__, settings, self._calibrating_step())

    def set_params(self: _R, **params: Any) -> _R:
        """Set parameters. A fitted model warns until it is fitted or calibrated with them.

        Parameters
        ----------
        **params : dict
            Parameters of the regressor, or of its parts, such as `estimator__max_depth`.

        Returns
        -------
        self : object
            The regressor.
        """
        super().set_params(**params)
        # A model that was changed inside is still the same object.
        changed = {name.partition("__")[0] for name in params if "__" in name} - set(_SCORES)
        if self._state is not None and changed:
            settings = self._state.settings | dict.fromkeys(changed, "changed")
            self._state = replace(self._state, settings=settings)
        return self

    def _fitted(self, step: str) -> BaseState:
        if self._state is None:
            raise not_fitted(step)
        return self._state

    def _out_of_order(self, step: str) -> NotFittedError:
        return NotFittedError(
            f"Incorrect method order: call {self._calibrating_step()} before calling {step}."
        )

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        if (count := self._fitted("n_features_in_").columns.count) is None:
            raise AttributeError("The model was not fitted on a table with columns.")
        return count

    @property
    def feature_names_in_(self) -> Any:
        """The names of the columns of X."""
        if (names := self._fitted("feature_names_in_").columns.names) is None:
            raise AttributeError("The model was not fitted on columns with names.")
        return names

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

        This describes the model, and has no guarantee.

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
            The aleatoric part: the mean width of the members' own intervals (the baseline's, if
            there are no members), at most the whole width.
        model : ndarray of shape (n_samples, n_levels)
            The epistemic part: the rest, with the widening where training rows are scarce.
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
        noise = np.minimum(state.calibration.noise(batch), width)
        return WidthParts(noise, width - noise)


def quantile_models(fitted: Ensemble, alphas: Sequence[Fraction]) -> list[Any]:
    """Return a model for each of `listed_quantiles`: the ensemble's own, or else views of it."""
    ensemble, quantiles = fitted.as_given, listed_quantiles(alphas)
    if isinstance(ensemble, ModelGrid) and len(ensemble.estimators_) == 1:
        with suppress(ValueError):  # A model of two outputs has no median.
            return [ensemble.estimators_[0][position_of(q, ensemble.quantiles_)] for q in quantiles]
    return [QuantileView(ensemble, quantile) for quantile in quantiles]
