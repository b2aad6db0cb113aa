"""Ablation of the error model: turn off one component at a time, and keep all the others.

The tables are those of `benchmarks.many`, and the scarce regions those of `benchmarks.scarce`. Each
interval score is divided by that of the full model, so a ratio above 1 means that the component
helps.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from mapie_uacqr import UACQRWarning
from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.ensembles.error_model import mixture, scale
from mapie_uacqr.ensembles.error_model.adjacent import AdjacentRows
from mapie_uacqr.ensembles.error_model.epistemic import EpistemicUncertainty
from mapie_uacqr.ensembles.residuals.boosters import BoosterEnsemble
from mapie_uacqr.ensembles.residuals.ensemble import ResidualEnsemble

from . import many, scarce
from .common import Record, measures, pivot, run_or_resume, seeds, show, table_options
from .datasets import DATASETS
from .many_tables import NAMES, split

MODELS = ["quantile LightGBM", "trained LightGBM", "ResidualEnsemble()"]
#: The label of the run in which no component is turned off.
FULL_MODEL = "none"


def _without_linear_factor(column: int) -> Any:
    """Return a patch that drops the error scale's linear factor in one covariate.

    `column` is 0 for the point prediction, and 1 for the models' disagreement.
    """
    fit = scale.LinearFactor.fit
    return patch.object(
        scale.LinearFactor,
        "fit",
        lambda covariates, position, abs_errors: (
            None if position == column else fit(covariates, position, abs_errors)
        ),
    )


def _without_category_effects() -> Any:
    """Return a patch that hides the categorical features from the error scale."""
    fit = scale.ErrorScale.fit
    return patch.object(
        scale.ErrorScale,
        "fit",
        lambda covariates, errors, categories: fit(
            covariates, errors, categories._replace(codes=[], n_categories=[])
        ),
    )


#: For each component, a function that returns a context manager within which it is off.
ABLATIONS = {
    FULL_MODEL: nullcontext,
    "error scale by the point prediction": partial(_without_linear_factor, 0),
    "error scale by the models' disagreement": partial(_without_linear_factor, 1),
    "error scale by categories": _without_category_effects,
    "shrinkage to the marginal residual distribution": lambda: patch.object(
        mixture, "_LEAF_WEIGHTS", (1.0,)
    ),
    "target forest": lambda: patch.object(mixture, "_TARGET_FOREST_WEIGHTS", (0.0,)),
    "adjacent rows": lambda: patch.object(AdjacentRows, "fit", lambda numeric, errors, seed: None),
    "snapping to point masses": lambda: patch.object(
        PointMasses, "snapped", lambda masses, estimates, reach: estimates
    ),
    "epistemic uncertainty": lambda: patch.object(
        EpistemicUncertainty, "_fit_coefficients", lambda model, X, held_out: model
    ),
}


@contextmanager
def _fitting_once(ensemble: Any) -> Iterator[None]:
    """Make an ensemble class reuse its first fit's point models, which no ablation affects."""
    fit_models, fits = ensemble._fit_models, []  # noqa: SLF001

    def first_fit(*arguments: Any) -> Any:
        if not fits:
            fits.append(fit_models(*arguments))
        return fits[0]

    with patch.object(ensemble, "_fit_models", first_fit):
        yield


def run(data_dir: Path | None, model: str, name: str, half: str, seed: int) -> list[Record]:
    """Return the coverage and the interval score on one table, for each ablation.

    `half` is "whole" for an ordinary split. Otherwise it names the half of the table, "lower" or
    "upper", that is scarce in training and on which the intervals are tested.
    """
    if half == "whole":
        train, calibration, (X, y) = split(name, data_dir, seed)
    else:
        train, calibration, (X, y), _ = scarce.split_with_scarce_half(data_dir, name, half, seed)
    records = []
    with _fitting_once(BoosterEnsemble), _fitting_once(ResidualEnsemble), warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        for component, switched_off in ABLATIONS.items():
            with switched_off():
                regressor = many.BUILDERS[model](train, seed).conformalize(*calibration)
                found = measures(y, regressor.predict_interval(X)[1])
            records.append(
                {"set": name, "method": component, "is_scarce": half != "whole", **found}
            )
    return records


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Summarize the ratios of interval scores, with a row for each component. 0 / 0 counts as 1."""
    whole, scarce_runs = runs[~runs["is_scarce"]], runs[runs["is_scarce"]]
    scores, scarce_scores = pivot(whole, "interval_score"), pivot(scarce_runs, "interval_score")
    ratios = scores.div(scores[FULL_MODEL], axis=0).fillna(1.0)
    columns = {
        "median": ratios.median(),
        "lowest": ratios.min(),
        "highest": ratios.max(),
        "tables that it helps by 2%": (ratios > 1.02).sum(),
        "tables that it harms by 2%": (ratios < 1 / 1.02).sum(),
        "scarce rows: score": np.mean(scarce_scores.div(scarce_scores[FULL_MODEL], axis=0), axis=0),
        "scarce rows: coverage": pivot(scarce_runs, "coverage").mean(),
    }
    return pd.DataFrame(columns).rename_axis("component turned off")


def main() -> None:
    parser = table_options(__doc__, NAMES, runs=1, others=NAMES)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    args = parser.parse_args()
    cases = [(name, "whole") for name in args.sets]
    cases += [(name, half) for name in DATASETS for half in ("lower", "upper")]
    for model in args.models:
        keys = [(model, *case, seed) for seed in seeds(args) for case in cases]
        runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "ablation", args.n_jobs)
        show(f"Interval score relative to the full model, {model}", summary(runs))


if __name__ == "__main__":
    main()
