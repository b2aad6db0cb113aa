"""Score a Dask DataFrame lazily, one partition at a time."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import sklearn

from mapie_uacqr.utils.aliases import Params
from mapie_uacqr.utils.libraries import comes_from
from mapie_uacqr.utils.user_warnings import keeping_filters

_F = TypeVar("_F", bound=Callable[..., Any])
#: The arguments of a predicting call that can have a value for each row.
_PER_ROW = ("y", "groups", "likelihood_ratio")


def _is_lazy(X: Any) -> bool:
    return comes_from(X, "dask")


def unpacked(keywords: Params) -> Params:
    """Take the parameters of `predict` as keywords, or in one dict as most calls do."""
    keywords = dict(keywords)
    return (keywords.pop("predict_params", None) or {}) | keywords


def takes_dask(method: _F) -> _F:
    """Have a predicting method, given a Dask DataFrame, lazily call itself on each partition."""

    @wraps(method)
    def call(regressor: Any, X: Any, *args: Any, **keywords: Any) -> Any:
        if not _is_lazy(X):
            return method(regressor, X, *args, **keywords)
        given = inspect.signature(method).bind(regressor, X, *args, **keywords).arguments
        options: Params = {
            n: list(v) if isinstance(v, Iterator) else v for n, v in list(given.items())[2:]
        }
        params = unpacked(options.pop("predict_params", None) or {})
        return _by_partition(call, regressor, X, options, params)

    return cast(_F, call)


@dataclass(frozen=True)
class _Call:
    """A public call of a regressor, with all that is the same for every partition."""

    method: Callable[..., Any]
    regressor: Any
    options: Params
    predict_params: Params
    #: The names of the lazy columns among the call's own arguments, and among `predict_params`.
    lazy_options: list[str]
    lazy_params: list[str]
    #: scikit-learn's configuration, which does not reach other threads by itself.
    config: Params

    def on(self, X: pd.DataFrame, *columns: Any) -> Any:
        """Make the call on one partition, and the same partition of each lazy column."""
        own = dict(zip(self.lazy_options, columns, strict=False))
        params = dict(zip(self.lazy_params, columns[len(own) :], strict=True))
        with sklearn.config_context(**self.config), keeping_filters():
            return self.method(
                self.regressor, X, **self.options | own, predict_params=self.predict_params | params
            )


def _flattened(result: Any, index: pd.Index) -> pd.DataFrame:
    """Return a call's result as a frame, with its arrays flattened into columns."""
    if isinstance(result, pd.DataFrame):
        return result
    arrays = result if isinstance(result, tuple) else (result,)
    flat = [each.reshape(len(index), math.prod(each.shape[1:])) for each in arrays]
    return pd.DataFrame(np.hstack(flat), index=index)


def _predicted(X: pd.DataFrame, call: _Call, *columns: Any) -> pd.DataFrame:
    return _flattened(call.on(X, *columns), X.index)


def _as_array(frame: pd.DataFrame, start: int, row_shape: tuple[int, ...]) -> Any:
    return frame.to_numpy()[:, start : start + math.prod(row_shape)].reshape(-1, *row_shape)


def _partitioned_like(X: Any, column: Any) -> Any:
    if _is_lazy(column) and hasattr(column, "divisions"):
        if X.known_divisions and column.known_divisions and column.divisions != X.divisions:
            with suppress(ValueError):  # Its index has another range.
                return column.repartition(divisions=X.divisions)
        if column.npartitions == X.npartitions:
            return column
    raise ValueError(
        "With a Dask DataFrame, groups must be a Series partitioned like X, and so must "
        "any other value per row."
    )


def _by_partition(
    method: Callable[..., Any], regressor: Any, X: Any, options: Params, params: Params
) -> Any:
    """Have a regressor's public `method` predict each partition of `X`, as it is fitted now."""
    if not hasattr(X, "columns"):
        raise ValueError("Of Dask's collections, X can only be a DataFrame. Convert it to one.")
    lazy = {n: v for n, v in options.items() if n in _PER_ROW and not (v is None or np.isscalar(v))}
    lazy_params = {name: v for name, v in params.items() if _is_lazy(v)}
    columns = [_partitioned_like(X, column) for column in (*lazy.values(), *lazy_params.values())]
    call = _Call(
        method,
        copy(regressor),
        options={name: v for name, v in options.items() if name not in lazy},
        predict_params={name: v for name, v in params.items() if name not in lazy_params},
        lazy_options=list(lazy),
        lazy_params=list(lazy_params),
        config=sklearn.get_config(),
    )

    # A call without rows runs the checks at once, and shows the shapes of the results.
    no_rows = import_module("dask.dataframe.utils").make_meta
    empty = call.on(no_rows(X), *map(no_rows, columns))

    # X and the columns enter one expression. Apart, a shuffle would order their rows differently.
    delayed = import_module("dask").delayed
    shared = delayed(call, traverse=False)  # One node for all partitions.
    meta = _flattened(empty, no_rows(X).index)
    frame = X.map_partitions(_predicted, shared, *columns, meta=meta, enforce_metadata=False)
    if isinstance(empty, pd.DataFrame):
        return frame
    parts, arrays, start = frame.to_delayed(), [], 0
    for each in empty if isinstance(empty, tuple) else [empty]:
        shape = each.shape[1:]
        arrays.append(_stacked([delayed(_as_array)(part, start, shape) for part in parts], shape))
        start += math.prod(shape)
    return tuple(arrays) if isinstance(empty, tuple) else arrays[0]


def _stacked(parts: list[Any], row_shape: tuple[int, ...]) -> Any:
    """Join delayed arrays of unknown lengths into one Dask array."""
    array = import_module("dask.array")
    chunks = [array.from_delayed(part, (np.nan, *row_shape), dtype=float) for part in parts]
    return array.concatenate(chunks, allow_unknown_chunksizes=True)
