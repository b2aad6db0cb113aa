"""Trigger each error or warning that suggests a remedy, and check that every remedy works.

Each topic module in this folder has a dict `ADVICE`. A key is a regular expression for a message.
Its value is a call that triggers the message, followed by one call for each suggested remedy.
"""

import ast
import re
import warnings
from importlib import import_module

import numpy as np
import pytest
from matplotlib import pyplot

from mapie_uacqr import UACQRWarning
from mapie_uacqr.utils.compat import MAPIE_0
from tests.helpers import HAS_TORCH, ROOT

pytestmark = pytest.mark.usefixtures("small_defaults")

TOPICS = ["calibration", "folds", "models", "trained", "tables", "evaluation", "machine"]
TOPICS += ["several"]
TOPICS += ["networks"] if HAS_TORCH else []
ADVICE = [
    entry for topic in TOPICS for entry in import_module(f"tests.advice.{topic}").ADVICE.items()
]
#: Messages that need pickles of earlier releases, and are tested in tests/legacy.
TESTED_ELSEWHERE = ["stored model.*Call conformalize again", "Upgrade mapie-uacqr"]
#: Messages that cannot be triggered with the oldest supported MAPIE and scikit-learn.
NEED_NEWER_LIBRARIES = (
    ["A frozen model", "another level", "not hand predict_params"] if MAPIE_0 else []
)
#: Messages that cannot be triggered without torch, although their source is outside networks/.
NEED_TORCH = (
    []
    if HAS_TORCH
    else ["Each target gets a copy of the net", "The net is trained", "EpochSnapshots are not used"]
)

#: The verbs by which a message is recognized as suggesting a remedy.
VERBS = (
    "add|ask|build|calibrate|call|check|choose|convert|correct|drop|encode|fit|give|install|leave|"
    "let|lower|pass|please|plot|predict|remove|replace|reshape|restore|return|set|spell|split|"
    "standardize|take|train|unwrap|upgrade|use|wrap"
)
IMPERATIVE = re.compile(rf"(^|[.:,] )(or )?({VERBS}) .*\.$", re.IGNORECASE)


@pytest.mark.parametrize(("message", "calls"), ADVICE, ids=[message for message, _ in ADVICE])
def test_the_remedy_works(message, calls):
    trigger, *remedies = calls
    assert remedies
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UACQRWarning)
        with pytest.raises((ValueError, ImportError, UACQRWarning), match=f"(?s){message}"):
            trigger()
        for remedy in remedies:
            assert np.isfinite(np.asarray(remedy(), dtype=float)).all()
    pyplot.close("all")


def string_literals(node):
    """Yield each string literal under `node` except docstrings, with {} for f-string fields."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from string_literals(child)


def test_every_message_with_a_remedy_is_tested():
    files = [p for p in ROOT.glob("mapie_uacqr/**/*.py") if HAS_TORCH or "networks" not in p.parts]
    found = {text for path in files for text in string_literals(ast.parse(path.read_text("utf-8")))}
    remedies = set(filter(IMPERATIVE.search, found))
    patterns = [*(message for message, _ in ADVICE), *TESTED_ELSEWHERE]
    patterns += [*NEED_NEWER_LIBRARIES, *NEED_TORCH]
    assert len(remedies) > 120
    assert {text for text in remedies if not re.search(f"(?s){'|'.join(patterns)}", text)} == set()
