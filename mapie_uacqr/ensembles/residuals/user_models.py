"""The user's point models, fitted without each fold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.residuals.folds import CrossFitted, FoldPlan
from mapie_uacqr.models.fitting import fit_seeded_copy
from mapie_uacqr.models.offsets import offsets_among
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.models.quantiles import declared_quantiles
from mapie_uacqr.models.sampling import HeldOutFit, fit_on_rows, inside_a_fold
from mapie_uacqr.models.wrappers import (
    final_step,
    is_network,
    is_regressor_like,
    replace_final_step,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Table
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.user_warnings import keeping_notices, tell

_AS_GIVEN = Scaling()
#: Two fits of one model can differ by this factor in their error.
_BY_CHANCE = 1.05


@dataclass(frozen=True)
class GivenModels(Stored, stored_as="GivenModels"):
    """Copies of one of the user's models. They get X as it was given."""

    models: list[Any]
    #: Of the target that they were fitted to.
    scaling: Scaling = _AS_GIVEN

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return shape (n_rows, n_folds)."""
        values = np.column_stack([predict_column(model, X, params) for model in self.models])
        return self.scaling.inverse(values)

    def of_fold(self, fold: int) -> Any:
        """Return the model that did not see a fold."""
        return self.models[fold]


def _fit_fold(template: Any, seed: int, sample: Sample, rows: Ints) -> HeldOutFit:
    offsets = offsets_among(template, sample).taken

    def fit(part: Sample) -> Any:
        return fit_seeded_copy(template, part, seed)

    def predict(model: Any, others: Ints) -> Floats:
        params = take_params(offsets, others, sample.n_rows)
        return predict_column(model, take_rows(sample.X, others), params)

    with inside_a_fold():
        return fit_on_rows(fit, predict, sample, rows)


def as_point_model(model: Any) -> Any:
    """Check one of the user's models, and give a net the interface of a regressor."""
    if not is_network(final_step(model)):
        if not is_regressor_like(final_step(model)):
            raise ValueError(f"estimator must have fit and predict methods, got {model!r}.")
        if (quantiles := declared_quantiles(model)) not in ((), (0.5,)):
            tell(
                f"The point model is set to the quantile {', '.join(map(str, quantiles))}, so the "
                "point predictions are that quantile. Set it to 0.5 for the median."
            )
        return model
    point_net = import_extra("mapie_uacqr.ensembles.networks.point", "torch").PointNet
    return replace_final_step(model, point_net(final_step(model)))


def suits(scaling: Scaling, template: Any, sample: Sample, plan: FoldPlan) -> bool:
    """Tell whether a model predicts one fold at least as well with the target rescaled.

    Any of its settings may be in the units of y, so only a trial can tell.
    """
    rows, y = plan.training_rows(0), sample.y[plan.folds == 0]

    def error(each: Scaling) -> float:
        fit = _fit_fold(template, plan.seeds[0], replace(sample, y=each.forward(sample.y)), rows)
        return float(np.abs(y - each.inverse(fit.held_out)).mean())

    with keeping_notices():
        try:
            as_given = error(_AS_GIVEN)
        except Exception:  # Libraries have their own errors for a target that they cannot hold.
            return True
        return error(scaling) <= _BY_CHANCE * as_given


def fit_given(
    templates: list[Any], sample: Sample, plan: FoldPlan, scaling: Scaling = _AS_GIVEN
) -> CrossFitted:
    """Fit copies of each template without each fold, to the target under this scaling."""
    if not templates:
        raise ValueError("estimator must have fit and predict methods, got an empty list.")
    sample = replace(sample, y=scaling.forward(sample.y))
    jobs = [
        (template, seed, sample, plan.training_rows(fold))
        for template in templates
        for fold, seed in enumerate(plan.seeds)
    ]
    results = iter(plan.run(_fit_fold, jobs))
    models, out_of_fold = [], np.empty((sample.n_rows, len(templates)))
    for column in range(len(templates)):
        fits = [next(results) for _ in plan.seeds]
        models.append(GivenModels([fit.model for fit in fits], scaling))
        for fold, fit in enumerate(fits):
            out_of_fold[plan.folds == fold, column] = scaling.inverse(fit.held_out)
    return CrossFitted(models, out_of_fold)
