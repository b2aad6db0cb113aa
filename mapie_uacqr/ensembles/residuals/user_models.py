"""Cross-fit the point models that the user supplies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.ensembles.features.targets import Scaling
from mapie_uacqr.ensembles.residuals.folds import CrossFitted, FoldPlan
from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.models.distributions import find_distribution_reader, predict_distribution
from mapie_uacqr.models.fitting import fit_seeded_copy
from mapie_uacqr.models.offsets import find_offsets
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.models.quantiles import declared_quantiles
from mapie_uacqr.models.sampling import HeldOutFit, explaining_fold_errors, fit_on_rows
from mapie_uacqr.models.wrappers import (
    final_step,
    is_network,
    is_regressor_like,
    replace_final_step,
)
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Params, Table
from mapie_uacqr.utils.libraries import import_extra
from mapie_uacqr.utils.user_warnings import collect_warnings, warn_user

#: The identity transformation, which leaves y in its own units.
_NO_SCALING = Scaling()
#: A user's model is fitted to standardized y only if that multiplies its held-out mean absolute
#: error by at most this factor. A value nearer to 1 would reject standardizing because of random
#: variation between fits, and a larger one would accept a real loss of accuracy.
_MAX_ERROR_RATIO = 1.05


@dataclass(frozen=True)
class UserModels(Stored, stored_as="GivenModels"):
    """Copies of a user's model, each fitted without one fold. They read the raw, unencoded X."""

    models: list[Any]
    #: The standardization that was applied to y before the models were fitted.
    scaling: Scaling = _NO_SCALING

    def predict(self, X: Table, features: Floats, params: Params) -> Floats:
        """Return the predictions of y by the model fitted without each fold: (n_rows, n_folds)."""
        values = np.column_stack([predict_column(model, X, params) for model in self.models])
        return self.scaling.inverse(values)

    def model_for_fold(self, fold: int) -> Any:
        """Return the model that was fitted without the rows of `fold`."""
        return self.models[fold]


@dataclass(frozen=True)
class DistributionModels(UserModels, stored_as="DistributionModels"):
    """Cross-fitted copies of a user's model that also predict a distribution for each row."""

    #: A copy of the model fitted on all training rows, which predicts new rows in place of the fold
    #: models. Their average prediction is less accurate, and their predictive distributions do not
    #: describe the errors of that average. None with out-of-bag calibration, where new rows must be
    #: predicted by the same models that gave the conformity scores.
    full_model: Any = None

    def predict_curve(self, X: Table, params: Params) -> QuantileCurve:
        """Return each row's quantile function from the model that was fitted on all rows.

        If there is no such model, average the quantile functions of the folds' models.
        """
        models = self.models if self.full_model is None else [self.full_model]
        curves = [predict_distribution(model, X, params) for model in models]
        return curves[0]._replace(knots=np.mean([curve.knots for curve in curves], axis=0))


def out_of_fold_curve(fitted: CrossFitted, sample: Sample, plan: FoldPlan) -> QuantileCurve | None:
    """Return each training row's quantile function, by the model fitted without the row's fold.

    Return None unless the user gave a single model, and it predicts a distribution. Warn and return
    None if predicting the distribution fails, if its quantiles are not finite, or if at least half
    of the point predictions lie outside the range of their row's quantiles.
    """
    models = [fitted.models[0].model_for_fold(fold) for fold in range(len(plan.seeds))]
    if len(fitted.models) > 1 or any(find_distribution_reader(model) is None for model in models):
        return None
    offsets = find_offsets(models[0], sample).accepted
    rows = [np.flatnonzero(plan.folds == fold) for fold in range(len(models))]
    try:
        curves = [
            predict_distribution(
                model, take_rows(sample.X, each), take_params(offsets, each, sample.n_rows)
            )
            for model, each in zip(models, rows, strict=True)
        ]
    # Catch any exception, since each library raises its own type for an output that it lacks.
    except Exception as error:
        reason = f"reading it raised {error!r}"
    else:
        knots = np.vstack([curve.knots for curve in curves])[np.argsort(np.concatenate(rows))]
        points = fitted.out_of_fold[:, 0]
        is_outside = (points < knots[:, 0]) | (points > knots[:, -1])
        if np.isfinite(knots).all() and is_outside.mean() < 0.5:
            return curves[0]._replace(knots=knots)
        reason = "it is not finite, or lies away from the point predictions"
    warn_user(f"The model's own distribution is ignored, because {reason}.")
    return None


def _fit_fold(template: Any, seed: int, sample: Sample, rows: Ints) -> HeldOutFit:
    """Fit a copy of `template` on `rows`. Return it with its predictions for the other rows."""
    offsets = find_offsets(template, sample).accepted

    def fit(part: Sample) -> Any:
        return fit_seeded_copy(template, part, seed)

    def predict(model: Any, others: Ints) -> Floats:
        params = take_params(offsets, others, sample.n_rows)
        return predict_column(model, take_rows(sample.X, others), params)

    with explaining_fold_errors():
        return fit_on_rows(fit, predict, sample, rows)


def as_point_model(model: Any) -> Any:
    """Return the user's model as a regressor with `fit` and `predict`, wrapping a neural network.

    Raise ValueError if `model` is neither a regressor nor a network. Warn if it is set to a
    quantile other than the median.
    """
    if not is_network(final_step(model)):
        if not is_regressor_like(final_step(model)):
            raise ValueError(f"estimator must have fit and predict methods, got {model!r}.")
        if (quantiles := declared_quantiles(model)) not in ((), (0.5,)):
            warn_user(
                f"The point model is set to the quantile {', '.join(map(str, quantiles))}, so the "
                "point predictions are that quantile. Set it to 0.5 for the median."
            )
        return model
    point_net = import_extra("mapie_uacqr.ensembles.networks.point", "torch").PointNet
    return replace_final_step(model, point_net(final_step(model)))


def tolerates_scaling(scaling: Scaling, template: Any, sample: Sample, plan: FoldPlan) -> bool:
    """Return whether `template` predicts about as well when y is standardized by `scaling`.

    Any hyperparameter may be in the units of y, so the model is fitted both ways, and the mean
    absolute errors on the first fold are compared. If the fit to unscaled y fails, return True.
    """
    rows, y = plan.training_rows(0), sample.y[plan.folds == 0]

    def error(candidate: Scaling) -> float:
        fit = _fit_fold(
            template, plan.seeds[0], replace(sample, y=candidate.forward(sample.y)), rows
        )
        return float(np.abs(y - candidate.inverse(fit.held_out)).mean())

    with collect_warnings():
        try:
            unscaled_error = error(_NO_SCALING)
        # If the fit to unscaled y fails, standardizing y is the only option, so accept it. Catch
        # any exception, since each library raises its own type for a y that it cannot represent.
        except Exception:
            return True
        return error(scaling) <= _MAX_ERROR_RATIO * unscaled_error


def fit_user_models(
    templates: list[Any], sample: Sample, plan: FoldPlan, scaling: Scaling = _NO_SCALING
) -> CrossFitted:
    """Cross-fit copies of each model in `templates` to y, standardized by `scaling`.

    Return the fitted models and their out-of-fold predictions, which are in the units of y.
    """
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
        models.append(UserModels([fit.model for fit in fits], scaling))
        for fold, fit in enumerate(fits):
            out_of_fold[plan.folds == fold, column] = scaling.inverse(fit.held_out)
    return CrossFitted(models, out_of_fold)
