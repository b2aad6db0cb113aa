"""A scikit-learn tree in half of the bytes, for a pickle."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mapie_uacqr.storage.format import Stored


def _narrowest(values: NDArray[Any]) -> Any:
    with np.errstate(invalid="ignore"):
        kinds = (k for k in (np.int8, np.int16, np.int32) if (values.astype(k) == values).all())
        return next(kinds, values.dtype)


@dataclass(frozen=True)
class CompactTree(Stored, stored_as="CompactTree"):
    """What pickle keeps of a tree, with each field of its nodes in a type that just holds it."""

    #: Without its `tree_`.
    estimator: Any
    #: The class of `tree_`, its arguments, its state, and the type that its nodes have in there.
    kind: type
    arguments: tuple[Any, ...]
    state: dict[str, Any]
    node_type: np.dtype[Any]

    @classmethod
    def of(cls, estimator: Any) -> "CompactTree":
        """Leave the estimator as it is."""
        kind, arguments, state = estimator.tree_.__reduce__()
        nodes, bare = state["nodes"], copy.copy(estimator)
        del bare.tree_
        fields = [(f, _narrowest(nodes[f]), nodes[f].shape[1:]) for f in nodes.dtype.names]
        return cls(bare, kind, arguments, state | {"nodes": nodes.astype(fields)}, nodes.dtype)

    def restored(self) -> Any:
        """Return the estimator."""
        self.estimator.tree_ = self.kind(*self.arguments)
        nodes = self.state["nodes"].astype(self.node_type)
        self.estimator.tree_.__setstate__(self.state | {"nodes": nodes})
        return self.estimator
