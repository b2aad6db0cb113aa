"""The multi-output regressor's marginal intervals and its simultaneous band."""

import pickle
from copy import copy, deepcopy
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapie_uacqr import (
    FromColumns,
    MultiOutputConformalRegressor,
    QuantileForestEnsemble,
    UACQRWarning,
)
from mapie_uacqr.regressors.lifecycle import state_of
from tests.helpers import (
    Data,
    boosting,
    forest,
    generator,
    ignore_misses,
    intervals,
    mean_over_seeds,
    needs_torch,
)

pytestmark = pytest.mark.usefixtures("small_defaults")


def draw(n_rows, rng):
    """Return two features and three targets, which are the steps of a random walk."""
    X = rng.normal(size=(n_rows, 2))
    return X, X[:, :1] + rng.normal(size=(n_rows, 3)).cumsum(axis=1)


RNG = generator(0)
STEPS = Data(*draw(200, RNG), *draw(400, RNG), *draw(3000, RNG))
NEW = STEPS.X_test[:20]


def several(estimator, method="uacqr-p", data=STEPS, **settings):
    model = MultiOutputConformalRegressor(
        estimator, method=method, **{"random_state": 0} | settings
    )
    return (model if model.prefit else model.fit(*data[:2])).conformalize(*data[2:4])


@cache
def forest_model():
    return several(forest())


def inside(Y_pis, Y):
    return (Y_pis[:, :, 0, 0] <= Y) & (Y_pis[:, :, 1, 0] >= Y)


def band(model, X=NEW, **options):
    return model.predict_interval(X, joint=True, **options)[1]


@pytest.mark.parametrize("method", ["quantile", "uacqr-p"])
def test_each_target_gets_what_its_own_regressor_gives(method):
    model = several(forest(), method, confidence_level=[0.9, 0.5], n_jobs=2)
    Y_pred, Y_pis = model.predict_interval(STEPS.X_test)
    assert Y_pis.shape == (3000, 3, 2, 2)
    np.testing.assert_array_equal(Y_pred, model.predict(STEPS.X_test))
    second = STEPS.map(target=lambda Y: Y[:, 1])
    np.testing.assert_array_equal(
        Y_pis[:, 1], intervals(forest(), method, second, confidence_level=[0.9, 0.5])
    )
    assert (np.diff(np.ptp(band(model), axis=2)) < 0).all()


@pytest.mark.parametrize(("estimator", "method"), [(forest(), "uacqr-p"), (boosting(), "quantile")])
@pytest.mark.slow
def test_the_band_covers_with_19_calibration_rows(estimator, method):
    """Each group is one trial with 19 rows. Bonferroni's correction would need 29 rows."""
    rng, trials = generator(1), np.arange(7600) // 19
    model = several(estimator, method).conformalize(*draw(7600, rng), groups=trials)
    X, Y = draw(7600, rng)
    per_trial = inside(band(model, X, groups=trials), Y).all(axis=1).reshape(400, 19).mean(axis=1)
    assert 0.9 - 4 * per_trial.std() / 20 <= per_trial.mean() < 0.95


@pytest.mark.slow
def test_the_band_lies_inside_bonferronis():
    def ratio(seed):
        calibration, model = draw(400, generator(1 + seed)), copy(forest_model())
        ours = np.ptp(band(model.conformalize(*calibration)), axis=2)
        model.set_params(confidence_level=1 - 0.1 / 3).conformalize(*calibration)
        ratios = ours / np.ptp(model.predict_interval(NEW)[1], axis=2)
        assert ratios.max() <= 1
        return ratios.mean()

    assert mean_over_seeds(ratio, n_seeds=16) < 0.95


@pytest.mark.slow
def test_the_band_holds_each_targets_own_intervals():
    counts = STEPS.map(target=lambda Y: np.round(np.exp(Y / 2)))
    model = several(Ridge(), "uacqr-s", counts)
    joint, marginal = band(model, STEPS.X_test), model.predict_interval(STEPS.X_test)[1]
    assert (joint[:, :, 0] <= marginal[:, :, 0]).all()
    assert (joint[:, :, 1] >= marginal[:, :, 1]).all()


def test_the_band_is_finite_on_rows_too_few_for_a_threshold_at_each_end():
    few = STEPS._replace(X_calib=STEPS.X_calib[:9], y_calib=STEPS.y_calib[:9])
    assert np.isfinite(band(several(forest(), "quantile", few))).all()


def test_a_multi_output_wrapper_at_the_end_of_a_pipeline_is_unwrapped():
    given = make_pipeline(StandardScaler(), MultiOutputRegressor(forest()))
    plain = make_pipeline(StandardScaler(), forest())
    np.testing.assert_array_equal(band(several(given)), band(several(plain)))
    assert isinstance(given[-1], MultiOutputRegressor)


