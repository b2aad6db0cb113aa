"""The table that says which ensemble an unfitted estimator gets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from ..support.libraries import comes_from, import_extra
from ..tables.sample import Sample
from .adapters import adapted, follows_protocol
from .base import BaseEnsemble, OneOutputError
from .forests.ensemble import FORESTS, QuantileForestEnsemble
from .forests.out_of_bag import check_out_of_bag
from .interface import Ensemble
from .models.cloning import set_seed, unfitted_copy
from .models.columns import FromColumns
from .models.fitting import fit_model
from .models.quantiles import cannot_give_quantiles, is_quantile_model, kind_of
from .models.wrappers import (
    core_of,
    final_step,
    is_frozen,
    is_network,
    is_regressor_like,
    is_search,
    layers,
    replace_final_step,
    searched,
    target_transforms,
    without_target_transforms,
)
from .pipeline import PipelineEnsemble
from .refits.bootstrap import BootstrapEnsemble
from .refits.per_quantile import PerQuantileModels
from .residuals.boosters import BoosterEnsemble
from .residuals.ensemble import ResidualEnsemble
from .transformed import TransformedEnsemble


class PointModelError(ValueError):
    """MAPIE's CQR was asked of a model that has no quantiles."""


@dataclass(frozen=True)
class Needs:
    """What a regressor wants from its ensemble."""

    quantiles: tuple[float, ...]
    members: bool
    #: Whether the fits must be MAPIE's, so that a model without quantiles is refused.
    as_in_mapie: bool
    #: The quantile parameter of a class that the user declared in MAPIE's way.
    quantile_param: str | None = None
    #: Whether the members must be the trees of a forest, as out-of-bag calibration needs.
    bagged: bool = False


def neural(module: str) -> Any:
    """Import one of the modules that need torch."""
    return import_extra(f"{__package__}.neural.{module}", "torch")


def _refits(estimator: Any, needs: Needs) -> BaseEnsemble:
    if needs.members:
        return BootstrapEnsemble(estimator, quantile_param=needs.quantile_param)
    return PerQuantileModels(
        estimator, quantile_param=needs.quantile_param, as_in_mapie=needs.as_in_mapie
    )


def _wants_residuals(estimator: Any, needs: Needs) -> bool:
    kind = kind_of(estimator)
    if kind is None or needs.as_in_mapie or not is_quantile_model(estimator):
        return False
    # Sixty refits of a search would cost too much.
    resampled = kind.resampled and not any(map(is_search, layers(estimator)))
    return not resampled and (needs.members or needs.bagged)


def _residual(estimator: Any, needs: Needs) -> BaseEnsemble:
    if needs.as_in_mapie:
        raise PointModelError(
            f"{cannot_give_quantiles(estimator)} Or choose another method than 'quantile', such "
            "as 'uacqr-p': those take any regressor."
        )
    return ResidualEnsemble(estimator)


#: The first row whose test accepts the estimator builds its ensemble.
_WRAPPERS: list[tuple[Callable[[Any, Needs], bool], Callable[[Any, Needs], Any]]] = [
    (
        lambda est, _: isinstance(final_step(est), FORESTS),
        lambda est, _: QuantileForestEnsemble(est),
    ),
    (_wants_residuals, lambda est, _: BoosterEnsemble(est)),
    (lambda est, needs: is_quantile_model(est) or needs.quantile_param is not None, _refits),
    (lambda est, _: is_network(final_step(est)), _residual),  # It has one output.
    (lambda est, _: is_regressor_like(final_step(est)), _residual),
]


def has_members(estimator: Any) -> bool:
    """Tell whether an estimator gets the same ensemble, with members, under every method."""
    model = core_of(estimator)
    return isinstance(model, FORESTS) or follows_protocol(model) or is_network(model)


