import doctest
import importlib
import pkgutil
from collections import Counter

import pytest

import mapie_uacqr
from tests.helpers import HAS_TORCH, ROOT, run_python

MISSING_EXTRAS = """
import sys

class Missing:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] in ("torch", "skorch", "matplotlib"):
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, Missing())
from mapie_uacqr import *
for use in ("from mapie_uacqr import EpochEnsemble", "plot_bands([[0, 1]], [[0]])"):
    try:
        exec(use)
    except ImportError as error:
        print(error)
"""


def test_importing_loads_no_optional_library():
    loaded = run_python("-c", "import sys, mapie_uacqr; print(*sys.modules)").split()
    assert "mapie_uacqr" in loaded
    assert not {"torch", "skorch", "matplotlib", "lightgbm", "xgboost", "dask"} & set(loaded)


def test_a_missing_extra_is_named():
    torch, plot = run_python("-c", MISSING_EXTRAS).splitlines()
    assert "mapie-uacqr[torch]" in torch
    assert "mapie-uacqr[plot]" in plot


@pytest.mark.parametrize("name", [*mapie_uacqr.__all__, *mapie_uacqr._NEURAL])
def test_every_public_name_is_in_the_api_page(name):
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")


def test_the_examples_in_docstrings():
    names = [module.name for module in pkgutil.walk_packages(mapie_uacqr.__path__, "mapie_uacqr.")]
    results = [
        doctest.testmod(importlib.import_module(n)) for n in names if HAS_TORCH or "neural" not in n
    ]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 30


def test_a_folder_has_at_most_nine_files():
    files = (path for path in ROOT.glob("mapie_uacqr/**/*.py") if path.name != "__init__.py")
    assert max(Counter(path.parent for path in files).values()) <= 9
