"""A MkDocs hook that makes pages of the README, the changelog and the examples.

They lie outside docs/, and links to and from them are written for the repository.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PAGES = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
NOT_IN_SEARCH = "---\nsearch:\n  exclude: true\n---\n\n"


def on_files(files: Files, config: Any) -> Files:
    """Add the pages."""
    for page, source in PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    for script in sorted(ROOT.glob("examples/*.py")):
        code = script.read_text("utf-8")
        text = f"{NOT_IN_SEARCH}# examples/{script.name}\n\n```python\n{code}```\n"
        files.append(File.generated(config, f"examples/{script.stem}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Lead each link to an example to its page."""
    return re.sub(r"\]\(((?:\.\./)?)\.\./examples/(\w+)\.py\)", r"](\1examples/\2.md)", markdown)
