"""Read and set the quantile level of a quantile regressor, under each library's parameter names."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics import make_scorer, mean_pinball_loss

from mapie_uacqr.models.cloning import unfitted_copy
from mapie_uacqr.models.wrappers import (
    candidate_models,
    innermost_model,
    is_frozen,
    is_search,
    layers,
    search_grids,
    searched_values,
)
from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.libraries import comes_from


@dataclass(frozen=True)
class QuantileSpec:
    """The parameters through which one estimator class is set to fit a quantile."""

    #: The top-level package that defines the estimator class.
    library: str
    #: The name of the estimator class, or of one of its base classes.
    name: str
    #: The name of the parameter that holds the quantile level.
    quantile_param: str
    #: The names of the parameter that selects the loss: first any aliases, which take precedence,
    #: and last the main name. The tuple is empty if the class always fits quantiles.
    loss_params: tuple[str, ...] = ()
    #: The value of the loss parameter that selects the pinball loss.
    loss: str = "quantile"
    #: The quantile level that the class fits if the user sets none.
    default: float = 0.5
    #: Whether refitting this class on bootstrap samples gives a good ensemble for UACQR. For tree
    #: models it does not, because the refits' disagreement is a poor guide to their errors.
    suits_bootstrap: bool = False

    def _loss_params_in_use(self, params: Params) -> list[str]:
        """Return the names in `params` that select the loss, or else the standard name for that.

        A library may accept several aliases for its loss parameter, as LightGBM does.
        """
        given = [name for name in self.loss_params if params.get(name) is not None]
        return given or list(self.loss_params[-1:])

    def is_quantile_loss(self, loss: Any) -> bool:
        """Return whether this value of the loss parameter selects the pinball loss."""
        return str(loss).strip().lower() == self.loss

    def quantiles(self, params: Params) -> tuple[float, ...]:
        """Return the quantile levels that a model's `params` select, or () for another loss."""
        if self.loss_params and not self.is_quantile_loss(
            params.get(self._loss_params_in_use(params)[0])
        ):
            return ()
        value = params.get(self.quantile_param)
        if isinstance(value, str):
            # XGBoost and CatBoost may give the quantile levels as text, so extract the numbers.
            value = re.findall(r"[\d.]+(?:[eE]-?\d+)?", value) or None
        return tuple(map(float, np.ravel(self.default if value is None else value)))

    def set_quantile(self, model: Any, quantile: float) -> None:
        """Set the model's parameters, in place, to the pinball loss at one quantile level."""
        losses = dict.fromkeys(self._loss_params_in_use(model.get_params()), self.loss)
        model.set_params(**losses, **{self.quantile_param: quantile})


class CatBoostQuantileSpec(QuantileSpec):
    """How to set CatBoost's quantile level, which is part of its loss: "Quantile:alpha=0.9"."""

    def _options(self, loss: Any) -> dict[str, str]:
        """Return the options of a loss string such as "Quantile:delta=0;alpha=0.9", by name."""
        pairs = (option.partition("=") for option in str(loss).partition(":")[2].split(";"))
        return {name.strip(): value for name, _, value in pairs if value}

    def is_quantile_loss(self, loss: Any) -> bool:
        return str(loss).partition(":")[0] in ("Quantile", "MultiQuantile")

    def quantiles(self, params: Params) -> tuple[float, ...]:
        return super().quantiles(
            params | self._options(params.get(self._loss_params_in_use(params)[0]))
        )

    def set_quantile(self, model: Any, quantile: float) -> None:
        params = model.get_params()
        names = self._loss_params_in_use(params)
        if self.is_quantile_loss(params.get("eval_metric")):
            names.append("eval_metric")
        for name in names:
            kept = self._options(params[name]) if self.is_quantile_loss(params.get(name)) else {}
            options = ";".join(f"{k}={v}" for k, v in (kept | {"alpha": repr(quantile)}).items())
            model.set_params(**{name: f"{self.loss}:{options}"})


_LIGHTGBM_LOSS_PARAMS = ("objective_type", "app", "application", "loss", "objective")
QUANTILE_SPECS = (
    QuantileSpec("sklearn", "QuantileRegressor", "quantile", suits_bootstrap=True),
    QuantileSpec("sklearn", "GradientBoostingRegressor", "alpha", ("loss",)),
    QuantileSpec("sklearn", "HistGradientBoostingRegressor", "quantile", ("loss",)),
    QuantileSpec("lightgbm", "LGBMModel", "alpha", _LIGHTGBM_LOSS_PARAMS, default=0.9),
    QuantileSpec("xgboost", "XGBModel", "quantile_alpha", ("objective",), "reg:quantileerror"),
    CatBoostQuantileSpec(
        "catboost", "CatBoost", "alpha", ("objective", "loss_function"), "Quantile"
    ),
    QuantileSpec("quantile_forest", "BaseForestQuantileRegressor", "default_quantiles"),
)


