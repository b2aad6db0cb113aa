"""Properties that every built-in ensemble must have."""

import pickle
import warnings

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mapie_uacqr import BootstrapEnsemble, DCPScore
from tests.helpers import (
    DATA,
    ENSEMBLES,
    SCORES,
    covers,
    fitted_once,
    ignore_crossing,
    intervals,
    make_data,
    widths,
)

QUANTILES = [0.95, 0.05]


@pytest.fixture(params=ENSEMBLES)
def name(request):
    return request.param


@pytest.fixture
def ensemble(name):
    return ENSEMBLES[name]()


def outputs(ensemble, X=DATA.X_test):
    methods = ensemble.predict_quantiles, ensemble.predict_members
    return ensemble.predict(X), *(method(X, QUANTILES) for method in methods)


def assert_same(first, second):
    for one, other in zip(outputs(first), outputs(second), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("n_rows", [0, 1, 7])
def test_output_shapes_keep_axes_of_length_one(name, n_rows):
    ensemble = fitted_once(name)
    point, baseline, members = outputs(ensemble, DATA.X_test[:n_rows])
    assert (point.shape, baseline.shape, members.shape[:2]) == ((n_rows,), *[(n_rows, 2)] * 2)
    assert members.shape[2] > 1
    assert ensemble.predict_quantiles(DATA.X_test[:n_rows], [0.5]).shape == (n_rows, 1)


def test_quantiles_come_in_the_order_asked_and_members_differ(name):
    _, baseline, members = outputs(fitted_once(name))
    assert (baseline[:, 0] > baseline[:, 1]).mean() > 0.9
    assert (members[:, 0] > members[:, 1]).mean() > 0.8
    assert members.std(axis=2).mean() > 0


def test_clones_refits_and_pickles_agree(ensemble):
    ensemble.fit(DATA.X, DATA.y)
    with pytest.raises(NotFittedError):
        clone(ensemble).predict(DATA.X_test)
    assert_same(
        ensemble, clone(ensemble).fit(DATA.X_calib[:, :2], DATA.y_calib).fit(DATA.X, DATA.y)
    )
    assert_same(ensemble, pickle.loads(pickle.dumps(ensemble)))
    other = clone(ensemble).set_params(random_state=1).fit(DATA.X, DATA.y)
    assert not np.array_equal(outputs(other)[2], outputs(ensemble)[2])


@ignore_crossing
@pytest.mark.slow
def test_intervals_do_not_depend_on_n_jobs(ensemble):
    data = make_data(n_test=1500)
    found = intervals(ensemble, "uacqr-s", data, n_jobs=2)
    np.testing.assert_allclose(found, intervals(ensemble, "uacqr-s", data), rtol=1e-12, atol=1e-12)


@ignore_crossing
@pytest.mark.parametrize("method", SCORES, ids=str)
def test_every_method_reaches_nominal_coverage_with_informative_intervals(name, method):
    """With 2,000 calibration and 2,000 test rows, coverage has a standard error of 0.0095."""
    data = make_data(n_calib=2000, n_test=2000)
    if method == "dcp":  # DCP needs an ensemble fitted for its own grid of quantile levels.
        y_pis = intervals(ENSEMBLES[name](), DCPScore([0.02, 0.1, 0.5]), data, randomized=True)
    else:
        y_pis = intervals(fitted_once(name), method, data, prefit=True, randomized=True)
    assert covers(y_pis, data.y_test).mean() == pytest.approx(0.9, abs=0.035)
    # The true conditional intervals have a mean width of 3.9. The marginal 5% and 95% quantiles of
    # y, which ignore X, are 8.5 apart.
    assert widths(y_pis).mean() < np.ptp(np.quantile(data.y_test, [0.05, 0.95]))


def test_weights_shift_the_fit_towards_their_rows(ensemble):
    high = np.arange(len(DATA.y)) % 2 == 0
    y = DATA.y + 10 * high
    up, down = (clone(ensemble).fit(DATA.X, y, np.where(h, 1, 0.001)) for h in (high, ~high))
    assert np.mean(up.predict(DATA.X_test) - down.predict(DATA.X_test)) > 3


def test_a_pipeline_gives_the_same_intervals_as_transforming_first(ensemble):
    scaled = DATA.map(StandardScaler().fit(DATA.X).transform)
    pipeline = make_pipeline(StandardScaler(), ensemble)
    expected = intervals(ensemble, "uacqr-s", scaled)
    np.testing.assert_allclose(intervals(pipeline, "uacqr-s"), expected)
    np.testing.assert_allclose(
        intervals(pipeline.fit(DATA.X, DATA.y), "uacqr-s", prefit=True), expected
    )


def test_a_failed_fit_keeps_the_previous_fit(ensemble):
    before = pickle.loads(pickle.dumps(ensemble.fit(DATA.X, DATA.y)))
    with pytest.raises(ValueError, match="inf"):
        ensemble.fit(np.full((40, 5), np.inf), np.arange(40))
    assert_same(ensemble, before)


@pytest.mark.skipif(sklearn.__version__.startswith("1.5."), reason="the checks changed in 1.6")
@pytest.mark.usefixtures("small_defaults")
@pytest.mark.slow
def test_scikit_learns_estimator_checks_pass(ensemble):
    for name in {"n_estimators", "estimator__n_estimators"} & set(ensemble.get_params()):
        ensemble.set_params(**{name: 4})
    reason = "as in scikit-learn's forests, resampling makes weights differ from repeated rows"
    exempt = {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }
    if "max_epochs" in ensemble.get_params():
        ensemble.set_params(max_epochs=25)
    if isinstance(ensemble, BootstrapEnsemble):
        ensemble.set_params(n_members=2, quantiles=[0.5])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(ensemble, expected_failed_checks=exempt, on_fail=None)
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
