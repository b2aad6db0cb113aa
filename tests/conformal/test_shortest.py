"""`minimize_interval_width`: the guarantee, the width on known laws, and every way to calibrate."""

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
    mostly_slow,
    over_seeds,
    widths,
)


def skewed(signal, rng):
    return signal + rng.exponential(size=len(signal))


SKEWED = awkward(skewed)
TABLES = {"skewed": SKEWED, **AWKWARD}
BOOSTER = lightgbm(objective="quantile")
#: Those of the exponential law at 90%.
SHORTEST, EQUAL_TAILS = np.log(10), np.log(19)


def line(**settings):
    return ResidualEnsemble(Ridge(), n_folds=3, n_estimators=24, **settings)


def shortest(model, X, **options):
    return model.predict_interval(X, minimize_interval_width=True, **options)[1]


def over_equal_tails(model, X):
    return widths(shortest(model, X)).mean() / widths(model.predict_interval(X)[1]).mean()


@cache
def ensemble_of(table, kind):
    return calibrated({"booster": BOOSTER, "forest": forest()}[kind], data=TABLES[table]).ensemble_


def on(table, kind="booster", level=0.9, **settings):
    return ConformalizedQuantileRegressor(
        ensemble_of(table, kind), level, True, "uacqr-p", random_state=0, **settings
    )


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(1), stats.norm(), stats.beta(4, 1)])
@pytest.mark.parametrize(("level", "excess"), [(0.5, 1.1), (0.9, 1.05)])
def test_on_a_known_law_the_family_starts_at_the_true_shortest_interval(law, level, excess):
    """The knots and the shares of the misses are coarser at a low level."""
    rule, alpha = Shortest(NO_POINT_MASSES, 1e-9), 1 - Fraction(str(level))
    curve = {q: law.ppf([q]) for q in rule.request(alpha, has_spread=False).curve}
    ends = rule.family(Estimates(curve=curve), alpha, 1e-9).bounds(np.zeros(1), np.zeros(1))
    mass = (law.cdf(ends.upper) - law.cdf(ends.lower)).item()
    below = np.linspace(1e-9, 1 - mass - 1e-9, 500)
    assert mass == pytest.approx(level, abs=0.025)
    assert ends.upper - ends.lower < excess * np.min(law.ppf(below + mass) - law.ppf(below))


@pytest.mark.parametrize("step", [None, 1.0, 0.1])
def test_a_target_is_inside_exactly_when_its_score_is_at_most_the_index(step):
    rng, alpha = generator(0), Fraction(1, 10)

    def shaped(values):
        return values if step is None else np.maximum(np.round(values / step), 0) * step

    centres, scales = rng.normal(1, 1, 400), rng.exponential(size=400) * (rng.random(400) < 0.9)
    y = shaped(centres + rng.normal(size=400))
    rule = Shortest(PointMasses.of(y), 1e-3)
    quantiles = rule.request(alpha, has_spread=False).curve
    curve = {q: shaped(centres + scales * stats.norm.ppf(q)) for q in quantiles}
    family = rule.family(Estimates(curve=curve), alpha, 1e-3)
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
    """Each trial is a group, whose rows are drawn from one pool."""
    X, y = TABLES[table][4:]
    rows, trials = generator(0).integers(len(y), size=(2, 7600)), np.arange(7600) // 19
    model = on(table, kind).conformalize(X[rows[0]], y[rows[0]], groups=trials)
    per_trial = covers(shortest(model, X[rows[1]], groups=trials), y[rows[1]]).reshape(400, 19)
    per_trial = per_trial.mean(axis=1)
    tolerance = 4 * per_trial.std() / 20
    assert per_trial.mean() >= 0.9 - tolerance
    assert table != "skewed" or per_trial.mean() <= 0.9 + tolerance


@pytest.mark.parametrize("table", AWKWARD)
def test_on_counts_zeros_and_marks_it_is_shorter_and_near_the_level(table):
    data = TABLES[table]
    model = on(table).conformalize(*data[2:4])
    y_pis = shortest(model, data.X_test)
    assert covers(shortest(model, data.X_calib), data.y_calib).sum() == 721  # No scores tie.
    assert covers(y_pis, data.y_test).mean() == pytest.approx(0.9, abs=0.04)
    assert y_pis.min() >= data.y.min()

    def ratio(seed):
        data = awkward(TARGETS[table], seed)
        return over_equal_tails(calibrated(BOOSTER, data=data), data.X_test)

    assert over_seeds(ratio).low < 0.96


@pytest.mark.parametrize("prefit", [False, True])
def test_the_width_is_near_that_of_the_true_law(prefit):
    def width(seed):
        data = awkward(skewed, seed)
        estimator = Ridge().fit(data.X, data.y) if prefit else line()
        swapped = data._replace(X_calib=data.X_test, y_calib=data.y_test)
        return widths(
            shortest(calibrated(estimator, data=swapped, prefit=prefit), data.X_calib)
        ).mean()

    found = over_seeds(width)
    assert found.low < SHORTEST + (EQUAL_TAILS - SHORTEST) / 3
    assert found.high > SHORTEST


