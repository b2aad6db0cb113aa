"""Test `register` and `unregister`, which add and remove our regressors in MAPIE's namespace."""

import pickle

import mapie.regression
import numpy as np
import pytest

import mapie_uacqr
from tests.helpers import DATA, forest, intervals, run_python


@pytest.fixture
def original_namespace():
    yield dict(vars(mapie.regression))
    mapie_uacqr.unregister()


def test_registration_is_explicit_idempotent_and_reversible(original_namespace):
    assert not any(
        getattr(v, "__module__", "").startswith("mapie_uacqr") for v in original_namespace.values()
    )
    mapie_uacqr.register()
    mapie_uacqr.register()
    from mapie.regression import ConformalizedQuantileRegressor

    model = ConformalizedQuantileRegressor(forest(), method="uacqr-p").fit(DATA.X, DATA.y)
    _, y_pis = model.conformalize(DATA.X_calib, DATA.y_calib).predict_interval(DATA.X_test)
    np.testing.assert_array_equal(y_pis, intervals(forest()))
    mapie_uacqr.unregister()
    mapie_uacqr.unregister()
    assert vars(mapie.regression) == original_namespace


@pytest.mark.slow
def test_pickles_do_not_depend_on_registration(original_namespace, tmp_path):
    original = (
        original_namespace.get("MapieQuantileRegressor")
        or original_namespace["ConformalizedQuantileRegressor"]
    )
    mapie_uacqr.register()
    assert type(pickle.loads(pickle.dumps(original()))) is original
    model = mapie.regression.MapieQuantileRegressor(forest(), "uacqr-p").fit(DATA.X, DATA.y)
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).predict([[0, 0, 0]]))"
    assert run_python("-c", code, tmp_path / "model").strip() == str(model.predict([[0, 0, 0]]))
