"""Split the rows into training, calibration and test sets for each repeat of a comparison."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.utils.aliases import Ints, Labels

#: The fractions of training, calibration and test rows that the UACQR paper uses.
DEFAULT_FRACTIONS = (0.4, 0.4, 0.2)

Split = tuple[Ints, Ints, Ints]


def is_fractions(split: Any) -> bool:
    """Return whether the `split` argument holds fractions, and not arrays of row positions."""
    return all(isinstance(part, Real) for part in split)


def random_split(
    rows: Ints, fractions: Sequence[float], seed: int, clusters: Labels | None
) -> Split:
    """Return a random partition of `rows` into training, calibration and test positions.

    With `clusters`, whole clusters are assigned to the parts.
    """
    if len(fractions) != 3 or min(fractions) <= 0 or not np.isclose(sum(fractions), 1):
        raise ValueError(
            f"split must be three positive fractions that add up to 1, got {fractions}."
        )
    splitter = Splitter.from_clusters(len(rows), None if clusters is None else clusters[rows])
    train, calibration, test = (rows[part] for part in splitter.parts(fractions, seed))
    if not (len(train) and len(calibration) and len(test)):
        raise ValueError(
            f"{splitter.n_clusters} {splitter.noun} are too few to split into {fractions}. "
            "Pass more."
        )
    return train, calibration, test


def validate_splits(split: Any, n_rows: int) -> list[Split]:
    """Return the user's splits as a list of (training, calibration, test) row positions.

    `split` is one triple of row positions or boolean masks, or a list of such triples.
    """
    several = len(split[0]) > 0 and np.ndim(next(iter(split[0]))) > 0
    return [_validate_split(triple, n_rows) for triple in (split if several else [split])]


def _validate_split(triple: Any, n_rows: int) -> Split:
    """Return one split as three arrays of positions, which must be non-empty and disjoint."""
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
            "split must be three fractions, or the positions of the training, calibration and "
            f"test rows: three non-empty arrays of whole numbers below {n_rows}."
        )
    rows = np.concatenate(parts)
    if len(np.unique(rows)) < len(rows):
        raise ValueError("The parts of split overlap. Give each row to one part at most.")
    return parts[0], parts[1], parts[2]
