"""What each rule of the model of the errors is worth: it is turned off, and the others stay.

The tables are those of `benchmarks.many`, and the scarce rows those of `benchmarks.scarce`. A ratio
above 1 says that the rule pays.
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
from .common import Record, measures, pivot, resume, seeds, show, table_options
from .datasets import DATASETS
from .many_tables import NAMES, split

MODELS = ["quantile LightGBM", "trained LightGBM", "ResidualEnsemble()"]
ALL_RULES = "none"


def _without_line(column: int) -> Any:
    of = scale.LinearFactor.fit
    return patch.object(
        scale.LinearFactor,
        "fit",
        lambda guides, at, sizes: None if at == column else of(guides, at, sizes),
    )


def _without_labels() -> Any:
    of = scale.ErrorScale.fit
    return patch.object(
        scale.ErrorScale,
        "fit",
        lambda guides, errors, labels: of(
            guides, errors, labels._replace(codes=[], n_categories=[])
        ),
    )


#: Each turns one rule off, for the time of a `with` block.
SWITCHES = {
    ALL_RULES: nullcontext,
    "scale by the prediction": partial(_without_line, 0),
    "scale by the models' disagreement": partial(_without_line, 1),
    "scale by labels": _without_labels,
    "pull towards the common law": lambda: patch.object(mixture, "_LEAF_WEIGHTS", (1.0,)),
    "forest on y": lambda: patch.object(mixture, "_TARGET_FOREST_WEIGHTS", (0.0,)),
    "adjacent rows": lambda: patch.object(AdjacentRows, "fit", lambda numbers, errors, seed: None),
    "moving onto point masses": lambda: patch.object(
        PointMasses, "snapped", lambda masses, estimates, reach: estimates
    ),
    "doubt": lambda: patch.object(
        EpistemicUncertainty, "_fit_coefficients", lambda doubt, X, held_out: doubt
    ),
}


@contextmanager
def _fitting_once(ensemble: Any) -> Iterator[None]:
    """Keep the point models of the first fit. No rule changes them."""
    fit_models, fits = ensemble._fit_models, []  # noqa: SLF001

    def first_fit(*arguments: Any) -> Any:
        if not fits:
            fits.append(fit_models(*arguments))
        return fits[0]

    with patch.object(ensemble, "_fit_models", first_fit):
        yield


def run(data_dir: Path | None, model: str, name: str, half: str, seed: int) -> list[Record]:
    if half == "whole":
        train, calibration, (X, y) = split(name, data_dir, seed)
    else:
        train, calibration, (X, y), _ = scarce.thin_half(data_dir, name, half, seed)
    records = []
    with _fitting_once(BoosterEnsemble), _fitting_once(ResidualEnsemble), warnings.catch_warnings():
        warnings.simplefilter("ignore", UACQRWarning)
        for rule, switched_off in SWITCHES.items():
            with switched_off():
                regressor = many.BUILDERS[model](train, seed).conformalize(*calibration)
                found = measures(y, regressor.predict_interval(X)[1])
            records.append({"set": name, "method": rule, "is_scarce": half != "whole", **found})
    return records


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each rule. Two scores that are both zero are equal."""
    whole, thin = runs[~runs["is_scarce"]], runs[runs["is_scarce"]]
    scores, thin_scores = pivot(whole, "interval_score"), pivot(thin, "interval_score")
    ratios = scores.div(scores[ALL_RULES], axis=0).fillna(1.0)
    columns = {
        "median": ratios.median(),
        "lowest": ratios.min(),
        "highest": ratios.max(),
        "tables that it helps by 2%": (ratios > 1.02).sum(),
        "that it harms by 2%": (ratios < 1 / 1.02).sum(),
        "scarce rows: score": np.mean(thin_scores.div(thin_scores[ALL_RULES], axis=0), axis=0),
        "their coverage": pivot(thin, "coverage").mean(),
    }
    return pd.DataFrame(columns).rename_axis("rule that is off")


def main() -> None:
    parser = table_options(__doc__, NAMES, runs=1, others=NAMES)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    args = parser.parse_args()
    cases = [(name, "whole") for name in args.sets]
    cases += [(name, half) for name in DATASETS for half in ("lower", "upper")]
    for model in args.models:
        keys = [(model, *case, seed) for seed in seeds(args) for case in cases]
        runs = resume(partial(run, args.data_dir), keys, args.out / "ablation", args.n_jobs)
        show(f"Interval score over that with all rules, {model}", summary(runs))


if __name__ == "__main__":
    main()
