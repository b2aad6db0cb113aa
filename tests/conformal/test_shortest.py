"""`minimize_interval_width`: coverage, width on known distributions, and every calibration."""

import pickle
from fractions import Fraction
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ResidualEnsemble,
    compare_methods,
)
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES, PointMasses
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.methods.shortest import Shortest
from tests.helpers import (
    AWKWARD,
    TARGETS,
    awkward,
    calibrated,
    coverage_error,
    covers,
    forest,
    generator,
    ignore_misses,
    lightgbm,
    mean_over_seeds,
    mostly_slow,
    widths,
)


def skewed(signal, rng):
    return signal + rng.exponential(size=len(signal))


SKEWED = awkward(skewed)
TABLES = {"skewed": SKEWED, **AWKWARD}
BOOSTER = lightgbm(objective="quantile")
#: The widths of the shortest and the equal-tailed 90% interval of the exponential distribution.
SHORTEST, EQUAL_TAILS = np.log(10), np.log(19)


def linear_ensemble(**settings):
    return ResidualEnsemble(Ridge(), n_folds=3, n_estimators=24, **settings)


def shortest(model, X, **options):
    return model.predict_interval(X, minimize_interval_width=True, **options)[1]


def width_ratio(model, X):
    """Return the mean width of the shortest intervals over that of the equal-tailed ones."""
    return widths(shortest(model, X)).mean() / widths(model.predict_interval(X)[1]).mean()


@cache
def fitted_ensemble(table, kind):
    return calibrated({"booster": BOOSTER, "forest": forest()}[kind], data=TABLES[table]).ensemble_


def prefit_regressor(table, kind="booster", level=0.9, **settings):
    """Return an uncalibrated regressor around the cached ensemble that was fitted on `table`."""
    return ConformalizedQuantileRegressor(
        fitted_ensemble(table, kind), level, True, "uacqr-p", random_state=0, **settings
    )


@pytest.mark.parametrize(
    "distribution", [stats.expon(), stats.lognorm(1), stats.norm(), stats.beta(4, 1)]
)
@pytest.mark.parametrize(("level", "excess"), [(0.5, 1.1), (0.9, 1.05)])
def test_on_a_known_distribution_the_family_starts_at_the_true_shortest_interval(
    distribution, level, excess
):
    """The 50% level gets more slack: its knots and candidate tail levels lie further apart."""
    method, alpha = Shortest(NO_POINT_MASSES, 1e-9), 1 - Fraction(str(level))
    curve = {q: distribution.ppf([q]) for q in method.request(alpha, has_spread=False).curve}
    ends = method.family(Estimates(curve=curve), alpha, 1e-9).bounds(np.zeros(1), np.zeros(1))
    mass = (distribution.cdf(ends.upper) - distribution.cdf(ends.lower)).item()
    below = np.linspace(1e-9, 1 - mass - 1e-9, 500)
    assert mass == pytest.approx(level, abs=0.025)
    assert ends.upper - ends.lower < excess * np.min(
        distribution.ppf(below + mass) - distribution.ppf(below)
    )


@pytest.mark.parametrize("step", [None, 1.0, 0.1])
def test_a_target_is_inside_exactly_when_its_score_is_at_most_the_index(step):
    rng, alpha = generator(0), Fraction(1, 10)

    def shaped(values):
        return values if step is None else np.maximum(np.round(values / step), 0) * step

    centres, scales = rng.normal(1, 1, 400), rng.exponential(size=400) * (rng.random(400) < 0.9)
    y = shaped(centres + rng.normal(size=400))
    method = Shortest(PointMasses.from_targets(y), 1e-3)
    quantiles = method.request(alpha, has_spread=False).curve
    curve = {q: shaped(centres + scales * stats.norm.ppf(q)) for q in quantiles}
    family = method.family(Estimates(curve=curve), alpha, 1e-3)
    for side, values in ((family.upper, y), (family.lower, -y)):
        scores = side.score(values)
        for t in (scores, np.nextafter(scores, -np.inf), rng.permutation(scores)):
            np.testing.assert_array_equal(values <= side.bound(t), scores <= t)
            bounds = side.bound(t)
            assert (
                side.score(np.nextafter(bounds, np.inf))[np.isfinite(bounds)]
                > t[np.isfinite(bounds)]
            ).all()


