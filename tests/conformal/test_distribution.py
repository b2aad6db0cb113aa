"""Calibrated quantiles and CDF values: `predict_quantiles` and `predict_cdf`."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from mapie_uacqr import UACQRWarning
from tests.helpers import DATA, ENSEMBLES, METHODS, boosting, calibrated, forest, make_data

QUANTILES = np.array([0.03, 0.2, 0.49, 0.5, 0.77, 0.98])
LARGE = make_data(n_calib=2000, n_test=2000)
MODELS = {
    **{name: lambda make=make: calibrated(make(), data=LARGE) for name, make in ENSEMBLES.items()},
    **{
        method: lambda method=method: calibrated(
            boosting(), method, LARGE, confidence_level=[0.9, 0.6]
        )
        for method in METHODS
    },
    "trained": lambda: calibrated(Ridge().fit(DATA.X, DATA.y), data=LARGE, prefit=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_quantiles_are_calibrated_never_cross_and_agree_with_the_cdf(name):
    model, X = MODELS[name](), LARGE.X_test
    found = model.predict_quantiles(X, QUANTILES)
    errors = np.mean(LARGE.y_test[:, None] <= found, axis=0) - QUANTILES
    assert (np.abs(errors) < 4 * np.sqrt(QUANTILES * (1 - QUANTILES) * 3 / 2000)).all()
    assert (np.diff(found) >= 0).all()
    # The noise alone puts the outer quantiles 4.7 apart. The marginal quantiles of y are 10 apart.
    assert np.ptp(found, axis=1).mean() < 0.9 * np.ptp(np.quantile(LARGE.y_test, QUANTILES))
    for quantile, values in zip(QUANTILES, found[:40].T, strict=True):
        assert (model.predict_cdf(X[:40], values + 1e-9) >= quantile - 0.001).all()
        assert (model.predict_cdf(X[:40], values - 1e-9) <= quantile + 0.001).all()
    np.testing.assert_allclose(model.predict_quantiles(X[:1], 0.77), found[:1, [4]], rtol=1e-9)


def test_with_a_constant_width_quantiles_are_order_statistics_of_the_residuals():
    data, trained = make_data(n_calib=39), Ridge().fit(DATA.X, DATA.y)
    with pytest.warns(UACQRWarning, match="constant width"):
        model = calibrated(trained, data=data, prefit=True)
    residuals = np.sort(data.y_calib - trained.predict(data.X_calib))
    found = (
        model.predict_quantiles(data.X_test, [0.9, 0.91, 0.1, 0.09])
        - trained.predict(data.X_test)[:, None]
    )
    np.testing.assert_allclose(found, np.tile(residuals[[35, 36, 3, 2]], (60, 1)))
    probabilities = model.predict_cdf(data.X_test, trained.predict(data.X_test))
    np.testing.assert_allclose(probabilities, np.sum(residuals <= 0) / 40)


# A forest's point predictions are means, which can lie outside an interval on the mass at zero.
@pytest.mark.filterwarnings("ignore:Most targets are one value")
def test_each_quantile_covers_its_calibration_rows_despite_ties_at_zero():
    data = make_data(300, 199).map(target=lambda y: np.maximum(np.round(y), 0))
    model = calibrated(forest(), data=data)
    quantiles = np.arange(1, 20) / 20
    for quantile, values in zip(
        quantiles, model.predict_quantiles(data.X_calib, quantiles).T, strict=True
    ):
        held = data.y_calib <= values if quantile >= 0.5 else data.y_calib >= values
        assert held.sum() >= round(200 * max(quantile, 1 - quantile))


def test_each_group_is_calibrated_alone():
    groups, model = DATA.X_calib[:, 1] > 0, calibrated(forest())
    expected = model.conformalize(DATA.X_calib[groups], DATA.y_calib[groups]).predict_quantiles(
        DATA.X, [0.3, 0.8]
    )
    probabilities = model.predict_cdf(DATA.X, DATA.y)
    model.conformalize(*DATA[2:4], groups=groups)
    np.testing.assert_array_equal(
        model.predict_quantiles(DATA.X, [0.3, 0.8], groups=[True] * 150), expected
    )
    np.testing.assert_array_equal(
        model.predict_cdf(DATA.X, DATA.y, groups=[True] * 150), probabilities
    )


def test_too_few_rows_and_invalid_input_are_refused():
    model = calibrated(forest())
    with pytest.raises(ValueError, match=r"quantile 0\.001 needs at least 999"):
        model.predict_quantiles(DATA.X, [0.5, 0.001])
    found = model.predict_quantiles(DATA.X[:1], [0.001, 0.999], allow_infinite_bounds=True)
    assert found.tolist() == [[-np.inf, np.inf]]
    assert model.predict_cdf(DATA.X[:2], [-np.inf, np.inf]).tolist() == [0, 1]
    assert model.predict_quantiles(DATA.X[:0], [0.5]).shape == (0, 1)
    with pytest.raises(ValueError, match="Invalid quantiles"):
        model.predict_quantiles(DATA.X, [50])
    with pytest.raises(ValueError, match="y has 2"):
        model.predict_cdf(DATA.X, [1, 2])


def test_a_regressor_is_not_taken_for_an_ensemble():
    inner = calibrated(forest())
    outer = calibrated(inner, data=make_data(seed=1), prefit=True)
    assert outer.ensemble_ is not inner
    np.testing.assert_array_equal(outer.predict(DATA.X_test), inner.predict(DATA.X_test))
