"""Training, calibration and test rows for each repeat of a comparison."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.utils.aliases import Ints, Labels

#: The paper's shares.
SHARES = (0.4, 0.4, 0.2)

Split = tuple[Ints, Ints, Ints]


def is_shares(split: Any) -> bool:
    """Tell shares from row positions."""
    return all(isinstance(part, Real) for part in split)


def random_split(rows: Ints, shares: Sequence[float], seed: int, clusters: Labels | None) -> Split:
    """Shuffle some rows, or their clusters, and cut them into three parts."""
    if len(shares) != 3 or min(shares) <= 0 or not np.isclose(sum(shares), 1):
        raise ValueError(f"split must be three positive shares that add up to 1, got {shares}.")
    splitter = Splitter.of(len(rows), None if clusters is None else clusters[rows])
    train, calibration, test = (rows[part] for part in splitter.parts(shares, seed))
    if not (len(train) and len(calibration) and len(test)):
        raise ValueError(
            f"{splitter.n_clusters} {splitter.noun} are too few to split into {shares}. Pass more."
        )
    return train, calibration, test


def given_splits(split: Any, n_rows: int) -> list[Split]:
    """Validate one triple of row positions or masks, or a list of such triples."""
    several = len(split[0]) > 0 and np.ndim(next(iter(split[0]))) > 0
    return [_checked(triple, n_rows) for triple in (split if several else [split])]


def _checked(triple: Any, n_rows: int) -> Split:
    parts = [np.asarray(part) for part in triple]
    parts = [np.flatnonzero(p) if p.dtype == bool and len(p) == n_rows else p for p in parts]
    if len(parts) != 3 or not all(
        part.ndim == 1
        and part.dtype.kind in "iu"
        and len(part)
        and 0 <= part.min() <= part.max() < n_rows
        for part in parts
    ):
        raise ValueError(
            "split must be three shares, or the positions of the training, calibration and test "
            f"rows: three non-empty arrays of whole numbers below {n_rows}."
        )
    rows = np.concatenate(parts)
    if len(np.unique(rows)) < len(rows):
        raise ValueError("The parts of split overlap. Give each row to one part at most.")
    return parts[0], parts[1], parts[2]
