"""Reproduce the paper's network table, with a search over four settings instead of 25."""

from functools import partial
from pathlib import Path

from mapie_uacqr import EpochEnsemble, compare_methods

from . import paper
from .common import Record, format_means, run_or_resume, seeds, show, table_options
from .datasets import draw

GRID = {"lr": [0.001, 0.01], "module_params": [{"dropout": 0.0}, {"dropout": 0.2}]}


def run(data_dir: Path | None, name: str, seed: int) -> list[Record]:
    X, y, split = draw(name, data_dir, seed)
    result = compare_methods(
        X,
        y,
        EpochEnsemble(batch_size=128),
        paper.METHODS,
        param_grid=GRID,
        split=split,
        randomized=True,
        random_state=seed,
        verbose=0,
    )
    return result.runs.assign(set=name).to_dict("records")


def main() -> None:
    args = table_options(__doc__, ["bike", "concrete", "star"], runs=20).parse_args()
    keys = [(name, seed) for seed in seeds(args) for name in args.sets]
    runs = run_or_resume(partial(run, args.data_dir), keys, args.out / "networks", args.n_jobs)
    show("Interval score", format_means(runs, "interval_score", paper.NETWORK))
    show("Coverage", format_means(runs, "coverage"))


if __name__ == "__main__":
    main()
