"""Errors whose size differs between labels by orders of magnitude, as in large and small shops.

A forest on raw errors sees only the large shops. So the errors are first divided by a size that
follows the prediction and the row's labels, in logarithms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....storage.format import Stored
from ....support.aliases import Floats, Ints

_ROWS_PER_BIN = 100
_MOST_BINS = 24
#: A label's own errors get half of the weight at one of these numbers of clusters.
_HALF_WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, np.inf)
#: The standard deviation of the sizes' logarithms at which the division sets in, and is whole.
#: Below that, the forest does as well alone.
_SPREADS = (0.75, 1.5)
#: The same for the care that the largest labels need, which costs smaller spreads their detail.
_WIDE_SPREADS = (1.5, 2.5)


def dominance(factors: Floats) -> float:
    """Return from 0 to 1 how far a few large labels, alone in their leaves, make all the score."""
    return float(np.interp(np.log(factors).std(), _WIDE_SPREADS, (0, 1)))


class _Effects(NamedTuple):
    """Logarithms of factors."""

    by_label: Floats
    #: Each row's, from the other clusters.
    held_out: Floats


def _loss(sizes: Floats, logs: Floats) -> float:
    """Return minus the log-likelihood of Laplace errors, at their best common factor."""
    return float(np.log(np.mean(sizes * np.exp(-logs))) + logs.mean())


def _effects(sizes: Floats, codes: Ints, n_codes: int, clusters: Ints) -> _Effects:
    """Pull each label's mean size towards one, as far as other clusters' errors reward it."""
    cells, _ = pd.factorize(clusters.astype(np.int64) * n_codes + codes)
    weights = 1 / np.bincount(cells)[cells]  # A cluster counts once for a label.
    counts = np.round(np.bincount(codes, weights, n_codes))
    totals, own = np.bincount(codes, weights * sizes, n_codes), np.bincount(cells, weights * sizes)
    others = np.where(totals[codes] > own[cells] * (1 + 1e-9), totals[codes] - own[cells], 0)

    def logs(total: Any, count: Any, half_weight: float) -> Floats:
        # A label that has never erred is taken to err as usual the next time.
        means = np.where(total > 0, total / np.maximum(count, 1), 1 / (count + 1))
        return np.log(means) * count / (count + half_weight)

    tried = (
        _Effects(logs(totals, counts, k), logs(others, counts[codes] - 1, k)) for k in _HALF_WEIGHTS
    )
    return min(tried, key=lambda effects: round(_loss(sizes, effects.held_out), 9))


@dataclass(frozen=True)
class Magnitudes(Stored, stored_as="Magnitudes"):
    """A factor on each row's errors, which is about one on average."""

    #: The curve of the factor's logarithm along the prediction.
    points: Floats
    logs: Floats
    #: For each column of labels, what each label adds to it. The last is for unknown ones.
    effects: list[Floats]
    #: The training rows' factors, from the other clusters' errors.
    held_out: Floats

    @classmethod
    def of(
        cls, points: Floats, errors: Floats, labels: list[Ints], n_codes: list[int], clusters: Ints
    ) -> "Magnitudes | None":
        """Learn from held-out errors. Return None unless their sizes differ widely."""
        if not labels or not errors.any():
            return None
        sizes = np.abs(errors) / np.abs(errors).mean()
        n_bins = int(np.clip(len(sizes) // _ROWS_PER_BIN, 1, _MOST_BINS))
        bins = np.array_split(np.argsort(points, kind="stable"), n_bins)
        centres, means = (np.array([v[rows].mean() for rows in bins]) for v in (points, sizes))
        curve = np.log(np.maximum(means, means[means > 0].min()))
        along = np.interp(points, centres, curve)
        logs, effects = along.copy(), []
        for codes, count in zip(labels, n_codes, strict=True):
            found = _effects(sizes * np.exp(-logs), codes % count, count, clusters)
            logs += found.held_out
            effects.append(found.by_label)
        # A forest finds the curve more easily than the labels' part, which therefore counts twice.
        power = float(np.interp(np.std(along + 2 * (logs - along)), _SPREADS, (0, 1)))
        if not power:
            return None
        level = np.log(np.mean(np.exp(power * logs)))
        held_out = np.exp(power * logs - level).astype(np.float32)
        return cls(centres, power * curve - level, [power * each for each in effects], held_out)

    def at(self, points: Floats, labels: list[Ints]) -> Floats:
        """Return the factors of new rows."""
        of_labels = sum(each[codes] for each, codes in zip(self.effects, labels, strict=True))
        return np.exp(np.interp(points, self.points, self.logs) + of_labels)
