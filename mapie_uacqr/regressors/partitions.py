"""Score a Dask DataFrame lazily, one partition at a time."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from ..support.libraries import comes_from


def _call(predict: Callable[..., Any], *partitions: Any) -> Any:
    return predict(*partitions)


def by_partition(predict: Callable[..., Any], X: Any, *groups: Any) -> list[Any]:
    """Return a delayed call of `predict` for each partition of `X` (and of `groups`)."""
    if not hasattr(X, "columns"):
        raise ValueError("Of Dask's collections, X can only be a DataFrame. Convert it to one.")
    arguments = [X.to_delayed()]
    for labels in groups:
        if labels is None:
            arguments.append([None] * X.npartitions)
        elif comes_from(labels, "dask") and labels.npartitions == X.npartitions:
            arguments.append(labels.to_delayed())
        else:
            raise ValueError("With a Dask DataFrame, groups must be a Series partitioned like X.")
    delayed = import_module("dask").delayed
    model = delayed([predict], traverse=False)[0]  # One node, however many partitions use it.
    return [delayed(_call)(model, *each) for each in zip(*arguments, strict=True)]


def stacked(parts: list[Any], row_shape: tuple[int, ...]) -> Any:
    """Join delayed arrays of unknown lengths into one Dask array."""
    array = import_module("dask.array")
    chunks = [array.from_delayed(part, (np.nan, *row_shape), dtype=float) for part in parts]
    return array.concatenate(chunks, allow_unknown_chunksizes=True)
