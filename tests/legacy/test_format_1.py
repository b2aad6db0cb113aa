"""Real pickles, written by the code of release 0.1.0."""

import os
import pickle
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT, calibrated, forest, run_python

COMMIT = "1e4caf7"
SCRIPT = Path(__file__).with_name("stored_models.py")
LOAD = """
import pickle, sys
try:
    pickle.load(open(sys.argv[1], "rb"))
except ValueError as error:
    print(error)
"""


@pytest.fixture
def release(tmp_path):
    """A folder with the released package. A script in it imports that one."""
    command = ["git", "archive", "-o", tmp_path / "old.zip", COMMIT, "mapie_uacqr"]
    if not shutil.which("git") or subprocess.run(command, cwd=ROOT).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the commit {COMMIT}")
    shutil.unpack_archive(tmp_path / "old.zip", tmp_path)
    return tmp_path


def test_models_load_whole_in_a_fresh_process(release):
    run_python(shutil.copy(SCRIPT, release), "store", release, cwd=release)
    assert int(run_python(SCRIPT, "check", release)) >= 29


def test_the_release_asks_to_be_upgraded_for_a_newer_pickle(release):
    (release / "new").write_bytes(pickle.dumps(calibrated(forest())))
    assert "Upgrade mapie-uacqr" in run_python("-c", LOAD, "new", cwd=release)
