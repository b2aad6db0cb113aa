"""The report judges each model, compares them in pairs, and is one safe file."""

import html
import re

import mapie.regression
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn.linear_model import Ridge

from mapie_uacqr import CrossConformalizedQuantileRegressor, UACQRWarning, interval_report
from mapie_uacqr.utils.compat import MAPIE_0
from tests.helpers import DATA, calibrated, forest, generator

N_ROWS = 3000
X = pd.DataFrame({"town": np.where(np.arange(N_ROWS) % 10, "Nice", "Lyon")})
#: Evenly spaced normal quantiles in random order, so that [-1.645, 1.645] covers exactly 90%.
Y = generator(0).permutation(stats.norm.ppf((np.arange(N_ROWS) + 0.5) / N_ROWS))
RIGHT = np.tile([-1.645, 1.645], (N_ROWS, 1))


def with_first_row(bounds):
    return np.vstack([bounds, RIGHT[1:]])


def text_of(report):
    return html.unescape(re.sub(r"<[^>]*>|\s+", " ", report._repr_html_()))


@pytest.mark.parametrize(
    ("intervals", "failed"),
    [
        (RIGHT, set()),
        (0.6 * RIGHT, {"overall coverage", "misses below", "misses above"}),
        (np.tile([-9, 1.2816], (N_ROWS, 1)), {"misses above"}),
        (np.tile([-1.2816, 9], (N_ROWS, 1)), {"misses below"}),
        (RIGHT * np.where(X["town"] == "Lyon", 0.5, 1.3)[:, None], {"segments"}),
        (with_first_row([-np.inf, np.inf]), {"infinite or empty intervals"}),
        (with_first_row([1, -1]), {"infinite or empty intervals"}),
        (with_first_row([7, 7]), {"infinite or empty intervals"}),
        (with_first_row([Y[0], Y[0]]), set()),
    ],
)
def test_each_fault_fails_its_own_check_and_the_others_pass(intervals, failed):
    results = interval_report(intervals, X, Y).checks.set_index("check")["result"]
    assert set(results.index[results == "failed"]) == failed
    undecided = {"segments"} if "overall coverage" in failed else set()
    assert set(results.index[results == "inconclusive"]) == undecided


def test_too_few_rows_or_clusters_are_inconclusive():
    y = np.where(np.arange(N_ROWS) < 300, 2.0, 0.0)
    few_clusters = interval_report(RIGHT, X, y, clusters=np.arange(N_ROWS) // 300)
    for report in (interval_report(RIGHT[:10], X[:10], y[299:309]), few_clusters):
        assert report.checks["result"].tolist() == ["inconclusive"] * 4 + ["passed"]
    own = interval_report(RIGHT, X, Y, segments={"few": np.arange(N_ROWS) < 5}).checks
    assert own.set_index("check")["result"]["segments"] == "inconclusive"


@pytest.mark.parametrize("size", [1, 30])
def test_differences_have_the_paired_t_interval_of_the_clusters_means(size):
    clusters = np.arange(N_ROWS) // size
    other = RIGHT * generator(1).uniform(0.8, 1.4, N_ROWS)[clusters, None]
    report = interval_report({"old": RIGHT, "new": other}, X, Y, clusters=clusters)
    old, new = (
        (2 * each[:, 1] + 20 * np.maximum(np.abs(Y) - each[:, 1], 0)).reshape(-1, size).mean(axis=1)
        for each in (RIGHT, other)
    )
    found = report.summary.set_index(["model", "measure"]).loc["new", "interval_score"]
    expected = new.mean(), np.mean(new - old), *stats.ttest_rel(new, old).confidence_interval()
    assert found.tolist() == pytest.approx(expected)


def test_the_page_is_one_file_in_which_users_text_stays_text(tmp_path):
    name = "<script>$$ é 東京</script>"
    table = X.replace("Lyon", name).set_axis([name], axis=1)
    y = pd.Series(Y * np.where(X["town"] == "Lyon", 4, 1), name=name)
    figures = pyplot.get_fignums()
    report = interval_report({name: RIGHT, "wider": 2 * RIGHT}, table, y)
    report.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert f"{name} = {name}" in html.unescape(page)
    assert set(re.findall(r'(?:src|href)="(.{14})', page)) == {"data:image/svg"}
    assert pyplot.get_fignums() == figures


@pytest.mark.slow
def test_the_page_stays_small_for_many_rows():
    rng = generator(0)
    table, models = rng.normal(size=(100_000, 3)), {}
    for factor in (1.0, 1.6, 2.0):
        models[factor] = table[:, :1] + [-factor, factor]
    y = rng.normal(table[:, 0], np.exp(0.3 * table[:, 1]))
    assert len(interval_report(models, table, y)._repr_html_().encode()) < 2e6


def test_the_page_states_each_models_guarantee_and_repeats_warnings():
    trained, calibration = Ridge().fit(DATA.X, DATA.y), DATA[2:4]
    if MAPIE_0:
        mapies = mapie.regression.MapieRegressor(trained, cv="prefit").fit(*calibration)
    else:
        mapies = mapie.regression.SplitConformalRegressor(trained).conformalize(*calibration)
    cross = CrossConformalizedQuantileRegressor(forest(), conformity_score="cqr", cv=2)
    cases = [
        (mapies, "at least 90%", "120 rows were scored"),
        (
            calibrated(forest()),
            "at least 90%",
            "120 rows set the threshold. The ensemble was fitted on 150",
        ),
        (cross.fit_conformalize(DATA.X, DATA.y), "at least 68%", "150 rows set"),
        (
            calibrated(forest()).update(DATA.X_calib + 0.1, DATA.y_calib),
            "in the long run",
            "240 rows",
        ),
        (np.tile([-3, 3], (len(DATA.y_test), 1)), "No guarantee", "are unknown"),
    ]
    for model, *phrases in cases:
        text = " ".join(text_of(interval_report(model, *DATA[4:])).split())
        assert all(phrase in text for phrase in phrases)
    with pytest.warns(UACQRWarning, match="were training rows"):
        assert "were training rows" in text_of(interval_report(cases[1][0], DATA.X, DATA.y))


@pytest.mark.parametrize(
    ("y_range", "expected"),
    [("auto", ["at least 0 and a whole number"]), ((0, None), []), (None, [])],
)
def test_the_guarantee_names_the_limits_that_were_learned(y_range, expected):
    names = "y", "y_calib", "y_test"
    counts = DATA._replace(**{name: np.round(np.abs(getattr(DATA, name))) for name in names})
    report = interval_report(calibrated(forest(), data=counts, y_range=y_range), *counts[4:])
    assert re.findall(r"assume that the target is (.*?),", text_of(report)) == expected
