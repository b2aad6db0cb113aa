"""Pickles: they load in a fresh process, and their layout changes only with the format version."""

import io
import json
import pickle
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mapie_uacqr
from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    FromColumns,
    MapieQuantileRegressor,
    MultiOutputConformalRegressor,
    QuantileForestEnsemble,
    ResidualEnsemble,
    UACQRPScore,
    audit_coverage,
    compare_methods,
)
from mapie_uacqr.data.column_types.vectors import Vector
from mapie_uacqr.ensembles.error_model.adjacent import AdjacentRows, UnseenValues
from mapie_uacqr.ensembles.error_model.scale import LinearFactor
from mapie_uacqr.ensembles.point_models.packed_trees import PackedTrees
from mapie_uacqr.ensembles.residuals.default_models import RidgeModels
from mapie_uacqr.methods.registry import Auto
from mapie_uacqr.models.cloning import _PrivateDirectory
from mapie_uacqr.models.outputs import InterpolatedQuantile, SortedOutputs
from mapie_uacqr.storage import format as storage
from tests.ensembles.test_protocol import Own
from tests.helpers import (
    AWKWARD,
    DATA,
    ENSEMBLES,
    HAS_TORCH,
    METHODS,
    boosting,
    calibrated,
    catboost,
    forest,
    make_data,
    messy,
    patients,
    run_python,
)
from tests.scores.test_inside_mapie import FITTED, split

LAYOUT = Path(__file__).with_name(f"format_{storage.FORMAT_VERSION}.json")
NOT_OURS = {"_format_version", *(vars(import_module("torch").nn.Module()) if HAS_TORCH else ())}
#: Attributes that a class inherits from a library. They vary with its version, so are not pinned.
INHERITED = {"BaggedTrees": set(vars(ExtraTreesRegressor()))}
#: The stable names of the classes that need torch.
NETWORKS = {
    *mapie_uacqr._NETWORKS,
    "Batches",
    "LeanNet",
    "PointLoss",
    "PointNet",
    "TrainedModule",
    "WithoutWeights",
}
PREDICT = """
import pickle, sys
models = pickle.load(open(sys.argv[1], "rb"))
results = [getattr(model, "predict_interval", model.predict)(X)[1] for model, X in models]
pickle.dump(results, open(sys.argv[1], "wb"))
"""


@pytest.fixture(scope="module")
def models():
    """Return pairs of a calibrated model and rows to predict, for every regressor and ensemble."""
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
    visits = patients(40, 3, 0)
    found.append(
        MapieQuantileRegressor(forest(), "cqr").fit(
            visits.X[:, :3], visits.y, clusters=visits.clusters
        )
    )
    logged = TransformedTargetRegressor(Ridge(), func=np.arcsinh, inverse_func=np.sinh)
    both = [boosting(alpha=q).fit(DATA.X, DATA.y) for q in (0.05, 0.95, 0.5)]
    trained = [
        clone(logged).fit(DATA.X, DATA.y),
        both,
        catboost(loss_function="MultiQuantile:alpha=0.1,0.9").fit(DATA.X, DATA.y),
    ]
    found += [calibrated(boosting()).update(*DATA[4:]), calibrated(logged, y_range=(-20, 20))]
    found += [calibrated(model, prefit=True) for model in trained]
    if HAS_TORCH:
        linear = import_module("torch").nn.Linear(3, 1)
        net = import_module("skorch").NeuralNetRegressor(linear, max_epochs=1)
        found += [
            calibrated(ResidualEnsemble(net, n_folds=2, n_estimators=5)),
            calibrated(linear, prefit=True),
        ]
    table = make_data().map(lambda X: messy(X).assign(wait=pd.to_timedelta(X[:, 1], "h")))
    return [
        *((model, DATA.X_test) for model in found),
        (calibrated(ENSEMBLES["default residual"](), data=table), table.X_test),
        (calibrated(boosting(), data=AWKWARD["ratings"]), AWKWARD["ratings"].X_test[:60]),
    ]


@pytest.mark.slow
def test_a_fresh_process_gives_identical_intervals(models, tmp_path):
    expected = [getattr(model, "predict_interval", model.predict)(X)[1] for model, X in models]
    (path := tmp_path / "models").write_bytes(pickle.dumps(models))
    run_python("-c", PREDICT, path)
    np.testing.assert_array_equal(pickle.loads(path.read_bytes()), expected)


