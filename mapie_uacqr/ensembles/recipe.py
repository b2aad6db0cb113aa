"""The table that says which ensemble an unfitted estimator gets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import BaseEnsemble, OneOutputError
from mapie_uacqr.ensembles.forests.base import TreeEnsemble
from mapie_uacqr.ensembles.forests.ensemble import FORESTS, QuantileForestEnsemble
from mapie_uacqr.ensembles.forests.growing import takes_our_bags
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.pipeline import PipelineEnsemble
from mapie_uacqr.ensembles.refits.bootstrap import BootstrapEnsemble
from mapie_uacqr.ensembles.refits.per_quantile import PerQuantileModels
from mapie_uacqr.ensembles.residuals.boosters import BoosterEnsemble
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.ensembles.transformed import TransformedEnsemble
from mapie_uacqr.ensembles.user_defined import adapted, follows_protocol
from mapie_uacqr.models.cloning import set_seed, unfitted_copy
from mapie_uacqr.models.fitting import fit_front, fit_model
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.models.quantiles import cannot_give_quantiles, is_quantile_model, kind_of
from mapie_uacqr.models.wrappers import (
    core_of,
    final_step,
    is_frozen,
    is_network,
    is_regressor_like,
    is_search,
    layers,
    parts_of,
    replace_final_step,
    searched,
    target_transforms,
    without_target_transforms,
)
from mapie_uacqr.utils.libraries import comes_from, import_extra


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


def import_networks(module: str) -> Any:
    """Import one of the modules that need torch."""
    return import_extra(f"mapie_uacqr.ensembles.networks.{module}", "torch")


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


def check_out_of_bag(ensemble: Any, sample: Sample) -> None:
    """Raise, before the fit, if this ensemble cannot keep a row's target out of its members."""
    if isinstance(ensemble, TransformedEnsemble):
        ensemble = ensemble.estimator
    in_pipeline = isinstance(ensemble, PipelineEnsemble)
    last = final_step(ensemble.estimator) if in_pipeline else ensemble
    if not isinstance(last, TreeEnsemble):
        raise ValueError(
            "cv='oob' needs a forest, a booster or a ResidualEnsemble: other models have no "
            "out-of-bag members. Use folds instead, such as cv=5."
        )
    fitted_once = [ensemble.estimator] if in_pipeline else []
    if isinstance(last, QuantileForestEnsemble):
        if not getattr(final_step(last.estimator), "bootstrap", True):
            raise ValueError("cv='oob' needs out-of-bag rows. Set bootstrap=True in the forest.")
        if sample.clusters is not None and not (
            last.estimator is None or takes_our_bags(final_step(last.estimator))
        ):
            raise ValueError(
                "This forest draws its own bags, which do not keep clusters whole. Use folds, such "
                "as cv=5, or a forest of scikit-learn without max_samples and oob_score."
            )
        fitted_once.append(last.estimator)
    sample = Sample(sample.X, sample.y)
    for estimator in fitted_once:
        if any(hasattr(part, "fit_resample") for part in parts_of(estimator)):
            raise ValueError(
                "With cv='oob', the Pipeline must not drop or add training rows, or its trees' "
                "bags cannot be matched to them. Use folds, such as cv=5."
            )
        try:
            sample = fit_front(unfitted_copy(estimator), sample, with_target=False)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "With cv='oob', the Pipeline's transformers must fit without y, or each row's own "
                f"target would leak into its score. Use folds, such as cv=5. They said: {error}"
            ) from error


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
            last = (
                model
                if follows_protocol(model)
                else import_networks("ensemble").EpochEnsemble(model)
            )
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
