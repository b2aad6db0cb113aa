"""Group labels, for calibrating each subpopulation alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..storage.format import Stored
from ..support.aliases import Ints
from ..tables.labelled import check_length
from .cutoffs import UnboundedError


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
    def of(cls, groups: Any, n_rows: int) -> tuple["Groups", Ints]:
        """Return the groups, and each row's."""
        if groups is None:
            return cls(None, (n_rows,)), np.zeros(n_rows, dtype=np.uint8)
        codes, labels = factorize(groups, n_rows)
        return cls(tuple(labels), tuple(np.bincount(codes).tolist())), codes

    def extended(self, groups: Any, n_rows: int) -> tuple["Groups", Ints]:
        """Return these groups and then any new ones, without rows so far. And each row's."""
        if (groups is None) != (self.labels is None):
            raise ValueError(
                "The model was conformalized per group: pass groups= here too."
                if groups is None
                else "The model was conformalized without groups: pass groups= to conformalize."
            )
        if self.labels is None:
            return self, np.zeros(n_rows, dtype=np.uint8)
        codes, labels = factorize(groups, n_rows)
        known = {label: position for position, label in enumerate(self.labels)}
        positions = np.array([known.setdefault(label, len(known)) for label in labels], np.intp)
        return Groups(tuple(known), self.sizes + (0,) * (len(known) - len(self.sizes))), positions[
            codes
        ]

    def locate(self, groups: Any, n_rows: int, require: Callable[[int, str], None] | None) -> Ints:
        """Return each new row's group, -1 if unseen.

        `require` raises if a group's number of rows is too small. None allows any, and none.
        """
        extended, codes = self.extended(groups, n_rows)
        if require is not None and extended.labels is None:
            require(self.sizes[0], "")
        elif require is not None and extended.labels is not None:
            for code in np.unique(codes):
                label = extended.labels[code]
                if code >= len(self.sizes):
                    raise UnboundedError(
                        f"Group {label!r} was not seen by conformalize. "
                        "Add calibration rows for it."
                    )
                require(self.sizes[code], f" in group {label!r}")
        return np.where(codes < len(self.sizes), codes.astype(np.intp), -1)


def rows_by_group(codes: Ints, n_groups: int) -> list[Ints]:
    """Return the positions of each group's rows, in order."""
    ends = np.cumsum(np.bincount(codes, minlength=n_groups))
    return list(np.split(np.argsort(codes, kind="stable"), ends[:-1]))
