"""Test the benchmarks' downloading, resuming and reading of data, on local files."""

import hashlib
import tarfile
from dataclasses import replace

import pandas as pd
import pytest

from benchmarks import common, datasets, field, field_tables, images
from mapie_uacqr.utils.compat import MAPIE_0
from tests.helpers import AWKWARD, ENSEMBLES


def test_a_download_is_verified_and_cached(tmp_path, monkeypatch):
    (source := tmp_path / "small.csv").write_bytes(content := b"x,y\n1,2\n3,4\n")
    small = datasets.DATASETS["concrete"]._replace(file=source.name, shape=(2, 1))
    monkeypatch.setattr(datasets, "SOURCE", f"{tmp_path.as_uri()}/")
    monkeypatch.setattr(datasets, "DOWNLOADS", tmp_path / "downloads")
    monkeypatch.setitem(datasets.DATASETS, "small", small)
    for folder in (None, tmp_path):
        with pytest.raises(ValueError, match="checksum"):
            datasets.load("small", folder)
    assert not datasets.DOWNLOADS.exists()

    datasets.DATASETS["small"] = small._replace(sha256=hashlib.sha256(content).hexdigest())
    datasets.load("small", None)
    source.unlink()
    assert datasets.load("small", None)[1].tolist() == [2, 4]


def test_finished_runs_are_not_repeated(tmp_path):
    calls = []

    def job(seed):
        calls.append(seed)
        return [{"seed": seed}]

    common.run_or_resume(job, [(0,), (1,)], tmp_path, 1)
    assert (
        common.run_or_resume(job, [(0,), (1,), (2,)], tmp_path, 1).seed.tolist()
        == calls
        == [0, 1, 2]
    )


def test_the_image_archive_is_read_with_or_without_a_top_folder(tmp_path):
    files = {
        "top/Testing/Images/a.jpg": b"first",
        "top/Testing/Annotations/a.xml": b"<annotation><object/></annotation>",
        "top/Validation/Images/a.jpg": b"left out",
        "Training/Images/b.jpg": b"second",
        "Training/Annotations/b.xml": b"<annotation><size/><object/><object/></annotation>",
    }
    with tarfile.open(tmp_path / "cbc.tar.gz", "w:gz") as archive:
        for name, content in files.items():
            (tmp_path / "file").write_bytes(content)
            archive.add(tmp_path / "file", name)
    assert images.read_archive(tmp_path / "cbc.tar.gz") == [(b"first", 1), (b"second", 2)]


@pytest.mark.skipif(MAPIE_0, reason="the benchmarks need MAPIE 1.x")
@pytest.mark.slow
def test_the_field_benchmark_runs_on_a_small_table(tmp_path, monkeypatch):
    data = AWKWARD["counts"]
    frame = pd.DataFrame(data.X_test, columns=list("abcd")).assign(docvis=data.y_test)
    frame.assign(rownames=0, hospvis=0, id=0).to_csv(path := tmp_path / "rwm5yr.csv", index=False)
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    source = replace(field_tables.SOURCES["visits"], sha256=checksum)
    monkeypatch.setitem(field_tables.SOURCES, "visits", source)
    monkeypatch.setattr(field, "ResidualEnsemble", ENSEMBLES["residual"])
    assert list(field_tables.load("visits", tmp_path).X) == list("abcd")
    with common.quietly_on_one_thread():
        runs = pd.DataFrame(field.run(tmp_path, "visits", 0))
    is_shortest = runs.method.str.endswith("shortest")
    assert common.shortest_table(runs[is_shortest]).width["visits"] < 1
    runs = runs[~is_shortest]
    assert len(runs) == 7
    assert runs[runs.method != "MAPIE"].impossible.max() == 0
    assert field.ratios_to_mapie(runs, "interval_score").max(axis=None) < 1.2
