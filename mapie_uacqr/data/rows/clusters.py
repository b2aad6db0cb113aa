"""Statistics of clustered rows: their weights, and the correlation within a cluster."""

from typing import NamedTuple

import numpy as np

from mapie_uacqr.utils.aliases import Floats, Ints


def cluster_weights(clusters: Ints) -> Floats:
    """Return 1 / (cluster size) for each row, so that the weights in each cluster sum to one."""
    return 1 / np.bincount(clusters)[clusters]


class IntraclassCorrelation(NamedTuple):
    """The estimated correlation between two rows of the same cluster."""

    estimate: float
    #: The standard error that the estimate would have if all rows were independent.
    standard_error: float


def intraclass_correlation(values: Floats, clusters: Ints) -> IntraclassCorrelation | None:
    """Estimate the correlation of `values` between two rows of the same cluster.

    The estimate is the mean product of the standardized values over all pairs within a cluster.
    Return None if no cluster has two rows, or if the values are constant.
    """
    sizes, centred = np.bincount(clusters), values - values.mean()
    n_pairs = float(sizes @ (sizes - 1))
    if not n_pairs or not centred.any():
        return None
    products = np.sum(np.bincount(clusters, centred) ** 2) - centred @ centred
    estimate = products / (n_pairs * centred.var())
    return IntraclassCorrelation(float(estimate), float(np.sqrt(2 / n_pairs)))
