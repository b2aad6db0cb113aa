"""Test that pickles written by the code of each earlier release load and predict as they did."""

import os
import pickle
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.helpers import ROOT, calibrated, forest, run_python

#: For the commit of each release, the minimum number of models that the script must store.
RELEASES = {"1e4caf7": 29, "fa5251e": 45, "436ca46": 51, "12e6684": 63, "5aa16c4": 69}
SCRIPT = Path(__file__).with_name("stored_models.py")


@pytest.fixture
def release(commit, tmp_path):
    """Return a folder with the package as released, which a script in that folder will import."""
    command = ["git", "archive", "-o", tmp_path / "old.zip", commit, "mapie_uacqr"]
    if not shutil.which("git") or subprocess.run(command, cwd=ROOT).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the commit {commit}")
    shutil.unpack_archive(tmp_path / "old.zip", tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("commit", RELEASES)
def test_old_pickles_load_and_old_releases_refuse_newer_pickles(commit, release):
    (release / "newer.pickle").write_bytes(pickle.dumps(calibrated(forest())))
    assert "Upgrade mapie-uacqr" in run_python(
        shutil.copy(SCRIPT, release), "store", release, cwd=release
    )
    assert int(run_python(SCRIPT, "check", release)) >= RELEASES[commit]
