"""A batch of rows to predict, with everything that a model's `predict` needs for them."""

from dataclasses import dataclass, field
from typing import Any

from mapie_uacqr.data.containers import take_rows
from mapie_uacqr.data.tables.missing import Gaps
from mapie_uacqr.data.tables.reader import ParsedColumns
from mapie_uacqr.data.tables.validation import take_params
from mapie_uacqr.utils.aliases import Ints, Params, Table


@dataclass(frozen=True)
class Batch:
    """The features X as the user gave them, with the keyword arguments for `predict`."""

    X: Table
    params: Params = field(default_factory=dict)
    #: The columns of X that were converted to numbers during validation, kept to avoid converting
    #: them twice.
    parsed: ParsedColumns | None = None
    #: The title of a progress bar over these rows, or None for no bar.
    title: str | None = None
    #: The missing cells in columns that had none in training. The intervals of their rows are
    #: widened by multiple imputation. None if there are no such cells, or no widening is wanted.
    gaps: Gaps | None = None
    #: The `Adjuster` that shifts and rescales these rows' estimates to follow the recent residuals
    #: passed to the regressor's `update`. None if no such adjustment for drift applies.
    adjuster: Any = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return int(self.X.shape[0])

    def take(self, rows: slice | Ints) -> "Batch":
        """Return the selected rows of X and of any per-row arguments, with no progress bar."""
        return Batch(
            X=take_rows(self.X, rows),
            params=take_params(self.params, rows, self.n_rows),
            parsed=None if self.parsed is None else self.parsed.take(rows),
            gaps=None if self.gaps is None else self.gaps.take(rows),
            adjuster=None if self.adjuster is None else self.adjuster.take(rows),
        )
