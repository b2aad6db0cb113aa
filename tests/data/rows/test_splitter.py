"""Every split keeps clusters whole, whatever the type of the cluster IDs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import KFold, train_test_split

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.validation import as_clusters
from tests.helpers import generator

CLUSTERS = generator(0).integers(40, size=300)
SPLITTER = Splitter.from_clusters(300, CLUSTERS)


def is_constant_in_clusters(values):
    return pd.Series(values).groupby(CLUSTERS).nunique().max() == 1 < len(set(values))


def test_every_draw_keeps_clusters_whole():
    split = SPLITTER.held_out(0.3, 0, shuffle=True, stratify=CLUSTERS % 2)
    draws = [SPLITTER.bag(0), *SPLITTER.parts([0.4, 0.4, 0.2], 0), split.train, split.test]
    for rows in draws:
        assert is_constant_in_clusters(np.bincount(rows, minlength=300))
    assert np.bincount(np.unique(CLUSTERS[split.test]) % 2).tolist() == [6, 6]
    assert is_constant_in_clusters(SPLITTER.folds(5, 0))
    assert is_constant_in_clusters(SPLITTER.set_aside(0.5, np.arange(300) % 3, 5, 0))
    assert not SPLITTER.splits_a_cluster(split)


def test_clusters_of_one_row_are_drawn_as_scikit_learn_draws_rows():
    splitter, rows = Splitter.from_clusters(50, np.arange(50)[::-1]), np.arange(50)
    for fold, (_, test) in enumerate(KFold(4, shuffle=True, random_state=1).split(rows)):
        np.testing.assert_array_equal(np.flatnonzero(splitter.folds(4, 1) == fold), test)
    _, test = train_test_split(rows, test_size=0.3, random_state=1)
    np.testing.assert_array_equal(splitter.held_out(0.3, 1, shuffle=True, stratify=None).test, test)


def test_a_split_that_would_break_up_a_cluster_is_refused():
    with pytest.raises(ValueError, match="41 folds need as many clusters, and there are 40"):
        SPLITTER.folds(41, 0)
    with pytest.raises(ValueError, match="stratify differs within a cluster"):
        SPLITTER.held_out(0.3, 0, shuffle=True, stratify=np.arange(300) % 2)


ID_FORMATS = {
    "large numbers": 10**17 + CLUSTERS,
    "text": [f"p{c}" for c in CLUSTERS],
    "mixed": [str(c // 2) if c % 2 else int(c // 2) for c in CLUSTERS],
    "tuples": [(c // 7, f"{c % 7}") for c in CLUSTERS],
    "a column": CLUSTERS[:, None],
    "two columns": pd.DataFrame({"site": CLUSTERS // 7, "bed": CLUSTERS % 7}),
    "a MultiIndex": pd.MultiIndex.from_arrays([CLUSTERS // 7, CLUSTERS % 7]),
    "categories": pd.Series(CLUSTERS, index=np.arange(300)[::-1], dtype="category"),
    "weeks": pd.Series(pd.to_datetime(7 * CLUSTERS, unit="D")).dt.to_period("W"),
    "zoned dates": pd.to_datetime(CLUSTERS, unit="D", utc=True),
    "polars": pl.Series(CLUSTERS).cast(pl.String),
}


@pytest.mark.parametrize("id_format", ID_FORMATS)
def test_cluster_ids_of_any_type_give_the_same_clusters(id_format):
    splitter = Splitter.from_clusters(300, as_clusters(ID_FORMATS[id_format], 300))
    np.testing.assert_array_equal(splitter.clusters, SPLITTER.clusters)


@pytest.mark.parametrize(
    ("bad", "message"),
    [("patient", "one label for each row"), ([1, 2], "inconsistent"), ([1, None, 2], "missing")],
)
def test_invalid_cluster_ids_are_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        as_clusters(bad, 3)
