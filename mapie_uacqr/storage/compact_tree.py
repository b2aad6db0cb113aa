"""Store a fitted scikit-learn tree in a pickle without loss, in about half the bytes."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mapie_uacqr.storage.format import Stored


def _smallest_exact_dtype(values: NDArray[Any]) -> Any:
    """Return the smallest of int8, int16 and int32 that holds `values`, or else their dtype."""
    with np.errstate(invalid="ignore"):
        kinds = (k for k in (np.int8, np.int16, np.int32) if (values.astype(k) == values).all())
        return next(kinds, values.dtype)


@dataclass(frozen=True)
class CompactTree(Stored, stored_as="CompactTree"):
    """A fitted tree whose node fields are cast to the smallest types that hold them exactly."""

    #: A shallow copy of the tree estimator, without its `tree_` attribute.
    estimator: Any
    #: The class of the estimator's `tree_` attribute.
    kind: type
    #: The constructor arguments of the estimator's `tree_`.
    arguments: tuple[Any, ...]
    #: The pickle state of the estimator's `tree_`, with the array of nodes in the smaller types.
    state: dict[str, Any]
    #: The original structured dtype of the array of nodes.
    node_type: np.dtype[Any]

    @classmethod
    def from_estimator(cls, estimator: Any) -> "CompactTree":
        """Return the compact form of a fitted tree estimator, which is not modified."""
        kind, arguments, state = estimator.tree_.__reduce__()
        nodes, bare = state["nodes"], copy.copy(estimator)
        del bare.tree_
        fields = [
            (f, _smallest_exact_dtype(nodes[f]), nodes[f].shape[1:]) for f in nodes.dtype.names
        ]
        return cls(bare, kind, arguments, state | {"nodes": nodes.astype(fields)}, nodes.dtype)

    def to_estimator(self) -> Any:
        """Return the tree estimator, with its `tree_` attribute rebuilt."""
        self.estimator.tree_ = self.kind(*self.arguments)
        nodes = self.state["nodes"].astype(self.node_type)
        self.estimator.tree_.__setstate__(self.state | {"nodes": nodes})
        return self.estimator
