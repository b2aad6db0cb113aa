import gc
import os
from importlib.util import find_spec

import pytest

# The models are tiny, so native thread pools would only compete with the test workers.
# OMP_THREAD_LIMIT is for LightGBM, which requests its own number of threads.
for variable in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

# Collect garbage rarely: each full collection traverses a million objects of the libraries.
gc.set_threshold(100_000)

collect_ignore = [] if find_spec("skorch") else ["ensembles/networks"]


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="draw all test data anew, from this seed")


def pytest_configure(config):
    # Test modules draw their data on import, before any fixture could pass them the seed.
    os.environ["UACQR_TEST_SEED"] = str(config.getoption("seed"))


@pytest.fixture
def small_defaults(monkeypatch):
    """Shrink the default models that no argument controls, for tests that ignore interval width."""
    ensembles = "mapie_uacqr.ensembles"
    monkeypatch.setattr(f"{ensembles}.residuals.trained._N_TREES", 25)
    monkeypatch.setattr(f"{ensembles}.point_models.boosting._ROUNDS", (10, 10))
    monkeypatch.setattr(f"{ensembles}.point_models.gaussian_process._MAX_EVALUATIONS", 2)
