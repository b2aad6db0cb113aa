"""The model classes that can be told which quantile to fit, under every spelling."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics import make_scorer, mean_pinball_loss

from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.wrappers import (
    core_of,
    grids,
    is_frozen,
    is_search,
    layers,
    searched,
    swapped_in,
)
from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.libraries import comes_from


@dataclass(frozen=True)
class QuantileModel:
    """How one class takes its quantile."""

    library: str
    name: str
    #: The parameter that holds the quantile.
    quantile_param: str
    #: The parameter that holds the loss, after any aliases that override it.
    loss_params: tuple[str, ...] = ()
    loss: str = "quantile"
    #: The quantile if none is set.
    default: float = 0.5
    #: Whether refits on resamples make good members. Those of trees disagree in the wrong places.
    resampled: bool = False

    def _given(self, params: Params) -> list[str]:
        given = [name for name in self.loss_params if params.get(name) is not None]
        return given or list(self.loss_params[-1:])

    def is_quantile_loss(self, loss: Any) -> bool:
        """Tell whether a value of the loss parameter is the quantile loss."""
        return str(loss).strip().lower() == self.loss

    def quantiles(self, params: Params) -> tuple[float, ...]:
        """Return the quantiles that these parameters ask for: none with another loss."""
        if self.loss_params and not self.is_quantile_loss(params.get(self._given(params)[0])):
            return ()
        value = params.get(self.quantile_param)
        if isinstance(value, str):  # XGBoost's configuration is all text.
            value = re.findall(r"[\d.]+(?:[eE]-?\d+)?", value) or None
        return tuple(map(float, np.ravel(self.default if value is None else value)))

    def aim(self, model: Any, quantile: float) -> None:
        """Set the model to fit one quantile."""
        losses = dict.fromkeys(self._given(model.get_params()), self.loss)
        model.set_params(**losses, **{self.quantile_param: quantile})


class OptionString(QuantileModel):
    """CatBoost writes the quantile among the options of the loss: "Quantile:delta=0;alpha=0.9"."""

    def _options(self, loss: Any) -> dict[str, str]:
        pairs = (option.partition("=") for option in str(loss).partition(":")[2].split(";"))
        return {name.strip(): value for name, _, value in pairs if value}

    def is_quantile_loss(self, loss: Any) -> bool:
        return str(loss).partition(":")[0] in ("Quantile", "MultiQuantile")

    def quantiles(self, params: Params) -> tuple[float, ...]:
        return super().quantiles(params | self._options(params.get(self._given(params)[0])))

    def aim(self, model: Any, quantile: float) -> None:
        params = model.get_params()
        names = self._given(params)
        if self.is_quantile_loss(params.get("eval_metric")):
            names.append("eval_metric")
        for name in names:
            kept = self._options(params[name]) if self.is_quantile_loss(params.get(name)) else {}
            options = ";".join(f"{k}={v}" for k, v in (kept | {"alpha": repr(quantile)}).items())
            model.set_params(**{name: f"{self.loss}:{options}"})


_LIGHTGBM_LOSS = ("objective_type", "app", "application", "loss", "objective")
QUANTILE_MODELS = (
    QuantileModel("sklearn", "QuantileRegressor", "quantile", resampled=True),
    QuantileModel("sklearn", "GradientBoostingRegressor", "alpha", ("loss",)),
    QuantileModel("sklearn", "HistGradientBoostingRegressor", "quantile", ("loss",)),
    QuantileModel("lightgbm", "LGBMModel", "alpha", _LIGHTGBM_LOSS, default=0.9),
    QuantileModel("xgboost", "XGBModel", "quantile_alpha", ("objective",), "reg:quantileerror"),
    OptionString("catboost", "CatBoost", "alpha", ("objective", "loss_function"), "Quantile"),
    QuantileModel("quantile_forest", "BaseForestQuantileRegressor", "default_quantiles"),
)


def kind_of(estimator: Any) -> QuantileModel | None:
    """Look up the class of the model inside all wrappers, or of its parents."""
    model = core_of(estimator)
    return next((k for k in QUANTILE_MODELS if comes_from(model, k.library, k.name)), None)


def declared_quantiles(estimator: Any) -> tuple[float, ...]:
    """Return the quantiles that a known model, or a library's native booster, is set to."""
    model = core_of(estimator)
    by_library = {kind.library: kind for kind in QUANTILE_MODELS}
    if comes_from(model, "lightgbm", "Booster"):
        return by_library["lightgbm"].quantiles(model.params)
    if comes_from(model, "xgboost", "XGBModel") and model.__sklearn_is_fitted__():
        model = model.get_booster()  # After `load_model`, it alone knows them.
    if comes_from(model, "xgboost", "Booster"):
        loss = json.loads(model.save_config())["learner"]["objective"]
        params = {"objective": loss["name"], **loss.get("quantile_loss_param", {})}
        return by_library["xgboost"].quantiles(params)
    kind = kind_of(model)
    return () if kind is None else kind.quantiles(model.get_params())


