"""A row that lacks a feature which training always had gets a wider interval, and a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, stats
from sklearn.linear_model import Ridge
from sklearn.multioutput import MultiOutputRegressor

from mapie_uacqr import (
    CrossConformalizedQuantileRegressor,
    MultiOutputConformalRegressor,
    ResidualEnsemble,
    UACQRWarning,
)
from mapie_uacqr.estimates.missing import mixture_quantile
from tests.helpers import (
    calibrated,
    covers,
    forest,
    generator,
    ignore_gaps,
    lightgbm,
    make_data,
    widths,
)

pytestmark = pytest.mark.usefixtures("small_defaults")

#: The first feature explains nearly all of y.
DATA = make_data(500, 500, 600).map(lambda X: pd.DataFrame(X, columns=list("abc")))
DATA = DATA._replace(
    y=DATA.y + 6 * DATA.X["a"].to_numpy(),
    y_calib=DATA.y_calib + 6 * DATA.X_calib["a"].to_numpy(),
    y_test=DATA.y_test + 6 * DATA.X_test["a"].to_numpy(),
)
IS_GAP = np.arange(600) % 3 > 0
GAPPY = DATA.X_test.assign(a=DATA.X_test["a"].mask(IS_GAP))


def cross(estimator, mode, cv):
    model = CrossConformalizedQuantileRegressor(estimator, 0.9, "uacqr-p", mode, cv, random_state=0)
    return model.fit_conformalize(DATA.X, DATA.y)


def trained(method="uacqr-p"):
    return calibrated(lightgbm().fit(DATA.X, DATA.y), method, DATA, prefit=True)


MODELS = {
    "default": lambda: calibrated(None, data=DATA),
    "forest, cqr": lambda: calibrated(forest(), "cqr", DATA),
    "booster": lambda: calibrated(lightgbm(objective="quantile"), "uacqr-s", DATA),
    "residual": lambda: calibrated(ResidualEnsemble(n_folds=2, n_estimators=15), data=DATA),
    "trained": trained,
    "trained, cqr": lambda: trained("cqr"),
    "folds": lambda: cross(forest(), "plus", 2),
    "out of bag": lambda: cross(forest(n_estimators=30), "plus", "oob"),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_rows_with_a_gap_are_covered_and_other_rows_keep_their_intervals(make):
    model = make()
    with pytest.warns(UACQRWarning, match="400 of 600 rows .* at fit: 'a'. .*widened") as caught:
        points, y_pis = model.predict_interval(GAPPY)
    assert len(caught) == 1
    assert covers(y_pis, DATA.y_test)[IS_GAP].mean() > 0.82
    # Without the feature, a 90% interval of y is about 29 wide.
    assert widths(y_pis)[IS_GAP].mean() < 38
    complete = model.predict_interval(DATA.X_test)
    np.testing.assert_allclose(y_pis[~IS_GAP], complete[1][~IS_GAP], rtol=1e-12)
    with pytest.warns(UACQRWarning):
        np.testing.assert_array_equal(points, model.predict(GAPPY))
    with pytest.warns(UACQRWarning):
        np.testing.assert_allclose(model.predict_interval(GAPPY[1:2])[1], y_pis[1:2], rtol=1e-9)


@pytest.mark.parametrize("level", [0.005, 0.05, 0.3, 0.5, 0.95])
def test_the_mixture_of_normal_noise_and_a_normal_effect_is_their_convolution(level):
    centres = 4 * stats.norm.ppf((np.arange(10) + 0.5) / 10)[:, None]
    found = mixture_quantile(centres + stats.norm.ppf(level, scale=3), centres, level)
    np.testing.assert_allclose(found, stats.norm.ppf(level, scale=5), atol=1e-9)


@ignore_gaps
def test_correlated_features_that_are_missing_together_cost_no_more_predictions():
    class Sum:
        n_rows = 0

        def predict(self, X):
            self.n_rows += len(X)
            return np.nansum(X, axis=1)

    rng, summing = generator(0), Sum()
    X = rng.normal(size=(1400, 1)) + 0.1 * rng.normal(size=(1400, 8))
    y = X.sum(axis=1) + rng.normal(size=1400)
    data = DATA._replace(X_calib=X[:1000], y_calib=y[:1000])
    model, summing.n_rows = calibrated(summing, data=data, prefit=True), 0
    y_pis = model.predict_interval(np.full((400, 8), np.nan))[1]
    # Independent substitutes would make the spread too small by a factor of sqrt(8).
    assert covers(y_pis, y[1000:]).mean() > 0.82
    assert summing.n_rows == 11 * 400


@ignore_gaps
def test_calibration_rows_with_gaps_do_not_widen_the_complete_rows():
    gappy = DATA._replace(X_calib=GAPPY[:500], y_calib=DATA.y_test[:500])
    with_gaps, without = (calibrated(forest(), "cqr", data) for data in (gappy, DATA))
    found, usual = (widths(m.predict_interval(DATA.X_test)[1]).mean() for m in (with_gaps, without))
    assert found < 1.4 * usual


@ignore_gaps
def test_quantiles_and_the_parts_of_the_width_follow():
    model = trained()
    quantiles = model.predict_quantiles(GAPPY, [0.1, 0.9])[IS_GAP]
    below = (DATA.y_test[IS_GAP, None] <= quantiles).mean(axis=0)
    # Each quantile is a one-sided bound.
    assert below[0] < 0.17
    assert below[1] > 0.83
    assert np.diff(quantiles).mean() < 38
    parts = model.decompose_width(GAPPY)
    assert parts.model[IS_GAP].mean() > 2 * parts.noise[IS_GAP].mean()


@ignore_gaps
def test_a_trained_model_of_several_targets_is_run_on_the_substitutes():
    def both(y):
        return np.column_stack([y, -y])

    several = MultiOutputRegressor(lightgbm()).fit(DATA.X, both(DATA.y))
    model = MultiOutputConformalRegressor(several, prefit=True, method="uacqr-p", random_state=0)
    model.conformalize(DATA.X_calib, both(DATA.y_calib))
    for joint in (False, True):
        y_pis = model.predict_interval(GAPPY, joint=joint)[1]
        assert covers(y_pis[:, 1], -DATA.y_test)[IS_GAP].mean() > 0.82


def test_mapies_method_only_warns():
    model = calibrated(lightgbm(objective="quantile"), "quantile", DATA)
    with pytest.warns(UACQRWarning, match="'a'. The model has not learned"):
        y_pis = model.predict_interval(GAPPY)[1]
    lower = model.estimators_[0].predict(GAPPY)
    assert np.ptp((lower - y_pis[:, 0, 0])[widths(y_pis) > 0]) < 1e-9


@ignore_gaps
def test_a_model_that_refuses_missing_values_still_does():
    with pytest.raises(ValueError, match="NaN"):
        calibrated(Ridge().fit(DATA.X, DATA.y), data=DATA, prefit=True).predict_interval(GAPPY)


@ignore_gaps
@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        lambda X: np.ma.masked_equal(X.fillna(-9999).to_numpy(), -9999),
        lambda X: X.astype("Float64"),
        lambda X: X.astype(object).where(X.notna(), "n/a"),
        lambda X: pl.DataFrame(X.to_dict("list")),
        lambda X: pl.DataFrame(X.to_dict("list")).fill_nan(None),
    ],
    ids=["array", "masked", "nullable", "marker", "polars NaN", "polars null"],
)
def test_every_spelling_of_a_gap_gives_the_same_intervals(convert):
    expected = MODELS["default"]().predict_interval(GAPPY[:30])[1]
    found = calibrated(None, data=DATA.map(convert)).predict_interval(convert(GAPPY[:30]))[1]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@ignore_gaps
@pytest.mark.parametrize("kind", ["category", "text", "date"])
def test_a_missing_category_or_date_widens_too(kind):
    def recode(X):
        if kind == "date":
            return X.assign(a=pd.Timestamp("2020-06-01") + pd.to_timedelta(9 * X["a"], "D"))
        text = np.floor(2 * X["a"]).map("level {}".format)
        return X.assign(a=text.astype("category") if kind == "category" else text)

    data = DATA.map(recode)
    model = calibrated(lightgbm(objective="quantile") if kind == "category" else None, data=data)
    some = data.X_test.assign(a=data.X_test["a"].mask(IS_GAP))
    y_pis = model.predict_interval(some)[1]
    assert covers(y_pis, data.y_test)[IS_GAP].mean() > 0.8
    alone = model.predict_interval(data.X_test[1:2].assign(a=None))[1]
    np.testing.assert_allclose(alone, y_pis[1:2], rtol=1e-9)


def test_a_gap_in_a_sparse_matrix_is_treated_like_one_in_a_dense_one():
    dense, compressed = (
        calibrated(lightgbm().fit(DATA.X.to_numpy(), DATA.y), "cqr", DATA.map(read), prefit=True)
        for read in (np.asarray, sparse.csr_matrix)
    )
    with pytest.warns(UACQRWarning, match="400 of 600 rows .* at fit: 0. .*widened"):
        found = compressed.predict_interval(sparse.csr_matrix(GAPPY))[1]
    with pytest.warns(UACQRWarning):
        np.testing.assert_allclose(found, dense.predict_interval(GAPPY.to_numpy())[1])


@pytest.mark.parametrize("read", [np.asarray, sparse.csr_matrix])
def test_a_gap_in_a_column_of_zeros_is_reported(read):
    data = DATA.map(lambda X: np.column_stack([X, np.zeros(len(X))]))
    model = calibrated(lightgbm().fit(data.X, data.y), "cqr", data.map(read), prefit=True)
    rows = data.X_test[:5].copy()
    rows[0, -1] = np.nan
    with pytest.warns(UACQRWarning, match=f"1 of 5 rows .* at fit: {rows.shape[1] - 1}\\."):
        model.predict_interval(read(rows))


def test_text_that_is_no_number_is_treated_like_a_gap():
    model = calibrated(None, data=DATA)
    with pytest.warns(UACQRWarning) as caught:
        found = model.predict_interval(GAPPY.astype(object).fillna("sensor down"))[1]
    assert any("400 of 600 rows" in str(each.message) for each in caught)
    with pytest.warns(UACQRWarning):
        np.testing.assert_allclose(found, model.predict_interval(GAPPY)[1])
