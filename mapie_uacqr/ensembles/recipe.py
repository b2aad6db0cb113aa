"""Choose, configure and fit the ensemble for an unfitted estimator.

- An estimator that is already an ensemble is used directly.
- A neural network with an output per quantile gives a member for each epoch (`EpochEnsemble`).
- A forest gives a member for each tree (`QuantileForestEnsemble`).
- A quantile regressor is fitted once per quantile level if no members are needed
  (`PerQuantileModels`). Otherwise it is refitted on bootstrap samples (`BootstrapEnsemble`), or,
  for boosted trees and hyperparameter searches, gets a forest on its residuals (`BoosterEnsemble`).
- Any other regressor gives point predictions, with a forest on its residuals (`ResidualEnsemble`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.base import BaseEnsemble, OneOutputError
from mapie_uacqr.ensembles.forests.base import TreeEnsemble
from mapie_uacqr.ensembles.forests.ensemble import FORESTS, QuantileForestEnsemble
from mapie_uacqr.ensembles.forests.growing import supports_cluster_bootstrap
from mapie_uacqr.ensembles.interface import Ensemble
from mapie_uacqr.ensembles.pipeline import PipelineEnsemble
from mapie_uacqr.ensembles.refits.bootstrap import BootstrapEnsemble
from mapie_uacqr.ensembles.refits.per_quantile import PerQuantileModels
from mapie_uacqr.ensembles.residuals.boosters import BoosterEnsemble
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble
from mapie_uacqr.ensembles.transformed import TransformedEnsemble
from mapie_uacqr.ensembles.user_defined import as_ensemble, follows_protocol
from mapie_uacqr.models.cloning import set_seed, unfitted_copy
from mapie_uacqr.models.fitting import fit_model, fit_transformers
from mapie_uacqr.models.from_columns import FromColumns
from mapie_uacqr.models.quantiles import find_quantile_spec, is_quantile_model, no_quantiles_message
from mapie_uacqr.models.wrappers import (
    final_step,
    innermost_model,
    is_frozen,
    is_network,
    is_regressor_like,
    is_search,
    layers,
    nested_parts,
    replace_final_step,
    searched_values,
    target_transforms,
    without_target_transforms,
)
from mapie_uacqr.utils.libraries import comes_from, import_extra


class PointModelError(ValueError):
    """Raised when MAPIE's CQR (`method="quantile"`) gets a model that cannot fit quantiles."""


@dataclass(frozen=True)
class Needs:
    """The requirements that a conformal method places on the ensemble to be fitted."""

    #: The quantile levels to fit.
    quantiles: tuple[float, ...]
    #: Whether the method needs ensemble members, as UACQR does, or only the baseline quantiles.
    members: bool
    #: Whether the models must be fitted exactly as MAPIE's CQR fits them. A model that cannot fit
    #: quantiles is then refused.
    as_in_mapie: bool
    #: The name of the estimator's parameter that sets the quantile level, if the user registered
    #: the estimator's class in `quantile_estimator_params`, as in MAPIE.
    quantile_param: str | None = None
    #: Whether the members must be the trees of a forest, as out-of-bag calibration requires.
    out_of_bag: bool = False


def import_networks(module: str) -> Any:
    """Import and return a module of `ensembles.networks`, which needs the optional torch extra."""
    return import_extra(f"mapie_uacqr.ensembles.networks.{module}", "torch")


def _per_quantile_ensemble(estimator: Any, needs: Needs) -> BaseEnsemble:
    """Return an unfitted ensemble of one model per quantile, bootstrapped if members are needed."""
    if needs.members:
        return BootstrapEnsemble(estimator, quantile_param=needs.quantile_param)
    return PerQuantileModels(
        estimator, quantile_param=needs.quantile_param, as_in_mapie=needs.as_in_mapie
    )


def _needs_booster_ensemble(estimator: Any, needs: Needs) -> bool:
    """Return whether a quantile regressor's ensemble members should come from its residuals.

    If so, the regressor is fitted for the median, and the members are the trees of a forest on its
    held-out residuals. This is chosen if members are needed and bootstrap refits are unsuitable:
    refits of boosted trees measure epistemic uncertainty poorly, and refits of a hyperparameter
    search are slow.
    """
    kind = find_quantile_spec(estimator)
    if kind is None or needs.as_in_mapie or not is_quantile_model(estimator):
        return False
    # If the estimator includes a hyperparameter search, take the ensemble members from a forest on
    # its residuals. Bootstrap refits would run the search 60 times (20 members, 3 quantile levels).
    can_bootstrap = kind.suits_bootstrap and not any(map(is_search, layers(estimator)))
    return not can_bootstrap and (needs.members or needs.out_of_bag)


