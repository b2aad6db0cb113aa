"""`method="auto"`: held-out rows choose the method, and other rows set its threshold."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    MultiOutputConformalRegressor,
    compare_methods,
)
from tests.helpers import Tabulated, calibrated, covers, forest, generator, make_data, row_numbers

pytestmark = pytest.mark.usefixtures("small_defaults")
DATA = make_data(300, 300, 50)


def tabulated(n_rows, disagreement, seed=0):
    """Return an ensemble of too narrow members around zero, which disagree by this much."""
    centres = disagreement[:, None] * generator(seed).normal(size=(n_rows, 20))
    return Tabulated(centres - centres.mean(axis=1, keepdims=True), np.full((n_rows, 20), 0.2))


def auto(ensemble, level=0.9):
    return ConformalizedQuantileRegressor(ensemble, level, True, "auto", random_state=0)


@pytest.mark.parametrize("is_informative", [True, False])
def test_uacqr_wins_exactly_where_the_disagreement_predicts_the_errors(is_informative):
    rng, X = generator(1), row_numbers(0, 1500)
    disagreement = rng.choice([0.2, 3.0], 1500)
    y = rng.normal(size=1500) * (disagreement if is_informative else 1)
    model = auto(tabulated(1500, disagreement)).conformalize(X, y)
    assert model.method_.startswith("uacqr") == is_informative
    table = model.method_scores_
    assert list(table.index) == ["uacqr-p", "uacqr-s", "cqr"]
    assert table["interval_score"].idxmin() == model.method_
    assert (table["n_rows"].iloc[0], model.n_calib_samples) == (500, 1000)


@pytest.mark.slow
def test_no_row_both_chooses_the_method_and_sets_the_threshold():
    rng, X = generator(2), row_numbers(0, 150)
    ensemble, y = tabulated(150, rng.uniform(0.2, 2, 150)), rng.normal(size=150)
    model = auto(ensemble).conformalize(X, y)
    chooses = [
        not auto(ensemble)
        .conformalize(X, y + 50.0 * (X[:, 0] == row))
        .method_scores_.equals(model.method_scores_)
        for row in range(150)
    ]
    others = np.flatnonzero(~np.array(chooses))
    assert len(others) == 100
    plain = auto(ensemble).set_params(method=model.method_).conformalize(X[others], y[others])
    np.testing.assert_array_equal(model.predict_interval(X)[1], plain.predict_interval(X)[1])


@pytest.mark.slow
def test_the_coverage_is_that_of_the_rank_of_the_threshold():
    rng = generator(3)
    ensemble, coverages, winners = tabulated(3000, rng.uniform(0.5, 1, 3000)), [], set()
    for _ in range(400):
        X, y = rng.integers(3000, size=(650, 1)), rng.normal(size=650)
        model = auto(ensemble, 0.8).set_params(randomized=True).conformalize(X[:150], y[:150])
        coverages.append(covers(model.predict_interval(X[150:])[1], y[150:]).mean())
        winners.add(model.method_)
    assert len(winners) == 3
    assert np.mean(coverages) == pytest.approx(0.8, abs=0.008)  # 3.6 standard errors.


def test_out_of_bag_rows_choose_without_using_calibration_rows():
    model = calibrated(forest(), "auto", DATA)
    assert model.n_calib_samples == 300
    expected = calibrated(forest(), model.method_, DATA).predict_interval(DATA.X_test)[1]
    np.testing.assert_array_equal(model.predict_interval(DATA.X_test)[1], expected)
    # Those scores are for the level of the fit, so another level must choose anew.
    model.set_params(confidence_level=0.8).conformalize(DATA.X_calib, DATA.y_calib)
    assert model.n_calib_samples == 200
    assert calibrated(forest(bootstrap=False), "auto", DATA).n_calib_samples == 200


def test_a_trained_model_chooses_on_the_half_that_its_forest_learns_from():
    model = calibrated(Ridge().fit(DATA.X, DATA.y), "auto", DATA, prefit=True)
    assert (model.n_calib_samples, model.method_scores_["n_rows"].iloc[0]) == (150, 150)


def test_uacqr_p_is_used_on_too_few_rows_and_wins_ties():
    X, y = row_numbers(0, 300), generator(4).normal(size=300)
    few = auto(tabulated(300, np.ones(300))).conformalize(X[:100], y[:100])
    assert (few.method_, few.n_calib_samples, len(few.method_scores_)) == ("uacqr-p", 100, 0)
    zeros = auto(Tabulated(np.zeros((300, 5)), np.zeros((300, 5)))).conformalize(X, 0 * y)
    assert zeros.method_scores_["interval_score"].tolist() == [0, 0, 0]
    assert zeros.method_ == "uacqr-p"


def test_mapie_0_several_targets_and_comparisons_take_it():
    older = MapieQuantileRegressor(forest(), "auto", random_state=0).fit(DATA.X, DATA.y)
    assert older.method_ == older.method_scores_["interval_score"].idxmin()
    several = MultiOutputConformalRegressor(forest(), method="auto", random_state=0)
    several.fit(DATA.X, DATA.X[:, :2] + DATA.y[:, None])
    several.conformalize(DATA.X_calib, DATA.X_calib[:, :2] + DATA.y_calib[:, None])
    assert several.method_ == [
        r.method_scores_["interval_score"].idxmin() for r in several.regressors_
    ]
    methods = ["auto", "uacqr-p", "uacqr-s", "cqr"]
    runs = compare_methods(DATA.X, DATA.y, forest(), methods, n_repeats=1, verbose=0).runs
    assert runs["interval_score"].iloc[0] in list(runs["interval_score"].iloc[1:])
