"""Labelled rows, with everything else that a `fit` takes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.utils.aliases import Floats, Ints, Labels, Params, Table


def _leading_bits(values: Any, count: int) -> Floats:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, count)), exponent - count)


@dataclass(frozen=True)
class Sample:
    """A validated table, with its targets, its weights, its fit parameters and its clusters."""

    X: Table
    y: Floats
    weights: Floats | None = None
    params: Params = field(default_factory=dict)
    clusters: Labels | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.y)

    def take(self, rows: Ints) -> "Sample":
        """Select the same rows from each part."""
        return Sample(
            X=take_rows(self.X, rows),
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            params=take_params(self.params, rows, self.n_rows),
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def without_weightless(self) -> "Sample":
        """Drop the rows of weight zero, as MAPIE does before it fits."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))

    def with_relative_weights(self) -> "Sample":
        """Drop the rows of weight zero. The other weights get a mean of one, or None if equal."""
        kept = self.without_weightless()
        weights = kept.weights
        if weights is None or np.ptp(weights) == 0:
            return replace(kept, weights=None)
        # The last bits of a division depend on the scale, and would decide a tree's ties. Rounding
        # the two factors apart keeps whole ratios exact.
        ratios = _leading_bits(weights / max(weights.min(), 1e-100 * weights.max()), 30)
        return replace(kept, weights=ratios * _leading_bits(1 / ratios.mean(), 16))
