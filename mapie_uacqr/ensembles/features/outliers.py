"""Tell mistyped targets from a small population, by whether the features set them apart."""

from dataclasses import replace

import numpy as np

from mapie_uacqr.data.tables.reader import TableReader
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import without_strays
from mapie_uacqr.utils.aliases import Bools, Floats, Table
from mapie_uacqr.utils.user_warnings import tell

_BY_CHANCE = 0.01


def _are_set_apart(X: Table, strays: Bools) -> bool:
    """Tell whether some rows lie closer together in one column than rows drawn at random would."""
    content, count = TableReader.of(X, strict=False).read(X), strays.sum()
    columns = [np.where(np.isnan(c), np.inf, c) for c in (*content.numbers.T, *content.labels)]
    shares = [np.mean((c[strays].min() <= c) & (c <= c[strays].max())) for c in columns]
    return len(columns) * count * min(shares, default=1.0) ** (count - 1) < _BY_CHANCE


def without_unexplained(X: Table, values: Floats) -> Floats:
    """Pull in the strays at each end, unless a column of X explains them."""
    pulled_in = without_strays(values)
    for strays in (values < pulled_in, values > pulled_in):
        if strays.any() and not _are_set_apart(X, strays):
            values = np.where(strays, pulled_in, values)
    return values


def without_mistakes(sample: Sample) -> Sample:
    """Return the rows that our own models learn from, and warn of each target that is changed."""
    y = without_unexplained(sample.X, sample.y)
    if len(changed := np.flatnonzero(y != sample.y)):
        tell(
            f"{len(changed)} target(s) are extreme outliers that no feature explains, first "
            f"{sample.y[changed[0]]:g}. Our own models ignore them, or take them for the nearest "
            f"other target, here {y[changed[0]]:g}. Correct or drop them if they are mistakes. If "
            "they are real, use TransformedTargetRegressor with a logarithm."
        )
    return replace(sample, y=y)
