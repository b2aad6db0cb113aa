"""Predict lazily on a Dask DataFrame, one partition at a time."""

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
from mapie_uacqr.utils.user_warnings import preserve_warning_filters

_F = TypeVar("_F", bound=Callable[..., Any])
#: The arguments of the prediction methods that can have one value per row, and so must be
#: partitioned like X.
_PER_ROW_ARGUMENTS = ("y", "groups", "likelihood_ratio")


def _is_lazy(X: Any) -> bool:
    return comes_from(X, "dask")


def flatten_predict_params(keywords: Params) -> Params:
    """Return one flat dict of `predict` parameters, merging in a nested `predict_params` dict.

    MAPIE 0.9's interface takes these parameters as keywords, and the other interfaces as one dict.
    """
    keywords = dict(keywords)
    return (keywords.pop("predict_params", None) or {}) | keywords


def takes_dask(method: _F) -> _F:
    """Decorate a regressor's prediction method so that it accepts a Dask DataFrame as X.

    For such an X, the result is lazy, and the method runs on each partition when it is computed.
    """

    @wraps(method)
    def call(regressor: Any, X: Any, *args: Any, **keywords: Any) -> Any:
        if not _is_lazy(X):
            return method(regressor, X, *args, **keywords)
        arguments = inspect.signature(method).bind(regressor, X, *args, **keywords).arguments
        options: Params = {
            n: list(v) if isinstance(v, Iterator) else v for n, v in list(arguments.items())[2:]
        }
        params = flatten_predict_params(options.pop("predict_params", None) or {})
        return _predict_by_partition(call, regressor, X, options, params)

    return cast(_F, call)


@dataclass(frozen=True)
class _PartitionCall:
    """A regressor's prediction method, with the arguments that all Dask partitions share."""

    method: Callable[..., Any]
    regressor: Any
    options: Params
    predict_params: Params
    #: The names of the prediction method's own arguments that are Dask Series, such as `groups`.
    lazy_options: list[str]
    #: The names of the entries of `predict_params` that are Dask Series, such as an exposure.
    lazy_params: list[str]
    #: The caller's scikit-learn configuration. It is thread-local, so workers must set it again.
    config: Params

    def run(self, X: pd.DataFrame, *columns: Any) -> Any:
        """Return the predictions for one partition of X.

        `columns` holds the matching partition of each per-row Dask argument: first those named in
        `lazy_options`, and then those named in `lazy_params`.
        """
        lazy_options = dict(zip(self.lazy_options, columns, strict=False))
        params = dict(zip(self.lazy_params, columns[len(lazy_options) :], strict=True))
        with sklearn.config_context(**self.config), preserve_warning_filters():
            return self.method(
                self.regressor,
                X,
                **self.options | lazy_options,
                predict_params=self.predict_params | params,
            )


def _flatten_result(result: Any, index: pd.Index) -> pd.DataFrame:
    """Return a prediction result as one pandas frame, with each array flattened into columns."""
    if isinstance(result, pd.DataFrame):
        return result
    arrays = result if isinstance(result, tuple) else (result,)
    flat = [each.reshape(len(index), math.prod(each.shape[1:])) for each in arrays]
    return pd.DataFrame(np.hstack(flat), index=index)


def _predict_partition(X: pd.DataFrame, call: _PartitionCall, *columns: Any) -> pd.DataFrame:
    """Return the predictions for one partition of X as a flat pandas frame."""
    return _flatten_result(call.run(X, *columns), X.index)


def _unflatten_array(frame: pd.DataFrame, start: int, row_shape: tuple[int, ...]) -> Any:
    """Return the array of shape (n_rows, *row_shape) flattened into `frame` from column `start`."""
    return frame.to_numpy()[:, start : start + math.prod(row_shape)].reshape(-1, *row_shape)


def _partitioned_like(X: Any, column: Any) -> Any:
    """Return a per-row Dask Series with the partitions of X, or raise if that is impossible."""
    if _is_lazy(column) and hasattr(column, "divisions"):
        if X.known_divisions and column.known_divisions and column.divisions != X.divisions:
            # Repartitioning raises ValueError if the indexes of `column` and X span different
            # ranges. Then fall back on requiring only the same number of partitions.
            with suppress(ValueError):
                return column.repartition(divisions=X.divisions)
        if column.npartitions == X.npartitions:
            return column
    raise ValueError(
        "With a Dask DataFrame, groups must be a Series partitioned like X, and so must "
        "any other value per row."
    )


def _predict_by_partition(
    method: Callable[..., Any], regressor: Any, X: Any, options: Params, params: Params
) -> Any:
    """Return the lazy result of calling a regressor's `method` on each partition of X.

    The result is a Dask DataFrame, a Dask array or a tuple of Dask arrays, matching what `method`
    returns. The regressor is copied, so a later refit or update does not affect the result.
    """
    if not hasattr(X, "columns"):
        raise ValueError("Of Dask's collections, X can only be a DataFrame. Convert it to one.")
    lazy = {
        n: v
        for n, v in options.items()
        if n in _PER_ROW_ARGUMENTS and not (v is None or np.isscalar(v))
    }
    lazy_params = {name: v for name, v in params.items() if _is_lazy(v)}
    columns = [_partitioned_like(X, column) for column in (*lazy.values(), *lazy_params.values())]
    call = _PartitionCall(
        method,
        copy(regressor),
        options={name: v for name, v in options.items() if name not in lazy},
        predict_params={name: v for name, v in params.items() if name not in lazy_params},
        lazy_options=list(lazy),
        lazy_params=list(lazy_params),
        config=sklearn.get_config(),
    )

    # Predicting on an empty frame reports bad input now rather than at compute time, and reveals
    # the shapes of the results.
    make_empty = import_module("dask.dataframe.utils").make_meta
    empty = call.run(make_empty(X), *map(make_empty, columns))

    # X and the per-row Series go into a single `map_partitions`. Computed separately, a shuffle
    # upstream could put their rows in different orders.
    delayed = import_module("dask").delayed
    # As a delayed object, the model is stored once in the task graph, not once per partition.
    shared = delayed(call, traverse=False)
    meta = _flatten_result(empty, make_empty(X).index)
    frame = X.map_partitions(
        _predict_partition, shared, *columns, meta=meta, enforce_metadata=False
    )
    if isinstance(empty, pd.DataFrame):
        return frame
    parts, arrays, start = frame.to_delayed(), [], 0
    for each in empty if isinstance(empty, tuple) else [empty]:
        shape = each.shape[1:]
        arrays.append(
            _concatenate_delayed(
                [delayed(_unflatten_array)(part, start, shape) for part in parts], shape
            )
        )
        start += math.prod(shape)
    return tuple(arrays) if isinstance(empty, tuple) else arrays[0]


def _concatenate_delayed(parts: list[Any], row_shape: tuple[int, ...]) -> Any:
    """Join delayed arrays of unknown lengths into one Dask array."""
    array = import_module("dask.array")
    chunks = [array.from_delayed(part, (np.nan, *row_shape), dtype=float) for part in parts]
    return array.concatenate(chunks, allow_unknown_chunksizes=True)
