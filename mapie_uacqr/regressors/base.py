"""The base class of the three single-target regressors, and their shared helper functions."""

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
from mapie_uacqr.conformal.fitted_method import ensemble_needs, listed_quantiles
from mapie_uacqr.conformal.interval_score import interval_score
from mapie_uacqr.conformal.thresholds.quantile import bounds_must_be_finite, require_finite
from mapie_uacqr.data.containers import as_table
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import as_weights, check_index_order, validate_X_y
from mapie_uacqr.ensembles.base import QuantileView, quantile_index
from mapie_uacqr.ensembles.features.table import with_table_features
from mapie_uacqr.ensembles.forests.ensemble import QuantileForestEnsemble
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.recipe import Recipe
from mapie_uacqr.ensembles.refits.per_quantile import ModelGrid, PerQuantileModels
from mapie_uacqr.methods.base import Method
from mapie_uacqr.models.offsets import find_offsets
from mapie_uacqr.models.quantiles import find_quantile_spec
from mapie_uacqr.models.wrappers import innermost_model
from mapie_uacqr.regressors.checks import validate_prediction_rows
from mapie_uacqr.regressors.lifecycle import Lifecycle
from mapie_uacqr.regressors.results.frames import frame_like, named_columns
from mapie_uacqr.regressors.state import CrossState, SplitState
from mapie_uacqr.storage.format import Named
from mapie_uacqr.utils.aliases import Floats, Params, Seed, Table
from mapie_uacqr.utils.jobs import draw_seeds
from mapie_uacqr.utils.user_warnings import collect_warnings, warn_user


class _WidthParts(NamedTuple):
    #: The part of each interval's width that is due to noise in y (aleatoric uncertainty).
    noise: Floats
    #: The part of each interval's width that is due to epistemic uncertainty.
    model: Floats


class WidthParts(Named, _WidthParts, stored_as="WidthParts"):
    """Two arrays of shape (n_samples, n_levels) that add up to the intervals' widths."""

    __slots__ = ()


def warn_unused(**flags: Any) -> None:
    """Warn about each given argument that is set, but that MAPIE's CQR and ours both ignore."""
    for name, value in flags.items():
        if value is not None and value is not False:
            warn_user(
                f"{name} does nothing in conformalized quantile regression, here as in MAPIE. "
                "Leave it out."
            )


def as_seed(random_state: Seed) -> int | None:
    """Convert `random_state` to an integer seed, or return None if it is None.

    Unlike a shared generator, an integer gives the same random numbers to everything that uses it.
    """
    if random_state is None:
        return None
    return (
        int(random_state) if isinstance(random_state, Integral) else draw_seeds(random_state, 1)[0]
    )


def finalize_prediction(
    state: SplitState | CrossState, prediction: Prediction, *, allow_infinite: bool
) -> tuple[Floats, Floats]:
    """Return the point predictions and the intervals in their final form for the user.

    Both are clipped to the range of y. The intervals are rounded inwards if y is integer-valued,
    and widened to be nested across confidence levels unless the method is MAPIE's. Infinite bounds
    raise an error unless `allow_infinite` or the method's own settings allow them.
    """
    intervals = state.calibration.nest_levels(state.target.restrict_intervals(prediction.intervals))
    if not allow_infinite and not state.calibration.fitted.method.may_be_infinite:
        require_finite(intervals)
    return state.target.clip_predictions(prediction.points), intervals