@pytest.mark.filterwarnings("ignore:Most targets are one value")
@pytest.mark.parametrize("kind", ["booster", "forest"])
@pytest.mark.parametrize("table", TABLES)
def test_coverage_with_19_calibration_rows_is_at_least_the_level(table, kind):
    """Each of 400 trials is a calibration group, whose rows are drawn from one pool."""
    X, y = TABLES[table][4:]
    rows, trials = generator(0).integers(len(y), size=(2, 7600)), np.arange(7600) // 19
    model = prefit_regressor(table, kind).conformalize(X[rows[0]], y[rows[0]], groups=trials)
    per_trial = covers(shortest(model, X[rows[1]], groups=trials), y[rows[1]]).reshape(400, 19)
    per_trial = per_trial.mean(axis=1)
    tolerance = 4 * per_trial.std() / 20
    assert per_trial.mean() >= 0.9 - tolerance
    assert table != "skewed" or per_trial.mean() <= 0.9 + tolerance


@pytest.mark.parametrize("table", AWKWARD)
@pytest.mark.slow
def test_on_tied_targets_intervals_are_shorter_and_cover_near_the_level(table):
    data = TABLES[table]
    model = prefit_regressor(table).conformalize(*data[2:4])
    y_pis = shortest(model, data.X_test)
    assert covers(shortest(model, data.X_calib), data.y_calib).sum() == 721  # No scores tie.
    assert covers(y_pis, data.y_test).mean() == pytest.approx(0.9, abs=0.04)
    assert y_pis.min() >= data.y.min()

    def ratio(seed):
        data = awkward(TARGETS[table], seed)
        return width_ratio(calibrated(BOOSTER, data=data), data.X_test)

    assert mean_over_seeds(ratio) < (0.98 if table == "shares" else 0.9)


@pytest.mark.parametrize("prefit", [False, True])
@pytest.mark.slow
def test_the_width_is_near_the_shortest_of_the_true_distribution(prefit):
    def width(seed):
        data = awkward(skewed, seed)
        estimator = Ridge().fit(data.X, data.y) if prefit else linear_ensemble()
        swapped = data._replace(X_calib=data.X_test, y_calib=data.y_test)
        return widths(
            shortest(calibrated(estimator, data=swapped, prefit=prefit), data.X_calib)
        ).mean()

    found = mean_over_seeds(width)
    assert SHORTEST < found < (SHORTEST + EQUAL_TAILS) / 2


def test_the_width_is_measured_in_the_units_of_y():
    data = awkward(lambda s, rng: np.exp(0.2 * s + rng.normal(size=len(s))))
    logarithmic = TransformedTargetRegressor(linear_ensemble(), func=np.log, inverse_func=np.exp)
    model = calibrated(logarithmic, data=data)
    y_pis = shortest(model, data.X_test)
    assert widths(y_pis).mean() < 0.8 * widths(model.predict_interval(data.X_test)[1]).mean()
    assert covers(y_pis, data.y_test).mean() > 0.9 - 3.5 * coverage_error(0.9, 800, 2000)


def test_intervals_widen_far_from_the_training_rows():
    model = prefit_regressor("skewed").conformalize(*SKEWED[2:4])
    near, far = widths(shortest(model, np.array([[0.0, 0, 0, 0], [6, 0, 0, 0]])))
    assert far > 1.3 * near


def test_levels_are_nested_and_do_not_depend_on_each_other():
    data = TABLES["counts"]
    several = shortest(
        prefit_regressor("counts", level=[0.95, 0.5, 0.8]).conformalize(*data[2:4]), data.X_test
    )
    assert (np.diff(several[:, 0, [1, 2, 0]]) <= 0).all()
    assert (np.diff(several[:, 1, [1, 2, 0]]) >= 0).all()
    alone = shortest(prefit_regressor("counts", level=0.5).conformalize(*data[2:4]), data.X_test)
    np.testing.assert_array_equal(several[..., [1]], alone)


def test_clusters_and_likelihood_ratios_weight_the_scores():
    X, y, new = SKEWED.X_calib[:200], SKEWED.y_calib[:200], SKEWED.X_test[:50]
    plain = shortest(prefit_regressor("skewed").conformalize(X, y), new)
    copies = np.repeat(np.arange(200), 2 ** (np.arange(200) % 3))
    clustered = prefit_regressor("skewed").conformalize(X[copies], y[copies], clusters=copies)
    np.testing.assert_array_equal(shortest(clustered, new), plain)
    weighted = prefit_regressor("skewed").conformalize(
        X, y, likelihood_ratio=2 ** (np.arange(200) % 3)
    )
    np.testing.assert_array_equal(
        shortest(weighted, new, likelihood_ratio=np.ones(50)),
        shortest(prefit_regressor("skewed").conformalize(X[copies], y[copies]), new),
    )


