"""A sample of rows with known targets, and everything else that `fit` takes for them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.utils.aliases import Floats, Ints, Labels, Params, Table


def _round_to_bits(values: Any, n_bits: int) -> Floats:
    """Round `values` to `n_bits` significant binary digits."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, n_bits)), exponent - n_bits)


@dataclass(frozen=True)
class Sample:
    """Validated X and y, with optional sample weights, `fit` arguments and cluster IDs."""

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
        """Return the selected rows, with their targets, weights, per-row arguments and clusters."""
        return Sample(
            X=take_rows(self.X, rows),
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            params=take_params(self.params, rows, self.n_rows),
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def without_zero_weights(self) -> "Sample":
        """Return the sample without its rows of weight zero, which MAPIE also drops."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))

    def with_relative_weights(self) -> "Sample":
        """Return the rows of positive weight, with the weights rescaled to a mean of about one.

        If all remaining weights are equal, they are replaced by None.
        """
        kept = self.without_zero_weights()
        weights = kept.weights
        if weights is None or np.ptp(weights) == 0:
            return replace(kept, weights=None)
        # Round the rescaled weights, so that multiplying all weights by a constant gives the same
        # fit: a difference in their last bits could change which split a tree picks. The ratios to
        # the smallest weight and the normalizing constant are rounded separately, which keeps
        # integer ratios exact.
        ratios = _round_to_bits(weights / max(weights.min(), 1e-100 * weights.max()), 30)
        return replace(kept, weights=ratios * _round_to_bits(1 / ratios.mean(), 16))