class BaseRegressor(Lifecycle):
    """The attributes, scoring and width decomposition that single-target regressors share."""

    #: MAPIE's table from an estimator's class name to the parameters that set its loss and its
    #: quantile. To support another class, add its name with the `alpha_name` of its quantile
    #: parameter.
    quantile_estimator_params: ClassVar[dict[str, dict[str, str]]] = {
        "GradientBoostingRegressor": {"loss_name": "loss", "alpha_name": "alpha"},
        "QuantileRegressor": {"loss_name": "quantile", "alpha_name": "quantile"},
        "HistGradientBoostingRegressor": {"loss_name": "loss", "alpha_name": "quantile"},
        "LGBMRegressor": {"loss_name": "objective", "alpha_name": "alpha"},
    }
    #: The arguments of the `QuantileRegressor` that MAPIE uses when no estimator is given.
    _mapie_default_params: ClassVar[dict[str, Any]] = {"solver": "highs-ds", "alpha": 0.0}

    random_state: Seed
    y_range: Any = None

    @abstractmethod
    def _method_and_alphas(self) -> tuple[Method, tuple[Fraction, ...]]:
        """Validate the parameters, and return the conformal method and the miscoverage rates."""

    @abstractmethod
    def _calibrated_state(self, step: str) -> SplitState | CrossState:
        """Return the calibrated state, or raise `NotFittedError` naming the attempted `step`."""

    @abstractmethod
    def _predict_points_and_intervals(self, X: Table, **options: Any) -> tuple[Floats, Floats]:
        """Return point predictions and intervals, from `predict_interval` or its equivalent."""

    def _predict_as_frame(self, X: Table, **options: Any) -> Any:
        """Return the point predictions and interval bounds as a frame with named columns."""
        alphas = self._calibrated_state("predict_frame").calibration.fitted.alphas
        points, intervals = self._predict_points_and_intervals(X, **options)
        return frame_like(X, named_columns(points, intervals, alphas))

    def _make_recipe(
        self, X: Table, n_jobs: int | None, verbose: int, *, bagged: bool = False
    ) -> Recipe:
        """Return the specification of the ensemble that the estimator and the method call for.

        Without an estimator, the default is MAPIE's linear quantile regression for the method
        "quantile", and a quantile forest otherwise. `bagged` asks for an ensemble that has
        out-of-bag predictions.
        """
        method, alphas = self._method_and_alphas()
        estimator = self.estimator
        if estimator is None and method.follows_mapie:
            linear = PerQuantileModels(
                QuantileRegressor(**self._mapie_default_params), as_in_mapie=True
            )
            estimator = with_table_features(linear, X)
        elif estimator is None:
            estimator = QuantileForestEnsemble()
        declared = self.quantile_estimator_params.get(type(innermost_model(estimator)).__name__, {})
        needs = ensemble_needs(
            [method], alphas, None if find_quantile_spec(estimator) else declared.get("alpha_name")
        )
        return Recipe(
            estimator,
            replace(needs, out_of_bag=bagged),
            seed=as_seed(self.random_state),
            n_jobs=n_jobs,
            verbose=verbose,
        )

    def _offset_params(self, sample: Sample) -> Params:
        """Return the offsets among the fit parameters that the estimator's `predict` accepts.

        An offset is a per-row term of the prediction, such as an exposure or `base_margin`. Warn
        about offsets that the estimator is fitted with but cannot predict with.
        """
        offsets = find_offsets(self.estimator, sample)
        if offsets.unsupported:
            warn_user(
                f"The model's predict takes no {' or '.join(offsets.unsupported)}, so its "
                "predictions lack that offset. Take it out of y instead, and put it back into the "
                "intervals: divide by an exposure or under a log link, and otherwise subtract."
            )
        return offsets.accepted

    @property
    def y_range_(self) -> tuple[float | None, float | None]:
        """The lowest and highest possible value of y, given or learned. None means unbounded."""
        target = self._calibrated_state("y_range_").target
        lowest = target.lowest if np.isfinite(target.lowest) else None
        return lowest, target.highest if np.isfinite(target.highest) else None

    @property
    def whole_numbers_(self) -> bool:
        """Whether bounds and quantiles are whole numbers, because all targets so far were."""
        return self._calibrated_state("whole_numbers_").target.is_whole

    @property
    def conformity_scores_(self) -> Floats:
        """The calibration rows' conformity scores: lower end, upper end, and their maximum.

        The shape is (3, n_samples), as in MAPIE, or (3, n_samples, n_levels) for several confidence
        levels.
        """
        scores = self._calibrated_state("conformity_scores_").calibration.floored_scores
        return scores[..., 0] if scores.shape[-1] == 1 else scores

    conformity_scores = conformity_scores_

    @property
    def n_calib_samples(self) -> int:
        """The number of calibration rows."""
        return sum(self._calibrated_state("n_calib_samples").calibration.scored.groups.sizes)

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
        """Return minus the mean interval score on test rows, for searches like `GridSearchCV`.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The features of the test rows.
        y : array-like of shape (n_samples,)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the mean.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's group label and likelihood ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        score : float
            Minus the mean interval score, averaged over the levels. Higher is better.
        """
        state = self._calibrated_state("score")
        alphas = state.calibration.fitted.alphas
        X, y = validate_X_y(X, y, state.target.time_unit)
        check_index_order(X, {"sample_weight": sample_weight})
        weights = as_weights(sample_weight, len(y))
        with bounds_must_be_finite():
            _, intervals = self._predict_points_and_intervals(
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

        The parts are proportional to the aleatoric and the epistemic standard deviation, as the
        ensemble estimates them. For a model without ensemble members, the noise part is the width
        of the uncalibrated interval, capped at the calibrated width. The decomposition describes
        the model, and has no guarantee.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The new rows.
        groups, likelihood_ratio : array-like of shape (n_samples,), default=None
            Each row's group label and likelihood ratio, if `conformalize` had them.
        predict_params : dict, default=None
            For the estimator's `predict`, such as these rows' exposures or offsets.

        Returns
        -------
        noise : ndarray of shape (n_samples, n_levels)
            The aleatoric part: what more rows would not remove.
        model : ndarray of shape (n_samples, n_levels)
            The epistemic part: it is large where more training rows would help.
        """
        state = self._calibrated_state("decompose_width")
        X = as_table(X)
        with bounds_must_be_finite():
            _, intervals = self._predict_points_and_intervals(
                X, groups=groups, likelihood_ratio=likelihood_ratio, predict_params=predict_params
            )
        width = intervals[:, 1] - intervals[:, 0]
        # X was already validated when its intervals were predicted. Silence this second validation,
        # so that the user does not get each warning twice.
        with collect_warnings():
            batch = validate_prediction_rows(state, self._regressor_info(), X, predict_params)
        noise = state.calibration.aleatoric_widths(batch, width)
        return WidthParts(noise, width - noise)


def quantile_models(fitted: Ensemble, alphas: Sequence[Fraction]) -> list[Any]:
    """Return predictors of each confidence level's lower and upper quantile, then of the median.

    If the ensemble consists of one fitted model per quantile, those models are returned. Otherwise
    each predictor is a `QuantileView`, whose `predict` gives that quantile of the ensemble.
    """
    ensemble, quantiles = fitted.unwrapped, listed_quantiles(alphas)
    if isinstance(ensemble, ModelGrid) and len(ensemble.estimators_) == 1:
        # If some quantile, such as the median, has no fitted model of its own, the lookup raises
        # ValueError. Then fall back on wrappers that ask the ensemble for each quantile.
        with suppress(ValueError):
            return [
                ensemble.estimators_[0][quantile_index(q, ensemble.quantiles_)] for q in quantiles
            ]
    return [QuantileView(ensemble, quantile) for quantile in quantiles]
