"""`compare_methods` reports the metrics that each method would get if it were run by hand."""

import mapie.regression
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    BootstrapEnsemble,
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    UACQRPScore,
    UACQRSScore,
    compare_methods,
)
from mapie_uacqr.utils.compat import MAPIE_0, metrics
from tests.helpers import DATA, boosting, calibrated, covers, forest

X, y = np.vstack(DATA[::2]), np.concatenate(DATA[1::2])
SPLIT = np.arange(150), np.arange(150, 270), np.arange(270, 330)


def compare(estimator=None, *arguments, target=y, **options):
    options = {"random_state": 0, "verbose": 0} | options
    return compare_methods(
        X, target, forest() if estimator is None else estimator, *arguments, **options
    )


def test_a_run_measures_what_the_regressor_predicts():
    (run,) = compare(forest(), "uacqr-s", 0.8, split=SPLIT).runs.itertuples()
    model = calibrated(forest(), "uacqr-s", confidence_level=0.8)
    _, y_pis = model.predict_interval(DATA.X_test)
    hit, width = covers(y_pis, DATA.y_test), np.ptp(y_pis, axis=1)[:, 0]
    thirds = hit[np.argsort(width)].reshape(3, -1).mean(axis=1)
    expected = (
        hit.mean(),
        width.mean(),
        -model.score(DATA.X_test, DATA.y_test),
        abs(stats.pearsonr(hit * 1.0, width)[0]),
        thirds.min(),
    )
    assert (
        run.coverage,
        run.width,
        run.interval_score,
        run.correlation,
        run.worst_third,
    ) == pytest.approx(expected)


@pytest.mark.slow
def test_the_summary_matches_the_runs_and_the_corrected_t_test():
    result = compare(n_repeats=6)
    summary, scores = (
        result.summary,
        result.runs.pivot(index="repeat", columns="method", values="interval_score"),
    )
    assert list(summary.index) == ["cqr", "cqr-r", "uacqr-s", "uacqr-p", "quantile"]
    assert result.best == scores.mean().idxmin()
    p_values = {
        # Nadeau and Bengio: the mean of 6 runs has (1/6 + test/train) times one run's variance.
        name: 2
        * stats.t.sf(
            stats.ttest_rel(scores[name], scores[result.best]).statistic
            / np.sqrt(1 + 6 * 66 / 264),
            5,
        )
        for name in scores
        if name != result.best
    }
    for name, row in summary.iterrows():
        assert (row.interval_score, row.interval_score_se) == pytest.approx(
            (scores[name].mean(), stats.sem(scores[name]))
        )
        assert row.p_value == pytest.approx(p_values.get(name, max(p_values.values())))
        assert row.significant == (row.p_value < 0.05)
    for text in (str(result), result._repr_html_()):
        assert f"Lowest interval score: {result.best}" in text
        assert (
            f"{summary.interval_score['cqr']:.3f} ({summary.interval_score_se['cqr']:.3f})" in text
        )


@pytest.mark.slow
def test_each_repeat_fits_one_ensemble_and_tunes_inside_the_training_rows(monkeypatch):
    seen, fit = [], RandomForestRegressor.fit
    monkeypatch.setattr(
        RandomForestRegressor, "fit", lambda self, X, y, **k: seen.append(y) or fit(self, X, y, **k)
    )
    shared = ["cqr", "cqr-r", "uacqr-s", "uacqr-p"]
    compare(None, shared, n_repeats=3)
    assert [len(rows) for rows in seen] == [132] * 3
    seen.clear()
    runs = compare(None, shared, param_grid={"min_samples_leaf": [500, 8]}, split=SPLIT).runs
    assert list(runs.params) == [{"min_samples_leaf": 8}] * 4
    assert [len(rows) for rows in seen] == [60, 60, 150]
    assert np.isin(np.concatenate(seen), DATA.y).all()


def test_the_default_leaves_out_the_baseline_where_it_cannot_be_calibrated():
    runs = compare(confidence_level=0.99, n_repeats=1).runs
    assert list(runs.method) == ["cqr", "cqr-r", "uacqr-s", "uacqr-p"]


@pytest.mark.slow
def test_any_conformal_regressor_can_be_compared():
    if MAPIE_0:
        theirs = [
            mapie.regression.MapieQuantileRegressor(boosting()),
            mapie.regression.MapieRegressor(Ridge()),
        ]
    else:
        theirs = [
            mapie.regression.ConformalizedQuantileRegressor(boosting()),
            mapie.regression.SplitConformalRegressor(Ridge(), prefit=False),
            mapie.regression.CrossConformalRegressor(Ridge()),
        ]
    ours = [
        MapieQuantileRegressor(forest(), "uacqr-p"),
        ConformalizedQuantileRegressor(forest(), method="uacqr-p"),
        CrossConformalizedQuantileRegressor(Ridge(), 0.5, "uacqr-p", "base", "oob"),
    ]
    summary = compare(
        forest(), ["uacqr-p", *ours, *theirs, UACQRSScore("iqr"), "uacqr-p"], n_repeats=3
    ).summary
    assert summary.coverage.between(0.82, 0.98).all()
    assert (summary.width < 9).all()
    assert summary.interval_score.iloc[[0, 1, 2, -1]].nunique() == 1
    assert list(summary.index[-2:]) == ["UACQRSScore(spread='iqr')", "uacqr-p #2"]