def test_the_width_is_measured_in_the_units_of_y():
    data = awkward(lambda s, rng: np.exp(0.2 * s + rng.normal(size=len(s))))
    logarithmic = TransformedTargetRegressor(line(), func=np.log, inverse_func=np.exp)
    model = calibrated(logarithmic, data=data)
    y_pis = shortest(model, data.X_test)
    assert widths(y_pis).mean() < 0.8 * widths(model.predict_interval(data.X_test)[1]).mean()
    assert covers(y_pis, data.y_test).mean() > 0.9 - 3.5 * coverage_error(0.9, 800, 2000)


def test_it_widens_far_from_the_training_rows():
    model = on("skewed").conformalize(*SKEWED[2:4])
    near, far = widths(shortest(model, np.array([[0.0, 0, 0, 0], [6, 0, 0, 0]])))
    assert far > 1.3 * near


def test_levels_are_nested_and_do_not_depend_on_each_other():
    data = TABLES["counts"]
    several = shortest(on("counts", level=[0.95, 0.5, 0.8]).conformalize(*data[2:4]), data.X_test)
    assert (np.diff(several[:, 0, [1, 2, 0]]) <= 0).all()
    assert (np.diff(several[:, 1, [1, 2, 0]]) >= 0).all()
    alone = shortest(on("counts", level=0.5).conformalize(*data[2:4]), data.X_test)
    np.testing.assert_array_equal(several[..., [1]], alone)


def test_copies_in_a_cluster_and_ratios_weigh_the_scores():
    X, y, new = SKEWED.X_calib[:200], SKEWED.y_calib[:200], SKEWED.X_test[:50]
    plain = shortest(on("skewed").conformalize(X, y), new)
    copies = np.repeat(np.arange(200), 2 ** (np.arange(200) % 3))
    clustered = on("skewed").conformalize(X[copies], y[copies], clusters=copies)
    np.testing.assert_array_equal(shortest(clustered, new), plain)
    weighted = on("skewed").conformalize(X, y, likelihood_ratio=2 ** (np.arange(200) % 3))
    np.testing.assert_array_equal(
        shortest(weighted, new, likelihood_ratio=np.ones(50)),
        shortest(on("skewed").conformalize(X[copies], y[copies]), new),
    )


def test_update_holds_the_level_after_a_change_and_keeps_the_misses_at_one_end():
    model, (X, y) = on("skewed").conformalize(*SKEWED[2:4]), SKEWED[4:]
    noisier = y + 0.7 * (y - X[:, 0] - 0.5 * X[:, 1])
    assert covers(shortest(model, X), noisier).mean() < 0.83
    for rows in np.split(np.arange(1200), 12):
        model.update(X[rows], noisier[rows])
    y_pis = shortest(pickle.loads(pickle.dumps(model)), X[1200:])
    assert covers(y_pis, noisier[1200:]).mean() == pytest.approx(
        0.9, abs=3.5 * coverage_error(0.9, 500, 800)
    )
    assert np.mean(noisier[1200:] < y_pis[:, 0, 0]) < 0.025


def test_frames_dask_and_the_older_class_give_the_same():
    model, X = on("skewed").conformalize(*SKEWED[2:4]), SKEWED.X_test[:40]
    expected = shortest(model, X)
    frame = model.predict_frame(X, minimize_interval_width=True)
    np.testing.assert_array_equal(frame[["lower_0.9", "upper_0.9"]], expected[..., 0])
    np.testing.assert_array_equal(
        shortest(model, dd.from_pandas(pd.DataFrame(X), 2)).compute(), expected
    )
    older = MapieQuantileRegressor(model.ensemble_, "uacqr-p", "prefit").fit(*SKEWED[2:4])
    np.testing.assert_array_equal(older.predict(X, optimize_beta=True)[1], expected)


@pytest.mark.parametrize("cv", [3, "oob"])
@pytest.mark.parametrize("method", mostly_slow(["base", "plus", "minmax"], "base"))
def test_without_held_out_rows(cv, method):
    def measure(seed):
        data = awkward(skewed, seed)
        model = CrossConformalizedQuantileRegressor(
            line(), 0.9, "uacqr-p", method, cv, random_state=0
        )
        model.fit_conformalize(data.X[:500], data.y[:500])
        X, y = data.X_test[:50], data.y_test[:50]
        return covers(shortest(model, X), y).mean(), over_equal_tails(model, X)

    coverage, ratio = over_seeds(measure, 3)
    assert coverage.high > 0.86
    assert ratio.low < 0.92


def test_a_comparison_has_both_kinds():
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
def test_they_stay_the_shortest_under_updates(jump):
    data = awkward(lambda s, rng: 20 + s + rng.exponential(size=len(s)))
    model, X, y = calibrated(Ridge(), data=data), data.X_test, data.y_test + jump
    for rows in np.split(np.arange(1200), 24):
        model.update(X[rows], y[rows])
    shortest, equal = (model.predict_interval(X[1200:], flag)[1] for flag in (True, False))
    assert widths(shortest).mean() < (1.05 if jump else 0.95) * widths(equal).mean()
    assert covers(shortest, y[1200:]).mean() > 0.83


def test_each_fold_predicts_by_the_rule_that_scored_its_rows():
    model = CrossConformalizedQuantileRegressor(forest(), 0.9, "uacqr-p", cv=3)
    calibration = model.fit(*AWKWARD["claims"][:2])._state.calibration
    folds = calibration.shortest("", per_side=False).folds
    assert [id(fold.rule) for fold in folds] == [id(f.shortest_rule) for f in calibration.folds]
