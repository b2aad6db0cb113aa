import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from mapie_uacqr.conformal.thresholds.draws import Draws
from tests.helpers import DATA, calibrated, forest, generator


def uniform_draws(X, seed):
    return Draws(seed).uniform(X)


@pytest.mark.parametrize(
    "X",
    [
        np.arange(3000)[:, None],
        pd.DataFrame({"word": [f"w{i}" for i in range(3000)]}),
    ],
    ids=["distinct", "text"],
)
def test_draws_are_uniform_and_depend_on_the_seed(X):
    draws = uniform_draws(X, 0)
    assert stats.kstest(draws, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(draws, uniform_draws(X, 1))[0, 1]) < 0.08


def test_draws_do_not_depend_on_the_container():
    X = generator(0).integers(0, 3, (50, 6))
    for same in (X.astype(np.float32), sparse.csr_matrix(X), pd.DataFrame(X, dtype="Int64")):
        np.testing.assert_array_equal(uniform_draws(same, 0), uniform_draws(X, 0))


def test_a_row_gets_the_same_interval_alone_as_in_a_batch():
    model = calibrated(forest(), randomized=True)
    batch = model.predict_interval(DATA.X_test)[1]
    alone = np.vstack([model.predict_interval(row[None])[1] for row in DATA.X_test])
    np.testing.assert_array_equal(alone, batch)
    assert (batch != calibrated(forest()).predict_interval(DATA.X_test)[1]).any()


def test_a_draw_does_not_depend_on_the_batch_or_on_how_a_value_is_typed():
    table = pd.DataFrame(
        {"c": ["1", "x", None, "1", "x"], "day": pd.to_datetime(["2024-02-13"] * 5)}
    )
    batch = uniform_draws(table, 0)
    np.testing.assert_array_equal([uniform_draws(table[i : i + 1], 0)[0] for i in range(5)], batch)
    assert batch[0] == batch[3] != batch[1]
    assert uniform_draws(pd.DataFrame({"c": [1], "day": ["2024-02-13"]}), 0)[0] == batch[0]
