"""Put the estimator that a user passes into the right ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sklearn.base import ClassifierMixin
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..support.libraries import comes_from, import_extra
from .base import BaseEnsemble
from .forests.ensemble import FORESTS, QuantileForestEnsemble
from .models.handling import final_step, set_seed, unfitted_copy
from .models.quantiles import cannot_give_quantiles, is_quantile_model
from .pipeline import PipelineEnsemble
from .refits.bootstrap import BootstrapEnsemble
from .refits.per_quantile import PerQuantileModels
from .residuals.ensemble import ResidualEnsemble


@dataclass(frozen=True)
class Needs:
    """What a regressor wants from its ensemble."""

    quantiles: tuple[float, ...]
    members: bool
    #: Whether a model that predicts no quantiles may be wrapped in a `ResidualEnsemble`.
    residuals: bool
    #: The quantile parameter of a class that the user declared in MAPIE's way.
    quantile_param: str | None = None


def _is_ensemble(model: Any) -> bool:
    return hasattr(model, "predict_quantiles")


def _is_network(model: Any) -> bool:
    classes = model.__mro__ if isinstance(model, type) else type(model).__mro__
    return any(cls.__module__.partition(".")[0] in ("torch", "skorch") for cls in classes)


def _epoch_ensemble() -> Any:
    return import_extra(f"{__package__}.neural.ensemble", "torch").EpochEnsemble


def _per_quantile(estimator: Any, needs: Needs) -> BaseEnsemble:
    kind = BootstrapEnsemble if needs.members else PerQuantileModels
    return kind(estimator, quantile_param=needs.quantile_param)


def _residual(estimator: Any, needs: Needs) -> BaseEnsemble:
    if not needs.residuals:
        raise ValueError(
            f"{cannot_give_quantiles(estimator)} Or choose another method than 'quantile', such "
            "as 'uacqr-p': those take any regressor."
        )
    return ResidualEnsemble(estimator)


#: The first row whose test accepts the (final) model builds its ensemble.
_WRAPPERS: list[tuple[Callable[[Any, Needs], bool], Callable[[Any, Needs], Any]]] = [
    (lambda model, _: isinstance(model, FORESTS), lambda est, _: QuantileForestEnsemble(est)),
    (lambda model, _: is_quantile_model(model), _per_quantile),
    (lambda _, needs: needs.quantile_param is not None, _per_quantile),
    (lambda model, _: hasattr(model, "fit") and hasattr(model, "predict"), _residual),
]


def _replace_final_step(estimator: Any, model: Any) -> Any:
    if not isinstance(estimator, Pipeline):
        return model
    name, last = estimator.steps[-1]
    steps = [*estimator.steps[:-1], (name, _replace_final_step(last, model))]
    return Pipeline(steps, memory=estimator.memory)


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


def unfitted_ensemble(
    estimator: Any, needs: Needs, seed: int | None, n_jobs: int | None = None, verbose: int = 0
) -> Any:
    """Return a new ensemble around a copy of `estimator`, ready to be fitted."""
    model = final_step(estimator)
    if isinstance(model, list | tuple):
        raise ValueError("A list of models must be fitted already: use prefit=True (cv='prefit').")
    if isinstance(model, ClassifierMixin):
        raise ValueError(f"{type(model).__name__} is a classifier. Pass a regressor.")
    if isinstance(model, type) and not _is_network(model):
        raise ValueError(f"Invalid estimator: pass an instance, {model.__name__}(), not the class.")

    if _is_ensemble(model) or _is_network(model):
        last = unfitted_copy(model) if _is_ensemble(model) else _epoch_ensemble()(model)
        last = _configure(last, needs, seed, n_jobs=n_jobs, verbose=verbose)
        if model is estimator:
            return last
        pipeline = unfitted_copy(_replace_final_step(estimator, "passthrough"))
        set_seed(pipeline, seed)
        return PipelineEnsemble(_replace_final_step(pipeline, last), needs.quantiles)
    for accepts, wrap in _WRAPPERS:
        if accepts(model, needs):
            ensemble = wrap(unfitted_copy(estimator), needs)
            return _configure(ensemble, needs, seed, n_jobs=n_jobs, verbose=verbose)
    raise ValueError(
        f"Invalid estimator: {model!r}. Please provide a regressor with fit and predict methods."
    )


def fitted_ensemble(estimator: Any, quantiles: Sequence[float]) -> Any:
    """Return a fitted estimator as an ensemble. Lists and nets predict `quantiles`, in order."""
    model = final_step(estimator)
    if isinstance(estimator, list | tuple):
        return PerQuantileModels.from_fitted(estimator, quantiles)
    if isinstance(model, (BaseEnsemble, *FORESTS)):
        try:
            check_is_fitted(model)
        except NotFittedError as error:
            raise NotFittedError(
                f"{type(model).__name__} is not fitted. Fit it first, or let a regressor of "
                "mapie_uacqr fit it (prefit=False)."
            ) from error
    if isinstance(model, FORESTS):
        return QuantileForestEnsemble.from_fitted(estimator)
    if _is_ensemble(model) or comes_from(model, "skorch"):
        last = model if _is_ensemble(model) else _epoch_ensemble().from_fitted(model, quantiles)
        return last if model is estimator else PipelineEnsemble.from_fitted(estimator, last)
    raise ValueError(
        f"A prefit {type(model).__name__} cannot give quantiles. A prefit estimator must be an "
        "iterable of three fitted models (lower, upper, median), a list of such lists, a forest, a "
        "skorch net, or an ensemble with predict_quantiles. Use prefit=False for any other model."
    )
