"""Reproduce the paper's forest tables, and add CQR-m, DCP and MAPIE's own CQR on boosting."""

from functools import partial
from pathlib import Path

from mapie.regression import ConformalizedQuantileRegressor as MapieCQR
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from mapie_uacqr import compare_methods

from . import paper
from .common import Record, format_means, pivot, run_or_resume, seeds, show, table_options
from .datasets import DATASETS, draw

VARIANTS = {
    "main": paper.INTERVAL_SCORE,
    "log-target": paper.LOG_TARGET,
    "not-randomized": paper.NOT_RANDOMIZED,
}


def run(data_dir: Path | None, variant: str, name: str, seed: int) -> list[Record]:
    X, y, split = draw(name, data_dir, seed, log_target=variant == "log-target")
    methods: dict[str, object] = {method: method for method in paper.METHODS}
    if variant == "main":
        boosting = HistGradientBoostingRegressor(loss="quantile", random_state=seed)
        methods |= {"cqr-m": "cqr-m", "dcp": "dcp", "MAPIE, boosting": MapieCQR(boosting)}
    result = compare_methods(
        X,
        y,
        RandomForestRegressor(100, max_features="sqrt"),
        methods,
        param_grid={"min_samples_leaf": [1, 5]},
        split=split,
        randomized=variant != "not-randomized",
        random_state=seed,
        verbose=0,
    )
    return result.runs.assign(set=name).to_dict("records")


def main() -> None:
    parser = table_options(__doc__, DATASETS, runs=20)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    args = parser.parse_args()
    for variant in args.variants:
        keys = [(variant, name, seed) for seed in seeds(args) for name in args.sets]
        runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "forests", args.n_jobs)
        show(f"Interval score, {variant}", format_means(runs, "interval_score", VARIANTS[variant]))
        gap = (pivot(runs, "interval_score") / VARIANTS[variant] - 1).stack().dropna()
        coverage = pivot(runs, "coverage").stack()
        print(f"\nDifference from the paper's scores: {gap.min():+.1%} to {gap.max():+.1%}.")
        print(f"Mean coverage: {coverage.min():.3f} to {coverage.max():.3f}.")
        if variant == "main":
            show("Coverage", format_means(runs, "coverage", paper.COVERAGE))
            show("Width", format_means(runs, "width", paper.WIDTH))
            show(
                "Correlation of width and coverage",
                format_means(runs, "correlation", paper.CORRELATION),
            )


if __name__ == "__main__":
    main()
