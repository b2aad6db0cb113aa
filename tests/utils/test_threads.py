"""Parallel jobs must not corrupt shared state: the warning filters, and the user's callbacks."""

import threading
import warnings
from functools import partial

import joblib
import lightgbm as lgb
import pytest
from xgboost import XGBRegressor

from mapie_uacqr import ConformalizedQuantileRegressor
from mapie_uacqr.utils.jobs import map_threads, run_jobs
from mapie_uacqr.utils.user_warnings import preserve_warning_filters
from tests.helpers import DATA, boosting, catboost, lightgbm


def overlapping_job():
    """Return a job whose two runs overlap so that `catch_warnings` leaks an "ignore" filter.

    Run 0 enters `catch_warnings` before run 1 and also leaves first, so run 1 restores run 0's
    filter.
    """
    entered, both_in, left = threading.Event(), threading.Event(), threading.Event()

    def job(number):
        if number == 1:
            assert entered.wait(10)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            (both_in if number else entered).set()
            assert (left if number else both_in).wait(10)
        left.set()

    return job


def on_joblibs_threads(job):
    with joblib.parallel_config(backend="threading"):
        run_jobs(job, [(0,), (1,)], 2, 0, "")


def on_the_users_threads(job):
    def guarded(number):
        with preserve_warning_filters():
            job(number)

    threads = [threading.Thread(target=guarded, args=(number,)) for number in (0, 1)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


@pytest.mark.parametrize(
    "run", [lambda job: map_threads(job, [0, 1], 2), on_joblibs_threads, on_the_users_threads]
)
def test_warning_filters_are_restored_after_overlapping_jobs(run):
    before = list(warnings.filters)
    run(overlapping_job())
    assert warnings.filters == before


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_filter_that_the_user_sets_while_another_thread_works_is_kept(n_threads):
    is_working, is_set = threading.Event(), threading.Event()

    def job(number):
        is_working.set()
        assert is_set.wait(10)

    def work():
        with preserve_warning_filters():
            map_threads(job, [0, 1], n_threads)

    (thread := threading.Thread(target=work)).start()
    assert is_working.wait(10)
    warnings.filterwarnings("ignore", "the user's own")
    expected = list(warnings.filters)
    is_set.set()
    thread.join()
    assert warnings.filters == expected


class Patience:
    """A callback that stops a fit after three rounds. Its counter is never reset between fits."""

    def __init__(self):
        self.rounds = 0

    def __call__(self, *_):
        self.rounds += 1
        return self.rounds >= 3


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_each_fit_has_its_own_callback(n_jobs):
    model, monitor = ConformalizedQuantileRegressor(boosting(), n_jobs=n_jobs), Patience()
    with joblib.parallel_config(backend="threading"):
        model.fit(DATA.X, DATA.y, {"monitor": monitor})
    assert [each.n_estimators_ for each in model.estimators_] == [3, 3, 3]
    assert monitor.rounds == 0


@pytest.mark.filterwarnings("ignore:The argument 'eval_set' is deprecated")
def test_a_callback_still_logs_to_the_users_dict():
    log = {}
    params = {"eval_set": [DATA[4:]], "callbacks": [lgb.record_evaluation(log)]}
    ConformalizedQuantileRegressor(lightgbm(objective="quantile")).fit(DATA.X, DATA.y, params)
    assert len(log["valid_0"]["quantile"]) == 30


def threads_of_the_copies(booster, name, n_jobs):
    """Return the thread setting of each fold's booster, after a fit in parallel threads."""
    model = ConformalizedQuantileRegressor(booster, method="uacqr-p", n_jobs=n_jobs)
    with joblib.parallel_config("threading"):
        model.fit(DATA.X, DATA.y)
    return {each.get_params().get(name) for each in model.ensemble_.boosters_}


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (partial(lightgbm, objective="quantile"), "n_jobs"),
        (partial(catboost, loss_function="Quantile", iterations=3), "thread_count"),
        (
            partial(
                XGBRegressor, objective="reg:quantileerror", quantile_alpha=0.5, n_estimators=3
            ),
            "n_jobs",
        ),
    ],
    ids=["LightGBM", "CatBoost", "XGBoost"],
)
def test_parallel_copies_share_the_cores_unless_the_user_has_set_threads(make, name, monkeypatch):
    monkeypatch.setattr("mapie_uacqr.utils.jobs.cpu_count", lambda **_: 4)
    booster = make(**{name: None})
    assert threads_of_the_copies(booster, name, n_jobs=2) == {2}
    assert threads_of_the_copies(booster, name, n_jobs=8) == {1}  # There are only three folds.
    assert threads_of_the_copies(booster, name, n_jobs=None) == {None}
    assert booster.get_params().get(name) is None
    assert threads_of_the_copies(make(**{name: 3}), name, n_jobs=2) == {3}
