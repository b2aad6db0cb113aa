"""Intervals widen where the data ran out."""

import numpy as np
import pandas as pd
import pytest

from mapie_uacqr import ResidualEnsemble
from tests.helpers import Data, calibrated, covers, lightgbm, make_data, widths


def wave(x, seed):
    rng = np.random.default_rng(seed)
    return np.column_stack([x, rng.normal(size=len(x))]), np.sin(2 * x) + 0.15 * rng.normal(
        size=len(x)
    )


def around_a_gap(n, seed):
    rng = np.random.default_rng(seed)
    return wave(rng.uniform(1, 4, n) * rng.choice([-1, 1], n), seed + 1)


GAP = Data(*around_a_gap(500, 0), *around_a_gap(500, 2), *around_a_gap(200, 4))
MODELS = {
    "default": lambda method: calibrated(ResidualEnsemble(n_folds=3, n_estimators=30), method, GAP),
    "booster": lambda method: calibrated(lightgbm(objective="quantile"), method, GAP),
    "trained": lambda method: calibrated(lightgbm().fit(GAP.X, GAP.y), method, GAP, prefit=True),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["uacqr-p", "uacqr-s"])
def test_a_gap_and_a_tail_are_covered_and_count_as_model_uncertainty(name, method):
    model = MODELS[name](method)
    usual = widths(model.predict_interval(GAP.X_test)[1]).mean()
    assert usual < 0.9  # The noise alone needs 0.5.
    for x in (np.linspace(-0.6, 0.6, 200), np.linspace(4.5, 4.5 + np.pi, 200)):
        X, y = wave(x, 9)
        y_pis, (noise, rest) = model.predict_interval(X)[1], model.decompose_width(X)
        assert 2 * usual < widths(y_pis).mean() < 6  # The wave itself spans 2.
        assert covers(y_pis, y).mean() > 0.6
        assert noise.mean() < 2 * usual
        assert rest.mean() > noise.mean()


def test_usual_values_in_an_unusual_combination_and_an_unknown_label():
    rng = np.random.default_rng(0)
    a, kind = rng.uniform(-2, 2, 800), rng.choice(["u", "v", "w"], 800)
    X = pd.DataFrame({"a": a, "b": a + 0.1 * rng.normal(size=800), "kind": kind})
    y = (X.a + X.b + 2 * (kind == "u") + 0.2 * rng.normal(size=800)).to_numpy()
    data = Data(X[:400], y[:400], X[400:], y[400:], X, y)
    model = calibrated(ResidualEnsemble(n_folds=3, n_estimators=30), data=data)
    rows = pd.DataFrame({"a": 1.5, "b": [1.5, -1.5, 1.5], "kind": ["u", "u", "new"]})
    usual, *others = widths(model.predict_interval(rows)[1])
    assert min(others) > 1.8 * usual


def test_a_feature_that_does_not_matter_widens_little_however_far_it_goes():
    model = calibrated(lightgbm(objective="quantile"), data=(data := make_data(400)))
    usual, idle, main = (
        widths(model.predict_interval(data.X_test + np.array(shift))[1]).mean()
        for shift in (0, [0, 0, 1000], [9, 0, 0])
    )
    assert idle < 1.3 * usual < main / 2
