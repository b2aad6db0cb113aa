"""What all regressors share: one fitted state, replaced whole or not at all."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import QuantileRegressor

from ..conformal.interval_score import interval_score
from ..conformal.method import needs_of
from ..ensembles.forests.ensemble import QuantileForestEnsemble
from ..ensembles.models.handling import final_step
from ..ensembles.models.quantiles import kind_of
from ..ensembles.wrapping import unfitted_ensemble
from ..families.base import Rule
from ..storage.format import Named, Stored, StoredEstimator
from ..support.aliases import Floats, Seed, Table
from ..support.jobs import draw_seeds
from ..support.libraries import comes_from
from ..tables.columns import Columns
from ..tables.containers import as_table
from ..tables.labelled import labelled
from .partitions import by_partition, stacked


class _WidthParts(NamedTuple):
    #: What the typical member would give by itself: noise in y, which more data won't remove.
    noise: Floats
    #: The rest: what the members' disagreement and the calibration add.
    model: Floats


class WidthParts(Named, _WidthParts, stored_as="WidthParts"):
    """Two arrays of shape (n_samples, n_levels) that add up to the intervals' widths."""

    __slots__ = ()


@dataclass(frozen=True)
class State(Stored, stored_as="State"):
    """Everything that was fitted. Assigning it is the last step of a fit, and cannot half fail."""

    ensemble: Any
    columns: Columns
    calibration: Any = None


def warn_unused(**flags: Any) -> None:
    """Warn about each of MAPIE's arguments that is set, but does nothing in its CQR."""
    for name, value in flags.items():
        if value is not None and value is not False:
            warnings.warn(
                f"{name} does nothing in conformalized quantile regression, here as in MAPIE.",
                stacklevel=3,
            )


def as_seed(random_state: Seed) -> int | None:
    """Return a seed to hand down, which unlike a generator gives each receiver the same."""
    if random_state is None:
        return None
    return (
        int(random_state) if isinstance(random_state, Integral) else draw_seeds(random_state, 1)[0]
    )


def _checked_call(
    name: str, columns: Columns, predict: Callable[..., Any], X: Table, *groups: Any
) -> Any:
    columns.check(X := as_table(X), name)
    return predict(X, *groups)


class BaseRegressor(RegressorMixin, StoredEstimator, ABC):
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
    _state: State | None = None

    @abstractmethod
    def _settings(self) -> tuple[Rule, tuple[Fraction, ...]]:
        """Validate the parameters, and return the rule and the miscoverage rates."""

    @abstractmethod
    def _calibrating_step(self) -> str:
        """Name the method that calibrates, for the error on calls out of order."""

    @abstractmethod
    def _default_intervals(self, X: Table, groups: Any) -> tuple[Floats, Floats]:
        """Predict with every option at its default."""

    def _new_ensemble(self, n_jobs: int | None, verbose: int) -> Any:
        rule, alphas = self._settings()
        estimator = self.estimator
        if estimator is None:
            linear = QuantileRegressor(**self._mapie_default)
            estimator = linear if rule.follows_mapie else QuantileForestEnsemble()
        declared = self.quantile_estimator_params.get(type(final_step(estimator)).__name__, {})
        needs = needs_of([rule], alphas, None if kind_of(estimator) else declared.get("alpha_name"))
        return unfitted_ensemble(estimator, needs, as_seed(self.random_state), n_jobs, verbose)

    def _fitted(self, step: str) -> State:
        if self._state is None:
            raise NotFittedError(f"Incorrect method order: call fit before calling {step}.")
        return self._state

    def _calibrated(self, step: str) -> State:
        state = self._state
        if state is None or state.calibration is None:
            raise NotFittedError(
                f"Incorrect method order: call {self._calibrating_step()} before calling {step}."
            )
        return state

    def _predict(
        self,
        state: State,
        predict: Callable[..., Any],
        X: Table,
        *groups: Any,
        points: bool = False,
    ) -> Any:
        """Check the columns and call `predict`, lazily if `X` is a Dask DataFrame.

        `predict` returns the points alone, or else the points and the intervals.
        """
        checked = partial(_checked_call, type(self).__name__, state.columns, predict)
        if not comes_from(X, "dask"):
            return checked(X, *groups)
        parts = by_partition(checked, X, *groups)
        if points:
            return stacked(parts, ())
        shapes = (), (2, len(state.calibration.scores))
        return tuple(stacked([part[j] for part in parts], shape) for j, shape in enumerate(shapes))

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def ensemble_(self) -> Any:
        """The fitted ensemble."""
        if (ensemble := self._fitted("ensemble_").ensemble) is None:
            raise AttributeError("This model has no single ensemble: see ensembles_.")
        return ensemble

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
    def conformity_scores_(self) -> Floats:
        """The calibration rows' scores: of the lower end, of the upper end, and their maximum.

        The shape is (3, n_samples), as in MAPIE, or (3, n_samples, n_levels) for several levels.
        """
        scores = self._calibrated("conformity_scores_").calibration.scores
        return (scores[0] if len(scores) == 1 else np.moveaxis(scores, 0, -1)).copy()

    conformity_scores = conformity_scores_

    @property
    def n_calib_samples(self) -> int:
        """The number of calibration rows."""
        return int(self._calibrated("n_calib_samples").calibration.scores.shape[-1])

    def score(self, X: Table, y: ArrayLike, *, groups: Any = None) -> float:
        """Return minus the mean interval score, averaged over the levels. Higher is better."""
        alphas = self._calibrated("score").calibration.method.alphas
        X, y = labelled(X, y)
        _, intervals = self._default_intervals(X, groups)
        scores = [interval_score(y, intervals[..., [j]], alpha) for j, alpha in enumerate(alphas)]
        return -float(np.mean(scores))

    def decompose_width(self, X: Table, *, groups: Any = None) -> WidthParts:
        """Split each interval's width into noise and model uncertainty.

        The noise is the mean width of the members' own intervals (the baseline's, if there
        are no members), at most the whole width. Model uncertainty is the rest. This
        describes the model: it has no guarantee.

        Returns
        -------
        noise, model : ndarrays of shape (n_samples, n_levels)
        """
        state = self._calibrated("decompose_width")
        X = as_table(X)
        _, intervals = self._default_intervals(X, groups)
        width = intervals[:, 1] - intervals[:, 0]
        noise = np.minimum(state.calibration.noise(X), width)
        return WidthParts(noise, width - noise)
