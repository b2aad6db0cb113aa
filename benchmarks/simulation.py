"""Reproduce the paper's simulation: X ~ Beta(1.2, 0.8) and Y ~ Normal(sin(X^-3), X^4).

Each trial trains the paper's network on 50 rows and calibrates on 50. The conditional distribution
of Y is known, so the coverage at each x is computed exactly.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from mapie_uacqr import ConformalizedQuantileRegressor, EpochEnsemble, plot_bands

from .common import Record, options, run_or_resume, show

METHODS = {"UACQR-P": "uacqr-p", "UACQR-S": "uacqr-s", "CQR": "cqr", "CQR-r": "cqr-r"}
STYLES = [("#0072B2", "-"), ("#009E73", "-."), ("#D55E00", "--"), ("#CC79A7", ":")]
GRID = np.linspace(0.001, 0.999, 500)
X_DISTRIBUTION = stats.beta(1.2, 0.8)


def distribution_of_y(x: np.ndarray) -> stats.rv_continuous:
    return stats.norm(np.sin(x**-3), x**2)


def sample(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = X_DISTRIBUTION.rvs(100, random_state=rng)
    return x[:, None], distribution_of_y(x).rvs(random_state=rng)


def trial(seed: int) -> list[Record]:
    """Return each method's intervals at the points of `GRID`, for one simulated sample."""
    X, y = sample(seed)
    network = EpochEnsemble(
        quantiles=(0.05, 0.95),
        module_params={"dropout": 0.0, "freeze_batch_norm": True},
        max_epochs=1000,
        batch_size=2,
        lr=0.001,
        lr_decay=0.999,
        scaling="minmax",
        burn_in=1,
        random_state=seed,
    ).fit(X[:50], y[:50])
    records = []
    for label, method in METHODS.items():
        model = ConformalizedQuantileRegressor(network, prefit=True, method=method)
        _, band = model.conformalize(X[50:], y[50:]).predict_interval(GRID[:, None])
        records.append({"trial": seed, "method": label, "band": band[..., 0].tolist()})
    return records


def draw_bands(bands: dict[str, np.ndarray], path: Path) -> None:
    """Plot each method's intervals in the first trial, as in the paper's first figure."""
    X, y = sample(0)
    figure, axes = plt.subplots(
        2, 2, figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (label, band) in zip(axes.flat, bands.items(), strict=True):
        oracle = distribution_of_y(GRID).interval(0.9)
        ax.fill_between(GRID, *oracle, color="0.8", linewidth=0.8, label="true 90% interval")
        plot_bands({"90% band": band[0]}, GRID[:, None], ax=ax)
        ax.scatter(X[:50], y[:50], s=9, color="black", label="training rows", zorder=3)
        ax.set(title=label, xlabel="x", ylabel="y", ylim=(-4, 4))
        ax.get_legend().remove()
        ax.label_outer()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)


def draw_curves(curves: dict[str, np.ndarray], name: str, oracle: np.ndarray, path: Path) -> None:
    """Plot a measure against x: its mean over the trials, plus and minus one standard error."""

    def binned(values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], 20, -1).mean(axis=-1)

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for (label, values), (colour, dash) in zip(curves.items(), STYLES, strict=True):
        mean, error = binned(values).mean(axis=0), stats.sem(binned(values))
        ax.plot(binned(GRID), mean, color=colour, linestyle=dash, label=label)
        ax.fill_between(
            binned(GRID), mean - error, mean + error, color=colour, alpha=0.15, linewidth=0
        )
    ax.plot(binned(GRID), binned(oracle), color="black", linewidth=0.8, label="true 90% interval")
    ax.set(xlabel="x", ylabel=f"{name} (mean of {len(values)} trials)")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend()
    figure.savefig(path, dpi=110)


def summarize(values: np.ndarray, up_to: float = 1.0) -> str:
    """Format the mean and standard error over trials of a measure's average for X <= `up_to`.

    `values` has shape (n_trials, len(GRID)), and is weighted by the density of X.
    """
    per_trial = np.average(values, axis=1, weights=X_DISTRIBUTION.pdf(GRID) * (up_to >= GRID))
    return f"{per_trial.mean():.3f} ± {stats.sem(per_trial):.3f}"


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--trials", type=int, default=150)
    parser.add_argument("--figures", type=Path, help="where to draw; default: --out")
    args = parser.parse_args()
    keys = [(seed,) for seed in range(args.trials)]
    runs = run_or_resume(trial, keys, args.out / "simulation", args.n_jobs)
    bands = {label: np.array(list(runs.band[runs.method == label])) for label in METHODS}
    conditional = distribution_of_y(GRID)
    coverage = {
        label: conditional.cdf(b[..., 1]) - conditional.cdf(b[..., 0]) for label, b in bands.items()
    }
    width = {label: b[..., 1] - b[..., 0] for label, b in bands.items()}

    folder = args.figures or args.out
    folder.mkdir(parents=True, exist_ok=True)
    draw_bands(bands, folder / "bands.png")
    draw_curves(coverage, "coverage", np.full(len(GRID), 0.9), folder / "coverage.png")
    draw_curves(width, "width", np.ptp(conditional.interval(0.9), axis=0), folder / "width.png")
    table = {
        "coverage": {label: summarize(values) for label, values in coverage.items()},
        "coverage at x ≤ 0.2": {
            label: summarize(values, 0.2) for label, values in coverage.items()
        },
        "width": {label: summarize(values) for label, values in width.items()},
    }
    show(f"{args.trials} trials", pd.DataFrame(table))


if __name__ == "__main__":
    main()