def _configure(ensemble: Any, needs: Needs, seed: int | None, **defaults: Any) -> Any:
    """Set the quantiles, and hand down each setting that the ensemble leaves unset."""
    if not hasattr(ensemble, "fit"):
        raise ValueError(
            f"{type(ensemble).__name__} has no fit method. Pass it fitted, with prefit=True."
        )
    params = ensemble.get_params(deep=False) if hasattr(ensemble, "get_params") else {}
    if hasattr(ensemble, "quantiles"):
        ensemble.quantiles = needs.quantiles
    for name, value in defaults.items():
        if value and name in params and not params[name]:
            ensemble.set_params(**{name: value})
    if params.get("random_state", 0) is None:
        ensemble.set_params(random_state=seed)
    return ensemble


def check_is_regressor(estimator: Any) -> None:
    """Refuse a classifier, and a class in place of an instance."""
    model = core_of(estimator)
    if isinstance(model, ClassifierMixin) or comes_from(model, "catboost", "CatBoostClassifier"):
        raise ValueError(f"{type(model).__name__} is a classifier. Pass a regressor.")
    if isinstance(model, type) and not is_network(model):
        raise ValueError(f"Invalid estimator: pass an instance, {model.__name__}(), not the class.")


@dataclass(frozen=True)
class Recipe:
    """Fits new ensembles around copies of an estimator."""

    estimator: Any
    needs: Needs
    seed: int | None
    n_jobs: int | None = None
    verbose: int = 0

    def _configured(self, ensemble: Any) -> Any:
        return _configure(ensemble, self.needs, self.seed, n_jobs=self.n_jobs, verbose=self.verbose)

    def _wrap(self, estimator: Any, net_has_quantiles: bool) -> Any:
        model = final_step(estimator)
        if follows_protocol(model) or (is_network(model) and net_has_quantiles):
            last = model if follows_protocol(model) else neural("ensemble").EpochEnsemble(model)
            if model is estimator:
                return self._configured(last)
            set_seed(pipeline := replace_final_step(estimator, "passthrough"), self.seed)
            pipeline = replace_final_step(pipeline, self._configured(last))
            return PipelineEnsemble(pipeline, self.needs.quantiles)
        for accepts, wrap in _WRAPPERS:
            if accepts(estimator, self.needs):
                return self._configured(wrap(estimator, self.needs))
        raise ValueError(
            f"Invalid estimator: {model!r}. Please provide a regressor with fit and predict "
            "methods."
        )

    def _unfitted(self, net_has_quantiles: bool) -> Any:
        if isinstance(final_step(self.estimator), list | tuple | np.ndarray):
            raise ValueError(
                "A list of models must be fitted already: use prefit=True (cv='prefit')."
            )
        if isinstance(final_step(self.estimator), FromColumns):
            raise ValueError("FromColumns has nothing to fit: use prefit=True (cv='prefit').")
        check_is_regressor(self.estimator)
        estimator = unfitted_copy(self.estimator)
        transforms = unfitted_copy(target_transforms(estimator))
        is_tuned = any(name in searched(estimator) for name in ("transformer", "func"))
        if not transforms or is_tuned or any(map(is_frozen, layers(estimator))):
            return self._wrap(estimator, net_has_quantiles)
        for wrapper in transforms:
            set_seed(wrapper.transformer, self.seed)
        inner = self._wrap(without_target_transforms(estimator), net_has_quantiles)
        return TransformedEnsemble(inner, transforms, self.needs.quantiles)

    def _fit(self, ensemble: Any, sample: Sample) -> Ensemble:
        if self.needs.bagged:
            check_out_of_bag(ensemble, sample)
        return adapted(fit_model(ensemble, sample), fitted_on=sample)

    def fit(self, sample: Sample) -> Ensemble:
        """Return a fitted ensemble."""
        try:
            return self._fit(self._unfitted(net_has_quantiles=not self.needs.bagged), sample)
        except OneOutputError:  # Only its input and its callbacks tell how many outputs a net has.
            if not is_network(core_of(self.estimator)):
                raise
        return self._fit(self._unfitted(net_has_quantiles=False), sample)
