"""Draw the manual's simulated figures.

The example of "How it works" has one feature, and few training rows in the right half of its range.
"""

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy import stats
from sklearn.linear_model import PoissonRegressor, QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from mapie_uacqr import BootstrapEnsemble, ConformalizedQuantileRegressor, ResidualEnsemble

DPI = 110
METHODS = {"CQR": "cqr", "UACQR-S": "uacqr-s", "UACQR-P": "uacqr-p"}
COLOURS = {"CQR": "#D55E00", "UACQR-S": "#009E73", "UACQR-P": "#0072B2"}
ENDS = [0.05, 0.95]
GRID = np.linspace(0, 10, 201)[:, None]
#: The fraction `SCARCE_FRACTION` of the rows has an x above `SCARCE_FROM`.
SCARCE_FROM, SCARCE_FRACTION = 5.0, 0.15
N_TRAINING, N_CALIBRATION, N_MEMBERS, N_TRIALS = 80, 199, 20, 30


class Trial(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    ensemble: BootstrapEnsemble
    models: dict[str, ConformalizedQuantileRegressor]


def distribution_of_y(X: np.ndarray) -> Any:
    return stats.norm(np.sin(X[:, 0]), 0.4)


def draw_rows(n_rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    is_scarce = rng.random((n_rows, 1)) < SCARCE_FRACTION
    X = rng.uniform(0, SCARCE_FROM, (n_rows, 1)) + SCARCE_FROM * is_scarce
    return X, distribution_of_y(X).rvs(random_state=rng)


def run_trial(seed: int) -> Trial:
    """Fit quantile splines on resamples, and calibrate each method on that one ensemble."""
    rng = np.random.default_rng(seed)
    (X, y), calibration = draw_rows(N_TRAINING, rng), draw_rows(N_CALIBRATION, rng)
    splines = SplineTransformer(knots=np.linspace(0, 10, 12)[:, None])
    curve = make_pipeline(splines, QuantileRegressor(alpha=0.0001))
    ensemble = BootstrapEnsemble(curve, n_members=N_MEMBERS, random_state=seed).fit(X, y)
    models = {
        label: ConformalizedQuantileRegressor(ensemble, prefit=True, method=method).conformalize(
            *calibration
        )
        for label, method in METHODS.items()
    }
    return Trial(X, y, ensemble, models)


def band(trial: Trial, label: str) -> np.ndarray:
    return trial.models[label].predict_interval(GRID)[1][:, :, 0]


def panels(count: int, height: float = 3.4) -> tuple[Any, list[Axes]]:
    figure, axes = plt.subplots(
        1, count, figsize=(9, height), sharey=True, layout="constrained", squeeze=False
    )
    for ax in axes[0]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(axes[0])


def draw_stage(ax: Axes, trial: Trial) -> None:
    """Draw the training rows and the baseline."""
    ax.scatter(trial.X, trial.y, s=7, color="black", label="training rows", zorder=3)
    lines = ax.plot(GRID, trial.ensemble.predict_quantiles(GRID, ENDS), "k--", linewidth=1.2)
    lines[0].set_label("baseline")
    ax.set(xlabel="x", ylabel="y", xlim=(0, 10), ylim=(-3.6, 3.2))
    ax.label_outer()


def draw_members(trial: Trial, path: Path) -> None:
    figure, (ax,) = panels(1, height=4)
    members = trial.ensemble.predict_members(GRID, ENDS)
    for end, (name, colour) in enumerate({"lower": "#CC79A7", "upper": "#56B4E9"}.items()):
        lines = ax.plot(GRID, members[:, end], color=colour, linewidth=0.8, alpha=0.7)
        lines[0].set_label(f"members, {name} end")
    draw_stage(ax, trial)
    ax.text(2.5, 2.9, "many rows: the members agree", ha="center")
    ax.text(7.5, 2.9, "few rows: they fan out", ha="center")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=DPI)


def draw_families(trial: Trial, path: Path) -> None:
    """Draw each method's nested family at three values of the index t, from its definition."""
    baseline = trial.ensemble.predict_quantiles(GRID, ENDS)
    members, outwards = trial.ensemble.predict_members(GRID, ENDS), np.array([-1, 1])
    ranked = outwards[:, None] * np.sort(outwards[:, None] * members, axis=2)
    steps = {
        "CQR": {t: baseline + outwards * t for t in (0.2, 0.4, 0.6)},
        "UACQR-S": {t: baseline + outwards * t * members.std(axis=2) for t in (1, 2, 3)},
        "UACQR-P": {t: ranked[:, :, t - 1] for t in (12, 17, 20)},
    }
    figure, axes = panels(3)
    for ax, (label, bands) in zip(axes, steps.items(), strict=True):
        for ends in bands.values():
            ax.fill_between(GRID[:, 0], *ends.T, color=COLOURS[label], alpha=0.22, linewidth=0)
        draw_stage(ax, trial)
        ax.set_title(f"{label} at t = {', '.join(map(str, bands))}")
    figure.savefig(path, dpi=DPI)


def draw_calibration(trial: Trial, path: Path) -> None:
    figure, (ax,) = panels(1, height=3.2)
    scores = np.sort(trial.models["UACQR-S"].conformity_scores_[2])
    rank = round(0.9 * (N_CALIBRATION + 1))
    ranks, threshold = np.arange(1, N_CALIBRATION + 1), scores[rank - 1]
    ax.bar(
        ranks[:rank], scores[:rank], 1, color=COLOURS["UACQR-S"], label="inside at the threshold"
    )
    ax.bar(ranks[rank:], scores[rank:], 1, color="0.6", label="outside")
    ax.axhline(threshold, color="black", linestyle="--", linewidth=1)
    ax.annotate(
        f"the threshold is the {rank}th smallest score: t = {threshold:.2f}",
        (2, threshold),
        xytext=(0, 5),
        textcoords="offset points",
    )
    ax.set(xlabel="calibration rows, sorted by score", ylabel="score of UACQR-S")
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=DPI)