def find_quantile_spec(estimator: Any) -> QuantileSpec | None:
    """Return how to set the quantile of the model inside all wrappers, or None if unknown."""
    model = innermost_model(estimator)
    return next((k for k in QUANTILE_SPECS if comes_from(model, k.library, k.name)), None)


def declared_quantiles(estimator: Any) -> tuple[float, ...]:
    """Return the quantile levels that a model's parameters select, or () if there are none.

    The classes in `QUANTILE_SPECS` and the native boosters of LightGBM and XGBoost are recognized.
    """
    model = innermost_model(estimator)
    by_library = {spec.library: spec for spec in QUANTILE_SPECS}
    if comes_from(model, "lightgbm", "Booster"):
        return by_library["lightgbm"].quantiles(model.params)
    if comes_from(model, "xgboost", "XGBModel") and model.__sklearn_is_fitted__():
        # Read XGBoost's quantile levels from its native booster, because the scikit-learn wrapper
        # no longer has them after `load_model`.
        model = model.get_booster()
    if comes_from(model, "xgboost", "Booster"):
        loss = json.loads(model.save_config())["learner"]["objective"]
        params = {"objective": loss["name"], **loss.get("quantile_loss_param", {})}
        return by_library["xgboost"].quantiles(params)
    spec = find_quantile_spec(model)
    return () if spec is None else spec.quantiles(model.get_params())


def is_quantile_model(estimator: Any) -> bool:
    """Return whether the estimator is a quantile regressor that can be refitted at other levels.

    The model must be of a known class, not frozen, and set to the pinball loss, either by its own
    parameters or by a candidate of a parameter search around the model.
    """
    spec = find_quantile_spec(estimator)
    if spec is None or any(map(is_frozen, layers(estimator))):
        return False
    losses = [
        loss for name in spec.loss_params for loss in searched_values(estimator).get(name, ())
    ]
    if losses:
        return any(map(spec.is_quantile_loss, losses))
    return any(map(declared_quantiles, [estimator, *candidate_models(estimator)]))


def no_quantiles_message(estimator: Any) -> str:
    """Return an error message on why the estimator cannot fit quantiles, and what to change."""
    name, spec = type(innermost_model(estimator)).__name__, find_quantile_spec(estimator)
    if spec is not None:
        return (
            "You need to set the loss/objective argument of your base model to `quantile`: "
            f"{name}({spec.loss_params[-1]}={spec.loss!r})."
        )
    return (
        f"The base model is not supported: {name} cannot give quantiles. Give a forest or one of "
        "QuantileRegressor, scikit-learn's boosters, LightGBM, XGBoost and CatBoost, or name its "
        "quantile parameter with "
        "BootstrapEnsemble(estimator, quantile_param=...)."
    )


def _clone_candidate_for_quantile(
    candidate: Any, quantile: float, quantile_param: str | None
) -> Any:
    """Return a clone of a model listed in a parameter search's grid, set to fit one quantile."""
    try:
        return clone_for_quantile(candidate, quantile, quantile_param)
    except ValueError as error:
        raise ValueError(
            f"A candidate of the search cannot be set to a quantile. {error}"
        ) from error


def _set_quantile_in_searches(
    estimator: Any, fixed: Collection[str], quantile: float, quantile_param: str | None = None
) -> None:
    """Make every parameter search around the model fit one quantile level, in place.

    The model's parameters named in `fixed` are removed from the grids, so that a search cannot
    change the level or the loss. Candidate models in the grids are set to the level too. A search
    without its own `scoring` is scored by the pinball loss.
    """
    model = innermost_model(estimator)
    for search in filter(is_search, layers(estimator)):
        parts = search.estimator.get_params()
        for grid in search_grids(search):
            for name in list(grid):
                owner, _, last = name.rpartition("__")
                if last in fixed and parts.get(owner, search.estimator) is model:
                    del grid[name]
                elif any(parts.get(name) is layer for layer in layers(search.estimator)):
                    grid[name] = [
                        _clone_candidate_for_quantile(each, quantile, quantile_param)
                        for each in grid[name]
                    ]
        if search.scoring is None:
            search.scoring = make_scorer(mean_pinball_loss, greater_is_better=False, alpha=quantile)


def clone_for_quantile(estimator: Any, quantile: float, quantile_param: str | None = None) -> Any:
    """Return an unfitted clone of the estimator, set to fit one quantile level.

    `quantile_param` names the parameter that holds the level, for classes that are not recognized.
    """
    copy = unfitted_copy(estimator)
    model, spec = innermost_model(copy), find_quantile_spec(copy)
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
        _set_quantile_in_searches(copy, [quantile_param], quantile, quantile_param)
    elif spec is not None:
        spec.set_quantile(model, quantile)
        _set_quantile_in_searches(copy, [spec.quantile_param, *spec.loss_params], quantile)
    else:
        raise ValueError(no_quantiles_message(estimator))
    return copy