def _residual_ensemble(estimator: Any, needs: Needs) -> BaseEnsemble:
    """Return an unfitted `ResidualEnsemble` around a regressor that has no quantiles.

    Raise a `PointModelError` if the method is MAPIE's CQR, which needs a quantile regressor.
    """
    if needs.as_in_mapie:
        raise PointModelError(
            f"{no_quantiles_message(estimator)} Or choose another method than 'quantile', such "
            "as 'uacqr-p': those take any regressor."
        )
    return ResidualEnsemble(estimator)


#: Pairs of a predicate and an ensemble constructor, both called with (estimator, needs). The first
#: pair whose predicate is true builds the estimator's ensemble.
_ENSEMBLE_CHOICES: list[tuple[Callable[[Any, Needs], bool], Callable[[Any, Needs], Any]]] = [
    (
        lambda est, _: isinstance(final_step(est), FORESTS),
        lambda est, _: QuantileForestEnsemble(est),
    ),
    (_needs_booster_ensemble, lambda est, _: BoosterEnsemble(est)),
    (
        lambda est, needs: is_quantile_model(est) or needs.quantile_param is not None,
        _per_quantile_ensemble,
    ),
    # A neural network that is used for point predictions gets its quantiles from a forest on its
    # residuals. One with an output per quantile is handled before this list is consulted.
    (lambda est, _: is_network(final_step(est)), _residual_ensemble),
    (lambda est, _: is_regressor_like(final_step(est)), _residual_ensemble),
]


def always_has_members(estimator: Any) -> bool:
    """Return whether fitting the estimator gives ensemble members even for a method like CQR.

    This holds for forests, neural networks, and estimators that are already ensembles.
    """
    model = innermost_model(estimator)
    return isinstance(model, FORESTS) or follows_protocol(model) or is_network(model)


def _configure(ensemble: Any, needs: Needs, seed: int | None, **defaults: Any) -> Any:
    """Set the quantile levels of an unfitted ensemble in place, and return the ensemble.

    `seed` and `defaults` (such as `n_jobs`) are applied only to parameters that the ensemble has
    and that the user left unset.
    """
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
    """Raise a `ValueError` if an unfitted ensemble cannot be calibrated out-of-bag.

    Out-of-bag calibration scores each training row with the trees that did not see its target. It
    therefore needs bootstrapped trees, bootstrap samples that keep clusters together, and Pipeline
    steps that neither use y nor add or drop rows.
    """
    if isinstance(ensemble, TransformedEnsemble):
        ensemble = ensemble.estimator
    in_pipeline = isinstance(ensemble, PipelineEnsemble)
    final_ensemble = final_step(ensemble.estimator) if in_pipeline else ensemble
    if not isinstance(final_ensemble, TreeEnsemble):
        raise ValueError(
            "cv='oob' needs a forest, a booster or a ResidualEnsemble: other models have no "
            "out-of-bag members. Use folds instead, such as cv=5."
        )
    pipelines = [ensemble.estimator] if in_pipeline else []
    if isinstance(final_ensemble, QuantileForestEnsemble):
        if not getattr(final_step(final_ensemble.estimator), "bootstrap", True):
            raise ValueError("cv='oob' needs out-of-bag rows. Set bootstrap=True in the forest.")
        if sample.clusters is not None and not (
            final_ensemble.estimator is None
            or supports_cluster_bootstrap(final_step(final_ensemble.estimator))
        ):
            raise ValueError(
                "This forest draws its own bags, which do not keep clusters whole. Use folds, such "
                "as cv=5, or a forest of scikit-learn without max_samples and oob_score."
            )
        pipelines.append(final_ensemble.estimator)
    sample = Sample(sample.X, sample.y)
    for estimator in pipelines:
        if any(hasattr(part, "fit_resample") for part in nested_parts(estimator)):
            raise ValueError(
                "With cv='oob', the Pipeline must not drop or add training rows, or its trees' "
                "bags cannot be matched to them. Use folds, such as cv=5."
            )
        try:
            sample = fit_transformers(unfitted_copy(estimator), sample, with_target=False)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "With cv='oob', the Pipeline's transformers must fit without y, or each row's own "
                "target would leak into its score. Use folds, such as cv=5. The error was: "
                f"{error}"
            ) from error


