"""Parallel jobs finish even if joblib replaces a worker process while they run."""

import os
import sys
import time

import pytest

from mapie_uacqr.utils.jobs import run_jobs


@pytest.mark.slow
def test_all_results_arrive_in_order_when_workers_are_replaced():
    """joblib replaces a worker that has grown by 300 MB since its first job, as imports can do.

    It then warns from a background thread. If pytest's filters turn that warning into an error,
    the thread dies and the jobs never finish.
    """

    def grow(number):
        vars(sys).setdefault("ballast", []).append(b"x" * 350_000_000)
        time.sleep(1.1)  # A worker checks its memory at most once a second.
        return number, os.getpid()

    numbers, workers = zip(*run_jobs(grow, [(n,) for n in range(6)], 2, 0, ""), strict=True)
    assert numbers == tuple(range(6))
    assert len(set(workers)) > 2