def is_quantile_model(estimator: Any) -> bool:
    """Tell whether this unfitted model of a known class is set up for quantiles, or searched so."""
    kind = kind_of(estimator)
    if kind is None or any(map(is_frozen, layers(estimator))):
        return False
    losses = [loss for name in kind.loss_params for loss in searched(estimator).get(name, ())]
    if losses:
        return any(map(kind.is_quantile_loss, losses))
    return any(map(declared_quantiles, [estimator, *swapped_in(estimator)]))


def cannot_give_quantiles(estimator: Any) -> str:
    """Say why an estimator gives no quantiles, and what to do about it."""
    name, kind = type(core_of(estimator)).__name__, kind_of(estimator)
    if kind is not None:
        return (
            "You need to set the loss/objective argument of your base model to `quantile`: "
            f"{name}({kind.loss_params[-1]}={kind.loss!r})."
        )
    return (
        f"The base model is not supported: {name} cannot give quantiles. Give a forest or one of "
        "QuantileRegressor, scikit-learn's boosters, LightGBM, XGBoost and CatBoost, or name its "
        "quantile parameter with "
        "BootstrapEnsemble(estimator, quantile_param=...)."
    )


def _candidate_for(candidate: Any, quantile: float, quantile_param: str | None) -> Any:
    try:
        return model_for(candidate, quantile, quantile_param)
    except ValueError as error:
        raise ValueError(
            f"A candidate of the search cannot be set to a quantile. {error}"
        ) from error


def _aim_searches(
    estimator: Any, fixed: Collection[str], quantile: float, quantile_param: str | None = None
) -> None:
    """Keep searches from changing the quantile again, and have them judge by its loss."""
    model = core_of(estimator)
    for search in filter(is_search, layers(estimator)):
        parts = search.estimator.get_params()
        for grid in grids(search):
            for name in list(grid):
                owner, _, last = name.rpartition("__")
                if last in fixed and parts.get(owner, search.estimator) is model:
                    del grid[name]
                elif any(parts.get(name) is layer for layer in layers(search.estimator)):
                    grid[name] = [
                        _candidate_for(each, quantile, quantile_param) for each in grid[name]
                    ]
        if search.scoring is None:
            search.scoring = make_scorer(mean_pinball_loss, greater_is_better=False, alpha=quantile)


def model_for(estimator: Any, quantile: float, quantile_param: str | None = None) -> Any:
    """Return an unfitted copy of the estimator that fits one quantile."""
    copy = unfitted_copy(estimator)
    model, kind = core_of(copy), kind_of(copy)
    if any(map(is_frozen, layers(copy))):
        raise ValueError("A frozen model cannot be fitted for other quantiles. Use prefit=True.")
    if quantile_param is not None:
        owners = [owner for owner in (model, copy) if quantile_param in owner.get_params()]
        if not owners:
            raise ValueError(
                f"quantile_param is {quantile_param!r}, but {type(model).__name__} has no such "
                f"parameter. Choose one of {sorted(model.get_params())}."
            )
        owners[0].set_params(**{quantile_param: quantile})
        _aim_searches(copy, [quantile_param], quantile, quantile_param)
    elif kind is not None:
        kind.aim(model, quantile)
        _aim_searches(copy, [kind.quantile_param, *kind.loss_params], quantile)
    else:
        raise ValueError(cannot_give_quantiles(estimator))
    return copy
