"""Serial correlation and duplicate rows cause a warning, and independent rows do not."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRWarning,
    compare_methods,
)
from mapie_uacqr.data.rows.duplicates import check_duplicates
from mapie_uacqr.data.rows.serial_correlation import check_serial_correlation
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.utils.user_warnings import collect_warnings
from tests.helpers import Data, calibrated, forest, generator, patients

N = 900


def cross(X, y, cv, **options):
    model = CrossConformalizedQuantileRegressor(
        forest(), 0.9, "uacqr-p", "base", cv, random_state=0
    )
    return model.fit(X, y, **options)


def trained(X, y, **options):
    model = MapieQuantileRegressor(Ridge().fit(X[:50], y[:50]), "uacqr-p", "prefit", random_state=0)
    return model.fit(X, y, **options)


SHUFFLING = {
    "0.9": MapieQuantileRegressor(forest(), "uacqr-p", random_state=0).fit,
    "trained": trained,
    "folds": partial(cross, cv=3),
    "out of bag": partial(cross, cv="oob"),
    "comparison": partial(
        compare_methods, estimator=forest(), methods=["cqr"], n_repeats=1, random_state=0, verbose=0
    ),
}


def series():
    rng = generator(0)
    X = pd.DataFrame(
        {"a": rng.normal(size=N), "hour": np.arange(N) % 24, "year": np.arange(N) // 500}
    )
    return X, X["a"].to_numpy() + signal.lfilter([1], [1, -0.9], rng.normal(size=N))


@pytest.mark.parametrize("call", SHUFFLING)
def test_serial_correlation_warns_unless_rows_are_clustered_or_shuffled(call):
    X, y = series()
    with pytest.warns(UACQRWarning, match="neighbouring rows are correlated.*Pass clusters.*weeks"):
        SHUFFLING[call](X, y)
    SHUFFLING[call](X, y, clusters=np.arange(N) // 20)
    order = generator(0).permutation(N)
    SHUFFLING[call](X.iloc[order], y[order])


def test_an_unshuffled_split_of_a_series_does_not_warn():
    X, y = series()
    SHUFFLING["0.9"](X, y, shuffle=False)
    cross(X, y, KFold(3))
    cross(X, y, GroupKFold(3), groups=np.arange(N) // 20)


@pytest.mark.parametrize("jitter", [0, 0.01])
@pytest.mark.parametrize("call", SHUFFLING)
def test_duplicates_warn_unless_their_clusters_are_given(call, jitter):
    order = generator(0).permutation(N)
    X, y, clusters = (each[order] for each in patients(300, 3, 0, jitter))
    with pytest.warns(UACQRWarning, match="copies or near copies.*Pass clusters"):
        SHUFFLING[call](X, y)
    SHUFFLING[call](X, y, clusters=clusters)


@pytest.mark.parametrize("n_features", [1, 4])
def test_oversampling_before_the_users_own_split_warns(n_features):
    rows = generator(0).permutation(np.repeat(np.arange(300), 3))
    X, y = (each[rows] for each in patients(300, 1, 0)[:2])
    X = X[:, :n_features]
    with pytest.warns(UACQRWarning, match="copies or near copies"):
        calibrated(forest(), data=Data(X[:500], y[:500], X[500:], y[500:], None, None))


def sorted_by(*columns):
    return lambda X, y: np.lexsort([X[:, column] for column in reversed(columns)])


ORDERS = {
    "shuffled": lambda X, y: slice(None),
    "by a feature": sorted_by(0),
    "by two features": sorted_by(1, 0),
    "by the target": lambda X, y: np.argsort(-y),
}
FEATURES = {
    "continuous": lambda rng: rng.normal(size=(N, 3)),
    "rounded": lambda rng: rng.normal(size=(N, 2)).round(1),
    "categories": lambda rng: rng.integers(5, size=(N, 3)).astype(float),
    "one number and categories": lambda rng: np.column_stack(
        [rng.normal(size=N), rng.integers(6, size=(N, 3))]
    ),
    "on a curve": lambda rng: rng.uniform(-2, 2, (N, 1)) ** [1, 2, 3],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("features", FEATURES)
def test_independent_rows_do_not_warn_even_if_the_model_is_misspecified(features, order):
    for seed in range(10):
        rng = generator(seed)
        X = FEATURES[features](rng)
        y = X[:, 0] ** 2 + 0.3 * rng.normal(size=N)
        rows = ORDERS[order](X, y)
        sample = Sample(X[rows], y[rows])
        with collect_warnings() as messages:
            check_serial_correlation(sample, np.arange(N), errors=sample.y - sample.X[:, 0])
            check_duplicates(
                sample,
                Splitter.from_clusters(N, None).held_out(0.3, seed, shuffle=True, stratify=None),
            )
        assert not messages
