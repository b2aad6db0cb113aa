"""Remember the columns that a model was fitted on, and refuse any others."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..storage.format import Stored
from ..support.aliases import Table
from .containers import is_frame


@dataclass(frozen=True)
class Columns(Stored, stored_as="Columns"):
    """The number and labels of a table's columns. Either may be unknown."""

    count: int | None = None
    labels: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, X: Table) -> "Columns":
        """Describe a table."""
        count = X.shape[1] if len(X.shape) > 1 else None
        return cls(count, tuple(X.columns) if is_frame(X) else None)

    @classmethod
    def seen_by(cls, model: Any) -> "Columns":
        """Describe the table that a fitted scikit-learn model reports."""
        names = getattr(model, "feature_names_in_", None)
        return cls(getattr(model, "n_features_in_", None), None if names is None else tuple(names))

    @property
    def names(self) -> NDArray[np.object_] | None:
        """The labels as scikit-learn's `feature_names_in_`, which needs them to be text."""
        if self.labels is None or not all(isinstance(label, str) for label in self.labels):
            return None
        return np.array(self.labels, dtype=object)

    def completed_by(self, X: Table) -> "Columns":
        """Fill in what is unknown from a table that passed `check`."""
        seen = Columns.of(X)
        return Columns(self.count or seen.count, self.labels or seen.labels)

    def check(self, X: Table, name: str) -> None:
        """Raise unless `X` has these columns, in this order. `name` is the model's."""
        seen = Columns.of(X)
        if self.labels and seen.labels and self.labels != seen.labels:
            raise ValueError(_describe_mismatch(self.labels, seen.labels))
        if self.count is not None and seen.count is None:
            raise ValueError(
                f"X is one-dimensional, but {name} is expecting {self.count} features. Reshape "
                "your data: X.reshape(1, -1) for one row, X.reshape(-1, 1) for one feature."
            )
        if self.count is not None and seen.count != self.count:
            raise ValueError(
                f"X has {seen.count} features, but {name} is expecting {self.count} features "
                "as input. Pass the columns that it was fitted on."
            )
        if seen.labels is None and self.names is not None:
            warnings.warn(
                f"X does not have valid feature names, but {name} was fitted with feature "
                "names. Its columns are read by position.",
                stacklevel=3,
            )


def _describe_mismatch(fitted: tuple[Any, ...], given: tuple[Any, ...]) -> str:
    """Word the error as scikit-learn does, so that code which matches on it keeps working."""
    message = "The feature names should match those that were passed during fit.\n"
    differences = {
        "unseen at fit time": set(given) - set(fitted),
        "seen at fit time, yet now missing": set(fitted) - set(given),
    }
    for title, labels in differences.items():
        if labels:
            listed = "".join(f"- {label}\n" for label in sorted(map(str, labels))[:5])
            message += f"Feature names {title}:\n{listed}"
    if not any(differences.values()):
        message += "Feature names must be in the same order as they were in fit.\n"
    return message + "Pass the training columns, with the same names and in the same order."