def coverages(trials: list[Trial], label: str) -> tuple[float, float]:
    """Return the exact coverage in the dense half and in the scarce half, averaged over trials."""
    truth, is_scarce = distribution_of_y(GRID), GRID[:, 0] > SCARCE_FROM
    bands = [band(trial, label) for trial in trials]
    along_x = np.mean([truth.cdf(ends[:, 1]) - truth.cdf(ends[:, 0]) for ends in bands], axis=0)
    return along_x[~is_scarce].mean(), along_x[is_scarce].mean()


def draw_results(trials: list[Trial], path: Path) -> None:
    figure, axes = panels(3, height=3.6)
    for ax, label in zip(axes, METHODS, strict=True):
        ends = band(trials[0], label).T
        ax.fill_between(GRID[:, 0], *ends, color=COLOURS[label], alpha=0.35, linewidth=0)
        draw_stage(ax, trials[0])
        ax.set_title(label)
        ax.axvline(SCARCE_FROM, color="0.7", linewidth=0.8)
        many, few = coverages(trials, label)
        ax.text(2.5, -3.45, f"many rows:\ncovers {many:.0%}", ha="center")
        ax.text(7.5, -3.45, f"few rows:\ncovers {few:.0%}", ha="center", weight="bold")
    figure.savefig(path, dpi=DPI)


def draw_kinds(path: Path) -> None:
    """Draw equal-tailed, shortest and one-sided 90% bounds on a count, all from one model."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (12_000, 1))
    y = rng.negative_binomial(2, 2 / (2 + np.exp(0.3 * X[:, 0])))
    model = ConformalizedQuantileRegressor(
        ResidualEnsemble(PoissonRegressor(), min_samples_leaf=100), method="uacqr-p", random_state=0
    )
    model.fit(X[:4000], y[:4000]).conformalize(X[4000:8000], y[4000:8000])
    kinds = {
        "equal tails": lambda X: model.predict_interval(X)[1][:, :, 0],
        "shortest": lambda X: model.predict_interval(X, minimize_interval_width=True)[1][:, :, 0],
        "one-sided": lambda X: np.column_stack([0 * X, model.predict_quantiles(X, [0.9])]),
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
    for ax, (title, bounds_of) in zip(axes, kinds.items(), strict=True):
        ax.fill_between(GRID[:, 0], *bounds_of(GRID).T, color="#0072B2", alpha=0.35, linewidth=0)
        ax.plot(X[-500:], y[-500:], ".", color="0.3", markersize=2)
        lower, upper = bounds_of(X[8000:]).T
        coverage = np.mean((lower <= y[8000:]) & (y[8000:] <= upper))
        ax.set(title=title, xlabel="x", ylim=(-1, 55))
        ax.text(0, 45, f"covers {coverage:.0%}\nmean width {np.mean(upper - lower):.1f}")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("a count")
    figure.savefig(path, dpi=DPI)


def draw_all(folder: Path) -> None:
    trials = [run_trial(seed) for seed in range(N_TRIALS)]
    draw_members(trials[0], folder / "how-members.png")
    draw_families(trials[0], folder / "how-families.png")
    draw_calibration(trials[0], folder / "how-calibration.png")
    draw_results(trials, folder / "how-results.png")
    draw_kinds(folder / "kinds.png")