@pytest.mark.parametrize("method", ["cqr", "uacqr-s"])
def test_the_units_of_one_target_change_only_its_own_band(method):
    few, units = (
        STEPS._replace(X_calib=STEPS.X_calib[:15], y_calib=STEPS.y_calib[:15]),
        np.array([1, 1024, 1]),
    )
    plain, scaled = (
        band(several(forest(), method, d)) for d in (few, few.map(target=lambda Y: Y * units))
    )
    np.testing.assert_allclose(scaled / units[:, None, None], plain)


@pytest.mark.slow
def test_trained_models_of_every_shape_agree():
    X, Y = STEPS[:2]
    each = [Ridge().fit(X, y) for y in Y.T]
    first, *others = (
        several(model, prefit=True)
        for model in (each, Ridge().fit(X, Y), MultiOutputRegressor(Ridge()).fit(X, Y))
    )
    for other in others:
        np.testing.assert_allclose(band(other), band(first))
    assert inside(band(first, STEPS.X_test), STEPS.y_test).all(axis=1).mean() == pytest.approx(
        0.9, abs=0.05
    )


def test_the_band_is_calibrated_on_rows_that_fitted_no_error_model():
    X, Y = STEPS[:2]
    models = [
        QuantileForestEnsemble(forest()).fit(X, Y[:, 0]),
        *(Ridge().fit(X, y) for y in Y.T[1:]),
    ]
    model = several(models, prefit=True, random_state=None)
    assert [each.n_calib_samples for each in model.regressors_] == [400, 200, 200]
    # The band's scores use other quantiles, so on the same rows they are correlated with each
    # target's own scores, but not equal to them.
    for at in (1, 2):
        own = model.regressors_[at].conformity_scores_[2]
        assert np.corrcoef(model._state.joint.levels(0)[0].two_sided_scores[:, at], own)[0, 1] > 0.4


@needs_torch
def test_a_torch_module_with_an_output_per_target_gives_a_finite_band():
    import torch

    torch.manual_seed(0)
    assert np.isfinite(band(several(torch.nn.Linear(2, 3), prefit=True))).all()


def test_the_band_respects_clusters_and_each_targets_range():
    copies = np.repeat(np.arange(400), 1 + np.arange(400) % 2)
    model = copy(forest_model()).conformalize(
        STEPS.X_calib[copies], STEPS.y_calib[copies], clusters=copies
    )
    np.testing.assert_array_equal(band(model), band(forest_model()))
    positive = STEPS.map(target=lambda Y: np.column_stack([np.abs(Y[:, 0]), Y[:, 1]]))
    lowest = band(several(forest(), "cqr", positive, y_range=[(0, None), None])).min(axis=(0, 2, 3))
    assert lowest[1] < 0 <= lowest[0]


def test_frames_dask_and_pickles_give_the_same_band():
    named = STEPS.map(
        lambda X: pd.DataFrame(X, columns=["a", "b"]),
        lambda Y: pd.DataFrame(Y, columns=list("xyz")),
    )
    model, X = pickle.loads(pickle.dumps(several(forest(), data=named))), named.X_test[5:25]
    frame = model.predict_frame(X, joint=True)
    assert list(frame)[3:6] == ["y_prediction", "y_lower_0.9", "y_upper_0.9"]
    assert frame.index.equals(X.index)
    assert list(model.feature_names_in_) == ["a", "b"]
    np.testing.assert_array_equal(
        frame["z_upper_0.9"], band(forest_model(), X.to_numpy())[:, 2, 1, 0]
    )
    np.testing.assert_array_equal(band(model, dd.from_pandas(X, 2)).compute(), band(model, X))


def test_update_gives_each_target_its_known_rows():
    X, Y = STEPS.X_test[:6], STEPS.y_test[:6].copy()
    Y[4:, 1], Y[:, 2] = np.nan, np.nan
    model = copy(forest_model()).update(X, Y)
    assert [each.n_calib_samples for each in model.regressors_] == [406, 404, 400]
    marginal = copy(forest_model().regressors_[1]).update(X[:4], Y[:4, 1])
    np.testing.assert_array_equal(
        model.predict_interval(NEW)[1][:, 1], marginal.predict_interval(NEW)[1]
    )
    # No row was complete, so the band has no new scores. Only the targets that were known get a
    # location-scale adjustment.
    np.testing.assert_array_equal(band(model)[:, 2], band(forest_model())[:, 2])
    unadjusted = copy(forest_model()).update(X, Y, gamma=0)
    np.testing.assert_array_equal(band(unadjusted), band(forest_model()))


