"""Score a Dask DataFrame lazily, one partition at a time."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from ..support.libraries import comes_from


def _call(predict: Callable[..., Any], *partitions: Any) -> Any:
    return predict(*partitions)


def by_partition(predict: Callable[..., Any], shapes: Any, X: Any, *columns: Any) -> Any:
    """Call `predict` on each partition of `X`, and of further `columns` such as the groups.

    `shapes` is that of one row of its result, or a list of them if it has several.
    """
    if not hasattr(X, "columns"):
        raise ValueError("Of Dask's collections, X can only be a DataFrame. Convert it to one.")
    arguments = [X.to_delayed()]
    for labels in columns:
        if labels is None or np.isscalar(labels):
            arguments.append([labels] * X.npartitions)
        elif comes_from(labels, "dask") and labels.npartitions == X.npartitions:
            arguments.append(labels.to_delayed())
        else:
            raise ValueError(
                "With a Dask DataFrame, groups must be a Series partitioned like X, and so must "
                "any other value per row."
            )
    delayed = import_module("dask").delayed
    model = delayed([predict], traverse=False)[0]  # One node, however many partitions use it.
    parts = [delayed(_call)(model, *each) for each in zip(*arguments, strict=True)]
    if not isinstance(shapes, list):
        return _stacked(parts, shapes)
    return tuple(_stacked([part[j] for part in parts], shape) for j, shape in enumerate(shapes))


def _stacked(parts: list[Any], row_shape: tuple[int, ...]) -> Any:
    """Join delayed arrays of unknown lengths into one Dask array."""
    array = import_module("dask.array")
    chunks = [array.from_delayed(part, (np.nan, *row_shape), dtype=float) for part in parts]
    return array.concatenate(chunks, allow_unknown_chunksizes=True)
