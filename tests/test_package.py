import doctest
import importlib
import inspect
import pkgutil
from collections import Counter

import pytest

import mapie_uacqr
from mapie_uacqr.ensembles.interface import Ensemble
from tests.helpers import HAS_TORCH, ROOT, run_python

MISSING_EXTRAS = """
import sys

class Missing:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] in ("torch", "skorch", "matplotlib"):
            raise ModuleNotFoundError(name=name)

from mapie_uacqr import *
print(*sys.modules)
sys.meta_path.insert(0, Missing())
for use in ("from mapie_uacqr import EpochEnsemble", "plot_bands([[0, 1]], [[0]])"):
    try:
        exec(use)
    except ImportError as error:
        print(error)
"""


def test_importing_loads_no_optional_library_and_a_missing_extra_is_named():
    modules, torch, plot = run_python("-c", MISSING_EXTRAS).splitlines()
    loaded = modules.split()
    assert "mapie_uacqr" in loaded
    assert not {"torch", "skorch", "matplotlib", "lightgbm", "xgboost", "dask"} & set(loaded)
    assert "mapie-uacqr[torch]" in torch
    assert "mapie-uacqr[plot]" in plot


@pytest.mark.parametrize("name", [*mapie_uacqr.__all__, *mapie_uacqr._NEURAL])
def test_every_public_name_is_in_the_api_page(name):
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")


def public_calls():
    names = [*mapie_uacqr.__all__, *(mapie_uacqr._NEURAL if HAS_TORCH else ())]
    internal = {*vars(Ensemble), "rule", "train", "initialize"}
    for name in names:
        value = getattr(mapie_uacqr, name)
        members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ()
        for label, call in members or [(name, value)]:
            is_ours = (getattr(call, "__module__", None) or "").startswith("mapie_uacqr")
            if is_ours and inspect.isroutine(call) and label[0] != "_" and label not in internal:
                yield f"{name}.{label}", call


def test_every_public_call_that_returns_something_says_what():
    calls = {
        name: call
        for name, call in public_calls()
        if call.__annotations__["return"] is not None and "get_estimation" not in name
    }
    assert len(calls) > 40
    assert [
        name for name, call in calls.items() if "Returns\n-------" not in inspect.getdoc(call)
    ] == []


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
