"""Gather the site's pages in build/pages, from where Zensical builds it.

The README, the changelog and the examples lie outside docs/, and links to and from them are
written for the repository.
"""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
OUT = ROOT / "build" / "pages"
PAGES = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
NOT_IN_SEARCH = "---\nsearch:\n  exclude: true\n---\n\n"


def main() -> None:
    shutil.rmtree(OUT, ignore_errors=True)
    shutil.copytree(ROOT / "docs", OUT, ignore=shutil.ignore_patterns("scripts"))
    for page, source in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        (OUT / page).write_text(text, "utf-8")
    for path in OUT.rglob("*.md"):  # Point links to example scripts at their generated pages.
        link = r"\]\(((?:\.\./)?)\.\./examples/(\w+)\.py\)"
        path.write_text(re.sub(link, r"](\1examples/\2.md)", path.read_text("utf-8")), "utf-8")
    (OUT / "examples").mkdir()
    for script in ROOT.glob("examples/*.py"):
        code = script.read_text("utf-8")
        text = f"{NOT_IN_SEARCH}# examples/{script.name}\n\n```python\n{code}```\n"
        (OUT / "examples" / f"{script.stem}.md").write_text(text, "utf-8")


if __name__ == "__main__":
    main()
