import gc
import os
from importlib.util import find_spec

import pytest

# The models are tiny, so native thread pools would only fight with the test workers.
# The limit holds LightGBM, which asks for a number of its own.
for variable in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

# The imported libraries hold a million objects, which each collection of garbage would walk.
gc.set_threshold(100_000)

collect_ignore = [] if find_spec("skorch") else ["ensembles/networks"]


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="draw all test data anew, from this seed")


def pytest_configure(config):
    os.environ["UACQR_TEST_SEED"] = str(config.getoption("seed"))  # Modules draw as they load.


@pytest.fixture
def small_defaults(monkeypatch):
    """Shrink the models that no argument can, for tests that are not about sharp intervals."""
    ensembles = "mapie_uacqr.ensembles"
    monkeypatch.setattr(f"{ensembles}.residuals.trained._N_TREES", 25)
    monkeypatch.setattr(f"{ensembles}.point_models.boosting._ROUNDS", (10, 10))
    monkeypatch.setattr(f"{ensembles}.point_models.gaussian_process._MAX_EVALUATIONS", 2)
