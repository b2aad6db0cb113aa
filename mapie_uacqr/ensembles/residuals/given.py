"""The user's point models, fitted without each fold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...storage.format import Stored
from ...support.aliases import Floats, Ints, Params, Table
from ...support.libraries import import_extra
from ...support.notices import tell
from ...tables.containers import take_rows
from ...tables.labelled import take_params
from ..models.copies import set_seed, unfitted_copy
from ..models.handling import fit_model
from ..models.outputs import predict_column
from ..models.quantiles import declared_quantiles
from ..models.sampling import Data, fit_on_rows, offsets_among
from ..models.wrappers import final_step, is_network, replace_final_step


class FoldModels(Protocol):
    """One kind of point model, with a fit for each fold."""

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return shape (n_rows, n_folds), from the table or from its `TableFeatures`."""

    def of_fold(self, fold: int) -> Any:
        """Return the model that did not see a fold."""


@dataclass(frozen=True)
class GivenModels(Stored, stored_as="GivenModels"):
    """Copies of one of the user's models. They get X as it was given."""

    models: list[Any]
    #: The centre and the spread by which their target was standardized.
    scaling: tuple[float, float] = (0.0, 1.0)

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return shape (n_rows, n_folds)."""
        values = np.column_stack([predict_column(model, X, params) for model in self.models])
        return self.scaling[0] + self.scaling[1] * values

    def of_fold(self, fold: int) -> Any:
        """Return the model that did not see a fold."""
        return self.models[fold]


def _fit_fold(template: Any, seed: int, data: Data, rows: Ints) -> tuple[Any, Floats]:
    X, y, _, params = data
    offsets = offsets_among(template, params, len(y))[0]

    def fit(*sample: Any) -> Any:
        set_seed(model := unfitted_copy(template), seed)
        return fit_model(model, *sample)

    def predict(model: Any, rows: Ints) -> Floats:
        return predict_column(model, take_rows(X, rows), take_params(offsets, rows, len(y)))

    return fit_on_rows(fit, predict, data, rows)


def _as_point_model(model: Any) -> Any:
    if not is_network(final_step(model)):
        if not (hasattr(model, "fit") and hasattr(model, "predict")):
            raise ValueError(f"estimator must have fit and predict methods, got {model!r}.")
        if (quantiles := declared_quantiles(model)) not in ((), (0.5,)):
            tell(
                f"The point model is set to the quantile {', '.join(map(str, quantiles))}, so the "
                "point predictions are that quantile. Set it to 0.5 for the median."
            )
        return model
    point_net = import_extra(f"{__package__.rpartition('.')[0]}.neural.point", "torch").PointNet
    return replace_final_step(model, point_net(final_step(model)))


def fit_given(
    templates: list[Any], data: Data, folds: Ints, seeds: list[int], run: Callable[..., list[Any]]
) -> tuple[list[GivenModels], Floats]:
    """Return the models, and their out-of-fold predictions. `run` is `run_jobs`, set up."""
    if not templates:
        raise ValueError("estimator must have fit and predict methods, got an empty list.")
    jobs = [
        (template, seed, data, np.flatnonzero(folds != fold))
        for template in map(_as_point_model, templates)
        for fold, seed in enumerate(seeds)
    ]
    fitted = iter(run(_fit_fold, jobs))
    models, out_of_fold = (
        [GivenModels([]) for _ in templates],
        np.empty((len(folds), len(templates))),
    )
    for column, each in enumerate(models):
        for fold in range(len(seeds)):
            model, out_of_fold[folds == fold, column] = next(fitted)
            each.models.append(model)
    return models, out_of_fold
