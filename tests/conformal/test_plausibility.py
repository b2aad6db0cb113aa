"""An unsuitable model gives a warning, and a sound model of a skewed or tied y gives none."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from statsmodels.tsa.arima.model import ARIMA

from mapie_uacqr import QuantileForestEnsemble, ResidualEnsemble, UACQRWarning
from mapie_uacqr.conformal.plausibility import check_ends, check_points
from mapie_uacqr.estimates.ends import Ends
from tests.helpers import DATA, awkward, calibrated, forest, generator, intervals, lightgbm, widths

pytestmark = pytest.mark.usefixtures("small_defaults")

TARGETS = {
    "skewed": lambda rng: rng.lognormal(0, 2.5, 300),
    "zeros": lambda rng: (rng.random(300) < 0.1) * rng.lognormal(0, 1, 300),
    "nearly all zeros": lambda rng: (rng.random(300) < 0.01) * rng.lognormal(0, 1, 300),
    "counts": lambda rng: rng.poisson(0.3, 300).astype(float),
    "top marks": lambda rng: np.minimum(rng.normal(2, size=300), 1),
    "few rows": lambda rng: rng.exponential(size=35),
}


@pytest.mark.parametrize("target", TARGETS)
def test_a_true_mean_median_or_quantile_gives_no_warning(target):
    rng = generator(0)
    population = np.concatenate([TARGETS[target](rng) for _ in range(100)])
    lower, median, upper = np.quantile(population, [0.05, 0.5, 0.95]) + 1e-6
    for _ in range(50):
        y = TARGETS[target](rng)
        assert check_points(y, np.full(len(y), population.mean()), is_median=False)
        assert check_points(y, np.full(len(y), median), is_median=True)
        check_ends(y, Ends(np.full(len(y), lower), np.full(len(y), upper)), 0.1)


@pytest.mark.parametrize("method", ["cqr", "uacqr-p"])
@pytest.mark.parametrize(
    "trained_on",
    [lambda y: y / 8 - 9, lambda y: y[:, None] + [0, 5], lambda y: y[:, None] + [0, 5, 10]],
    ids=["another scale", "two steps", "three steps"],
)
def test_a_prefit_model_of_another_target_gives_a_warning(trained_on, method):
    with pytest.warns(
        UACQRWarning, match="targets lie .* the model's point predictions.*scale.*outputs"
    ):
        calibrated(Ridge().fit(DATA.X, trained_on(DATA.y)), method, prefit=True)


@pytest.mark.filterwarnings("ignore:Intervals are up to")
def test_a_prefit_ensemble_of_another_target_gives_a_warning():
    ensemble = QuantileForestEnsemble(forest()).fit(DATA.X, DATA.y / 8 - 9)
    with pytest.warns(UACQRWarning, match="targets lie above the model's point predictions"):
        calibrated(ensemble, prefit=True)


@pytest.mark.parametrize("factor", [100, 0.01, -1])
def test_wrong_units_of_a_centred_target_give_a_warning_with_the_factor(factor):
    """Half of the targets lie on each side of the predictions: only the slope is wrong."""
    data = awkward(lambda s, rng: s + 0.2 * rng.normal(size=len(s)))
    with pytest.warns(UACQRWarning, match="multiplied by") as caught:
        calibrated(Ridge().fit(data.X, factor * data.y), data=data, prefit=True)
    named = re.search(r"multiplied by (\S+)", str(caught[0].message))[1]
    assert float(named) == pytest.approx(1 / factor, rel=0.06)


@pytest.mark.parametrize("target", TARGETS)
def test_an_uninformative_model_in_the_right_units_gives_no_warning(target):
    """The slope of y on such predictions is about zero, or arbitrary if they hardly vary."""
    rng = generator(0)
    for _ in range(50):
        y = TARGETS[target](rng)
        nearly_flat = np.median(y) + 1e-6 * rng.normal(size=len(y))
        with_an_outlier = np.append(nearly_flat[1:], 1e9)
        for points in (TARGETS[target](rng), nearly_flat, with_an_outlier):
            assert check_points(y, points, is_median=False)


def test_two_nearly_equal_outputs_that_are_read_as_quantiles_give_a_warning():
    with pytest.warns(UACQRWarning, match="output, which is read as a quantile"):
        calibrated(Ridge().fit(DATA.X, DATA.y[:, None] + [0, 0.1]), "cqr", prefit=True)


def test_means_outside_intervals_at_zero_give_a_warning_and_medians_lie_inside():
    data = awkward(lambda s, rng: (rng.logistic(3 - 2 * s) < 0) * rng.uniform(2, 5, len(s)))
    with pytest.warns(UACQRWarning, match="predictions lie outside their intervals.*quantile loss"):
        calibrated(data=data)
    points, y_pis = calibrated(lightgbm(objective="quantile"), data=data).predict_interval(
        data.X_test
    )
    assert np.mean((y_pis[:, 0, 0] <= points) & (points <= y_pis[:, 1, 0])) > 0.9


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_a_prefit_forecaster_is_refused_by_name(container):
    data = DATA.map(container)
    with pytest.raises(ValueError, match=r"(?s)trained ARIMA.*such as a forecaster"):
        calibrated(ARIMA(data.y, exog=data.X).fit(), data=data, prefit=True)


def test_a_stacking_regressor_is_accepted_though_it_lacks_predict_before_fit():
    stack = StackingRegressor([("line", Ridge()), ("near", KNeighborsRegressor())], cv=2)
    for estimator in (stack, ResidualEnsemble(stack, n_folds=2, n_estimators=9)):
        assert widths(intervals(estimator)).mean() < 6


def test_the_bias_warning_counts_clusters_and_not_rows():
    clusters = np.arange(120) // 10
    y = DATA.y_calib + np.where(clusters > 0, 6, 0)
    model = calibrated(forest(), "cqr").conformalize(DATA.X_calib, y, clusters=clusters)
    with pytest.warns(UserWarning, match="lie above the model's point predictions"):
        model.conformalize(DATA.X_calib, y, clusters=np.arange(120) // 2)