def check_is_regressor(estimator: Any) -> None:
    """Raise a `ValueError` for a classifier, or for a class passed instead of an instance.

    A torch module class is allowed, because `EpochEnsemble` instantiates it.
    """
    model = innermost_model(estimator)
    if isinstance(model, ClassifierMixin) or comes_from(model, "catboost", "CatBoostClassifier"):
        raise ValueError(f"{type(model).__name__} is a classifier. Pass a regressor.")
    if isinstance(model, type) and not is_network(model):
        raise ValueError(f"Invalid estimator: pass an instance, {model.__name__}(), not the class.")


@dataclass(frozen=True)
class Recipe:
    """A factory that fits a new ensemble, around a copy of the user's estimator, to any sample."""

    estimator: Any
    needs: Needs
    seed: int | None
    n_jobs: int | None = None
    verbose: int = 0

    def _with_settings(self, ensemble: Any) -> Any:
        """Return the ensemble, with the quantile levels, seed, `n_jobs` and `verbose` applied."""
        return _configure(ensemble, self.needs, self.seed, n_jobs=self.n_jobs, verbose=self.verbose)

    def _wrap(self, estimator: Any, net_has_quantiles: bool) -> Any:
        """Return the unfitted ensemble that suits an estimator, ignoring any transformation of y.

        `net_has_quantiles` says whether to treat a neural network as having an output per quantile,
        rather than as a model for point predictions.
        """
        model = final_step(estimator)
        if follows_protocol(model) or (is_network(model) and net_has_quantiles):
            final_ensemble = (
                model
                if follows_protocol(model)
                else import_networks("ensemble").EpochEnsemble(model)
            )
            if model is estimator:
                return self._with_settings(final_ensemble)
            set_seed(pipeline := replace_final_step(estimator, "passthrough"), self.seed)
            pipeline = replace_final_step(pipeline, self._with_settings(final_ensemble))
            return PipelineEnsemble(pipeline, self.needs.quantiles)
        for accepts, wrap in _ENSEMBLE_CHOICES:
            if accepts(estimator, self.needs):
                return self._with_settings(wrap(estimator, self.needs))
        raise ValueError(
            f"Invalid estimator: {model!r}. Please provide a regressor with fit and predict "
            "methods."
        )

    def _build_unfitted(self, net_has_quantiles: bool) -> Any:
        """Validate and copy the estimator, and return the unfitted ensemble around the copy.

        A transformation of y is moved from the estimator to around the whole ensemble, so that
        intervals are built on the transformed scale. It stays in the estimator if a hyperparameter
        search tunes it, or if the model is frozen against refitting.
        """
        if isinstance(final_step(self.estimator), list | tuple | np.ndarray):
            raise ValueError(
                "A list of models must be fitted already: use prefit=True (cv='prefit')."
            )
        if isinstance(final_step(self.estimator), FromColumns):
            raise ValueError("FromColumns has nothing to fit: use prefit=True (cv='prefit').")
        check_is_regressor(self.estimator)
        estimator = unfitted_copy(self.estimator)
        transforms = unfitted_copy(target_transforms(estimator))
        is_tuned = any(name in searched_values(estimator) for name in ("transformer", "func"))
        if not transforms or is_tuned or any(map(is_frozen, layers(estimator))):
            return self._wrap(estimator, net_has_quantiles)
        for wrapper in transforms:
            set_seed(wrapper.transformer, self.seed)
        inner = self._wrap(without_target_transforms(estimator), net_has_quantiles)
        return TransformedEnsemble(inner, transforms, self.needs.quantiles)

    def _fit(self, ensemble: Any, sample: Sample) -> Ensemble:
        if self.needs.out_of_bag:
            check_out_of_bag(ensemble, sample)
        return as_ensemble(fit_model(ensemble, sample), fitted_on=sample)

    def fit(self, sample: Sample) -> Ensemble:
        """Return a new ensemble fitted to `sample`. The user's estimator is not modified."""
        try:
            return self._fit(
                self._build_unfitted(net_has_quantiles=not self.needs.out_of_bag), sample
            )
        except OneOutputError:
            # A network's number of outputs is known only once it has been built for the data.
            # If there is just one, start again and use the network for point predictions.
            if not is_network(innermost_model(self.estimator)):
                raise
        return self._fit(self._build_unfitted(net_has_quantiles=False), sample)
