"""The audit flags segments with too little coverage, and rarely flags any others."""

import pickle

import mapie.regression
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy import sparse, stats
from sklearn.linear_model import Ridge

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    FromColumns,
    MapieQuantileRegressor,
    UACQRWarning,
    audit_coverage,
    plot_audit,
)
from mapie_uacqr.evaluation.search import conditions
from mapie_uacqr.evaluation.search.segments import Miscoverage, worst_segment_coverage
from mapie_uacqr.utils.compat import MAPIE_0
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
        score = 2 * Z + 20 * np.maximum(np.abs(own) - Z, 0).mean()
        assert (row.width, row.interval_score) == pytest.approx((2 * Z, score))
        new = table(1)[0].iloc[:, ::-1]
        rule = pickle.loads(pickle.dumps(row.rule))
        np.testing.assert_array_equal(rule(new), rows_matching(new, row.segment))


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
    first = audit_coverage(np.outer(half, [-1, 1]), X, y).iloc[0]
    assert "interval width" in first["segment"]
    assert first["rule"] is None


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
    report = audit(X := convert(x), y)
    assert report["segment"][0].startswith(words)
    assert [rule(X).sum() for rule in report["rule"]] == report["n_rows"].tolist()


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


def test_the_p_values_are_those_of_fishers_test_and_of_the_beta_binomial_distribution():
    rows, missed = (
        np.arange(500) < 60,
        generator(0).random(500) < np.where(np.arange(500) < 60, 0.3, 0.1),
    )
    misses = Miscoverage(missed, 0.1, None)
    fisher = stats.fisher_exact(pd.crosstab(rows, missed), alternative="greater").pvalue
    assert np.exp(misses.log_p_against_others(rows, ~rows)) == pytest.approx(fisher)
    for n_calibration, tail in [(99, stats.betabinom(60, 10, 90)), (np.inf, stats.binom(60, 0.1))]:
        found = np.exp(misses.log_p_against_level(rows, n_calibration))
        assert found == pytest.approx(tail.sf(missed[rows].sum() - 1))


def test_no_segment_far_below_the_level_is_shown_without_being_flagged():
    rng = generator(0)
    size = rng.normal(size=2000)
    X = pd.DataFrame(size[:, None] + 0.3 * rng.normal(size=(2000, 4)))
    report = audit(X, 0.8 * rng.normal(size=2000) * np.exp(0.7 * size))
    assert report["falls_short"].sum() > 1
    assert report.query("not falls_short and n_rows >= 100 and coverage_high < 0.75").empty
    assert (report["falls_short"] == (report["verdict"] == "falls short")).all()


def test_a_shortfall_of_all_rows_is_one_finding_and_hides_no_bad_town():
    X, noise = table(0, 6000)
    assert audit(X, 1.4 * noise).query("falls_short")["segment"].tolist() == ["all rows"]
    report = audit(X, noise * np.where(X["town"] == "Pau", 3, 1.4))
    assert set(report.query("falls_short")["segment"]) == {"all rows", "town = Pau"}


def test_few_rows_are_no_pass():
    y = np.where(np.arange(1000) % 10 == 0, 5.0, 0.0)
    segments = {"nine": (np.arange(1000) < 8) | (np.arange(1000) == 10), "none": y < 0}
    verdicts = audit(np.zeros((1000, 1)), y, segments=segments).set_index("segment")["verdict"]
    assert verdicts["all rows"] == "no shortfall found"
    assert verdicts["nine"] == verdicts["none"] == "too few rows to tell"


@pytest.mark.slow
def test_a_sound_model_with_few_calibration_rows_is_seldom_flagged():
    """Its intervals alone, which say nothing of the calibration, are flagged far more often."""

    def are_flagged(seed):
        X, y = generator(seed).normal(size=(2, 4060))
        X = np.column_stack([X, 0 * X, 0 * X - Z, 0 * X + Z])
        model = ConformalizedQuantileRegressor(FromColumns(1, lower=2, upper=3), 0.9, True, "cqr")
        y_pis = model.conformalize(X[:59], y[:59]).predict_interval(X[59:])[1]
        return [audit_coverage(m, X[59:], y[59:])["falls_short"].any() for m in (model, y_pis)]

    with_model, with_intervals = mean_over_seeds(are_flagged, 60)
    assert with_model <= 0.1 < with_intervals


