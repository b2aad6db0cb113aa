"""Regenerate the outputs and pictures of the docs.

A page's Python blocks run in order, as one program. What a block prints replaces the text block
that follows it, and what it draws is saved as the picture that follows it.
"""

import argparse
import io
import logging
import os
import re
import shutil
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pictures

from mapie_uacqr import UACQRWarning

DOCS = Path(__file__).resolve().parents[1]
STEP = re.compile(
    r"(?P<source>```python\n(?P<code>.*?)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<picture>[^)]*)\)\n)?",
    re.DOTALL,
)


def run_page(page: Path) -> None:
    """Run a page's blocks, and write their results into it."""
    names: dict[str, Any] = {"__name__": "__main__"}

    def run_step(step: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(step["code"], names)
        if step["picture"]:
            plt.savefig(page.parent / step["picture"], dpi=pictures.DPI)
        plt.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return step["source"] + output + (step["image"] or "")

    page.write_text(STEP.sub(run_step, page.read_text("utf-8")), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="work on a copy of docs/ in this folder")
    out = parser.parse_args().out
    docs = Path(shutil.copytree(DOCS, out.resolve(), dirs_exist_ok=True)) if out else DOCS
    plt.switch_backend("agg")
    logging.disable(logging.INFO)  # MAPIE logs each batch with crossed quantiles.
    warnings.simplefilter("error", UACQRWarning)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # The tutorial writes a file.
        run_page(docs / "tutorial.md")
        run_page(docs / "forecasting.md")
        os.chdir(docs)
    pictures.draw_all(docs / "figures")


if __name__ == "__main__":
    main()