def test_a_newer_format_is_refused_before_its_parts_are_read(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        stored = pickle.dumps(calibrated(forest())).replace(b"LeafTable", b"NewerKind")
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade mapie-uacqr"):
        pickle.loads(stored)


def layout_of(value):
    """Return the stored attribute names of each of our classes in `value`, by its stable name."""
    layout = {}

    class Recorder(pickle.Pickler):
        def reducer_override(self, part):
            owner = part if isinstance(part, type) else type(part)
            assert not isinstance(getattr(part, "__self__", None), storage.Named), part
            if owner.__module__.startswith("mapie_uacqr"):
                fields = layout.setdefault(storage._names[owner], set())
                if isinstance(part, storage.Stored) and not hasattr(part, "module_"):
                    # skorch networks are skipped, because skorch defines their state.
                    fields |= set(part.__getstate__()) - NOT_OURS
                    fields -= INHERITED.get(storage._names[owner], set())
            return NotImplemented

    Recorder(io.BytesIO()).dump(value)
    return {name: sorted(fields) for name, fields in sorted(layout.items())}


def network_parts():
    """Return a network's criterion and callback, for `layout_of` to inspect.

    skorch pickles them separately, so `layout_of` does not find them inside a network.
    """
    if not HAS_TORCH:
        return None
    modules, training = (
        import_module(f"mapie_uacqr.ensembles.networks.{name}") for name in ("modules", "training")
    )
    return modules.PointLoss(mapie_uacqr.PinballLoss()), training._WithoutWeights(None)


@pytest.fixture(scope="module")
def everything(models):
    """Return objects that together contain an instance of every class that can be stored."""
    frames = DATA.map(lambda X: pd.DataFrame(X, columns=list("abc")))
    estimators = [
        *(make() for make in ENSEMBLES.values()),
        make_pipeline(StandardScaler(), ENSEMBLES["linear"]()),
    ]
    named = [calibrated(estimator, data=frames) for estimator in estimators]
    logged = TransformedTargetRegressor(Ridge(), transformer=StandardScaler()).fit(DATA.X, DATA.X)
    for model, X in models:
        model.score(X, np.zeros(len(X)))
    return (
        models,
        named[0].decompose_width(frames.X_test),
        named[0].estimators_,
        calibrated(boosting()).ensemble_.estimators_[0],
        ENSEMBLES["default residual"]().fit(DATA.X, DATA.y).estimators_,
        # A blend keeps the next two kinds of model only if they get a positive weight.
        RidgeModels(np.zeros((2, 2))),
        PackedTrees(*np.zeros((5, 1))),
        Vector(3),
        LinearFactor(0, 0.0, 1.0, 1.0),
        AdjacentRows(0, *np.zeros((3, 4), dtype=np.float32), radius=1.0, n_adjacent=3),
        UnseenValues(0, np.zeros(4, dtype=np.float32), np.zeros(4, dtype=bool), 0.0, 1.0),
        MultiOutputConformalRegressor(forest())
        .fit(DATA.X, DATA.X)
        .conformalize(DATA.X_test, DATA.X_test),
        MultiOutputConformalRegressor(logged, prefit=True, method="cqr").conformalize(
            *[DATA.X] * 2
        ),
        FromColumns(0),
        calibrated(None, "auto"),
        calibrated(),
        Auto(),
        calibrated(BayesianRidge().fit(DATA.X, DATA.y), "uacqr-s", prefit=True),
        calibrated(ResidualEnsemble(BayesianRidge(), n_folds=2, n_estimators=5)),
        ConformalizedQuantileRegressor(FromColumns(0, std=1), 0.9, True, "cqr").conformalize(
            DATA.X[:40] ** 2, DATA.y[:40]
        ),
        InterpolatedQuantile(SortedOutputs(None), [0, 1], 0.5),
        network_parts(),
        _PrivateDirectory(),
        audit_coverage(np.tile([-1, 1], (150, 1)), DATA.X, 9 * DATA.X[:, 0].clip(0))[
            "rule"
        ].tolist(),
        compare_methods(DATA.X, DATA.y, forest(), n_repeats=1, verbose=0),
        [getattr(mapie_uacqr, name)() for name in mapie_uacqr.__all__ if name.endswith("Score")],
        named,
        calibrated(Own()),
        ConformalizedQuantileRegressor(Overriding(forest())).fit(DATA.X, DATA.y),
        calibrated(boosting(), "cqr", frames),
        split(FITTED, UACQRPScore(ensemble=FITTED)),
    )


def test_the_stored_attributes_match_the_pinned_layout(everything):
    """If this fails, pickles that users hold may no longer load: see docs/contributing.md."""
    found, pinned = layout_of(everything), json.loads(LAYOUT.read_text())
    assert found == {name: pinned.get(name) for name in found}
    current = {name for name, cls in storage._classes.items() if ".legacy." not in cls.__module__}
    assert not current - set(pinned)
    assert set(pinned) - set(found) <= (set() if HAS_TORCH else NETWORKS)


def test_pickles_name_only_the_entry_point_module(everything):
    stored = pickle.dumps(everything)
    assert set(re.findall(rb"mapie_uacqr[a-z_.]*", stored)) == {b"mapie_uacqr._storage"}


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_score_class_and_a_users_subclass_load_in_every_protocol(protocol):
    model = calibrated(Subclass(forest()), UACQRPScore)
    loaded = pickle.loads(pickle.dumps(model, protocol))
    assert (loaded.method, type(loaded.ensemble_)) == (UACQRPScore, Subclass)
    assert loaded.score(DATA.X_test, DATA.y_test) == model.score(DATA.X_test, DATA.y_test)


class Subclass(QuantileForestEnsemble):
    pass


class Overriding(QuantileForestEnsemble):
    def predict(self, X):
        return super().predict(X) + 1


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        (b"Groups", b"Grxups", "unknown class 'Grxups'"),
        (b"sizes", b"sxzes", r"Groups lacks \['sizes'\]"),
        (b"confidence_level", b"confidenxe_level", "lacks .*confidence_level"),
        (b"K\x06\x8c", b"K\x00\x8c", "format version is 0"),
    ],
)
def test_a_damaged_pickle_is_reported_as_damaged(good, bad, message):
    stored = pickle.dumps(calibrated(forest()))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        pickle.loads(stored.replace(good, bad, 1))
