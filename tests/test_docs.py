"""Run the examples, and every Python snippet in the README and the docs."""

import re
import runpy
import warnings
from importlib.metadata import version
from importlib.util import find_spec

import pytest
from matplotlib import pyplot

import mapie_uacqr
from mapie_uacqr.utils.compat import MAPIE_0
from tests.helpers import DATA, HAS_TORCH, ROOT, boosting, mostly_slow, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
#: The tutorial is not run here, because its data come with the docs extra. CI runs it through
#: docs/scripts/redraw.py.
TUTORIAL = ROOT / "docs" / "tutorial.md"
#: Snippets that contain one of these words are skipped, because they need a library or a MAPIE
#: version that this environment lacks. Each of them runs in some CI environment.
UNAVAILABLE = ["SplitConformalRegressor" if MAPIE_0 else "MapieRegressor"]
UNAVAILABLE += [] if HAS_TORCH else ["Epoch"]
UNAVAILABLE += [] if find_spec("shap") else ["shap."]


def snippets(page, language="python"):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


MLFLOW_EXAMPLE = ROOT / "examples" / "mlflow_model.py"
SERVE = """
import pickle, mlflow.pyfunc, pandas as pd
from sklearn.datasets import load_diabetes
X, served = load_diabetes(as_frame=True).data, mlflow.pyfunc.load_model("intervals")
expected = pickle.load(open("model.pickle", "rb")).predict_frame(X)
pd.testing.assert_frame_equal(served.predict(X[X.columns[::-1]]), expected)
print(*served.metadata.get_output_schema().input_names())
"""


@pytest.mark.filterwarnings("ignore:::mlflow", "ignore::DeprecationWarning")  # From imports.
@pytest.mark.slow
def test_mlflow_serves_the_intervals_in_a_fresh_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(MLFLOW_EXAMPLE), run_name="__main__")
    assert run_python("-c", SERVE, cwd=tmp_path).split() == ["prediction", "lower_0.9", "upper_0.9"]
    pinned = (tmp_path / "intervals" / "requirements.txt").read_text().split()
    assert {f"{name}=={version(name)}" for name in ("scikit-learn", "numpy")} <= set(pinned)


@pytest.mark.parametrize(
    "script",
    mostly_slow(
        sorted({*ROOT.glob("examples/*.py")} - {MLFLOW_EXAMPLE}),
        ROOT / "examples" / "quickstart.py",
    ),
    ids=lambda path: path.name,
)
def test_each_example_runs_and_prints_a_number(script, tmp_path, capsys, monkeypatch):
    if "import torch" in script.read_text("utf-8") and not HAS_TORCH:
        pytest.skip("needs the torch extra")
    if "from mlforecast" in script.read_text("utf-8") and not find_spec("mlforecast"):
        pytest.skip("needs mlforecast, with which CI runs it")
    if "from chronos" in script.read_text("utf-8"):
        pytest.skip("downloads a model")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if snippets(page) and page != TUTORIAL],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_the_snippets_of_a_page_run(page, tmp_path, capsys, monkeypatch):
    """The snippets of a page run in order, as one program."""
    if page.name == "networks.md" and not HAS_TORCH:
        pytest.skip("needs the torch extra")
    code = "\n".join(s for s in snippets(page) if not any(word in s for word in UNAVAILABLE))
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():  # A snippet may change the filters.
        exec(f"{code}\nprint('finished')", {"__name__": "__main__"})
    pyplot.close("all")
    assert capsys.readouterr().out.endswith("finished\n")


@pytest.mark.parametrize("side", ["+"] if MAPIE_0 else ["-", "+"])
def test_the_code_before_and_after_the_readme_diff_runs(side):
    (swap,) = snippets(ROOT / "README.md", "diff")
    names = dict(zip(["X_train", "y_train", "X_calib", "y_calib", "X_test"], DATA, strict=False))
    names["estimator"] = boosting()
    exec("\n".join(line[1:] for line in swap.splitlines() if line[:1] in (" ", side)), names)
    assert names["y_pis"].shape == (len(DATA.X_test), 2, 1)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readmes_table_of_results_is_that_of_the_results_page():
    readme, results = (
        re.search(r"^\| your model \|.*?\n\n", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)[0]
        for page in (ROOT / "README.md", ROOT / "docs" / "results.md")
    )
    assert readme == results


def test_the_workflow_runs_the_readmes_commands_and_the_citation_has_the_version():
    workflow = (ROOT / ".github" / "workflows" / "tests.yml").read_text("utf-8")
    commands = snippets(ROOT / "README.md", "sh")
    assert [f"- run: {command}" in workflow for command in commands] == [True, True]
    assert f"version: {mapie_uacqr.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
