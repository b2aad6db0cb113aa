"""The paper's forests and `ResidualEnsemble()` on the image set cbc, split by row and by image.

The paper splits by row, which puts flipped copies of one image on both sides of a split. It
computed the features with torchvision's ResNet-18 weights, whereas the default here is timm's.
"""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from mapie_uacqr import ResidualEnsemble, compare_methods

from . import paper
from .common import Record, format_means, pivot, run_or_resume, seeds, show, table_options
from .datasets import paper_split
from .images import WEIGHTS, cached_features


def run(data_dir: Path | None, weights: str, unit: str, seed: int) -> list[Record]:
    """Compare the methods on one random split, whose `unit` is "row" or "image"."""
    data = cached_features(data_dir, weights)
    X, y = data["X"].astype(float), data["y"]
    unit_ids = data["image"] if unit == "image" else np.arange(len(y))
    order = np.random.default_rng(seed).permutation(unit_ids.max() + 1)
    split = [np.flatnonzero(np.isin(unit_ids, order[part])) for part in paper_split(len(order))]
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
    # Fill the cache first, so that parallel workers do not each compute the features.
    cached_features(args.data_dir, args.weights)
    keys = [(unit, seed) for seed in seeds(args) for unit in ("row", "image")]
    runs = run_or_resume(
        partial(run, args.data_dir, args.weights), keys, args.out / "cbc", args.n_jobs
    )
    show("Interval score", format_means(runs, "interval_score"))
    show(
        "Interval score relative to the paper's best",
        pivot(runs, "interval_score") / paper.INTERVAL_SCORE.loc["cbc"].min(),
    )
    show("Coverage", format_means(runs, "coverage"))


if __name__ == "__main__":
    main()