@ignore_misses
@pytest.mark.parametrize("is_refitted", [False, True])
def test_the_band_is_updated_with_the_complete_rows_and_its_own_ensembles(is_refitted):
    X, Y = STEPS.X_test[:90], 1.3 * STEPS.y_test[:90]
    Y[::3, 0], Y[::5, 1] = np.nan, np.nan
    is_complete, model = ~np.isnan(Y).any(axis=1), deepcopy(forest_model())
    expected = state_of(copy(model).update(X[is_complete], Y[is_complete], gamma=0)).joint.scores
    if is_refitted:
        model.regressors_[2].fit(STEPS.X[:50], STEPS.y[:50, 2])
        model.regressors_[2].conformalize(STEPS.X_calib, STEPS.y_calib[:, 2])
    found = state_of(model.update(X, Y, gamma=0)).joint.scores
    assert len(found.upper) == 400 + is_complete.sum()
    np.testing.assert_allclose([found.lower, found.upper], [expected.lower, expected.upper])


@ignore_misses
@pytest.mark.slow
def test_updates_restore_the_bands_coverage_after_a_drift():
    model, X, Y = copy(forest_model()), STEPS.X_test, STEPS.y_test * [1, 1, 2]
    assert inside(band(model, X), Y).all(axis=1).mean() < 0.75
    for rows in np.split(np.arange(1500), 15):
        model.update(X[rows], Y[rows])
    assert inside(band(model, X[1500:]), Y[1500:]).all(axis=1).mean() == pytest.approx(
        0.9, abs=0.04
    )


def test_a_call_that_fails_leaves_the_model_as_it_was():
    model = several(forest(), y_range=[None, None, (-50, 50)])
    before = band(model), model.predict_interval(NEW)[1]
    for call in (model.fit, model.conformalize, model.update):
        with pytest.raises(ValueError, match="outside y_range"):
            call(STEPS.X_test[:99], STEPS.y_test[:99] + np.array([3, 3, 99]))
    np.testing.assert_array_equal((band(model), model.predict_interval(NEW)[1]), before)


def test_calls_out_of_order_raise_and_changed_settings_warn():
    with pytest.raises(NotFittedError, match="call fit"):
        clone(forest_model()).conformalize(*STEPS[2:4])
    with pytest.raises(NotFittedError, match="call conformalize"):
        clone(forest_model()).fit(*STEPS[:2]).predict(NEW)
    with pytest.warns(UACQRWarning, match="confidence_level changed"):
        copy(forest_model()).set_params(confidence_level=0.5).predict(NEW)
    with pytest.raises(ValueError, match="The target 2 contains NaN"):
        copy(forest_model()).conformalize(STEPS.X_calib, STEPS.y_calib * [1, 1, np.nan])


def test_the_quantiles_of_one_forecast_are_not_read_as_three_targets():
    made = STEPS.map(lambda X: X[:, :1] + [0, -2, 2])
    with pytest.raises(ValueError, match="serves 1 target"):
        several(FromColumns(0, lower=1, upper=2), data=made, prefit=True)


@pytest.mark.slow
def test_learned_floors_of_many_targets_do_not_erode_the_bands_coverage():
    """Each of 30 targets is negative in 1% of rows. A floor on each would give coverage 0.7."""
    rng, coverages = generator(3), []
    for _ in range(6):
        X = np.full((540, 1), 2.3)
        Y = X + rng.normal(size=(540, 30))
        with pytest.warns(UACQRWarning, match="too few to learn"):
            model = several([FromColumns(0)] * 30, data=(0, 0, X[:40], Y[:40]), prefit=True)
        coverages.append(inside(band(model, X[40:]), Y[40:]).all(axis=1).mean())
    assert np.mean(coverages) > 0.9 - 4 * np.sqrt(0.9 * 0.1 / 40 / 6)


def test_the_band_keeps_the_limits_of_counts_beside_a_target_without_any():
    mixed = STEPS.map(target=lambda Y: np.column_stack([np.round(Y[:, 0]).clip(0), Y[:, 1]]))
    counts = band(several(Ridge(), data=mixed))[:, 0]
    assert counts.min() == 0
    np.testing.assert_array_equal(counts, np.round(counts))


@ignore_misses
@pytest.mark.slow
def test_after_a_jump_the_band_widens_at_that_end_alone():
    model, X, Y = copy(forest_model()), STEPS.X_test, STEPS.y_test + 12
    for rows in np.split(np.arange(1000), 20):
        model.update(X[rows], Y[rows])
    joint, marginal = band(model, X[1000:]), model.predict_interval(X[1000:])[1]
    assert (marginal[:, :, 0] - joint[:, :, 0]).mean() < 3
    assert inside(joint, Y[1000:]).all(axis=1).mean() > 0.8
