"""Detect clusters that are overlapping windows of one time series, as in a backtest.

Such windows repeat each other's targets, so they are not independent. Two clusters are taken to
overlap if they have many pairs of successive target values in common.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: Clusters that are overlapping windows of a time series repeat each other's targets, so successive
#: windows are merged into blocks that each count as one cluster. A block has this many times as
#: many windows as typically cover one time step. With short blocks, many targets are counted in two
#: blocks. With long blocks, few blocks remain.
_BLOCK_LENGTH_FACTOR = 3


def _pairs_by_cluster(y: Floats, codes: Ints) -> sparse.csr_array | None:
    """Return a 0/1 matrix of which clusters contain which pairs of successive, unequal targets.

    The shape is (n_clusters, n_pairs), and pairs that occur in very many clusters are left out.
    `codes` has each row's cluster code. Return None if the targets are sorted within clusters.

    Clusters that share many such pairs are likely to be overlapping windows of one time series.
    """
    order = np.argsort(codes, kind="stable")
    y, codes = y[order], codes[order]
    positions = np.flatnonzero((codes[:-1] == codes[1:]) & (y[:-1] != y[1:]))
    # Shared pairs of successive targets indicate that clusters are overlapping time windows. Give
    # up if each cluster is sorted by y, because independent clusters then share pairs too.
    if len(np.unique(y[positions] < y[positions + 1])) < 2:
        return None
    pairs, _ = pd.factorize(y[positions] + 1j * y[positions + 1])
    shape = codes[-1] + 1, pairs.max() + 1
    incidence = (
        sparse.csr_array((np.ones(len(positions)), (codes[positions], pairs)), shape=shape) > 0
    )
    # Drop pairs of successive targets that occur in more clusters than the largest cluster has
    # rows. Overlapping time windows cannot repeat a pair that often, so it merely consists of
    # common values.
    return incidence[:, np.flatnonzero(incidence.sum(axis=0) <= np.bincount(codes).max())].astype(
        np.int32
    )


def merge_overlapping_windows(y: Floats, clusters: Labels | None) -> Labels | None:
    """Merge clusters that are overlapping windows of a time series, and return the new IDs.

    Such windows, as in a backtest, repeat each other's targets. Each run of successive windows
    becomes one cluster. Nothing is merged unless at least half of the clusters overlap with
    another.
    """
    if clusters is None:
        return None
    codes, _ = pd.factorize(clusters)
    if (incidence := _pairs_by_cluster(y, codes)) is None:
        return clusters
    shared, sizes = (incidence @ incidence.T).tocoo(), np.bincount(codes)
    first, second = shared.row, shared.col
    overlap = (first != second) & (shared.data >= np.maximum(sizes[first] / 4, 2))
    if len(np.unique(first[overlap])) < len(sizes) / 2:
        return clusters
    links = sparse.coo_array(
        (shared.data[overlap], (first[overlap], second[overlap])), shared.shape
    )
    _, series = connected_components(links)
    length = round(_BLOCK_LENGTH_FACTOR * incidence.sum() / incidence.shape[1])
    blocks = pd.Series(series).groupby(series).cumcount().to_numpy() // length
    return (series.astype(np.int64) * len(sizes) + blocks)[codes]
