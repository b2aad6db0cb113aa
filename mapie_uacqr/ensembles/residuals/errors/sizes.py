"""The expected size of an error, by which residuals are divided before the forest sees them."""

from dataclasses import dataclass

import numpy as np

from ....storage.format import Stored
from ....support.aliases import Floats

#: The curve of the errors' size has a point for each bin of rows.
_ROWS_PER_BIN = 60
_MOST_BINS = 12
#: The least expected size of an error, as a share of their mean size. Where a model has been
#: exact so far, its first error would otherwise be scaled up without limit.
_LEAST_ERROR = 0.05


@dataclass(frozen=True)
class SizeCurve(Stored, stored_as="Scale"):
    """The errors' size along the prediction, or along the models' spread if that tells more."""

    column: int
    centres: Floats
    factors: Floats

    @classmethod
    def of(cls, summaries: Floats, sizes: Floats) -> "SizeCurve":
        n_bins = int(np.clip(len(sizes) // _ROWS_PER_BIN, 1, _MOST_BINS))
        curves = []
        for column, guide in enumerate(summaries.T[:2]):
            bins = np.array_split(np.argsort(guide, kind="stable"), n_bins)
            centres, means = (np.array([v[rows].mean() for rows in bins]) for v in (guide, sizes))
            # As far as the bins differ by chance, they are pulled together.
            chance = sizes.var() / len(bins[0])
            means += (sizes.mean() - means) * chance / max(means.var(), chance, 1e-300)
            # The square root takes out half of the trend. The forest learns the rest, by row.
            curves.append(
                cls(column, centres, np.sqrt(_LEAST_ERROR + means / (sizes.mean() or 1.0)))
            )
        return max(curves, key=lambda curve: curve.factors.std())

    def at(self, summaries: Floats) -> Floats:
        return np.interp(summaries[:, self.column], self.centres, self.factors)
