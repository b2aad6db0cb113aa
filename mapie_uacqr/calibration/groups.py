"""Group labels, for calibrating each subpopulation alone."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from ..storage.format import Stored
from ..support.aliases import Ints
from ..tables.labelled import check_length
from .cutoffs import require_rows


def factorize(groups: Any, n_rows: int) -> tuple[Ints, list[Any]]:
    """Return each row's position among the distinct labels, and those labels."""
    labels = np.asarray(groups, dtype=object)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"groups must hold one label per row, got shape {labels.shape}.")
    check_length("groups", len(labels), n_rows)
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError("groups has missing labels. Give those rows a label of their own.")
    return codes, [label.item() if isinstance(label, np.generic) else label for label in distinct]


@dataclass(frozen=True)
class Groups(Stored, stored_as="Groups"):
    """The groups of the calibration rows. Without labels, all rows are one group."""

    labels: tuple[Any, ...] | None
    sizes: tuple[int, ...]

    @classmethod
    def split(cls, groups: Any, n_rows: int) -> tuple["Groups", list[Ints]]:
        """Return the groups, and the rows of each."""
        if groups is None:
            return cls(None, (n_rows,)), [np.arange(n_rows)]
        codes, labels = factorize(groups, n_rows)
        sizes = np.bincount(codes)
        rows: list[Ints] = list(np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1]))
        return cls(tuple(labels), tuple(sizes.tolist())), rows

    def locate(
        self, groups: Any, n_rows: int, alpha: Fraction, per_side: bool, allow_infinite: bool
    ) -> Ints:
        """Return each new row's group, -1 if unseen. Raise where bounds would be infinite."""
        if (groups is None) != (self.labels is None):
            raise ValueError(
                "The model was conformalized per group: pass groups= here too."
                if groups is None
                else "The model was conformalized without groups: pass groups= to conformalize."
            )
        if self.labels is None:
            if not allow_infinite:
                require_rows(self.sizes[0], alpha, per_side)
            return np.zeros(n_rows, dtype=np.intp)

        codes, labels = factorize(groups, n_rows)
        known = {label: position for position, label in enumerate(self.labels)}
        for label in () if allow_infinite else labels:
            if label not in known:
                raise ValueError(
                    f"Group {label!r} was not seen by conformalize. Add calibration rows for it, "
                    "or pass allow_infinite_bounds=True."
                )
            require_rows(self.sizes[known[label]], alpha, per_side, f" in group {label!r}")
        return np.array([known.get(label, -1) for label in labels], dtype=np.intp)[codes]