@pytest.mark.skipif(MAPIE_0, reason="MAPIE 0.9's regressors can be given another level")
def test_a_mapie_regressor_at_another_level_or_prefit_is_refused():
    """This test also detects a change in the private attributes of MAPIE that the package reads."""
    for kind in (
        "ConformalizedQuantileRegressor",
        "CrossConformalRegressor",
        "CrossConformalizedQuantileRegressor",
    ):
        with pytest.raises(ValueError, match=r"confidence_level=0.8"):
            compare(forest(), [getattr(mapie.regression, kind)()], 0.8)
    with pytest.raises(ValueError, match="prefit=False"):
        compare(forest(), [mapie.regression.SplitConformalRegressor()])


def test_groups_are_calibrated_separately_and_the_worst_is_reported():
    groups = np.where(X[:, 1] > 0, "noisy", "calm")
    run = compare(forest(), ["cqr"], split=SPLIT, groups=groups).runs.iloc[0]
    model = calibrated(forest(), "cqr").conformalize(
        DATA.X_calib, DATA.y_calib, groups=groups[SPLIT[1]]
    )
    hit = covers(model.predict_interval(DATA.X_test, groups=groups[SPLIT[2]])[1], DATA.y_test)
    assert run.worst_group == min(
        hit[groups[SPLIT[2]] == name].mean() for name in ("noisy", "calm")
    )


@pytest.mark.slow
def test_workers_and_units_change_nothing_and_progress_is_shown(capsys):
    expected = compare(n_repeats=2).runs.drop(columns="seconds")
    assert capsys.readouterr().err == ""
    pd.testing.assert_frame_equal(
        compare(n_repeats=2, n_jobs=2, verbose=1).runs.drop(columns="seconds"), expected
    )
    assert "Repeats: 100%" in capsys.readouterr().err
    # Both targets are so small that the forest standardizes them, and so breaks ties identically.
    small, tiny = (compare(n_repeats=2, target=y / 2**power).runs for power in (16, 40))
    np.testing.assert_allclose(tiny.worst_third, small.worst_third)
    assert (tiny.worst_third < tiny.coverage).any()


def test_infinite_intervals_are_reported_as_such():
    result = compare(
        forest(n_estimators=2, min_samples_leaf=1), ["cqr", UACQRPScore("infinite")], n_repeats=2
    )
    assert result.summary.interval_score.iloc[1] == np.inf
    assert "Lowest interval score: cqr" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "empty"),
        ({"methods": ["cqr", "best"]}, "Invalid method"),
        ({"confidence_level": [0.8, 0.9]}, "one confidence_level"),
        ({"n_repeats": 0}, "n_repeats"),
        ({"split": (0.5, 0.5, 0.5)}, "add up to 1"),
        ({"split": (SPLIT[0], SPLIT[0], SPLIT[2])}, "overlap"),
        ({"split": (SPLIT[0], SPLIT[1], [999])}, "below 330"),
        ({"split": [SPLIT, SPLIT], "n_repeats": 3}, "split has 2"),
    ],
)
def test_invalid_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        compare(**options)


@pytest.mark.skipif(MAPIE_0, reason="needs MAPIE 1.x's classes")
@pytest.mark.slow
def test_the_quantile_method_matches_mapie():
    booster, point = (
        mapie.regression.ConformalizedQuantileRegressor(boosting()),
        mapie.regression.SplitConformalRegressor(Ridge(), prefit=False),
    )
    for estimator, theirs in [
        (boosting(), booster),
        (BootstrapEnsemble(boosting(), n_members=2), booster),
        (Ridge(), point),
    ]:
        runs = compare(estimator, ["quantile", theirs, "uacqr-p"], split=SPLIT).runs
        assert runs.interval_score[0] == pytest.approx(runs.interval_score[1], rel=1e-12)


def test_seconds_and_user_metrics_are_reported():
    def slope(x, y_intervals):
        return np.corrcoef(x[:, 1], np.ptp(y_intervals, axis=1)[:, 0])[0, 1]

    further = {
        "winkler": metrics.regression_mwi_score,
        "top": lambda truth, bounds: bounds[:, 1].mean(),
        "slope": slope,
    }
    result = compare(methods=["uacqr-p"], split=SPLIT, metrics=further)
    (run,), y_pis = result.runs.itertuples(), calibrated(forest()).predict_interval(DATA.X_test)[1]
    assert (run.winkler, run.top, run.slope) == pytest.approx(
        (run.interval_score, y_pis[:, 1].mean(), slope(DATA.X_test, y_pis))
    )
    assert run.seconds > 0
    assert all(name in str(result) for name in (*further, "seconds"))
    with pytest.raises(ValueError, match="metrics: 'width'"):
        compare(metrics={"width": slope})
