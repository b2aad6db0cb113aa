"""Results as tables with named columns."""

from collections.abc import Sequence
from fractions import Fraction
from importlib import import_module
from typing import Any

import pandas as pd

from ...conformal.totals.calibration import Totals
from ...support.aliases import Floats
from ...support.libraries import comes_from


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


def frame_like(X: Any, columns: dict[str, Floats]) -> Any:
    """Return polars for polars, and otherwise pandas: on the index of `X`, if it has one."""
    if comes_from(X, "polars"):
        return import_module("polars").DataFrame(columns)
    return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame | pd.Series) else None)


def totals_frame(totals: Totals, clusters: pd.Index, alphas: Sequence[Fraction]) -> pd.DataFrame:
    """Return a row for each cluster, in the order that `groupby` gives."""
    columns = {"n_rows": totals.sizes, **named_columns(totals.points, totals.intervals, alphas)}
    frame = pd.DataFrame(columns, index=clusters)
    try:
        return frame.sort_index()
    except TypeError:  # Labels of several types have no order.
        return frame
