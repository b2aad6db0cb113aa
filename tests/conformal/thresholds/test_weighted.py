"""Weighted conformal prediction."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from mapie_uacqr import MapieQuantileRegressor, UACQRWarning
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from tests.helpers import DATA, METHODS, Data, calibrated, forest, generator, make_data


@pytest.mark.parametrize("seed", range(5))
def test_a_threshold_admits_the_scores_whose_weighted_p_value_exceeds_alpha(seed):
    rng = generator(seed)
    scores, weights, own = (
        rng.integers(8, size=25) * 1.0,
        rng.exponential(size=25),
        3 * rng.exponential(size=40),
    )
    for draws in (None, rng.random(40)):
        thresholds = SortedScores.from_scores(scores, Weights.from_ratios(weights)).threshold(
            Fraction(1, 5), own, draws
        )
        for score in np.arange(-1, 9, 0.5):
            ties = (weights[scores == score].sum() + own) * (1 if draws is None else draws)
            p_values = (weights[scores > score].sum() + ties) / (weights.sum() + own)
            np.testing.assert_array_equal(score <= thresholds, p_values > 0.2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("randomized", [False, True])
def test_equal_ratios_give_the_unweighted_intervals_exactly(method, randomized):
    data = make_data(n_calib=118)  # With 59 rows a group, (1 - alpha)(n + 1) is an integer.
    model = calibrated(forest(), method, data, randomized=randomized, confidence_level=[0.9, 0.7])

    def run(ratio):
        first, later = (
            {"groups": np.arange(n) % 2, "likelihood_ratio": ratio and np.full(n, ratio)}
            for n in (118, 60)
        )
        model.conformalize(*data[2:4], **first)
        X = data.X_test
        return (
            model.predict_interval(X, **later)[1],
            model.predict_quantiles(X, [0.1, 0.9], **later),
            model.predict_cdf(X, 0, **later),
        )

    for weighted, plain in zip(run(0.1), run(None), strict=True):
        np.testing.assert_array_equal(weighted, plain)


@pytest.mark.slow
def test_ratios_restore_coverage_under_covariate_shift():
    """The noise grows with x, the model ignores x, and the new rows have larger x."""

    class Unaware:
        def predict(self, X):
            return np.zeros(len(X))

        def predict_quantiles(self, X, quantiles):
            return np.zeros((len(X), len(quantiles)))

    model, found = MapieQuantileRegressor(Unaware(), "cqr", "prefit"), []
    median_widths = []
    for rng in map(np.random.default_rng, range(60)):
        x, later = rng.normal(size=(600, 1)), rng.normal(0.8, size=(200, 1))
        y = np.exp(x[:, 0] / 2) * rng.normal(size=600)
        truth = stats.norm(0, np.exp(later / 2))
        plain = model.conformalize(x, y).predict(later)[1]
        model.conformalize(x, y, likelihood_ratio=np.exp(0.8 * x))
        weighted = model.predict(
            later, allow_infinite_bounds=True, likelihood_ratio=np.exp(0.8 * later)
        )[1]
        found.append([np.diff(truth.cdf(y_pis[..., 0])).mean() for y_pis in (plain, weighted)])
        median_widths.append(np.median(np.ptp(weighted, axis=1)))
    plain, weighted = np.mean(found, axis=0)
    assert plain < 0.82
    assert 0.89 < weighted < 0.92
    assert np.mean(median_widths) < 7  # A constant width would have to be 5.9 for these rows.


def test_ratios_follow_their_rows_through_the_split_for_a_trained_model():
    data, trained = make_data(n_calib=400), Ridge().fit(DATA.X, DATA.y)
    spoiled = Data(*data[:3], np.where(np.arange(400) % 4, data.y_calib, 500), *data[4:])
    model = calibrated(trained, "cqr", spoiled, prefit=True)
    model.conformalize(*spoiled[2:4], likelihood_ratio=np.arange(400) % 4 > 0)
    assert model.predict_cdf(data.X_test, 400, likelihood_ratio=np.ones(60)).mean() > 0.9


def test_invalid_uneven_or_too_large_ratios_are_reported():
    model, ones = calibrated(forest()), np.ones(120)
    with pytest.raises(ValueError, match="without a likelihood_ratio"):
        model.predict_interval(DATA.X_calib, likelihood_ratio=ones)
    for bad in (-ones, ones * np.nan, ones[1:], 0 * ones):
        with pytest.raises(ValueError, match="likelihood_ratio"):
            model.conformalize(*DATA[2:4], likelihood_ratio=bad)
    with pytest.warns(UACQRWarning, match="effective number"):
        model.conformalize(*DATA[2:4], likelihood_ratio=np.append(ones[1:], 200))
    model.conformalize(*DATA[2:4], likelihood_ratio=ones)
    with pytest.raises(ValueError, match="with a likelihood_ratio"):
        model.predict_interval(DATA.X_test)
    with pytest.raises(ValueError, match="update cannot be combined"):
        model.update(*DATA[4:])
    with pytest.raises(ValueError, match=r"likelihood_ratio of 14.*allow_infinite_bounds"):
        model.predict_interval(DATA.X[:2], likelihood_ratio=[13, 14])
    y_pis = model.predict_interval(
        DATA.X[:2], allow_infinite_bounds=True, likelihood_ratio=[13, 14]
    )[1]
    assert np.isinf(y_pis[:, :, 0]).tolist() == [[False, False], [True, True]]
