"""Results as tables with named columns."""

from collections.abc import Sequence
from fractions import Fraction

import pandas as pd

from ...conformal.totals.calibration import Totals
from ...support.aliases import Floats


def named_columns(
    points: Floats, intervals: Floats, alphas: Sequence[Fraction]
) -> dict[str, Floats]:
    """Return `prediction`, and then `lower_0.9` and `upper_0.9` for each confidence level."""
    columns = {"prediction": points}
    for position, alpha in enumerate(alphas):
        level = float(1 - alpha)
        columns[f"lower_{level}"] = intervals[:, 0, position]
        columns[f"upper_{level}"] = intervals[:, 1, position]
    return columns


def totals_frame(totals: Totals, clusters: pd.Index, alphas: Sequence[Fraction]) -> pd.DataFrame:
    """Return a row for each cluster, in the order that `groupby` gives."""
    columns = {"n_rows": totals.sizes, **named_columns(totals.points, totals.intervals, alphas)}
    frame = pd.DataFrame(columns, index=clusters)
    try:
        return frame.sort_index()
    except TypeError:  # Labels of several types have no order.
        return frame
