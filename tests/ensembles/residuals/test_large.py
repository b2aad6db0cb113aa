"""The handling of large tables, tested on small ones by lowering the row limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.conformal import trained
from mapie_uacqr.conformal.cross import fitting
from mapie_uacqr.data.rows.splitter import Fold
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees
from mapie_uacqr.ensembles.point_models import boosting
from mapie_uacqr.ensembles.residuals import default_models
from mapie_uacqr.utils import jobs
from tests.helpers import DATA, calibrated, covers, forest, generator, intervals, make_data, widths

LARGE = make_data(12_000, 3000, 3000)


def limited(max_samples=500):
    return ResidualEnsemble(
        Ridge(), n_folds=2, n_estimators=20, max_samples=max_samples, random_state=0
    )


@pytest.mark.slow
def test_max_samples_bounds_the_pickle_size_and_none_lifts_the_bound():
    def size(n_rows, max_samples):
        fitted = limited(max_samples).fit(LARGE.X[:n_rows], LARGE.y[:n_rows])
        return len(pickle.dumps(fitted)) - fitted.seen_rows.hashes.nbytes

    assert size(12_000, 500) < 1.1 * size(6000, 500) < 0.3 * size(12_000, None)
    with pytest.raises(ValueError, match="max_samples"):
        limited(0.5).fit(DATA.X, DATA.y)


def test_subsampling_favours_large_residuals_and_the_weights_remove_the_bias():
    sizes = generator(0).exponential(size=12_000)
    trees = BaggedTrees(60, min_samples_leaf=200, bootstrap=True, max_samples=1200, random_state=0)
    trees.grow(Sample(LARGE.X, sizes), error_sizes=sizes)
    counts = np.array([trees.counts(position) for position in range(60)])
    is_large = sizes > np.quantile(sizes, 0.98)
    assert (counts[:, is_large] > 0).mean() > 8 * (counts[:, ~is_large] > 0).mean()
    assert counts[:, is_large].mean() == pytest.approx(counts[:, ~is_large].mean(), rel=0.06)
    assert not counts[trees.unseen()].any()


def test_subsampled_split_and_out_of_bag_intervals_cover_and_adapt_to_the_noise():
    cross = CrossConformalizedQuantileRegressor(limited(), 0.9, "uacqr-p", "base", "oob")
    assert cross.fit(LARGE.X, LARGE.y).n_calib_samples == pytest.approx(5000, abs=5)
    for model in (cross, calibrated(limited(), data=LARGE)):
        _, y_pis = pickle.loads(pickle.dumps(model)).predict_interval(LARGE.X_test)
        assert covers(y_pis, LARGE.y_test).mean() > 0.88
        assert np.abs(widths(y_pis) / (3.29 * (1.2 + 0.5 * LARGE.X_test[:, 1])) - 1).mean() < 0.25


def test_rows_that_a_prefit_models_residual_forest_does_not_need_set_the_threshold(monkeypatch):
    monkeypatch.setattr(trained, "MAX_SAMPLES", 30)
    assert calibrated(Ridge().fit(*DATA[:2]), data=LARGE, prefit=True).n_calib_samples == 2700


def test_fit_warns_that_the_plus_method_is_slow_on_many_rows(monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_ROWS_FOR_PLUS", 100)
    model = CrossConformalizedQuantileRegressor(forest(), conformity_score="uacqr-p", cv="oob")
    with pytest.warns(UACQRWarning, match="will be slow.*method='base'"):
        model.fit(DATA.X, DATA.y)
    model.set_params(method="base").fit(DATA.X, DATA.y)


@pytest.mark.parametrize(
    ("estimator", "first"),
    [(forest(), "Trees"), (ResidualEnsemble(n_folds=2, n_estimators=5), "Held-out points")],
    ids=["forest", "residual"],
)
def test_every_long_phase_shows_progress_and_no_result_changes(
    estimator, first, monkeypatch, capsys
):
    monkeypatch.setattr(jobs, "_PROGRESS_DELAY_SECONDS", 0)
    quiet = intervals(estimator)
    assert not capsys.readouterr().err
    np.testing.assert_array_equal(intervals(estimator, verbose=1), quiet)
    shown = capsys.readouterr().err
    assert [
        t for t in (first, "Trees", "Leaves", "Calibration", "Prediction") if t not in shown
    ] == []


@pytest.mark.parametrize(("frequency", "grows"), [(4.0, True), (0.0, False)])
def test_boosting_grows_only_while_the_held_out_error_falls(frequency, grows, monkeypatch):
    monkeypatch.setattr(boosting, "_LEAVES", (6, 18, 54))
    monkeypatch.setattr(boosting, "_ROWS_PER_LEAF", 100)
    monkeypatch.setattr(boosting, "_ROUNDS", (20, 20))
    X, noise = LARGE.X[:3000], generator(0).normal(size=3000)
    sample = Sample(X, np.sin(frequency * X[:, 0] * X[:, 1]) + 0.1 * noise)
    size = boosting.best_size(sample, Fold(np.arange(2000), np.arange(2000, 3000)), 0)
    assert size.leaves == (18 if grows else 6)
    assert (size.rounds > 15) == grows


def test_a_pickle_keeps_every_field_of_the_trees_in_fewer_bytes():
    trees = BaggedTrees(3, bootstrap=True, random_state=0).grow(Sample(DATA.X, DATA.y))
    stored = pickle.dumps(trees)
    assert len(stored) < 0.6 * len(pickle.dumps(trees.estimators_))
    for found, tree in zip(pickle.loads(stored).estimators_, trees.estimators_, strict=True):
        np.testing.assert_equal(found.tree_.__getstate__(), tree.tree_.__getstate__())


@pytest.mark.parametrize("limit", [149, 150])
def test_boosting_finds_a_category_with_and_without_its_indicator(limit, monkeypatch):
    monkeypatch.setattr(default_models, "_ROWS_PER_TREE", limit)
    monkeypatch.setattr("mapie_uacqr.ensembles.residuals.ensemble._MIN_BLEND_WEIGHT", 0)
    X = pd.DataFrame({"kind": np.where(DATA.X[:, 0] > 0, "up", "down"), "x": DATA.X[:, 1]})
    y = np.where(DATA.X[:, 0] > 0, 3, -3) * (1 + np.sign(X["x"]))
    ensemble = ResidualEnsemble(n_folds=2, n_estimators=5, random_state=0).fit(X, y)
    (trees,) = (each for each in ensemble.estimators_[0] if "boosting" in repr(each))
    assert np.abs(trees.predict(X) - y).mean() < 1
