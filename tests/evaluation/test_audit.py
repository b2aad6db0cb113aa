"""The audit flags segments with too little coverage, and rarely flags any others."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy import sparse, stats

from mapie_uacqr import MapieQuantileRegressor, audit_coverage, plot_audit
from mapie_uacqr.evaluation.search import conditions
from mapie_uacqr.evaluation.search.segments import Miscoverage, worst_segment_coverage
from tests.helpers import DATA, calibrated, covers, forest, generator, mean_over_seeds, messy

Z = stats.norm.ppf(0.95)
#: The standard deviation of normal noise under which the intervals [-Z, Z] cover 60%.
HIGH_STD = Z / stats.norm.ppf(0.8)


def table(seed, n_rows=3000):
    rng = generator(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 6))).add_prefix("x")
    X["age"] = rng.integers(18, 78, n_rows)
    X["town"] = rng.choice(["Lyon", "Nice", "Metz", "Pau"], n_rows, p=[0.15, 0.4, 0.4, 0.05])
    X["rooms"] = rng.integers(1, 7, n_rows)
    X["income"] = np.where(rng.random(n_rows) < 0.05, np.nan, rng.lognormal(10, 1, n_rows))
    return X, rng.normal(size=n_rows)


def audit(X, y, **options):
    return audit_coverage(np.tile([-Z, Z], (len(y), 1)), X, y, **options)


def rows_matching(X, text):
    """Return the mask of rows that satisfy a segment's description, evaluated with pandas."""
    rows = np.ones(len(X), dtype=bool)
    for part in text.split(" and "):
        name, _, value = part.partition(" = ")
        if part.endswith(" is missing"):
            rows &= X[part.split()[0]].isna()
        elif name == "town":
            rows &= X[name] == value
        elif part != "all rows":
            rows &= X.eval(part.replace("≤", "<=").replace(" = ", " == "))
    return np.asarray(rows)


@pytest.mark.parametrize(
    "planted",
    ["age > 74", "town = Pau", "income is missing", "town = Lyon and rooms ≤ 2", "0 < x0 ≤ 0.125"],
)
def test_a_planted_segment_comes_first_and_all_statistics_match_the_descriptions(planted):
    X, noise = table(0)
    is_noisy = rows_matching(X, planted)
    report = audit(X, y := noise * np.where(is_noisy, HIGH_STD, 1))
    first = rows_matching(X, report["segment"][0])
    assert report["falls_short"][0]
    assert (first & is_noisy).sum() > 0.4 * (first | is_noisy).sum()
    for row in report.itertuples():
        own = y[rows_matching(X, row.segment)]
        exact = stats.binomtest(int(np.sum(np.abs(own) <= Z)), len(own))
        assert row.n_rows == len(own)
        found = (
            row.coverage,
            row.coverage_low,
            row.coverage_high,
            row.missed_below,
            row.missed_above,
        )
        expected = exact.statistic, *exact.proportion_ci(), np.mean(own < -Z), np.mean(own > Z)
        assert found == pytest.approx(expected)


def test_a_p_value_too_small_for_a_float_still_ranks_the_segments():
    x = np.tile(np.arange(20), 2000)
    y = generator(0).normal(size=len(x)) * np.where(x == 19, 9, 1)
    assert audit(x[:, None], y)["segment"][0] == "feature 0 = 19"


def test_near_duplicates_of_one_segment_do_not_hide_the_next():
    X, noise = table(0)
    X = X.assign(**{f"age{k}": X["age"] + k for k in range(12)})
    factors = np.where(X["age"] > 68, 6, np.where(X["town"] == "Pau", 1.3 * HIGH_STD, 1))
    report = audit(X, noise * factors)
    flagged = report["segment"][report["falls_short"]].drop(
        report.index[report.segment == "all rows"]
    )
    assert "age" in flagged.iloc[0]
    assert "town = Pau" in flagged.iloc[1]
    assert len(flagged) <= 3


