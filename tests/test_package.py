"""Test what importing the package loads, and the limits on its folder layout."""

from collections import Counter

from tests.helpers import ROOT, run_python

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


def test_there_are_at_most_twelve_packages_and_no_file_is_over_two_folders_deep():
    files = [path.relative_to(ROOT / "mapie_uacqr") for path in ROOT.glob("mapie_uacqr/**/*.py")]
    assert len({path.parts[0] for path in files if len(path.parts) > 1}) <= 12
    assert max(len(path.parts) - 1 for path in files) <= 2


def test_a_folder_has_at_most_nine_files():
    files = (path for path in ROOT.glob("mapie_uacqr/**/*.py") if path.name != "__init__.py")
    assert max(Counter(path.parent for path in files).values()) <= 9
