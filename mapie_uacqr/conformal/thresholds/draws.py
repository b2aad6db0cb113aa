"""One uniform draw for each predicted row, for randomized thresholds."""

from dataclasses import dataclass

import numpy as np

from mapie_uacqr.data.tables.fingerprints import Words, row_keys, scramble
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Table


@dataclass(frozen=True)
class Draws(Stored, stored_as="Draws"):
    """A draw is a hash of the seed and the row's values.

    So a row gets the same interval alone, in any batch, and on any thread or machine, while
    different rows get independent draws, also when they arrive one at a time.
    """

    seed: int

    def _words(self, X: Table, salt: Words) -> Words:
        return scramble(row_keys(X) ^ salt)

    def uniform(self, X: Table) -> Floats:
        """Return a number in [0, 1) for each row."""
        salt = scramble(np.array([self.seed + 1], dtype=np.uint64))
        return (scramble(self._words(X, salt)) >> np.uint64(11)) * 2.0**-53
