"""Find clusters that repeat each other's targets, as the overlapping windows of a backtest do."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: A block has this many times as many windows as a target has copies, so few lie in two blocks.
_BLOCK = 3


def _pairs_by_cluster(y: Floats, codes: Ints) -> sparse.csr_array | None:
    """Mark, for each cluster, the pairs of successive targets that it has and few others have."""
    order = np.argsort(codes, kind="stable")
    y, codes = y[order], codes[order]
    at = np.flatnonzero((codes[:-1] == codes[1:]) & (y[:-1] != y[1:]))
    if len(np.unique(y[at] < y[at + 1])) < 2:  # Clusters that are sorted share pairs by chance.
        return None
    pairs, _ = pd.factorize(y[at] + 1j * y[at + 1])
    shape = codes[-1] + 1, pairs.max() + 1
    has = sparse.csr_array((np.ones(len(at)), (codes[at], pairs)), shape=shape) > 0
    # No pair can lie in more windows than a window has rows.
    return has[:, np.flatnonzero(has.sum(axis=0) <= np.bincount(codes).max())].astype(np.int32)


def in_blocks(y: Floats, clusters: Labels | None) -> Labels | None:
    """Join windows that overlap into blocks of successive ones. Other clusters stay as they are."""
    if clusters is None:
        return None
    codes, _ = pd.factorize(clusters)
    if (has := _pairs_by_cluster(y, codes)) is None:
        return clusters
    shared, sizes = (has @ has.T).tocoo(), np.bincount(codes)
    first, second = shared.row, shared.col
    overlap = (first != second) & (shared.data >= np.maximum(sizes[first] / 4, 2))
    if len(np.unique(first[overlap])) < len(sizes) / 2:
        return clusters
    links = sparse.coo_array(
        (shared.data[overlap], (first[overlap], second[overlap])), shared.shape
    )
    _, series = connected_components(links)
    length = round(_BLOCK * has.sum() / has.shape[1])
    blocks = pd.Series(series).groupby(series).cumcount().to_numpy() // length
    return (series.astype(np.int64) * len(sizes) + blocks)[codes]
