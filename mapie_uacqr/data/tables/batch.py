"""Rows on their way to a model's `predict`."""

from dataclasses import dataclass, field

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.reader import Parsed
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.utils.aliases import Ints, Params, Table


@dataclass(frozen=True)
class Batch:
    """A table as the user gave it, with the parameters of `predict`."""

    X: Table
    params: Params = field(default_factory=dict)
    #: The columns that the checks have parsed already.
    parsed: Parsed | None = None
    #: That of a progress bar over these rows. A part of them has none.
    title: str | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self.X.shape[0])

    def take(self, rows: slice | Ints) -> "Batch":
        """Select the same rows from each part."""
        return Batch(
            X=take_rows(self.X, rows),
            params=take_params(self.params, rows, self.n_rows),
            parsed=None if self.parsed is None else self.parsed.take(rows),
        )
