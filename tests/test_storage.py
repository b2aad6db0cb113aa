"""Pickles: they load in a fresh process, and their layout changes only with the format version."""

import io
import json
import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRPScore,
    _storage,
)
from tests.conformance.test_scores_in_mapie import FITTED, split
from tests.ensembles.test_residual import messy
from tests.helpers import (
    DATA,
    ENSEMBLES,
    HAS_TORCH,
    METHODS,
    boosting,
    calibrated,
    forest,
    make_data,
    run_python,
)

LAYOUT = Path(__file__).with_name(f"stored_format_{_storage.FORMAT_VERSION}.json")
NOT_OURS = {"_sklearn_version", *(vars(import_module("torch").nn.Module()) if HAS_TORCH else ())}
PREDICT = """
import pickle, sys
models = pickle.load(open(sys.argv[1], "rb"))
results = [getattr(model, "predict_interval", model.predict)(X)[1] for model, X in models]
pickle.dump(results, open(sys.argv[1], "wb"))
"""


@pytest.fixture(scope="module")
def models():
    """Every regressor and ensemble, each with rows to predict."""
    found = [calibrated(make(), randomized=True) for make in ENSEMBLES.values()]
    found += [MapieQuantileRegressor(forest(), method).fit(DATA.X, DATA.y) for method in METHODS]
    found += [
        calibrated(boosting(), "cqr"),
        calibrated(make_pipeline(StandardScaler(), ENSEMBLES["linear"]())),
    ]
    for estimator, cv in [(forest(), 2), (forest(), "oob"), (ENSEMBLES["residual"](), "oob")]:
        model = CrossConformalizedQuantileRegressor(
            estimator, 0.9, "uacqr-p", cv=cv, central_estimator=Ridge()
        )
        found.append(model.fit_conformalize(DATA.X, DATA.y))
    table = make_data().map(messy)
    return [
        *((model, DATA.X_test) for model in found),
        (calibrated(ENSEMBLES["default residual"](), data=table), table.X_test),
    ]


def test_identical_intervals_in_a_fresh_process(models, tmp_path):
    expected = [getattr(model, "predict_interval", model.predict)(X)[1] for model, X in models]
    (path := tmp_path / "models").write_bytes(pickle.dumps(models))
    run_python("-c", PREDICT, path)
    np.testing.assert_array_equal(pickle.loads(path.read_bytes()), expected)


def test_a_newer_format_is_refused_before_its_parts_are_read(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "FORMAT_VERSION", 99)
        stored = pickle.dumps(calibrated(forest())).replace(b"LeafTable", b"NewerKind")
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade mapie-uacqr"):
        pickle.loads(stored)


def layout_of(value):
    """Return each of our classes and functions that a pickle names, with the attributes stored."""
    layout = {}

    class Recorder(pickle.Pickler):
        def reducer_override(self, part):
            owner = (
                part
                if hasattr(part, "__qualname__") and not hasattr(part, "__self__")
                else type(part)
            )
            if str(owner.__module__).startswith("mapie_uacqr"):
                fields = layout.setdefault(f"{owner.__module__}.{owner.__qualname__}", set())
                if owner is not part and not hasattr(part, "module_"):  # skorch's state is its own.
                    state = [*part.__reduce_ex__(4), None][2]
                    fields |= set(getattr(part, "_fields", state or ())) - NOT_OURS
            return NotImplemented

    Recorder(io.BytesIO()).dump(value)
    return {name: sorted(fields) for name, fields in sorted(layout.items())}


def everything(models):
    frames = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    estimators = [
        *(make() for make in ENSEMBLES.values()),
        make_pipeline(StandardScaler(), ENSEMBLES["linear"]()),
    ]
    named = [calibrated(estimator, data=frames) for estimator in estimators]
    for model, X in models:
        model.score(X, np.zeros(len(X)))
    return (
        models,
        named,
        calibrated(boosting(), "cqr", frames),
        split(FITTED, UACQRPScore(ensemble=FITTED)),
    )


def test_the_layout_is_that_of_the_format_version(models):
    """If this fails, pickles that users hold may no longer load: see docs/extending.md."""
    found, pinned = layout_of(everything(models)), json.loads(LAYOUT.read_text())
    assert found == {name: pinned.get(name) for name in found}
    assert all("neural" in name for name in set(pinned) - set(found))
