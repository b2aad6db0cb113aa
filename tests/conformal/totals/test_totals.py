"""Intervals for the sum of y over a cluster."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ParametricLinearEnsemble,
    ResidualEnsemble,
    UACQRWarning,
)
from tests.helpers import Visits, forest, generator, lightgbm, mean_over_seeds


def draw(sizes, seed, shared=0.0, skewed=False):
    """Draw clusters of these sizes, whose noise has variance 1 and correlation `shared`."""
    rng = generator(seed)
    who = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(len(who), 2))
    own = rng.exponential(size=len(who)) - 1 if skewed else rng.normal(size=len(who))
    noise = np.sqrt(shared) * rng.normal(size=len(sizes))[who] + np.sqrt(1 - shared) * own
    return Visits(X, X[:, 0] + noise, who + 10_000 * seed)


def residual():
    return ResidualEnsemble(Ridge(), n_folds=2, n_estimators=24)


def calibrated(estimator, train, calib, **settings):
    model = ConformalizedQuantileRegressor(estimator, method="uacqr-p", random_state=0, **settings)
    if not model.prefit:
        model.fit(train.X, train.y, clusters=train.clusters)
    return model.conformalize(calib.X, calib.y, clusters=calib.clusters)


def totals_of(model, rows):
    totals = model.predict_totals(rows.X, clusters=rows.clusters)
    totals["truth"] = pd.Series(rows.y).groupby(rows.clusters).sum()
    return totals.assign(
        hit=totals["truth"].between(totals["lower_0.9"], totals["upper_0.9"]),
        width=totals["upper_0.9"] - totals["lower_0.9"],
    )


@pytest.mark.slow
@pytest.mark.parametrize(("size", "skewed"), [(10, False), (100, True)])
def test_independent_rows_get_the_true_width_and_mean(size, skewed):
    def measure(seed):
        train, calib, new = (
            draw([size] * n, n + seed, skewed=skewed) for n in (4000 // size, 300, 200)
        )
        totals = totals_of(calibrated(residual(), train, calib), new)
        # With skewed noise, a sum of medians would be off by 0.3 per row.
        assert abs(np.mean(totals["truth"] - totals["prediction"])) < 0.1 * size
        return totals["width"].mean() / (2 * 1.645 * np.sqrt(size)), totals["hit"].mean()

    width, coverage = mean_over_seeds(measure, 12)
    assert 0.9 < width < 1.12
    assert coverage > 0.87


MODELS = {
    "residual": lambda train: (residual(), {}),
    "forest": lambda train: (forest(n_estimators=30), {}),
    "trained": lambda train: (Ridge().fit(train.X, train.y), {"prefit": True}),
    "without trees": lambda train: (ParametricLinearEnsemble(n_members=9), {}),
    "transformed": lambda train: (
        TransformedTargetRegressor(residual(), func=np.arcsinh, inverse_func=np.sinh),
        {},
    ),
}


@pytest.mark.parametrize("shared", [0.0, 0.5])
@pytest.mark.parametrize("name", MODELS)
def test_small_and_large_clusters_are_each_covered(name, shared):
    train, calib, new = (draw([2, 16] * n, n, shared) for n in (70, 200, 300))
    estimator, settings = MODELS[name](train)
    by_size = (
        totals_of(calibrated(estimator, train, calib, **settings), new).groupby("n_rows").mean()
    )
    true_widths = 2 * 1.645 * np.sqrt(by_size.index * (1 + shared * (by_size.index - 1)))
    assert (by_size["hit"] > 0.82).all()
    assert (by_size["width"] < 1.4 * true_widths).all()


@pytest.mark.filterwarnings("ignore:.*size that calibration lacked")
def test_each_calibration_cluster_gives_one_score():
    train, calib = draw([5] * 60, 1), draw(np.arange(39) % 7 + 1, 2)
    model = calibrated(residual(), train, calib)
    assert totals_of(model, calib)["hit"].sum() == 36
    few = draw([30] * 8, 3)
    model.conformalize(few.X, few.y, clusters=few.clusters)
    with pytest.raises(ValueError, match=r"calibration clusters.*at least 9, and there are 8"):
        model.predict_totals(calib.X, calib.clusters)
    unbounded = model.predict_totals(calib.X, calib.clusters, allow_infinite_bounds=True)
    assert np.isinf(unbounded["upper_0.9"]).all()


@pytest.mark.filterwarnings("ignore:.*(size that calibration lacked|predicts well past)")
def test_the_frame_has_one_row_per_cluster_and_only_attainable_bounds():
    rows = draw([3] * 150, 1)
    marks = np.clip(np.round(rows.y + 1), 0, 2)
    model = MapieQuantileRegressor(residual(), "uacqr-p", alpha=[0.2, 0.05], random_state=0)
    model.fit(rows.X, marks, clusters=rows.clusters)
    X, schools = (
        np.array([[9.0, 0], [0, 0], [9, 0], [-9, 0]]),
        pd.Series(list("cbca"), name="school"),
    )
    totals = pickle.loads(pickle.dumps(model)).predict_totals(X, clusters=schools)
    assert list(totals) == [
        "n_rows",
        "prediction",
        "lower_0.8",
        "upper_0.8",
        "lower_0.95",
        "upper_0.95",
    ]
    pd.testing.assert_series_equal(
        totals["n_rows"], schools.groupby(schools).size(), check_names=False
    )
    assert totals.index.name == "school"
    assert (totals.loc["a", "lower_0.95"], totals.loc["c", "upper_0.95"]) == (0, 4)
    assert (totals.iloc[:, 2:] % 1 == 0).all(axis=None)
    pd.testing.assert_frame_equal(model.predict_totals(X[1:2], schools[1:2]), totals[1:2])
    assert model.predict_totals(X[:0], []).shape == (0, 6)
    with pytest.raises(ValueError, match="Totals need clusters"):
        model.fit(rows.X, marks).predict_totals(X, schools)


def test_totals_of_counts_have_the_nominal_coverage_at_each_level():
    train, calib, new = (
        rows._replace(y=generator(1).poisson(np.exp(rows.X[:, 0] / 2 - 0.2)))
        for rows in (draw([20] * n, n) for n in (60, 200, 300))
    )
    model = calibrated(residual(), train, calib, confidence_level=[0.5, 0.8, 0.9])
    totals = totals_of(model, new)
    for level in (0.5, 0.8):
        is_hit = totals["truth"].between(totals[f"lower_{level}"], totals[f"upper_{level}"])
        assert is_hit.mean() == pytest.approx(level, abs=0.1)


def test_the_prediction_is_the_mean_even_if_all_quantiles_are_zero():
    train, calib, new = (
        rows._replace(y=100.0 * (generator(1).random(len(rows.y)) < 0.03))
        for rows in (draw([100] * n, n) for n in (10, 40, 50))
    )
    model = ConformalizedQuantileRegressor(lightgbm(objective="quantile")).fit(*train[:2])
    model.conformalize(calib.X, calib.y, clusters=calib.clusters)
    assert totals_of(model, new)["prediction"].mean() == pytest.approx(300, rel=0.2)


@pytest.mark.parametrize(("known", "lacked"), [(4, 3), (12, 13)])
def test_a_cluster_size_far_from_those_in_calibration_gives_a_warning(known, lacked):
    model = calibrated(residual(), draw([7] * 30, 1), draw([6, 8] * 10, 2))
    totals_of(model, draw([known], 3))
    with pytest.warns(UACQRWarning, match=f"such as {lacked} rows where it had 6 to 8"):
        totals_of(model, draw([lacked], 3))
