"""How large each row's error is. Residuals are divided by this before a forest sees them.

It is a product of factors: a line along the prediction, one along the models' disagreement, and one
for each of the row's labels. Each is as flat as the likelihood of Laplace errors allows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: A factor must raise the log-likelihood of all clusters by this much.
_LEAST_GAIN = 3.0
#: A line's least value is one of so many, from about the smallest rise to this many of the largest.
_N_MARGINS = 12
_FLATTEST = 4.0
#: A label's own errors get half of the weight at one of these numbers of clusters.
_HALF_WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
#: The power of the factors, from the first to the second as the standard deviation of their
#: logarithms runs through these spreads. The forest learns the rest, row by row.
_POWERS = (0.5, 1.0)
_SPREADS = (1.5, 2.2)
#: Sizes that rest on few clusters lie too far apart by chance. So the power stays below one by
#: this much, divided by a label's number of clusters.
_BY_CHANCE = 0.5


def _loss(sizes: Floats, logs: Floats) -> float:
    """Return minus the mean log-likelihood of Laplace errors, at their best common factor."""
    return round(float(np.log(np.mean(sizes * np.exp(-logs))) + logs.mean()), 9)


@dataclass(frozen=True)
class Line(Stored, stored_as="SizeLine"):
    """A size that rises from one end of a guide, and goes on past the other end."""

    column: int
    #: The end with the smallest errors, and the other end.
    start: float
    stop: float
    #: The size at the start, as a share of its rise to the stop.
    margin: float

    @classmethod
    def of(cls, guides: Floats, column: int, sizes: Floats) -> "Line | None":
        """Return the likeliest line, or None if the guide is constant."""
        low, high = float(guides[:, column].min()), float(guides[:, column].max())
        lines = []
        for start, stop in [(low, high), (high, low)] if low < high else []:
            rises = (guides[:, column] - start) / (stop - start)
            margins = np.geomspace(np.quantile(rises[rises > 0], 0.01), _FLATTEST, _N_MARGINS)
            lines += [cls(column, start, stop, margin) for margin in margins.tolist()]
        return min(lines, key=lambda line: _loss(sizes, line.logs(guides)), default=None)

    def logs(self, guides: Floats, power: float = 1.0) -> Floats:
        """Return the logarithm of the size. Past the stop, no forest can add to its power."""
        rises = np.maximum((guides[:, self.column] - self.start) / (self.stop - self.start), 0)
        logs = np.log((self.margin + rises) / (self.margin + 1))
        return np.where(logs > 0, logs, power * logs)


class _Effects(NamedTuple):
    """Logarithms of factors."""

    by_label: Floats
    #: Each row's, from the other clusters.
    held_out: Floats


def _effects(sizes: Floats, codes: Ints, n_codes: int, clusters: Ints) -> _Effects:
    """Pull each label's mean size towards one, as far as other clusters' errors reward it."""
    cells, _ = pd.factorize(clusters.astype(np.int64) * n_codes + codes)
    weights = cluster_weights(cells)  # A cluster counts once for a label.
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
    return min(tried, key=lambda effects: _loss(sizes, effects.held_out))


class Labelled(NamedTuple):
    """The columns of labels of the training rows, and those rows' clusters."""

    codes: list[Ints]
    #: The number of each column's labels, with one more for unknown ones.
    counts: list[int]
    clusters: Ints


@dataclass(frozen=True)
class Scale(Stored, stored_as="ErrorScale"):
    """A factor on each row's errors, which is about one for the largest of them."""

    lines: list[Line]
    #: For some columns of labels, each label's factor as a logarithm. The last is for unknown ones.
    effects: dict[int, Floats]
    #: The sum of the effects of each training row, from the other clusters' errors.
    held_out: Floats
    power: float = 1.0
    level: float = 0.0

    @classmethod
    def of(cls, guides: Floats, errors: Floats, labels: Labelled) -> "Scale":
        """Learn from held-out errors. Each factor fits what the earlier ones have left."""
        logs, held_out, lines, effects = np.zeros(len(errors)), np.zeros(len(errors)), [], {}
        if not errors.any():
            return cls([], {}, held_out.astype(np.float32))
        sizes, n_clusters = np.abs(errors), labels.clusters.max() + 1.0

        def pays(more: Floats) -> bool:
            return _loss(sizes, logs + more) < _loss(sizes, logs) - _LEAST_GAIN / n_clusters

        def left() -> Floats:
            return sizes * np.exp(-logs) / np.mean(sizes * np.exp(-logs))

        for column in range(guides.shape[1]):
            line = Line.of(guides, column, left())
            if line is not None and pays(line.logs(guides)):
                lines.append(line)
                logs += line.logs(guides)
        for column, (codes, count) in enumerate(zip(labels.codes, labels.counts, strict=True)):
            found = _effects(left(), codes % count, count, labels.clusters)
            if pays(found.held_out):
                effects[column] = found.by_label
                logs += found.held_out
                held_out += found.held_out
        n_labels = max((labels.counts[column] - 1 for column in effects), default=0)
        most = 1 - _BY_CHANCE * min(n_labels / n_clusters, 1)
        power = float(min(np.interp(logs.std(), _SPREADS, _POWERS), most))
        return cls(lines, effects, held_out.astype(np.float32), power, power * logs.max())

    def past_the_lines(self, guides: Floats) -> Floats:
        """Return the part of each factor that lies past the sizes seen. It is at least one."""
        logs = (np.maximum(line.logs(guides), 0) for line in self.lines)
        return np.exp(sum(logs, np.zeros(len(guides))))

    def at(self, guides: Floats, labels: Sequence[Ints], training_rows: Ints | None) -> Floats:
        """Return the factors of new rows, or of the training rows at these positions."""
        if training_rows is None:
            of_labels = sum(each[labels[column]] for column, each in self.effects.items())
        else:
            of_labels = self.held_out[training_rows].astype(float)
        of_lines = sum(
            (line.logs(guides, self.power) for line in self.lines), np.zeros(len(guides))
        )
        return np.exp(of_lines + self.power * of_labels - self.level)
