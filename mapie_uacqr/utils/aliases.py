"""Type aliases shared by the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.RandomState | None
#: A cluster ID or group label for each row, of any dtype.
Labels: TypeAlias = NDArray[Any]
Params: TypeAlias = dict[str, Any]
YRange: TypeAlias = tuple[float | None, float | None] | str | None

#: Rows of features: an array, a list, a sparse matrix, or a pandas or polars frame.
Table: TypeAlias = Any
