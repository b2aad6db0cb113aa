"""Calibration with clustered rows: every regressor gives each cluster the same weight."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from quantile_forest import RandomForestQuantileRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor

from mapie_uacqr import (
    ConformalizedQuantileRegressor,
    CrossConformalizedQuantileRegressor,
    MapieQuantileRegressor,
    ResidualEnsemble,
    UACQRWarning,
    compare_methods,
)
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.methods.kth_bound import KthBound
from tests.helpers import (
    DATA,
    ENSEMBLES,
    covers,
    forest,
    generator,
    intervals,
    lightgbm,
    mean_over_seeds,
    mostly_slow,
    patients,
    widths,
)

TRAIN, CALIB, NEW = patients(100, 6, 1), patients(400, 3, 2), patients(1000, 1, 3)
BOTH = patients(150, 6, 4)


def memorizing():
    return ResidualEnsemble(KNeighborsRegressor(3), n_folds=3, n_estimators=24)


def split(estimator, method="uacqr-p", train=TRAIN, calib=CALIB, **options):
    model = ConformalizedQuantileRegressor(estimator, method=method, random_state=0)
    model.fit(train.X, train.y, clusters=train.clusters)
    return model.conformalize(calib.X, calib.y, clusters=calib.clusters, **options)


def cross(estimator, cv, mode="plus", score="uacqr-p", rows=BOTH):
    model = CrossConformalizedQuantileRegressor(estimator, 0.9, score, mode, cv, random_state=0)
    return model.fit_conformalize(rows.X, rows.y, clusters=rows.clusters)


def exact_threshold(scores, clusters, alpha):
    """Return the cluster-weighted conformal quantile of Lee, Barber and Willett, in fractions."""
    sizes, mass = np.bincount(clusters), 0
    for score, cluster in sorted(zip(scores, clusters, strict=True)):
        mass += Fraction(1, (len(sizes) + 1) * int(sizes[cluster]))
        if mass >= 1 - alpha:
            return score
    return np.inf


@pytest.mark.parametrize("n_clusters", [8, 9, 19, 20, 57])
def test_the_weighted_threshold_equals_that_of_exact_arithmetic(n_clusters):
    rng = generator(n_clusters)
    for sizes in (10, 49, *rng.integers(1, 30, (10, n_clusters))):
        clusters = np.repeat(np.arange(n_clusters), sizes)
        for scores in (rng.normal(size=len(clusters)), clusters + rng.random(len(clusters))):
            found = SortedScores.from_scores(scores, Weights.from_clusters(clusters)).threshold(
                Fraction(1, 10)
            )
            assert found == exact_threshold(scores, clusters, Fraction(1, 10))


# When the clusters are not passed, their shared errors can look like a biased model.
@pytest.mark.filterwarnings("ignore:.* of the held-out targets")
@pytest.mark.slow
def test_a_new_cluster_is_covered_when_noisy_clusters_are_small():
    rng = generator(0)

    def draw(n_clusters):
        is_noisy = rng.random(n_clusters) < 0.3
        who = np.repeat(np.arange(n_clusters), np.where(is_noisy, 2, 20))
        noise = rng.normal(size=n_clusters)[who] + rng.normal(size=len(who))
        return np.zeros((len(who), 1)), np.where(is_noisy[who], 4, 1) * noise, who

    X, y, who = draw(3000)
    three = [Ridge().fit(X[:2], [value] * 2) for value in (-3, 3, 0)]
    model = ConformalizedQuantileRegressor(three, prefit=True, method="cqr")
    by_cluster, by_row = [], []
    for _ in range(150):
        *rows, clusters = draw(30)
        for found, labels in [(by_cluster, clusters), (by_row, None)]:
            _, y_pis = model.conformalize(*rows, clusters=labels).predict_interval(X[:1])
            found.append(np.mean(np.bincount(who, covers(y_pis, y)) / np.bincount(who)))
    # The lower and upper coverage bound of Lee, Barber and Willett, each with a margin of 0.01.
    assert 0.89 < np.mean(by_cluster) < 0.9 + 2 / 31 + 0.01
    assert np.mean(by_row) < 0.82


def trained(rows=BOTH):
    model = ConformalizedQuantileRegressor(Ridge().fit(*TRAIN[:2]), 0.9, True, "uacqr-p")
    return model.set_params(random_state=0).conformalize(rows.X, rows.y, clusters=rows.clusters)


SETUPS = {
    "split": lambda train, calib, both: split(memorizing(), train=train, calib=calib),
    "booster": lambda train, calib, both: split(
        lightgbm(objective="quantile"), train=train, calib=calib
    ),
    "trained": lambda train, calib, both: trained(both),
    "0.9": lambda train, calib, both: MapieQuantileRegressor(
        forest(), "uacqr-s", random_state=0
    ).fit(both.X, both.y, calib_size=0.5, clusters=both.clusters),
    "folds": lambda train, calib, both: cross(forest(), 3, rows=both),
    "GroupKFold": lambda train, calib, both: cross(forest(), GroupKFold(3), "base", rows=both),
    "bags of a forest": lambda train, calib, both: cross(forest(n_estimators=40), "oob", rows=both),
    "bags of residuals": lambda train, calib, both: cross(memorizing(), "oob", "base", rows=both),
}


@pytest.mark.parametrize("setup", mostly_slow(SETUPS, "split", "0.9"))
@pytest.mark.slow
def test_every_kind_of_calibration_covers_new_patients(setup):
    def measure(seed):
        sizes = enumerate([(100, 6), (400, 3), (150, 6)])
        train, calib, both = (patients(*size, 20 + 3 * seed + k) for k, size in sizes)
        model = SETUPS[setup](train, calib, both)
        new = patients(500, 1, 100 + seed)
        _, y_pis = getattr(model, "predict_interval", model.predict)(new.X)
        return covers(y_pis, new.y).mean(), widths(y_pis).mean()

    coverage, width = mean_over_seeds(measure, 16 if setup == "0.9" else 8)
    assert coverage > 0.87
    assert width < 6  # The noise alone needs a width of 3.4.


@pytest.mark.parametrize("name", ENSEMBLES)
def test_clusters_of_one_row_change_nothing(name):
    model = ConformalizedQuantileRegressor(ENSEMBLES[name](), method="uacqr-p", random_state=0)
    model.fit(DATA.X, DATA.y, clusters=np.arange(150))
    model.conformalize(DATA.X_calib, DATA.y_calib, clusters=np.arange(150, 270))
    np.testing.assert_array_equal(
        model.predict_interval(DATA.X_test)[1], intervals(ENSEMBLES[name]())
    )


def test_no_fold_or_bag_cuts_through_a_cluster():
    def is_whole(values):
        return (pd.DataFrame(values).groupby(TRAIN.clusters).nunique() == 1).all(axis=None)

    for ensemble in (split(forest()).ensemble_, split(memorizing()).ensemble_):
        bags = ensemble.bags(600)
        assert is_whole(bags.unseen.T)
        assert is_whole(bags.folds)
        for tree, unseen in zip(ensemble.forest_.estimators_, bags.unseen, strict=True):
            assert tree.tree_.n_node_samples[0] == np.count_nonzero(~unseen) < 500


@pytest.mark.slow
def test_a_cluster_id_among_the_features_does_not_leak_the_targets():
    def with_cluster_id(rows):
        return rows._replace(X=pd.DataFrame(rows.X).assign(who=[f"p{c}" for c in rows.clusters]))

    model = cross(
        memorizing().set_params(estimator=None),
        "oob",
        "base",
        rows=with_cluster_id(patients(40, 25, 5)),
    )
    # Every category of the column "who" is new in the test rows.
    with pytest.warns(UACQRWarning, match="who"):
        _, y_pis = model.predict_interval(with_cluster_id(NEW).X)
    assert covers(y_pis, NEW.y).mean() > 0.85
    assert widths(y_pis).mean() < 9


@pytest.mark.parametrize("score", ["cqr", "uacqr-p"])
def test_plus_weighs_each_rows_bound_by_its_cluster(score, monkeypatch):
    rows = patients(30, np.arange(30) % 5 + 1, 6)
    bagged = cross(forest(n_estimators=30), "oob", score=score, rows=rows)
    found = bagged.predict_interval(NEW.X[:12])[1]

    def by_definition(self, side):
        return exact_threshold(side.bound(self._t), rows.clusters % 10_000, Fraction(1, 10))

    monkeypatch.setattr(KthBound, "__call__", by_definition)
    np.testing.assert_array_equal(found, bagged.predict_interval(NEW.X[:12])[1])


def test_cv_plus_with_clusters_follows_its_definition():
    rows = patients(30, np.arange(30) % 5 + 1, 6)
    model = cross(forest(), GroupKFold(3), score="cqr", rows=rows)
    bounds = np.empty((len(rows.y), 5))
    for ensemble, (_, test) in zip(model.ensembles_, GroupKFold(3).split(*rows), strict=True):
        upper = ensemble.predict_quantiles(NEW.X[:5], [0.95])[:, 0]
        bounds[test] = upper + model.conformity_scores_[2, test, None]
    expected = [exact_threshold(each, rows.clusters % 10_000, Fraction(1, 10)) for each in bounds.T]
    np.testing.assert_allclose(model.predict_interval(NEW.X[:5])[1][:, 1, 0], expected)


def test_copies_within_a_cluster_change_no_interval_quantile_or_cdf_value():
    model, once = split(forest()), patients(120, 1, 7)
    X, groups = NEW.X[:20], NEW.X[:20, 1] > 0
    results = []
    for rows in (np.arange(120), np.repeat(np.arange(120), np.arange(120) % 7 + 1)):
        model.conformalize(
            once.X[rows], once.y[rows], groups=once.X[rows, 1] > 0, clusters=once.clusters[rows]
        )
        results.append(
            np.column_stack(
                [
                    model.predict_interval(X, groups=groups)[1][:, :, 0],
                    model.predict_quantiles(X, [0.1, 0.5, 0.8], groups=groups),
                    model.predict_cdf(X, 0.5, groups=groups),
                ]
            )
        )
    np.testing.assert_allclose(*results)


def test_too_few_clusters_are_counted_as_clusters():
    few = patients(8, 30, 8)
    model = split(forest(), calib=few)
    for too_few in (model, cross(forest(), 2, rows=few)):
        with pytest.raises(ValueError, match=r"calibration clusters.*at least 9, and there are 8"):
            too_few.predict_interval(NEW.X)
        assert np.isinf(too_few.predict_interval(NEW.X[:3], allow_infinite_bounds=True)[1]).all()
    with pytest.raises(ValueError, match="Too few calibration clusters: the quantile"):
        model.predict_quantiles(NEW.X, 0.9)
    with pytest.warns(UACQRWarning, match="16 calibration clusters are too few.*constant width"):
        constant = trained(patients(16, 30, 8))
    assert np.ptp(widths(constant.predict_interval(NEW.X)[1])) < 1e-9


def test_misused_clusters_give_a_warning_or_an_error():
    with pytest.warns(UACQRWarning, match="2.5% of the calibration clusters had training rows"):
        model = split(forest(), calib=CALIB._replace(clusters=CALIB.clusters - 9910.0))
    with pytest.raises(ValueError, match="calibrated with clusters: pass clusters="):
        model.update(NEW.X, NEW.y)
    with pytest.raises(ValueError, match="likelihood_ratio cannot be combined with clusters"):
        model.conformalize(*CALIB[:2], clusters=CALIB.clusters, likelihood_ratio=np.ones(1200))
    with pytest.warns(
        UACQRWarning, match="fitted with clusters, and the calibration rows have none"
    ):
        model.conformalize(*CALIB[:2])
    with pytest.warns(UACQRWarning, match="KFold puts rows of one of the clusters on both sides"):
        cross(forest(), KFold(4))
    with pytest.raises(ValueError, match=r"draws its own bags.*cv=5"):
        cross(RandomForestQuantileRegressor(5), "oob")


@pytest.mark.slow
def test_a_comparison_splits_by_cluster_and_counts_each_once():
    rows = patients(200, np.where(np.arange(200) % 10, 1, 30), 9)
    methods = ["quantile", "uacqr-p", MapieQuantileRegressor(forest(), "cqr")]
    result = compare_methods(
        *rows[:2], forest(), methods, n_repeats=6, random_state=0, verbose=0, clusters=rows.clusters
    )
    own = result.runs[result.runs["method"] == "uacqr-p"]
    assert own["coverage"].mean() > 0.86
    assert own["width"].mean() < 7

    position = rows.clusters % 10_000
    parts = [np.flatnonzero(position // 70 == part) for part in range(3)]
    found = {}
    result = compare_methods(
        *rows[:2],
        forest(),
        ["cqr"],
        verbose=0,
        split=parts,
        clusters=rows.clusters,
        metrics={"kept": lambda y, y_pis: found.update(hits=covers(y_pis, y)) or 0},
    )
    expected = pd.Series(found["hits"]).groupby(position[parts[2]]).mean().mean()
    assert result.runs["coverage"][0] == pytest.approx(expected)
