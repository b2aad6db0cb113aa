"""Clip extreme outliers of y, such as typing errors, unless a feature explains them.

A few values far beyond all others may be errors, or may belong to a small subpopulation. They count
as a subpopulation, and are kept, if their rows are significantly concentrated in one column of X.
"""

from dataclasses import replace

import numpy as np

from mapie_uacqr.data.tables.reader import TableReader
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import clip_isolated_outliers
from mapie_uacqr.utils.aliases import Bools, Floats, Table
from mapie_uacqr.utils.user_warnings import warn_user

#: The significance level of the test that the rows with an outlying y are concentrated in a column
#: of X. If they are, they count as a real subpopulation, and otherwise their y is clipped. A
#: smaller level clips more real subpopulations, and a larger one keeps more data errors.
_SIGNIFICANCE_LEVEL = 0.01


def _are_concentrated(X: Table, is_outlier: Bools) -> bool:
    """Return whether the outlying rows lie closer together in some column of X than random rows.

    If k outlying rows span an interval of a column that holds a fraction f of all rows, then
    k * f**(k - 1) bounds the probability that k random rows are as close. That p-value gets a
    Bonferroni correction for the number of columns. Categories are ordered by their codes, and
    missing values come last.
    """
    content, count = TableReader.fit(X, strict=False).read(X), is_outlier.sum()
    columns = [
        np.where(np.isnan(c), np.inf, c) for c in (*content.numbers.T, *content.category_codes)
    ]
    fractions = [np.mean((c[is_outlier].min() <= c) & (c <= c[is_outlier].max())) for c in columns]
    return len(columns) * count * min(fractions, default=1.0) ** (count - 1) < _SIGNIFICANCE_LEVEL


def clip_unexplained_outliers(X: Table, values: Floats) -> Floats:
    """Return `values` with extreme outliers clipped, unless a column of X explains them.

    `values` are targets or residuals. A column explains the outliers if their rows are
    significantly concentrated in it. The low and the high outliers are tested separately, and are
    clipped to the nearest value that is not an outlier.
    """
    clipped = clip_isolated_outliers(values)
    for is_outlier in (values < clipped, values > clipped):
        if is_outlier.any() and not _are_concentrated(X, is_outlier):
            values = np.where(is_outlier, clipped, values)
    return values


def clip_target_outliers(sample: Sample) -> Sample:
    """Return the sample with extreme outliers of y clipped, and warn if any are.

    Outliers whose rows are concentrated in some column of X are kept, as a real subpopulation.
    """
    y = clip_unexplained_outliers(sample.X, sample.y)
    if len(changed := np.flatnonzero(y != sample.y)):
        warn_user(
            f"{len(changed)} target(s) are extreme outliers that no feature explains, first "
            f"{sample.y[changed[0]]:g}. The built-in models ignore them, or clip them to the "
            f"nearest other target, here {y[changed[0]]:g}. Correct or drop them if they are "
            "mistakes. If they are real, use TransformedTargetRegressor with a logarithm."
        )
    return replace(sample, y=y)
