"""Each message is provoked, and then each of its remedies is followed, which must succeed.

The files beside this one each have a table, `ADVICE`. Its key is a pattern of the message, and its
value is a call that provokes the message, followed by a call for each way to follow it.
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
#: These need the pickles of earlier releases, so tests/legacy follows them.
FOLLOWED_ELSEWHERE = ["stored model.*Call conformalize again", "Upgrade mapie-uacqr"]
#: Nothing provokes these on the oldest MAPIE and scikit-learn.
NEED_NEWER_LIBRARIES = (
    ["A frozen model", "another level", "not hand predict_params"] if MAPIE_0 else []
)
#: Nothing provokes this one without torch, though it stands outside the folder of the networks.
NEED_TORCH = [] if HAS_TORCH else ["Each target gets a copy of the net"]

VERBS = (
    "add|ask|build|calibrate|call|check|choose|convert|correct|drop|encode|fit|give|install|leave|"
    "let|lower|pass|please|plot|predict|remove|replace|reshape|restore|return|set|spell|split|"
    "standardize|take|train|unwrap|upgrade|use|wrap"
)
IMPERATIVE = re.compile(rf"(^|[.:,] )(or )?({VERBS}) .*\.$", re.IGNORECASE)


@pytest.mark.parametrize(("message", "calls"), ADVICE, ids=[message for message, _ in ADVICE])
def test_the_remedy_works(message, calls):
    provoke, *ways_to_follow = calls
    assert ways_to_follow
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", UACQRWarning)
        with pytest.raises((ValueError, ImportError, UACQRWarning), match=f"(?s){message}"):
            provoke()
        for follow in ways_to_follow:
            assert np.isfinite(np.asarray(follow(), dtype=float)).all()
    pyplot.close("all")


def texts(node):
    """Yield every string in the code but the docstrings, with {} for what an f-string fills in."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def test_every_message_with_a_remedy_is_followed():
    files = [p for p in ROOT.glob("mapie_uacqr/**/*.py") if HAS_TORCH or "networks" not in p.parts]
    found = {text for path in files for text in texts(ast.parse(path.read_text("utf-8")))}
    remedies = set(filter(IMPERATIVE.search, found))
    patterns = [*(message for message, _ in ADVICE), *FOLLOWED_ELSEWHERE]
    patterns += [*NEED_NEWER_LIBRARIES, *NEED_TORCH]
    assert len(remedies) > 120
    assert {text for text in remedies if not re.search(f"(?s){'|'.join(patterns)}", text)} == set()
