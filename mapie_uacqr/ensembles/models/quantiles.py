"""The model classes that can be told which quantile to fit, and how to tell them."""

from dataclasses import dataclass
from typing import Any

from ...support.libraries import comes_from
from .handling import final_step, unfitted_copy


@dataclass(frozen=True)
class QuantileModel:
    """How one class takes its quantile."""

    library: str
    name: str
    #: The parameter that holds the quantile, or None if the loss itself does.
    quantile_param: str | None
    #: The parameter that holds the loss, after any aliases that override it.
    loss_params: tuple[str, ...] = ()
    loss: str = "quantile"

    def _loss_param(self, model: Any) -> str:
        given = (name for name in self.loss_params if model.get_params().get(name) is not None)
        return next(given, self.loss_params[-1])

    def has_quantile_loss(self, model: Any) -> bool:
        """Tell whether the user set the model up for quantiles."""
        if not self.loss_params:
            return True
        return str(model.get_params().get(self._loss_param(model))).split(":alpha")[0] == self.loss

    def aim(self, model: Any, quantile: float) -> None:
        """Set the model to fit a quantile."""
        if self.quantile_param is None:
            model.set_params(**{self._loss_param(model): f"{self.loss}:alpha={quantile!r}"})
            return
        model.set_params(**{self.quantile_param: quantile})
        if self.loss_params:
            model.set_params(**{self._loss_param(model): self.loss})


QUANTILE_MODELS = (
    QuantileModel("sklearn", "QuantileRegressor", "quantile"),
    QuantileModel("sklearn", "GradientBoostingRegressor", "alpha", ("loss",)),
    QuantileModel("sklearn", "HistGradientBoostingRegressor", "quantile", ("loss",)),
    QuantileModel("lightgbm", "LGBMRegressor", "alpha", ("objective",)),
    QuantileModel("xgboost", "XGBRegressor", "quantile_alpha", ("objective",), "reg:quantileerror"),
    QuantileModel(
        "catboost", "CatBoostRegressor", None, ("objective", "loss_function"), "Quantile"
    ),
)


def kind_of(estimator: Any) -> QuantileModel | None:
    """Look up the class of a model, of its parents, or of the last step of a Pipeline."""
    model = final_step(estimator)
    return next((k for k in QUANTILE_MODELS if comes_from(model, k.library, k.name)), None)


def is_quantile_model(estimator: Any) -> bool:
    """Tell whether this is a known class that the user set up for quantiles."""
    kind = kind_of(estimator)
    return kind is not None and kind.has_quantile_loss(final_step(estimator))


def cannot_give_quantiles(estimator: Any) -> str:
    """Say why an estimator gives no quantiles, and what to do about it."""
    name, kind = type(final_step(estimator)).__name__, kind_of(estimator)
    if kind is not None:
        return (
            "You need to set the loss/objective argument of your base model to `quantile`: "
            f"{name}({kind.loss_params[-1]}={kind.loss!r})."
        )
    return (
        f"The base model is not supported: {name} cannot give quantiles. Give a forest or one of "
        f"{', '.join(k.name for k in QUANTILE_MODELS)}, or name its quantile parameter with "
        "BootstrapEnsemble(estimator, quantile_param=...)."
    )


def model_for(estimator: Any, quantile: float, quantile_param: str | None) -> Any:
    """Return an unfitted copy of the estimator that fits one quantile."""
    copy = unfitted_copy(estimator)
    model, kind = final_step(copy), kind_of(copy)
    if quantile_param is not None:
        owners = [owner for owner in (model, copy) if quantile_param in owner.get_params()]
        if not owners:
            raise ValueError(
                f"quantile_param is {quantile_param!r}, but {type(model).__name__} has no such "
                f"parameter. Choose one of {sorted(model.get_params())}."
            )
        owners[0].set_params(**{quantile_param: quantile})
    elif kind is not None:
        kind.aim(model, quantile)
    else:
        raise ValueError(cannot_give_quantiles(estimator))
    return copy
