"""Reproducible uniform random numbers, one for each predicted row, for randomized thresholds."""

from dataclasses import dataclass

import numpy as np

from mapie_uacqr.data.tables.fingerprints import UInt64s, row_hashes, scramble
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Table


@dataclass(frozen=True)
class Draws(Stored, stored_as="Draws"):
    """A source of uniform random numbers, each a hash of the seed and one row's feature values.

    A row therefore gets the same randomized interval alone, in any batch, and on any thread or
    machine. Different rows get independent numbers, even when they are predicted one at a time.
    """

    seed: int

    def _words(self, X: Table, salt: UInt64s) -> UInt64s:
        """Return a 64-bit hash of each row of `X`, mixed with `salt`."""
        return scramble(row_hashes(X) ^ salt)

    def uniform(self, X: Table) -> Floats:
        """Return a pseudo-random number in [0, 1) for each row of `X`."""
        salt = scramble(np.array([self.seed + 1], dtype=np.uint64))
        return (scramble(self._words(X, salt)) >> np.uint64(11)) * 2.0**-53
