"""`ResidualEnsemble`, with the user's point models and with the default ones."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

from mapie_uacqr import ResidualEnsemble, UACQRWarning
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.forests.bagged import features_per_split
from mapie_uacqr.estimates.requests import Request
from tests.helpers import (
    DATA,
    ENSEMBLES,
    Data,
    calibrated,
    covers,
    forest,
    generator,
    intervals,
    make_data,
    mean_over_seeds,
    messy,
    no_warnings,
    widths,
)


def ratios_to_residual_quantiles(seed, *, noise_only):
    """Return the mean offsets of the estimates, divided by the out-of-fold residual quantiles.

    The four ratios are for the members and then the baseline, each at the quantiles 0.1 and 0.9.
    `noise_only` leaves out the widening for epistemic uncertainty.
    """
    X, y, _, _, new, _ = make_data(seed=seed)
    ensemble = ResidualEnsemble(DecisionTreeRegressor(), n_estimators=40, random_state=0).fit(X, y)
    models = [fold[0] for fold in ensemble.estimators_]
    errors = np.array([y - model.predict(X) for model in models])
    assert (np.count_nonzero(errors, axis=0) == 1).all()
    points = np.column_stack([model.predict(new) for model in models])
    np.testing.assert_allclose(ensemble.predict(new), points.mean(axis=1))
    quantiles = (0.1, 0.9)
    request = Request(baseline=quantiles, members=quantiles, aleatoric_only=noise_only)
    estimates = ensemble.estimate(Batch(new), request)
    members = [np.mean(estimates.members[q].values - np.tile(points, 8)) for q in quantiles]
    pooled = [np.mean(estimates.baseline[q] - points.mean(axis=1)) for q in quantiles]
    return np.ravel([members, pooled] / np.quantile(errors.sum(axis=0), quantiles))


def test_members_are_the_folds_predictions_plus_quantiles_of_held_out_residuals():
    """A fully grown tree has zero in-sample residuals, which would give ratios near zero."""
    ratios = mean_over_seeds(partial(ratios_to_residual_quantiles, noise_only=True), 6)
    np.testing.assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.slow
def test_epistemic_uncertainty_adds_little_width_on_rows_like_the_training_rows():
    ratios = mean_over_seeds(partial(ratios_to_residual_quantiles, noise_only=False), 40)
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_widths_follow_the_noise_and_the_interval_score_beats_a_plain_forests():
    data = make_data(n_train=400, n_calib=400, n_test=1000).map(target=np.asarray)
    ours, plain = (calibrated(model, data=data) for model in (Ridge(), forest(max_features=1)))
    width = np.ptp(ours.predict_interval(data.X_test)[1], axis=1)[:, 0]
    assert np.corrcoef(width, data.X_test[:, 1])[0, 1] > 0.7
    assert ours.score(data.X_test, data.y_test) > plain.score(data.X_test, data.y_test)


def test_a_list_is_blended_towards_the_better_model():
    ensemble = ResidualEnsemble([DummyRegressor(), LinearRegression()], random_state=0).fit(
        DATA.X, DATA.y
    )
    np.testing.assert_allclose(ensemble.blend_[:, 2], 1, atol=0.1)
    assert (ensemble.blend_[:, 1:] >= 0).all()


@pytest.mark.parametrize(
    "model", [LinearRegression(), XGBRegressor(n_estimators=5)], ids=["linear", "xgboost"]
)
@pytest.mark.slow
def test_plain_models_are_wrapped_for_every_method_but_quantile(model):
    for method in ("cqr", "dcp", "uacqr-p"):
        assert isinstance(calibrated(model, method).ensemble_, ResidualEnsemble)
    with pytest.raises(ValueError, match=r"(not supported|set the loss/objective).*'uacqr-p'"):
        calibrated(model, "quantile")


@pytest.mark.slow
def test_the_default_reads_a_messy_table_without_a_warning():
    clean = make_data(400, 300, 500)
    data = clean.map(messy)
    with no_warnings():
        points, y_pis = calibrated(ENSEMBLES["default residual"](), data=data).predict_interval(
            data.X_test
        )
    assert np.corrcoef(points, clean.X_test[:, 0])[0, 1] > 0.93
    assert np.corrcoef(np.ptp(y_pis, axis=1)[:, 0], clean.X_test[:, 1])[0, 1] > 0.5
    assert covers(y_pis, data.y_test).mean() > 0.85
    assert widths(y_pis).mean() < 6


@pytest.mark.slow
def test_text_columns_are_read_alike_from_any_container():
    def rows(X):
        return [["up" if a > 0 else "down", b if c > -1 else None] for a, b, c in X]

    expected = intervals(ENSEMBLES["default residual"](), data=DATA.map(rows))
    for container in (
        lambda X: pd.DataFrame(rows(X)),
        lambda X: pd.DataFrame(rows(X)).astype({0: "category"}),
        lambda X: pl.DataFrame(rows(X), orient="row"),
    ):
        found = intervals(ENSEMBLES["default residual"](), data=DATA.map(container))
        np.testing.assert_array_equal(found, expected)


def test_a_text_pipeline_can_be_the_point_model():
    data = DATA.map(lambda X: [f"about n{round(x) + 2}" for x in X[:, 0]])
    points = calibrated(make_pipeline(TfidfVectorizer(), Ridge()), data=data).predict(data.X_test)
    assert np.corrcoef(points, DATA.X_test[:, 0])[0, 1] > 0.9


def test_estimators_and_blend_reproduce_the_default_point_predictions():
    ensemble = ENSEMBLES["default residual"]().fit(DATA.X, DATA.y)
    each = np.array(
        [[model.predict(DATA.X_test) for model in fold] for fold in ensemble.estimators_]
    )
    blended = ensemble.blend_[:, :1] + np.einsum("fm,fmr->fr", ensemble.blend_[:, 1:], each)
    np.testing.assert_allclose(ensemble.predict(DATA.X_test), blended.mean(axis=0))
    assert each.shape[1] < 4  # The signal is linear, so some default models are dropped.
    assert len(ensemble.forest_.estimators_) == 15


@pytest.mark.parametrize("outlier", [99_999, -1e12])
def test_a_few_outliers_of_y_do_not_distort_the_point_predictions(outlier):
    data = make_data(300)
    y = np.where(np.arange(300) < 3, outlier, data.y)
    with pytest.warns(UACQRWarning, match="3 target.* extreme outliers"):
        ensemble = ENSEMBLES["default residual"]().fit(data.X, y)
    assert np.abs(ensemble.predict(data.X_test) - 2 * data.X_test[:, 0]).mean() < 0.4


@pytest.mark.parametrize(("factor", "offset"), [(1, 1.7e9), (1e-12, 0), (3, -50)])
def test_the_default_is_equivariant_to_the_units_of_a_skewed_target(factor, offset):
    data, ensemble = DATA.map(target=lambda y: np.exp(y / 3)), ENSEMBLES["default residual"]()
    moved = intervals(ensemble, data=data.map(target=lambda y: offset + factor * y))
    assert np.median(np.abs((moved - offset) / factor - intervals(ensemble, data=data))) < 1e-3


@pytest.mark.parametrize("n_categories", [10, 200])
@pytest.mark.parametrize(
    "estimator", [ENSEMBLES["default residual"](), None], ids=["residual", "default"]
)
@pytest.mark.slow
def test_a_column_of_many_categories_is_learned(n_categories, estimator):
    rng, store = generator(0), np.arange(2000) % n_categories
    X = pd.DataFrame({"store": store.astype(str), "x": rng.normal(size=2000)})
    y = 10 * rng.normal(size=n_categories)[store] + rng.normal(size=2000)
    data = Data(X[:1400], y[:1400], X[1400:], y[1400:], X[:300], y[:300])
    assert widths(intervals(estimator, data=data)).mean() < 5.5  # The oracle width is 3.3.


@pytest.mark.parametrize(("n_features", "expected"), [(20, 12), (50, 19), (512, 45)])
def test_features_per_split_is_a_fraction_of_few_features_and_a_root_of_many(n_features, expected):
    assert features_per_split(np.empty((1, n_features)), fraction=0.6) == expected
