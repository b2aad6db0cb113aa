"""Cross-conformal intervals, checked against their definitions.

The nested families are the paper's, as `paper.py` implements them. "plus" is checked against the
CV+ and jackknife+ construction of Gupta, Kuchibhotla and Ramdas (2022), by computing the bound of
every training row. "minmax" and "base" are checked against their definitions in docs/methods.md.
"""

import math
from functools import cache

import numpy as np
import pytest
from sklearn.model_selection import KFold

from mapie_uacqr import CrossConformalizedQuantileRegressor, DCPScore, UACQRSScore
from tests.conformance import paper
from tests.helpers import DATA, forest, make_data

SMALL = make_data(n_train=40, n_test=5)
SCORES = {
    **{name: name for name in ("cqr", "cqr-r", "cqr-m", "uacqr-s", "uacqr-p")},
    "dcp": DCPScore(paper.DCP_GRID),
    "uacqr-s iqr": UACQRSScore("iqr"),
}


def fitted(estimator, score="uacqr-p", data=DATA, level=0.9, **settings):
    model = CrossConformalizedQuantileRegressor(
        estimator, level, score, **{"random_state": 0} | settings
    )
    return model.fit_conformalize(data.X, data.y)


@cache
def trees_with_bags(fitted_forest):
    trees = [estimator.tree_ for estimator in fitted_forest.estimators_]
    return list(zip(trees, fitted_forest.estimators_samples_, strict=True))


class OutOfBagTrees:
    """The out-of-bag trees of one training row, as a quantile forest on their in-bag rows."""

    def __init__(self, fitted_forest, row):
        self.trees = [
            (tree, drawn) for tree, drawn in trees_with_bags(fitted_forest) if row not in drawn
        ]

    def _leaves(self, X):
        rows = np.float32(np.vstack([X, SMALL.X]))
        nodes = ((tree.apply(rows), drawn) for tree, drawn in self.trees)
        return [np.sort(SMALL.y[drawn[node[1:][drawn] == node[0]]]) for node, drawn in nodes]

    def predict_members(self, X, quantiles):
        leaves = self._leaves(X)
        return np.array(
            [[[leaf[math.ceil(q * len(leaf) - 1e-9) - 1] for leaf in leaves] for q in quantiles]]
        )

    def predict_quantiles(self, X, quantiles):
        values = np.sort(SMALL.y)
        cdf = np.mean(
            [leaf.searchsorted(values, "right") / len(leaf) for leaf in self._leaves(X)], axis=0
        )
        return np.array([[values[np.argmax(cdf >= q - 1e-9)] for q in quantiles]])


def rescaled(sets, n_members, total):
    """Reindex UACQR-P's family so that member j of m has the index j (B + 1) / (m + 1)."""

    def own(t):
        return (
            n_members + t - total
            if t > total
            else min(t * (n_members + 1) / (total + 1) + 1e-12, n_members)
        )

    return [lambda t, side=side: side(own(t)) for side in sets]


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("cv", ["folds", "oob"])
def test_plus_and_minmax_follow_their_definitions(name, cv):
    splitter = KFold(4) if cv == "folds" else cv
    plus, minmax = (
        fitted(
            forest(n_estimators=30, min_samples_leaf=3),
            SCORES[name],
            SMALL,
            0.8,
            cv=splitter,
            method=m,
        )
        for m in ("plus", "minmax")
    )

    def sets(row, x):
        # The rows of a fold share its model.
        return cached_sets(row if cv == "oob" else row // 10 * 10, tuple(x))

    @cache
    def cached_sets(row, x):
        trained = SMALL.y if cv == "oob" else np.delete(SMALL.y, np.arange(10) + row // 10 * 10)
        own = (
            OutOfBagTrees(plus.ensemble_.forest_, row)
            if cv == "oob"
            else plus.ensembles_[row // 10]
        )
        found = paper.nested_sets(
            name, own, np.array(x), 0.2, 2.0**-20 * np.ptp(trained), np.ptp(trained)
        )
        return rescaled(found, len(own.trees), 30) if (cv, name) == ("oob", "uacqr-p") else found

    scores = plus.conformity_scores_[2]
    literal = [max(paper.scores(sets(i, SMALL.X[i]), SMALL.y[i])) for i in range(40)]
    np.testing.assert_allclose(scores, literal, rtol=1e-8, atol=1e-8)
    threshold = paper.threshold(scores, 0.2)
    for x in SMALL.X_test:
        each = [sets(i, x) for i in range(40)]
        lows, highs = np.transpose(
            [(low(r), high(r)) for (low, high), r in zip(each, scores, strict=True)]
        )
        expected = -paper.threshold(-lows, 0.2), paper.threshold(highs, 0.2)
        np.testing.assert_allclose(plus.predict_interval([x])[1].ravel(), expected, rtol=1e-7)
        widest = min(low(threshold) for low, _ in each), max(high(threshold) for _, high in each)
        np.testing.assert_allclose(minmax.predict_interval([x])[1].ravel(), widest, rtol=1e-7)


@pytest.mark.parametrize("cv", [3, "oob"])
def test_base_applies_the_threshold_to_a_model_of_all_rows(cv):
    model = fitted(forest(), "cqr", cv=cv, method="base")
    threshold = paper.threshold(model.conformity_scores_[2], 0.1)
    points, y_pis = model.predict_interval(DATA.X_test)
    np.testing.assert_allclose(points, forest().fit(DATA.X, DATA.y).predict(DATA.X_test))
    expected = model.ensemble_.predict_quantiles(DATA.X_test, [0.05, 0.95]) + np.array(
        [-threshold, threshold]
    )
    np.testing.assert_allclose(y_pis[..., 0], expected)
