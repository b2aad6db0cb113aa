"""Dask support, partly tested on a cluster of local processes that listens on loopback only."""

import os

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from dask.distributed import Client, LocalCluster
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import BootstrapEnsemble, CrossConformalizedQuantileRegressor, compare_methods
from tests.helpers import DATA, boosting, calibrated, forest, intervals

FRAMES = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))


@pytest.fixture(scope="module")
def client():
    # Each test worker starts a cluster, so the scheduler's web server must take a free port.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_member_fits_run_on_the_workers(client):
    class Located(type(boosting())):
        def fit(self, X, y):
            self.process_ = os.getpid()
            return super().fit(X, y)

    ensemble = BootstrapEnsemble(Located(**boosting().get_params()), n_members=4, verbose=1)
    with joblib.parallel_config(backend="dask"):
        model = calibrated(ensemble, n_jobs=-1)
    assert model.ensemble_.estimators_[-1][0].process_ in client.run(os.getpid).values()
    np.testing.assert_array_equal(model.predict_interval(DATA.X_test)[1], intervals(ensemble))


@pytest.mark.slow
def test_repeats_run_on_the_workers(client):
    def compare(n_jobs):
        return compare_methods(
            DATA.X, DATA.y, forest(), n_repeats=3, n_jobs=n_jobs, random_state=0
        ).runs.drop(columns="seconds")

    with joblib.parallel_config(backend="dask"):
        found = compare(-1)
    pd.testing.assert_frame_equal(found, compare(None))


@pytest.mark.slow
def test_a_dask_frame_is_scored_by_partition(client):
    model = calibrated(forest(), data=FRAMES, randomized=True)
    model.conformalize(FRAMES.X_calib, FRAMES.y_calib, groups=FRAMES.X_calib.b > 0)
    cross = CrossConformalizedQuantileRegressor(forest(), cv="oob").fit_conformalize(
        FRAMES.X, FRAMES.y
    )
    frame = FRAMES.X_test.sort_values("a", ignore_index=True)
    lazy = dd.from_pandas(frame, npartitions=4)
    frame, lazy = frame[frame.a > 0], lazy[lazy.a > 0]  # This leaves a partition empty.
    for found, expected in zip(
        (
            *model.predict_interval(lazy, groups=lazy.b > 0),
            model.predict(lazy),
            *cross.predict_interval(lazy),
        ),
        (
            *model.predict_interval(frame, groups=frame.b > 0),
            model.predict(frame),
            *cross.predict_interval(frame),
        ),
        strict=True,
    ):
        assert found.npartitions == 4
        np.testing.assert_array_equal(found.compute(), expected)
    with pytest.raises(ValueError, match="compute"):
        model.fit(lazy, DATA.y_test)


def test_quantiles_and_cdf_with_likelihood_ratios_match_pandas():
    data = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    model = calibrated(forest(), data=data, y_range=(-20, 20))
    model.conformalize(data.X_calib, data.y_calib, likelihood_ratio=data.X_calib.a + 3)
    lazy = dd.from_pandas(data.X_test, npartitions=3)
    for call in (
        lambda X: model.predict_quantiles(X, [0.2, 0.8], likelihood_ratio=X.a + 3),
        lambda X: model.predict_cdf(X, 0.5, likelihood_ratio=X.a + 3),
        lambda X: model.predict_cdf(X, X.b, likelihood_ratio=X.a + 3),
    ):
        np.testing.assert_array_equal(call(lazy).compute(scheduler="sync"), call(data.X_test))


def test_a_column_from_a_merge_stays_with_its_rows():
    model = calibrated(forest(), data=FRAMES)
    rows = dd.from_pandas(FRAMES.X_test.assign(key=range(60)), npartitions=5)
    targets = dd.from_pandas(pd.DataFrame({"key": range(60), "y": DATA.y_test}), npartitions=3)
    both = rows.merge(targets.sample(frac=1, random_state=0), on="key", shuffle_method="disk")
    expected = np.sort(model.predict_cdf(FRAMES.X_test, DATA.y_test))
    # Repeat, because two shuffles can happen to give the same order.
    for _ in range(3):
        found = model.predict_cdf(both[list("abc")], both.y).compute(scheduler="threads")
        np.testing.assert_array_equal(np.sort(found), expected)


def test_a_column_in_other_partitions_is_aligned_by_its_index():
    model, y = calibrated(forest(), data=FRAMES), pd.Series(DATA.y_test)
    found = model.predict_cdf(dd.from_pandas(FRAMES.X_test, 4), dd.from_pandas(y, 3))
    np.testing.assert_array_equal(
        found.compute(scheduler="sync"), model.predict_cdf(FRAMES.X_test, y)
    )


def test_a_column_subset_of_a_parquet_folder_matches_pandas(tmp_path):
    """Dask merges partitions when only a few columns are read, which changes their number."""
    wide = FRAMES.X_test.assign(**dict.fromkeys("defghij", 1.0))
    dd.from_pandas(wide, npartitions=6).to_parquet(tmp_path, compute_kwargs={"scheduler": "sync"})
    model, lazy = calibrated(forest(), data=FRAMES), dd.read_parquet(tmp_path)[list("abc")].dropna()
    for call in (model.predict_frame, lambda X: model.predict_interval(X)[1]):
        np.testing.assert_array_equal(call(lazy).compute(scheduler="sync"), call(FRAMES.X_test))


@pytest.mark.slow
def test_the_configuration_reaches_the_partitions():
    selector = make_column_transformer(("passthrough", ["a"]))
    with sklearn.config_context(transform_output="pandas"):
        model = calibrated(make_pipeline(StandardScaler(), selector, forest()), data=FRAMES)
        lazy = model.predict(dd.from_pandas(FRAMES.X_test, npartitions=3))
        expected = model.predict(FRAMES.X_test)
    np.testing.assert_array_equal(lazy.compute(scheduler="threads"), expected)
