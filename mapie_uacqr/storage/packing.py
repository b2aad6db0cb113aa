"""Keep long arrays small in a pickle, without losing a bit."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .format import Stored


@dataclass(frozen=True)
class Packed(Stored, stored_as="Packed"):
    """An array's bytes, grouped by their place in each number and compressed."""

    dtype: str
    shape: tuple[int, ...]
    compressed: bytes

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Packed":
        """Pack numbers."""
        by_place = np.frombuffer(array.tobytes(), np.uint8).reshape(-1, array.itemsize).T
        return cls(array.dtype.str, array.shape, zlib.compress(by_place.tobytes(), level=1))

    def unpacked(self) -> NDArray[Any]:
        """Return the array."""
        dtype = np.dtype(self.dtype)
        by_place = np.frombuffer(zlib.decompress(self.compressed), np.uint8)
        return by_place.reshape(dtype.itemsize, -1).T.copy().view(dtype).reshape(self.shape)
