"""Group labels for group-conditional (Mondrian) calibration, where each group has its threshold.

A group's code is the position of its label among the distinct labels, in order of first appearance.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mapie_uacqr.conformal.thresholds.quantile import UnboundedError
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.data.tables.validation import check_length
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Ints


def _as_labels(groups: Any) -> NDArray[np.object_]:
    """Return the user's group labels as an array of Python objects.

    Dates and durations go through pandas, because NumPy would turn nanosecond times into integers.
    """
    if hasattr(groups, "__array__") and (times := np.asarray(groups)).dtype.kind in "mM":
        return pd.Index(times.ravel()).astype(object).to_numpy().reshape(times.shape)
    return np.asarray(groups, dtype=object)


def _matching_key(label: Any) -> Any:
    """Return the value by which a group label is matched to the labels of earlier calls.

    A date or a duration becomes its nanoseconds, so that its unit, class and time zone do not
    matter. Any other label is returned unchanged.
    """
    if isinstance(label, timedelta | np.timedelta64):
        return pd.Timedelta(label).value
    return pd.Timestamp(label).value if isinstance(label, date | np.datetime64) else label


def factorize(groups: Any, n_rows: int) -> tuple[Ints, list[Any]]:
    """Validate one group label per row, and return each row's code and the distinct labels."""
    labels = _as_labels(groups)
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
    """The groups of the calibration rows. Without group labels, all rows form one group."""

    #: The distinct group labels, indexed by group code. None if the user passed no groups.
    labels: tuple[Any, ...] | None
    #: The number of calibration rows in each group, indexed by group code.
    sizes: tuple[int, ...]

    @classmethod
    def from_labels(cls, groups: Any, n_rows: int) -> tuple["Groups", Ints]:
        """Return the groups found in the user's `groups` argument, and each row's group code."""
        if groups is None:
            return cls(None, (n_rows,)), np.zeros(n_rows, dtype=np.uint8)
        codes, labels = factorize(groups, n_rows)
        return cls(tuple(labels), tuple(np.bincount(codes).tolist())), codes

    def extended(self, groups: Any, n_rows: int) -> tuple["Groups", Ints]:
        """Look up the group labels of new rows, appending unseen labels as groups of size zero.

        Return the extended groups, and each new row's group code. Raise if only one of the
        calibration rows and the new rows have group labels.
        """
        if groups is None and self.labels is not None:
            raise ValueError("The model was conformalized per group: pass groups= here too.")
        if groups is not None and self.labels is None:
            raise ValueError(
                "The model was conformalized without groups: pass groups= to conformalize."
            )
        if self.labels is None:
            return self, np.zeros(n_rows, dtype=np.uint8)
        codes, labels = factorize(groups, n_rows)
        known = {_matching_key(label): position for position, label in enumerate(self.labels)}
        new = tuple(label for label in labels if _matching_key(label) not in known)
        positions = np.array(
            [known.setdefault(_matching_key(each), len(known)) for each in labels], np.intp
        )
        return Groups(self.labels + new, self.sizes + (0,) * len(new)), positions[codes]

    def locate(self, groups: Any, n_rows: int, *, allow_unseen: bool) -> dict[int, Ints | slice]:
        """Return the positions of the new rows that belong to each group, by group code.

        A label that calibration has not seen raises an error. With `allow_unseen`, its rows are
        left out of the result instead.
        """
        extended, codes = self.extended(groups, n_rows)
        if extended.labels is None:
            return {0: slice(None)}
        n_known = len(self.sizes)
        if len(extended.labels) > n_known and not allow_unseen:
            raise UnboundedError(
                f"Group {extended.labels[n_known]!r} was not seen by conformalize. "
                "Add calibration rows for it, or pool small and unseen groups under one label, "
                "there and here."
            )
        return {group: rows for group, rows in positions_by_code(codes).items() if group < n_known}

    def message_suffix(self, group: int) -> str:
        """Return " in group <label>" for use in a message, or "" if there are no group labels."""
        return "" if self.labels is None else f" in group {self.labels[group]!r}"


def take_groups(groups: Any, rows: Ints) -> Any:
    """Return the user's group labels for the selected rows, or None if `groups` is None."""
    return None if groups is None else _as_labels(groups)[rows]
