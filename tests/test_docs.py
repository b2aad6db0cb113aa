"""Run the examples, and every Python snippet in the README and the docs."""

import re

import pytest

from tests.helpers import HAS_TORCH, ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path):
    if "import torch" in script.read_text() and not HAS_TORCH:
        pytest.skip("needs the torch extra")
    assert re.search(r"\d", run_python(script, cwd=tmp_path))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page)], ids=lambda path: path.name
)
def test_snippets(page, tmp_path):
    """The snippets of a page run in order, as one program."""
    code = "\n".join(s for s in snippets(page) if HAS_TORCH or "Epoch" not in s)
    assert run_python("-c", f"{code}\nprint('finished')", cwd=tmp_path).endswith("finished\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
