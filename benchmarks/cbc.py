"""The paper's forests and `ResidualEnsemble()` on the image set cbc, split by row and by image.

The paper's split by row puts flips of one image on both sides. Its weights were torchvision's.
"""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from mapie_uacqr import ResidualEnsemble, compare_methods

from . import paper
from .common import Record, cells, pivot, resume, seeds, show, table_options
from .datasets import paper_split
from .images import WEIGHTS, cached_features


def run(data_dir: Path | None, weights: str, unit: str, seed: int) -> list[Record]:
    data = cached_features(data_dir, weights)
    X, y = data["X"].astype(float), data["y"]
    owner = data["image"] if unit == "image" else np.arange(len(y))
    order = np.random.default_rng(seed).permutation(owner.max() + 1)
    split = [np.flatnonzero(np.isin(owner, order[part])) for part in paper_split(len(order))]
    compare = partial(
        compare_methods, X, y / y[split[0]].mean(), split=split, random_state=seed, verbose=0
    )
    forest = RandomForestRegressor(100, max_features="sqrt")
    results = [
        compare(forest, paper.METHODS, param_grid={"min_samples_leaf": [1, 5]}, randomized=True),
        compare(ResidualEnsemble(), {f"residual, {name}": name for name in ("uacqr-p", "cqr")}),
    ]
    return [
        row for result in results for row in result.runs.assign(set=f"by {unit}").to_dict("records")
    ]


def main() -> None:
    parser = table_options(__doc__, [], runs=20)
    parser.add_argument("--weights", default=WEIGHTS, help="a name on Hugging Face, or a folder")
    args = parser.parse_args()
    cached_features(args.data_dir, args.weights)  # Once, before any worker starts.
    keys = [(unit, seed) for seed in seeds(args) for unit in ("row", "image")]
    runs = resume(partial(run, args.data_dir, args.weights), keys, args.out / "cbc", args.n_jobs)
    show("Interval score", cells(runs, "interval_score"))
    show(
        "Over the paper's best",
        pivot(runs, "interval_score") / paper.INTERVAL_SCORE.loc["cbc"].min(),
    )
    show("Coverage", cells(runs, "coverage"))


if __name__ == "__main__":
    main()