@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.slow
def test_oracle_intervals_are_seldom_flagged(size):
    """The rows of a cluster have the same features and most of their noise in common."""

    def is_flagged(seed):
        (X, noise), clusters = table(seed, 1200), np.arange(1200) // size
        y = 0.8 * generator(100 + seed).normal(size=1200)[clusters] + 0.6 * noise
        return audit(X.iloc[clusters, 4:], y, clusters=clusters)["falls_short"].any()

    # If each of 20 audits flags with probability 0.05, more than four do so in one run of 400.
    assert sum(map(is_flagged, range(20))) <= 4


def test_user_segments_are_listed_and_tested_and_must_be_booleans():
    X, noise = table(0, 1000)
    hidden = np.arange(1000) % 10 == 0
    segments = {"hidden": hidden, "young": X["age"] < 40, "nobody": X["age"] < 0}
    report = audit(X, noise * np.where(hidden, 2 * HIGH_STD, 1), segments=segments).set_index(
        "segment"
    )
    assert report.index[0] == "hidden"
    assert report.loc[list(segments), "n_rows"].tolist() == [100, (X["age"] < 40).sum(), 0]
    for wrong in ([hidden], {"a": X["age"]}, {"a": hidden[1:]}):
        with pytest.raises(ValueError, match="segment"):
            audit(X, noise, segments=wrong)


def test_interval_width_is_searched_like_a_feature():
    X, y = table(0)
    half = Z * np.where(np.arange(3000) % 10, 1, 0.4)
    assert "interval width" in audit_coverage(np.outer(half, [-1, 1]), X, y)["segment"][0]


@pytest.mark.parametrize(
    ("convert", "words"),
    [
        (lambda x: sparse.csr_matrix(np.maximum(x, 0)), "feature 0 >"),
        (
            lambda x: pl.DataFrame({"price": [f"${100 + 10 * v:.2f}" for v in x[:, 0]]}),
            "price > 11",
        ),
        (lambda x: messy(np.maximum(x, 0))[["day", "empty", "note", "gaps"]], "day > 2020-0"),
    ],
)
def test_sparse_polars_and_mixed_type_tables_are_audited(convert, words):
    x = generator(0).normal(size=(1500, 3))
    y = generator(1).normal(size=1500) * np.where(x[:, 0] > 1.3, 5, 1)
    assert audit(convert(x), y)["segment"][0].startswith(words)


def test_several_models_are_audited_at_their_level_and_plotted():
    models = {
        "ours": calibrated(forest(), confidence_level=0.8),
        "older": MapieQuantileRegressor(forest(), "cqr", alpha=0.2).fit(DATA.X, DATA.y),
    }
    report = audit_coverage(models, *DATA[4:])
    overall = report[report["segment"] == "all rows"].set_index("model")["coverage"]
    y_pis = models["ours"].predict_interval(DATA.X_test)[1]
    assert overall["ours"] == pytest.approx(covers(y_pis, DATA.y_test).mean())
    ax = plot_audit(report)
    assert ax.get_yticklabels()[-1].get_text().startswith("older: ")
    assert ax.lines[0].get_xdata()[0] == pytest.approx(0.8)
    pyplot.close("all")


@pytest.mark.slow
def test_worst_segment_coverage_has_no_selection_bias():
    def coverages(seed):
        X, noise = table(seed, 2000)
        columns, uneven_y = (
            conditions.bin_features(X),
            noise * np.where(X["town"] == "Lyon", HIGH_STD, 1),
        )
        return [
            worst_segment_coverage(columns, Miscoverage(np.abs(y) > Z, 0.1, None))
            for y in (noise, uneven_y)
        ]

    even, uneven = mean_over_seeds(coverages, 8)
    # With even noise, a segment measured on the rows that selected it would cover about 0.8.
    assert even == pytest.approx(0.9, abs=0.03)
    assert uneven == pytest.approx(0.6, abs=0.05)