@pytest.mark.parametrize("sign", [1, -1])
def test_the_few_rows_off_a_dominant_value_are_found_on_either_side(sign):
    rng = generator(0)
    uptime = np.where(rng.random(3000) < 0.96, 100, rng.uniform(0, 100, 3000))
    first = audit(sign * uptime[:, None], rng.normal(0, np.where(uptime < 100, 4, 1))).iloc[0]
    assert first["falls_short"]
    assert first["n_rows"] == pytest.approx(np.sum(uptime < 100), rel=0.2)


def test_times_are_named_and_matched_in_their_own_zone():
    hours = pd.to_timedelta(generator(0).integers(0, 8000, 3000), unit="h")
    X = pd.DataFrame({"sold": pd.Timestamp("2024-01-01", tz="America/New_York") + hours})
    is_late = X["sold"].dt.hour >= 18
    first = audit(X, generator(1).normal(0, np.where(is_late, 4, 1))).iloc[0]
    assert first["segment"] == "the hour of sold > 17"
    np.testing.assert_array_equal(
        first["rule"](X.assign(sold=X["sold"].dt.tz_convert("UTC"))), is_late
    )


def test_calibrating_the_groups_of_a_rule_mends_its_segment():
    def rows(seed):
        X, noise = table(seed)
        return X[["town"]].assign(point=0.0, low=-Z, high=Z), noise * np.where(
            X["town"] == "Lyon", 3, 1
        )

    model = ConformalizedQuantileRegressor(
        FromColumns("point", lower="low", upper="high"), 0.9, True, "cqr"
    )
    (X, y), (X_test, y_test) = rows(0), rows(1)
    rule = audit_coverage(model.conformalize(X, y), *rows(2))["rule"][0]
    model.conformalize(X, y, groups=rule(X))
    assert (
        covers(model.predict_interval(X_test, groups=rule(X_test))[1], y_test)[
            X_test["town"] == "Lyon"
        ].mean()
        > 0.83
    )
    with pytest.raises(ValueError, match="lacks the column 'town'"):
        rule(X.drop(columns="town"))


def test_one_level_of_several_is_audited_from_a_model_or_its_frame():
    model = calibrated(forest(), confidence_level=[0.5, 0.8])
    frame, y_pis = model.predict_frame(DATA.X_test), model.predict_interval(DATA.X_test)[1]
    for given in (model, frame, pl.from_pandas(frame)):
        for level, position in ((None, 0), (0.8, 1)):
            found = audit_coverage(given, *DATA[4:], level).set_index("segment")["coverage"]
            assert found["all rows"] == pytest.approx(
                covers(y_pis[..., position:], DATA.y_test).mean()
            )
        with pytest.raises(ValueError, match=r"has the levels 0\.5, 0\.8"):
            audit_coverage(given, *DATA[4:], 0.9)
    with pytest.raises(ValueError, match="pass the second of its two results"):
        audit_coverage(model.predict_interval(DATA.X_test), *DATA[4:])


def test_mapies_time_series_regressor_is_audited_at_the_level_asked_for():
    name = "MapieTimeSeriesRegressor" if MAPIE_0 else "TimeSeriesRegressor"
    model = getattr(mapie.regression, name)(Ridge(), cv=3).fit(DATA.X, DATA.y)
    low, high = (
        audit_coverage(model, *DATA[4:], level).set_index("segment")["width"]["all rows"]
        for level in (0.5, 0.9)
    )
    assert high > 1.5 * low


def test_training_rows_and_unequal_levels_give_a_warning():
    with pytest.warns(UACQRWarning, match="100% of these rows were training rows of 'uacqr-p'"):
        audit_coverage(calibrated(forest()), DATA.X, DATA.y)
    with pytest.warns(UACQRWarning, match="'b' has the level 0.8"):
        audit_coverage(
            {"a": calibrated(forest()), "b": calibrated(forest(), confidence_level=0.8)}, *DATA[4:]
        )


def test_records_are_audited_like_their_frame():
    X, noise = table(0)
    y, records = noise * np.where(X["town"] == "Pau", 4, 1), X.to_dict("records")
    report = audit(records, y)
    assert report["segment"].tolist() == audit(X, y)["segment"].tolist()
    np.testing.assert_array_equal(report["rule"][0](records), X["town"] == "Pau")


def test_a_users_segment_may_be_called_all_rows():
    X, y = table(0, 500)
    report = audit(X, y, segments={"all rows": X["age"] > 40})
    assert report.query("segment == 'all rows'")["n_rows"].tolist() == [(X["age"] > 40).sum()]
