"""Score a Dask DataFrame lazily, one partition at a time."""

from collections.abc import Callable
from copy import copy
from importlib import import_module
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from ...support.aliases import Params
from ...support.libraries import comes_from

_PARAMS = "predict_params"


def is_lazy(X: Any) -> bool:
    """Tell whether `X` is a Dask collection."""
    return comes_from(X, "dask")


def _call(method: Callable[..., Any], regressor: Any, X: Any, own: Params, options: Params) -> Any:
    return method(regressor, X, **options | own | {_PARAMS: options[_PARAMS] | own[_PARAMS]})


def _each(convert: Callable[[Any], Any], lazy: Params) -> Params:
    """Convert each lazy column, also among the parameters of `predict`."""
    return {name: _each(convert, v) if name == _PARAMS else convert(v) for name, v in lazy.items()}


def by_partition(
    method: Callable[..., Any],
    regressor: Any,
    X: Any,
    per_row: Params,
    options: Params,
    predict_params: Params | None,
) -> Any:
    """Have a regressor's public `method` predict each partition of `X`, as it is fitted now.

    `per_row` are its arguments with a value for each row, and `options` all others.
    """
    if not hasattr(X, "columns"):
        raise ValueError("Of Dask's collections, X can only be a DataFrame. Convert it to one.")
    lazy = {name: v for name, v in per_row.items() if v is not None and not np.isscalar(v)}
    params = predict_params or {}
    lazy_params = {name: v for name, v in params.items() if is_lazy(v)}
    if not all(
        is_lazy(v) and v.npartitions == X.npartitions for v in (lazy | lazy_params).values()
    ):
        raise ValueError(
            "With a Dask DataFrame, groups must be a Series partitioned like X, and so must "
            "any other value per row."
        )
    options = options | {name: v for name, v in per_row.items() if name not in lazy}
    options[_PARAMS] = {name: v for name, v in params.items() if name not in lazy_params}
    lazy[_PARAMS] = lazy_params

    # A call without rows runs the checks at once, and shows the shapes of the results.
    no_rows = import_module("dask.dataframe.utils").make_meta
    empty = _call(method, regressor, no_rows(X), _each(no_rows, lazy), options)

    delayed = import_module("dask").delayed
    fitted, shared = delayed([copy(regressor), options], traverse=False, nout=2)  # One node.
    columns = _each(methodcaller("to_delayed"), lazy)
    parts = [
        delayed(_call)(method, fitted, rows, _each(itemgetter(at), columns), shared)
        for at, rows in enumerate(X.to_delayed())
    ]
    if isinstance(empty, pd.DataFrame):
        frames = import_module("dask.dataframe")
        return frames.from_delayed(parts, meta=empty, divisions=X.divisions)
    if isinstance(empty, np.ndarray):
        return _stacked(parts, empty.shape[1:])
    return tuple(_stacked([p[j] for p in parts], each.shape[1:]) for j, each in enumerate(empty))


def _stacked(parts: list[Any], row_shape: tuple[int, ...]) -> Any:
    """Join delayed arrays of unknown lengths into one Dask array."""
    array = import_module("dask.array")
    chunks = [array.from_delayed(part, (np.nan, *row_shape), dtype=float) for part in parts]
    return array.concatenate(chunks, allow_unknown_chunksizes=True)