def test_update_holds_the_level_after_a_change_and_keeps_the_misses_at_one_end():
    model, (X, y) = prefit_regressor("skewed").conformalize(*SKEWED[2:4]), SKEWED[4:]
    noisier = y + 0.7 * (y - X[:, 0] - 0.5 * X[:, 1])
    assert covers(shortest(model, X), noisier).mean() < 0.83
    for rows in np.split(np.arange(1200), 12):
        model.update(X[rows], noisier[rows])
    y_pis = shortest(pickle.loads(pickle.dumps(model)), X[1200:])
    assert covers(y_pis, noisier[1200:]).mean() == pytest.approx(
        0.9, abs=3.5 * coverage_error(0.9, 500, 800)
    )
    assert np.mean(noisier[1200:] < y_pis[:, 0, 0]) < 0.025


def test_frames_dask_and_the_mapie_0_interface_give_the_same_intervals():
    model, X = prefit_regressor("skewed").conformalize(*SKEWED[2:4]), SKEWED.X_test[:40]
    expected = shortest(model, X)
    frame = model.predict_frame(X, minimize_interval_width=True)
    np.testing.assert_array_equal(frame[["lower_0.9", "upper_0.9"]], expected[..., 0])
    np.testing.assert_array_equal(
        shortest(model, dd.from_pandas(pd.DataFrame(X), 2)).compute(), expected
    )
    older = MapieQuantileRegressor(model.ensemble_, "uacqr-p", "prefit").fit(*SKEWED[2:4])
    np.testing.assert_array_equal(older.predict(X, optimize_beta=True)[1], expected)


@pytest.mark.parametrize("cv", mostly_slow([3, "oob"], "oob"))
@pytest.mark.parametrize("method", mostly_slow(["base", "plus", "minmax"], "base"))
@pytest.mark.slow
def test_cross_conformal_intervals_are_shorter_and_cover(cv, method):
    def measure(seed):
        data = awkward(skewed, seed)
        model = CrossConformalizedQuantileRegressor(
            linear_ensemble(), 0.9, "uacqr-p", method, cv, random_state=0
        )
        model.fit_conformalize(data.X[:500], data.y[:500])
        X = data.X_test[:50]
        # Coverage under the true distribution varies less than a count of hits.
        truth = stats.expon(X[:, :1] + 0.5 * X[:, 1:2])
        return np.diff(truth.cdf(shortest(model, X)[..., 0])).mean(), width_ratio(model, X)

    coverage, ratio = mean_over_seeds(measure, 8)
    assert coverage > 0.86
    assert ratio < 0.95


@pytest.mark.slow
def test_in_a_comparison_shortest_wins_on_width_and_equal_tails_on_interval_score():
    X, y = TABLES["counts"][4:]
    methods, groups = ["uacqr-p", "shortest"], X[:, 2] > 0
    runs = compare_methods(
        X, y, BOOSTER, methods, n_repeats=2, random_state=0, verbose=0, groups=groups
    ).runs
    means = runs.groupby("method")[["width", "interval_score"]].mean()
    assert means["width"].idxmin() == "shortest"
    assert means["interval_score"].idxmin() == "uacqr-p"


@pytest.mark.parametrize(("origin", "sign"), [(0, 1), (50, -1)])
def test_a_forests_intervals_stop_where_its_targets_do(origin, sign):
    data = awkward(lambda s, rng: origin + sign * rng.exponential(np.exp(s / 2)))
    y_pis = calibrated(forest(), data=data).predict_interval(data.X_test, True)[1]
    assert np.mean(sign * (y_pis[:, :, 0] - origin) < -0.01) < 0.05


@pytest.mark.parametrize("jump", [0, 8])
@ignore_misses
@pytest.mark.slow
def test_intervals_stay_short_under_updates(jump):
    data = awkward(lambda s, rng: 20 + s + rng.exponential(size=len(s)))
    model, X, y = calibrated(Ridge(), data=data), data.X_test, data.y_test + jump
    for rows in np.split(np.arange(1200), 24):
        model.update(X[rows], y[rows])
    shortest, equal = (model.predict_interval(X[1200:], flag)[1] for flag in (True, False))
    assert widths(shortest).mean() < (1.05 if jump else 0.95) * widths(equal).mean()
    assert covers(shortest, y[1200:]).mean() > 0.83


def test_each_fold_predicts_by_the_method_that_scored_its_rows():
    model = CrossConformalizedQuantileRegressor(forest(), 0.9, "uacqr-p", cv=3)
    calibration = model.fit(*AWKWARD["claims"][:2])._state.calibration
    folds = calibration.shortest("", per_side=False).folds
    assert [id(fold.method) for fold in folds] == [id(f.shortest_method) for f in calibration.folds]
